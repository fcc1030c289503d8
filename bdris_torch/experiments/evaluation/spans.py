"""Drawing the trials of several batches as one large batch.

A simulator's random numbers belong to its batches, so a larger `batch_size` would give other trials. Here each batch
is drawn as it always is, and the batches are then put end to end.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from bdris_torch.system.batch import EXTRAS, OF_ALL_TRIALS
from bdris_torch.system.design import Design, amended
from bdris_torch.system.simulator import Batch, Simulator


class Span(NamedTuple):
    """The trials numbered from `start` up to `stop` in the simulator's batch number `batch`."""

    batch: int
    start: int
    stop: int

    @property
    def trials(self) -> int:
        return self.stop - self.start


def first_trials(trials: int, batch_size: int) -> list[Span]:
    """The spans of a simulator's first so many trials."""
    starts = range(0, trials, batch_size)
    return [Span(number, 0, min(batch_size, trials - start)) for number, start in enumerate(starts)]


class UnlikeBatches(Exception):
    """The batches differ in something that all trials of one call must share, such as S or the pilots."""


class Draws:
    """The trials at one SNR. The latest draw is kept, so that methods on one simulator can share it."""

    def __init__(self, snr_db: float) -> None:
        self.snr_db = snr_db
        self._latest: dict[tuple, Batch] = {}

    def batch(self, simulator: Simulator, spans: Sequence[Span], frame: int = 0) -> Batch:
        """The trials of these spans, in order. Only the first span may start late, and only the last stop early."""
        key = simulator, tuple(spans), frame
        if key not in self._latest:
            self._latest.clear()  # before the next draw needs the memory
            self._latest[key] = self._drawn(simulator, spans, frame)
        return self._latest[key]

    def _drawn(self, simulator: Simulator, spans: Sequence[Span], frame: int) -> Batch:
        when = {"frame": frame} if frame else {}  # which the `draw` of a user's subclass may not take
        batches = [simulator.draw(span.batch, snr_db=self.snr_db, **when) for span in spans]  # type: ignore[arg-type]
        start = spans[0].start
        stop = start + sum(span.trials for span in spans)
        return joined(batches).select(slice(start, stop))


def joined(batches: Sequence[Batch]) -> Batch:
    """One batch with the trials of all. This raises `UnlikeBatches` if no one batch could hold them."""
    first = batches[0]
    if len(batches) == 1:
        return first
    fields: dict[str, Any] = {}
    for name in (*first._fields, *EXTRAS):
        parts = [getattr(batch, name) for batch in batches]
        if name == "design":
            fields[name] = _joined_designs(parts, first)
        elif name in OF_ALL_TRIALS or parts[0] is None:
            fields[name] = _shared(parts)
        else:
            fields[name] = _end_to_end(parts)
    return first._replace(**fields)


def _joined_designs(designs: list[Design], like: Batch) -> Design:
    """What each trial has for itself is put end to end. All else must be the same in every batch."""
    first = designs[0]
    _shared([(type(design), vars(design).keys()) for design in designs])
    band_axes = 0 if like.frequencies is None else 1
    fields = {}
    for name, value in vars(first).items():
        parts = [vars(design)[name] for design in designs]
        has_trial_axis = name in first.STACKS and value.ndim > first.STACKS[name] + band_axes
        if has_trial_axis and len(value) == len(like.Y):
            fields[name] = _end_to_end(parts)
        else:
            fields[name] = _shared(parts)
    return amended(first, **fields)


def _end_to_end(parts: list[Tensor]) -> Tensor:
    _require_one_form(parts)
    return torch.cat(parts)


def _shared(parts: list[Any]) -> Any:
    """The value that all batches have. Tensors that are not one object take a read from the device to compare."""
    first = parts[0]
    if all(part is first for part in parts):
        return first
    _require_one_form(parts)
    if isinstance(first, Tensor):
        are_equal = bool((torch.stack(parts) == first).all())
    else:
        are_equal = all(part == first for part in parts)
    if not are_equal:
        raise UnlikeBatches
    return first


def _require_one_form(parts: list[Any]) -> None:
    """Either all are tensors of one shape and precision, or none is a tensor."""
    forms = {(part.shape, part.dtype) if isinstance(part, Tensor) else None for part in parts}
    if len(forms) > 1:
        raise UnlikeBatches
