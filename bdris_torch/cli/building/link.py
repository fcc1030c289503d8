"""From settings to a simulator: the device, the channel, the design and the sizes that they imply."""

import math
from dataclasses import asdict, replace
from pathlib import Path
from typing import NamedTuple, TypeVar

import torch

from bdris_torch.cli.building.device import device_of
from bdris_torch.cli.config.settings import LinkSettings
from bdris_torch.cli.console import warn_if
from bdris_torch.errors import BdrisError, choose
from bdris_torch.experiments.names import design_of
from bdris_torch.experiments.settings import Config, given
from bdris_torch.files.banks import read_bank
from bdris_torch.files.hardware import read_hardware, stored_hardware
from bdris_torch.files.layout import Reading
from bdris_torch.files.models import Model, model_path, read_model, require_alphabet
from bdris_torch.files.origin import name_of_design
from bdris_torch.registry import construct, named
from bdris_torch.system.bank import Bank
from bdris_torch.system.channels import Channel, Geometric, Rayleigh, Rician
from bdris_torch.system.design import Design
from bdris_torch.system.designs import CIRCUITS, is_registered
from bdris_torch.system.dimensions import System
from bdris_torch.system.direct_link import DirectLink
from bdris_torch.system.hardware import Hardware
from bdris_torch.system.impairments import Impairments
from bdris_torch.system.offsets import FrequencyOffsets
from bdris_torch.system.simulator import Simulator
from bdris_torch.system.structure import has_groups

PRECISIONS = {"complex64": torch.complex64, "complex128": torch.complex128}
BANK_KEYS = ("file", "users", "axes", "names")
AnyLink = TypeVar("AnyLink", bound=LinkSettings)


class Link(NamedTuple):
    """The simulator of a run's test trials, and the model if there is one."""

    simulator: Simulator
    design_name: str
    model: Model | None


