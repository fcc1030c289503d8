"""The Gauss-Newton receiver."""

from functools import partial

from bdris_torch.fidelity.gauss_newton import gauss_newton_entries
from bdris_torch.fidelity.problem import Problem
from bdris_torch.receivers.base import Iterative, too_few_blocks
from bdris_torch.receivers.boundary import Call, Hints, Plan
from bdris_torch.solvers.gauss_newton import GaussNewtonSolver
from bdris_torch.solvers.loop import Loop, Solution
from bdris_torch.solvers.orders import calibrated, first_guess, ordinary


class GaussNewton(Iterative):
    """Levenberg-Marquardt steps on A, X and G together, for K near the smallest that works.

    A step costs about as much as six sweeps of `Tucker`, which there needs hundreds. A ridge that halves with every
    step keeps the early ones out of poor valleys, and leaves the least-squares fit.

    Args:
        layers: take exactly this many steps. None runs each trial until it converges.
        tol: the stopping rule of a run to convergence, as in `Tucker`.
        max_sweeps: the number of steps at which a trial that has not converged stops.
        backward_layers: differentiate through only the last so many of the `layers`.
        memory_mb: the working memory of a chunk of trials.
        checks: refuse bad values of S, the pilots and the noise variance, which takes one read from the device.
    """

    def __init__(
        self,
        *,
        layers: int | None = None,
        tol: float = 1e-6,
        max_sweeps: int = 1000,
        backward_layers: int | None = None,
        memory_mb: float | None = None,
        checks: bool = True,
    ) -> None:
        super().__init__(Loop(layers, tol, max_sweeps, backward_layers), memory_mb, checks)

    def _plan(self, call: Call) -> Plan:
        def solve(problem: Problem, hints: Hints) -> Solution:
            guess = first_guess(ordinary(problem), hints.initial)
            run = partial(self._loop.run, patience=hints.patience)
            solution = run(GaussNewtonSolver(), ordinary(problem), guess)
            return calibrated(problem, solution, partial(run, GaussNewtonSolver(first_ridge=0)))

        entries = 8 * max(call.system.entries, gauss_newton_entries(call.system, "GaussNewton"))
        return self._finished(Plan(solve, entries, too_few_blocks(call)))
