"""Levenberg-Marquardt steps on A, X and G together. G is eliminated through its one normal matrix."""

from typing import NamedTuple

import torch

from bdris_torch.algebra import energy, inner, positive
from bdris_torch.fidelity.factors import Factors, balance
from bdris_torch.fidelity.interface import Fidelity
from bdris_torch.fidelity.problem import Problem
from bdris_torch.priors.white import symbol_ridge, white_ridge
from bdris_torch.shapes import Numbers
from bdris_torch.solvers.loop import Sweep
from bdris_torch.trees import where

DAMPING_DOWN, DAMPING_UP = 0.3, 5.0
RIDGE_DECAY = 0.5


class State(NamedTuple):
    factors: Factors
    damping: Numbers


class GaussNewtonSolver(NamedTuple):
    """Minimises the residual energy, plus `ridge` times the penalty of a white prior on all three factors.

    A `first_ridge` on the channels, which halves with every step, keeps the early ones out of poor valleys.
    """

    first_ridge: float = 0.3
    first_damping: float = 1.0
    ridge: float = 0.0

    def start(self, problem: Problem[Fidelity], at: Factors) -> tuple[Problem[Fidelity], State]:
        return problem, State(at, torch.full_like(problem.fit.energy, self.first_damping))

    def step(self, problem: Problem[Fidelity], state: State, index: int) -> Sweep:
        fit, s, known = problem.fit, problem.system, problem.system.pilot_rows
        A, X, G = at = balance(state.factors, fit.groups)
        coupled = fit.couple(G)
        for_A, for_X, for_G = fit.for_A(coupled, A, X), fit.for_X(coupled, A, X), fit.for_G(at)
        residual = problem.residual(for_G)
        noise = problem.noise(residual, s.unknowns)
        ridge = self.first_ridge * RIDGE_DECAY**index * white_ridge(problem, noise.implied)
        ridge = ridge + self.ridge * white_ridge(problem, noise.variance)
        on_X = self.ridge * symbol_ridge(problem, noise.variance)

        # A and G are balanced, so one damping suits all their entries; X has a scale of its own.
        damping = state.damping[:, None, None]
        on_channels = damping * for_G.matrix.diagonal.mean((1, 2), keepdim=True) + ridge
        on_symbols = (damping * positive(for_X.matrix.diagonal) + on_X).repeat(1, 1, s.T - known)
        shift_u = torch.cat([on_channels.expand(-1, 1, s.M_R * s.N), on_symbols], dim=-1)
        slope_A, slope_X, slope_G = for_A.gradient - ridge * A, for_X.gradient - on_X * X, for_G.gradient - ridge * G
        slope_u = torch.cat([slope_A.flatten(1), slope_X[:, known:].flatten(1)], 1).unsqueeze(1)
        system = fit.gauss_newton_matrix(at, known).with_scales_fixed(A, fit.groups).eliminate(shift_u, on_channels)
        move_u, move_G = system.solve(slope_u, slope_G)
        move_A, move_X = move_u[:, 0].tensor_split([s.M_R * s.N], dim=1)
        move_X = torch.nn.functional.pad(move_X.view(len(X), -1, s.streams), (0, 0, known, 0))
        moved = Factors(A + move_A.view(A.shape), X + move_X, G + move_G)

        again = fit.for_G(moved)
        refit = again.solve(ridge)
        moved = moved._replace(G=refit.x)
        penalty = ridge.flatten() * (energy(A, 2) + energy(G, 2) - energy(moved.A, 2) - energy(moved.G, 2))
        penalty = penalty + on_X.flatten() * (energy(X, 2) - energy(moved.X, 2))
        fall = residual - problem.residual(again) + refit.fall + penalty
        # The fall is a difference of large numbers; the model's promise is not, so that decides when to stop.
        eps = torch.finfo(fall.dtype).eps
        accepted = system.ok & refit.ok & (fall > -16 * eps * fit.energy)
        promise = (inner(move_u, slope_u) + inner(move_G, slope_G)).where(system.ok, fit.energy)
        damping = (state.damping * torch.where(accepted, DAMPING_DOWN, DAMPING_UP)).clamp(100 * eps, 1e6)
        state = State(where(accepted, moved, at), damping)
        return Sweep(state, lambda: residual, lambda: promise, problem.uncertainty(s.unknowns), True)

    def finish(self, problem: Problem[Fidelity], state: State) -> Factors:
        return state.factors
