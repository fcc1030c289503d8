"""A receiver's arguments, checked and brought to a single axis of trials."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from bdris_torch.algebra import as_complex
from bdris_torch.analysis.link_limits import HAS_TWIN, twins_of_direct_path
from bdris_torch.errors import BdrisError
from bdris_torch.fidelity.inputs import (
    NEGATIVE_NOISE,
    LargeSizes,
    Sizes,
    as_variance,
    factor_shapes,
    flat_factors,
    per_trial,
)
from bdris_torch.fidelity.operators import matrix_free_operator_of, operator_of
from bdris_torch.modes import readable
from bdris_torch.receivers.estimate import Estimate
from bdris_torch.receivers.preparation import Prepared, Requirements, prepare
from bdris_torch.shapes import Numbers, Pilots, Signal
from bdris_torch.solvers.starts import GivenStart
from bdris_torch.solvers.stopping import UNLIMITED, Budget
from bdris_torch.system.design import Design
from bdris_torch.system.dimensions import System
from bdris_torch.trees import select

ZERO_PILOTS = "Every column of pilots needs a finite symbol other than zero, to fix its stream's scale."


class Call(NamedTuple):
    """A receiver's arguments as the caller gave them, except that Y is a complex tensor and `initial` a triple."""

    Y: Tensor
    design: Design
    pilots: Any
    noise_var: Any
    initial: tuple[Any, Any, Any] | None
    omega_row: Tensor | None = None
    prior_llr: Any = None
    initial_offsets: Tensor | None = None

    @property
    def requires_grad(self) -> bool:
        values = (*self, *(self.initial or ()))
        return self.design.requires_grad or any(isinstance(x, Tensor) and x.requires_grad for x in values)


class Hints(NamedTuple):
    """What a receiver's algorithm is told besides its `Problem`.

    Attributes:
        initial: where to start.
        budget: when to give up.
        omega_row: PAKRON's side information.
        limit: the largest residual energy that noise explains. The boundary fills it in.
        bit_priors: a decoder's likelihood ratios of the data bits.
    """

    initial: GivenStart | None = None
    budget: Budget = UNLIMITED
    omega_row: Tensor | None = None
    limit: Numbers | None = None
    bit_priors: Tensor | None = None


class Trials(NamedTuple):
    """The checked arguments, in one precision and on one device.

    Attributes:
        noise_std: the root of the given noise variance. That of a signal of amplitude 1e-20 is within the range of
            single precision, although the variance is not.
        rounding: the relative precision of the signal or the design as they were given, whichever is coarser.
        precision: that of the signal as it was given.
    """

    Y: Signal
    prepared: Prepared
    pilots: Pilots
    noise_std: Numbers | None
    hints: Hints
    system: System
    rounding: float
    precision: torch.dtype

    def part(self, trials: Tensor | slice) -> "Trials":
        return select(self, trials)._replace(prepared=self.prepared.part(trials))


def as_triple(initial: Any) -> tuple[Any, Any, Any] | None:
    """`initial` as (H, G, X), of which one may be None."""
    if initial is None:
        return None
    if isinstance(initial, Estimate):
        return initial.H, initial.G, initial.X
    if not isinstance(initial, tuple | list) or len(initial) != 3:
        raise BdrisError(f"initial is a {type(initial).__name__}; give an earlier estimate, or a tuple (H, G, X).")
    if sum(part is None for part in initial) > 1:
        raise BdrisError("initial needs at least two of H, G and X. The third, if it is None, is fitted to them.")
    return initial[0], initial[1], initial[2]


def checked_trials(call: Call, system: System, dtype: torch.dtype, checks: bool) -> Trials:
    """Check the shapes of the arguments and, with `checks`, their values too. That takes one read from the device."""
    leading = call.Y.shape[:-4]
    Y = call.Y.to(dtype).reshape(-1, *call.Y.shape[-4:])
    requirements: Requirements = {}

    if call.pilots is None:
        pilots = Y.new_ones(len(Y), 1, system.streams)
    else:
        pilots = torch.atleast_2d(as_complex(call.pilots, "pilots")).to(Y)
        if checks:
            requirements[ZERO_PILOTS] = pilots.isfinite().all() & pilots.bool().any(-2).all()
        pilots = per_trial(pilots.tile(system.streams // system.M_T), "pilots", leading, 2)

    noise_std = None
    if call.noise_var is not None:
        variance = as_variance(call.noise_var, read=False, device=Y.device)
        if checks:
            requirements[NEGATIVE_NOISE] = ~(variance < 0).any()
        noise_std = per_trial(variance.sqrt().to(Y.real.dtype), "noise_var", leading, 0)

    if checks and isinstance(system, Sizes) and system.direct and readable(Y):
        requirements[HAS_TWIN] = ~twins_of_direct_path(call.design).any().to(Y.device)

    make_operator = matrix_free_operator_of if isinstance(system, LargeSizes) else operator_of
    prepared = prepare(call.design, Y, leading, requirements if checks else None, make_operator)
    hints = Hints()
    if call.initial is not None:
        hints = hints._replace(
            initial=given_start(call.initial, prepared.design, system, leading, call.initial_offsets)
        )
    if call.omega_row is not None:
        hints = hints._replace(omega_row=per_trial(call.omega_row.to(Y), "omega_row", leading, 1))
    rounding = max(torch.finfo(call.Y.dtype).eps, torch.finfo(call.design.W.dtype).eps)
    return Trials(Y, prepared, pilots, noise_std, hints, system, rounding, call.Y.dtype)


def given_start(
    HGX: tuple[Any, Any, Any], design: Design, system: System, leading: torch.Size, offsets: Tensor | None = None
) -> GivenStart:
    """H, G and X in the manual's shapes, of which one may be None, as a solver holds them."""
    parts, missing = [], ""
    for part, factor, shape in zip(HGX, "AGX", factor_shapes(system).values(), strict=True):
        if part is None:
            part, missing = design.S.new_zeros(shape), factor
        parts.append(part)
    factors = flat_factors(tuple(parts), design, system, leading, "The initial ")
    if offsets is not None:
        offsets = per_trial(offsets.to(design.S.real), "The initial offsets", leading, 1)
    return GivenStart(factors, missing, offsets)
