"""The one loop that every iterative receiver runs. It owns the budget and judges each trial alone."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from bdris_torch.algebra import positive
from bdris_torch.errors import require_count, require_number
from bdris_torch.trees import each, select, where

SWEEPS_BETWEEN_READS = {"cpu": 1, "other": 4}


class Sweep(NamedTuple):
    """What one sweep did.

    Attributes:
        state: after it.
        uncertainty: the energy by which noise alone displaces the fit, one variance for each channel unknown.
        gain: how far the residual energy, with any penalty, fell; NaN for a breakdown.
    """

    state: Any
    uncertainty: Tensor
    gain: Tensor


class Status(NamedTuple):
    state: Any
    iterations: Tensor
    converged: Tensor
    failed: Tensor
    gain: Tensor


Sweeper = Callable[[Any, Any, int], Sweep]
"""Called with the data, the state and the number of the sweep."""


@dataclass(frozen=True, kw_only=True)
class Loop:
    """When to stop; `Iterative` describes the fields."""

    layers: int | None = None
    tol: float = 1e-6
    max_sweeps: int = 1000
    backward_layers: int | None = None

    def __post_init__(self) -> None:
        if self.layers is not None:
            require_count("layers", self.layers, low=0, high=100_000)
        if self.backward_layers is not None:
            require_count("layers, which backward_layers needs,", self.layers, low=0)
            require_count("backward_layers", self.backward_layers)
        require_number("tol", self.tol, 0, 1)
        require_count("max_sweeps", self.max_sweeps)

    def run(self, sweep: Sweeper, data: Any, state: Any, energy: Tensor, usable: Tensor) -> Status:
        """Sweep from `state`. It and `data` are nested tuples of tensors, and `energy` is each trial's ‖Y‖²."""
        nothing = torch.zeros_like(energy, dtype=torch.bool)
        status = Status(state, nothing.long(), nothing, ~usable, energy.detach())
        # A gain below the first is rounding, and one above the second is too large to stop at.
        limits = (100 * torch.finfo(energy.dtype).eps) ** 2 * status.gain, self.tol * status.gain
        if self.layers is None:
            return self._converge(sweep, data, status, limits)
        for index in range(self.layers):
            if self.backward_layers and index == self.layers - self.backward_layers > 0:
                status = each(Tensor.detach, status)
            status = self._judge(sweep(data, status.state, index), status, limits)
        return status

    def _judge(self, outcome: Sweep, status: Status, limits: tuple[Tensor, Tensor]) -> Status:
        state, uncertainty, gain = outcome
        gain = gain.detach().abs()
        # If the gains go on shrinking at their present rate, they add up to gain / slowing.
        slowing = (1 - gain / positive(status.gain)).clamp_min(1e-3)
        converged = gain < (2000 * self.tol * uncertainty * slowing).clamp(*limits)
        return Status(state, status.iterations + 1, converged, status.failed | ~(gain < torch.inf), gain)

    def _converge(self, sweep: Sweeper, data: Any, status: Status, limits: tuple[Tensor, Tensor]) -> Status:
        """Finished trials keep their state, and leave the batch once they are a quarter of it."""
        period = SWEEPS_BETWEEN_READS["cpu" if status.gain.is_cpu else "other"]
        places = torch.arange(len(status.gain), device=status.gain.device)
        finished, done = [], None
        for index in range(self.max_sweeps):
            advanced = self._judge(sweep(data, status.state, index), status, limits)
            status = advanced if done is None else where(done, status, advanced)
            done = status.converged | status.failed
            if (index + 1) % period:
                continue
            count = int(done.sum())
            if count == len(done):
                break
            if count == 0:
                done = None
            elif 4 * count >= len(done):
                finished.append(select((places, status), done.nonzero()[:, 0]))
                places, status, data, limits = select((places, status, data, limits), (~done).nonzero()[:, 0])
                done = None
        if not finished:
            return status
        places, status = each(lambda *parts: torch.cat(parts), (places, status), *finished)
        return select(status, places.argsort())