def build_link(s: LinkSettings, model_name: str | None = None, *, training: bool = False) -> Link:
    model = read_model(model_name) if model_name else None
    channel = _channel(s.channel)
    design: Design | str
    if s.design is None and model:
        design, design_name = model.design, name_of_design(model.receiver, model.design)
    else:
        design_name = s.design or "random"
        design_name = "random_fixed" if training and design_name == "random" else design_name
        design = design_of(design_name)
    system = _system(s.system, channel, model, design, training)
    if isinstance(channel, Bank):
        channel = _chosen_users(channel, s.channel["users"], training)
    if model:
        require_alphabet(model.receiver, system.modulation)
    _note_idle_settings(s, design)
    impairments = construct("impairments", Impairments, s.impairments)
    known = s.hardware == "known"
    hardware = impairments.hardware(system.N) if known else hardware_of(s.hardware, s.carrier_hz, model_name)
    simulator = Simulator(
        system,
        design,
        channel,
        noise=s.noise,
        S0=s.S0,
        cal_blocks=s.cal_blocks,
        impairments=impairments,
        hardware=hardware,
        direct_link=None if s.direct_link.gain_db is None else DirectLink(**asdict(s.direct_link)),
        offsets=FrequencyOffsets(**asdict(s.offsets)) if given(asdict(s.offsets)) else None,
        user_gains_db=s.user_gains_db,
        stream_gains_db=s.stream_gains_db,
        batch_size=1,
        seed=s.seed,
        dtype=choose("precision", s.precision, PRECISIONS),
        device=device_of(s.device),
    )
    # The batch size decides which numbers a trial draws, so it follows from the sizes alone.
    entries, most = (1 << 19, 500) if torch.device(simulator.device).type == "cpu" else (1 << 24, 10_000)
    simulator = replace(simulator, batch_size=max(1, min(most, entries // simulator.entries)))
    return Link(simulator, Path(design_name).name, model)


def resolved(s: AnyLink, link: Link) -> AnyLink:
    """The settings with a bank's users filled in, and every size unless something varies."""
    channel = link.simulator.channel
    users = (channel.users or "all") if isinstance(channel, Bank) else None
    s = replace(s, channel=s.channel | {"users": users})
    return s if getattr(s, "vary", None) else replace(s, system=asdict(link.simulator.system))


def groups_of(design: Design) -> int | None:
    """The surface's number of groups, as far as a design shows it. A diagonal S fits any surface."""
    groups = design.cal_groups or next(q for q in range(design.groups, 0, -1) if has_groups(design.S, q))
    return groups if groups < design.N else None


def hardware_of(name: str | None, carrier_hz: float | None, model: str | None) -> Hardware | None:
    """What the receivers are told: the hardware in a file, or "none", or by default the model's."""
    if name not in (None, "none"):
        return read_hardware(str(name), carrier_hz)
    warn_if({"carrier_hz changes nothing without a Touchstone file as hardware": carrier_hz is not None})
    return stored_hardware(model_path(model)) if model and name is None else None


def _note_idle_settings(s: LinkSettings, design: Design | str) -> None:
    if s.hardware == "known":
        has_faults = s.impairments["coupling"] or s.impairments["amplitude_loss"]
        message = "hardware=known changes nothing without impairments.coupling or impairments.amplitude_loss"
        warn_if({message: not has_faults})
    if s.S0 != "dft":
        is_own = isinstance(design, Design) or is_registered(design)
        warn_if({"S0 changes nothing, since this design brings its own S": is_own})
        warn_if({"S0 changes nothing, since this design has no static matrix": design in CIRCUITS})
    if s.system.get("subcarriers") is None:
        has_spread = s.channel.get("delay_spread_s") is not None
        warn_if({"channel.delay_spread_s changes nothing without system.subcarriers": has_spread})
    if s.direct_link.gain_db is None:
        is_changed = s.direct_link.off_blocks != DirectLink.off_blocks
        warn_if({"direct_link.off_blocks changes nothing without direct_link.gain_db": is_changed})
    if not s.channel["file"]:
        warn_if({f"channel.{key} changes nothing without channel.file": s.channel[key] for key in BANK_KEYS[1:]})


def _chosen_users(bank: Bank, users: str | None, training: bool) -> Bank:
    """The part of a bank that the settings choose. If they choose none, an evaluation decides by its entries."""
    if not training:
        return bank.part(users) if users else bank
    if users not in (None, "test"):
        raise BdrisError(f"channel.users is {users}, but training always tests on the test users. Drop it.")
    return bank.part("test")


def _channel(settings: Config) -> Channel:
    options = {key: value for key, value in settings.items() if key not in ("name", *BANK_KEYS)}
    name, file = settings["name"], settings["file"]
    if not isinstance(file, str | None):
        raise BdrisError(f"channel.file is {file!r}; give a path, in quotes if it looks like a number.")
    if file is None and name == "bank":
        raise BdrisError("A channel bank needs its file; give channel.file=FILE.")
    if file is None:
        models = named("channel", {"rayleigh": Rayleigh, "rician": Rician, "geometric": Geometric})
        return construct(f"the {name} channel", choose("channel", name, models), options)
    if name not in ("bank", "rayleigh") or given(options):
        raise BdrisError(f"channel.file gives the channels, so the {name} model's settings cannot apply. Drop one.")
    return Bank(*read_bank(file, Reading(axes=settings["axes"], names=settings["names"])))


def _system(asked: Config, channel: Channel, model: Model | None, design: Design | str, training: bool) -> System:
    """Each size as given, or else from the bank, the design file, the model, or the paper's setup.

    Each of several users has the bank's or the paper's number of antennas, unless something else gives M_T.
    """
    sizes: Config = dict(model.config["system"]) if model else {}
    if isinstance(design, Design):
        sizes |= {"K": design.K - design.cal_blocks, "N": design.N, "M_T": design.M_T}
        if design.fresh_symbols:
            sizes["fresh_symbols"] = True
        groups = groups_of(design)
        if groups and (design.groups < design.N or "Q" not in sizes):
            sizes["Q"] = groups
    users, antennas = (sizes | given(asked)).get("users", 1), System.M_T
    if isinstance(channel, Bank):
        antennas = channel.G.shape[2]
        sizes |= {"M_R": channel.H.shape[1], "N": channel.H.shape[2]}
        if users == 1:
            sizes["M_T"] = antennas
    if isinstance(users, int) and users > 1:
        sizes.setdefault("M_T", users * antennas)
    sizes |= given(asked)
    N = sizes.get("N", System.N)
    if isinstance(N, int):  # System refuses any other
        sizes.setdefault("Q", math.gcd(N, System.Q))
        sizes.setdefault("K", N if training else System.K)
    return construct("system", System, sizes)
