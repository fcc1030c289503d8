"""Damped Gauss-Newton on all unknowns at once."""

from typing import NamedTuple

import torch
from torch import Tensor

from bdris_torch.algebra import energy, inner, positive
from bdris_torch.fits.curvature import Curvature, curvature_entries
from bdris_torch.receivers.base import Solution
from bdris_torch.receivers.inputs import Factors
from bdris_torch.receivers.iterative import Iterative
from bdris_torch.solvers.loop import Sweep
from bdris_torch.solvers.problem import Problem
from bdris_torch.solvers.start import balance, first_guess
from bdris_torch.system.dimensions import System
from bdris_torch.trees import where

FIRST_DAMPING, DAMPING_DOWN, DAMPING_UP = 1.0, 0.3, 5.0
RIDGE, RIDGE_DECAY, RIDGE_GONE = 0.3, 0.5, 50


class _State(NamedTuple):
    factors: Factors
    damping: Tensor


class GaussNewton(Iterative):
    """Levenberg-Marquardt steps on A, X and G together, for K near the smallest that works.

    A step costs about as much as six sweeps of `Tucker`, which there needs hundreds. G is eliminated
    through its one Gram matrix and is fitted again after each step. A ridge that halves with every step keeps
    the early ones out of poor valleys, and leaves the least-squares fit. See `Iterative` for the arguments.
    """

    def _entries(self, system: System) -> int:
        return 8 * max(system.entries, curvature_entries(system, "GaussNewton"))

    def _start(self, problem: Problem) -> tuple[Problem, _State]:
        state = _State(first_guess(problem), torch.full_like(problem.energy, FIRST_DAMPING))
        return problem._replace(initial=None), state

    def _sweep(self, problem: Problem, state: _State, index: int) -> Sweep:
        at, s = balance(state.factors, problem.blocks[-1].groups), problem.system
        coupled, known = problem.couple(at.G), s.pilot_rows
        for_A, for_X, for_G = problem.step_A(at, coupled), problem.step_X(at, coupled), problem.step_G(at)
        residual = problem.residual(for_G)
        noise = problem.noise(residual, s.unknowns)
        ridge = RIDGE * RIDGE_DECAY**index * problem.ridge(noise.implied)

        # A and G are balanced, so one damping suits all their entries; X has a scale of its own.
        damping = state.damping[:, None, None]
        on_channels = damping * for_G.curvature.mean(-1, keepdim=True) + ridge
        on_symbols = (damping * positive(for_X.curvature)).repeat(1, 1, s.T - known)
        shift_u = torch.cat([on_channels.expand(-1, 1, s.M_R * s.N), on_symbols], dim=-1)
        slope_u = torch.cat([(for_A.gradient - ridge * at.A).flatten(1), for_X.gradient[:, known:].flatten(1)], 1)
        slope_G = for_G.gradient - ridge * at.G
        curvature = Curvature.at(at, [(run.gram, run.groups) for run in problem.blocks], known)
        system = curvature.with_scales_fixed(at.A, problem.blocks[-1].groups).eliminate(shift_u, on_channels)
        move_u, move_G = system.solve(slope_u.unsqueeze(1), slope_G)
        move_A, move_X = move_u[:, 0].tensor_split([s.M_R * s.N], dim=1)
        move_X = torch.nn.functional.pad(move_X.view(len(move_X), -1, s.M_T), (0, 0, known, 0))
        moved = Factors(at.A + move_A.view(at.A.shape), at.X + move_X, at.G + move_G)

        step = problem.step_G(moved)
        G, refit = step.take(step.solve(ridge))
        moved = moved._replace(G=G)
        penalty = ridge.flatten() * (energy(at.A, 2) + energy(at.G, 2) - energy(moved.A, 2) - energy(G, 2))
        fall = residual - problem.residual(step) + refit + penalty
        # The fall is a difference of large numbers; the model's promise is not, so that decides when to stop.
        eps = torch.finfo(fall.dtype).eps
        accepted = system.ok & (fall > -16 * eps * problem.energy)
        promise = inner(move_u, slope_u.unsqueeze(1)) + inner(move_G, slope_G)
        factors = where(accepted, moved, at)
        damping = (state.damping * torch.where(accepted, DAMPING_DOWN, DAMPING_UP)).clamp(100 * eps, 1e6)
        return Sweep(_State(factors, damping), noise.uncertainty(s), torch.where(system.ok, promise, problem.energy))

    def _finish(self, problem: Problem, state: _State) -> Factors:
        return state.factors

    def _refine(self, problem: Problem, solution: Solution) -> Solution:
        return solution.followed_by(self._iterate(problem, solution.factors, first=RIDGE_GONE))
