"""The Lightning data module."""

from dataclasses import replace
from typing import Any

import lightning
from torch.utils.data import DataLoader

from bdris_torch.errors import BdrisError, require_count
from bdris_torch.experiments.settings import given
from bdris_torch.experiments.splits import split
from bdris_torch.system.simulator import Simulator


def require_simulator(simulator: object) -> None:
    if not isinstance(simulator, Simulator):
        raise BdrisError(f"simulator is a {type(simulator).__name__}; give a bd.Simulator.")


class TrainingData(lightning.LightningDataModule):
    """Training and validation trials for a `Learner`. They share no random stream, and no user of a bank, with a test.

    A batch has to be drawn through the design as it is at that step, so that the gradient reaches P and W. The
    loaders therefore hand the learner a simulator, and the learner draws from it.

    Args:
        simulator: the link.
        batch_size: trials in a training batch, on each rank. By default the simulator's.
        snr_db: one SNR, or the lowest and the highest to draw each trial's from. By default the simulator's.
        validate_every: optimiser steps in an epoch, unless the trainer's `limit_train_batches` sets its length.
        validation_trials: trials in the validation batch, which is the same every time. A whole number as the
            trainer's `limit_val_batches` asks for so many such batches.
    """

    def __init__(
        self,
        simulator: Simulator,
        *,
        batch_size: int | None = None,
        snr_db: float | tuple[float, float] | None = None,
        validate_every: int = 100,
        validation_trials: int = 512,
    ) -> None:
        super().__init__()
        require_simulator(simulator)
        require_count("validate_every", validate_every, high=10**9)
        require_count("validation_trials", validation_trials)
        self.simulator = replace(simulator, **given({"batch_size": batch_size, "snr_db": snr_db}))
        self.validate_every = validate_every
        self.training = split(self.simulator, "train")
        self.validation = replace(split(self.simulator, "validation"), batch_size=validation_trials)

    def train_dataloader(self) -> DataLoader[Any]:
        accumulated = self.trainer.accumulate_grad_batches if self.trainer else 1
        return self._loader(self.training, "limit_train_batches", self.validate_every * accumulated)

    def val_dataloader(self) -> DataLoader[Any]:
        return self._loader(self.validation, "limit_val_batches", 1)

    def _loader(self, source: Simulator, limit_name: str, usual: int) -> DataLoader[Any]:
        limit = getattr(self.trainer, limit_name, None)
        batches: Any = range(limit if isinstance(limit, int) else usual)
        return DataLoader(batches, batch_size=None, collate_fn=lambda _: source)
