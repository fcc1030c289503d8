"""A run's folder: claiming it, and resuming or extending the run that it holds."""

import logging
import os
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import yaml

from bdris_torch.errors import BdrisError, BdrisWarning
from bdris_torch.experiments.runs.identity import (
    TRAINING_LIMITS,
    Objects,
    asks_for_more,
    differing_objects,
    differing_settings,
)
from bdris_torch.experiments.runs.record import RECORD, Record, read_record, write_text
from bdris_torch.experiments.runs.sources import file_digest
from bdris_torch.experiments.settings import Config
from bdris_torch.files.atomic import check_unlocked, check_writable, remove

OUTPUTS = (
    *(RECORD, "results.csv", "results.new.csv", "config.yaml", "model.npz", "design.mat", "last.ckpt"),
    *("tensorboard", "plots", "csv_log", "profiler_log"),
)
STARTING_WEIGHTS = "the starting weights"
"""The name of the digest of a receiver's weights before training."""

log = logging.getLogger(__name__)


class Run:
    """One call of `evaluate` or `train`, from Python or as a command, and what it does with its folder.

    If the folder holds the same run, this one goes on from it. Any other run there is refused, unless `overwrite`
    replaces it. Nothing is written before `open`.

    Args:
        folder: None for a run that writes nothing.
        config: the settings, as plain data.
        files: the files that the run reads, and that it must not replace.
        objects: whatever else can change its results.
        overwrite: start afresh.
        usual_rivals: what `rivals: null` stands for in a training run.
    """

    def __init__(
        self,
        folder: Path | None,
        config: Config,
        *,
        files: Sequence[Path] = (),
        objects: Objects,
        overwrite: bool,
        usual_rivals: Sequence[str] = (),
    ) -> None:
        self.folder = folder
        self._files = files
        self._objects = objects
        self._overwrite = overwrite
        self._usual_rivals = usual_rivals
        self.record = Record(folder, config, [file_digest(path) for path in files], digests=dict(objects.digests))

    def earlier(self) -> Record | None:
        """The record in the folder that this run is to go on from, or None if it starts afresh.

        A job that Slurm has requeued goes on from its own record, despite `overwrite`.
        """
        if self.folder is None or not (self.folder / RECORD).is_file():
            return None
        if not self._overwrite:
            return read_record(self.folder / RECORD)
        if os.environ.get("SLURM_RESTART_COUNT", "0") == "0":
            return None
        earlier = read_record(self.folder / RECORD)
        is_same = not differing_settings(earlier, self.record) and not differing_objects(earlier, self.record)
        return earlier if is_same else None

    def unverified_earlier(self) -> Record | None:
        """The earlier record, if its settings fit but it has no digests to compare this run's objects with.

        The caller then checks that the objects still give some of the stored results.
        """
        earlier = self.earlier()
        if earlier is None or not earlier.is_unverified or not self._objects.digests:
            return None
        self._require_same(earlier)
        return earlier

    def open(self, *, reuse: bool = True) -> None:
        """Take over the folder's results if they are this run's, or else claim the folder. Then write the record.

        Args:
            reuse: False for a training run that has no checkpoint, and so begins again even in its own folder.
        """
        if self.folder is None:
            return
        earlier = self.earlier()
        if earlier is None:
            claim(self.folder, overwrite=self._overwrite, inputs=self._files, training="train" in self.record.config)
        else:
            self._require_same(earlier)
            if reuse:
                self._take_over(earlier)
        self.record.save()
        config = yaml.safe_dump(self.record.config, sort_keys=False, allow_unicode=True)
        write_text(self.folder / "config.yaml", config)

    @contextmanager
    def working(self) -> Iterator[None]:
        """Around the work. However that ends, the record notes how it has left the objects.

        Training changes a receiver in place, and so may a module that keeps a cache. A second call with those
        same objects is still this run.
        """
        try:
            yield
        finally:
            if self.folder is not None and self._objects.digests:
                self.record.digests_after = self._objects.digests_now()
                self.record.save()

    def refusal(self, differences: Sequence[str]) -> BdrisError:
        """The error for a folder that holds another run."""
        remedy = "Choose another output_dir, or pass overwrite=true."
        if self.record.is_from_python:
            remedy = "Choose another folder, or pass overwrite=True."
        if STARTING_WEIGHTS in differences:
            remedy += " To resume with weights that start at random, call torch.manual_seed before you make them."
        return BdrisError(f"'{self.folder}' holds another run (it differs in {', '.join(differences[:5])}). {remedy}")

    def _require_same(self, earlier: Record) -> None:
        old, new = earlier.identity(), self.record.identity()
        settings = differing_settings(earlier, self.record)
        differences = [key for key in settings if not asks_for_more(key, old, new, self._usual_rivals)]
        differences += differing_objects(earlier, self.record)
        if differences:
            raise self.refusal(differences)

    def _take_over(self, earlier: Record) -> None:
        record = self.record
        raised = differing_settings(earlier, record)
        if raised:
            log.info(f"'{self.folder}' holds this run, which now asks for more {' and '.join(raised)}; extending it.")
        else:
            log.info(f"'{self.folder}' holds this same run{', finished' if earlier.complete else '; resuming it'}.")
            record.complete = earlier.complete
        if not set(raised) & set(TRAINING_LIMITS):  # a model that trains on is tested anew
            record.points = earlier.points
        if set(raised) - {"rivals", "snr_db"}:
            for point in record.points:
                point.finished = False

        if earlier.package != record.package:
            _warn(
                f"The results in '{self.folder}' come from another version of bdris_torch, and are reused as they "
                "are. If a receiver has changed since, run them again for a figure that you will publish."
            )
        if self._objects.caveat:
            _warn(f"The results in '{self.folder}' are reused. {self._objects.caveat}")
        record.devices = earlier.devices
        record.package = earlier.package
        record.digests |= earlier.digests
        record.digests_after = earlier.digests_after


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


def _warn(message: str) -> None:
    warnings.warn(message, BdrisWarning, stacklevel=2)
