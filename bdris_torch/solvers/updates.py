"""One factor's move in one layer: its normal equations, then its prior, then its step size and momentum."""

from typing import NamedTuple

import torch
from torch import Tensor

from bdris_torch.fits.factors import by_frame, side_by_side
from bdris_torch.fits.normal import Move, Normal
from bdris_torch.fits.problem import Noise, Problem
from bdris_torch.priors.base import Prior
from bdris_torch.priors.denoiser import change_by, channel_change
from bdris_torch.priors.step import Care, Doubt, PriorStep, plain_step, wary_step
from bdris_torch.priors.symbols import Symbols, keep_known_rows
from bdris_torch.priors.views import view_of
from bdris_torch.priors.white import least_penalty, white_ridge
from bdris_torch.shapes import FactorX, Numbers, Rows, Weights
from bdris_torch.solvers.schedule import Layer, Rule

TRUSTING_SWEEPS = 2
"""For how long H keeps to its prior. Its first steps see a rough G, and would blame the prior for that misfit."""


class Shortcut(NamedTuple):
    """Cut the solves of the first so many `sweeps` short, if there are blocks enough for a well-conditioned problem.

    One that is still running after those sweeps is not well conditioned. Going past the result makes up for the
    coupling between the factors, which grows with Ψ's crosstalk: the excess is that times `boldness`. The
    `leniency` is that of a `Sweep`.
    """

    sweeps: int = 0
    boldness: float = 0.0
    leniency: float = 0.0

    def excess(self, problem: Problem, index: int) -> Numbers | None:
        s = problem.system
        if index >= self.sweeps or s.K < s.M_T * s.N:
            return None
        return problem.fit.crosstalk * (self.boldness if index else 0)


class Update(NamedTuple):
    """A factor's move, with a `Prior`'s posterior behind it or, for X, the move before the symbols were decided."""

    move: Move
    posterior: PriorStep | None = None
    undecided: Move | None = None

    @property
    def x(self) -> Rows:
        return self.move.x


class Updates(NamedTuple):
    """What the moves of one sweep have in common. The noise is read once, before the first of them."""

    problem: Problem
    noise: Noise
    excess: Numbers | None = None
    sweep: int = 0

    def channel(
        self, name: str, normal: Normal, rule: Rule, previous: Rows | None = None, doubt: Doubt | None = None
    ) -> Update:
        """Of "H" (held as A, or within Ω) or of "G". `doubt` is the ridge that the other channel's errors add."""
        if isinstance(rule.prior, Prior):
            posterior = self._posterior(rule.prior, name, normal, rule, doubt)
            return Update(_paced(posterior.move(normal), rule, previous), posterior)
        ridge = self.ridge(rule)
        move = normal.solve(ridge, self.excess)
        if rule.prior is not None:
            view, covariance = view_of(name, self.problem), normal.matrix.inverse(ridge)
            move = move.instead(move.delta + channel_change(rule.prior, view, move.x, covariance, self.noise.larger))
        return Update(_paced(move, rule, previous))

    def symbols(self, normal: Normal, layer: Layer, previous: Rows | None) -> Update:
        """Of X, whose known rows stay the pilots times one scale for each stream."""
        move = _paced(keep_known_rows(normal, self.problem.pilots), layer.X, previous)
        if layer.decisions is None and layer.X.prior is None:
            return Update(move, undecided=move)
        return Update(move.instead(move.delta + self.decided(move.x, normal.matrix.diagonal, layer)), undecided=move)

    def _posterior(self, prior: Prior, name: str, normal: Normal, rule: Rule, doubt: Doubt | None) -> PriorStep:
        problem, noise = self.problem, self.noise.variance
        if doubt is None:
            return plain_step(prior, view_of(name, problem), normal, problem, noise)
        weight = noise if rule.temperature is None else noise * rule.temperature
        if rule.misfit is not None:
            weight = weight + rule.misfit * self.noise.excess
        care = Care(noise, weight, doubt, trusting=name == "H" and self.sweep < TRUSTING_SWEEPS)
        return wary_step(prior, view_of(name, problem), normal, problem, care)

    def decided(self, X: FactorX, strength: Tensor, layer: Layer) -> FactorX:
        """The further move of X that its alphabet and its prior ask for. `strength` is its normal matrix's diagonal."""
        s, pilots = self.problem.system, self.problem.pilots
        symbols = Symbols.of(X, pilots, self.noise.larger, strength)
        change = torch.zeros_like(symbols.data) if layer.decisions is None else layer.decisions.change(symbols)
        if layer.X.prior is not None:
            shown = symbols._replace(data=symbols.data + change).in_full(pilots)
            if s.fresh_symbols:
                further = side_by_side(change_by(layer.X.prior, "X", *(by_frame(x, s.M_T) for x in shown)))
            else:
                further = change_by(layer.X.prior, "X", *shown)
            change = change + further[:, s.pilot_rows :]
        return torch.cat([torch.zeros_like(pilots), change * symbols.scale], dim=1)

    def ridge(self, rule: Rule) -> Weights | None:
        if rule.ridge is None:
            return None
        ridge = rule.ridge * white_ridge(self.problem, self.noise.variance)
        if rule.misfit is None:
            return ridge
        return ridge + rule.misfit * self.noise.excess[:, None, None]

    def variance(self, normal: Normal, rule: Rule) -> Tensor:
        """The error variance of each entry in a row of this factor, if the others were right."""
        return normal.matrix.inverse(self.ridge(rule)).diagonal * self.noise.larger[:, None, None]

    def penalty_fall(self, weight: float, before: tuple[Tensor, Tensor], after: tuple[Tensor, Tensor]) -> Numbers:
        """How far the penalty of a ridge on two channels fell."""
        ridge = weight * white_ridge(self.problem, self.noise.variance.detach()).flatten()
        size = self.problem.system.N // self.problem.system.scales
        return ridge * (least_penalty(*before, size) - least_penalty(*after, size))


def _paced(move: Move, rule: Rule, previous: Rows | None) -> Move:
    """The move with the rule's step size and momentum."""
    if rule.step is not None:
        move = move.instead(move.delta * rule.step)
    if rule.momentum is not None and previous is not None:
        move = move.instead(move.delta.addcmul(previous, rule.momentum))
    return move
