"""The one checkpoint of a run: when it is written, and how it is read."""

from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import EarlyStopping, Timer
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
    """Has the last step validated, and saves a checkpoint after each validation.

    Attributes:
        finished_with: the trainer's `max_steps` once training has ended, and zero before.
        was_cut_short: whether `max_epochs` or `max_time` ended it.
    """

    def __init__(self, path: Path | None) -> None:
        self.path = path
        self.finished_with = 0
        self.was_cut_short = False

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        trainer.should_stop |= trainer.global_step >= trainer.max_steps

    def on_train_epoch_end(self, trainer: Trainer, _: Any) -> None:
        self._save(trainer)

    def on_train_end(self, trainer: Trainer, _: Any) -> None:
        self.finished_with = trainer.max_steps
        timer = _timer_of(trainer)
        seconds = timer.time_elapsed() if timer else 0.0
        self.was_cut_short = _is_at_a_limit(trainer, trainer.current_epoch, seconds)
        self._save(trainer)

    def state_dict(self) -> dict[str, Any]:
        return {"finished_with": self.finished_with, "was_cut_short": self.was_cut_short}

    def _save(self, trainer: Trainer) -> None:
        if self.path is not None:
            trainer.save_checkpoint(self.path, weights_only=False)


def has_ended(checkpoint: dict[str, Any], trainer: Trainer) -> bool:
    """Whether the run of a checkpoint has nothing left to do under this trainer's limits."""
    states = checkpoint.get("callbacks", {})
    epochs = checkpoint["loops"]["fit_loop"]["epoch_progress"]["current"]["started"]
    seconds = states.get("Timer", {}).get("time_elapsed", {}).get("train", 0.0)
    if checkpoint["global_step"] >= trainer.max_steps or _is_at_a_limit(trainer, epochs, seconds):
        return True
    keeper = states.get("Keeper", {})
    if keeper.get("finished_with", 0) < trainer.max_steps:
        return False  # it was interrupted, or more steps are asked for
    stoppers = [state for name, state in states.items() if name.startswith(EarlyStopping.__name__)]
    if any(state["wait_count"] >= state["patience"] for state in stoppers):
        return True  # early stopping ended it
    return not keeper.get("was_cut_short", True)  # release 0.2 did not note why a run had ended


def _is_at_a_limit(trainer: Trainer, epochs: int, seconds: float) -> bool:
    """Whether so many epochs reach the trainer's `max_epochs`, or so many seconds its `max_time`."""
    if trainer.max_epochs is not None and 0 < trainer.max_epochs <= epochs:
        return True
    timer = _timer_of(trainer)
    left = timer.time_remaining() if timer else None
    return timer is not None and left is not None and seconds >= round(left + timer.time_elapsed(), 3)


def _timer_of(trainer: Trainer) -> Timer | None:
    return next((callback for callback in trainer.callbacks if isinstance(callback, Timer)), None)  # type: ignore[attr-defined]


def _between_epochs(checkpoint: dict[str, Any]) -> dict[str, Any]:
    """The step alone says which trials come next, so a run goes on with a new epoch, wherever the last one ended."""
    loop = checkpoint["loops"]["fit_loop"]
    kept = {key: state for key, state in loop.items() if "batch_progress" not in key}
    epochs = dict.fromkeys(loop["epoch_progress"]["current"], loop["epoch_progress"]["current"]["started"])
    return checkpoint | {"loops": {"fit_loop": kept | {"epoch_progress": {"total": epochs, "current": epochs}}}}
