"""A receiver as start, sweep and finish over explicit state."""

import copy
from dataclasses import replace
from typing import Any, Self

from bdris_torch.receivers.base import Receiver, Solution
from bdris_torch.receivers.inputs import Factors
from bdris_torch.solvers.loop import Loop, Sweep
from bdris_torch.solvers.problem import Problem


class Iterative(Receiver):
    """Base of the iterative receivers.

    A trial stops when a sweep changes its residual energy by less than `tol`·‖Y‖², and the change still to
    come, extrapolated from the last two sweeps, is below 2000·`tol` (0.2% by default) of the error that noise
    causes anyway. The second condition keeps high SNR and slow convergence from ending a run early.

    Args:
        layers: run exactly this many sweeps, with nothing read back from the device. None runs to convergence.
        tol, max_sweeps: when to stop if `layers` is None.
        backward_layers: differentiate through only the last so many of the `layers`.
        memory_mb: see `Receiver`.
    """

    def __init__(
        self,
        *,
        layers: int | None = None,
        tol: float = 1e-6,
        max_sweeps: int = 1000,
        backward_layers: int | None = None,
        memory_mb: float | None = None,
    ) -> None:
        super().__init__(memory_mb=memory_mb)
        self._loop = Loop(layers=layers, tol=tol, max_sweeps=max_sweeps, backward_layers=backward_layers)

    @property
    def layers(self) -> int | None:
        return self._loop.layers

    def truncated(self, layers: int) -> Self:
        """This receiver, with the same parameters, stopped after so many sweeps."""
        shallow = copy.copy(self)
        shallow._loop = replace(self._loop, layers=layers)
        return shallow

    def _start(self, problem: Problem) -> tuple[Any, Any]:
        """What the sweeps read, and their first state: tensors with trials first, in nested tuples."""
        raise NotImplementedError

    def _sweep(self, data: Any, state: Any, index: int) -> Sweep:
        raise NotImplementedError

    def _finish(self, problem: Problem, state: Any) -> Factors:
        raise NotImplementedError

    def _solve(self, problem: Problem) -> Solution:
        return self._iterate(problem)

    def _iterate(self, problem: Problem, start: Factors | None = None, first: int = 0) -> Solution:
        """Run the loop, from `start` if given, numbering the sweeps from `first`."""
        data, state = self._start(problem if start is None else problem._replace(initial=start))

        def sweep(data: Any, state: Any, index: int) -> Sweep:
            return self._sweep(data, state, first + index)

        status = self._loop.run(sweep, data, state, problem.energy, problem.usable)
        return Solution(self._finish(problem, status.state), status.iterations, status.converged, status.failed)
