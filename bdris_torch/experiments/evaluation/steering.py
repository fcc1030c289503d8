"""The data phase: steer the surface by an estimate, and find the rate that the TRUE link then has."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from torch import Tensor

from bdris_torch.analysis.beamforming import precoder, rate
from bdris_torch.analysis.steering import steer
from bdris_torch.errors import require_count
from bdris_torch.system.design import Design, absorb
from bdris_torch.system.dimensions import LIMITS
from bdris_torch.system.simulator import Batch


@dataclass(frozen=True)
class Steering:
    """How the surface is steered, and what the net rate counts.

    Attributes:
        coherence_slots: how long a frame's channel lasts, its training included.
        reciprocal, water_filling: as in `steer`.
        setting_slots: how long a setting of the surface must last. Any shorter block is lengthened to that.
        credit: whether the net rate counts the data that training carries. By default it does so only for new symbols
            in every block.
    """

    coherence_slots: int = 2000
    reciprocal: bool = False
    water_filling: bool = False
    setting_slots: int | None = None
    credit: bool | None = None

    def __post_init__(self) -> None:
        if self.setting_slots is not None:
            require_count("rate.setting_slots", self.setting_slots, high=LIMITS["T"])
        require_count("rate.coherence_slots", self.coherence_slots)


class Knowledge(NamedTuple):
    """What a method knows of the link, and so what it can steer.

    Attributes:
        H: (trials, M_R, N).
        G: (trials, I, N, M_T).
        D: the direct path, (trials, I, M_R, M_T), or None if it knows of none.
        groups: it may choose any matrix with so many groups of elements.
        within: a design, if H and G predict the link only for matrices like those of that design. It then chooses
            among those instead.
    """

    H: Tensor
    G: Tensor
    D: Tensor | None
    groups: int
    within: Design | None = None


def steered_rate(known: Knowledge, truth: Batch, steering: Steering, users: int) -> Tensor:
    """Each trial's sum rate in its last frame, through ideal hardware. All subcarriers get one setting."""
    H, G, D = known.H, known.G.select(-3, -1), _last_frame(known.D)
    noise_var = truth.noise_var
    band = truth.frequencies is not None
    best_matrix = partial(
        steer, reciprocal=steering.reciprocal, water_filling=steering.water_filling, D=D, users=users, band=band
    )

    design = known.within
    if design is None:
        scattering = best_matrix(H, G, known.groups, noise_var)
    else:
        scattering = design.S @ best_matrix(*absorb(design, H, G), design.groups, noise_var)
        if design.symmetric:
            scattering = scattering @ design.S.mT
    if band:
        scattering = scattering.unsqueeze(-3)

    true_G, true_D = truth.G.select(-3, -1), _last_frame(truth.D)
    if steering.water_filling:
        F = precoder(H, G, scattering, noise_var, D=D, users=users)
        true_G = true_G @ F
        if true_D is not None:
            true_D = true_D @ F
    return rate(truth.H, true_G, scattering, noise_var, D=true_D, band=band)


def _last_frame(D: Tensor | None) -> Tensor | None:
    return None if D is None else D.select(-3, -1)
