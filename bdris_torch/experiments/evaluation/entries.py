"""From what a user lists, in Python or in a config, to the entries of a comparison and the users that it tests on."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

from torch import nn

from bdris_torch.errors import BdrisError, BdrisWarning
from bdris_torch.experiments.evaluation.bench import BEST, Entry
from bdris_torch.experiments.evaluation.rivals import learns_from_channels
from bdris_torch.experiments.names import design_of
from bdris_torch.experiments.settings import brief
from bdris_torch.experiments.splits import held_out
from bdris_torch.files.origin import name_of_design, trained_config
from bdris_torch.receivers.tracker import Tracker
from bdris_torch.system.bank import Bank
from bdris_torch.system.design import Design
from bdris_torch.system.designs import DESIGNS
from bdris_torch.system.simulator import Simulator


def entry_of(what: Any, label: str | None = None) -> Entry:
    """One receiver to compare.

    Args:
        what: a receiver, which is a module, a function or a name; a pair of a receiver and its design; or a mapping
            with the receiver as its "name", and any of "label", "design", "cal_blocks" and the receiver's options.
        label: its label, if that is given apart from it.
    """
    if isinstance(what, Mapping):
        options = dict(what)
    elif isinstance(what, tuple) and len(what) == 2:
        options = {"name": what[0], "design": what[1]}
    else:
        options = {"name": what}
    receiver = options.pop("name", None)
    design = options.pop("design", None)
    cal_blocks = options.pop("cal_blocks", None)
    if isinstance(receiver, type) or not (isinstance(receiver, str) or callable(receiver)):
        raise BdrisError(
            f"One entry is {brief(receiver)}, which is not a receiver. "
            'Give a module such as bd.Tucker(), or a name such as "crb".'
        )
    label = label or str(options.pop("label", name_of_receiver(receiver)))
    unused = [name for name in options if not (name == "blocks" and isinstance(receiver, Tracker))]
    if unused and not isinstance(receiver, str):
        raise BdrisError(f"'{label}' is a module already, so {', '.join(unused)} cannot apply. Build it with them.")

    design_name = None
    if isinstance(design, Design):
        design_name = name_of_design(receiver, design)
    elif not isinstance(design, str | None):
        raise BdrisError(f"The design of '{label}' is {brief(design)}; give a bd.Design, a name or a file.")
    elif design not in (None, BEST):
        design_name = design
        design = design_of(design)
    return Entry(label, receiver, options, design, design_name, cal_blocks)


def name_of_receiver(receiver: object) -> str:
    if isinstance(receiver, str):
        return receiver
    return getattr(receiver, "__name__", type(receiver).__name__)


def on_unseen_users(links: Sequence[Simulator], entries: Sequence[Entry]) -> list[Simulator]:
    """The links to test on: with only the test users of a bank, if anything compared may have learned from it.

    A part of the bank that the user has chosen stays as it is, with a warning.
    """
    has_learned = any(map(_may_have_learned, entries)) or any(_is_own_design(link.design) for link in links)
    if not has_learned:
        return list(links)
    chosen = {link.channel.users for link in links if isinstance(link.channel, Bank)}
    for users in chosen - {None, "test"}:
        message = (
            f"On the bank's part '{users}', whatever learned from this bank meets users it has seen. "
            "Give the whole bank, or its part 'test'."
        )
        warnings.warn(message, BdrisWarning, stacklevel=3)
    return [held_out(link) for link in links]


def _may_have_learned(entry: Entry) -> bool:
    if _is_own_design(entry.design):
        return True
    if isinstance(entry.receiver, str):
        return learns_from_channels(entry.receiver, entry.options)
    if isinstance(entry.receiver, nn.Module):
        return bool(entry.receiver.state_dict() or trained_config(entry.receiver))
    return True  # a function may hold anything


def _is_own_design(design: Design | str | None) -> bool:
    """Whether a design may have been fitted to channels: any but a built-in one. "best" is chosen on them."""
    return isinstance(design, Design) or design not in (None, *DESIGNS)
