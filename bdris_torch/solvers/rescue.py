"""The search that rescues a trial whose sweeps were caught in a swamp or a local minimum. It needs double precision.

With K=8 at 30 dB in the paper's setup, it raises the share of trials that reach the bound from 20% to over 99%.
"""

from typing import NamedTuple

import torch

from bdris_torch.algebra import energy
from bdris_torch.fidelity.factors import Factors, balance, pin
from bdris_torch.fidelity.gauss_newton import gauss_newton_entries
from bdris_torch.fidelity.interface import Fidelity
from bdris_torch.fidelity.noise import most_noise
from bdris_torch.fidelity.problem import Problem, residual_at
from bdris_torch.fidelity.swamp import in_swamp
from bdris_torch.shapes import Counts, Flags, Numbers
from bdris_torch.solvers.gauss_newton import GaussNewtonSolver
from bdris_torch.solvers.loop import Loop, Solution, Solver
from bdris_torch.solvers.schedule import Options, tucker_schedule
from bdris_torch.solvers.starts import random_start
from bdris_torch.solvers.stopping import Remaining
from bdris_torch.solvers.tucker import TuckerSolver
from bdris_torch.trees import put, select, where

RANDOM_STARTS = 12
STEPS = 40
"""The most Gauss-Newton steps in one descent."""
LONGEST_START = 32
"""The most sweeps and steps that a random start takes before its descent."""
WRONG_MODEL = 0.1
"""Two restarts that leave this share of the energy unexplained, beyond the noise, have not merely lost their way."""
LARGEST_MATRIX = 1 << 21
"""If the Gauss-Newton matrix has more entries, ten sweeps take the place of each step."""
CHANCE = 0.008
"""The share of good fits that are restarted needlessly, which costs only time."""
LEVEL = 0.004
"""In a swamp as level as this (see `in_swamp`), a small residual does not show that the fit is the right one."""


