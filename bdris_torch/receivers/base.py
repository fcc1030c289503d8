"""What the public receivers have in common. `Receiver._receive` is the whole way of a call."""

import copy
import warnings
from collections.abc import Iterable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor, nn

from bdris_torch.algebra import as_complex, is_real
from bdris_torch.analysis.ambiguity import diagnose_design
from bdris_torch.analysis.diagnostics import diagnose
from bdris_torch.analysis.misfit import with_further_flags
from bdris_torch.errors import BdrisError, BdrisWarning, IdentifiabilityWarning, require_number, unknown
from bdris_torch.fidelity.inputs import Sizes, sizes_of
from bdris_torch.fidelity.problem import Problem
from bdris_torch.modes import eager
from bdris_torch.priors.base import Prior
from bdris_torch.receivers.arguments import Call, Trials, as_triple, checked_trials
from bdris_torch.receivers.boundary import Plan, Solve, estimate_trials
from bdris_torch.receivers.estimate import Estimate
from bdris_torch.receivers.modules import Modules, as_modules, by_layer
from bdris_torch.receivers.restart import Rescue
from bdris_torch.solvers.custom import IterativeSolve
from bdris_torch.solvers.loop import Loop
from bdris_torch.solvers.rescue import Search
from bdris_torch.solvers.schedule import Options
from bdris_torch.solvers.tuning import LEARNABLE, learnable_values
from bdris_torch.system.design import Design, Scattering, for_link
from bdris_torch.system.dimensions import System
from bdris_torch.system.symbols import Constellation

REAL = "Y is real, but a received signal is complex. If its imaginary part was lost on the way, the estimate is wrong."


class Receiver(nn.Module):
    """A semi-blind receiver. A subclass brings its algorithm, in `_plan`."""

    _precision: torch.dtype | None = None
    """The one that it works in, if not that of Y."""

    def __init__(self, memory_mb: float | None, checks: bool) -> None:
        super().__init__()
        if memory_mb is not None:
            require_number("memory_mb", memory_mb, 0, 1e7)
        self.memory_mb = memory_mb
        self.checks = checks

    def forward(
        self,
        Y: Tensor,
        design: Design,
        pilots: Tensor | None = None,
        noise_var: Tensor | float | None = None,
        *,
        initial: Estimate | tuple[Tensor | None, Tensor | None, Tensor | None] | None = None,
    ) -> Estimate:
        """Estimate channels and symbols, in the precision and on the device of Y.

        Args:
            Y: the received signal, (..., I, K, M_R, T).
            design: what the surface and the transmitter did.
            pilots: the known first rows of X, (rows, M_T). One row of ones by default.
            noise_var: of an entry of Y, one number or one for each trial. Estimated by default.
            initial: an earlier estimate to iterate from, whose failed trials start afresh, or a tuple (H, G, X).
                One of the three may be None, and is then fitted to the other two.
        """
        return self._receive(Y, design, pilots, noise_var, initial)

    def _receive(
        self, Y: Any, design: Design, pilots: Any, noise_var: Any, initial: Any, **side_information: Any
    ) -> Estimate:
        """Check, solve at unit scale, restart the trials that need it, and diagnose the result."""
        design = self._as_fitted(design)
        call = Call(as_complex(Y, "Y"), design, pilots, noise_var, as_triple(initial), **side_information)
        call = call._replace(initial_offsets=getattr(initial, "offsets", None))
        system = self._sizes(call)
        plan = self._plan(system, design)
        if is_real(Y):
            warn([BdrisWarning(REAL)])

        with self._quickest_mode(call):
            trials = self._trials(call, system)
            estimate = estimate_trials(plan, trials, self.memory_mb)
            if plan.rescue is not None:
                estimate = plan.rescue.run(plan, trials, estimate, self.memory_mb)
            if plan.converges:
                estimate = self._flagged(estimate, trials)
                if self.checks:
                    warn(self._diagnostics(estimate, trials, call))
        return as_the_caller_expects(estimate, call.Y)

    def _as_fitted(self, design: Design) -> Design:
        """The design in the form in which this receiver fits it."""
        return design

    def _sizes(self, call: Call) -> System:
        return sizes_of(call.Y, call.design, call.pilots)

    def _trials(self, call: Call, system: System) -> Trials:
        return checked_trials(call, system, self._precision or call.Y.dtype, self.checks)

    def _plan(self, system: Any, design: Design) -> Plan:
        """The algorithm for a signal of these sizes. This refuses, or warns of, sizes that cannot work."""
        raise NotImplementedError

    def _flagged(self, estimate: Estimate, trials: Trials) -> Estimate:
        """The result of a run to convergence, with the flags that take a read from the device."""
        noise_given = trials.noise_std is not None
        return with_further_flags(estimate, trials.Y, trials.prepared.design, trials.system, noise_given)

    def _diagnostics(self, estimate: Estimate, trials: Trials, call: Call) -> list[Warning]:
        """The reasons to distrust the result of a run to convergence."""
        found: list[Warning] = []
        if not trials.prepared.distinct:
            found += diagnose_design(call.design, call.pilots)
        found += diagnose(estimate, trials.Y, trials.system, noise_given=call.noise_var is not None)
        return found

    def _quickest_mode(self, call: Call) -> AbstractContextManager[object]:
        """Inference mode spares each small operation some work. It suits neither gradients nor a user's module."""
        if not eager() or self._calls_users_module():  # which might keep a tensor for later training
            return nullcontext()
        if torch.is_grad_enabled() and (call.requires_grad or any(x.requires_grad for x in self.parameters())):
            return nullcontext()
        return torch.inference_mode()

    def _calls_users_module(self) -> bool:
        return False


