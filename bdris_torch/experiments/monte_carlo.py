"""Run every method on the same trials, point by point, keeping the record up to date."""

import time
from dataclasses import asdict
from typing import NamedTuple

import torch
from tqdm import tqdm

from bdris_torch.errors import BdrisError, require_count
from bdris_torch.experiments.methods import Method
from bdris_torch.experiments.record import Point, Record, write_text
from bdris_torch.experiments.settings import Config, snr_points
from bdris_torch.experiments.tables import as_csv
from bdris_torch.experiments.tally import Tally
from bdris_torch.system.symbols import Constellation

SECONDS_BETWEEN_SAVES = 30


class Stage(NamedTuple):
    """Methods to compare at every SNR: the varied settings, the whole config, and the methods."""

    setting: Config
    config: Config
    methods: list[Method]


def check_budget(config: Config) -> None:
    snr_points(config)
    require_count("trials", config["trials"], high=10**10)
    require_count("shard.count", config["shard"]["count"])
    require_count("shard.index", config["shard"]["index"], low=0, high=config["shard"]["count"] - 1)
    if config["min_errors"] is not None:
        require_count("min_errors", config["min_errors"])
        if config["shard"]["count"] > 1:
            raise BdrisError("Shards cannot see each other's error counts. Drop min_errors, or shard.count.")


def simulate(stages: list[Stage], record: Record) -> None:
    """Fill in the record's unfinished points."""
    jobs = [(stage, snr_db) for stage in stages for snr_db in snr_points(stage.config)]
    record.points = record.points or [Point(_labels(m, stage, snr)) for stage, snr in jobs for m in stage.methods]
    points = iter(record.points)
    with tqdm(total=len(jobs), unit="point", leave=False, bar_format="{l_bar}{bar}| {elapsed}<{remaining}") as bar:
        for number, (stage, snr_db) in enumerate(jobs, 1):
            own = [next(points) for _ in stage.methods]
            if not own[0].finished:
                bar.set_description(" ".join(f"{k}={v}" for k, v in (stage.setting | {"snr_db": snr_db}).items()))
                _run_point(stage, snr_db, own, record, bar)
                record.save()
                write_text(record.folder / "results.csv", as_csv(record.rows()))
            bar.n = number


@torch.no_grad()
def _run_point(stage: Stage, snr_db: float, points: list[Point], record: Record, bar: tqdm) -> None:
    config, size = stage.config, stage.methods[0].simulator.batch_size
    batches = range(config["shard"]["index"], -(-config["trials"] // size), config["shard"]["count"])
    saved = time.monotonic()
    for index in batches[points[0].tally.batches :]:
        errors = [p.tally.sums["symbol_errors"] for p in points if "symbol_errors" in p.tally.sums]
        if config["min_errors"] and errors and min(errors) >= config["min_errors"]:
            break
        wanted = slice(config["trials"] - index * size)
        links = {method.simulator for method in stage.methods}
        drawn = {link: link.draw(index, snr_db=snr_db).select(wanted) for link in links}
        for method, point in zip(stage.methods, points, strict=True):
            measures = method.measure(drawn[method.simulator], index)
            point.tally += Tally.of(measures) if measures else Tally(batches=1)
        bar.update(0.999 / len(batches))
        if time.monotonic() - saved > SECONDS_BETWEEN_SAVES:
            record.save()
            saved = time.monotonic()
    for point in points:
        point.finished = True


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
