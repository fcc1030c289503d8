"""Checking a checkpoint of release 0.1 or 0.2, whose record has no digests of the user's objects."""

import copy
import math
from statistics import fmean
from typing import Any

import torch
from lightning.pytorch import Trainer

from bdris_torch.experiments.evaluation.semi_blind import evaluating
from bdris_torch.experiments.sites import is_learned_site, priors_in
from bdris_torch.experiments.training.data import TrainingData
from bdris_torch.experiments.training.module import Learner

TOLERANCE = 0.01
"""Of the validation loss, which is usually in dB. The same weights on the same trials repeat it to rounding."""


@torch.no_grad()
def changes_since(checkpoint: dict[str, Any], trainer: Trainer, learner: Learner, data: TrainingData) -> list[str]:
    """What shows that this learner is not the one that wrote the checkpoint. It is left with the weights it has."""
    if not _has_same_frozen_weights(learner, checkpoint["state_dict"]):
        return ["the frozen weights"]
    best = checkpoint.get("bdris", {}).get("best", {})
    if not best.get("weights") or not math.isfinite(best["loss"]) or is_learned_site(data.simulator):
        return []  # the channels of a learned site are fitted anew, and a release may fit them better
    own_weights = copy.deepcopy(learner.state_dict())
    try:
        try:
            learner.load_state_dict(best["weights"])
        except RuntimeError:
            return ["the names or the shapes of the weights"]
        loss = _validation_loss(trainer, learner, data)
    finally:
        learner.load_state_dict(own_weights)
    if math.isclose(loss, best["loss"], rel_tol=1e-3, abs_tol=TOLERANCE):
        return []
    return ["the validation loss that the stored weights give"]


def _has_same_frozen_weights(learner: Learner, stored: dict[str, torch.Tensor]) -> bool:
    """A built-in prior's weights are fitted, not given, so they do not count."""
    fitted = {weight for _, prior in priors_in(learner.receiver) for weight in prior.parameters()}
    for name, weight in learner.named_parameters():
        if weight.requires_grad or weight in fitted:
            continue
        if name not in stored or not torch.equal(weight.cpu(), stored[name]):
            return False
    return True


def _validation_loss(trainer: Trainer, learner: Learner, data: TrainingData) -> float:
    limit = trainer.limit_val_batches
    batches = limit if isinstance(limit, int) else 1
    learner.to(torch.device(data.simulator.device))
    with evaluating(learner):
        return fmean(float(learner.loss(learner.draw(data.validation, index))) for index in range(batches))
