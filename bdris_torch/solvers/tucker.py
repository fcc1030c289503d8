"""TUCKER: alternating least squares over A = H·S, X and G."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch

from bdris_torch.fidelity.blockwise import has_weak_scales
from bdris_torch.fidelity.factors import Factors, pin
from bdris_torch.fidelity.interface import Fidelity
from bdris_torch.fidelity.problem import Noise, Problem
from bdris_torch.modes import once
from bdris_torch.priors.denoiser import with_better_cascade
from bdris_torch.priors.scales import rescaled
from bdris_torch.priors.step import Doubt, as_ridge, doubt_of
from bdris_torch.priors.views import to_unit_power
from bdris_torch.shapes import FactorX, Numbers, Rows
from bdris_torch.solvers.loop import Sweep, all_of
from bdris_torch.solvers.schedule import Schedule
from bdris_torch.solvers.updates import Shortcut, Update, Updates


class State(NamedTuple):
    """The factors, and what a sweep may leave for the next: its moves, X before decisions, G's errors, shared work."""

    factors: Factors
    moves: tuple[Rows | None, ...] = (None, None, None)
    undecided: FactorX | None = None
    doubt: Doubt | None = None
    kept: Any = None


class TuckerSolver(NamedTuple):
    """With a `Prior`, it may also step along the free `scales`, and be `wary` of the other channel and the prior."""

    schedule: Schedule
    shortcut: Shortcut = Shortcut()
    scales: bool = False
    wary: bool = False

    @property
    def _lean(self) -> bool:
        """Whether X is pinned only at the end, and the residual follows from the falls. Only rounding changes."""
        return self.shortcut.sweeps > 0 and self.schedule.is_bare

    def start(self, problem: Problem[Fidelity], at: Factors) -> tuple[Problem[Fidelity], State]:
        moves = tuple(torch.zeros_like(factor) if self.schedule.has_momentum else None for factor in at)
        doubt = torch.zeros_like(at.A.real[:, :1]) if self.wary else None
        return problem, State(at, moves, at.X if self.schedule.has_decisions else None, doubt)

    def step(self, problem: Problem[Fidelity], state: State, index: int) -> Sweep:
        """One pass of the paper's Algorithm 4: equation (55) for A, (56) for X and (57) for G."""
        fit, layer, unknowns = problem.fit, self.schedule.layer(index), problem.system.unknowns
        (A, X, G), (last_A, last_X, last_G) = state.factors, state.moves
        coupled = fit.couple(G, state.kept)

        for_A = fit.for_A(coupled, A, X)
        residual, excess = once(lambda: problem.residual(for_A)), self.shortcut.excess(problem, index)
        update = Updates(problem, lambda: problem.noise(residual(), unknowns), excess, index)
        new_A = update.channel("H", for_A, layer.A, last_A, as_ridge(state.doubt, X, problem))
        A = new_A.x

        for_X = fit.for_X(coupled, A, X)
        new_X = update.symbols(for_X, layer, last_X)
        A, X, G = (A, new_X.x, G) if self._lean else new_X.pinned(Factors(A, X, G), problem.pilots)

        for_G, doubt = fit.for_G(Factors(A, X, G), for_X.kept), doubt_of(new_A.posterior, state.doubt, problem)
        new_G = update.channel("G", for_G, layer.G, last_G, as_ridge(doubt, X, problem))
        state, fall = self._concluded(update, state, Factors(A, X, new_G.x), (new_A, new_X, new_G))

        ok, subtracts = all_of(new_A.move.ok, new_X.move.ok, new_G.move.ok), self._lean and not has_weak_scales(fit)
        leniency = self.shortcut.leniency_in(problem, index)
        return Sweep(state, residual, fall, problem.uncertainty(unknowns), ok, leniency, subtracts)

    def _concluded(
        self, update: Updates, before: State, at: Factors, news: tuple[Update, Update, Update]
    ) -> tuple[State, Callable[[], Numbers]]:
        """The steps that act on both channels at once. Returns the next state, and the way to the sweep's fall."""
        problem, schedule, layer, promise = update.problem, self.schedule, self.schedule.layer(update.sweep), None
        (new_A, new_X, new_G), (move_A, move_X, move_G) = news, [new.move for new in news]
        if has_weak_scales(problem.fit):
            at, promise = problem.fit.with_better_scales(at, update.noise().variance, update.ridge(layer.G))
        if self.scales:
            at = rescaled(at, new_A.posterior, new_G.posterior, problem.fit.groups)
        if layer.cascade is not None:
            variances = update.variance(move_A.normal, layer.A), update.variance(move_G.normal, layer.G)
            at = with_better_cascade(layer.cascade, at, *variances)
        if schedule.has_prior:  # left free, the overall scale would drift to the prior with fewer dimensions
            A, amplitude = to_unit_power(at.A)
            at = Factors(A, at.X, at.G * amplitude)

        def fall() -> Numbers:
            total = move_A.fall + move_X.fall + move_G.fall
            if schedule.ridge:
                channels = ((x.A, x.streams.flatten(1, 2)) for x in (before.factors, at))
                total = total + update.penalty_fall(schedule.ridge, *channels)
            return total if promise is None else total + promise

        moves = (move_A.delta, move_X.delta, move_G.delta) if schedule.has_momentum else before.moves
        undecided = new_X.undecided.x if new_X.undecided and schedule.has_decisions else None
        doubt = doubt_of(new_G.posterior, before.doubt, problem)
        return State(at, moves, undecided, doubt, move_G.normal.kept), fall

    def refit(self, problem: Problem[Fidelity], at: Factors, noise: Noise) -> Factors:
        """Both channels in turn, under the ridge and the priors of the last layer, while X stands still."""
        fit, update, layer, (A, X, G) = problem.fit, Updates(problem, lambda: noise), self.schedule.layer(-1), at
        for _ in range(3):
            A = update.channel("H", fit.for_A(fit.couple(G), A, X), layer.A._replace(step=None)).x
            G = update.channel("G", fit.for_G(Factors(A, X, G)), layer.G._replace(step=None)).x
        return Factors(A, X, G)

    def finish(self, problem: Problem[Fidelity], state: State) -> Factors:
        if state.undecided is None:
            return pin(state.factors, problem.pilots) if self._lean else state.factors
        return state.factors._replace(X=pin(state.factors._replace(X=state.undecided), problem.pilots).X)
