"""From the `receivers` list of a config to the methods that a run compares."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import torch
from torch import nn

from bdris_torch.analysis.identifiability import Verdict, smallest_blocks
from bdris_torch.errors import BdrisError, BdrisWarning, require_count, unknown
from bdris_torch.experiments.link import Link, design_of
from bdris_torch.experiments.methods import (
    Bound,
    Method,
    Perfect,
    PilotAssisted,
    SemiBlind,
    Steering,
    ZeroForcing,
)
from bdris_torch.experiments.settings import Config, receiver_entries
from bdris_torch.fits.curvature import curvature_entries
from bdris_torch.priors.gaussian import second_moment
from bdris_torch.receivers.base import Iterative
from bdris_torch.receivers.covariance import CovarianceTucker
from bdris_torch.receivers.names import receivers
from bdris_torch.receivers.pakron import Pakron
from bdris_torch.receivers.pilot_assisted import Btals, LeastSquares, RankOneFit
from bdris_torch.registry import accepted, construct
from bdris_torch.system.design import Design
from bdris_torch.system.designs import has_groups
from bdris_torch.system.simulator import Simulator

PILOT_ASSISTED: dict[str, Callable[..., nn.Module]] = {
    "ls": LeastSquares,
    "ls_krf": RankOneFit,
    "btkf": RankOneFit,
    "btals": Btals,
}
OTHERS = ("model", "covariance", "pakron_printed", "zf", "crb", "perfect", "diagonal")
COVARIANCE_DRAWS = 20_000


def lineup(config: Config, link: Link) -> list[Method]:
    """A method for each entry: a name, or a mapping with `name` and any of `label`, `design`, `cal_blocks`
    and the receiver's own options."""
    default = ["tucker"] if link.model else ["tucker", "pakron"]
    entries = receiver_entries(default if config["receivers"] is None else config["receivers"])
    if link.model and all(entry.get("name") != "model" for entry in entries):
        entries.insert(0, {"name": "model"})
    names = [str(entry.get("name")) for entry in entries]
    methods = [_method(entry, config, link) for entry in entries]
    labels = [method.label for method in methods]
    if not labels or len(set(labels)) < len(labels):
        raise BdrisError(
            f"The receivers are labelled {labels}; give at least one, each with its own label, as in "
            "receivers=[tucker,{name:tucker,layers:3,label:shallow}]."
        )
    _note_idle_settings(config, names, methods)
    return methods


def _note_idle_settings(config: Config, names: list[str], methods: list[Method]) -> None:
    factories = {**receivers(), **PILOT_ASSISTED, "pakron_printed": Pakron, "covariance": Iterative}
    known = sorted({option for factory in factories.values() for option in accepted(factory)})
    taken = {option for name in names if name in factories for option in accepted(factories[name])}
    for option, value in config["receiver"].items():
        if option not in known:
            raise unknown("receiver option", option, known)
        if value is not None and option not in taken:
            warnings.warn(f"receiver.{option} changes none of these receivers.", BdrisWarning, stacklevel=2)
    if config["rate"]["reciprocal"] and not config["rate"]["measure"]:
        warnings.warn("rate.reciprocal changes nothing without rate.measure=true.", BdrisWarning, stacklevel=2)
    for method in methods:
        uncalibrated = isinstance(method, SemiBlind) and not method.simulator.fixed_design.cal_blocks
        if uncalibrated and method.steering and method.steering.reciprocal:
            message = f"{method.label} is uncalibrated, so it steers with S·diag(p), which is not reciprocal."
            warnings.warn(message, BdrisWarning, stacklevel=2)


def build_receiver(name: str, factory: Callable[..., nn.Module], common: Config, own: Config) -> nn.Module:
    """A receiver with its own options, and those of the common ones that it takes."""
    return construct(name, factory, {key: common[key] for key in accepted(factory) if key in common} | own)


def require_identifiable(method: Method, *, force: bool) -> None:
    """Refuse a method that cannot be identified, with the smallest K that could."""
    link = method.simulator
    verdict = method.verdict(link)
    if verdict is None or verdict.identifiable:
        return
    remedy = "Give it more blocks" if isinstance(method, PilotAssisted) else more_blocks(method.verdict, link)
    refuse(
        f"{method.label} cannot be identified with K={getattr(method, 'blocks', link.system.K)}",
        verdict,
        remedy,
        force,
    )


def refuse(what: str, verdict: Verdict, remedy: str, force: bool) -> None:
    if not force:
        raise BdrisError(f"{what}: {verdict.reason}. {remedy}, or pass force=true to run it anyway.")
    warnings.warn(f"{what}: {verdict.reason}. It runs only because force=true.", BdrisWarning, stacklevel=2)


