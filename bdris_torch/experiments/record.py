"""A run's folder, and results.json: the config and tallies from which a run resumes and a report is made."""

import hashlib
import json
import shutil
import time
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import yaml

from bdris_torch.errors import BdrisError
from bdris_torch.experiments.settings import Config, flat
from bdris_torch.experiments.tally import Tally
from bdris_torch.files.atomic import atomic_path, check_writable
from bdris_torch.files.models import model_path

FORMAT_VERSION = 1
RECORD = "results.json"
OUTPUTS = (
    RECORD,
    "results.csv",
    "config.yaml",
    "model.npz",
    "design.mat",
    "last.ckpt",
    "tensorboard",
    "plots",
)
INCIDENTAL = ("output_dir", "overwrite", "plot", "force", "receiver.memory_mb")
"""Settings that do not change what is computed."""


@dataclass
class Point:
    """One receiver at one point. `labels` are its describing columns in results.csv."""

    labels: dict[str, Any]
    tally: Tally = field(default_factory=Tally)
    finished: bool = False

    def row(self) -> dict[str, Any]:
        return self.labels | self.tally.summary(self.labels["data_symbols"], self.labels["bits_per_symbol"])


@dataclass
class Record:
    """`inputs` holds a digest of each file that the config names."""

    folder: Path
    config: Config
    inputs: list[str]
    points: list[Point] = field(default_factory=list)
    complete: bool = False

    def rows(self) -> list[dict[str, Any]]:
        return [point.row() for point in self.points if point.finished and point.tally.trials]

    def save(self) -> None:
        content = {"format_version": FORMAT_VERSION, **asdict(self)}
        del content["folder"]
        write_text(self.folder / RECORD, json.dumps(content))

    def identity(self) -> Config:
        """What decides the results, under dotted keys."""
        settings = flat(self.config).items()
        kept = {k: v for k, v in settings if k not in INCIDENTAL and k.split(".")[0] not in INCIDENTAL}
        return {"system.fresh_symbols": False} | kept | {"input files": self.inputs}


def read_record(path: Path) -> Record:
    try:
        content = json.loads(path.read_text(encoding="utf-8"))
        if content["format_version"] > FORMAT_VERSION:
            raise BdrisError(f"'{path}' was written by a later release. Upgrade bdris-torch.")
        points = [Point(dict(p["labels"]), Tally(**p["tally"]), p["finished"]) for p in content["points"]]
        record = Record(path.parent, dict(content["config"]), content["inputs"], points, content["complete"])
        record.rows()
    except BdrisError:
        raise
    except (OSError, ValueError, KeyError, TypeError, RecursionError) as error:
        raise BdrisError(f"'{path}' is not a readable record of a run ({error!r}). Move it away.") from error
    return record


def open_record(config: Config, command: str) -> Record:
    """The record of a new run, or of the same run to resume. Any other is replaced only with overwrite=true."""
    folder, inputs = output_folder(config, command), input_files(config)
    fresh = Record(folder, config, [_digest(path) for path in inputs])
    if not config["overwrite"] and (folder / RECORD).is_file():
        earlier = read_record(folder / RECORD)
        old, new = earlier.identity(), fresh.identity()
        differing = [key for key in old | new if old.get(key) != new.get(key)]
        if differing:
            raise BdrisError(
                f"'{folder}' holds another run (it differs in {', '.join(differing[:5])}). "
                "Choose another output_dir, or pass overwrite=true."
            )
        print(f"'{folder}' holds this same run{', finished' if earlier.complete else '; resuming it'}.")
        fresh.points, fresh.complete = earlier.points, earlier.complete
    else:
        claim(folder, config, inputs)
        fresh.save()
    write_text(folder / "config.yaml", yaml.safe_dump(config, sort_keys=False, allow_unicode=True))
    return fresh


def output_folder(config: Config, command: str) -> Path:
    if config["output_dir"] is not None:
        return Path(config["output_dir"])
    stem = Path("outputs") / f"{command}-{time.strftime('%Y%m%d-%H%M%S')}"
    return next(path for n in range(1000) if not (path := Path(f"{stem}-{n}" if n else stem)).exists())


def claim(folder: Path, config: Config, inputs: list[Path]) -> None:
    """Make sure that a run may write in `folder`, and clear an earlier run's outputs."""
    if (folder / "model.npz").exists() and "train" not in config:
        raise BdrisError(f"'{folder}' holds a trained model, which only training replaces. Choose another output_dir.")
    for name in OUTPUTS:
        if not (folder / name).is_dir():
            check_writable(folder / name, overwrite=config["overwrite"], inputs=inputs)
        elif not config["overwrite"]:
            raise BdrisError(f"'{folder / name}' exists. Choose another output_dir, or pass overwrite=true.")
    for path in (folder / name for name in OUTPUTS):
        if path.is_dir() and not path.is_symlink():
            shutil.rmtree(path)
        else:
            path.unlink(missing_ok=True)


def input_files(config: Config) -> list[Path]:
    """The banks, designs and models that a config names, wherever it names them."""

    def paths(value: Any, key: str) -> list[Path]:
        if isinstance(value, dict):
            return [path for name, item in value.items() for path in paths(item, name)]
        if isinstance(value, list):
            return [path for item in value for path in paths(item, key)]
        if isinstance(value, str) and key == "model":
            return [model_path(value)]
        return [Path(value)] if isinstance(value, str) and key in ("file", "design") and Path(value).is_file() else []

    return paths(config, "")


def write_text(path: Path, text: str) -> None:
    with atomic_path(path, overwrite=True) as temporary:
        temporary.write_text(text, encoding="utf-8", newline="")


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
