"""What `decide=True` adds to the sweeps: a better reference for each stream, and channels fitted to the decisions."""

import torch

from bdris_torch.algebra import inner, positive, power
from bdris_torch.fidelity.factors import Factors, with_data
from bdris_torch.fidelity.interface import Fidelity, equations_for
from bdris_torch.fidelity.problem import Noise, Problem, residual_at
from bdris_torch.solvers.alphabet import Gains, gains_of
from bdris_torch.solvers.loop import Solution
from bdris_torch.solvers.schedule import Layer
from bdris_torch.solvers.sweep import Context, State
from bdris_torch.solvers.views import symbol_view
from bdris_torch.system.symbols import Constellation
from bdris_torch.trees import where

REFIT_SWEEPS = 3


def decided(problem: Problem[Fidelity], solution: Solution, alphabet: Constellation, layer: Layer) -> Solution:
    """Correct each stream's gain, and fit the channels by this layer's rules to the posterior means of the symbols.

    Deciding takes the data symbols out of the fit, which raises the residual by about one noise variance for each. The
    new channels are kept unless it rises by more than twice that.
    """
    s, pilots, at = problem.system, problem.pilots, solution.factors
    context = Context(problem, problem.fidelity.for_G(at), s.unknowns)
    noise = context.noise.larger
    gains = _gains(problem, at, alphabet, context.noise)
    gain = gains.best()
    data = at.X[:, s.pilot_rows :] / gain
    corrected = with_data(at, pilots, data, gain)

    means, powers = gains.moments(gain)
    view = symbol_view(problem)
    means = view.hide(torch.cat([view.show(pilots), means], dim=1))[:, s.pilot_rows :]
    at = _refitted(with_data(at, pilots, means, gain), layer, context)
    allowed = context.residual + (2 * s.data_symbols + 10) * noise
    helps = residual_at(problem, at) < allowed

    # The means are weaker than the symbols, which the fit makes up for in G. Expectation-maximisation takes that back.
    expected_energy = powers.sum(1, keepdim=True) + power(pilots).sum(1, keepdim=True)
    shrinkage = power(at.X).sum(1, keepdim=True) / expected_energy
    at = with_data(at, pilots, data, shrinkage.to(gain))

    # X is fitted again only if the new channels no longer suit it, as in a swamp. They would draw it towards its own
    # decisions, and so overstate how sure it is.
    equations = equations_for("X", problem.fidelity, at)
    still_suits = equations.residual() < allowed + s.unknowns * noise
    fitted_again = torch.cat([pilots, equations.minimiser()[:, s.pilot_rows :]], dim=1)
    at = at._replace(X=where(still_suits, at.X, fitted_again))
    return solution._replace(factors=where(helps, at, corrected), reference=gain)


def _refitted(at: Factors, layer: Layer, context: Context) -> Factors:
    """Update A and G in turn while X stands still."""
    fidelity, state = context.problem.fidelity, State(at)
    for _ in range(REFIT_SWEEPS):
        state = state.with_A(layer.A(equations_for("A", fidelity, state.factors), context, state))
        state = state.with_G(layer.G(fidelity.for_G(state.factors), context, state))
    return state.factors


def _gains(problem: Problem[Fidelity], at: Factors, alphabet: Constellation, noise: Noise) -> Gains:
    """X with its error variance σ²·diag(matrix⁻¹), corrected for the strength of the fitted signal."""
    s = problem.system
    equations = equations_for("X", problem.fidelity, at)
    matched = positive(inner(at.X, equations.rhs))
    shrinkage = equations.fitted() / matched  # below one under a ridge or a prior
    # The fit has absorbed one noise variance for each unknown, which makes it look stronger than it is.
    signal_share = (1 - s.unknowns * noise.larger * shrinkage / matched).clamp_min(0.3)
    effective_noise = noise.larger * (shrinkage / signal_share).square()
    variance = equations.matrix.inverse().diagonal * effective_noise[:, None, None]
    return gains_of(alphabet, symbol_view(problem).show(at.X), s.pilot_rows, variance)
