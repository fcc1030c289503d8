"""Levenberg-Marquardt steps on A, X and G together."""

from typing import NamedTuple

import torch

from bdris_torch.algebra import energy, inner, positive
from bdris_torch.fidelity.equations import NormalEquations
from bdris_torch.fidelity.factors import Factors, balance
from bdris_torch.fidelity.interface import Fidelity
from bdris_torch.fidelity.problem import Problem
from bdris_torch.shapes import Flags, Numbers, Weights
from bdris_torch.solvers.joint import JointUpdate
from bdris_torch.solvers.stopping import StrictStop
from bdris_torch.solvers.sweep import Context, Sweep
from bdris_torch.trees import where

DAMPING_DOWN, DAMPING_UP = 0.3, 5.0
"""What the damping is multiplied by after a step that was accepted, and after one that was not."""
RIDGE_DECAY = 0.5


class DampedState(NamedTuple):
    """The factors, and the damping μ as a share of the diagonal of JᴴJ."""

    factors: Factors
    damping: Numbers


class Ridges(NamedTuple):
    """The weights of the penalty on_channels·(‖A‖² + ‖G‖²) + on_symbols·‖X‖²."""

    on_channels: Weights
    on_symbols: Weights

    def decrease(self, before: Factors, after: Factors) -> Numbers:
        in_channels = energy(before.A, 2) + energy(before.G, 2) - energy(after.A, 2) - energy(after.G, 2)
        in_symbols = energy(before.X, 2) - energy(after.X, 2)
        return self.on_channels.flatten() * in_channels + self.on_symbols.flatten() * in_symbols


class Proposal(NamedTuple):
    """The factors after a damped step, the decrease of the cost that it predicts, and whether its solve worked."""

    factors: Factors
    predicted_decrease: Numbers
    solved: Flags


class GaussNewtonSolver(NamedTuple):
    """The `Solver` that linearises the model in all unknowns θ, and steps by (JᴴJ + μ·diagonal)⁻¹·Jᴴ·(Y − model).

    Attributes:
        first_ridge: on the channels. It halves with every step, and keeps the early ones out of poor valleys.
        first_damping: μ in the first step.
        ridge: the weight of a white Gaussian prior on all three factors, which stays.
    """

    first_ridge: float = 0.3
    first_damping: float = 1.0
    ridge: float = 0.0

    def start(self, problem: Problem[Fidelity], at: Factors) -> tuple[Problem[Fidelity], DampedState]:
        return problem, DampedState(at, torch.full_like(problem.fidelity.energy, self.first_damping))

    def step(self, problem: Problem[Fidelity], state: DampedState, index: int) -> Sweep:
        fidelity = problem.fidelity
        at = balance(state.factors, fidelity.scales)
        for_G = fidelity.for_G(at)
        context = Context(problem, for_G, problem.system.unknowns)
        ridges = self._ridges(context, index)
        proposal = _damped_step(problem, at, for_G, ridges, state.damping)
        state = if_better(fidelity, DampedState(at, state.damping), for_G, proposal, ridges)
        # The true decrease is a difference of large numbers. The predicted one is not, so that decides when to stop.
        return Sweep(state, context, [JointUpdate(state.factors, proposal.predicted_decrease)], StrictStop())

    def finish(self, problem: Problem[Fidelity], state: DampedState) -> Factors:
        return state.factors

    def _ridges(self, context: Context, index: int) -> Ridges:
        problem, noise = context.problem, context.noise
        fading = self.first_ridge * RIDGE_DECAY**index * problem.channel_ridge(noise.implied)
        on_channels = fading + self.ridge * context.channel_ridge
        return Ridges(on_channels, self.ridge * problem.symbol_ridge(noise.variance))


def if_better(
    fidelity: Fidelity, state: DampedState, for_G: NormalEquations, proposal: Proposal, ridges: Ridges
) -> DampedState:
    """Fit the proposal's G again exactly, and keep the result only if the cost went down. The damping follows that.

    `for_G` holds the equations of G at the state's factors.
    """
    at, moved = state.factors, proposal.factors
    again = fidelity.for_G(moved)
    change, refitted = again.solve(ridges.on_channels)
    moved = moved._replace(G=moved.G + change)
    decrease = for_G.residual() - again.residual() + again.decrease(change) + ridges.decrease(at, moved)
    eps = torch.finfo(decrease.dtype).eps
    accepted = proposal.solved & refitted & (decrease > -16 * eps * for_G.constant)

    damping = state.damping * torch.where(accepted, DAMPING_DOWN, DAMPING_UP)
    return DampedState(where(accepted, moved, at), damping.clamp(100 * eps, 1e6))


def _damped_step(
    problem: Problem[Fidelity], at: Factors, for_G: NormalEquations, ridges: Ridges, damping: Numbers
) -> Proposal:
    fidelity, s = problem.fidelity, problem.system
    known, entries_of_A = s.pilot_rows, s.M_R * s.N
    of_G = fidelity.products(at.G)
    for_A, for_X = fidelity.for_A(at, of_G), fidelity.for_X(at, of_G)

    # The descent of the cost, with A and the data rows of X in one row, which `GaussNewtonMatrix` calls u.
    descent_A = for_A.descent_with(ridges.on_channels).flatten(1)
    descent_X = for_X.descent_with(ridges.on_symbols)[:, known:].flatten(1)
    descent_u = torch.cat([descent_A, descent_X], dim=1).unsqueeze(1)
    descent_G = for_G.descent_with(ridges.on_channels)

    # A and G are balanced, so one shift of the diagonal suits all their entries. X has a scale of its own.
    damping = damping[:, None, None]
    shift_channels = damping * for_G.matrix.diagonal.mean((1, 2), keepdim=True) + ridges.on_channels
    shift_X = (damping * positive(for_X.matrix.diagonal) + ridges.on_symbols).repeat(1, 1, s.T - known)
    shift_u = torch.cat([shift_channels.expand(-1, 1, entries_of_A), shift_X], dim=-1)

    matrix = fidelity.gauss_newton_matrix(at, known).with_scales_fixed(at.A, fidelity.scales)
    factorised = matrix.eliminate(shift_u, shift_channels)
    change_u, change_G = factorised.solve(descent_u, descent_G)
    predicted_decrease = inner(change_u, descent_u) + inner(change_G, descent_G)

    change_A, change_X = change_u[:, 0].tensor_split([entries_of_A], dim=1)
    change_X = torch.nn.functional.pad(change_X.view(len(at.X), -1, s.streams), (0, 0, known, 0))
    moved = Factors(at.A + change_A.view(at.A.shape), at.X + change_X, at.G + change_G)
    return Proposal(moved, predicted_decrease.where(factorised.ok, fidelity.energy), factorised.ok)
