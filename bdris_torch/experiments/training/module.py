"""The Lightning module: a receiver and a design, trained on the simulator."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import lightning
import matplotlib as mpl
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader

from bdris_torch.analysis.metrics import cascade_nmse
from bdris_torch.errors import BdrisError
from bdris_torch.experiments.link import Link
from bdris_torch.experiments.settings import Config, snr_points
from bdris_torch.experiments.training.design import LearnedDesign
from bdris_torch.experiments.training.losses import WITHOUT_RECEIVER, column_products, decibels, losses
from bdris_torch.receivers.base import Iterative
from bdris_torch.receivers.estimate import Estimate
from bdris_torch.system.design import Design
from bdris_torch.system.simulator import Batch

CHECKPOINT, CHECKPOINT_VERSION = "last.ckpt", 1


class Learner(lightning.LightningModule):
    """Step s of rank r trains on batch s·ranks + r, so the data do not depend on restarts.

    `best` keeps the weights that validated best, the untrained ones included.
    """

    def __init__(self, receiver: nn.Module, design: LearnedDesign, link: Link, config: Config) -> None:
        super().__init__()
        self.receiver, self.design, self.link, self.config = receiver, design, link, config
        self.settings, self.objective = config["train"], losses()[config["loss"]]
        self.best: dict[str, Any] = {"loss": math.inf, "step": 0, "weights": None}
        self.skipped_steps = 0
        self._sources = {
            split: replace(link.split(split), batch_size=self.settings[size], snr_db=self.settings["snr_db"])
            for split, size in (("train", "batch_size"), ("validation", "validation_trials"))
        }

    def draw(self, split: str, index: int, snr_db: Any = None) -> Batch:
        """A batch through the current design, made on this module's device."""
        source = replace(self._sources[split], device=self.device)
        return source.draw(index, self.design(torch.empty(0, dtype=source.dtype, device=self.device)), snr_db)

    def receive(self, batch: Batch, receiver: nn.Module | None = None) -> Estimate:
        noise_var = batch.noise_var if self.config["known_noise"] else None
        return (self.receiver if receiver is None else receiver)(batch.Y, batch.design, batch.pilots, noise_var)

    def loss(self, batch: Batch) -> Tensor:
        estimate: Any = None if self.config["loss"] in WITHOUT_RECEIVER else self.receive(batch)
        return self.objective(batch, estimate).mean()

    def train_dataloader(self) -> DataLoader[int]:
        return DataLoader(range(self.settings["steps"]), batch_size=None)  # type: ignore[arg-type]

    def training_step(self, *_: object) -> Tensor:
        loss = self.loss(self.draw("train", self.global_step * self.trainer.world_size + self.global_rank))
        self.log("loss/train", loss, prog_bar=True)
        self.log("step", float(self.global_step))  # spares TensorBoard a chart of the one epoch
        return loss

    def configure_optimizers(self) -> Any:
        groups = [
            {"params": [p for p in part.parameters() if p.requires_grad], "lr": self.settings[rate]}
            for part, rate in ((self.receiver, "lr"), (self.design, "design_lr"))
        ]
        optimiser, steps = (
            torch.optim.Adam([group for group in groups if group["params"]]),
            self.settings["steps"],
        )
        schedule = torch.optim.lr_scheduler.LambdaLR(optimiser, lambda step: (1 + math.cos(math.pi * step / steps)) / 2)
        return {"optimizer": optimiser, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        """Clip the gradient, or drop it if it is not finite. Ranks hold the same one by now, so they agree."""
        if not nn.utils.clip_grad_norm_(self.parameters(), self.settings["clip"]).isfinite():
            optimizer.zero_grad(set_to_none=True)
            self.skipped_steps += 1
        self.log("skipped_steps", float(self.skipped_steps))

    def on_train_start(self) -> None:
        if self.best["weights"] is None:
            self._validate()

    def on_train_batch_end(self, *_: object) -> None:
        if self.global_step % self.settings["validate_every"] == 0 or self.global_step == self.settings["steps"]:
            self._validate()
            self.trainer.save_checkpoint(Path(self.trainer.default_root_dir) / CHECKPOINT, weights_only=False)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["bdris"] = {
            "format_version": CHECKPOINT_VERSION,
            "best": self.best,
            "skipped": self.skipped_steps,
        }

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if checkpoint.get("bdris", {}).get("format_version") != CHECKPOINT_VERSION:
            raise BdrisError("last.ckpt is from a later release or another program. Upgrade, or pass overwrite=true.")
        self.best, self.skipped_steps = checkpoint["bdris"]["best"], checkpoint["bdris"]["skipped"]

    @torch.no_grad()
    def _validate(self) -> None:
        loss = float(self.loss(self.draw("validation", 0)))
        if self.best["weights"] is None or loss < self.best["loss"]:
            weights = {name: value.cpu().clone() for name, value in self.state_dict().items()}
            self.best = {
                "loss": math.inf if math.isnan(loss) else loss,
                "step": self.global_step,
                "weights": weights,
            }
        if self.trainer.is_global_zero and self.logger is not None:
            self._show(loss, self.logger.experiment)  # type: ignore[attr-defined]

    def _show(self, loss: float, board: Any) -> None:
        def error(batch: Batch, receiver: nn.Module | None = None) -> Tensor:
            return decibels(cascade_nmse(self.receive(batch, receiver), batch, batch.design.S).mean())

        step = self.global_step
        board.add_scalar("loss/validation", loss, step)
        for snr_db in snr_points(self.config):
            batch = self.draw("validation", 0, snr_db)
            board.add_scalar(f"validation_nmse_db_by_snr/{snr_db:g} dB", error(batch), step)
        if isinstance(self.receiver, Iterative):
            for layer in range(1, (self.receiver.layers or 0) + 1):
                tag = f"validation_nmse_db_by_layer_at_{snr_db:g}_dB/layer {layer}"
                board.add_scalar(tag, error(batch, self.receiver.truncated(layer)), step)
        for name, picture in pictures(batch.design).items():
            board.add_image(f"design/{name}", picture, step, dataformats="HWC")
        board.flush()


def pictures(design: Design) -> dict[str, Any]:
    """RGB images: P's phases on a cyclic scale, blocks down; and |ΨᴴΨ| from dark (zero) to bright (one)."""
    shades = {
        "phases of P": ("twilight", design.P.angle() / (2 * math.pi) + 0.5),
        "ΨᴴΨ": ("viridis", column_products(design.P, design.W).abs()),
    }
    images = {}
    for name, (colours, values) in shades.items():
        zoom = max(1, 256 // max(values.shape))
        enlarged = values.repeat_interleave(zoom, 0).repeat_interleave(zoom, 1)
        images[name] = mpl.colormaps[colours](enlarged.numpy(force=True))[..., :3]
    return images
