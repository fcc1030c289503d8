"""From settings to a simulator: the device, the channel, the design and the sizes that they imply."""

import math
from dataclasses import asdict, replace
from pathlib import Path
from typing import NamedTuple

import torch

from bdris_torch.errors import BdrisError, choose, unknown
from bdris_torch.experiments.settings import Config, listed
from bdris_torch.files.banks import read_bank
from bdris_torch.files.designs import read_design
from bdris_torch.files.layout import Reading
from bdris_torch.files.models import Model, read_model
from bdris_torch.registry import construct, named
from bdris_torch.system.bank import Bank
from bdris_torch.system.channels import Channel, Geometric, Rayleigh, Rician
from bdris_torch.system.design import Design
from bdris_torch.system.designs import DESIGNS
from bdris_torch.system.dimensions import System
from bdris_torch.system.direct_link import DirectLink
from bdris_torch.system.impairments import Impairments
from bdris_torch.system.simulator import Simulator

PRECISIONS = {"complex64": torch.complex64, "complex128": torch.complex128}
BANK_KEYS = ("file", "users", "axes", "names")


class Link(NamedTuple):
    """The simulator of a run's test trials, the whole bank if there is one, and the saved model if any."""

    simulator: Simulator
    design_name: str
    bank: Bank | None
    model: Model | None

    def split(self, name: str) -> Simulator:
        """The same link on the "train" or "validation" trials and users."""
        channel = self.bank.part(name) if self.bank else self.simulator.channel
        return replace(self.simulator, split=name, channel=channel)


def build_link(config: Config, *, training: bool = False) -> Link:
    model = read_model(config["model"]) if config.get("model") else None
    channel, bank = _channel(config["channel"])
    design: Design | str
    if config["design"] is None and model:
        design, design_name = model.design, "learned"
    else:
        design_name = config["design"] or "random"
        design = design_of(design_name)
    system = _system(config["system"], bank, model, design, training)
    if bank:
        users = config["channel"]["users"]
        learned = training or model or "covariance" in [_name(r) for r in listed(config.get("receivers"))]
        if training and users not in (None, "test"):
            raise BdrisError(f"channel.users is {users}, but a trained model is always tested on the test users.")
        channel = bank.part(users or ("test" if learned else "all"))
    direct = config["direct_link"]
    simulator = Simulator(
        system,
        design,
        channel,
        noise=config["noise"],
        S0=config["S0"],
        cal_blocks=config["cal_blocks"],
        impairments=construct("impairments", Impairments, config["impairments"]),
        direct_link=None if direct["gain_db"] is None else DirectLink(**direct),
        batch_size=1,
        seed=config["seed"],
        dtype=choose("precision", config["precision"], PRECISIONS),
        device=device_of(config["device"]),
    )
    # The batch size decides which numbers a trial draws, so it follows from the sizes alone.
    entries, most = (1 << 19, 500) if torch.device(simulator.device).type == "cpu" else (1 << 24, 10_000)
    simulator = replace(simulator, batch_size=max(1, min(most, entries // simulator.entries)))
    return Link(simulator, Path(design_name).name, bank, model)


def resolved(config: Config, *, training: bool = False) -> Config:
    """The config with every size filled in."""
    return config | {"system": asdict(build_link(config, training=training).simulator.system)}


def design_of(name: str) -> Design | str:
    """The name of a built-in design as it is, or the design in a file."""
    if name in DESIGNS:
        return name
    if not isinstance(name, str) or not (Path(name).suffix or Path(name).exists()):
        raise unknown("design", name, [*DESIGNS, "a .npz or .mat file"])
    design = read_design(name)
    if design.P.ndim > 2 or design.W.ndim > 2:
        raise BdrisError(f"'{name}' holds a design for each of its trials; a simulation needs one P and one W.")
    return design


def device_of(name: str) -> torch.device:
    """The named device, tried once. "auto" is CUDA where there is one, and never MPS."""
    if name == "auto":
        return torch.device("cuda" if torch.cuda.is_available() else "cpu")
    try:
        device = torch.device(name)
        torch.ones(1, dtype=torch.complex64, device=device).cpu()
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        cause = str(error).splitlines()[0].split(". ")[0][:160]
        raise BdrisError(f"The device '{name}' is not available ({cause}). Use device=auto or device=cpu.") from error
    return device


def _name(entry: object) -> object:
    return entry.get("name") if isinstance(entry, dict) else entry


def _channel(settings: Config) -> tuple[Channel, Bank | None]:
    options = {key: value for key, value in settings.items() if key not in ("name", *BANK_KEYS)}
    name, file = settings["name"], settings["file"]
    if file is None and name == "bank":
        raise BdrisError("A channel bank needs its file; give channel.file=FILE.")
    if file is None:
        models = named("channel", {"rayleigh": Rayleigh, "rician": Rician, "geometric": Geometric})
        return construct(f"the {name} channel", choose("channel", name, models), options), None
    if name not in ("bank", "rayleigh") or any(value is not None for value in options.values()):
        raise BdrisError(f"channel.file gives the channels, so the {name} model's settings cannot apply. Drop one.")
    bank = Bank(*read_bank(file, Reading(axes=settings["axes"], names=settings["names"])))
    return bank, bank


def _system(given: Config, bank: Bank | None, model: Model | None, design: Design | str, training: bool) -> System:
    """Each size as given, or else from the bank, the design file, the model, or the paper's setup."""
    sizes: Config = dict(model.config["system"]) if model else {}
    if isinstance(design, Design):
        sizes |= {"K": design.K - design.cal_blocks, "N": design.N, "M_T": design.M_T}
        sizes |= {"Q": design.cal_groups} if design.cal_blocks else {}
    if bank:
        sizes |= {"M_R": bank.H.shape[1], "N": bank.H.shape[2], "M_T": bank.G.shape[2]}
    sizes |= {name: value for name, value in given.items() if value is not None}
    N = sizes.get("N", System.N)
    defaults = {"Q": math.gcd(N, System.Q), "K": N if training else System.K} if isinstance(N, int) else {}
    return construct("system", System, defaults | sizes)
