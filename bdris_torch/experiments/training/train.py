"""`train`: learning a receiver and a design from Python."""

import logging
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Trainer
from torch import nn

from bdris_torch.errors import BdrisError, BdrisWarning, choose
from bdris_torch.experiments.fingerprint import fingerprint
from bdris_torch.experiments.folders import continues, open_record
from bdris_torch.experiments.identifiable import require_identifiable
from bdris_torch.experiments.methods import SemiBlind
from bdris_torch.experiments.record import Record
from bdris_torch.experiments.settings import Config, listed
from bdris_torch.experiments.sites import Captures, fit_priors, learn_site
from bdris_torch.experiments.training.data import TrainingData
from bdris_torch.experiments.training.design import DESIGN_PARTS, LearnedDesign
from bdris_torch.experiments.training.engine import CHECKPOINT, fit, make_trainer
from bdris_torch.experiments.training.extras import make_callbacks, make_loggers
from bdris_torch.experiments.training.module import Learner
from bdris_torch.experiments.training.ranks import is_first_rank
from bdris_torch.files.description import describe
from bdris_torch.files.designs import write_design
from bdris_torch.files.models import remember_config, require_alphabet, save
from bdris_torch.receivers.names import recipe_of
from bdris_torch.registry import accepted
from bdris_torch.solvers.schedule import LEARNABLE
from bdris_torch.system.design import Design, Scattering
from bdris_torch.system.simulator import Simulator

log = logging.getLogger(__name__)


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
    folder, extra = None if folder is None else Path(folder), dict(trainer or {})
    logger = extra.pop("logger", "tensorboard" if logger is None and folder else logger)
    hooks = make_callbacks([*listed(callbacks), *listed(extra.pop("callbacks", ()))], folder)
    usual = {"enable_progress_bar": progress, "log_every_n_steps": min(10, data.validate_every)}
    outputs = {"logger": make_loggers(logger, folder) or False, "callbacks": hooks}
    engine = make_trainer(steps, torch.device(data.simulator.device), folder, usual | extra | outputs)

    config = _described(learner, data, steps, options) | {"trainer": _plain(extra)}
    link = data.simulator
    own = {key: value for key, value in options.items() if key not in _plain(options)}
    inputs = [fingerprint(receiver, own, link.design, link.channel, link.hardware, weights=False)]
    record = Record(None if extra.get("fast_dev_run") else folder, config, inputs if folder else [])
    if folder:
        recipe_of(receiver)  # refuses now what could not be saved after training
    trained = run(engine, learner, data, record, overwrite=overwrite)
    if record.complete:
        message = f"'{folder}' holds this run, finished, so its weights were loaded. overwrite=True trains afresh."
        warnings.warn(message, BdrisWarning, stacklevel=2)
    if is_first_rank():
        record.complete = True
        record.save()
    return trained


def prepare(
    receiver: nn.Module,
    simulator: Simulator,
    learn: Sequence[str],
    force: bool,
    options: Mapping[str, Any],
    captures: Captures | None = None,
) -> tuple[Learner, TrainingData]:
    """The module and the data of a run. Each option goes to the class that takes it, and all is checked here."""
    takers = {name: part for part in (LearnedDesign, Learner, TrainingData) for name in accepted(part)}
    takers = {name: part for name, part in takers.items() if name not in ("start", "learn", "design")}
    routed: dict[type, dict[str, Any]] = {LearnedDesign: {}, Learner: {}, TrainingData: {}}
    for name, value in options.items():
        routed[choose("option of train", name, takers)][name] = value
    data = TrainingData(simulator, **routed[TrainingData])
    if captures is not None:
        data = TrainingData(learn_site(receiver, simulator, captures), **routed[TrainingData])
    fit_priors(receiver, data.simulator)
    start = replace(simulator, device="cpu", dtype=torch.complex128).fixed_design
    design = LearnedDesign(start, _design_parts(listed(learn), receiver), **routed[LearnedDesign])
    learner = Learner(receiver, design, **routed[Learner])

    system = simulator.system
    if learner.loss_name == "composite" and start.groups == start.N:
        raise BdrisError("This design determines the composite channel only after calibration; pass cal_blocks=4.")
    if learner.loss_name == "coherence" and isinstance(simulator.told(start), Scattering):
        raise BdrisError("The coherence is that of Ψ, which only the paper's form S·diag(p) has. Use loss=crb.")
    if learner.loss_name == "symbols" and system.T == system.pilot_rows:
        raise BdrisError("Every row of X is known, so there is no symbol loss. Raise system.T.")
    require_alphabet(receiver, system.modulation)
    require_identifiable(SemiBlind(type(receiver).__name__, simulator, "", receiver), force=force)
    return learner, data


def run(
    trainer: Trainer,
    learner: Learner,
    data: TrainingData,
    record: Record,
    *,
    overwrite: bool,
    inputs: Sequence[Path] = (),
) -> tuple[nn.Module, Design]:
    """Open the record's folder, train on from its checkpoint, keep the best weights, and write the model there."""
    resumes = continues(record, overwrite=overwrite)  # known to every rank before the first may clear the folder
    if is_first_rank():
        open_record(record, overwrite=overwrite, inputs=inputs)
    checkpoint = record.folder / CHECKPOINT if record.folder and resumes else None
    fit(trainer, learner, data, checkpoint if checkpoint and checkpoint.exists() else None)
    receiver, design = learner.result()
    assert design is not None
    remember_config(receiver, record.config | {"output_dir": None, "overwrite": False})
    if is_first_rank():
        if record.folder is not None:
            save(record.folder / "model.npz", receiver, design, hardware=data.simulator.hardware, overwrite=True)
            write_design(record.folder / "design.mat", design, overwrite=True)
        best, skipped = learner.best, learner.skipped_steps
        kept = (
            f"step {best['step']}, whose validation loss is {best['loss']:.2f}" if best["weights"] else "the last step"
        )
        log.info(f"Kept the weights of {kept}. {skipped} step(s) were skipped for a gradient that was not finite.")
    if learner.best["weights"] and learner.best["step"] == 0 and not trainer.fast_dev_run:  # type: ignore[attr-defined]
        message = "No step validated better than the start, so the untrained weights were kept. Try lower rates."
        warnings.warn(message, BdrisWarning, stacklevel=2)
    return receiver, design


def _design_parts(learn: list[str], receiver: nn.Module) -> list[str]:
    """The list may also name what the receiver learns, as the command's does."""
    own = {part for module in getattr(receiver, "modules", list)() for part in getattr(module, "learn", ())}
    for part in learn:
        choose("entry of learn", part, dict.fromkeys((*DESIGN_PARTS, *LEARNABLE)))
        if part not in (*DESIGN_PARTS, *own):
            raise BdrisError(f"This receiver has no '{part}' to learn. Build it so: bd.Tucker(learn=['{part}'], ...).")
    return [part for part in learn if part in DESIGN_PARTS]


def _described(learner: Learner, data: TrainingData, steps: int, options: Mapping[str, Any]) -> Config:
    learn = [*getattr(learner.receiver, "learn", ()), *getattr(learner.design, "learn", ())]
    settings = _plain(options) | {"steps": int(steps), "snr_db": [float(end) for end in listed(data.simulator.snr_db)]}
    return describe(data.simulator) | {"learn": learn, "loss": learner.loss_name, "train": settings}


def _plain(options: Mapping[str, Any]) -> Config:
    return {key: value for key, value in options.items() if type(value) in (str, int, float, bool)}
