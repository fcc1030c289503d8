"""Run every method on the same trials, point by point, keeping the record up to date."""

import math
import time
from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace
from typing import NamedTuple

import torch

from bdris_torch.errors import BdrisError, require_count
from bdris_torch.experiments.evaluation.methods import Method
from bdris_torch.experiments.progress import Progress
from bdris_torch.experiments.runs.record import Point, Record
from bdris_torch.experiments.runs.tally import Tally
from bdris_torch.experiments.settings import Config
from bdris_torch.system.simulator import Batch, Simulator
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

    def batches(self, size: int) -> Iterator[tuple[int, int, int]]:
        """Each batch of this shard: its index, the shard's trials before it, and its own trials."""
        indices = range(self.shard_index, math.ceil(self.trials / size), self.shard_count)
        for number, index in enumerate(indices):
            yield index, number * size, min(size, self.trials - index * size)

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
    system = method.simulator.system
    return {
        "receiver": method.label,
        "design": method.design_name,
        **{f"vary.{key}": value for key, value in stage.setting.items()},
        "snr_db": snr_db,
        "uses_truth": method.uses_truth,
        **asdict(system),
        "bits_per_symbol": Constellation(system.modulation).bits,
        **method.cost(),
    }


@torch.no_grad()
def _run_point(methods: dict[Method, Point], snr_db: float, budget: Budget, record: Record, bar: Progress) -> None:
    """Each method goes on from the trials that it has, even from the middle of a batch."""
    points = {method.at(snr_db): point for method, point in methods.items() if not point.finished}
    for method, point in points.items():  # which may have chosen its length and its alphabet
        system = method.simulator.system
        point.labels |= asdict(system) | {"bits_per_symbol": Constellation(system.modulation).bits} | method.cost()
    size = next(iter(points)).simulator.batch_size
    if any(point.tally.batches != math.ceil(point.tally.trials / size) for point in points.values()):
        raise BdrisError(
            f"'{record.folder}' was begun in batches of another size, as on another kind of device, so its trials "
            "cannot be continued here. Resume it on that kind, or choose another output_dir."
        )

    saved_at = time.monotonic()
    for index, before, count in budget.batches(size):
        running = _running(points, budget.min_errors)
        if not running:
            break
        batches: dict[Simulator, Batch] = {}
        for method, point in running.items():
            first = max(0, point.tally.trials - before)
            if first >= count:
                continue
            if method.simulator not in batches:
                batches[method.simulator] = method.simulator.draw(index, snr_db=snr_db)
            measures = method.measure(batches[method.simulator].select(slice(first, count)), index, first)
            record.note_device(method.simulator.device)
            if measures:
                # A batch that an earlier run began has been counted already.
                point.tally += replace(Tally.of(measures), batches=1 if first == 0 else 0)
        bar.advance_to(bar.done + count * budget.shard_count / budget.trials)
        if time.monotonic() - saved_at > SECONDS_BETWEEN_SAVES:
            record.save()
            saved_at = time.monotonic()
    for point in points.values():
        point.finished = True


def _running(points: dict[Method, Point], min_errors: int | None) -> dict[Method, Point]:
    """The methods that are short of their errors. One that detects no symbols runs for as long as any other."""
    if min_errors is None:
        return points
    detecting = [method for method, point in points.items() if "symbol_errors" in point.tally.sums]
    done = [method for method in detecting if points[method].tally.sums["symbol_errors"] >= min_errors]
    if done and done == detecting:
        return {}
    return {method: point for method, point in points.items() if method not in done}
