"""`train`: learning a receiver and a design from Python."""

import math
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import nn

from bdris_torch.errors import BdrisWarning
from bdris_torch.experiments.runs.fingerprint import Architecture, Weights
from bdris_torch.experiments.runs.folders import STARTING_WEIGHTS, Run
from bdris_torch.experiments.runs.identity import Objects, duration, link_objects, registered_in
from bdris_torch.experiments.runs.record import INCIDENTAL
from bdris_torch.experiments.runs.sources import file_digest
from bdris_torch.experiments.settings import Config, listed
from bdris_torch.experiments.sites import Captures
from bdris_torch.experiments.training.data import require_simulator
from bdris_torch.experiments.training.engine import make_trainer
from bdris_torch.experiments.training.extras import can_change_training
from bdris_torch.experiments.training.modes import training_modes
from bdris_torch.experiments.training.module import described, require_module
from bdris_torch.experiments.training.procedure import prepare, run_training
from bdris_torch.experiments.training.ranks import is_first_rank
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
            there, and more steps, or a higher `max_epochs` or `max_time` of the trainer, extend it. A call that
            differs in anything else, code and starting weights included, is refused. By default nothing is written.
        overwrite: replace another run in that folder.
        progress: show a progress bar.
        **options: `loss`, `lr`, `design_lr`, `clip`, `optimizer`, `schedule`, `warmup`, `known_noise` and
            `watch_snr_db` of `Learner`; `batch_size`, `snr_db`, `validate_every` and `validation_trials` of
            `TrainingData`; `phase_bits` and `W_limit` of `LearnedDesign`.

    Returns:
        The receiver, in eval mode and on the device that it came on, and the design, as they were when they
        validated best.
    """
    simulator = Simulator() if simulator is None else simulator
    require_module(receiver)
    require_simulator(simulator)
    folder = None if folder is None else Path(folder)
    arguments = _trainer_arguments(trainer or {})
    if logger is None and folder is not None:
        logger = "tensorboard"
    logger = arguments.pop("logger", logger)
    callbacks = [*listed(callbacks), *listed(arguments.pop("callbacks", ()))]

    def find_objects() -> dict[str, object]:
        if folder is None:
            return {}
        return _receiver_objects(receiver) | link_objects([simulator]) | _rest(captures, options, arguments, callbacks)

    objects = Objects(find_objects)  # before `prepare` fits the receiver's priors
    learner, data = prepare(receiver, simulator, learn, force, options, captures)
    if trained_config(receiver) and {weight.requires_grad for weight in receiver.parameters()} == {False}:
        message = "The receiver is frozen, as `load` leaves it, so only the design learns. Call its requires_grad_()."
        warnings.warn(message, BdrisWarning, stacklevel=2)
    all_arguments = {"enable_progress_bar": progress, **arguments, "logger": logger, "callbacks": callbacks}
    device = torch.device(simulator.device)
    engine = make_trainer(steps, device, folder, all_arguments, validate_every=data.validate_every)
    if folder is not None:
        storable_recipe(receiver)  # refuses now what could not be saved after training

    config = described(learner, data.simulator) | {"trainer": _plain(arguments)}
    config["train"] = _plain(options) | config["train"] | {"steps": int(steps)}
    run = Run(None if arguments.get("fast_dev_run") else folder, config, objects=objects, overwrite=overwrite)
    trained = run_training(engine, learner, data, run)
    if run.record.complete:
        message = f"'{folder}' holds this run, finished, so its weights were loaded. overwrite=True trains afresh."
        warnings.warn(message, BdrisWarning, stacklevel=2)
    if is_first_rank():
        run.record.complete = True
        run.record.save()
    return trained


def _trainer_arguments(trainer: Mapping[str, Any]) -> dict[str, Any]:
    """With max_time as text, in which form the record can hold it and tell a higher limit from a lower one."""
    arguments = dict(trainer)
    if not isinstance(arguments.get("max_time"), str | None):
        time = duration(arguments["max_time"])
        minutes, seconds = divmod(time.seconds + math.ceil(time.microseconds / 1e6), 60)
        arguments["max_time"] = f"{time.days:02}:{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    return arguments


def _receiver_objects(receiver: nn.Module) -> dict[str, object]:
    modes = training_modes(receiver)
    return {
        "the receiver": Architecture(receiver),
        STARTING_WEIGHTS: Weights(receiver),
        "which weights learn": [name for name, weight in receiver.named_parameters() if weight.requires_grad],
        "the layers in eval mode": [name for name, module in receiver.named_modules() if not modes[module]],
    }


def _rest(captures: Captures | None, options: Config, arguments: Config, callbacks: list[Any]) -> dict[str, object]:
    """The objects among the other arguments of `train`. Numbers and names stand in the config."""
    objects: dict[str, object] = {"the captures": captures}
    if isinstance(captures, str | Path) and Path(captures).is_file():
        objects["the captures"] = file_digest(Path(captures))
    objects["the callbacks"] = list(filter(can_change_training, callbacks))
    counting = {key: value for key, value in arguments.items() if f"trainer.{key}" not in INCIDENTAL}
    for name, chosen in (("the options", options), ("the trainer's arguments", counting)):
        objects[name] = [
            (key, chosen[key]) for key in sorted(chosen.keys() - _plain(chosen)) if chosen[key] is not None
        ]
    return objects | registered_in(options, callbacks)


def _plain(options: Mapping[str, Any]) -> Config:
    return {key: value for key, value in options.items() if type(value) in (str, int, float, bool)}
