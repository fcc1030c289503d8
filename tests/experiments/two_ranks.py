"""Run by a test, once for each rank: train, and save what this rank saw."""

import sys
from pathlib import Path

import psutil
import torch

from bdris_torch.cli.compose import Request
from bdris_torch.experiments.training.engine import fit
from bdris_torch.experiments.training.train import build_learner

learner, _ = build_learner(Request("train", sys.argv[1:]).compose()[0])
seen, objective, guard = {}, learner.objective, learner.on_before_optimizer_step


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


learner.objective, learner.on_before_optimizer_step, learner.on_train_end = watch_data, watch_gradient, save
fit(learner, learner.config, torch.device("cpu"), Path("out"))
