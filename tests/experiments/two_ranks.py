"""Run by a test, once for each rank: train, and save what this rank saw."""

import sys

import psutil
import torch

from bdris_torch.experiments.training.engine import fit
from tests.experiments.test_training import prepared

trainer, learner, data = prepared(" ".join(sys.argv[1:]))
seen, objective, guard = {}, learner._objective, learner.on_before_optimizer_step


def watch_data(batch, estimate):
    if torch.is_grad_enabled():
        seen.setdefault("Y", batch.Y.detach())
    return objective(batch, estimate)


def watch_gradient(optimizer):
    seen.setdefault("gradient", torch.cat([p.grad.flatten() for p in learner.parameters()]))
    seen["listening"] = [c.laddr.ip for c in psutil.Process().net_connections() if c.status == "LISTEN"]
    guard(optimizer)


def save():
    seen["weights"] = torch.cat([p.detach().flatten() for p in learner.parameters()])
    torch.save(seen, f"rank{learner.global_rank}.pt")


learner._objective, learner.on_before_optimizer_step, learner.on_train_end = watch_data, watch_gradient, save
fit(trainer, learner, data)
