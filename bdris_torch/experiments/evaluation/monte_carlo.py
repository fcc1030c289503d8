"""Run every method on the same trials, point by point, keeping the record up to date."""

import time
from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace
from typing import NamedTuple

import torch
from tqdm.auto import tqdm

from bdris_torch.errors import BdrisError, require_count
from bdris_torch.experiments.evaluation.methods import Method
from bdris_torch.experiments.runs.record import Point, Record
from bdris_torch.experiments.runs.tally import Tally
from bdris_torch.experiments.settings import Config
from bdris_torch.system.symbols import Constellation

SECONDS_BETWEEN_SAVES = 30


@dataclass(frozen=True)
class Budget:
    """How many trials a point gets. A method stops sooner once it has made `min_errors` symbol errors."""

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
        for number, index in enumerate(range(self.shard_index, -(-self.trials // size), self.shard_count)):
            yield index, number * size, min(size, self.trials - index * size)


class Stage(NamedTuple):
    """Methods to compare at some SNRs. `setting` tells this stage from the others of its run."""

    methods: list[Method]
    snr_db: list[float]
    budget: Budget
    setting: Config


def simulate(stages: list[Stage], record: Record, *, progress: bool = True) -> None:
    """Fill in the record's unfinished points."""
    jobs = [(stage, snr_db) for stage in stages for snr_db in stage.snr_db]
    points = iter(record.expect([_labels(m, stage, snr_db) for stage, snr_db in jobs for m in stage.methods]))
    shape = "{l_bar}{bar}| {elapsed}<{remaining}"
    with tqdm(total=len(jobs), leave=False, bar_format=shape, disable=not progress) as bar:
        for number, (stage, snr_db) in enumerate(jobs, 1):
            own = {method: next(points) for method in stage.methods}
            if not all(point.finished for point in own.values()):
                bar.set_description(" ".join(f"{k}={v}" for k, v in (stage.setting | {"snr_db": snr_db}).items()))
                _run_point(own, snr_db, stage.budget, record, bar)
                record.save()
            bar.n = number


@torch.no_grad()
def _run_point(methods: dict[Method, Point], snr_db: float, budget: Budget, record: Record, bar: tqdm) -> None:
    """Each method goes on from the trials that it has, even from the middle of a batch."""
    points = {method.at(snr_db): point for method, point in methods.items() if not point.finished}
    for method, point in points.items():  # which may have chosen its length
        point.labels |= asdict(method.simulator.system) | method.cost()
    size, saved = next(iter(points)).simulator.batch_size, time.monotonic()
    if any(point.tally.trials and -(-point.tally.trials // size) != point.tally.batches for point in points.values()):
        raise BdrisError(
            f"'{record.folder}' was begun in batches of another size, as on another kind of device, so its trials "
            "cannot be continued here. Resume it on that kind, or choose another output_dir."
        )
    for index, before, count in budget.batches(size):
        running, drawn = _running(points, budget.min_errors), {}
        if not running:
            break
        for method, point in running.items():
            if (first := max(0, point.tally.trials - before)) < count:
                if method.simulator not in drawn:
                    drawn[method.simulator] = method.simulator.draw(index, snr_db=snr_db)
                measures = method.measure(drawn[method.simulator].select(slice(first, count)), index, first)
                record.note_device(method.simulator.device)
                point.tally += replace(Tally.of(measures), batches=int(not first)) if measures else Tally()
        bar.update(0.999 * count / budget.trials)
        if time.monotonic() - saved > SECONDS_BETWEEN_SAVES:
            record.save()
            saved = time.monotonic()
    for point in points.values():
        point.finished = True


def _running(points: dict[Method, Point], min_errors: int | None) -> dict[Method, Point]:
    """Those short of their errors. A method that detects no symbols runs for as long as any other."""
    errors = {m: p.tally.sums["symbol_errors"] for m, p in points.items() if "symbol_errors" in p.tally.sums}
    done = {method for method, count in errors.items() if min_errors and count >= min_errors}
    return {} if done and len(done) == len(errors) else {m: p for m, p in points.items() if m not in done}


def _labels(method: Method, stage: Stage, snr_db: float) -> Config:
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