class Search(NamedTuple):
    """A search for the most probable fit under a white Gaussian prior on all three factors.

    That prior makes the cost rise along a swamp, so that Gauss-Newton steps find its lowest point.

    Attributes:
        ridge: that of the receiver, with which the search ends.
        tol: of its descents.
    """

    ridge: float
    tol: float

    def run(self, problem: Problem[Fidelity], at: Factors, limit: Numbers, sweeps: Counts) -> Solution:
        """Descend from `at`. Restart until the fit is consistent with the noise, or the best one has come back twice.

        Args:
            limit: the largest residual energy that noise explains.
            sweeps: how many sweeps and steps each trial may take, at least two.
        """
        best = self._descend(problem, at, 1, sweeps - 1)
        lost = ~_is_consistent(problem, best, limit) | in_swamp(problem.fidelity, best.factors, problem.system)
        repeats = torch.zeros_like(best.iterations)
        for draw in range(RANDOM_STARTS + 1):
            left = sweeps - 1 - best.iterations
            trials = (lost & problem.usable & (left > LONGEST_START)).nonzero()[:, 0]
            if not len(trials):
                break
            part, old, seen, own_limit, left = select((problem, best, repeats, limit, left), trials)
            if draw == 0:
                new = self._descend(part, _exchanged(part, old.factors), 1, left.clamp_max(self._steps(part) // 4))
            else:
                new = self._from_random_start(part, draw, left)

            advantage = _log_odds(part, new.factors, old.factors)
            better = where(((advantage > 0) & ~new.failed) | old.failed, new, old)
            better = better._replace(iterations=old.iterations + new.iterations)
            if draw > 0:
                seen = seen + (advantage.abs() < 1)
            seen = seen.where(advantage < 1, 0)
            still_lost = ~_is_consistent(part, better, own_limit) & (seen < 2)
            if draw > 1:
                wrong_model = residual_at(part, better.factors) > own_limit + WRONG_MODEL * part.fidelity.energy
                still_lost = still_lost & ~wrong_model
            best, lost, repeats = put((best, lost, repeats), trials, (better, still_lost, seen))

        last = self._descend(problem, best.factors, self.ridge, sweeps - best.iterations)
        # Without a ridge there may be no best fit, only a valley along which the channels grow without end.
        return where(last.converged, last, best)._replace(iterations=best.iterations + last.iterations)

    def _from_random_start(self, problem: Problem[Fidelity], draw: int, sweeps: Counts) -> Solution:
        """Anneal: the ridge falls from that of a low SNR to the trial's own, first in sweeps and then in steps.

        A heavy first ridge finds the answer most often, but leads most starts to the same place. So every second
        draw has a lighter one.
        """
        first_snrs_db = (-5, -2, 0, 5) if draw % 2 else (5, 10)
        at, taken = random_start(problem, draw), 0
        for snr_db in first_snrs_db:
            at = Loop(layers=4).run(_sweeps(problem, 1.0), _no_cleaner_than(problem, snr_db), at).factors
            taken += 4
        for snr_db in range(first_snrs_db[-1], 42, 3):
            at = Loop(layers=1).run(_solver(problem, 1, 1e-3), _no_cleaner_than(problem, snr_db), at).factors
            taken += 1
        solution = self._descend(problem, at, 1, sweeps - taken)
        return solution._replace(iterations=solution.iterations + taken)

    def _descend(self, problem: Problem[Fidelity], at: Factors, ridge: float, sweeps: Counts) -> Solution:
        loop = Loop(tol=self.tol, max_sweeps=self._steps(problem))
        solution = loop.run(_solver(problem, ridge, 1e-4), problem, at, Remaining(sweeps))
        return solution._replace(known_residual=None)  # so that all descents give solutions of one shape

    def _steps(self, problem: Problem[Fidelity]) -> int:
        return 10 * STEPS if _is_large(problem) else STEPS


def _is_large(problem: Problem[Fidelity]) -> bool:
    return gauss_newton_entries(problem.system) > LARGEST_MATRIX


def _solver(problem: Problem[Fidelity], ridge: float, damping: float) -> Solver:
    if _is_large(problem):
        return _sweeps(problem, ridge)
    return GaussNewtonSolver(first_ridge=0, first_damping=damping, ridge=ridge)


def _sweeps(problem: Problem[Fidelity], ridge: float) -> Solver:
    return TuckerSolver(tucker_schedule(Options(ridge), problem))


def _is_consistent(problem: Problem[Fidelity], solution: Solution, limit: Numbers) -> Flags:
    """Whether the residual vouches for a fit. It cannot if the noise is unknown, or if a swamp is all but level."""
    if problem.noise_var is None:
        return torch.zeros_like(problem.usable)
    s, fidelity = problem.system, problem.fidelity
    residual = residual_at(problem, solution.factors)
    is_usual = residual < problem.noise_var * most_noise(problem.surplus(s.unknowns), CHANCE)
    is_exact = residual < 1e-9 * fidelity.energy
    is_level = in_swamp(fidelity, solution.factors, s, LEVEL)
    return (residual < limit) & (is_usual | is_exact) & solution.converged & ~is_level


def _exchanged(problem: Problem[Fidelity], at: Factors) -> Factors:
    """Give each stream's symbols to the next, and fit G to that. A swamp often has a second minimum there."""
    X = at.X.unflatten(-1, (-1, problem.system.M_T)).roll(1, -1).flatten(2)
    at = pin(at._replace(X=X), problem.pilots)
    equations = problem.fidelity.for_G(at)
    noise = problem.noise(equations.residual(), problem.system.unknowns).variance
    return at._replace(G=equations.minimiser(problem.channel_ridge(noise)))


def _no_cleaner_than(problem: Problem[Fidelity], snr_db: float) -> Problem[Fidelity]:
    """The problem with at least the noise variance that this SNR gives."""
    assumed = problem.system.M_T * problem.system.N / (1 + 10 ** (snr_db / 10))
    if problem.noise_var is None:
        return problem._replace(noise_var=torch.full_like(problem.fidelity.energy, assumed))
    return problem._replace(noise_var=problem.noise_var.clamp_min(assumed))


def _log_odds(problem: Problem[Fidelity], first: Factors, second: Factors) -> Numbers:
    """The logarithm of how much more probable the first fit is than the second, under the white prior."""
    residuals = [residual_at(problem, at) for at in (first, second)]
    noise = problem.noise(torch.minimum(*residuals), problem.system.unknowns).larger
    on_channels = problem.channel_ridge(noise).flatten()
    on_symbols = problem.symbol_ridge(noise).flatten()
    costs = []
    for residual, at in zip(residuals, (first, second), strict=True):
        A, X, G = balance(at, problem.fidelity.scales)
        costs.append(residual + on_channels * (energy(A, 2) + energy(G, 2)) + on_symbols * energy(X, 2))
    return (costs[1] - costs[0]) / noise
