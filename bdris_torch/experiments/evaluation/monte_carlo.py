"""Run every method on the same trials, point by point, keeping the record up to date."""

import math
import time
from collections.abc import Iterable, Iterator
from dataclasses import asdict, dataclass, replace
from typing import NamedTuple

import torch

from bdris_torch.errors import BdrisError, require_count
from bdris_torch.experiments.evaluation.measures import Measures
from bdris_torch.experiments.evaluation.methods import Method
from bdris_torch.experiments.evaluation.spans import Draws, Span
from bdris_torch.experiments.progress import Progress
from bdris_torch.experiments.runs.record import Point, Record
from bdris_torch.experiments.runs.tally import Tally
from bdris_torch.experiments.settings import Config
from bdris_torch.system.symbols import Constellation

SECONDS_BETWEEN_SAVES = 30


@dataclass(frozen=True)
class Budget:
    """How many trials a point gets. A method stops sooner once it has made `min_errors` symbol errors.

    The shards of a run take its batches in turn, and `trials` counts those of all the shards.
    """

    trials: int
    min_errors: int | None = None
    shard_index: int = 0
    shard_count: int = 1

    def __post_init__(self) -> None:
        require_count("trials", self.trials, high=10**10)
        require_count("shard.count", self.shard_count)
        require_count("shard.index", self.shard_index, low=0, high=self.shard_count - 1)
        if self.min_errors is not None:
            require_count("min_errors", self.min_errors)
            if self.shard_count > 1:
                raise BdrisError("Shards cannot see each other's error counts. Drop min_errors, or shard.count.")

    def spans(self, size: int, done: int = 0) -> Iterator[Span]:
        """This shard's trials in batches of that size, without the first so many, which are `done`."""
        indices = range(self.shard_index, math.ceil(self.trials / size), self.shard_count)
        whole_batches, start = divmod(done, size)
        for index in indices[whole_batches:]:
            stop = min(size, self.trials - index * size)
            if start < stop:
                yield Span(index, start, stop)
            start = 0

    def first(self, trials: int, size: int) -> "Budget":
        """The budget that gives this shard just its first so many trials, in batches of that size."""
        whole_batches, rest = divmod(trials, size)
        next_index = self.shard_index + whole_batches * self.shard_count
        return replace(self, trials=next_index * size + rest, min_errors=None)


class Stage(NamedTuple):
    """Methods to compare at some SNRs. `setting` tells this stage from the others of its run."""

    methods: list[Method]
    snr_db: list[float]
    budget: Budget
    setting: Config


def simulate(stages: list[Stage], record: Record, *, progress: bool = True) -> None:
    """Fill in the record's unfinished points."""
    jobs = [(stage, snr_db) for stage in stages for snr_db in stage.snr_db]
    expected = [
        Point(labels_of(method, stage, snr_db), recipe=method.recipe)
        for stage, snr_db in jobs
        for method in stage.methods
    ]
    all_points = iter(record.expect(expected))
    with Progress(len(jobs), shown=progress) as bar:
        for number, (stage, snr_db) in enumerate(jobs, 1):
            points = {method: next(all_points) for method in stage.methods}
            if not all(point.finished for point in points.values()):
                setting = stage.setting | {"snr_db": snr_db}
                bar.describe(" ".join(f"{key}={value}" for key, value in setting.items()))
                _run_point(points, snr_db, stage.budget, record, bar)
                record.save()
            bar.advance_to(number)


def labels_of(method: Method, stage: Stage, snr_db: float) -> Config:
    """The columns of results.csv that say what a row is about."""
    return {
        "receiver": method.label,
        "design": method.design_name,
        **{f"vary.{key}": value for key, value in stage.setting.items()},
        "snr_db": snr_db,
        "uses_truth": method.uses_truth,
        **_sizes_and_cost(method),
    }


def _sizes_and_cost(method: Method) -> Config:
    system = method.simulator.system
    return asdict(system) | {"bits_per_symbol": Constellation(system.modulation).bits} | method.cost()


@torch.no_grad()
def _run_point(methods: dict[Method, Point], snr_db: float, budget: Budget, record: Record, bar: Progress) -> None:
    """Each method goes on from the trials that it has, even from the middle of a batch.

    The trials are counted batch by batch, however many batches a device is given in one call. So a run stops, saves
    and resumes at the same trials whatever the size of its calls.
    """
    points = _by_simulator({method.at(snr_db): point for method, point in methods.items() if not point.finished})
    for method, point in points.items():
        point.labels |= _sizes_and_cost(method)  # it may have chosen its length and its alphabet for this SNR
    size = next(iter(points)).simulator.batch_size
    _require_batches_of(size, points.values(), record)

    draws = Draws(snr_db)
    may_stop_early = budget.min_errors is not None
    measured = {
        method: method.run(budget.spans(size, point.tally.trials), draws, may_stop_early=may_stop_early)
        for method, point in points.items()
    }
    saved_at = time.monotonic()
    trials = 0  # of this shard, up to the end of the present batch
    for whole in budget.spans(size):
        trials += whole.trials
        running = _running(points, budget.min_errors)
        if not running:
            break
        for method, point in running.items():
            if point.tally.trials < trials:
                _count(point, *next(measured[method]))
                record.note_device(method.simulator.device)
        bar.advance_to(bar.done + whole.trials * budget.shard_count / budget.trials)
        if time.monotonic() - saved_at > SECONDS_BETWEEN_SAVES:
            record.save()
            saved_at = time.monotonic()
    for point in points.values():
        point.finished = True


def _by_simulator(points: dict[Method, Point]) -> dict[Method, Point]:
    """With the methods of each simulator next to each other, so that they share its draws."""
    simulators = list(dict.fromkeys(method.simulator for method in points))
    in_order = sorted(points, key=lambda method: simulators.index(method.simulator))
    return {method: points[method] for method in in_order}


def _require_batches_of(size: int, points: Iterable[Point], record: Record) -> None:
    """Batches of another size hold other trials, which must not be added to those that a point has."""
    if any(point.tally.batches != math.ceil(point.tally.trials / size) for point in points):
        raise BdrisError(
            f"'{record.folder}' was begun in batches of another size, as on another kind of device, so its trials "
            "cannot be continued here. Resume it on that kind, or choose another output_dir."
        )


def _count(point: Point, span: Span, measures: Measures) -> None:
    """Add the trials of one span to a point. A batch that an earlier run began has been counted already."""
    if measures:
        point.tally += replace(Tally.of(measures), batches=1 if span.start == 0 else 0)


def _running(points: dict[Method, Point], min_errors: int | None) -> dict[Method, Point]:
    """The methods that are short of their errors. One that detects no symbols runs for as long as any other."""
    if min_errors is None:
        return points
    detecting = [method for method, point in points.items() if "symbol_errors" in point.tally.sums]
    done = [method for method in detecting if points[method].tally.sums["symbol_errors"] >= min_errors]
    if done and done == detecting:
        return {}
    return {method: point for method, point in points.items() if method not in done}
