"""The measures of single streams and users, of the direct path and of the frequency offsets."""

from collections.abc import Callable

import torch
from torch import Tensor

from bdris_torch.algebra import power
from bdris_torch.analysis.metrics import nmse
from bdris_torch.system.dimensions import System
from bdris_torch.system.signal import cascade
from bdris_torch.system.simulator import Batch
from bdris_torch.system.users import by_user

Measures = dict[str, Tensor]
"""One number for each trial, by name."""


def numbered(name: str, kind: str, values: Tensor) -> Measures:
    """A measure for each "stream" or each "user" of `values`, (trials, count), counted from one. None for only one."""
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
    return values.any(1) if values.dtype == torch.bool else values.float().mean(1)


def bound_over_subcarriers(bounds: Tensor, batch: Batch) -> Tensor:
    """Bounds on the cascade NMSE of each subcarrier, (trials, F) or (trials, F, users), as that of the whole band."""
    if batch.frequencies is None:
        return bounds
    by_stream = power(cascade(batch.H, batch.G, batch.design)).sum((2, 3, 4))
    weights = by_user(by_stream, bounds[0, 0].numel()).sum(-1).view(bounds.shape)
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
