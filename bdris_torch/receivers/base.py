"""What the public receivers have in common. Each of them only picks parts, in `_plan`."""

import copy
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Self

import torch
from torch import Tensor, nn

from bdris_torch.algebra import as_complex, is_real
from bdris_torch.analysis.ambiguity import design_doubts
from bdris_torch.analysis.diagnostics import doubts, symbol_doubts
from bdris_torch.errors import BdrisError, BdrisWarning, IdentifiabilityWarning, TrialWarning, require_number, unknown
from bdris_torch.fidelity.inputs import rounding_of, sizes_of
from bdris_torch.priors.names import Priors, as_modules, by_layer
from bdris_torch.receivers.boundary import Call, Plan, receive
from bdris_torch.receivers.estimate import Estimate
from bdris_torch.receivers.preparation import has_distinct_columns
from bdris_torch.receivers.review import first_try, is_plainly_sound, reviewed
from bdris_torch.solvers.loop import Loop
from bdris_torch.solvers.rescue import Rescue
from bdris_torch.solvers.schedule import LEARNABLE, Schedule, classical, learnable_values
from bdris_torch.system.design import Design, Scattering
from bdris_torch.system.symbols import Constellation

PATIENCE, FEW_SWEEPS = 100, 50
REAL = "Y is real, but a received signal is complex. If its imaginary part was lost on the way, the estimate is wrong."


class Receiver(nn.Module):
    """A semi-blind receiver."""

    def __init__(self, memory_mb: float | None, checks: bool) -> None:
        super().__init__()
        if memory_mb is not None:
            require_number("memory_mb", memory_mb, 0, 1e7)
        self.memory_mb, self.checks = memory_mb, checks

    def forward(
        self,
        Y: Tensor,
        design: Design,
        pilots: Tensor | None = None,
        noise_var: Tensor | float | None = None,
        *,
        initial: tuple[Tensor, Tensor, Tensor] | None = None,
    ) -> Estimate:
        """Estimate channels and symbols, in the precision and on the device of Y.

        Args:
            Y: the received signal, (..., I, K, M_R, T).
            design: what the surface and the transmitter did.
            pilots: the known first rows of X, (rows, M_T). One row of ones by default.
            noise_var: of an entry of Y, one number or one for each trial. Estimated by default.
            initial: H, G and X to iterate from, such as an earlier estimate's. Its failed trials start afresh.
        """
        return run(self, Y, design, pilots, noise_var, initial)

    def _plan(self, call: Call) -> Plan:
        """The parts for this call. Refuses sizes that cannot work."""
        raise NotImplementedError


def run(receiver: Receiver, Y: object, design: Design, pilots: object, *rest: object) -> Estimate:
    """Call a receiver. The `rest` of the arguments are the last fields of a `Call`."""
    signal = as_complex(Y, "Y")
    call = Call(sizes_of(signal, design, pilots), rounding_of(signal, design), signal, design, pilots, *rest)
    plan = plan_of(receiver, call)
    _warn(plan.warning, kind=IdentifiabilityWarning)
    _warn(REAL * is_real(Y))

    def carry_out(plan: Plan, call: Call) -> Estimate:
        return receive(plan, call, receiver.parameters(), receiver.memory_mb, receiver.checks)

    if not plan.converges:
        return carry_out(plan, call)
    estimate, s = carry_out(first_try(plan), call), call.system
    if not (sound := is_plainly_sound(estimate, call)):
        estimate = reviewed(carry_out, plan, call, estimate)
    if receiver.checks:
        _warn(*() if has_distinct_columns(design) else design_doubts(design, pilots), kind=IdentifiabilityWarning)
        _warn(*() if sound else doubts(estimate, signal, s, noise_given=call.noise_var is not None), kind=TrialWarning)
        _warn(*symbol_doubts(estimate, design, s, plan.alphabet) if plan.alphabet else (), kind=TrialWarning)
    return estimate


def _warn(*messages: str | Warning, kind: type[Warning] = BdrisWarning) -> None:
    if not torch.compiler.is_compiling():
        for message in messages:
            if message:
                warnings.warn(kind(message) if isinstance(message, str) else message, stacklevel=3)


