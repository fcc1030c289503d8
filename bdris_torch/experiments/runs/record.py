"""results.json: the settings and tallies from which a run resumes and a report is made."""

import json
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import torch

from bdris_torch.errors import BdrisError
from bdris_torch.experiments.reporting.tables import Row, write_csv
from bdris_torch.experiments.runs.sources import package_digest
from bdris_torch.experiments.runs.tally import Tally
from bdris_torch.experiments.settings import Config, flat, given, within
from bdris_torch.files.atomic import atomic_path
from bdris_torch.system.dimensions import System

FORMAT_VERSION = 2
RECORD = "results.json"
INCIDENTAL = (
    *("output_dir", "overwrite", "plot", "force", "receiver.memory_mb", "logger", "callbacks.learning_rate"),
    *("trainer.profiler", "trainer.log_every_n_steps", "trainer.enable_progress_bar", "trainer.enable_model_summary"),
    "trainer.detect_anomaly",
)
"""Settings that do not change what is computed."""
IMPLIED = {"optimizer.name": "adam", "optimizer.schedule": "cosine", "optimizer.warmup": 0}
"""The values that a training record had before these keys existed. Any other missing key counts as null, and a
missing size as `System`'s default. So a new key needs an entry here only if its default is not null."""
SWEEPING, TRAINED_LAYERS = ("tucker", "pakron", "hybrid", "gauss_newton", "data_aided", "wideband"), 5
"""The built-in receivers that have layers, and how many they are trained with if `receiver.layers` is null."""
UNVERIFIED = "the objects as version 1 recorded them"
"""The name of the one digest that a record of format version 1 has. It was made from bytecode, so it can be compared
with another such record's, but it cannot be made again."""


@dataclass
class Point:
    """One receiver at one point.

    Attributes:
        labels: its describing columns in results.csv.
        recipe: for a rival, the receiver and the options that it was given to match another. Otherwise empty.
    """

    labels: dict[str, Any]
    tally: Tally = field(default_factory=Tally)
    finished: bool = False
    recipe: str = ""

    def row(self) -> Row:
        return self.labels | self.tally.summary(self.labels["data_symbols"], self.labels["bits_per_symbol"])

    def place(self) -> str:
        """What tells this point from the others of its run."""
        kept = {k: v for k, v in self.labels.items() if k in ("receiver", "snr_db") or k.startswith("vary.")}
        return json.dumps(kept | {"snr_db": float(kept["snr_db"])}, sort_keys=True)


@dataclass
class Record:
    """A run as its folder stores it. Without a folder nothing is written.

    Attributes:
        inputs: a digest of each file that the config names.
        digests: of the code, the weights and the other objects that the config cannot describe, by name.
        digests_after: of the same objects, as the run last left them.
        package: a digest of this package's source when the run began. Empty if that is not known.
        devices: those that computed a part of the run.
    """

    folder: Path | None
    config: Config
    inputs: list[str] = field(default_factory=list)
    points: list[Point] = field(default_factory=list)
    complete: bool = False
    digests: dict[str, str] = field(default_factory=dict)
    digests_after: dict[str, str] = field(default_factory=dict)
    package: str = field(default_factory=package_digest)
    devices: tuple[str, ...] = ()

    def __setstate__(self, state: Config) -> None:
        """For a `Results` that release 0.2 pickled."""
        vars(self).update(state if "digests" in state else _from_version_1(state))

    @property
    def is_unverified(self) -> bool:
        """Whether it is of format version 1, and no run has since compared its objects with it."""
        return self.digests.keys() == {UNVERIFIED}

    @property
    def is_from_python(self) -> bool:
        return _is_from_python(self.config)

    def rows(self) -> list[Row]:
        return [point.row() for point in self.points if point.finished and point.tally.trials]

    def expect(self, wanted: list[Point]) -> list[Point]:
        """Hold these points, keeping the trials that any of them already has."""
        earlier = {point.place(): point for point in self.points}
        self.points = []
        for point in wanted:
            kept = earlier.get(point.place())
            if kept is None or kept.recipe not in ("", point.recipe):
                kept = point
            kept.labels["design"] = point.labels["design"]  # release 0.1 called any model's design "learned"
            self.points.append(kept)
        return self.points

    def note_device(self, device: torch.device | str) -> None:
        """Remember that this device computed a part of the run."""
        name = device_name(torch.device(device))
        if name not in self.devices:
            self.devices = (*self.devices, name)

    def save(self) -> None:
        """Write results.json, and results.csv once the points are known."""
        if self.folder is not None:
            content = {"format_version": FORMAT_VERSION, **asdict(self)}
            del content["folder"]
            write_text(self.folder / RECORD, json.dumps(content))
            if any(point.finished for point in self.points):
                write_csv(self.folder / "results.csv", self.rows())

    def identity(self) -> Config:
        """What decides the results, under dotted keys; the same for a record that is older than a key."""
        implied = flat({"system": asdict(System())}) | (IMPLIED if "train" in self.config else {})
        if "train" in self.config and self.config.get("receiver", {}).get("name") in SWEEPING:
            implied["receiver.layers"] = TRAINED_LAYERS
        settings = given(flat(self.config)) | {f"callbacks.{name}": True for name in self.config.get("callbacks", ())}
        settings |= {key: value for key, value in implied.items() if key not in settings}
        return {k: v for k, v in settings.items() if not within(k, INCIDENTAL)} | {"input files": self.inputs}


def read_record(path: Path) -> Record:
    try:
        content = json.loads(path.read_text(encoding="utf-8"))
        if content["format_version"] > FORMAT_VERSION:
            raise BdrisError(f"'{path}' was written by a later release. Upgrade bdris-torch.")
        if content["format_version"] == 1:
            content = _from_version_1(content)
        record = Record(
            path.parent,
            dict(content["config"]),
            list(content["inputs"]),
            [_stored_point(stored) for stored in content["points"]],
            content["complete"],
            dict(content["digests"]),
            dict(content["digests_after"]),
            content["package"],
            tuple(content.get("devices", ())),
        )
        record.rows()
    except BdrisError:
        raise
    except (OSError, ValueError, KeyError, TypeError, RecursionError) as error:
        raise BdrisError(f"'{path}' is not a readable record of a run ({error!r}). Move it away.") from error
    return record


def write_text(path: Path, text: str, *, overwrite: bool = True) -> None:
    with atomic_path(path, overwrite=overwrite) as temporary:
        temporary.write_text(text, encoding="utf-8", newline="")


def device_name(device: torch.device) -> str:
    """Such as "cpu", or "cuda:1 (NVIDIA L4)"."""
    if device.type == "cuda":
        return f"{device} ({torch.cuda.get_device_name(device)})"
    return str(device)


def _stored_point(stored: Config) -> Point:
    """A size that is newer than the record had its default."""
    labels = dict(stored["labels"])
    for name, value in asdict(System()).items():
        labels.setdefault(name, value)
    return Point(labels, Tally(**stored["tally"]), stored["finished"], stored.get("recipe", ""))


def _from_version_1(content: Config) -> Config:
    """A run from Python kept the digest of its objects under "inputs". A command kept none of its plugins."""
    inputs, digest = content["inputs"], ""
    if _is_from_python(content["config"]):
        inputs, digest = [], "".join(inputs)
    return content | {"inputs": inputs, "digests": {UNVERIFIED: digest}, "digests_after": {}, "package": ""}


def _is_from_python(config: Config) -> bool:
    return "output_dir" not in config
