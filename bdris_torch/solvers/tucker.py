"""TUCKER: alternating least squares over A = H·S, X and G."""

from typing import NamedTuple

import torch

from bdris_torch.fits.blockwise import has_weak_scales
from bdris_torch.fits.factors import Factors, pin
from bdris_torch.fits.interface import Fit
from bdris_torch.fits.problem import Noise, Problem
from bdris_torch.priors.denoiser import with_better_cascade
from bdris_torch.priors.scales import rescaled
from bdris_torch.priors.step import Doubt, doubt_of
from bdris_torch.priors.symbols import keep_known_rows
from bdris_torch.priors.views import to_unit_power
from bdris_torch.shapes import FactorX
from bdris_torch.solvers.loop import Sweep
from bdris_torch.solvers.schedule import Schedule
from bdris_torch.solvers.updates import Shortcut, Updates, paced


class State(NamedTuple):
    """The factors and, if the schedule needs them, their last moves, X before it was decided, and G's errors."""

    factors: Factors
    moves: Factors | None
    undecided: FactorX | None
    doubt: Doubt | None


class TuckerSolver(NamedTuple):
    """With a `Prior`, it may also step along the free `scales`, and be `wary` of the other channel and the prior."""

    schedule: Schedule
    shortcut: Shortcut = Shortcut()
    scales: bool = False
    wary: bool = False

    def start(self, problem: Problem[Fit], at: Factors) -> tuple[Problem[Fit], State]:
        at_rest = Factors(*map(torch.zeros_like, at)) if self.schedule.has_momentum else None
        doubt = torch.zeros_like(at.A.real[:, :1]) if self.wary else None
        return problem, State(at, at_rest, at.X if self.schedule.has_decisions else None, doubt)

    def step(self, problem: Problem[Fit], state: State, index: int) -> Sweep:
        """One pass of the paper's Algorithm 4: equation (55) for A, (56) for X and (57) for G."""
        fit, pilots, layer, (A, X, G) = problem.fit, problem.pilots, self.schedule.layer(index), state.factors
        last_A, last_X, last_G = state.moves or (None, None, None)
        coupled = fit.couple(G)

        for_A = fit.for_A(coupled, A, X)
        noise = problem.noise(problem.residual(for_A), problem.system.unknowns)
        update = Updates(problem, noise, self.shortcut.at(problem, index), index)
        of_A = update.posterior("H", for_A, layer.A, X, state.doubt)
        move_A = update.channel("H", for_A, layer.A, last_A, of_A)
        A = A + move_A.delta

        for_X = fit.for_X(coupled, A, X)
        move_X, undecided = paced(for_X, keep_known_rows(for_X, pilots), layer.X, last_X), None
        if self.schedule.has_decisions:
            undecided = pin(Factors(A, X + move_X.delta, G), pilots).X
            move_X = for_X.move(
                move_X.delta + update.decided(X + move_X.delta, for_X.matrix.diagonal, layer), move_X.ok
            )
        at = pin(Factors(A, X + move_X.delta, G), pilots)

        for_G = fit.for_G(at)
        of_G = update.posterior("G", for_G, layer.G, at.X, doubt_of(of_A, state.doubt, problem))
        move_G = update.channel("G", for_G, layer.G, last_G, of_G)
        at = Factors(A, at.X, at.G + move_G.delta)

        fall = move_A.fall + move_X.fall + move_G.fall
        if has_weak_scales(fit):
            at, promise = fit.with_better_scales(at, noise.variance, update.ridge(layer.G))
            fall = fall + promise
        if self.scales:
            at = rescaled(at, of_A, of_G, fit.groups)
        if layer.cascade is not None:
            at = with_better_cascade(
                layer.cascade, at, update.variance(for_A, layer.A), update.variance(for_G, layer.G)
            )
        if self.schedule.has_prior:  # left free, the overall scale would drift to the prior with fewer dimensions
            A, amplitude = to_unit_power(at.A)
            at = Factors(A, at.X, at.G * amplitude)
        if self.schedule.ridge:
            before, after = ((x.A, x.streams.flatten(1, 2)) for x in (state.factors, at))
            fall = fall + update.penalty_fall(self.schedule.ridge, before, after)
        moves = state.moves and Factors(move_A.delta, move_X.delta, move_G.delta)
        state = State(at, moves, undecided, doubt_of(of_G, state.doubt, problem))
        return Sweep(state, fall, problem.uncertainty(noise), move_X.ok & move_A.ok & move_G.ok)

    def refit(self, problem: Problem[Fit], at: Factors, noise: Noise) -> Factors:
        """Both channels in turn, under the ridge and the priors of the last layer, while X stands still."""
        fit, update, layer = problem.fit, Updates(problem, noise, None), self.schedule.layer(-1)
        for_H, for_G = (rule._replace(step=None, momentum=None) for rule in (layer.A, layer.G))
        for _ in range(3):
            normal = fit.for_A(fit.couple(at.G), at.A, at.X)
            A = at.A + update.channel("H", normal, for_H, None, update.posterior("H", normal, for_H, at.X, None)).delta
            normal = fit.for_G(at._replace(A=A))
            G = at.G + update.channel("G", normal, for_G, None, update.posterior("G", normal, for_G, at.X, None)).delta
            at = Factors(A, at.X, G)
        return at

    def finish(self, problem: Problem[Fit], state: State) -> Factors:
        return state.factors if state.undecided is None else state.factors._replace(X=state.undecided)
