"""Where a command writes, and what it reads."""

import hashlib
import os
import re
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from bdris_torch.experiments.settings import Config, Listing


class Place(NamedTuple):
    """A run's folder, its name within a sweep, and the source of the plugins that it runs with."""

    folder: Path
    listing: Listing = Listing()
    plugin_sources: tuple[str, ...] = ()


def new_folder(command: str, config: Config, given: Mapping[str, str]) -> Path:
    """Under outputs/, named by the time and the overrides.

    In a Slurm job its number stands for the time, so that every rank, and the job once requeued, finds the same.
    """
    overrides = _overrides_in_a_name(given)
    if "SLURM_JOB_ID" in os.environ and command in ("evaluate", "train", "sweep"):
        digest = hashlib.sha256(repr((config, given)).encode()).hexdigest()[:8]
        return _under_outputs(command, f"job{os.environ['SLURM_JOB_ID']}", digest, overrides)
    now = time.strftime("%Y%m%d-%H%M%S")
    folder = _under_outputs(command, now, overrides)
    number = 0
    while folder.exists():
        number += 1
        folder = _under_outputs(command, now, overrides, str(number))
    return folder


def _under_outputs(*words: str) -> Path:
    return Path("outputs", "-".join(word for word in words if word))


def _overrides_in_a_name(given: Mapping[str, str]) -> str:
    """As many as fit in 60 characters, with only those characters that every file system takes."""
    words: list[str] = []
    for key, value in given.items():
        if key.startswith("hydra"):
            continue
        word = f"{key}={Path(value).name}".replace(",", "+")
        word = re.sub(r"[^\w.=+-]", "", word).rstrip(".")
        if len("_".join([*words, word])) > 60:
            break
        words.append(word)
    return "_".join(words)


@contextmanager
def resumable_at(folder: Path | str) -> Iterator[None]:
    """An interruption in the block carries, as its last note, how to go on."""
    try:
        yield
    except KeyboardInterrupt as interruption:
        interruption.add_note(f"To resume, run the same command with output_dir={folder} and without overwrite=true.")
        raise


def input_files(config: Any, key: str = "") -> list[Path]:
    """The banks, designs, hardware and models that a config names anywhere, in the order of their keys."""
    from bdris_torch.files.models import model_path

    if isinstance(config, dict):
        return [path for name, item in config.items() for path in input_files(item, name)]
    if isinstance(config, list):
        return [path for item in config for path in input_files(item, key)]
    if isinstance(config, str) and key == "model":
        return [model_path(config)]
    if isinstance(config, str) and key in ("file", "design", "hardware", "captures") and Path(config).is_file():
        return [Path(config)]
    return []