def plan_of(receiver: Receiver, call: Call) -> Plan:
    return receiver._plan(call)


class Iterative(Receiver):
    """A receiver that sweeps, for a fixed number of layers or until it converges."""

    def __init__(self, loop: Loop, memory_mb: float | None, checks: bool) -> None:
        super().__init__(memory_mb, checks)
        self._loop = loop

    @property
    def layers(self) -> int | None:
        """The fixed number of sweeps, or None for a run to convergence."""
        return self._loop.layers

    @property
    def tol(self) -> float:
        return self._loop.tol

    @property
    def max_sweeps(self) -> int:
        return self._loop.max_sweeps

    @property
    def backward_layers(self) -> int | None:
        return self._loop.backward_layers

    def truncated(self, layers: int) -> Self:
        """This receiver, with the same parameters, stopped after so many sweeps."""
        shallow = copy.copy(self)
        shallow._loop = replace(self._loop, layers=layers)
        return shallow

    def _finished(
        self, plan: Plan, *, exact: bool = False, ridge: float = 0.0, patience: int | None = PATIENCE
    ) -> Plan:
        """The plan with what a run to convergence adds. One that is told to stop early gets no rescue."""
        careful = self.layers is None and not exact and self.tol > 0 and self.max_sweeps > FEW_SWEEPS
        rescue = Rescue(ridge, self.tol) if careful and not plan.warning else None
        return plan._replace(converges=self.layers is None and self.tol > 0, rescue=rescue, patience=patience)


class Unfoldable(Iterative):
    """A receiver whose sweeps follow a `Schedule`, which can learn."""

    def _unfold(
        self,
        factors: str,
        start: str,
        ridge: float,
        learn: Sequence[str],
        shared: bool,
        modulation: str,
        priors: Priors,
    ) -> None:
        learn = [learn] if isinstance(learn, str) else list(learn)
        if start not in ("power", "random"):
            raise unknown("start", start, ("power", "random"))
        if "start" in learn and start == "random":
            raise BdrisError("A random start has nothing to learn. Use start=power, or drop start from learn.")
        require_number("ridge", ridge, 0, 1e6)
        Constellation(modulation)
        self.learned = learnable_values(learn, 1 if shared else self.layers or 0, factors)
        self.priors = as_modules(priors, self.layers)
        self.start, self.ridge, self.shared, self.modulation, self._factors = start, ridge, shared, modulation, factors
        self.learn = tuple(name for name in LEARNABLE if name in learn)

    def _schedule(self, call: Call) -> Schedule:
        if not self.learn and not self.priors:
            return classical(self.ridge)
        alphabet = Constellation(self.modulation) if "decisions" in self.learn else None
        learned, priors = {name: self.learned[name] for name in self.learn}, by_layer(self.priors, call.system)
        return Schedule(
            call.Y, factors=self._factors, ridge=self.ridge, learned=learned, priors=priors, alphabet=alphabet
        )


def require_papers_model(design: Design, name: str) -> None:
    """Refuse a design that a receiver built on the paper's Ψ and on one X cannot use."""
    if isinstance(design, Scattering):
        raise BdrisError(
            f"{name} needs the paper's form S·diag(P[k]), but this design has a matrix of its own in each block. Use "
            "Tucker or GaussNewton, or a reciprocal design of that form: symmetric_dft or symmetric_chirp."
        )
    if design.fresh_symbols:
        raise BdrisError(f"{name} needs the same symbols in every frame. With fresh symbols use Tucker or GaussNewton.")


def too_few_blocks(call: Call, fewest: int | None = None) -> str:
    """A warning if the ordinary blocks, which a receiver first fits alone, are fewer than it needs."""
    K, fewest = call.design.K - call.design.cal_blocks, fewest or call.system.fewest_blocks
    return (K < fewest) * (
        f"K={K} blocks give this receiver fewer equations than unknowns, so a perfect fit can be far from the truth. "
        f"Use at least K={fewest}; `bdris check` gives the exact figure for each receiver."
    )
