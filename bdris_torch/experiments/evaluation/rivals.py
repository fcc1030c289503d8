"""The classical rivals of a receiver. A new one is one entry of `RIVALS`."""

import json
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from bdris_torch.errors import BdrisError, BdrisWarning, choose
from bdris_torch.experiments.evaluation.bench import BEST, Bench, Entry, added_blocks
from bdris_torch.experiments.evaluation.depth import sweeps_of
from bdris_torch.experiments.evaluation.lineup import kinds, method_of
from bdris_torch.experiments.evaluation.methods import Method
from bdris_torch.experiments.evaluation.semi_blind import SemiBlind
from bdris_torch.experiments.settings import Config, listed
from bdris_torch.experiments.sites import priors_in
from bdris_torch.experiments.unknowns import present_in
from bdris_torch.receivers.names import is_data_aided, structure
from bdris_torch.receivers.recipes import prior_recipe
from bdris_torch.receivers.wideband import Wideband
from bdris_torch.system.designs import CIRCUITS

SWEEPS_WITH_PRIORS = 40
"""A mixture or a search for paths may go on wavering between two nearly equal answers."""

Recipe = tuple[str, dict[str, object]]
"""The name of a method, and its options."""


class Rival(NamedTuple):
    """A classical method that is matched to the receiver under test, which is called the subject.

    Attributes:
        recipe: gives the method, with the options that make it a fair match for the subject.
        design: the name of its design, or None for the subject's.
    """

    label: str
    recipe: Callable[[SemiBlind], Recipe]
    design: str | None


def _paper(subject: SemiBlind) -> Recipe:
    name = "pakron" if structure(subject.receiver) == "pakron" else "tucker"
    return name, {"start": "random", "exact": True}


def _equal_depth(subject: SemiBlind) -> Recipe:
    sweeps = sweeps_of(subject)
    if sweeps is None:
        raise BdrisError(f"'{subject.label}' has no fixed depth, so it has no rival of equal depth.")
    return _classical(subject), {"ridge": 1, "layers": sweeps}


def _classical(subject: SemiBlind) -> str:
    """The name of the classical receiver of the subject's signal."""
    if subject.simulator.system.subcarriers is not None:
        return "wideband"
    return _of_one_subcarrier(subject)


def _of_one_subcarrier(subject: SemiBlind) -> str:
    return "data_aided" if subject.simulator.system.fresh_blocks else "tucker"


def _known_symbols(subject: SemiBlind) -> Recipe:
    if not subject.simulator.system.fresh_blocks:
        raise BdrisError("That rival is for system.fresh_symbols=block. Take bound.")
    return "crb", {}


def _with_priors(subject: SemiBlind, priors: Config) -> Recipe:
    """It uses the alphabet, as a learned receiver may. A channel without a prior gets a ridge."""
    ridge = 0.0 if len(priors) >= 2 else 1.0
    options: dict[str, object] = {"priors": priors, "ridge": ridge, "max_sweeps": SWEEPS_WITH_PRIORS}
    if _of_one_subcarrier(subject) == "tucker":
        options |= {"decide": True, "rescue": False}
    return _classical(subject), options


def _fitted(H: Config, G: Config) -> Callable[[SemiBlind], Recipe]:
    return lambda subject: _with_priors(subject, {"H": H, "G": G})


def _same_priors(subject: SemiBlind) -> Recipe:
    """The priors of the subject's last layers, fitted afresh and not trained."""
    priors = {place: prior_recipe(prior) | {"trainable": False} for place, prior in priors_in(subject.receiver)}
    if not priors:
        raise BdrisError(f"'{subject.label}' has no built-in prior.")
    return _with_priors(subject, priors)


