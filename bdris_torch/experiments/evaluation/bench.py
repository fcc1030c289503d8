"""An entry of a comparison, and the bench that it is tested on: the shared link, with any design of its own."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from torch import nn

from bdris_torch.errors import BdrisError
from bdris_torch.experiments.evaluation.steering import Steering
from bdris_torch.experiments.power import warn_of_power, warn_of_power_on
from bdris_torch.experiments.settings import given
from bdris_torch.system.design import Design, Scattering
from bdris_torch.system.designs import CIRCUITS, is_registered
from bdris_torch.system.simulator import Simulator, has_direct_path
from bdris_torch.system.structure import has_groups

BEST = "best"
"""As a design: whichever closed-form one validates best at each SNR."""


@dataclass(frozen=True)
class Bench:
    """What the methods of a comparison share."""

    simulator: Simulator
    design_name: str
    known_noise: bool = True
    steering: Steering | None = None


@dataclass(frozen=True)
class Entry:
    """One receiver to compare: a module, or a name with options. A design or cal_blocks of None is the bench's."""

    label: str
    receiver: nn.Module | str
    options: Mapping[str, Any] = field(default_factory=dict)
    design: Design | str | None = None
    design_name: str | None = None
    cal_blocks: int | None = None


def own_bench(entry: Entry, bench: Bench) -> Bench:
    """The bench with the entry's own design and calibration blocks, and the name that the results give them."""
    design = _plainest(bench.simulator) if entry.design == BEST else entry.design
    changes = given({"design": design, "cal_blocks": entry.cal_blocks})
    link = replace(bench.simulator, **changes) if changes else bench.simulator
    _require_groups(link.fixed_design, link.system.Q)
    if design is None:
        warn_of_power_on(link)
    elif isinstance(design, Design) or is_registered(design):
        warn_of_power(link.fixed_design, f"The design of '{entry.label}'")

    if entry.design_name:
        name = entry.design_name
    elif design is None:
        name = bench.design_name
    elif entry.design == BEST and design not in CIRCUITS:
        name = "best closed-form"
    else:
        name = name_of(design)
    name = Path(name).name
    if added_blocks(link):
        name += f"+{added_blocks(link)}"
    return replace(bench, simulator=link, design_name=name)


def _require_groups(design: Design, Q: int) -> None:
    if not has_groups(design.S, Q):
        raise BdrisError(f"The design's S joins elements across Q={Q} groups. Change system.Q.")
    if isinstance(design, Scattering) and design.groups < Q:
        raise BdrisError(f"The design's matrices have {design.groups} group(s). Set system.Q={design.groups}.")


def added_blocks(link: Simulator) -> int:
    """How many of the link's blocks calibrate. A symmetric design does not keep that count itself."""
    return link.fixed_design.cal_blocks or link.cal_blocks


def _plainest(link: Simulator) -> str:
    """The named design that needs no learning, among those that this link's surface can realise."""
    if isinstance(link.design, str) and link.design in CIRCUITS:
        return link.design
    phases = "random" if has_direct_path(link) else "chirp"  # whose first element is the direct path's twin
    if link.fixed_design.symmetric:
        return f"symmetric_{phases}"
    if isinstance(link.fixed_design, Scattering):
        return "reciprocal"
    return phases


def name_of(design: Design | str) -> str:
    """What the `design` column calls a design that nothing else has named."""
    return design if isinstance(design, str) else "own"
