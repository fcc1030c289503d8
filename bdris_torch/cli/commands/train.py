"""`bdris train`: learn, save the model, and compare it with the classical rivals."""

import copy
from dataclasses import replace
from typing import Any

import torch
from lightning.pytorch import Trainer
from torch import nn

from bdris_torch.cli.entries import entries_of, is_idle
from bdris_torch.cli.link import Link, build_link, resolved, warn_if
from bdris_torch.cli.outputs import plots_of, record_of
from bdris_torch.cli.places import Place, input_files, resumable_at
from bdris_torch.cli.settings import Train
from bdris_torch.errors import BdrisError, choose, unknown
from bdris_torch.experiments.board import folder_name, log_results
from bdris_torch.experiments.comparison import compare, line_up
from bdris_torch.experiments.lineup import Bench, Entry
from bdris_torch.experiments.methods import Method
from bdris_torch.experiments.monte_carlo import Budget, Stage
from bdris_torch.experiments.record import TRAINED_LAYERS
from bdris_torch.experiments.rivals import RIVALS, is_rival, usual_rivals
from bdris_torch.experiments.settings import Config, given, listed, receiver_entries, snr_points
from bdris_torch.experiments.sites import priors_in
from bdris_torch.experiments.splits import note_users
from bdris_torch.experiments.training.data import TrainingData
from bdris_torch.experiments.training.design import DESIGN_PARTS
from bdris_torch.experiments.training.engine import make_trainer
from bdris_torch.experiments.training.extras import make_callbacks, make_loggers
from bdris_torch.experiments.training.losses import WITHOUT_RECEIVER, losses
from bdris_torch.experiments.training.module import DESIGN_LR, LR, Learner
from bdris_torch.experiments.training.ranks import is_first_rank
from bdris_torch.experiments.training.train import prepare, run
from bdris_torch.files.captures import Capture, read_capture
from bdris_torch.files.models import Model
from bdris_torch.fits.inputs import sizes_of
from bdris_torch.receivers.names import receivers
from bdris_torch.registry import REGISTERED, accepted, construct
from bdris_torch.solvers.schedule import LEARNABLE
from bdris_torch.system.channels import Rayleigh
from bdris_torch.system.design import Design
from bdris_torch.system.structure import has_groups

Pair = tuple[nn.Module, Design]
TRIAL_RUN = 8
"""The most test trials after trainer.fast_dev_run."""
ON_PRIORS = (
    "The closing test drew its channels from the learned priors, so its figures flatter the model. "
    "To test on true channels, give channel.file=BANK as well"
)


def train(settings: Train, place: Place) -> float:
    """Returns the best validation loss. All that can be refused is, before anything is written."""
    plots, points, budget = plots_of(settings.plot), snr_points(settings.snr_db), Budget(settings.trials)
    captures = read_capture(settings.captures) if settings.captures else None
    settings = _sized_by(captures, settings)
    link = build_link(settings, training=True)
    settings = replace(
        resolved(settings, link), learn=_what_learns(settings, link), rivals=_rival_list(settings.rivals)
    )
    learner, data = build_learner(settings, link, captures)
    on_priors = captures is not None and not settings.channel["file"] and link.simulator.channel == Rayleigh()
    if on_priors:
        link = link._replace(simulator=replace(link.simulator, channel=data.simulator.channel))
    trainer, folder = build_trainer(settings, link, place), place.folder
    assert learner.design is not None
    with torch.no_grad():
        untrained = copy.deepcopy(learner.receiver), learner.design()
    config = settings.plain()
    record = record_of(config, folder)
    if settings.trainer.get("fast_dev_run"):
        settings, budget, record.folder = replace(settings, rivals=[]), Budget(min(budget.trials, TRIAL_RUN)), None
    _closing(settings, link, untrained, untrained, rehearsal=True)
    if is_first_rank():
        note_users(link.simulator)

    with resumable_at(folder):
        trained = run(trainer, learner, data, record, overwrite=settings.overwrite, inputs=input_files(config))
        if is_first_rank():
            results = compare([Stage(_closing(settings, link, trained, untrained), points, budget, {})], record, plots)
            if record.folder and "tensorboard" in settings.logger:
                log_results(record, folder / "tensorboard", place.listing)
            print(results, f"Results are in {folder}" if record.folder else "A trial run writes nothing.", sep="\n")
            warn_if({ON_PRIORS: on_priors})
    return learner.best["loss"]


def build_learner(s: Train, link: Link, captures: Capture | None = None) -> tuple[Learner, TrainingData]:
    if len(listed(s.train.snr_db)) > 2:
        raise BdrisError(f"train.snr_db is {s.train.snr_db}; give the lowest and the highest, as in [0,20].")
    learn, optimizer = _what_learns(s, link), given(s.optimizer)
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


def _sized_by(captures: Capture | None, s: Train) -> Train:
    """The settings with the sizes of the captures, wherever they give none."""
    if captures is None:
        return s
    seen, design = sizes_of(captures.Y, captures.design, captures.pilots), captures.design
    sizes = {name: getattr(seen, name) for name in ("N", "M_R", "M_T", "I", "T")}
    groups = next(q for q in range(design.groups, 0, -1) if has_groups(design.S, q))
    return replace(s, system=s.system | sizes | ({"Q": groups} if groups < design.N else {}) | given(s.system))


def _named(group: str, chosen: Config) -> list[Config]:
    for name, options in chosen.items():
        if not isinstance(options, dict):
            raise BdrisError(f"{group}.{name} is {options!r}. Choose as in {group}=NAME, then set {group}.NAME.OPTION.")
    return [options | {"name": name} for name, options in chosen.items()]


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


def _what_learns(s: Train, link: Link) -> list[str]:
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


def _closing(s: Train, link: Link, trained: Pair, untrained: Pair, *, rehearsal: bool = False) -> list[Method]:
    """The methods of the closing test. A rehearsal before training builds the user's own, to find their faults."""
    moved = set(listed(s.learn)) & set(DESIGN_PARTS)
    learned = Entry("learned", trained[0], design=trained[1], design_name="learned" if moved else link.design_name)
    rivals = _rivals(s, link._replace(model=Model(*trained, {})), untrained)
    entries = [learned, *(entry for entry in rivals if not (rehearsal and is_rival(entry)))]
    bench = Bench(link.simulator, link.design_name, s.known_noise)
    return line_up(entries, bench, force=s.force if rehearsal else None)


def _rival_list(rivals: Any) -> list[Any] | None:
    return None if rivals in (None, True) else [] if rivals in (False, "none") else listed(rivals)


def _rivals(s: Train, link: Link, untrained: Pair) -> list[Entry]:
    """The untrained model, the named rivals under their usual labels, and any other as `evaluate` takes it."""
    entries, usual = [], ["untrained", *usual_rivals(with_priors=any(priors_in(untrained[0])))]
    for entry in receiver_entries(usual if s.rivals is None else s.rivals):
        if entry == {"name": "untrained"}:
            entries.append(Entry("untrained", untrained[0], design=untrained[1], design_name=link.design_name))
        else:
            label = {"label": RIVALS[name].label} if (name := str(entry.get("name"))) in RIVALS else {}
            entries += entries_of([label | entry], {}, link)
    return entries
