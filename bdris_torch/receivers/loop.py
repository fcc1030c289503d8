"""The one loop that every iterative receiver runs: start, sweep, finish, with each trial judged alone."""

import copy
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from bdris_torch.errors import require_count, require_number
from bdris_torch.receivers.base import Receiver, Solution, each, select
from bdris_torch.receivers.inputs import Factors
from bdris_torch.receivers.problem import Problem

SWEEPS_BETWEEN_DEVICE_READS = 4


class Sweep(NamedTuple):
    """The new state, the residual energy before the sweep, and how far it fell (NaN for a breakdown)."""

    state: Any
    residual: Tensor
    gain: Tensor


class _Status(NamedTuple):
    state: Any
    iterations: Tensor
    converged: Tensor
    failed: Tensor


class Iterative(Receiver):
    """Base of the iterative receivers.

    A trial stops when a sweep changes its residual energy by less than `tol`·‖Y‖². Where the residual is
    below 0.001·‖Y‖² (above about 30 dB SNR), a thousand times the residual takes the place of ‖Y‖², so
    that stopping sets no error floor.

    Args:
        layers: run exactly this many sweeps and read nothing back from the device. None runs to convergence.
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
        if layers is not None:
            require_count("layers", layers, low=0, high=100_000)
        if backward_layers is not None:
            require_count("layers, which backward_layers needs,", layers)
            require_count("backward_layers", backward_layers)
        require_number("tol", tol, 0, 1)
        require_count("max_sweeps", max_sweeps)
        self.layers, self.tol, self.max_sweeps, self.backward_layers = (
            layers,
            tol,
            max_sweeps,
            backward_layers,
        )

    def truncated(self, layers: int) -> Self:
        """This receiver, with the same parameters, stopped after so many sweeps."""
        require_count("layers", layers, low=0)
        shallow = copy.copy(self)
        shallow.layers = layers
        return shallow

    def _start(self, problem: Problem) -> tuple[Any, Any]:
        """What the sweeps read, and their first state: tensors with trials first, in nested tuples."""
        raise NotImplementedError

    def _sweep(self, data: Any, state: Any, index: int) -> Sweep:
        raise NotImplementedError

    def _finish(self, problem: Problem, state: Any) -> Factors:
        raise NotImplementedError

    def _solve(self, problem: Problem, first: int = 0) -> Solution:
        data, state = self._start(problem)
        nothing = torch.zeros_like(problem.energy, dtype=torch.bool)
        status = _Status(state, nothing.long(), nothing, nothing)
        run = self._to_convergence if self.layers is None else self._to_depth
        status = run(data, status, problem.energy.detach(), first)
        return Solution(self._finish(problem, status.state), *status[1:])

    def _advance(self, data: Any, status: _Status, energy: Tensor, index: int) -> _Status:
        state, residual, gain = self._sweep(data, status.state, index)
        converged = gain.abs() < self.tol * torch.minimum(energy, 1000 * residual)
        return _Status(state, status.iterations + 1, converged, status.failed | ~gain.isfinite())

    def _to_depth(self, data: Any, status: _Status, energy: Tensor, first: int) -> _Status:
        layers = self.layers or 0
        for layer in range(layers):
            if self.backward_layers and layer == layers - self.backward_layers > 0:
                status = each(Tensor.detach, status)
            status = self._advance(data, status, energy, first + layer)
        return status

    def _to_convergence(self, data: Any, status: _Status, energy: Tensor, first: int) -> _Status:
        """Finished trials keep their state, and leave the batch once they are a quarter of it."""
        period = 1 if energy.device.type == "cpu" else SWEEPS_BETWEEN_DEVICE_READS
        places = torch.arange(len(energy), device=energy.device)
        finished, done = [], None
        for sweep in range(self.max_sweeps):
            advanced = self._advance(data, status, energy, first + sweep)
            status = advanced if done is None else _keep(done, status, advanced)
            done = status.converged | status.failed
            if (sweep + 1) % period:
                continue
            count = int(done.sum())
            if count == len(done):
                break
            if count == 0:
                done = None
            elif 4 * count >= len(done):
                finished.append(select((places, status), done.nonzero()[:, 0]))
                places, status, data, energy = select((places, status, data, energy), (~done).nonzero()[:, 0])
                done = None
        if not finished:
            return status
        places, status = each(lambda *parts: torch.cat(parts), (places, status), *finished)
        return select(status, places.argsort())


def _keep(done: Tensor, old: _Status, new: _Status) -> _Status:
    return each(lambda a, b: torch.where(done.view(-1, *[1] * (a.ndim - 1)), a, b), old, new)
