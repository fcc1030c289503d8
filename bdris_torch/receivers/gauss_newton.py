"""The Gauss-Newton receiver."""

from typing import Any

from bdris_torch.fidelity.calibration import Calibrated, without_calibration
from bdris_torch.fidelity.gauss_newton import gauss_newton_entries
from bdris_torch.fidelity.inputs import Sizes
from bdris_torch.fidelity.problem import Problem
from bdris_torch.receivers.arguments import Hints
from bdris_torch.receivers.base import OnAnyLink, check_blocks, fits_of
from bdris_torch.receivers.boundary import Plan
from bdris_torch.receivers.link import on_link
from bdris_torch.solvers.gauss_newton import GaussNewtonSolver
from bdris_torch.solvers.link import run_on_link, start_of
from bdris_torch.solvers.loop import Loop, Solution
from bdris_torch.solvers.schedule import Options
from bdris_torch.system.design import Design


class GaussNewton(OnAnyLink):
    """Levenberg-Marquardt steps on A, X and G together, for K near the smallest that works.

    A step costs about as much as six sweeps of `Tucker`, which there needs hundreds. A ridge that halves with every
    step keeps the early ones out of poor valleys, and leaves the least-squares fit.

    Args:
        layers: take exactly this many steps. None runs each trial until it converges.
        direct, offsets: also estimate a direct path, and frequency offsets, as in `Tucker`.
        tol: the stopping rule of a run to convergence, as in `Tucker`.
        max_sweeps: the most steps that a trial of a run to convergence takes, those of its rescue included.
        rescue: let such a run restart the trials that it has lost, as in `Tucker`.
        backward_layers: differentiate through only the last so many of the `layers`.
        memory_mb: the working memory of a chunk of trials.
        checks: refuse bad values, and warn of doubtful trials, as in `Tucker`.
    """

    def __init__(
        self,
        *,
        layers: int | None = None,
        direct: bool = False,
        offsets: bool = False,
        tol: float = 1e-6,
        max_sweeps: int = 1000,
        rescue: bool = True,
        backward_layers: int | None = None,
        memory_mb: float | None = None,
        checks: bool = True,
    ) -> None:
        super().__init__(Loop(layers, tol, max_sweeps, backward_layers), rescue, memory_mb, checks)
        self.direct = direct
        self.offsets = offsets

    def _solve(self, problem: Problem[Any], hints: Hints) -> Solution:
        ordinary = without_calibration(problem)
        start = start_of(ordinary, Options(), None, hints.initial)
        solution = run_on_link(self._loop, GaussNewtonSolver(), ordinary, start, hints.initial, hints.budget)
        if isinstance(problem.fidelity, Calibrated):
            start = problem.fidelity.with_scales_found(solution.factors)
            budget = hints.budget.after(solution.iterations)
            solution = solution.followed_by(self._loop.run(GaussNewtonSolver(first_ridge=0), problem, start, budget))
        return solution

    def _plan(self, system: Sizes, design: Design) -> Plan:
        entries = 8 * max(system.entries, gauss_newton_entries(system, "GaussNewton"))
        rescue = None
        if check_blocks(design, system.fewest_blocks):
            rescue = self._rescue(self._solve, 0.0, fits_of(design), watches_swamps=True)
        return on_link(Plan(self._solve, entries, converges=self._converges, rescue=rescue), system)
