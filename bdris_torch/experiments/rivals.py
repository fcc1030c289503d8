"""The classical rivals of a receiver. A new one is one entry of `RIVALS`."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

from bdris_torch.errors import BdrisError, BdrisWarning, choose
from bdris_torch.experiments.lineup import BEST, Bench, Entry, kinds, method_of
from bdris_torch.experiments.methods import Method, SemiBlind
from bdris_torch.experiments.settings import listed
from bdris_torch.receivers.names import depth, structure
from bdris_torch.system.designs import CIRCUITS


class Rival(NamedTuple):
    """A named method, and the options that make it a fair match for a receiver. No design means that receiver's."""

    label: str
    receiver: Callable[[SemiBlind], tuple[str, dict[str, object]]]
    design: str | None


def _paper(subject: SemiBlind) -> tuple[str, dict[str, object]]:
    return "pakron" if structure(subject.receiver) == "pakron" else "tucker", {"start": "random", "exact": True}


def _equal_depth(subject: SemiBlind) -> tuple[str, dict[str, object]]:
    if depth(subject.receiver) is None:
        raise BdrisError(f"'{subject.label}' has no fixed depth, so it has no rival of equal depth.")
    return "tucker", {"ridge": 1, "layers": depth(subject.receiver)}


RIVALS = {
    "paper": Rival("paper", _paper, "random"),
    "equal_depth": Rival("classical, equal depth", _equal_depth, BEST),
    "converged": Rival("classical, converged", lambda _: ("tucker", {"ridge": 1}), BEST),
    "covariance_aware": Rival("covariance-aware", lambda _: ("covariance", {}), BEST),
    "covariance_same_design": Rival("covariance-aware, same design", lambda _: ("covariance", {}), None),
    "bound": Rival("bound", lambda _: ("crb", {}), None),
}
CLOSING = ("untrained", *RIVALS)
"""What `bdris train` compares its model with, unless told otherwise."""


def learns_from_channels(name: str) -> bool:
    """Whether a named method reads the training or the validation users of a bank."""
    return name in RIVALS or (name in kinds() and kinds()[name].learns_from_channels)


def rival_entries(rivals: bool | str | Sequence[str]) -> list[Entry]:
    """An entry for each named rival, or with True for all of them, under its usual label."""
    names = list(RIVALS) * rivals if isinstance(rivals, bool) else listed(rivals)
    return [Entry(choose("rival", name, RIVALS).label, name) for name in names]


def is_rival(entry: Entry) -> bool:
    return isinstance(entry.receiver, str) and entry.receiver in RIVALS


def rival_of(subject: SemiBlind, entry: Entry, bench: Bench) -> Method | None:
    """The rival that `entry` names, matched to `subject`; or a warning, if that receiver or link allows none."""
    rival, link = RIVALS[str(entry.receiver)], subject.simulator
    if entry.options or entry.design is not None or entry.cal_blocks is not None:
        raise BdrisError(f"The rival {entry.receiver} chooses its own options and design. Give it only a label.")
    if rival.design == BEST and isinstance(bench.simulator.design, str) and bench.simulator.design in CIRCUITS:
        link = replace(link, design=bench.simulator.design)  # the circuit that the subject's design began as
    design_name = None if rival.design else subject.design_name.removesuffix(f"+{link.fixed_design.cal_blocks}")
    try:
        name, options = rival.receiver(subject)
        matched = Entry(entry.label, name, options, rival.design, design_name, link.fixed_design.cal_blocks or None)
        return method_of(matched, replace(bench, simulator=link))
    except BdrisError as error:
        warnings.warn(f"The comparison leaves out '{entry.label}'. {error}", BdrisWarning, stacklevel=2)
        return None
