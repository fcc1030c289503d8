"""The measures that several methods share: time, symbol errors, and the errors of single streams and users."""

import time
from collections.abc import Callable
from functools import partial
from typing import TypeVar

import torch
from torch import Tensor

from bdris_torch.algebra import power
from bdris_torch.analysis.metrics import nmse, symbol_errors
from bdris_torch.system.dimensions import System
from bdris_torch.system.signal import cascade
from bdris_torch.system.simulator import Batch
from bdris_torch.system.symbols import Constellation
from bdris_torch.system.users import by_user

Measures = dict[str, Tensor]
"""One number for each trial, by name."""
Result = TypeVar("Result")


def timed(work: Callable[[], Result], batch: Batch) -> tuple[Result, Measures]:
    """What `work` returns, and each trial's equal share of the seconds that it took."""

    def now() -> float:
        if batch.Y.device.type != "cpu":
            torch.accelerator.synchronize(batch.Y.device)  # Python runs ahead of a GPU
        return time.perf_counter()

    start = now()
    result = work()
    trials = len(batch.Y)
    return result, {"seconds": torch.full((trials,), (now() - start) / trials)}


def detection_errors(X: Tensor, batch: Batch, s: System, failed: Tensor | None = None) -> Measures:
    """The wrong symbols and bits of each trial: in all, of each stream and of each user.

    A trial that has `failed` has all its symbols wrong, and half its bits.
    """
    symbols = s.data_symbols // s.M_T  # in one stream
    if not symbols:
        return {}
    if_failed = {"symbol_errors": symbols, "bit_errors": symbols * Constellation(s.modulation).bits / 2}
    counts = symbol_errors(X, batch.X, s.modulation, s.pilot_rows, users=s.M_T)
    measures: Measures = {}
    for name, count in zip(if_failed, counts, strict=True):
        # Sum over the frames and blocks that have their own symbols, and then over any subcarriers.
        wrong = count.reshape(len(X), s.subcarriers or 1, -1, s.M_T).sum(2)
        if failed is not None:
            wrong = torch.where(failed.view(len(X), -1, 1), if_failed[name], wrong)
        by_stream = wrong.sum(1)
        measures[name] = by_stream.sum(-1)
        measures |= in_parts(name, s, partial(_sums_of_runs, by_stream))
    return measures


def _sums_of_runs(by_stream: Tensor, count: int) -> Tensor:
    return by_user(by_stream, count).sum(-1)


def numbered(name: str, kind: str, values: Tensor) -> Measures:
    """The columns of `values`, (trials, count), under names such as "nmse_user1". A single column gives nothing.

    `kind` is "stream" or "user".
    """
    if values.shape[-1] == 1:
        return {}
    return {f"{name}_{kind}{number}": value for number, value in enumerate(values.unbind(-1), 1)}


def in_parts(name: str, system: System, split: Callable[[int], Tensor]) -> Measures:
    """A measure of each stream and of each user. `split(count)` gives it for so many equal runs of the streams."""
    measures = numbered(name, "stream", split(system.M_T))
    if system.users > 1:
        measures |= numbered(name, "user", split(system.users))
    return measures


def over_subcarriers(values: Tensor) -> Tensor:
    """One value for each trial from (trials,) or (trials, F): whether any has a flag, or else their mean."""
    if values.ndim == 1:
        return values
    if values.dtype == torch.bool:
        return values.any(1)
    return values.float().mean(1)


def bound_over_subcarriers(bounds: Tensor, batch: Batch) -> Tensor:
    """Bounds on the cascade NMSE of each subcarrier, (trials, F) or (trials, F, users), as that of the whole band.

    That is their mean, weighted by the energy of each subcarrier's cascaded channel.
    """
    if batch.frequencies is None:
        return bounds
    by_stream = power(cascade(batch.H, batch.G, batch.design)).sum((2, 3, 4))
    users = bounds[0, 0].numel()
    weights = by_user(by_stream, users).sum(-1).view(bounds.shape)
    return (bounds * weights).sum(1) / weights.sum(1)


def link_errors(estimate: object, batch: Batch) -> Measures:
    """The errors of the direct path and of the offsets, where the receiver gives them.

    That of the offsets is their mean squared error in radians a frame. A link without offsets has offsets of zero.
    """
    measures = {}
    D, offsets = getattr(estimate, "D", None), getattr(estimate, "offsets", None)
    if D is not None and batch.D is not None:
        measures["nmse_direct"] = nmse(D, batch.D, batch.D.ndim - 1)
    if offsets is not None:
        error = offsets if batch.offsets is None else offsets - batch.offsets
        slots = batch.design.K * batch.Y.shape[-1]
        measures["offset_squared_error"] = (error * slots).square().flatten(1).mean(1)
    return measures
