"""The work that depends on the design alone. A design that all trials share has it done once."""

import math
from typing import NamedTuple
from weakref import WeakKeyDictionary

import torch
from jaxtyping import Bool
from torch import Tensor

from bdris_torch.algebra import energy
from bdris_torch.errors import BdrisError
from bdris_torch.fidelity.correlation import Psi
from bdris_torch.fidelity.inputs import contents, flat, is_same_for_all, is_shared
from bdris_torch.fidelity.operators import UnitOperator, operator_of
from bdris_torch.fidelity.problem import Static
from bdris_torch.modes import eager, readable, remembering
from bdris_torch.system.design import Design

SINGULAR = "S is singular or not finite, so H cannot be recovered from H·S. Check S."
Demands = dict[str, Bool[Tensor, ""]]
"""What must hold of a call's values, under the error to raise if it does not."""


class Prepared(NamedTuple):
    """A design made ready for signals of one precision and device.

    Attributes:
        design: `flat`.
        regular: whether the static matrix has an inverse.
        code: if all trials share one.
        distinct: whether that is known to have no empty column, and none that is parallel to another.
    """

    design: Design
    static: Static
    regular: Bool[Tensor, ""]
    code: UnitOperator | None
    distinct: bool


_REMEMBERED: WeakKeyDictionary[Design, tuple[tuple, Prepared]] = WeakKeyDictionary()


def prepare(design: Design, like: Tensor, leading: torch.Size, demands: Demands | None) -> Prepared:
    """Prepare a design for signals like this one, and check it and the `demands` in a single read of the device.

    With None for `demands` nothing is read: a bad value then fails its trials, and Ψ is not tested for orthogonality.
    """
    key = _fingerprint(design, like, demands is None)
    known, prepared = _REMEMBERED.pop(design, ((), None)) if eager() else ((), None)
    if prepared and key == known:
        _read(demands or {})
    else:
        prepared = _prepare(flat(design.to(like), leading), demands)
    if key and prepared.code:
        _REMEMBERED[design] = key, prepared
    return prepared


def has_distinct_columns(design: Design) -> bool:
    """Whether the last preparation of this design showed that."""
    return eager() and design in _REMEMBERED and _REMEMBERED[design][1].distinct


def _prepare(design: Design, demands: Demands | None) -> Prepared:
    (inverse, regular), code = _inverted(design.S), operator_of(design) if is_shared(design) else None
    # Entries of Γ that vanish still have derivatives, so a design that may be asked for them keeps them.
    fixed = eager() and not (design.requires_grad and torch.is_grad_enabled())
    psi, overlap = code.code if code and fixed and isinstance(code.code, Psi) else None, math.nan
    if demands is not None:
        overlap = _read(demands | {SINGULAR: regular}, psi.overlap() if psi else None)
    if code and psi and overlap < 16 * torch.finfo(inverse.dtype).eps:
        code = code._replace(code=psi.as_orthogonal())
    return Prepared(design, Static(design.S, inverse, design.symmetric), regular, code, overlap < 0.7)


@remembering
def _inverted(S: Tensor) -> tuple[Tensor, Bool[Tensor, ""]]:
    inverse, info = torch.linalg.inv_ex(S)
    limit = len(S) * 1e-3 / torch.finfo(S.dtype).eps
    return inverse, (info == 0) & (energy(S.detach(), 2) * energy(inverse.detach(), 2) < limit**2)


def _read(demands: Demands, number: Tensor | None = None) -> float:
    """Raise the error of a demand that is not met, and return the number. It is NaN if there is none to read."""
    values = [*demands.values(), *([] if number is None else [number])]
    if not values or not readable(values[0]):
        return math.nan
    answers = torch.stack(values).tolist()
    for message, met in zip(demands, answers, strict=False):
        if not met:
            raise BdrisError(message)
    return math.nan if number is None else answers[-1]


def _fingerprint(design: Design, like: Tensor, unchecked: bool) -> tuple:
    """All that a preparation depends on. Empty if it cannot be kept."""
    if not eager() or design.requires_grad or not is_same_for_all(design) or (held := contents(design)) is None:
        return ()
    return like.dtype, like.device, unchecked, torch.is_inference_mode_enabled(), *held
