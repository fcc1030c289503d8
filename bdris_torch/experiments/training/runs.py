"""The steps of a training run, which `train` and `bdris train` share."""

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
from bdris_torch.experiments.evaluation.identifiable import require_identifiable
from bdris_torch.experiments.evaluation.methods import SemiBlind
from bdris_torch.experiments.evaluation.rivals import usual_rivals
from bdris_torch.experiments.runs.folders import continues, open_record
from bdris_torch.experiments.runs.record import Record
from bdris_torch.experiments.settings import listed
from bdris_torch.experiments.sites import Captures, fit_priors, learn_site, priors_in
from bdris_torch.experiments.training.checkpoints import CHECKPOINT
from bdris_torch.experiments.training.data import TrainingData
from bdris_torch.experiments.training.design import LearnedDesign
from bdris_torch.experiments.training.engine import fit
from bdris_torch.experiments.training.module import Learner
from bdris_torch.experiments.training.ranks import is_first_rank
from bdris_torch.files.atomic import remove
from bdris_torch.files.designs import write_design
from bdris_torch.files.models import holds, require_alphabet, save
from bdris_torch.files.origin import DESIGN_PARTS, remember_training
from bdris_torch.registry import accepted
from bdris_torch.solvers.schedule import LEARNABLE
from bdris_torch.system.design import Design, Scattering
from bdris_torch.system.simulator import Simulator

log = logging.getLogger(__name__)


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
        usual = ["untrained", *usual_rivals(with_priors=any(priors_in(learner.receiver)))]
        open_record(record, overwrite=overwrite, inputs=inputs, usual_rivals=usual)
    if not record.complete:
        record.note_device(data.simulator.device)
    checkpoint = record.folder / CHECKPOINT if record.folder and resumes else None
    fit(trainer, learner, data, checkpoint if checkpoint and checkpoint.exists() else None)
    receiver, design = learner.result()
    assert design is not None
    config = record.config | {"output_dir": None, "overwrite": False}
    remember_training(receiver, config, design, data.simulator.hardware)
    if is_first_rank():
        if record.folder is not None:
            _write(record.folder, receiver, design)
        best, skipped = learner.best, learner.skipped_steps
        kept = (
            f"step {best['step']}, whose validation loss is {best['loss']:.2f}" if best["weights"] else "the last step"
        )
        log.info(f"Kept the weights of {kept}. {skipped} step(s) were skipped for a gradient that was not finite.")
    if learner.best["weights"] and learner.best["step"] == 0 and not trainer.fast_dev_run:  # type: ignore[attr-defined]
        message = "No step validated better than the start, so the untrained weights were kept. Try lower rates."
        warnings.warn(message, BdrisWarning, stacklevel=2)
    return receiver, design


def _write(folder: Path, receiver: nn.Module, design: Design) -> None:
    """Files that hold this model already are left as they are, since other runs know them by their digests."""
    model, export = folder / "model.npz", folder / "design.mat"
    if not holds(model, receiver, design):
        remove(export)
        save(model, receiver, design, overwrite=True)
    if not export.exists():
        write_design(export, design)


def _design_parts(learn: list[str], receiver: nn.Module) -> list[str]:
    """The entries of `learn` that belong to the design. Any other must be something that the receiver learns."""
    own = {part for module in getattr(receiver, "modules", list)() for part in getattr(module, "learn", ())}
    for part in learn:
        choose("entry of learn", part, dict.fromkeys((*DESIGN_PARTS, *LEARNABLE)))
        if part not in (*DESIGN_PARTS, *own):
            raise BdrisError(f"This receiver has no '{part}' to learn. Build it so: bd.Tucker(learn=['{part}'], ...).")
    return [part for part in learn if part in DESIGN_PARTS]
