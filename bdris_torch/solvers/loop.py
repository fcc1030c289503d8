"""The one loop that every iterative receiver runs. It owns the budget and judges each trial alone."""

import operator
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple, Protocol, cast, runtime_checkable

import torch
from torch import Tensor

from bdris_torch.errors import BdrisError, require_count, require_number
from bdris_torch.fidelity.factors import Factors
from bdris_torch.fidelity.problem import Problem
from bdris_torch.modes import readable
from bdris_torch.shapes import Counts, Flags, Numbers
from bdris_torch.trees import each, select, where

SWEEPS_BETWEEN_READS = {"cpu": 1, "other": 4}
NOISY = 0.08
Limits = tuple[Tensor, Tensor]


class Leniency(NamedTuple):
    """A last fall may be weight·(1 − rate) / max(rate, floor)^power times the usual limit, and then times `trust`.

    Its rate is its ratio to the fall before it.
    """

    weight: float
    floor: float
    power: int
    trust: Numbers | float = 1


class Sweep(NamedTuple):
    """What one sweep did. The energies are computed on demand, because only a sweep that is judged needs them.

    Attributes:
        state: after it.
        residual: the residual energy before it.
        fall: that of the residual energy, with any penalty.
        uncertainty: the energy by which noise alone displaces the fit, as a share of the residual.
        ok: whether its solves worked.
        leniency: given in the early sweeps of a well-conditioned problem, whose falls shrink at a steady rate.
        subtracts: whether the residual after it is the one before less the fall, which saves computing it.
    """

    state: Any
    residual: Callable[[], Numbers]
    fall: Callable[[], Numbers]
    uncertainty: float
    ok: Flags | bool
    leniency: Leniency | None = None
    subtracts: bool = False


def all_of(*flags: Flags | bool) -> Flags | bool:
    """Their conjunction, with no work for those that are plain truths."""
    open_flags = [flag for flag in flags if flag is not True]
    return reduce(operator.and_, open_flags) if open_flags else True


@runtime_checkable
class Solver(Protocol):
    """An algorithm as start, step and finish over a state of its own: a tuple of tensors with the trials first."""

    def start(self, problem: Problem[Any], at: Factors) -> tuple[Problem[Any], Any]:
        """The problem in the form that the steps read, and the first state."""

    def step(self, problem: Problem[Any], state: Any, index: int) -> Sweep:
        """A pure function of tensors, which reads nothing back from the device."""

    def finish(self, problem: Problem[Any], state: Any) -> Factors: ...


class Solution(NamedTuple):
    """A solver's answer to a `Problem`.

    Attributes:
        reference: the gain that the alphabet took out of each stream, if any.
        residual: the energy that these very factors leave, if the sweeps gave it. It has no derivatives.
    """

    factors: Factors
    iterations: Counts
    converged: Flags
    failed: Flags
    reference: Tensor | None = None
    residual: Numbers | None = None

    def with_factors(self, factors: Factors, reference: Tensor | None = None) -> "Solution":
        return Solution(factors, self.iterations, self.converged, self.failed, reference)

    def followed_by(self, later: "Solution") -> "Solution":
        """The outcome of a later run that started from this one."""
        return later._replace(iterations=self.iterations + later.iterations, failed=self.failed | later.failed)


class Status(NamedTuple):
    state: Any
    iterations: Counts
    converged: Flags
    ok: Flags
    fall: Numbers
    residual: Numbers | None = None


