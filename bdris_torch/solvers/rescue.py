"""The search that rescues a trial whose sweeps were caught in a swamp or a local minimum. It needs double precision.

With K=8 at 30 dB in the paper's setup, it raises the share of trials that reach the bound from 20% to over 99%.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from bdris_torch.algebra import energy
from bdris_torch.fidelity.factors import Factors, balance, pin
from bdris_torch.fidelity.gauss_newton import gauss_newton_entries
from bdris_torch.fidelity.inputs import chunks
from bdris_torch.fidelity.interface import Fidelity
from bdris_torch.fidelity.noise import most_noise
from bdris_torch.fidelity.problem import Problem, residual_at
from bdris_torch.fidelity.swamp import in_swamp
from bdris_torch.shapes import Counts, Flags, Numbers
from bdris_torch.solvers.gauss_newton import GaussNewtonSolver
from bdris_torch.solvers.loop import Loop, Solution, Solver
from bdris_torch.solvers.projection import VariableProjection
from bdris_torch.solvers.schedule import Options, tucker_schedule
from bdris_torch.solvers.starts import random_start
from bdris_torch.solvers.stopping import Remaining
from bdris_torch.solvers.tucker import TuckerSolver
from bdris_torch.trees import indices_of, put, select, where

RANDOM_STARTS = 12
STEPS = 40
"""The most steps in one descent."""
EXCHANGED_STEPS = 4
"""So many steps from exchanged streams show whether they lead to a better fit."""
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
        memory_mb: the receiver's.
    """

    ridge: float
    tol: float
    memory_mb: float | None = None

    def run(self, problem: Problem[Fidelity], at: Factors, limit: Numbers, sweeps: Counts) -> Solution:
        """Try the quickest remedy first, and stronger ones for the trials whose fit is still not consistent.

        The solution has `converged` if it is a minimum of the cost with the receiver's ridge.

        Args:
            limit: the largest residual energy that noise explains.
            sweeps: how many sweeps and steps each trial may take, at least two.
        """
        nothing = torch.zeros_like(problem.usable)
        best = Solution(at, iterations=nothing.long(), converged=nothing, failed=~problem.usable)
        before_last = sweeps - 1

        trials = indices_of(in_swamp(problem.fidelity, at, problem.system) & (sweeps > LONGEST_START))
        if len(trials):
            best = put(best, trials, self._along_swamp(*select((problem, at, before_last), trials)))

        lost = ~_is_consistent(problem, best, limit) & (best.iterations < before_last)
        for trials in self._in_chunks(indices_of(lost), problem):
            part, old, own_limit, own_sweeps = select((problem, best, limit, sweeps), trials)
            new = self._in_all_unknowns(part, old, own_limit, own_sweeps - 1)
            new = self._with_own_ridge(_joint_steps(part, self.ridge), part, new, part.usable, own_sweeps)
            best = put(best, trials, new)
        return self._with_own_ridge(VariableProjection(self.ridge), problem, best, ~lost, sweeps)

    def _with_own_ridge(
        self, solver: Solver, problem: Problem[Fidelity], best: Solution, wanted: Flags, sweeps: Counts
    ) -> Solution:
        """Take the wanted trials from the minimum with a ridge of one to that with the receiver's."""
        if self.ridge == 1:
            wanted = wanted & ~best.converged
        last = self._continued(solver, problem, best, wanted, sweeps)
        # Without a ridge there may be no best fit, only a valley along which the channels grow without end.
        found = where(last.converged, last, best)
        return found._replace(iterations=last.iterations, converged=last.converged)

    def _along_swamp(self, problem: Problem[Fidelity], at: Factors, sweeps: Counts) -> Solution:
        """Follow the swamp to a minimum. If exchanged streams lead to a better fit, go on from there."""
        solver, few = VariableProjection(1), torch.full_like(sweeps, EXCHANGED_STEPS)
        first = self._descend(solver, problem, at, sweeps - few - 1)
        second = self._descend(solver, problem, _exchanged(problem, first.factors), few)
        better, _ = _more_probable(problem, first, second)
        return self._continued(solver, problem, better, ~better.converged, sweeps)

    def _in_all_unknowns(self, problem: Problem[Fidelity], best: Solution, limit: Numbers, sweeps: Counts) -> Solution:
        """Descend. Then start afresh until the fit is consistent, or the best one has come back twice."""
        best = self._continued(_joint_steps(problem, 1), problem, best, problem.usable, sweeps)
        lost = ~_is_consistent(problem, best, limit)
        repeats = torch.zeros_like(best.iterations)
        for draw in range(1, RANDOM_STARTS + 1):
            left = sweeps - best.iterations
            trials = indices_of(lost & problem.usable & (left > LONGEST_START))
            if not len(trials):
                break
            part, old, seen, own_limit, left = select((problem, best, repeats, limit, left), trials)
            better, advantage = _more_probable(part, old, self._from_random_start(part, draw, left))

            seen = seen + (advantage.abs() < 1)
            seen = seen.where(advantage < 1, 0)
            still_lost = ~_is_consistent(part, better, own_limit) & (seen < 2)
            if draw > 1:
                wrong_model = residual_at(part, better.factors) > own_limit + WRONG_MODEL * part.fidelity.energy
                still_lost = still_lost & ~wrong_model
            best, lost, repeats = put((best, lost, repeats), trials, (better, still_lost, seen))
        return best

    def _in_chunks(self, trials: Tensor, problem: Problem[Fidelity]) -> list[Tensor]:
        """So few trials at a time that their Gauss-Newton matrices fit the memory."""
        entries = 8 * min(gauss_newton_entries(problem.system), LARGEST_MATRIX)
        runs = chunks(len(trials), entries * problem.pilots.element_size(), trials.device, self.memory_mb)
        return [trials[run] for run in runs]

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
            at = Loop(layers=1).run(_joint_steps(problem, 1, 1e-3), _no_cleaner_than(problem, snr_db), at).factors
            taken += 1
        solution = self._descend(_joint_steps(problem, 1), problem, at, sweeps - taken)
        return solution._replace(iterations=solution.iterations + taken)

    def _continued(
        self, solver: Solver, problem: Problem[Fidelity], best: Solution, wanted: Flags, sweeps: Counts
    ) -> Solution:
        """`best` after a further descent of the wanted trials. `sweeps` counts those that it has taken too."""
        trials = indices_of(wanted)
        if not len(trials):
            return best
        part, old, left = select((problem, best, sweeps - best.iterations), trials)
        return put(best, trials, old.followed_by(self._descend(solver, part, old.factors, left)))

    def _descend(self, solver: Solver, problem: Problem[Fidelity], at: Factors, sweeps: Counts) -> Solution:
        steps = 10 * STEPS if isinstance(solver, TuckerSolver) else STEPS
        solution = Loop(tol=self.tol, max_sweeps=steps).run(solver, problem, at, Remaining(sweeps))
        return solution._replace(state=None, known_residual=None)  # so that all descents give solutions of one shape


def _joint_steps(problem: Problem[Fidelity], ridge: float, damping: float = 1e-4) -> Solver:
    """Gauss-Newton steps on all unknowns, or sweeps if their matrix is too large."""
    if gauss_newton_entries(problem.system) > LARGEST_MATRIX:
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


def _more_probable(problem: Problem[Fidelity], old: Solution, new: Solution) -> tuple[Solution, Numbers]:
    """The better of two solutions with the iterations of both, and the `_log_odds` of the new one."""
    advantage = _log_odds(problem, new.factors, old.factors)
    better = where(((advantage > 0) & ~new.failed) | old.failed, new, old)
    return better._replace(iterations=old.iterations + new.iterations), advantage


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
