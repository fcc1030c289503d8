"""The Lightning module: a receiver and a design, trained together."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from statistics import fmean
from typing import Any

import lightning
import torch
from torch import Tensor, nn

from bdris_torch.errors import BdrisError, choose, require_number
from bdris_torch.experiments.settings import Config, brief, listed, snr_points
from bdris_torch.experiments.training.design import LearnedDesign
from bdris_torch.experiments.training.losses import WITHOUT_RECEIVER, Loss, losses
from bdris_torch.experiments.training.modes import enter_training
from bdris_torch.experiments.training.monitor import log_pictures, log_validation
from bdris_torch.experiments.training.optimizers import Factory, optimizer_factory, rate_schedule
from bdris_torch.files.description import describe
from bdris_torch.files.origin import remember_training
from bdris_torch.receivers.estimate import Estimate
from bdris_torch.system.design import Design
from bdris_torch.system.randomness import Random
from bdris_torch.system.simulator import Batch, Simulator

CHECKPOINT_VERSION = 1
VALIDATION_LOSS = "loss/validation"
LR, DESIGN_LR = 0.03, 0.05


class Learner(lightning.LightningModule):
    """A receiver and a design as a Lightning module, for `train` or for your own `Trainer`.

    Fit it on `TrainingData`. If the design does not learn, any loader of `Batch`es serves too. It logs
    "loss/train" and "loss/validation". Which trials a step sees follows from the step's number and the rank alone,
    so a resumed run sees the same ones.

    Args:
        receiver: any module that is called as (Y, design, pilots, noise_var) and returns an `Estimate`. Those of
            its parameters that require a gradient learn.
        design: a `LearnedDesign`, or a `Design` that stays fixed. By default the data keep their own.
        loss: "nmse", "mean_nmse", "composite", "symbols", "residual", "crb", "coherence", a registered name, or a
            function of (batch, estimate) that gives one number for each trial.
        lr, design_lr: the learning rates of the receiver and of the design.
        clip: the largest norm of a gradient, or 0 for no clipping. A gradient that is not finite is dropped
            and counted.
        optimizer: "adam", "adamw", "sgd" or a registered name; a mapping such as {"name": "sgd", "momentum": 0.9};
            or a function that makes an optimiser from parameter groups.
        schedule: how the rates fall over the run: "cosine", "linear", "exponential" (to a hundredth) or "constant".
        warmup: steps over which the rates first rise.
        known_noise: tell the receiver the noise variance.
        watch_snr_db: the SNRs at which validation also logs the NMSE. By default the ends of the training range.

    Attributes:
        best: the "loss", "step" and "weights" of the best validation so far, the one before training included.
        skipped_steps: how many gradients were dropped.
    """

    def __init__(
        self,
        receiver: nn.Module,
        design: LearnedDesign | Design | None = None,
        *,
        loss: str | Loss = "nmse",
        lr: float = LR,
        design_lr: float = DESIGN_LR,
        clip: float = 5.0,
        optimizer: str | Mapping[str, Any] | Factory = "adam",
        schedule: str = "cosine",
        warmup: int = 0,
        known_noise: bool = True,
        watch_snr_db: Sequence[float] | None = None,
    ) -> None:
        super().__init__()
        require_module(receiver)
        for name, value in (("lr", lr), ("design_lr", design_lr), ("clip", clip)):
            require_number(name, value, 0, 1e6)
        self.receiver = receiver
        self.design = LearnedDesign(design, ()) if isinstance(design, Design) else design
        self.loss_name = loss if isinstance(loss, str) else getattr(loss, "__name__", type(loss).__name__)
        self._objective = loss if callable(loss) else choose("loss", loss, losses())
        self.needs_receiver = loss not in WITHOUT_RECEIVER
        # A checkpoint holds the rates, and is read as plain data, which a NumPy number is not.
        self.lr, self.design_lr, self.clip = float(lr), float(design_lr), float(clip)
        self.known_noise = known_noise
        self._make_optimizer, self._schedule = optimizer_factory(optimizer), rate_schedule(schedule, warmup)
        self.watch_snr_db = None if watch_snr_db is None else snr_points(watch_snr_db)
        self.best: dict[str, Any] = {"loss": math.inf, "step": 0, "weights": None}
        self.skipped_steps = self._steps = 0
        self._validated: list[float] = []
        self._source: Simulator | None = None
        if not self.parameter_groups():
            raise BdrisError("Nothing is set to learn. Give a list such as learn=[step,ridge,P,W].")

    def forward(self, batch: Batch, receiver: nn.Module | None = None) -> Estimate:
        """The estimate that the receiver, or another in its place, makes of a batch."""
        noise_var = batch.noise_var if self.known_noise else None
        return (self.receiver if receiver is None else receiver)(batch.Y, batch.design, batch.pilots, noise_var)

    def draw(self, source: Simulator | Batch, index: int = 0, snr_db: float | None = None) -> Batch:
        """A simulator's batch through the current design, made on this module's device; or a ready batch as it is."""
        if isinstance(source, Batch):
            if self.design is not None:
                raise BdrisError("These batches were not drawn through the learner's design. Use bd.TrainingData.")
            return source
        like = torch.empty(0, dtype=source.dtype, device=self.device)
        design = None if self.design is None else self.design(like)
        return replace(source, device=self.device).draw(index, design, snr_db)

    def loss(self, batch: Batch) -> Tensor:
        """The mean of the objective over a batch."""
        estimate: Any = self(batch) if self.needs_receiver else None
        return self._objective(batch, estimate).mean()

    def result(self) -> tuple[nn.Module, Design | None]:
        """Go back to the weights that validated best, and return the receiver, in eval mode, and the design.

        The design is in double precision on the CPU, and exactly on its grid of phases.
        """
        if self.best["weights"] is not None:
            self.load_state_dict(self.best["weights"])
        with torch.no_grad():
            design = None if self.design is None else self.design()
        if self._source is not None:
            remember_training(self.receiver, described(self, self._source), design, self._source.hardware)
        return self.receiver.eval(), design

    def configure_optimizers(self) -> Any:
        optimizer, steps = self._make_optimizer(self.parameter_groups()), self.trainer.estimated_stepping_batches
        self._steps = int(steps) if 0 < steps < math.inf else 10**12  # a run without an end keeps its full rates
        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: self._schedule(step, self._steps))
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def transfer_batch_to_device(self, batch: Any, device: torch.device, dataloader_idx: int) -> Any:
        return batch.to(device) if isinstance(batch, Batch) else batch

    def on_train_start(self) -> None:
        enter_training(self.receiver)
        for group in self.trainer.optimizers[0].param_groups:
            if self.global_step and self._steps:  # a run that is extended has stored the rates of its old end
                group["lr"] = group["initial_lr"] * self._schedule(self.global_step, self._steps)
        if self.global_step == 0 and self.trainer.is_global_zero:
            log_pictures(self)

    def on_train_end(self) -> None:
        if self.trainer.is_global_zero and any(group["name"] == "design" for group in self.parameter_groups()):
            log_pictures(self)

    def training_step(self, source: Simulator | Batch, batch_idx: int) -> Tensor:
        trainer, accumulated = self.trainer, self.trainer.accumulate_grad_batches
        index = (self.global_step * accumulated + batch_idx % accumulated) * trainer.world_size + self.global_rank
        if isinstance(source, Simulator):
            self._source = source
        with seeded(Random(getattr(source, "seed", 0), "network", index), self.device):
            loss = self.loss(self.draw(source, index))
        self.log("loss/train", loss, prog_bar=True)
        self.log("step", float(self.global_step))  # spares TensorBoard a chart of the epochs
        return loss

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        """Clip the gradient, or drop it if it is not finite. Ranks hold the same one by now, so they agree."""
        norm = nn.utils.clip_grad_norm_(self.parameters(), self.clip or math.inf)
        if not norm.isfinite():
            optimizer.zero_grad(set_to_none=True)
            self.skipped_steps += 1
        rates = zip(self.parameter_groups(), optimizer.param_groups, strict=False)
        self.log_dict({f"optimizer/{own['name']} lr": group["lr"] for own, group in rates})
        self.log_dict({"optimizer/gradient norm": norm, "optimizer/skipped steps": float(self.skipped_steps)})

    def validation_step(self, source: Simulator | Batch, batch_idx: int) -> None:
        self._validated.append(float(self.loss(self.draw(source, batch_idx))))
        if batch_idx == 0 and self.trainer.is_global_zero and self.loggers:
            log_validation(self, source)

    def on_validation_epoch_end(self) -> None:
        loss, self._validated = fmean(self._validated), []
        if self.best["weights"] is None or loss < self.best["loss"]:
            weights = {name: value.cpu().clone() for name, value in self.state_dict().items()}
            self.best = {"loss": math.inf if math.isnan(loss) else loss, "step": self.global_step, "weights": weights}
        # Logged by hand, because Lightning's own entry would be one step early, and absent before training.
        self.log(VALIDATION_LOSS, loss, prog_bar=True, logger=False, sync_dist=True)
        for logger in self.loggers:
            logger.log_metrics({VALIDATION_LOSS: loss}, self.global_step)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["bdris"] = {"format_version": CHECKPOINT_VERSION, "best": self.best, "skipped": self.skipped_steps}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if checkpoint.get("bdris", {}).get("format_version") != CHECKPOINT_VERSION:
            raise BdrisError("last.ckpt is from a later release or another program. Upgrade, or pass overwrite=true.")
        self.best, self.skipped_steps = checkpoint["bdris"]["best"], checkpoint["bdris"]["skipped"]

    def parameter_groups(self) -> list[dict[str, Any]]:
        """What learns, for the optimiser. A phase has no size to decay, so the design is spared that."""
        receiver = self.receiver.parameters() if self.needs_receiver else ()
        design = self.design.parameters() if self.design is not None else ()
        groups: list[dict[str, Any]] = [
            {"name": "receiver", "params": [p for p in receiver if p.requires_grad], "lr": self.lr},
            {
                "name": "design",
                "params": [p for p in design if p.requires_grad],
                "lr": self.design_lr,
                "weight_decay": 0,
            },
        ]
        return [group for group in groups if group["params"]]


def require_module(receiver: object) -> None:
    if isinstance(receiver, tuple):
        raise BdrisError(
            "receiver is a tuple, such as the pair that `train` and `load` return. Give its module alone, and its "
            "design to the simulator: bd.train(receiver, bd.Simulator(system, design))."
        )
    if not isinstance(receiver, nn.Module):
        raise BdrisError(f"receiver is {brief(receiver)}; give a module, such as bd.Tucker(layers=5, learn=['step']).")


def described(learner: Learner, link: Simulator) -> Config:
    """The link, what learns on it, and by which loss, in the words of the config files."""
    learn = [*getattr(learner.receiver, "learn", ()), *getattr(learner.design, "learn", ())]
    training = {"snr_db": [float(end) for end in listed(link.snr_db)]}
    return describe(link) | {"learn": learn, "loss": learner.loss_name, "train": training}


@contextmanager
def seeded(random: Random, device: torch.device) -> Iterator[None]:
    """Dropout draws from the global generator. Seeding that for each step lets a run repeat, and resume, exactly."""
    on_gpu = device.type == "cuda"
    with torch.random.fork_rng(devices=[device] if on_gpu else []):
        seed = int(random.integers(1 << 62))
        torch.default_generator.manual_seed(seed)
        if on_gpu:
            torch.cuda.default_generators[device.index or 0].manual_seed(seed)
        yield
