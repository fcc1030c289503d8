"""The steps of a training run, which `train` and `bdris train` share."""

import logging
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Trainer
from torch import nn

from bdris_torch.errors import BdrisError, BdrisWarning, choose
from bdris_torch.experiments.evaluation.identifiable import require_identifiable
from bdris_torch.experiments.evaluation.semi_blind import SemiBlind, evaluating
from bdris_torch.experiments.power import warn_of_power_on
from bdris_torch.experiments.runs.folders import Run
from bdris_torch.experiments.settings import listed
from bdris_torch.experiments.sites import Captures, fit_priors, learn_site
from bdris_torch.experiments.training.checkpoints import CHECKPOINT, PlainCheckpoints
from bdris_torch.experiments.training.data import TrainingData
from bdris_torch.experiments.training.design import LearnedDesign
from bdris_torch.experiments.training.engine import fit
from bdris_torch.experiments.training.extras import tracked
from bdris_torch.experiments.training.learn import design_parts
from bdris_torch.experiments.training.module import Learner, seeded
from bdris_torch.experiments.training.ranks import is_first_rank
from bdris_torch.experiments.training.replay import changes_since
from bdris_torch.experiments.unknowns import warn_if_mismatched
from bdris_torch.files.atomic import remove
from bdris_torch.files.designs import write_design
from bdris_torch.files.models import holds, require_alphabet, save
from bdris_torch.files.origin import remember_training
from bdris_torch.receivers.names import require_signal
from bdris_torch.receivers.tracker import Tracker
from bdris_torch.registry import accepted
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
    """The module and the data of a run, with the receiver's priors fitted. All is checked here."""
    for_design, for_learner, for_data = _routed(options)
    parts = design_parts(listed(learn), receiver, options.get("loss"))
    data = TrainingData(simulator, **for_data)
    if captures is not None:
        data = TrainingData(learn_site(receiver, simulator, captures), **for_data)
    if isinstance(receiver, Tracker):
        raise BdrisError("A Tracker has nothing to learn, and passes no gradients. Train a Tucker, or a design for it.")
    require_signal(receiver, simulator.system)
    fit_priors(receiver, data.simulator)
    _initialise_lazy_layers(receiver, data.training)

    start = replace(simulator, device="cpu", dtype=torch.complex128).fixed_design
    learner = Learner(receiver, LearnedDesign(start, parts, **for_design), **for_learner)
    _require_loss_applies(learner.loss_name, simulator, start)
    require_alphabet(receiver, simulator.system.modulation)
    require_identifiable(SemiBlind(type(receiver).__name__, simulator, "", receiver), force=force)
    warn_of_power_on(simulator)
    warn_if_mismatched([receiver] if learner.needs_receiver else [], simulator)
    return learner, data


def run_training(trainer: Trainer, learner: Learner, data: TrainingData, run: Run) -> tuple[nn.Module, Design]:
    """Open the run's folder, train on from its checkpoint, keep the best weights, and write the model there."""
    checkpoint = _checkpoint_of(run)  # known to every rank before the first may clear the folder
    with _back_on_its_device(learner.receiver):
        if not is_first_rank():
            return _trained(trainer, learner, data, run, checkpoint)
        if checkpoint is not None and run.unverified_earlier():
            changes = changes_since(PlainCheckpoints().load_checkpoint(checkpoint), trainer, learner, data)
            if changes:
                raise run.refusal(changes)
        run.open(reuse=checkpoint is not None)
        if not run.record.complete:
            run.record.note_device(data.simulator.device)
        with run.working(), tracked(trainer.loggers, run.record.config):
            receiver, design = _trained(trainer, learner, data, run, checkpoint)
    if run.folder is not None:
        _write(run.folder, receiver, design)
    _report(trainer, learner)
    return receiver, design


