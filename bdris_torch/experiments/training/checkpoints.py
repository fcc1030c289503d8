"""The one checkpoint of a run: when it is written, and how it is read."""

from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.plugins import TorchCheckpointIO

from bdris_torch.errors import BdrisError
from bdris_torch.files.atomic import atomic_path

CHECKPOINT = "last.ckpt"


class PlainCheckpoints(TorchCheckpointIO):
    """Written whole or not at all, and read as tensors and plain data only."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        # Lightning answers Slurm's warning with an hpc_ckpt from the middle of a step, and any later run in the
        # folder would load it. A requeued run resumes from last.ckpt like any other.
        if not Path(path).name.startswith("hpc_ckpt_"):
            with atomic_path(path, overwrite=True) as temporary:
                torch.save(checkpoint, temporary)

    def load_checkpoint(self, path: Any, *_: Any, **__: Any) -> dict[str, Any]:
        try:
            return _between_epochs(dict(torch.load(path, map_location="cpu", weights_only=True)))
        except Exception as error:
            raise BdrisError(f"'{path}' is not a readable checkpoint. Delete it to train from the start.") from error


class Keeper(Callback):
    """Has the last step validated, and saves a checkpoint after each validation."""

    def __init__(self, path: Path | None) -> None:
        self.path, self.finished_with = path, 0

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        trainer.should_stop |= trainer.global_step >= trainer.max_steps

    def on_train_epoch_end(self, trainer: Trainer, _: Any) -> None:
        self._save(trainer)

    def on_train_end(self, trainer: Trainer, _: Any) -> None:
        self.finished_with = trainer.max_steps
        self._save(trainer)

    def state_dict(self) -> dict[str, Any]:
        return {"finished_with": self.finished_with}

    def _save(self, trainer: Trainer) -> None:
        if self.path is not None:
            trainer.save_checkpoint(self.path, weights_only=False)


def _between_epochs(checkpoint: dict[str, Any]) -> dict[str, Any]:
    """The step alone says which trials come next, so a run goes on with a new epoch, wherever the last one ended."""
    loop = checkpoint["loops"]["fit_loop"]
    kept = {key: state for key, state in loop.items() if "batch_progress" not in key}
    epochs = dict.fromkeys(loop["epoch_progress"]["current"], loop["epoch_progress"]["current"]["started"])
    return checkpoint | {"loops": {"fit_loop": kept | {"epoch_progress": {"total": epochs, "current": epochs}}}}
