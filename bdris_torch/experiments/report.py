"""`bdris report`: merge shards, seeds and sweeps into one table and figures."""

import json
import math
import statistics
import warnings
from collections import defaultdict
from pathlib import Path

from bdris_torch.errors import BdrisError, BdrisWarning
from bdris_torch.experiments.evaluate import check_plots, plot_choice
from bdris_torch.experiments.plots import save_plots
from bdris_torch.experiments.record import RECORD, Point, Record, claim, read_record, write_text
from bdris_torch.experiments.settings import Config, cell, receiver_entries
from bdris_torch.experiments.tables import AXIS_TITLES, Row, as_csv, results_table, varied_columns
from bdris_torch.experiments.tally import Tally

POOLED = ("seed", "shard.index", "shard.count", "snr_db", "receivers", "input files")
"""Settings that never become a column: they add trials or rows, or another column shows them."""


def report(config: Config) -> None:
    if config["runs"] is None or not Path(config["runs"]).is_dir():
        raise BdrisError(f"runs is {config['runs']!r}; give the folder that holds the runs, as in runs=outputs/sweep.")
    runs = Path(config["runs"])
    paths = sorted(runs.rglob(RECORD), key=lambda path: [part.zfill(9) for part in path.parts])  # job 2 before 10
    records = [read_record(path) for path in paths]
    rows = merge(records)
    if not rows:
        raise BdrisError(f"There are no finished points under '{runs}'. Give the output_dir of evaluate or train.")
    varied = dict.fromkeys(name.removeprefix("vary.") for name in varied_columns(rows))
    drawn = config | {"vary": varied, "snr_db": [row["snr_db"] for row in rows]}
    check_plots(drawn)
    folder = Path(config["output_dir"] or runs / "report")
    if (folder / RECORD).exists():
        raise BdrisError(f"'{folder}' holds a run, which a report never replaces. Choose another output_dir.")
    claim(folder, config, [])
    write_text(folder / "results.csv", as_csv(rows))
    save_plots(rows, folder / "plots", *plot_choice(drawn))
    print(results_table(rows))
    print(f"Merged {len(records)} run(s). The report is in {folder}")


def merge(records: list[Record]) -> list[Row]:
    """Pool the trials of runs that differ only in shard or seed. Every other difference becomes a column."""
    identities = [record.identity() for record in records]
    keys = dict.fromkeys(key for identity in identities for key in identity if key not in POOLED and key[:5] != "vary.")
    differing = [key for key in keys if len({json.dumps(identity.get(key)) for identity in identities}) > 1]
    groups: dict[str, list[tuple[Record, Point]]] = defaultdict(list)
    for record, identity in zip(records, identities, strict=True):
        if not record.complete:
            _warn(f"'{record.folder}' is unfinished, so only its finished points count. Run it again to resume it.")
        settings = {f"vary.{key}": cell(identity.get(key)) for key in differing}
        for point in (point for point in record.points if point.finished):
            groups[json.dumps(settings | point.labels)].append((record, point))
    rows = [_pool(json.loads(labels), parts) for labels, parts in groups.items()]
    return [row for row in rows if row["trials"]]


def _pool(labels: Config, parts: list[tuple[Record, Point]]) -> Row:
    """One row from all the trials, with the standard deviation of each figure across the seeds."""
    first = parts[0][0]
    seeds: dict[int, dict[tuple[int, int], Tally]] = defaultdict(dict)
    for record, point in parts:
        if (record.inputs, _entry(record, labels)) != (first.inputs, _entry(first, labels)):
            raise BdrisError(
                f"'{first.folder}' and '{record.folder}' both hold '{labels['receiver']}', but with other input "
                "files or options. Report them apart, or give the receivers different labels."
            )
        shard, shards = record.config.get("shard", {"index": 0, "count": 1}), seeds[record.config["seed"]]
        if any(count != shard["count"] for _, count in shards):
            raise BdrisError(
                f"'{record.folder}' splits trials that another run here splits otherwise. Report them apart."
            )
        if (shard["index"], shard["count"]) in shards:
            _warn(f"'{record.folder}' repeats trials of another run here; they count once.")
        shards.setdefault((shard["index"], shard["count"]), point.tally)
    for seed, shards in seeds.items():
        if len(shards) < (count := next(iter(shards))[1]):
            _warn(f"Only {len(shards)} of {count} shards are here for seed {seed}; `trials` counts what is.")
    tallies = [sum(shards.values(), Tally()) for shards in seeds.values()]
    row = Point(labels, sum(tallies, Tally())).row() | {"seeds": len(tallies)}
    each = [Point(labels, tally).row() for tally in tallies if tally.trials]
    for metric in [name for name in AXIS_TITLES if name in row and name not in labels]:
        if len(each) > 1 and math.isfinite(row[metric]):
            row[f"{metric}_std"] = statistics.stdev(one[metric] for one in each)
    return row


def _entry(record: Record, labels: Config) -> object:
    """What a run's `receivers` list says of the receiver with this label."""
    entries = receiver_entries(record.config.get("receivers"))
    named = {str(entry.get("label", entry["name"])): entry for entry in entries}
    return named.get(labels["receiver"], {"name": labels["receiver"]})


def _warn(message: str) -> None:
    warnings.warn(message, BdrisWarning, stacklevel=2)