def _routed(options: Mapping[str, Any]) -> tuple[dict[str, Any], ...]:
    """The options of `LearnedDesign`, of `Learner` and of `TrainingData`."""
    routed: dict[type, dict[str, Any]] = {LearnedDesign: {}, Learner: {}, TrainingData: {}}
    made_here = ("start", "learn", "design", "receiver", "simulator")
    takers = {name: part for part in routed for name in accepted(part) if name not in made_here}
    for name, value in options.items():
        routed[choose("option of train", name, takers)][name] = value
    return tuple(routed.values())


def _require_loss_applies(loss: str, simulator: Simulator, design: Design) -> None:
    if loss == "composite" and design.groups == design.N:
        raise BdrisError("This design determines the composite channel only after calibration; pass cal_blocks=4.")
    if loss == "coherence" and isinstance(simulator.told(design), Scattering):
        raise BdrisError("The coherence is that of Ψ, which only the paper's form S·diag(p) has. Use loss=crb.")
    if loss == "symbols" and simulator.system.T == simulator.system.pilot_rows:
        raise BdrisError("Every row of X is known, so there is no symbol loss. Raise system.T.")


def _initialise_lazy_layers(receiver: nn.Module, source: Simulator) -> None:
    """A lazy layer gets its weights in its first call, and the optimiser needs them before that."""

    def lazy_weights() -> list[str]:
        return [name for name, weight in receiver.state_dict().items() if nn.parameter.is_lazy(weight)]

    if not lazy_weights():
        return
    device = _device_of(receiver)
    batch = replace(source, batch_size=2, device=device).draw(0)
    with torch.no_grad(), evaluating(receiver), seeded(source.random(0).stream("lazy layers"), device):
        receiver(*batch[:4])
    if lazy_weights():
        raise BdrisError(
            f"The receiver never calls the lazy layer of '{lazy_weights()[0]}', so that has no size. Remove the layer."
        )


def _checkpoint_of(run: Run) -> Path | None:
    """The checkpoint that the run goes on from, if there is one."""
    if run.folder is None or run.earlier() is None:
        return None
    path = run.folder / CHECKPOINT
    return path if path.exists() else None


def _device_of(receiver: nn.Module) -> torch.device:
    tensors = [*receiver.parameters(), *receiver.buffers()]
    return tensors[0].device if tensors else torch.device("cpu")


@contextmanager
def _back_on_its_device(receiver: nn.Module) -> Iterator[None]:
    """Lightning moves a module to the device that it trains on, and afterwards to the CPU."""
    device = _device_of(receiver)
    try:
        yield
    finally:
        receiver.to(device)


def _trained(
    trainer: Trainer, learner: Learner, data: TrainingData, run: Run, checkpoint: Path | None
) -> tuple[nn.Module, Design]:
    fit(trainer, learner, data, checkpoint)
    receiver, design = learner.result()
    assert design is not None
    config = run.record.config | {"output_dir": None, "overwrite": False}
    remember_training(receiver, config, design, data.simulator.hardware)
    return receiver, design


def _write(folder: Path, receiver: nn.Module, design: Design) -> None:
    """Files that hold this model already are left as they are, since other runs know them by their digests."""
    model, export = folder / "model.npz", folder / "design.mat"
    if not holds(model, receiver, design):
        remove(export)
        save(model, receiver, design, overwrite=True)
    if not export.exists():
        write_design(export, design)


def _report(trainer: Trainer, learner: Learner) -> None:
    best = learner.best
    kept = "the last step"
    if best["weights"]:
        kept = f"step {best['step']}, whose validation loss is {best['loss']:.2f}"
    skipped = f"{learner.skipped_steps} step(s) were skipped for a gradient that was not finite."
    log.info(f"Kept the weights of {kept}. {skipped}")
    if best["weights"] and best["step"] == 0 and not trainer.fast_dev_run:  # type: ignore[attr-defined]
        message = "No step validated better than the start, so the untrained weights were kept. Try lower rates."
        warnings.warn(message, BdrisWarning, stacklevel=4)
