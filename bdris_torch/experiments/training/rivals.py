"""The comparison that ends every training run, on test trials that training never saw."""

import warnings
from dataclasses import replace

import torch
from torch import nn

from bdris_torch.errors import BdrisError, BdrisWarning
from bdris_torch.experiments.lineup import covariance_receiver
from bdris_torch.experiments.link import Link
from bdris_torch.experiments.methods import Bound, Method, SemiBlind
from bdris_torch.experiments.settings import Config
from bdris_torch.fits.curvature import curvature_entries
from bdris_torch.receivers.pakron import Pakron
from bdris_torch.receivers.tucker import Tucker
from bdris_torch.system.design import Design

SELECTION_TRIALS = 200


def rivals(config: Config, link: Link, models: dict[str, tuple[nn.Module, Design]], snr_db: float) -> list[Method]:
    """`models` holds "learned" and "untrained". A rival takes the design that validates best for it at this SNR."""
    receiver, learned = models["learned"]
    system, device = link.simulator.system, torch.device(link.simulator.device)

    def method(label: str, receiver: nn.Module, design: Design | str, name: str | None = None) -> Method:
        simulator = replace(link.simulator, design=design, cal_blocks=learned.cal_blocks)
        name = f"{name or design}" + (f"+{learned.cal_blocks}" if learned.cal_blocks else "")
        return SemiBlind(label, simulator, name, None, receiver.to(device), config["known_noise"])

    def at_its_best(label: str, receiver: nn.Module) -> Method:
        names = ["chirp", "random", *["dft"] * (system.K >= system.M_T * system.N)]
        best = min(names, key=lambda name: _score(method(label, receiver, name), link, snr_db))
        print(f"At {snr_db:g} dB the best closed-form design for '{label}' is {best}.")
        return method(label, receiver, best, "best closed-form")

    paper = (Pakron if isinstance(receiver, Pakron) else Tucker)(start="random", exact=True)
    moved = any(name in config["learn"] for name in ("P", "W", "calibration"))
    own_name = "learned" if moved else link.design_name
    methods = [
        method("learned", receiver, learned, own_name),
        method("untrained", *models["untrained"], link.design_name),
        method("paper", paper, "random"),
        at_its_best("classical, equal depth", Tucker(layers=getattr(receiver, "layers", None), ridge=1)),
        at_its_best("classical, converged", Tucker(ridge=1)),
    ]
    try:
        aware = covariance_receiver(link, {})
        methods += [
            at_its_best("covariance-aware", aware),
            method("covariance-aware, same design", aware, learned, own_name),
        ]
        curvature_entries(system, "The bound")
        methods.append(Bound("bound", methods[0].simulator, methods[0].design_name, None))
    except BdrisError as error:
        warnings.warn(f"The comparison is incomplete. {error}", BdrisWarning, stacklevel=2)
    return methods


@torch.no_grad()
def _score(method: Method, link: Link, snr_db: float) -> float:
    """The cascade NMSE on validation trials."""
    source = replace(method.simulator, split="validation", channel=link.split("validation").channel)
    batch = source.draw(0, snr_db=snr_db).select(slice(SELECTION_TRIALS))
    return float(method.measure(batch, 0)["nmse_cascade"].mean())
