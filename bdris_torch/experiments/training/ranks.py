"""Training on several processes: who writes, whether the launcher agrees, and how local ranks meet."""

import os
import socket

import torch
from lightning.pytorch.plugins.environments import SLURMEnvironment
from lightning.pytorch.strategies import DDPStrategy

from bdris_torch.errors import BdrisError, require_count

MEETING_PLACE = "BDRIS_RENDEZVOUS"
MOST_NODES = 4096
RANKS_ON_ANY_MACHINE = 16
"""A machine may run so many ranks, or one for each of its cores if that is more."""


def is_first_rank() -> bool:
    """Whether this process writes the outputs. Known from the launcher's variables before any rank meets."""
    return all(os.environ.get(name, "0") == "0" for name in ("RANK", "LOCAL_RANK", "NODE_RANK", "SLURM_PROCID"))


def require_ranks(devices: int, nodes: int, device: torch.device) -> None:
    """Under Slurm or torchrun, Lightning runs the ranks that the launcher started, whatever it was asked for."""
    require_count("nodes", nodes, high=MOST_NODES)
    require_count("devices", devices, high=max(RANKS_ON_ANY_MACHINE, os.cpu_count() or 1))
    if device.type == "cuda" and devices > torch.cuda.device_count():
        raise BdrisError(f"train.devices is {devices}, but there are {torch.cuda.device_count()} GPUs. Lower it.")
    ranks, started = devices * nodes, None
    if "TORCHELASTIC_RUN_ID" in os.environ:
        started = os.environ.get("WORLD_SIZE")
    elif SLURMEnvironment.detect():  # a batch script may hold more tasks than its one process uses
        started = os.environ.get("SLURM_NTASKS" if ranks > 1 else "SLURM_STEP_NUM_TASKS")
    if started is not None and int(started) != ranks:
        raise BdrisError(
            f"train.devices × train.nodes is {ranks}, but the launcher started {started} task(s). Start one task for "
            f"each device, as in srun --nodes={nodes} --ntasks-per-node={devices}, or change train.devices."
        )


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
