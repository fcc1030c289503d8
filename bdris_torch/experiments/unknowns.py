"""The direct path and the frequency offsets: which of them a link has, and which a receiver estimates."""

import warnings
from collections.abc import Sequence

from torch import nn

from bdris_torch.errors import BdrisWarning
from bdris_torch.receivers.base import Receiver
from bdris_torch.receivers.names import narrowband_of
from bdris_torch.receivers.tracker import Tracker
from bdris_torch.system.simulator import Simulator, has_direct_path

WORDS = {"direct": "a direct path", "offsets": "frequency offsets"}
"""By the name of the receivers' option."""


def present_in(link: Simulator) -> dict[str, bool]:
    """The options that a receiver needs on this link, such as {"direct": True}. Empty on the paper's link."""
    present = {"direct": has_direct_path(link), "offsets": link.offsets is not None}
    return {option: True for option in WORDS if present[option]}


def estimated_by(receiver: object) -> dict[str, bool]:
    """Likewise the options that are set in this receiver, or in any built-in one inside it."""
    modules = list(receiver.modules()) if isinstance(receiver, nn.Module) else []
    built_in = [module for module in modules if isinstance(module, Receiver | Tracker)]
    return {option: True for option in WORDS if any(getattr(module, option, False) for module in built_in)}


def warn_if_mismatched(receivers: Sequence[object], link: Simulator) -> None:
    """Warn of what the link has and none of the receivers estimates, and of a direct path that is dealt with twice."""
    estimated = {option for receiver in receivers for option in estimated_by(receiver)}
    # A user's own receiver may estimate anything.
    all_built_in = bool(receivers) and all(isinstance(narrowband_of(one), Receiver | Tracker) for one in receivers)
    for option in present_in(link):
        if all_built_in and option not in estimated:
            message = (
                f"The link has {WORDS[option]}, which no receiver here estimates. Set receiver.{option}=true (in "
                f"Python, {option}=True), unless you want to see the harm."
            )
            warnings.warn(message, BdrisWarning, stacklevel=3)
    if "direct" in estimated and link.direct_link and link.direct_link.off_blocks:
        message = (
            "A receiver estimates the direct path, but the link has subtracted it already, at a cost in blocks and in "
            "noise. Set direct_link.off_blocks=0 to leave it in."
        )
        warnings.warn(message, BdrisWarning, stacklevel=3)
