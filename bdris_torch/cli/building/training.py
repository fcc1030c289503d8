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
from bdris_torch.errors import BdrisError, choose
from bdris_torch.experiments.names import build_receiver
from bdris_torch.experiments.reporting.board import folder_name
from bdris_torch.experiments.runs.record import TRAINED_LAYERS
from bdris_torch.experiments.settings import Config, given, listed
from bdris_torch.experiments.training.data import TrainingData
from bdris_torch.experiments.training.engine import make_trainer
from bdris_torch.experiments.training.learn import RECEIVER_PARTS, require_known_parts
from bdris_torch.experiments.training.losses import WITHOUT_RECEIVER
from bdris_torch.experiments.training.module import DESIGN_LR, LR, Learner
from bdris_torch.experiments.training.procedure import prepare
from bdris_torch.fidelity.inputs import sizes_of
from bdris_torch.files.captures import Capture
from bdris_torch.receivers import data_aided
from bdris_torch.receivers.names import offered_by, receivers
from bdris_torch.registry import REGISTERED, accepted
from bdris_torch.solvers.tuning import LEARNABLE


def build_learner(s: Train, link: Link, captures: Capture | None = None) -> tuple[Learner, TrainingData]:
    if len(listed(s.train.snr_db)) > 2:
        raise BdrisError(f"train.snr_db is {s.train.snr_db}; give the lowest and the highest, as in [0,20].")
    learn = what_learns(s)
    optimizer = given(s.optimizer)
    options: Config = {
        **{key: getattr(s, key) for key in ("loss", "phase_bits", "W_limit", "known_noise")},
        **{key: value for key, value in vars(s.train).items() if key not in ("steps", "devices", "nodes")},
        **{key: optimizer.pop(key) for key in ("schedule", "warmup") if key in optimizer},
        "optimizer": optimizer,
        "watch_snr_db": s.snr_db,
    }
    learner, data = prepare(_receiver(s, link, learn), link.simulator, learn, s.force, options, captures)
    _note_idle_settings(s, learn, learner)
    return learner, data


def _note_idle_settings(s: Train, learn: list[str], learner: Learner) -> None:
    learning = {group["name"] for group in learner.parameter_groups()}
    lr_is_idle = s.train.lr != LR and "receiver" not in learning
    design_lr_is_idle = s.train.design_lr != DESIGN_LR and "design" not in learning
    limit_is_idle = s.W_limit != "modulus" and "W" not in learn and "calibration" not in learn
    warn_if(
        {
            "train.lr changes nothing, since the receiver does not learn": lr_is_idle,
            "train.design_lr changes nothing, since the design does not learn": design_lr_is_idle,
            "W_limit changes nothing, since W does not learn": limit_is_idle,
        }
    )


def build_trainer(s: Train, link: Link, place: Place) -> Trainer:
    for key in ("logger", "callbacks", "plugins"):
        if key in s.trainer:
            raise BdrisError(f"trainer.{key} takes objects, which a config cannot hold. Use logger= or callbacks=.")
    options = {
        **given(s.trainer),
        "devices": s.train.devices,
        "num_nodes": s.train.nodes,
        "logger": _named("logger", s.logger),
        "callbacks": _named("callbacks", s.callbacks),
    }
    return make_trainer(
        s.train.steps,
        torch.device(link.simulator.device),
        place.folder,
        options,
        validate_every=s.train.validate_every,
        run_name=folder_name(place.listing.name),
    )


def sized_by(captures: Capture | None, s: Train) -> Train:
    """The settings with the sizes of the captures, wherever they give none."""
    if captures is None:
        return s
    seen = sizes_of(captures.Y, captures.design, captures.pilots)
    sizes = {name: getattr(seen, name) for name in ("N", "M_R", "M_T", "I", "T")}
    return replace(s, system=s.system | sizes | {"Q": groups_of(captures.design)} | given(s.system))


def what_learns(s: Train) -> list[str]:
    """The config's list, or by default all that the loss can reach but the start, which not every receiver has."""
    if s.learn is not None:
        require_known_parts(listed(s.learn))
        return listed(s.learn)
    factory = choose("receiver", s.receiver["name"], receivers())
    if "learn" not in accepted(factory) or s.loss in WITHOUT_RECEIVER:
        return ["P", "W"]
    if factory is data_aided.DataAided:
        return [*data_aided.LEARNABLE, "P", "W"]
    return [part for part in (*LEARNABLE, "P", "W") if part != "start"]


def _receiver(s: Train, link: Link, learn: list[str]) -> nn.Module:
    options = given(s.receiver)
    name = options.pop("name", None)
    factory = choose("receiver", name, receivers())
    offered: Config = {
        "learn": [part for part in learn if part in RECEIVER_PARTS],
        **offered_by(link.simulator.system),
    }
    if name not in REGISTERED["receiver"]:
        offered |= {"layers": TRAINED_LAYERS, "ridge": 1.0}
    for option in options:
        warn_if({f"receiver.{option} changes nothing at a fixed depth": is_idle(option, name, offered | options)})
    return build_receiver(name, factory, options, offered, s.seed)


def _named(group: str, chosen: Config) -> list[Config]:
    for name, options in chosen.items():
        if not isinstance(options, dict):
            raise BdrisError(f"{group}.{name} is {options!r}. Choose as in {group}=NAME, then set {group}.NAME.OPTION.")
    return [options | {"name": name} for name, options in chosen.items()]
