"""results.json: the settings and tallies from which a run resumes and a report is made."""

import json
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import torch

from bdris_torch.errors import BdrisError
from bdris_torch.experiments.reporting.tables import Row, write_csv
from bdris_torch.experiments.runs.tally import Tally
from bdris_torch.experiments.settings import Config, flat, given, within
from bdris_torch.files.atomic import atomic_path
from bdris_torch.system.dimensions import System

FORMAT_VERSION = 1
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
SWEEPING, TRAINED_LAYERS = ("tucker", "pakron", "hybrid", "gauss_newton"), 5
"""The built-in receivers that have layers, and how many they are trained with if `receiver.layers` is null."""


@dataclass
class Point:
    """One receiver at one point. `labels` are its describing columns in results.csv."""

    labels: dict[str, Any]
    tally: Tally = field(default_factory=Tally)
    finished: bool = False

    def row(self) -> Row:
        return self.labels | self.tally.summary(self.labels["data_symbols"], self.labels["bits_per_symbol"])

    def place(self) -> str:
        """What tells this point from the others of its run."""
        kept = {k: v for k, v in self.labels.items() if k in ("receiver", "snr_db") or k.startswith("vary.")}
        return json.dumps(kept | {"snr_db": float(kept["snr_db"])}, sort_keys=True)


@dataclass
class Record:
    """`inputs` holds a digest of each file or object that the run reads. Without a folder nothing is written."""

    folder: Path | None
    config: Config
    inputs: list[str] = field(default_factory=list)
    points: list[Point] = field(default_factory=list)
    complete: bool = False
    devices: tuple[str, ...] = ()

    def rows(self) -> list[Row]:
        return [point.row() for point in self.points if point.finished and point.tally.trials]

    def expect(self, labels: list[Config]) -> list[Point]:
        """Hold a point for each of these labels, keeping the trials that any of them already has."""
        earlier = {point.place(): point for point in self.points}
        self.points = [earlier.get(point.place(), point) for point in map(Point, labels)]
        for point, own in zip(self.points, labels, strict=True):
            point.labels["design"] = own["design"]  # release 0.1 called any model's design "learned"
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
        points = [Point(_with_all_sizes(p["labels"]), Tally(**p["tally"]), p["finished"]) for p in content["points"]]
        record = Record(path.parent, dict(content["config"]), content["inputs"], points, content["complete"])
        record.devices = tuple(content.get("devices", ()))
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


def _with_all_sizes(labels: Config) -> Config:
    return dict(labels) | {name: value for name, value in asdict(System()).items() if name not in labels}
