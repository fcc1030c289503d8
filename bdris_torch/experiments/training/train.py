"""`train`: learning a receiver and a design from Python."""

import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import nn

from bdris_torch.errors import BdrisWarning
from bdris_torch.experiments.runs.fingerprint import fingerprint
from bdris_torch.experiments.runs.record import Record
from bdris_torch.experiments.settings import Config, listed
from bdris_torch.experiments.sites import Captures
from bdris_torch.experiments.training.engine import make_trainer
from bdris_torch.experiments.training.extras import make_callbacks, make_loggers
from bdris_torch.experiments.training.module import described
from bdris_torch.experiments.training.ranks import is_first_rank
from bdris_torch.experiments.training.runs import prepare, run
from bdris_torch.files.models import storable_recipe
from bdris_torch.files.origin import trained_config
from bdris_torch.system.design import Design
from bdris_torch.system.simulator import Simulator


def train(
    receiver: nn.Module,
    simulator: Simulator | None = None,
    *,
    learn: Sequence[str] = ("P", "W"),
    steps: int = 600,
    captures: Captures | None = None,
    logger: Any = None,
    callbacks: Sequence[Any] = (),
    trainer: Mapping[str, Any] | None = None,
    force: bool = False,
    folder: str | Path | None = None,
    overwrite: bool = False,
    progress: bool = True,
    **options: Any,
) -> tuple[nn.Module, Design]:
    """Train a receiver, in place, together with the design of its link.

    Training and validation use other trials than `evaluate` does, and other users of a `Bank`.

    Args:
        receiver: a module. All of its parameters that require a gradient learn. A built-in prior that knows no
            channels yet is first fitted to the training channels.
        simulator: the link, with the design to start from, the range of SNR and the batch size. A "random" design
            is drawn once.
        learn: the parts of the design that learn: any of "P", "W" and "calibration". Where each block has a matrix
            of its own, "P" or "Theta" stands for those matrices.
        steps: of the optimiser.
        captures: noisy captures of a site, as a file or as `read_capture` returns them. The receiver's priors are
            then fitted to those alone, and training draws its channels from the priors, not from the simulator.
        logger: "tensorboard", "csv", a Lightning logger, a list of those, or False. By default TensorBoard's,
            if there is a folder.
        callbacks: "early_stopping", "learning_rate", mappings such as {"name": "early_stopping", "patience": 5},
            or Lightning callbacks.
        trainer: more arguments of Lightning's `Trainer`, such as {"accumulate_grad_batches": 4}.
        force: train a receiver that cannot be identified, which is otherwise refused.
        folder: where to write model.npz, design.mat, the checkpoint and the logs. The same call resumes a run
            there, and more steps extend it. By default nothing is written.
        overwrite: replace another run in that folder.
        progress: show a progress bar.
        **options: `loss`, `lr`, `design_lr`, `clip`, `optimizer`, `schedule`, `warmup`, `known_noise` and
            `watch_snr_db` of `Learner`; `batch_size`, `snr_db`, `validate_every` and `validation_trials` of
            `TrainingData`; `phase_bits` and `W_limit` of `LearnedDesign`.

    Returns:
        The receiver, in eval mode, and the design, as they were when they validated best.
    """
    simulator = Simulator() if simulator is None else simulator
    learner, data = prepare(receiver, simulator, learn, force, options, captures)
    if trained_config(receiver) and {weight.requires_grad for weight in receiver.parameters()} == {False}:
        message = "The receiver is frozen, as `load` leaves it, so only the design learns. Call its requires_grad_()."
        warnings.warn(message, BdrisWarning, stacklevel=2)
    folder, extra = None if folder is None else Path(folder), dict(trainer or {})
    logger = extra.pop("logger", "tensorboard" if logger is None and folder else logger)
    hooks = make_callbacks([*listed(callbacks), *listed(extra.pop("callbacks", ()))], folder)
    usual = {"enable_progress_bar": progress, "log_every_n_steps": min(10, data.validate_every)}
    outputs = {"logger": make_loggers(logger, folder) or False, "callbacks": hooks}
    engine = make_trainer(steps, torch.device(data.simulator.device), folder, usual | extra | outputs)

    link = data.simulator
    config = described(learner, link) | {"trainer": _plain(extra)}
    config["train"] = _plain(options) | config["train"] | {"steps": int(steps)}
    own = {key: value for key, value in options.items() if key not in _plain(options)}
    inputs = [fingerprint(receiver, own, link.design, link.channel, link.hardware, weights=False)]
    record = Record(None if extra.get("fast_dev_run") else folder, config, inputs if folder else [])
    if folder:
        storable_recipe(receiver)  # refuses now what could not be saved after training
    trained = run(engine, learner, data, record, overwrite=overwrite)
    if record.complete:
        message = f"'{folder}' holds this run, finished, so its weights were loaded. overwrite=True trains afresh."
        warnings.warn(message, BdrisWarning, stacklevel=2)
    if is_first_rank():
        record.complete = True
        record.save()
    return trained


def _plain(options: Mapping[str, Any]) -> Config:
    return {key: value for key, value in options.items() if type(value) in (str, int, float, bool)}
