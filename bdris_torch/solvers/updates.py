"""One factor's move in one layer: its normal equations, then its prior, then its step size and momentum."""

from typing import NamedTuple

from torch import Tensor

from bdris_torch.algebra import energy
from bdris_torch.fits.factors import by_frame, side_by_side
from bdris_torch.fits.normal import Inexact, Move, Normal
from bdris_torch.fits.problem import Noise, Problem
from bdris_torch.priors.base import Prior
from bdris_torch.priors.denoiser import change_by, channel_change
from bdris_torch.priors.step import Care, Doubt, PriorStep, plain_step, wary_step
from bdris_torch.priors.symbols import Symbols
from bdris_torch.priors.views import view_of
from bdris_torch.priors.white import least_penalty, white_ridge
from bdris_torch.shapes import FactorX, Numbers, Rows, Weights
from bdris_torch.solvers.schedule import Layer, Rule

TRUSTING_SWEEPS = 2
"""For how long H keeps to its prior. Its first steps see a rough G, and would blame the prior for that misfit."""


class Shortcut(NamedTuple):
    """Cut the solves of the first `sweeps` sweeps short, at so many conjugate-gradient `steps`.

    That suits a well-conditioned problem, and one that is still running after those sweeps is not. Going past the
    result makes up for the coupling between the factors, which grows with Ψ's crosstalk.
    """

    steps: int = 0
    sweeps: int = 0

    def at(self, problem: Problem, index: int) -> Inexact | None:
        s = problem.system
        if index >= self.sweeps or s.K < s.M_T * s.N:
            return None
        return Inexact(self.steps, problem.fit.crosstalk * (0.2 if index else 0))


class Updates(NamedTuple):
    """What the moves of one sweep have in common. The noise is read once, before the first of them."""

    problem: Problem
    noise: Noise
    inexact: Inexact | None
    sweep: int = 0

    def posterior(self, name: str, normal: Normal, rule: Rule, X: FactorX, doubt: Doubt | None) -> PriorStep | None:
        """What a `Prior` makes of a channel's equations. Without a `doubt` of the other channel, the plain step."""
        problem, noise = self.problem, self.noise.variance
        if not isinstance(rule.prior, Prior):
            return None
        if doubt is None:
            return plain_step(rule.prior, view_of(name, problem), normal, problem, noise)
        weight = noise if rule.temperature is None else noise * rule.temperature
        if rule.misfit is not None:
            weight = weight + rule.misfit * (self.noise.implied - noise).clamp_min(0)
        ridge = doubt * (problem.fit.blocks / X.shape[-1] * energy(X, 2)).view(-1, 1, 1)
        care = Care(noise, weight, ridge, trusting=name == "H" and self.sweep < TRUSTING_SWEEPS)
        return wary_step(rule.prior, view_of(name, problem), normal, problem, care)

    def channel(
        self, name: str, normal: Normal, rule: Rule, previous: Rows | None, posterior: PriorStep | None = None
    ) -> Move:
        """The move of "H" (held as A, or within Ω) or of "G"."""
        if posterior is not None:
            return paced(normal, posterior.move(normal), rule, previous)
        ridge = self.ridge(rule)
        move = normal.solve(ridge, self.inexact)
        if rule.prior is not None:
            view, covariance = view_of(name, self.problem), normal.matrix.inverse(ridge)
            change = channel_change(rule.prior, view, normal.x + move.delta, covariance, self.noise.larger)
            move = normal.move(move.delta + change, move.ok)
        return paced(normal, move, rule, previous)

    def decided(self, X: FactorX, strength: Tensor, layer: Layer) -> FactorX:
        """The further move of X that its alphabet and its prior ask for. `strength` is its normal matrix's diagonal."""
        symbols = Symbols.of(X, self.problem.pilots, self.noise.larger, strength)
        change = 0 * X if layer.decisions is None else layer.decisions.change(symbols)
        if layer.X.prior is not None:
            s, shown = self.problem.system, (symbols.X + change, symbols.variance)
            if s.fresh_symbols:
                change = change + side_by_side(change_by(layer.X.prior, "X", *(by_frame(x, s.M_T) for x in shown)))
            else:
                change = change + change_by(layer.X.prior, "X", *shown)
        return symbols.as_move(change)

    def ridge(self, rule: Rule) -> Weights | None:
        if rule.ridge is None:
            return None
        ridge = rule.ridge * white_ridge(self.problem, self.noise.variance)
        if rule.misfit is None:
            return ridge
        return ridge + rule.misfit * (self.noise.implied - self.noise.variance).clamp_min(0)[:, None, None]

    def variance(self, normal: Normal, rule: Rule) -> Tensor:
        """The error variance of each entry in a row of this factor, if the others were right."""
        return normal.matrix.inverse(self.ridge(rule)).diagonal * self.noise.larger[:, None, None]

    def penalty_fall(self, weight: float, before: tuple[Tensor, Tensor], after: tuple[Tensor, Tensor]) -> Numbers:
        """How far the penalty of a ridge on two channels fell."""
        ridge = weight * white_ridge(self.problem, self.noise.variance.detach()).flatten()
        size = self.problem.system.N // self.problem.system.scales
        return ridge * (least_penalty(*before, size) - least_penalty(*after, size))


def paced(normal: Normal, move: Move, rule: Rule, previous: Rows | None) -> Move:
    """The move with the rule's step size and momentum."""
    if rule.step is None and rule.momentum is None:
        return move
    delta = move.delta if rule.step is None else move.delta * rule.step
    return normal.move(
        delta if previous is None or rule.momentum is None else delta + previous * rule.momentum, move.ok
    )
