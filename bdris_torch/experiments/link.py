"""From settings to a simulator: the device, the channel, the design and the sizes that they imply."""

import math
import warnings
from dataclasses import asdict, replace
from pathlib import Path
from typing import NamedTuple

import torch

from bdris_torch.algebra import power
from bdris_torch.errors import BdrisError, BdrisWarning, choose, unknown
from bdris_torch.experiments.settings import Config, receiver_entries, variants
from bdris_torch.files.banks import read_bank
from bdris_torch.files.designs import read_design
from bdris_torch.files.layout import Reading
from bdris_torch.files.models import Model, read_model
from bdris_torch.registry import construct, named
from bdris_torch.system.bank import Bank
from bdris_torch.system.channels import Channel, Geometric, Rayleigh, Rician
from bdris_torch.system.design import Design
from bdris_torch.system.designs import DESIGNS, has_groups
from bdris_torch.system.dimensions import System
from bdris_torch.system.direct_link import DirectLink
from bdris_torch.system.impairments import Impairments
from bdris_torch.system.simulator import Simulator

PRECISIONS = {"complex64": torch.complex64, "complex128": torch.complex128}
BANK_KEYS = ("file", "users", "axes", "names")


class Link(NamedTuple):
    """The simulator of a run's test trials, and if there are any, the whole bank, its part in use, and the model."""

    simulator: Simulator
    design_name: str
    bank: Bank | None
    users: str | None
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
        design_name = "random_fixed" if training and design_name == "random" else design_name
        design = design_of(design_name)
    system = _system(config["system"], bank, model, design, training)
    users = _users(config, training) if bank else None
    if bank and users:
        channel = bank.part(users)
    if model:
        require_modulation(model, system.modulation)
    direct = config["direct_link"]
    _note_idle_settings(config, design)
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
    return Link(simulator, Path(design_name).name, bank, users, model)


def resolved(config: Config, *, training: bool = False) -> Config:
    """The config with a bank's users filled in, and every size unless something varies."""
    link = build_link(variants(config)[0][1] if config.get("vary") else config, training=training)
    config = config | {"channel": config["channel"] | {"users": link.users}}
    return config if config.get("vary") else config | {"system": asdict(link.simulator.system)}


def require_modulation(model: Model, modulation: str) -> None:
    trained = model.config["system"]["modulation"]
    if modulation != trained and "decisions" in model.recipe.get("learn", ()):
        raise BdrisError(f"The model decides {trained} symbols as it iterates. Train one for {modulation}.")


def design_of(name: str) -> Design | str:
    """The name of a built-in design as it is, or the design in a file."""
    if name in DESIGNS:
        return name
    if not isinstance(name, str) or not (Path(name).suffix or Path(name).exists()):
        raise unknown("design", name, [*DESIGNS, "a .npz or .mat file"])
    design = read_design(name)
    if design.P.ndim > 2 or design.W.ndim > 2:
        raise BdrisError(f"'{name}' holds a design for each of its trials; a simulation needs one P and one W.")
    gain_db = 10 * math.log10(
        max(1e-30, design.N * math.prod(float(power(x).mean()) for x in (design.P, design.W, design.S)))
    )
    if abs(gain_db) > 0.1:
        message = (
            f"The design in '{name}' changes the signal's power by {gain_db:+.1f} dB, which snr_db does not count. "
            "Give a unitary S, and P and W of unit mean power."
        )
        warnings.warn(message, BdrisWarning, stacklevel=2)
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


def _note_idle_settings(config: Config, design: Design | str) -> None:
    direct = config["direct_link"]
    idle = {
        "S0 changes nothing, since this design brings its own S": isinstance(design, Design) and config["S0"] != "dft",
        "channel.users changes nothing without channel.file": config["channel"]["users"]
        and not config["channel"]["file"],
        "direct_link.off_blocks changes nothing without direct_link.gain_db": direct["gain_db"] is None
        and direct["off_blocks"] != DirectLink.off_blocks,
    }
    for message in filter(idle.get, idle):
        warnings.warn(f"{message}.", BdrisWarning, stacklevel=2)


def _users(config: Config, training: bool) -> str:
    """The part of a bank to test on. A design in a file may have learned from it."""
    users = config["channel"]["users"]
    entries = receiver_entries(config.get("receivers"))
    from_file = any(entry.get("design") not in (None, *DESIGNS) for entry in (config, *entries))
    if not (training or config.get("model") or from_file or any(e.get("name") == "covariance" for e in entries)):
        return users or "all"
    if users not in (None, "test"):
        if training:
            raise BdrisError(f"channel.users is {users}, but training always tests on the test users. Drop it.")
        message = f"With channel.users={users}, whatever learned from this bank meets users it has seen."
        warnings.warn(message, BdrisWarning, stacklevel=2)
    return users or "test"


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
        groups = design.cal_groups or next(q for q in range(design.N, 0, -1) if has_groups(design.S, q))
        if design.cal_blocks or not (model or groups == design.N):  # a diagonal S fits any surface
            sizes["Q"] = groups
    if bank:
        sizes |= {"M_R": bank.H.shape[1], "N": bank.H.shape[2], "M_T": bank.G.shape[2]}
    sizes |= {name: value for name, value in given.items() if value is not None}
    N = sizes.get("N", System.N)
    defaults = {"Q": math.gcd(N, System.Q), "K": N if training else System.K} if isinstance(N, int) else {}
    return construct("system", System, defaults | sizes)
