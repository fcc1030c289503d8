"""One factor's move in one layer: its normal equations, then its prior, then its step size and momentum."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from bdris_torch.fidelity.equations import Move, NormalEquations
from bdris_torch.fidelity.factors import Factors, by_frame, pin, side_by_side, with_data
from bdris_torch.fidelity.problem import Noise, Problem
from bdris_torch.modes import once
from bdris_torch.priors.base import Prior
from bdris_torch.priors.denoiser import change_by, channel_change
from bdris_torch.priors.step import Care, Doubt, PriorStep, plain_step, wary_step
from bdris_torch.priors.symbols import Symbols, keep_known_rows
from bdris_torch.priors.views import view_of
from bdris_torch.priors.white import least_penalty, white_ridge
from bdris_torch.shapes import FactorX, Numbers, Pilots, Rows, Weights
from bdris_torch.solvers.loop import Leniency
from bdris_torch.solvers.schedule import Layer, Rule
from bdris_torch.system.dimensions import System, surplus

TRUSTING_SWEEPS = 2
"""For how long H keeps to its prior. Its first steps see a rough G, and would blame the prior for that misfit."""


class Shortcut(NamedTuple):
    """Cut the solves of the first so many `sweeps` short, if there are blocks enough for a well-conditioned problem.

    One that is still running after those sweeps is not well conditioned. Going past the result makes up for the
    coupling between the factors, which grows with Ψ's crosstalk: the excess is that times `boldness`. Those
    sweeps also stop with this `leniency`, and begin from a `sharp` start, as `first_guess` makes it.
    """

    sweeps: int = 0
    boldness: float = 0.0
    leniency: Leniency | None = None
    sharp: int = 0

    def sharp_in(self, s: System) -> int:
        return self.sharp if self._covers(s, 0) else 0

    def _covers(self, s: System, index: int) -> bool:
        return index < self.sweeps and s.K >= s.M_T * s.N

    def excess(self, problem: Problem, index: int) -> Weights | None:
        if not self._covers(problem.system, index):
            return None
        return problem.fit.conditioning.crosstalk.view(-1, 1, 1) * (self.boldness if index else 0)

    def leniency_in(self, problem: Problem, index: int) -> Leniency | None:
        """Less where the residual says little of the errors: in an uneven design, or with few equations to spare.

        It is also less with few unknowns, over which the effect of an early stop does not average out.
        """
        s, leniency = problem.system, self.leniency
        if leniency is None or not self._covers(s, index):
            return None
        weight = leniency.weight * min(1, surplus(s) / (7.5 * s.unknowns)) * min(1, s.unknowns / 100)
        return Leniency(weight, leniency.floor, leniency.power, problem.fit.conditioning.evenness)


class Update(NamedTuple):
    """A factor's move, with a `Prior`'s posterior behind it or, for X, the move before decisions and their result."""

    move: Move
    posterior: PriorStep | None = None
    undecided: Move | None = None
    symbols: Symbols | None = None

    @property
    def x(self) -> Rows:
        return self.move.x

    def pinned(self, at: Factors, pilots: Pilots) -> Factors:
        """The factors with this X, whose scales go into G."""
        if self.symbols is None:
            return pin(at._replace(X=self.x), pilots)
        return with_data(at, pilots, self.symbols.data, self.symbols.scale)


class Updates:
    """What the moves of one sweep have in common. The noise is that before the first of them, if any needs it."""

    def __init__(
        self, problem: Problem, noise: Callable[[], Noise], excess: Weights | None = None, sweep: int = 0
    ) -> None:
        self.problem, self.excess, self.sweep = problem, excess, sweep
        self.noise = noise = once(noise)
        self._white = once(lambda: white_ridge(problem, noise().variance))
        self._misfit = once(lambda: noise().excess.view(-1, 1, 1))

    def channel(
        self, name: str, normal: NormalEquations, rule: Rule, previous: Rows | None = None, doubt: Doubt | None = None
    ) -> Update:
        """Of "H" (held as A, or within Ω) or of "G". `doubt` is the ridge that the other channel's errors add."""
        if isinstance(rule.prior, Prior):
            posterior = self._posterior(rule.prior, name, normal, rule, doubt)
            return Update(_paced(posterior.move(normal), rule, previous), posterior)
        ridge = self.ridge(rule)
        move = normal.solve(ridge, self.excess)
        if rule.prior is not None:
            view, covariance = view_of(name, self.problem), normal.matrix.inverse(ridge)
            move = move.instead(move.delta + channel_change(rule.prior, view, move.x, covariance, self.noise().larger))
        return Update(_paced(move, rule, previous))

    def symbols(self, normal: NormalEquations, layer: Layer, previous: Rows | None) -> Update:
        """Of X, whose known rows stay the pilots times one scale for each stream."""
        move = _paced(keep_known_rows(normal, self.problem.pilots, self.excess), layer.X, previous)
        if layer.decisions is None and layer.X.prior is None:
            return Update(move, undecided=move)
        change, symbols = self.decided(move.x, normal.matrix.diagonal, layer)
        return Update(move.instead(move.delta + change), undecided=move, symbols=symbols)

    def _posterior(
        self, prior: Prior, name: str, normal: NormalEquations, rule: Rule, doubt: Doubt | None
    ) -> PriorStep:
        problem, noise = self.problem, self.noise().variance
        if doubt is None:
            return plain_step(prior, view_of(name, problem), normal, problem, noise)
        weight = noise if rule.temperature is None else noise * rule.temperature
        if rule.misfit is not None:
            weight = weight + rule.misfit * self.noise().excess
        care = Care(noise, weight, doubt, trusting=name == "H" and self.sweep < TRUSTING_SWEEPS)
        return wary_step(prior, view_of(name, problem), normal, problem, care)

    def decided(self, X: FactorX, strength: Tensor, layer: Layer) -> tuple[FactorX, Symbols]:
        """The further move of X that its alphabet and its prior ask for, and the symbols after it.

        `strength` is the diagonal of X's normal matrix.
        """
        s, pilots = self.problem.system, self.problem.pilots
        symbols = Symbols.of(X, pilots, self.noise().larger, strength)
        change = torch.zeros_like(symbols.data) if layer.decisions is None else layer.decisions.change(symbols)
        if layer.X.prior is not None:
            shown = symbols._replace(data=symbols.data + change).in_full(pilots)
            if s.fresh_symbols:
                further = side_by_side(change_by(layer.X.prior, "X", *(by_frame(x, s.M_T) for x in shown)))
            else:
                further = change_by(layer.X.prior, "X", *shown)
            change = change + further[:, s.pilot_rows :]
        move = torch.constant_pad_nd(change * symbols.scale, (0, 0, s.pilot_rows, 0))
        return move, symbols._replace(data=symbols.data + change)

    def ridge(self, rule: Rule) -> Weights | None:
        if rule.ridge is None:
            return None
        ridge = rule.ridge * self._white()
        return ridge if rule.misfit is None else ridge.addcmul(rule.misfit, self._misfit())

    def variance(self, normal: NormalEquations, rule: Rule) -> Tensor:
        """The error variance of each entry in a row of this factor, if the others were right."""
        return normal.matrix.inverse(self.ridge(rule)).diagonal * self.noise().larger[:, None, None]

    def penalty_fall(self, weight: float, before: tuple[Tensor, Tensor], after: tuple[Tensor, Tensor]) -> Numbers:
        """How far the penalty of a ridge on two channels fell."""
        ridge = weight * self._white().flatten()
        size = self.problem.system.N // self.problem.system.scales
        return ridge * (least_penalty(*before, size) - least_penalty(*after, size))


def _paced(move: Move, rule: Rule, previous: Rows | None) -> Move:
    """The move with the rule's step size and momentum."""
    if rule.step is not None:
        move = move.instead(move.delta * rule.step)
    if rule.momentum is not None and previous is not None:
        move = move.instead(move.delta.addcmul(previous, rule.momentum))
    return move
