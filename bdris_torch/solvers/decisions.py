"""What follows a run when the alphabet may be used: a better reference, and channels fitted to decided symbols."""

from collections.abc import Callable

import torch

from bdris_torch.algebra import inner, positive, power
from bdris_torch.fidelity.factors import Factors, with_data
from bdris_torch.fidelity.interface import Fidelity
from bdris_torch.fidelity.problem import Noise, Problem, residual_at
from bdris_torch.priors.alphabet import Gains, gains_of
from bdris_torch.solvers.loop import Solution
from bdris_torch.system.symbols import Constellation
from bdris_torch.trees import where

Refit = Callable[[Problem[Fidelity], Factors, Noise], Factors]
"""Fits both channels again while X stands still."""


def decided(problem: Problem[Fidelity], solution: Solution, alphabet: Constellation, refit: Refit) -> Solution:
    """Correct the reference, and refit the channels to the symbols' posterior means unless the signal objects.

    X is fitted again only if the new channels no longer suit it, as in a valley. They would draw it towards its own
    decisions, and so overstate how sure it is.
    """
    fit, s, pilots, at = problem.fit, problem.system, problem.pilots, solution.factors
    before = residual_at(problem, at)
    noise = problem.noise(before, s.unknowns)
    gains = _gains(problem, at, alphabet, noise)
    gain = gains.best()
    corrected = with_data(at, pilots, gains.data / gain, gain)

    means, powers = gains.moments(gain)
    at = refit(problem, with_data(at, pilots, means, gain), noise)
    allowed = before + (2 * s.data_symbols + 10) * noise.larger
    helps = residual_at(problem, at) < allowed
    # Means are weaker than the symbols, which the fit makes up for in G. Expectation-maximisation takes that back.
    sure = power(at.X).sum(1, keepdim=True) / (powers.sum(1, keepdim=True) + power(pilots).sum(1, keepdim=True))
    A, X, G = with_data(at, pilots, gains.data / gain, sure.to(gain))
    normal = fit.for_X(fit.couple(G), A, X)
    moved = torch.cat([pilots, normal.solve().x[:, s.pilot_rows :]], dim=1)
    refitted = Factors(A, where(problem.residual(normal) < allowed + s.unknowns * noise.larger, X, moved), G)
    return solution.with_factors(where(helps, refitted, corrected), gain)


def _gains(problem: Problem[Fidelity], at: Factors, alphabet: Constellation, noise: Noise) -> Gains:
    s, normal = problem.system, problem.fit.for_X(problem.fit.couple(at.G), at.A, at.X)
    fitted, matched = inner(at.X, normal.rhs - normal.gradient), inner(at.X, normal.rhs)
    shrinkage = fitted / positive(matched)
    # The fit has absorbed one noise variance for each unknown, which makes it look stronger than it is.
    share = (1 - s.unknowns * noise.larger * shrinkage / positive(matched)).clamp_min(0.3)
    variance = normal.matrix.inverse().diagonal * (noise.larger * (shrinkage / share).square())[:, None, None]
    return gains_of(alphabet, at.X, s.pilot_rows, variance)