class Iterative(Receiver):
    """A receiver that sweeps, for a fixed number of layers or until it converges."""

    def __init__(self, loop: Loop, rescue: bool, memory_mb: float | None, checks: bool) -> None:
        super().__init__(memory_mb, checks)
        self._loop = loop
        self.rescue = rescue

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

    @property
    def _converges(self) -> bool:
        return self.layers is None and self.tol > 0

    def _rescue(self, finish: Solve, ridge: float, fits: int, watches_swamps: bool) -> Rescue | None:
        """The rescue of a run to convergence that is made of so many fits, each with `max_sweeps`."""
        if not (self.rescue and self._converges):
            return None
        return Rescue(Search(ridge, self.tol, self.memory_mb), finish, fits * self.max_sweeps, watches_swamps)


class OnAnyLink(Iterative):
    """An iterative receiver that can estimate a direct path and frequency offsets along with the channels."""

    direct: bool = False
    offsets: bool = False

    def _as_fitted(self, design: Design) -> Design:
        return for_link(design, self.direct, self.offsets)

    def _sizes(self, call: Call) -> Sizes:
        return sizes_of(call.Y, call.design, call.pilots, direct=bool(self.direct), offsets=bool(self.offsets))


class Unfoldable(Iterative):
    """A receiver whose sweeps follow a `Schedule`, which can learn."""

    exact: bool

    def _unfold(
        self, factors: str, start: str, ridge: float, learn: Sequence[str], shared: bool, modulation: str
    ) -> None:
        """Check and keep the options of the layers. `factors` names those that a sweep updates."""
        learn = [learn] if isinstance(learn, str) else list(learn)
        if start not in ("power", "random"):
            raise unknown("start", start, ("power", "random"))
        if "start" in learn and start == "random":
            raise BdrisError("A random start has nothing to learn. Use start=power, or drop start from learn.")
        require_number("ridge", ridge, 0, 1e6)
        Constellation(modulation)
        rows = 1 if shared else self.layers or 0
        self.learned = learnable_values(learn, rows, factors)
        self.learn = tuple(name for name in LEARNABLE if name in learn)
        self.start, self.ridge, self.shared, self.modulation = start, ridge, shared, modulation

    def _take_modules(self, priors: Modules, updates: Modules) -> None:
        self.priors = as_modules("prior", priors, self.layers)
        self.updates = as_modules("update", updates, self.layers)

    def _options(self, problem: Problem[Any]) -> Options:
        like = problem.fidelity.energy
        learned = {name: self.learned[name].to(like) for name in self.learn}
        priors, updates = by_layer(self.priors), by_layer(self.updates)
        converges = self.layers is None
        return Options(
            self.ridge, self.start, self.exact, converges, self.modulation, learned, priors, updates, self.rescue
        )

    @property
    def _reads_noise(self) -> bool:
        """Whether any built-in part of a layer weighs something against the noise variance."""
        return bool(self.ridge or self.priors) or "ridge" in self.learn or "decisions" in self.learn

    def _has_users_update(self) -> bool:
        return any(not isinstance(update, IterativeSolve) for update in _all_of(self.updates))

    def _has_built_in_prior(self) -> bool:
        return any(isinstance(prior, Prior) for prior in _all_of(self.priors))

    def _calls_users_module(self) -> bool:
        return self._has_users_update() or any(not isinstance(prior, Prior) for prior in _all_of(self.priors))


def refuse_link(name: str, direct: bool, offsets: bool) -> None:
    """For a receiver that estimates neither a direct path nor offsets."""
    if direct or offsets:
        raise BdrisError(
            f"{name} cannot estimate {'a direct path' if direct else 'frequency offsets'}. "
            "Use Tucker or GaussNewton, which take direct=True and offsets=True."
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


def check_blocks(design: Design, fewest: int) -> bool:
    """Whether the ordinary blocks, which a receiver first fits alone, are as many as it needs. This warns if not."""
    K = design.K - design.cal_blocks
    if K < fewest:
        message = (
            f"K={K} blocks give this receiver fewer equations than unknowns, so a perfect fit can be far from the "
            f"truth. Use at least K={fewest}; `bdris check` gives the exact figure for each receiver."
        )
        warn([IdentifiabilityWarning(message)])
    return K >= fewest


def fits_of(design: Design) -> int:
    """How often TUCKER and Gauss-Newton fit a design: without its calibration blocks, and then with them."""
    return 2 if design.cal_blocks else 1


def warn(found: Iterable[Warning]) -> None:
    if not torch.compiler.is_compiling():
        for warning in found:
            warnings.warn(warning, stacklevel=3)


def _all_of(modules: nn.ModuleDict) -> list[nn.Module]:
    if not modules:
        return []
    return [module for row in by_layer(modules).values() for module in row if module is not None]


def as_the_caller_expects(estimate: Estimate, Y: Tensor) -> Estimate:
    """With the leading axes and the precision of Y. Each field is a copy, which inference mode does not restrict."""
    leading = Y.shape[:-4]
    fields = {name: x.clone(memory_format=torch.contiguous_format) for name, x in vars(estimate).items()}
    if len(leading) != 1:
        fields = {name: x.view(leading + x.shape[1:]) for name, x in fields.items()}
    if estimate.H.dtype != Y.dtype:
        fields |= {name: x.to(Y.dtype) for name, x in fields.items() if x.is_complex()}
        fields["residual"] = fields["residual"].to(Y.real.dtype)
    return type(estimate)(**fields)