def smallest_K(judge: Callable[[Simulator], Verdict | None], link: Simulator) -> int | None:
    """The least K at which this kind of design passes; a design from a file is stood in for by a random one."""
    design = "random" if isinstance(link.design, Design) else link.design

    def works(K: int) -> bool:
        verdict = judge(replace(link, system=replace(link.system, K=K), design=design, cal_blocks=0, batch_size=1))
        return verdict is None or verdict.identifiable

    return smallest_blocks(works, 2 * link.system.M_T * link.system.N)


def more_blocks(judge: Callable[[Simulator], Verdict | None], link: Simulator) -> str:
    """The remedy for a link that cannot be identified."""
    K = smallest_K(judge, link)
    if K and K > link.system.K:
        return f"Raise K to {K} or more"
    return "K is enough, so " + ("raise cal_blocks" if link.fixed_design.cal_blocks else "change the design")


def covariance_receiver(link: Link, loop: Config) -> CovarianceTucker:
    """With second moments from the training users of a bank, or from training draws of a channel model."""
    stacks = []
    for split in ("train", "validation"):
        if link.bank:
            part = link.bank.part(split)
            stacks.append((part.H, part.G))
        else:
            source = link.split(split)
            count = max(2, min(COVARIANCE_DRAWS, (1 << 24) // source.system.entries))
            H, G = source.channel(source.system, count, source.random(0).stream("covariance"))
            stacks.append((H, G.flatten(0, 1)))
    return CovarianceTucker(*(second_moment(*pair) for pair in zip(*stacks, strict=True)), **loop)


def _method(entry: Config, config: Config, link: Link) -> Method:
    name, known = entry.pop("name", None), [*receivers(), *OTHERS, *PILOT_ASSISTED]
    if name not in known:
        raise unknown("receiver", name, known)
    label = str(entry.pop("label", name))
    simulator, design_name = _own_link(name, entry, link)
    steering = None
    if config["rate"]["measure"]:
        require_count("rate.coherence_slots", config["rate"]["coherence_slots"])
        steering = Steering(config["rate"]["coherence_slots"], config["rate"]["reciprocal"])
    common = config["receiver"] | {"modulation": simulator.system.modulation}
    loop = {key: common[key] for key in accepted(Iterative) if common.get(key) is not None}

    if name in PILOT_ASSISTED:
        if simulator.impairments or simulator.direct_link:
            raise BdrisError(f"{name} is simulated with ideal hardware and no direct link only. Run it apart.")
        blocks = entry.pop("blocks", simulator.system.N**2 // simulator.system.Q)
        require_count(f"blocks of {name}", blocks)
        receiver = build_receiver(name, PILOT_ASSISTED[name], common, entry)
        pilots = PilotAssisted(label, simulator, "pilots", steering, receiver, blocks)
        receiver(pilots.training.new_zeros(1, blocks, 1, 1), pilots.training)  # refuses unsuitable training now
        return pilots
    if name in ("model", "zf", "crb", "perfect", "diagonal"):
        construct(name, lambda: None, entry)
    if name in ("crb", "gauss_newton"):
        curvature_entries(simulator.system, "The bound" if name == "crb" else "GaussNewton")
    if name in ("zf", "crb"):
        return (ZeroForcing if name == "zf" else Bound)(label, simulator, design_name, steering)
    if name in ("perfect", "diagonal"):
        if steering is None:
            raise BdrisError(f"{name} has only a rate to report; pass rate.measure=true.")
        return Perfect(
            label,
            simulator,
            "none",
            steering,
            simulator.system.Q if name == "perfect" else simulator.system.N,
        )

    if name == "model":
        assert link.model is not None
        receiver = link.model.receiver
    elif name == "covariance":
        construct(name, Iterative, entry)
        receiver = covariance_receiver(link, loop | entry)
    else:
        receiver = build_receiver(name, Pakron if name == "pakron_printed" else receivers()[name], common, entry)
    receiver = receiver.to(torch.device(simulator.device))
    return SemiBlind(label, simulator, design_name, steering, receiver, config["known_noise"], name == "pakron_printed")


def _own_link(name: str, entry: Config, link: Link) -> tuple[Simulator, str]:
    """The run's simulator, or a copy with the entry's own design. "learned" is the model's."""
    design = entry.pop("design", "learned" if name == "model" else None)
    changes = {"cal_blocks": entry.pop("cal_blocks")} if "cal_blocks" in entry else {}
    if (name == "model" or design == "learned") and link.model is None:
        raise BdrisError("A receiver asks for the learned model or design; give model=FILE.")
    if design is not None:
        changes["design"] = link.model.design if link.model and design == "learned" else design_of(design)
    simulator = replace(link.simulator, **changes) if changes else link.simulator
    if not has_groups(simulator.fixed_design.S, simulator.system.Q):
        raise BdrisError(f"The design's S joins elements across Q={simulator.system.Q} groups. Change system.Q.")
    added = simulator.fixed_design.cal_blocks
    return simulator, Path(design or link.design_name).name + (f"+{added}" if added else "")
