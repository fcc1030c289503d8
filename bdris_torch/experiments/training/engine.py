"""Lightning's trainer as this project needs it: safe checkpoints, and ranks that stay on their machine."""

import logging
import os
import socket
import tempfile
import warnings
from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.pytorch.callbacks import TQDMProgressBar
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.plugins import TorchCheckpointIO
from lightning.pytorch.strategies import DDPStrategy

from bdris_torch.errors import BdrisError
from bdris_torch.experiments.settings import Config
from bdris_torch.experiments.training.module import CHECKPOINT
from bdris_torch.files.atomic import atomic_path

MEETING_PLACE = "BDRIS_RENDEZVOUS"


def is_first_rank() -> bool:
    """Whether this process writes the outputs. Known from the launcher's variables before any rank meets."""
    return all(os.environ.get(name, "0") == "0" for name in ("RANK", "LOCAL_RANK", "NODE_RANK", "SLURM_PROCID"))


class PlainCheckpoints(TorchCheckpointIO):
    """Written whole or not at all, and read as tensors and plain data only."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        with atomic_path(path, overwrite=True) as temporary:
            torch.save(checkpoint, temporary)

    def load_checkpoint(self, path: Any, *_: Any, **__: Any) -> dict[str, Any]:
        try:
            return dict(torch.load(path, map_location="cpu", weights_only=True))
        except Exception as error:
            raise BdrisError(f"'{path}' is not a readable checkpoint. Delete it to train from the start.") from error


class LocalDDP(DDPStrategy):
    """Ranks that Lightning starts on one machine meet through a file and talk over loopback.

    Lightning's own meeting point is a server that listens on every interface. Ranks started by Slurm or
    torchrun keep the launcher's arrangement.
    """

    def setup_distributed(self) -> None:
        if MEETING_PLACE in os.environ and self.num_nodes == 1:
            loopback = next(name for _, name in socket.if_nameindex() if name.startswith("lo"))
            os.environ.update(GLOO_SOCKET_IFNAME=loopback, NCCL_SOCKET_IFNAME=loopback)
            self.set_world_ranks()
            store = torch.distributed.FileStore(os.environ[MEETING_PLACE], self.world_size)
            backend = self._get_process_group_backend()
            torch.distributed.init_process_group(
                backend, store=store, rank=self.global_rank, world_size=self.world_size
            )
        super().setup_distributed()


def fit(learner: lightning.LightningModule, config: Config, device: torch.device, folder: Path) -> None:
    """Train, from the folder's checkpoint if it has one."""
    settings, checkpoint = config["train"], folder / CHECKPOINT
    devices, nodes = settings["devices"], settings["nodes"]
    if device.type == "cuda" and devices > torch.cuda.device_count():
        raise BdrisError(f"train.devices is {devices}, but there are {torch.cuda.device_count()} GPUs. Lower it.")
    logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
    with tempfile.TemporaryDirectory() as scratch, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="lightning|torch.optim")  # advice that does not apply to a simulator
        trainer = lightning.Trainer(
            accelerator=device.type,
            devices=[device.index] if device.index and devices == 1 else devices,
            num_nodes=nodes,
            strategy=LocalDDP() if devices * nodes > 1 else "auto",
            max_steps=settings["steps"],
            logger=TensorBoardLogger(folder, name="tensorboard", version="", default_hp_metric=False),
            log_every_n_steps=min(10, settings["validate_every"]),
            callbacks=[TQDMProgressBar(refresh_rate=20)],
            default_root_dir=folder,
            enable_checkpointing=False,  # the learner saves one whenever it validates
            plugins=[PlainCheckpoints()],
            use_distributed_sampler=False,
            enable_model_summary=False,
        )
        environment = getattr(trainer.strategy, "cluster_environment", None)
        if environment and not environment.creates_processes_externally:
            os.environ[MEETING_PLACE] = str(Path(scratch) / "ranks")
        trainer.fit(learner, ckpt_path=checkpoint if checkpoint.exists() and not config["overwrite"] else None)
        if torch.distributed.is_initialized():
            trainer.strategy.barrier()
            torch.distributed.destroy_process_group()