WITH_PRIORS = {
    "gaussian_prior": Rival("Gaussian prior", _fitted({"name": "gaussian"}, {"name": "gaussian"}), BEST),
    "mixture_prior": Rival("mixture prior", _fitted({"name": "gaussian"}, {"name": "mixture"}), BEST),
    "sparse_prior": Rival("sparse prior", _fitted({"name": "sparse"}, {"name": "sparse"}), BEST),
    "same_priors": Rival("same priors, same design", _same_priors, None),
}
OF_BLOCK_SYMBOLS = {
    "known_rows": Rival("known rows alone", lambda _: ("pilots_only", {}), None),
    "known_symbols": Rival("bound, every symbol known", _known_symbols, None),
}
OF_SUBCARRIERS = {
    "each_subcarrier": Rival("each subcarrier alone", lambda subject: (_of_one_subcarrier(subject), {"ridge": 1}), None)
}
RIVALS = {
    "paper": Rival("paper", _paper, "random"),
    "equal_depth": Rival("classical, equal depth", _equal_depth, BEST),
    "converged": Rival("classical, converged", lambda subject: (_classical(subject), {"ridge": 1}), BEST),
    "decided": Rival("classical, with decisions", lambda _: ("tucker", {"ridge": 1, "decide": True}), BEST),
    "covariance_aware": Rival("covariance-aware", lambda _: ("covariance", {}), BEST),
    "covariance_same_design": Rival("covariance-aware, same design", lambda _: ("covariance", {}), None),
    **WITH_PRIORS,
    "bound": Rival("bound", lambda _: ("crb", {}), None),
    **OF_BLOCK_SYMBOLS,
    **OF_SUBCARRIERS,
}


def usual_rivals(receiver: object) -> list[str]:
    """The names of all that apply. Those with fitted priors join a receiver that has priors of its own."""
    if isinstance(receiver, Wideband):
        names = ["equal_depth", "converged", *WITH_PRIORS, *OF_SUBCARRIERS]
    elif is_data_aided(receiver):
        names = ["equal_depth", "converged", *WITH_PRIORS, *OF_BLOCK_SYMBOLS]
    else:
        names = [name for name in RIVALS if name not in OF_BLOCK_SYMBOLS | OF_SUBCARRIERS]
    with_priors = any(priors_in(receiver))
    return [name for name in names if with_priors or name not in WITH_PRIORS]


def learns_from_channels(name: str, options: Mapping[str, object]) -> bool:
    """Whether a named method with these options reads the training or the validation users of a bank.

    A user's own prior or update may bring weights that were trained on them.
    """
    if name in OF_BLOCK_SYMBOLS | OF_SUBCARRIERS:
        return False
    if name in RIVALS or options.get("priors") or options.get("filter"):
        return True
    updates = options.get("updates")
    if isinstance(updates, Mapping) and any(update not in (None, "iterative") for update in updates.values()):
        return True
    return name in kinds() and kinds()[name].learns_from_channels


def rival_entries(rivals: bool | str | Sequence[str], receiver: object) -> list[Entry]:
    """An entry for each named rival, or with True for all that apply to the receiver, under its usual label."""
    if rivals is False:
        return []
    names = usual_rivals(receiver) if rivals is True else listed(rivals)
    return [Entry(choose("rival", name, RIVALS).label, name) for name in names]


def is_rival(entry: Entry) -> bool:
    return isinstance(entry.receiver, str) and entry.receiver in RIVALS


def rival_of(subject: SemiBlind, entry: Entry, bench: Bench) -> Method | None:
    """The rival that `entry` names, matched to `subject`; or a warning, if that receiver or link allows none.

    It estimates the direct path and the offsets that the link has, whether or not the subject does.
    """
    rival, link = RIVALS[str(entry.receiver)], subject.simulator
    if entry.options or entry.design is not None or entry.cal_blocks is not None:
        raise BdrisError(f"The rival {entry.receiver} chooses its own options and design. Give it only a label.")
    if rival.design == BEST and isinstance(bench.simulator.design, str) and bench.simulator.design in CIRCUITS:
        link = replace(link, design=bench.simulator.design)  # the circuit that the subject's design began as
    design_name = None if rival.design else subject.design_name.removesuffix(f"+{added_blocks(link)}")
    try:
        name, options = rival.recipe(subject)
        if name != "crb":  # which finds them in the truth
            options = options | present_in(link)
        matched = Entry(entry.label, name, options, rival.design, design_name, added_blocks(link) or None)
        method = method_of(matched, replace(bench, simulator=link))
        return replace(method, recipe=json.dumps([name, options], sort_keys=True))
    except BdrisError as error:
        warnings.warn(f"The comparison leaves out '{entry.label}'. {error}", BdrisWarning, stacklevel=2)
        return None
