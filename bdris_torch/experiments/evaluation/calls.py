"""How many batches a method is given in one call.

A GPU pays for each kernel that it launches, almost whatever the number of trials, and a run to convergence launches
kernels until its slowest trial has ended. One call for many batches pays for both only once. A CPU does best with
what fits its cache, so it gets one batch at a time.
"""

import logging
from collections.abc import Callable, Iterable, Iterator
from itertools import islice

import torch

from bdris_torch.experiments.evaluation.measures import Measures
from bdris_torch.experiments.evaluation.spans import Span, UnlikeBatches
from bdris_torch.fidelity.inputs import GPU_MEMORY_MB
from bdris_torch.system.simulator import Simulator

WORKING_ARRAYS = 16
"""A call's trials, its receiver's work and its measures together take about so many times its largest array."""
MOST_BATCHES = {"cpu": 1, "other": 256}
"""In one call. Each is drawn apart, so with more of them the drawing costs far more launches than the call."""
GROWTH = 4
"""Where a run may stop early, its first call has one batch, and each later call so many times as many."""

log = logging.getLogger(__name__)


def batches_that_fit(simulator: Simulator, entries: int, memory_mb: float | None = None) -> int:
    """How many batches keep a call near `memory_mb`, if the largest array of one trial has so many entries."""
    most = MOST_BATCHES["cpu" if torch.device(simulator.device).type == "cpu" else "other"]
    bytes_of_a_batch = WORKING_ARRAYS * entries * simulator.dtype.itemsize * simulator.batch_size
    batches = int((memory_mb or GPU_MEMORY_MB) * 2**20) // bytes_of_a_batch
    return max(1, min(batches, most))


def in_large_calls(
    measure: Callable[[list[Span]], list[Measures]], spans: Iterable[Span], most: int, *, may_stop_early: bool = False
) -> Iterator[tuple[Span, Measures]]:
    """Each span with its measures, in order. A call is made only when its first span is asked for.

    A call that runs out of memory is tried again with half the spans, and later calls stay that small.

    Args:
        measure: makes one call for some spans, and gives the measures of each.
        spans: all that may be wanted.
        most: the number of spans in a full call.
        may_stop_early: begin with small calls, so that little is wasted if the later spans are never asked for.
    """
    spans = iter(spans)
    size = 1 if may_stop_early else most
    pending: list[Span] = []
    while True:
        pending += islice(spans, max(0, size - len(pending)))
        if not pending:
            return
        called = pending[:size]
        try:
            measures = measure(called)
        except UnlikeBatches:
            size = most = 1
        except torch.OutOfMemoryError:
            if len(called) == 1:
                raise
            size = most = len(called) // 2
            log.info(f"The device has no memory for {len(called)} batches in one call, so it gets {most}.")
        else:
            yield from zip(called, measures, strict=True)
            del pending[: len(called)]
            size = min(GROWTH * size, most)


def of_each_span(measures: Measures, spans: list[Span]) -> list[Measures]:
    """The measures of one call, brought to the CPU and cut into those of its spans."""
    on_cpu = {name: values.cpu() for name, values in measures.items()}
    if len(spans) == 1:
        return [on_cpu]
    sizes = [span.trials for span in spans]
    pieces = {name: values.split(sizes) for name, values in on_cpu.items()}
    return [{name: parts[number] for name, parts in pieces.items()} for number in range(len(spans))]
