"""The one loop that every iterative receiver runs. It owns the budget and judges each trial alone."""

import operator
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, NamedTuple, Protocol, cast, runtime_checkable

import torch
from torch import Tensor

from bdris_torch.algebra import positive
from bdris_torch.errors import BdrisError, require_count, require_number
from bdris_torch.fits.factors import Factors
from bdris_torch.fits.problem import Problem
from bdris_torch.modes import readable
from bdris_torch.shapes import Counts, Flags, Numbers
from bdris_torch.trees import each, select, where

SWEEPS_BETWEEN_READS = {"cpu": 1, "other": 4}
NOISY = 0.08
Limits = tuple[Tensor, Tensor]


class Sweep(NamedTuple):
    """What one sweep did.

    Attributes:
        state: after it.
        fall: computes that of the residual energy, with any penalty. Only a sweep that is judged needs it.
        uncertainty: the energy by which noise alone displaces the fit.
        ok: whether its solves worked.
        leniency: above zero in the early sweeps of a well-conditioned problem, whose falls shrink at a steady rate.
            The falls still to come may then add up to so many times the usual limit.
    """

    state: Any
    fall: Callable[[], Numbers]
    uncertainty: Numbers
    ok: Flags | bool
    leniency: float = 0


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
    """A solver's answer to a `Problem`. `reference` is the gain that the alphabet took out of each stream, if any."""

    factors: Factors
    iterations: Counts
    converged: Flags
    failed: Flags
    reference: Tensor | None = None

    def followed_by(self, later: "Solution") -> "Solution":
        """The outcome of a later run that started from this one."""
        return later._replace(iterations=self.iterations + later.iterations, failed=self.failed | later.failed)


class Status(NamedTuple):
    state: Any
    iterations: Counts
    converged: Flags
    ok: Flags
    fall: Numbers


@dataclass(frozen=True)
class Loop:
    """When to stop; `Tucker` describes the fields.

    After `patience` sweeps it gives up a trial, unless noise rules that trial so much that no other method would help.
    """

    layers: int | None = None
    tol: float = 1e-6
    max_sweeps: int = 1000
    backward_layers: int | None = None
    patience: int | None = None

    def __post_init__(self) -> None:
        if self.layers is not None:
            require_count("layers", self.layers, low=0, high=100_000)
        if self.backward_layers is not None:
            require_count("layers, which backward_layers needs,", self.layers, low=0)
            require_count("backward_layers", self.backward_layers)
        require_number("tol", self.tol, 0, 1)
        require_count("max_sweeps", self.max_sweeps)

    def within(self, patience: int | None) -> "Loop":
        return self if patience is None else replace(self, patience=patience)

    def run(self, solver: Solver, problem: Problem[Any], at: Factors, first: int = 0) -> Solution:
        """Sweep from `at`, numbering the sweeps from `first`."""
        problem, state = solver.start(problem, at)
        energy, nothing = problem.fit.energy.detach(), torch.zeros_like(problem.usable)
        status = Status(state, nothing.long(), nothing, problem.usable, energy)
        # A fall below the first is rounding, and one above the second is too large to stop at.
        limits = (100 * torch.finfo(energy.dtype).eps) ** 2 * energy, self.tol * energy
        if self.layers is None:
            status = self._converge(solver, problem, status, limits, first)
        else:
            status = self._unroll(solver, problem, status, limits, range(first, first + self.layers))
        return Solution(solver.finish(problem, status.state), status.iterations, status.converged, ~status.ok)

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
        with torch.no_grad():
            fall, (rounding, largest) = sweep.fall().detach().abs(), limits
            rate, allowed = fall / positive(status.fall), sweep.uncertainty.detach() * (2000 * self.tol)
            if sweep.leniency:  # only the later falls count, but they are not believed to shrink very fast
                allowed = allowed.minimum(largest * 20) * (sweep.leniency / rate.clamp(0.15, 0.999) - sweep.leniency)
            else:
                allowed = largest.minimum(allowed * (1 - rate).clamp_min(1e-3))
            converged, ok = fall < allowed.maximum(rounding), all_of(status.ok, sweep.ok, fall < torch.inf)
        return Status(sweep.state, status.iterations + 1, converged, cast(Tensor, ok), fall)

    def _converge(self, solver: Solver, problem: Problem[Any], status: Status, limits: Limits, first: int) -> Status:
        """Finished trials keep their state, and leave the batch once they are a quarter of it."""
        period = SWEEPS_BETWEEN_READS["cpu" if status.fall.is_cpu else "other"]
        places = torch.arange(len(status.fall), device=status.fall.device)
        finished, done = [], None
        for index in range(self.max_sweeps):
            sweep = solver.step(problem, status.state, first + index)
            advanced = self._judge(sweep, status, limits)
            ended = advanced.converged | ~advanced.ok
            if self.patience and index + 1 >= self.patience:
                ended = ended | (sweep.uncertainty < NOISY * problem.fit.energy)
            status, done = (advanced, ended) if done is None else (where(done, status, advanced), done | ended)
            if (index + 1) % period:
                continue
            count = _count(done)
            if count == len(done):
                break
            if count == 0:
                done = None
            elif 4 * count >= len(done):
                finished.append(select((places, status), done.nonzero()[:, 0]))
                places, status, problem, limits = select((places, status, problem, limits), (~done).nonzero()[:, 0])
                done = None
        if not finished:
            return status
        places, status = each(lambda *parts: torch.cat(parts), (places, status), *finished)
        return select(status, places.argsort())


def _count(flags: Flags) -> int:
    try:
        return int(flags.sum())
    except RuntimeError as error:
        if readable(flags):
            raise
        raise BdrisError(
            "A run to convergence reads its progress, which vmap, export and the meta device do not allow. "
            "Give the receiver a fixed number of layers."
        ) from error
