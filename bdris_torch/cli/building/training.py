"""From the settings of `bdris train` to the learner, its data and the trainer."""

from dataclasses import replace

import torch
from lightning.pytorch import Trainer
from torch import nn

from bdris_torch.cli.building.entries import is_idle
from bdris_torch.cli.building.link import Link, groups_of
from bdris_torch.cli.config.places import Place
from bdris_torch.cli.config.settings import Train
from bdris_torch.cli.console import warn_if
from bdris_torch.errors import BdrisError, choose, unknown
from bdris_torch.experiments.reporting.board import folder_name
from bdris_torch.experiments.runs.record import TRAINED_LAYERS
from bdris_torch.experiments.settings import Config, given, listed
from bdris_torch.experiments.training.data import TrainingData
from bdris_torch.experiments.training.engine import make_trainer
from bdris_torch.experiments.training.extras import make_callbacks, make_loggers
from bdris_torch.experiments.training.losses import WITHOUT_RECEIVER, losses
from bdris_torch.experiments.training.module import DESIGN_LR, LR, Learner
from bdris_torch.experiments.training.runs import prepare
from bdris_torch.fidelity.inputs import sizes_of
from bdris_torch.files.captures import Capture
from bdris_torch.files.origin import DESIGN_PARTS
from bdris_torch.receivers.names import receivers
from bdris_torch.registry import REGISTERED, accepted, construct
from bdris_torch.solvers.schedule import LEARNABLE


def build_learner(s: Train, link: Link, captures: Capture | None = None) -> tuple[Learner, TrainingData]:
    if len(listed(s.train.snr_db)) > 2:
        raise BdrisError(f"train.snr_db is {s.train.snr_db}; give the lowest and the highest, as in [0,20].")
    learn, optimizer = what_learns(s, link), given(s.optimizer)
    options: Config = {
        **{key: getattr(s, key) for key in ("loss", "phase_bits", "W_limit", "known_noise")},
        **{key: value for key, value in vars(s.train).items() if key not in ("steps", "devices", "nodes")},
        **{key: optimizer.pop(key) for key in ("schedule", "warmup") if key in optimizer},
        "optimizer": optimizer,
        "watch_snr_db": s.snr_db,
    }
    learner, data = prepare(_receiver(s, link, learn), link.simulator, learn, s.force, options, captures)
    learning = {group["name"] for group in learner.parameter_groups()}
    warn_if(
        {
            "train.lr changes nothing, since the receiver does not learn": "receiver" not in learning
            and s.train.lr != LR,
            "train.design_lr changes nothing, since the design does not learn": "design" not in learning
            and s.train.design_lr != DESIGN_LR,
            "W_limit changes nothing, since W does not learn": s.W_limit != "modulus"
            and not {"W", "calibration"} & set(learn),
        }
    )
    return learner, data


def build_trainer(s: Train, link: Link, place: Place) -> Trainer:
    for key in s.trainer.keys() & {"logger", "callbacks", "plugins"}:
        raise BdrisError(f"trainer.{key} takes objects, which a config cannot hold. Use logger= or callbacks=.")
    options = {
        "log_every_n_steps": min(10, s.train.validate_every),
        **given(s.trainer),
        "devices": s.train.devices,
        "num_nodes": s.train.nodes,
        "logger": make_loggers(_named("logger", s.logger), place.folder, folder_name(place.listing.name)) or False,
        "callbacks": make_callbacks(_named("callbacks", s.callbacks), place.folder),
    }
    return make_trainer(s.train.steps, torch.device(link.simulator.device), place.folder, options)


def sized_by(captures: Capture | None, s: Train) -> Train:
    """The settings with the sizes of the captures, wherever they give none."""
    if captures is None:
        return s
    seen = sizes_of(captures.Y, captures.design, captures.pilots)
    sizes = {name: getattr(seen, name) for name in ("N", "M_R", "M_T", "I", "T")}
    return replace(s, system=s.system | sizes | {"Q": groups_of(captures.design)} | given(s.system))


def what_learns(s: Train, link: Link) -> list[str]:
    """The config's list, or by default all that the loss can reach but the start, which not every receiver has."""
    choose("loss", s.loss, losses())
    unfolded = "learn" in accepted(choose("receiver", s.receiver["name"], receivers()))
    reachable = [*LEARNABLE * (unfolded and s.loss not in WITHOUT_RECEIVER), "P", "W"]
    learn = [part for part in reachable if part != "start"] if s.learn is None else listed(s.learn)
    for part in learn:
        if part not in (*LEARNABLE, *DESIGN_PARTS):
            raise unknown("entry of learn", part, (*LEARNABLE, *DESIGN_PARTS))
        if part not in [*reachable, "Theta"] + ["calibration"] * (link.simulator.fixed_design.cal_blocks > 0):
            raise BdrisError(
                f"'{part}' cannot learn with loss={s.loss}, this receiver and cal_blocks={s.cal_blocks}. "
                f"Choose from {', '.join(reachable)}."
            )
    return learn


def _receiver(s: Train, link: Link, learn: list[str]) -> nn.Module:
    options = given(s.receiver)
    name = options.pop("name", None)
    factory = choose("receiver", name, receivers())
    implied: Config = {} if name in REGISTERED["receiver"] else {"layers": TRAINED_LAYERS, "ridge": 1.0}
    implied |= {"learn": [part for part in learn if part in LEARNABLE], "modulation": link.simulator.system.modulation}
    warn_if({f"receiver.{k} changes nothing at a fixed depth": is_idle(k, name, implied | options) for k in options})
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(s.seed)  # for weights that start at random
        return construct(name, factory, {k: v for k, v in implied.items() if k in accepted(factory)} | options)


def _named(group: str, chosen: Config) -> list[Config]:
    for name, options in chosen.items():
        if not isinstance(options, dict):
            raise BdrisError(f"{group}.{name} is {options!r}. Choose as in {group}=NAME, then set {group}.NAME.OPTION.")
    return [options | {"name": name} for name, options in chosen.items()]
