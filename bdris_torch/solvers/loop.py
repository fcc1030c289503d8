"""The one loop that every iterative receiver runs. It judges each trial alone."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, runtime_checkable

import torch
from torch import Tensor

from bdris_torch.errors import BdrisError, require_count, require_number
from bdris_torch.fidelity.factors import Factors
from bdris_torch.fidelity.problem import Problem
from bdris_torch.modes import readable
from bdris_torch.shapes import Counts, Flags, Numbers
from bdris_torch.solvers.stopping import UNLIMITED, Budget
from bdris_torch.solvers.sweep import Sweep
from bdris_torch.trees import each, indices_of, select, where

SWEEPS_BETWEEN_READS = {"cpu": 1, "other": 4}
"""Asking a GPU which trials have ended makes Python wait for it, so the loop asks less often there."""


@runtime_checkable
class Solver(Protocol):
    """An algorithm, as a start, a step and a finish. Its state is a tuple of tensors with the trials first."""

    def start(self, problem: Problem[Any], at: Factors) -> tuple[Problem[Any], Any]:
        """The problem in the form that the steps read, and the first state."""

    def step(self, problem: Problem[Any], state: Any, index: int) -> Sweep:
        """Sweep number `index`. It is a pure function of tensors, and reads nothing back from the device."""

    def finish(self, problem: Problem[Any], state: Any) -> Factors:
        """The factors that a last state stands for."""


class KnownResidual(NamedTuple):
    """The residual energy of some factors, as their last sweep found it. It has no derivatives."""

    factors: Factors
    energy: Numbers


class Solution(NamedTuple):
    """A solver's answer to a `Problem`.

    Attributes:
        state: the solver's last one, which may hold more than the factors.
        reference: the gain that the alphabet took out of each stream, if it was used.
        freedom: the share of the unknowns that priors left free to follow the noise, if there are priors.
        known_residual: if the sweeps gave one. It holds only while its factors are the very ones of this solution.
        problem: the one that the factors solve, if the run changed it, as a run that finds frequency offsets does.
    """

    factors: Factors
    iterations: Counts
    converged: Flags
    failed: Flags
    state: Any = None
    reference: Tensor | None = None
    freedom: Numbers | None = None
    known_residual: KnownResidual | None = None
    problem: Problem[Any] | None = None

    def followed_by(self, later: "Solution") -> "Solution":
        """The outcome of a later run that started from this one."""
        return later._replace(iterations=self.iterations + later.iterations, failed=self.failed | later.failed)


class Progress(NamedTuple):
    """Where each trial stands.

    Attributes:
        decrease: the size of the change of its cost in the last sweep that was judged.
        residual: its residual energy after that sweep, if the sweep could tell.
    """

    state: Any
    iterations: Counts
    converged: Flags
    ok: Flags
    decrease: Numbers
    residual: Numbers | None = None


@dataclass(frozen=True)
class Loop:
    """How long to sweep. `Tucker` describes the fields."""

    layers: int | None = None
    tol: float = 1e-6
    max_sweeps: int = 1000
    backward_layers: int | None = None

    def __post_init__(self) -> None:
        if self.layers is not None:
            require_count("layers", self.layers, low=0, high=100_000)
        if self.backward_layers is not None:
            require_count("layers, which backward_layers needs,", self.layers, low=0)
            require_count("backward_layers", self.backward_layers)
        require_number("tol", self.tol, 0, 1)
        require_count("max_sweeps", self.max_sweeps)

    def run(
        self, solver: Solver, problem: Problem[Any], at: Factors, budget: Budget = UNLIMITED, first: int = 0
    ) -> Solution:
        """Sweep from the factors `at`, numbering the sweeps from `first`."""
        problem, state = solver.start(problem, at)
        nothing = torch.zeros_like(problem.usable)
        # The start counts as a decrease of ‖Y‖², against which the first sweep's rate is taken.
        progress = Progress(state, nothing.long(), nothing, problem.usable, problem.fidelity.energy.detach())
        if self.layers is None:
            progress = self._converge(solver, problem, progress, budget)
        else:
            progress = self._unroll(solver, problem, progress, range(first, first + self.layers))
        factors = solver.finish(problem, progress.state)
        known = None if progress.residual is None else KnownResidual(factors, progress.residual)
        failed = ~progress.ok
        return Solution(factors, progress.iterations, progress.converged, failed, progress.state, known_residual=known)

    def _unroll(self, solver: Solver, problem: Problem[Any], progress: Progress, layers: range) -> Progress:
        """A fixed number of sweeps. Only the last two are judged, which is enough to tell `converged`."""
        for index in layers:
            left = layers.stop - index
            if left == self.backward_layers and left < len(layers):
                progress = each(Tensor.detach, progress)
            sweep = solver.step(problem, progress.state, index)
            if left <= 2:
                progress = self._judged(sweep, progress)
            else:
                progress = progress._replace(state=sweep.state, ok=sweep.worked(progress.ok))
        return progress._replace(iterations=torch.full_like(progress.iterations, len(layers)))

    def _converge(self, solver: Solver, problem: Problem[Any], progress: Progress, budget: Budget) -> Progress:
        """Sweep until every trial has ended.

        A trial that has ended is still swept with the others, but keeps its state. Once a quarter of the batch has
        ended, those trials are set aside, and the rest go on as a smaller batch.
        """
        period = SWEEPS_BETWEEN_READS["cpu" if problem.usable.is_cpu else "other"]
        roster = Roster()
        ended: Flags | None = None  # None while no trial in the batch is known to have ended
        for index in range(self.max_sweeps):
            sweep = solver.step(problem, progress.state, index)
            advanced = self._judged(sweep, progress)
            ends_now = advanced.converged | ~advanced.ok
            spent = budget.is_spent(sweep, index + 1)
            if spent is not False:
                ends_now = ends_now | spent
            if ended is None:
                progress, ended = advanced, ends_now
            else:
                progress, ended = where(ended, progress, advanced), ended | ends_now

            if (index + 1) % period:
                continue
            count = _count(ended)
            if count == len(ended):
                break
            if count == 0:
                ended = None
            elif 4 * count >= len(ended):
                running = roster.retire(progress, ended)
                progress, problem, budget = select((progress, problem, budget), running)
                ended = None
        return roster.in_order(progress)

    def _judged(self, sweep: Sweep, before: Progress) -> Progress:
        """The progress after this sweep. A decrease that is mere rounding counts as converged under any criterion."""
        with torch.no_grad():
            signed_decrease = sweep.decrease()
            decrease = signed_decrease.abs()
            residual = sweep.context.residual - signed_decrease if sweep.exact_decrease else None
            energy = sweep.context.problem.fidelity.energy
            rounding = energy * (100 * torch.finfo(energy.dtype).eps) ** 2
            limit = sweep.criterion.limit(sweep.context, decrease / before.decrease, self.tol)
            converged = decrease < limit.fmax(rounding)
            ok = sweep.worked(before.ok) & (decrease < torch.inf)
        return Progress(sweep.state, before.iterations + 1, converged, ok, decrease, residual)


class Roster:
    """Keeps the trials that have left a batch, and the places that all trials had in it."""

    def __init__(self) -> None:
        self._places: Tensor | None = None
        self._retired: list[tuple[Tensor, Progress]] = []

    def retire(self, progress: Progress, ended: Flags) -> Tensor:
        """Set aside the trials that have ended, and return the indices of the others."""
        if self._places is None:
            self._places = torch.arange(len(ended), device=ended.device)
        self._retired.append(select((self._places, progress), indices_of(ended)))
        running = indices_of(~ended)
        self._places = self._places[running]
        return running

    def in_order(self, running: Progress) -> Progress:
        """The progress of all trials, each in the place that it had at first."""
        if self._places is None:
            return running
        places, progress = each(_joined, (self._places, running), *self._retired)
        return select(progress, places.argsort())


def _joined(*parts: Tensor) -> Tensor:
    return torch.cat(parts)


def _count(flags: Flags) -> int:
    try:
        return int(flags.count_nonzero())
    except RuntimeError as error:
        if readable(flags):
            raise
        raise BdrisError(
            "A run to convergence reads its progress, which vmap, export and the meta device do not allow. "
            "Give the receiver a fixed number of layers."
        ) from error