@dataclass(frozen=True)
class Loop:
    """When to stop; `Tucker` describes the fields."""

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
        self, solver: Solver, problem: Problem[Any], at: Factors, first: int = 0, patience: int | None = None
    ) -> Solution:
        """Sweep from `at`, numbering the sweeps from `first`.

        After `patience` sweeps a trial is given up, unless noise rules it so much that no other method would help.
        """
        problem, state = solver.start(problem, at)
        energy, nothing = problem.fit.energy.detach(), torch.zeros_like(problem.usable)
        status = Status(state, nothing.long(), nothing, problem.usable, energy)
        # A fall below the first is rounding, and no more uncertainty than the second excuses a large fall.
        limits = energy * (100 * torch.finfo(energy.dtype).eps) ** 2, energy / 100
        if self.layers is None:
            status = self._converge(solver, problem, status, limits, first, patience)
        else:
            status = self._unroll(solver, problem, status, limits, range(first, first + self.layers))
        factors = solver.finish(problem, status.state)
        return Solution(factors, status.iterations, status.converged, ~status.ok, residual=status.residual)

    def _unroll(self, solver: Solver, problem: Problem[Any], status: Status, limits: Limits, layers: range) -> Status:
        for left, index in zip(range(len(layers), 0, -1), layers, strict=True):
            if left == self.backward_layers and left < len(layers):
                status = each(Tensor.detach, status)
            sweep = solver.step(problem, status.state, index)
            if left > 2:  # the verdict rests on the last two sweeps
                status = status._replace(state=sweep.state, ok=status.ok & sweep.ok)
            else:
                status = self._judge(sweep, status, limits)
        return status._replace(iterations=torch.full_like(status.iterations, len(layers)))

    def _judge(self, sweep: Sweep, status: Status, limits: Limits) -> Status:
        """If the falls go on shrinking at their present rate, the later ones add up to fall·rate / (1 − rate)."""
        with torch.no_grad() if torch.is_grad_enabled() else nullcontext():
            gained, (rounding, most) = sweep.fall().detach(), limits
            before = status.residual if sweep.leniency and status.residual is not None else sweep.residual()
            fall, uncertainty = gained.abs(), before * sweep.uncertainty
            rate = fall / status.fall
            if sweep.leniency:
                weight, floor, power, trust = sweep.leniency
                allowed = uncertainty.minimum(most) * trust * (1 - rate) / rate.clamp_min(floor) ** power
            else:
                weight, allowed = 1, (uncertainty * (1 - rate).clamp_min(1e-3)).minimum(most / 20)
            converged = fall < (allowed * (2000 * self.tol * weight)).fmax(rounding)
            ok = all_of(status.ok, sweep.ok, fall < torch.inf)
            residual = before - gained if sweep.subtracts else None
        return Status(sweep.state, status.iterations + 1, converged, cast(Tensor, ok), fall, residual)

    def _converge(
        self, solver: Solver, problem: Problem[Any], status: Status, limits: Limits, first: int, patience: int | None
    ) -> Status:
        """Finished trials keep their state, and leave the batch once they are a quarter of it."""
        period = SWEEPS_BETWEEN_READS["cpu" if status.fall.is_cpu else "other"]
        finished, places, done = [], None, None
        for index in range(self.max_sweeps):
            sweep = solver.step(problem, status.state, first + index)
            if sweep.leniency and not index:  # there is no rate to judge by yet
                fall, ok = sweep.fall().detach().abs(), cast(Tensor, all_of(status.ok, sweep.ok))
                status = Status(sweep.state, status.iterations + 1, status.converged, ok, fall)
                continue
            advanced = self._judge(sweep, status, limits)
            ended = advanced.converged | ~advanced.ok
            if patience and index + 1 >= patience:
                ended = ended | (sweep.residual() * sweep.uncertainty < NOISY * problem.fit.energy)
            status, done = (advanced, ended) if done is None else (where(done, status, advanced), done | ended)
            if (index + 1) % period:
                continue
            count = _count(done)
            if count == done.shape[0]:
                break
            if count == 0:
                done = None
            elif 4 * count >= len(done):
                places = torch.arange(len(done), device=done.device) if places is None else places
                finished.append(select((places, status), done.nonzero()[:, 0]))
                places, status, problem, limits = select((places, status, problem, limits), (~done).nonzero()[:, 0])
                done = None
        if places is None:
            return status
        order, status = each(lambda *parts: torch.cat(parts), (places, status), *finished)
        return select(status, order.argsort())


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
