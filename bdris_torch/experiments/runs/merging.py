"""Merging shards, seeds and sweeps into one set of rows."""

import json
import math
import statistics
import warnings
from collections import defaultdict
from pathlib import Path

from bdris_torch.errors import BdrisError, BdrisWarning
from bdris_torch.experiments.reporting.labels import METRICS
from bdris_torch.experiments.reporting.tables import Row
from bdris_torch.experiments.runs.identity import PLUGIN_FILES, registered_name
from bdris_torch.experiments.runs.record import RECORD, Point, Record, read_record
from bdris_torch.experiments.runs.tally import Tally
from bdris_torch.experiments.settings import Config, cell, receiver_entries

POOLED = ("seed", "shard.index", "shard.count", "snr_db", "receivers", "rivals", "input files")
"""Settings that never become a column: they add trials or rows, or another column shows them."""


def records_under(folder: Path) -> list[Record]:
    """Every run at any depth, with job 2 before job 10."""
    paths = sorted(folder.rglob(RECORD), key=lambda path: [part.zfill(9) for part in path.parts])
    return [read_record(path) for path in paths]


def merge(records: list[Record]) -> list[Row]:
    """Pool the trials of runs that differ only in shard or seed. Every other difference becomes a column."""
    identities = [record.identity() for record in records]
    differing = _differing_keys(identities)
    groups: dict[str, list[tuple[Record, Point]]] = defaultdict(list)
    labels: dict[str, Config] = {}
    for record, identity in zip(records, identities, strict=True):
        if not record.complete:
            _warn(f"'{record.folder}' is unfinished, so only its finished points count. Run it again to resume it.")
        settings = {f"vary.{key}": cell(identity.get(key)) for key in differing}
        for point in (point for point in record.points if point.finished):
            key = json.dumps(settings | _same_in_all_releases(record, point.labels), sort_keys=True)
            labels.setdefault(key, settings | point.labels)
            groups[key].append((record, point))
    rows = [_pool(labels[key], parts) for key, parts in groups.items()]
    return [row for row in rows if row["trials"]]


def _differing_keys(identities: list[Config]) -> list[str]:
    """The settings that become columns, because some of the runs differ in them."""
    differing = []
    for key in dict.fromkeys(key for identity in identities for key in identity):
        values = {json.dumps(identity.get(key)) for identity in identities}
        if len(values) > 1 and key not in POOLED and not key.startswith("vary."):
            differing.append(key)
    return differing


def _same_in_all_releases(record: Record, labels: Config) -> Config:
    """Release 0.1 called any model's design "learned", so with a model it is the design asked for that counts."""
    has_model = record.config.get("model") or "vary.model" in labels
    return labels | {"design": _entry(record, labels).get("design")} if has_model else labels


def _pool(labels: Config, parts: list[tuple[Record, Point]]) -> Row:
    """One row from all the trials, with the standard deviation of each figure across the seeds."""
    by_seed: dict[int, list[tuple[Record, Point]]] = defaultdict(list)
    for record, point in parts:
        _require_same_method(*parts[0], record, point)
        by_seed[record.config["seed"]].append((record, point))
    tallies = [_joined_shards(seed, shards) for seed, shards in by_seed.items()]
    row = Point(labels, sum(tallies, Tally())).row() | {"seeds": len(tallies)}
    each = [Point(labels, tally).row() for tally in tallies if tally.trials]
    for metric in [name for name in METRICS if name in row and name not in labels]:
        if len(each) > 1 and math.isfinite(row[metric]):
            row[f"{metric}_std"] = statistics.stdev(one[metric] for one in each)
    return row


def _require_same_method(first: Record, first_point: Point, record: Record, point: Point) -> None:
    """Refuse to pool two points that have the same labels, but come from different code, weights or options."""
    both = f"'{first.folder}' and '{record.folder}' both hold '{point.labels['receiver']}'"
    differences = [name for name in _differing_digests(first, record) if _bears_on(name, record, point)]
    if record.inputs != first.inputs:
        differences.append("their input files")
    if _entry(record, point.labels) != _entry(first, point.labels):
        differences.append("its options")
    if point.recipe and first_point.recipe and point.recipe != first_point.recipe:
        differences.append("the receiver that this rival is matched to")
    if differences:
        raise BdrisError(
            f"{both}, but with other input files or options: they differ in {', '.join(differences[:5])}. "
            "Report them apart, or give the receivers different labels."
        )
    if first.package != record.package:
        _warn("Some of these runs come from different versions of bdris_torch, and their trials are pooled.")
    if first.is_unverified != record.is_unverified and len(first.digests | record.digests) > 1:
        _warn("Some of these runs are too old to show their code and weights, which are taken to be the others'.")
    if PLUGIN_FILES in _differing_digests(first, record):
        _warn("The plugins of these runs differ, though not in what the pooled receivers are seen to use.")


def _differing_digests(first: Record, second: Record) -> list[str]:
    """Of the objects that both runs have. A module that keeps a cache may be as the other run left it."""
    differing = []
    for name in first.digests.keys() & second.digests.keys():
        ours, theirs = ({run.digests[name], run.digests_after.get(name, run.digests[name])} for run in (first, second))
        if ours.isdisjoint(theirs):
            differing.append(name)
    return sorted(differing)


def _bears_on(name: str, record: Record, point: Point) -> bool:
    """Whether the object of this name can change a point. A plugin may also hold receivers for other rows."""
    if name == PLUGIN_FILES:
        return False
    others = {entry["name"] for entry in receiver_entries(record.config.get("receivers") or [])}
    others.discard(_entry(record, point.labels)["name"])
    return name not in [registered_name("receiver", other) for other in others]


def _joined_shards(seed: int, parts: list[tuple[Record, Point]]) -> Tally:
    """The trials of one seed at one point. A shard that is there twice counts once."""
    first, first_point = parts[0]
    count = _shard_of(first)["count"]
    tallies: dict[int, Tally] = {}
    for record, point in parts:
        shard = _shard_of(record)
        if shard["count"] != count:
            raise BdrisError(
                f"'{record.folder}' splits trials that another run here splits otherwise. Report them apart."
            )
        if shard["index"] in tallies:
            _warn(f"'{record.folder}' repeats trials of another run here; they count once.")
        tallies.setdefault(shard["index"], point.tally)

    total = sum(tallies.values(), Tally())
    wanted = first_point.labels.get("vary.trials", first.config["trials"])
    if len(tallies) < count:
        _warn(f"Only {len(tallies)} of {count} shards are here for seed {seed}; `trials` counts what is.")
    elif count > 1 and total.trials != wanted:
        raise BdrisError(
            f"The shards of seed {seed} ran in batches of different sizes, so their trials overlap or leave gaps. "
            "Run all the shards on one kind of device."
        )
    return total


def _shard_of(record: Record) -> Config:
    return record.config.get("shard", {"index": 0, "count": 1})


def _entry(record: Record, labels: Config) -> Config:
    """What a run's `receivers` list says of the receiver with this label."""
    entries = receiver_entries(record.config.get("receivers") or record.config.get("rivals") or [])
    named = {str(entry.get("label", entry["name"])): entry for entry in entries if len(entry) > 1}
    return named.get(labels["receiver"], {"name": labels["receiver"]})


def _warn(message: str) -> None:
    warnings.warn(message, BdrisWarning, stacklevel=2)
