"""`bdris train`: learn, save the model, and compare it with the classical rivals."""

import copy
from dataclasses import replace
from pathlib import Path

import torch
from torch import nn

from bdris_torch.errors import BdrisError, choose, require_count, require_number, unknown
from bdris_torch.experiments.evaluate import check_plots, describe_bank, run_stages
from bdris_torch.experiments.lineup import require_identifiable
from bdris_torch.experiments.link import Link, build_link, resolved
from bdris_torch.experiments.methods import SemiBlind
from bdris_torch.experiments.monte_carlo import Stage, check_budget
from bdris_torch.experiments.record import open_record, output_folder
from bdris_torch.experiments.settings import Config, listed, snr_points
from bdris_torch.experiments.training.design import LearnedDesign
from bdris_torch.experiments.training.engine import fit, is_first_rank
from bdris_torch.experiments.training.losses import WITHOUT_RECEIVER, losses
from bdris_torch.experiments.training.module import Learner
from bdris_torch.experiments.training.rivals import rivals
from bdris_torch.files.designs import write_design
from bdris_torch.files.models import Model, write_model
from bdris_torch.receivers.names import receivers
from bdris_torch.registry import REGISTERED, accepted, construct
from bdris_torch.solvers.schedule import LEARNABLE
from bdris_torch.system.design import Design

DESIGN_PARTS = ("P", "W", "calibration")
WHOLE_RUN = {"min_errors": None, "shard": {"index": 0, "count": 1}}


def train(config: Config) -> None:
    config = resolved(config, training=True)
    learner, recipe = build_learner(config)
    config, link, untrained = learner.config, learner.link, _snapshot(learner)
    device = torch.device(link.simulator.device)
    if not is_first_rank():
        fit(learner, config, device, output_folder(config, "train"))
        return
    describe_bank(link)
    record = open_record(config, "train")
    fit(learner, config, device, record.folder)

    learner.load_state_dict(learner.best["weights"])
    receiver, design = _snapshot(learner)
    _save(record.folder, Model(receiver, design, recipe, config | {"output_dir": None, "overwrite": False}))
    print(
        f"Kept the weights of step {learner.best['step']}, whose validation loss is {learner.best['loss']:.2f}. "
        f"{learner.skipped_steps} step(s) were skipped for a gradient that was not finite."
    )
    models = {"learned": (receiver, design), "untrained": untrained}
    stages = [
        Stage({}, config | WHOLE_RUN | {"snr_db": snr_db}, rivals(config, link, models, snr_db))
        for snr_db in snr_points(config)
    ]
    run_stages(stages, record)


def build_learner(config: Config) -> tuple[Learner, Config]:
    """The module to train, and the receiver's name and options. All settings are checked here."""
    _check(config)
    link = build_link(config, training=True)
    options = {key: value for key, value in config["receiver"].items() if value is not None}
    name = options.pop("name")
    factory = choose("receiver", name, receivers())
    takes = accepted(factory)
    learn = _what_learns(config, link, unfolded="learn" in takes)
    known = {
        "learn": [part for part in learn if part in LEARNABLE],
        "modulation": link.simulator.system.modulation,
    }
    defaults = {} if name in REGISTERED["receiver"] else {"layers": 5, "ridge": 1.0}
    options = {key: value for key, value in (defaults | known).items() if key in takes} | options
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(config["seed"])  # for a plugin whose weights start at random
        receiver: nn.Module = construct(name, factory, options).requires_grad_(config["loss"] not in WITHOUT_RECEIVER)

    start = replace(link.simulator, device="cpu", dtype=torch.complex128).fixed_design
    design = LearnedDesign(start, learn, config["phase_bits"], config["W_limit"])
    learner = Learner(receiver, design, link, config | {"learn": learn})
    if not any(parameter.requires_grad for parameter in learner.parameters()):
        raise BdrisError("Nothing is set to learn. Give a list such as learn=[step,ridge,P,W].")
    require_identifiable(SemiBlind(name, link.simulator, link.design_name, None, receiver), force=config["force"])
    return learner, {"name": name, **options}


def _what_learns(config: Config, link: Link, *, unfolded: bool) -> list[str]:
    """The config's list, or by default all that the loss can reach but the start, which not every receiver has."""
    reachable = [*LEARNABLE * (unfolded and config["loss"] not in WITHOUT_RECEIVER), "P", "W"]
    calibrated, system = link.simulator.fixed_design.cal_blocks > 0, link.simulator.system
    if config["loss"] == "composite" and not calibrated:
        raise BdrisError("The composite channel is determined only after calibration; pass cal_blocks=4.")
    if config["loss"] == "symbols" and system.T == system.pilot_rows:
        raise BdrisError("Every row of X is known, so there is no symbol loss. Raise system.T.")
    learn = [part for part in reachable if part != "start"] if config["learn"] is None else listed(config["learn"])
    for part in learn:
        if part not in (*LEARNABLE, *DESIGN_PARTS):
            raise unknown("entry of learn", part, (*LEARNABLE, *DESIGN_PARTS))
        if part not in reachable + ["calibration"] * calibrated:
            raise BdrisError(
                f"'{part}' cannot learn with loss={config['loss']}, this receiver and "
                f"cal_blocks={config['cal_blocks']}. Choose from {', '.join(reachable)}."
            )
    return learn


def _check(config: Config) -> None:
    choose("loss", config["loss"], losses())
    check_budget(config | WHOLE_RUN)
    check_plots(config)
    settings = config["train"]
    if len(listed(settings["snr_db"])) > 2:
        raise BdrisError(f"train.snr_db is {settings['snr_db']}; give the lowest and the highest, as in [0,20].")
    for key in ("steps", "batch_size", "validate_every", "validation_trials", "devices", "nodes"):
        require_count(f"train.{key}", settings[key], high=10**9)
    for key in ("lr", "design_lr", "clip"):
        require_number(f"train.{key}", settings[key], 0, 1e6)


@torch.no_grad()
def _snapshot(learner: Learner) -> tuple[nn.Module, Design]:
    """The receiver and the design as they are now; the design in double precision, exactly on its grid."""
    return copy.deepcopy(learner.receiver), learner.design(torch.empty(0, dtype=torch.complex128))


def _save(folder: Path, model: Model) -> None:
    write_model(folder / "model.npz", model, overwrite=True)
    write_design(folder / "design.mat", model.design, overwrite=True)
