"""A run's folder: claiming it, and resuming or extending the run that it holds."""

import logging
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import yaml

from bdris_torch.errors import BdrisError
from bdris_torch.experiments.runs.record import RECORD, Record, read_record, write_text
from bdris_torch.experiments.settings import Config, listed
from bdris_torch.files.atomic import check_unlocked, check_writable, remove

OUTPUTS = (
    *(RECORD, "results.csv", "results.new.csv", "config.yaml", "model.npz", "design.mat", "last.ckpt"),
    *("tensorboard", "plots", "csv_log", "profiler_log"),
)

log = logging.getLogger(__name__)


def open_record(
    record: Record, *, overwrite: bool, inputs: Sequence[Path] = (), usual_rivals: Sequence[str] = ()
) -> Record:
    """Start `record` in its folder, or go on with the same run there. Any other is replaced only by `overwrite`.

    `inputs` are files that the run reads, and that it must not replace. `usual_rivals` are what `rivals: null`
    stands for in a training run.
    """
    if (folder := record.folder) is None:
        return record
    if continues(record, overwrite=overwrite):
        _take_over(read_record(folder / RECORD), record, usual_rivals)
    else:
        claim(folder, overwrite=overwrite, inputs=inputs, training="train" in record.config)
    record.save()
    write_text(folder / "config.yaml", yaml.safe_dump(record.config, sort_keys=False, allow_unicode=True))
    return record


def continues(record: Record, *, overwrite: bool) -> bool:
    """Whether a run goes on from what its folder holds. A job that Slurm has requeued does, despite `overwrite`."""
    if record.folder is None or not (path := record.folder / RECORD).is_file():
        return False
    requeued = os.environ.get("SLURM_RESTART_COUNT", "0") != "0"
    return not overwrite or (requeued and read_record(path).identity() == record.identity())


def claim(folder: Path, *, overwrite: bool, inputs: Sequence[Path] = (), training: bool = False) -> None:
    """Make sure that a run may write in `folder`, and clear an earlier run's outputs."""
    if (folder / "model.npz").exists() and not training:
        raise BdrisError(f"'{folder}' holds a trained model, which only training replaces. Choose another output_dir.")
    paths = [*(folder / name for name in OUTPUTS), *folder.glob("hpc_ckpt_*.ckpt")]
    for path in paths:
        if not path.is_dir():
            check_writable(path, overwrite=overwrite, inputs=inputs)
        elif not overwrite:
            raise BdrisError(f"'{path}' exists. Choose another output_dir, or pass overwrite=true.")
        else:
            check_unlocked(path)
    for path in paths:
        remove(path)


def _take_over(earlier: Record, record: Record, usual_rivals: Sequence[str]) -> None:
    record.devices = earlier.devices
    old, new = earlier.identity(), record.identity()
    differing = [key for key in old | new if old.get(key) != new.get(key)]
    if other := [key for key in differing if not _extends(key, old, new, usual_rivals)]:
        raise BdrisError(
            f"'{record.folder}' holds another run (it differs in {', '.join(other[:5])}). "
            "Choose another output_dir, or pass overwrite=true."
        )
    if not differing:
        log.info(f"'{record.folder}' holds this same run{', finished' if earlier.complete else '; resuming it'}.")
        record.points, record.complete = earlier.points, earlier.complete
        return
    log.info(f"'{record.folder}' holds this run, which now asks for more {' and '.join(differing)}; extending it.")
    if "train.steps" not in differing:  # a model that trains on is tested anew
        record.points = earlier.points
        for point in record.points:
            point.finished = point.finished and set(differing) <= {"rivals", "snr_db"}


def _extends(key: str, old: Config, new: Config, usual_rivals: Sequence[str]) -> bool:
    """Whether the new value of a key only asks for more. Null is no limit on errors, and every rival."""
    before: Any = old.get(key)
    after: Any = new.get(key)
    if key == "snr_db":
        return all(point in listed(after) for point in listed(before))
    if key == "rivals":
        before, after = (usual_rivals if rivals is None else listed(rivals) for rivals in (before, after))
        return all(rival in after for rival in before)
    return key in ("trials", "train.steps", "min_errors") and before is not None and (after is None or after > before)
