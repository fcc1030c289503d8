"""More work for a trial whose run crawled, or ended in a fit that noise cannot explain. It needs double precision."""

from typing import NamedTuple

import torch

from bdris_torch.algebra import energy
from bdris_torch.fidelity.factors import Factors, balance, pin
from bdris_torch.fidelity.gauss_newton import gauss_newton_entries
from bdris_torch.fidelity.interface import Fidelity
from bdris_torch.fidelity.problem import Problem, residual_at
from bdris_torch.fidelity.swamp import in_swamp, mixing
from bdris_torch.priors.white import symbol_ridge, white_ridge
from bdris_torch.shapes import Flags, Numbers
from bdris_torch.solvers.gauss_newton import GaussNewtonSolver
from bdris_torch.solvers.loop import Loop, Solution
from bdris_torch.solvers.orders import random_start
from bdris_torch.solvers.schedule import classical
from bdris_torch.solvers.tucker import TuckerSolver
from bdris_torch.system.dimensions import surplus
from bdris_torch.trees import put, select, where

RESTARTS = 12
STEPS = 40
WRONG_MODEL = 0.1
"""Two restarts that leave this share of the energy unexplained, beyond the noise, have not merely lost their way."""
LARGEST_MATRIX = 1 << 21
"""Past this many entries, sweeps take the place of Gauss-Newton steps."""


class Rescue(NamedTuple):
    """A search for the most probable fit under a white prior on all three factors, which has no endless valleys.

    Attributes:
        ridge: that of the receiver, with which the search ends.
        tol: of its runs.
    """

    ridge: float
    tol: float

    def search(self, problem: Problem[Fidelity], at: Factors, limit: Numbers) -> Solution:
        """Descend from `at`. Start afresh until the residual is below `limit`, or the best fit has come back twice."""
        best = self._descend(problem, at, 1)
        lost = ~_sound(problem, best, limit) | in_swamp(problem.fit, best.factors, problem.system)
        repeats = torch.zeros_like(best.iterations)
        for draw in range(RESTARTS + 1):
            trials = (lost & problem.usable).nonzero()[:, 0]
            if not len(trials):
                break
            part, old, seen = select((problem, best, repeats), trials)
            new = (
                self._afresh(part, draw) if draw else self._descend(part, _exchanged(part, old.factors), 1, STEPS // 4)
            )
            gain = _advantage(part, new.factors, old.factors)
            better = where((gain > 0) & ~new.failed | old.failed, new, old)
            better = better._replace(iterations=old.iterations + new.iterations)
            seen = (seen + (gain.abs() < 1) * (draw > 0)).where(gain < 1, 0)
            hopeless = residual_at(part, better.factors) > limit[trials] + WRONG_MODEL * part.fit.energy
            still_lost = ~_sound(part, better, limit[trials]) & (seen < 2) & ~(hopeless & (draw > 1))
            best, lost, repeats = put((best, lost, repeats), trials, (better, still_lost, seen))
        last = self._descend(problem, best.factors, self.ridge)
        # Without a ridge there may be no best fit, only a valley along which the channels grow without end.
        return where(last.converged, last, best)._replace(iterations=best.iterations + last.iterations)

    def _afresh(self, problem: Problem[Fidelity], draw: int) -> Solution:
        """From a random start, with a ridge that falls from that of a low SNR to the trial's own.

        A heavy first ridge finds the answer most often, but leads most starts to the same place. So every second
        draw has a lighter one.
        """
        at, lowest = random_start(problem, draw), (-5, -2, 0, 5) if draw % 2 else (5, 10)
        sweeps, steps = TuckerSolver(classical(1.0)), self._solver(problem, 1, 1e-3)
        stages = [(snr_db, sweeps, 4) for snr_db in lowest] + [
            (snr_db, steps, 1) for snr_db in range(lowest[-1], 42, 3)
        ]
        for snr_db, solver, layers in stages:
            at = Loop(layers).run(solver, _no_cleaner_than(problem, snr_db), at).factors
        solution = self._descend(problem, at, 1)
        return solution._replace(iterations=solution.iterations + sum(layers for *_, layers in stages))

    def _descend(self, problem: Problem[Fidelity], at: Factors, ridge: float, steps: int = STEPS) -> Solution:
        solver = self._solver(problem, ridge, 1e-4)
        steps = steps if isinstance(solver, GaussNewtonSolver) else 10 * steps
        return Loop(tol=self.tol, max_sweeps=steps).run(solver, problem, at)

    def _solver(self, problem: Problem[Fidelity], ridge: float, damping: float) -> GaussNewtonSolver | TuckerSolver:
        if gauss_newton_entries(problem.system) > LARGEST_MATRIX:
            return TuckerSolver(classical(ridge))
        return GaussNewtonSolver(first_ridge=0, first_damping=damping, ridge=ridge)


def _sound(problem: Problem[Fidelity], solution: Solution, limit: Numbers) -> Flags:
    """Whether the residual vouches for a fit. It cannot if the noise is unknown, or a valley is all but level.

    A needless restart costs only time, so the residual must also lie within 2.5 deviations of the usual.
    """
    s, residual = problem.system, residual_at(problem, solution.factors)
    if problem.noise_var is None:
        return torch.zeros_like(problem.usable)
    usual = problem.noise(residual, s.unknowns).implied < problem.noise_var * (1 + 2.5 / surplus(s) ** 0.5)
    level = mixing(problem.fit, solution.factors, s).flatter_than(0.004)
    return (residual < limit) & (usual | (residual < 1e-9 * problem.fit.energy)) & solution.converged & ~level


def _exchanged(problem: Problem[Fidelity], at: Factors) -> Factors:
    """With each stream's symbols given to the next. A valley often has a second minimum there."""
    X = at.X.unflatten(-1, (-1, problem.system.M_T)).roll(1, -1).flatten(2)
    at = pin(at._replace(X=X), problem.pilots)
    noise = problem.noise(residual_at(problem, at), problem.system.unknowns).variance
    return at._replace(G=problem.fit.for_G(at).solve(white_ridge(problem, noise)).x)


def _no_cleaner_than(problem: Problem[Fidelity], snr_db: float) -> Problem[Fidelity]:
    assumed = problem.system.M_T * problem.system.N / (1 + 10 ** (snr_db / 10))
    known = torch.zeros_like(problem.fit.energy) if problem.noise_var is None else problem.noise_var
    return problem._replace(noise_var=known.clamp_min(assumed))


def _advantage(problem: Problem[Fidelity], first: Factors, second: Factors) -> Numbers:
    """The logarithm of how much more probable the first fit is than the second."""
    residuals = [residual_at(problem, at) for at in (first, second)]
    noise = problem.noise(torch.minimum(*residuals), problem.system.unknowns).larger
    on_channels, on_X = white_ridge(problem, noise).flatten(), symbol_ridge(problem, noise).flatten()
    costs = []
    for residual, at in zip(residuals, (first, second), strict=True):
        A, X, G = balance(at, problem.fit.groups)
        costs.append(residual + on_channels * (energy(A, 2) + energy(G, 2)) + on_X * energy(X, 2))
    return (costs[1] - costs[0]) / noise
