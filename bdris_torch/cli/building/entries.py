"""From the lists of receivers in a config to the entries of a comparison."""

from dataclasses import replace
from typing import Any

from bdris_torch.cli.building.link import Link
from bdris_torch.cli.console import warn_if
from bdris_torch.errors import BdrisError, unknown
from bdris_torch.experiments.evaluation.bench import Entry
from bdris_torch.experiments.evaluation.entries import entry_of
from bdris_torch.experiments.evaluation.lineup import kinds
from bdris_torch.experiments.evaluation.rivals import RIVALS
from bdris_torch.experiments.runs.record import SWEEPING
from bdris_torch.experiments.settings import Config, given, receiver_entries
from bdris_torch.files.origin import name_of_design

STOPPING = ("tol", "max_sweeps", "rescue")
"""The options of a run to convergence."""


def entries_of(receivers: Any, common: Config, link: Link) -> list[Entry]:
    """Each is a name, or a mapping with `name` and any of `label`, `design`, `cal_blocks` and its own options.

    These are the entries of `bd.evaluate`, with two additions. Each gets those of the `common` options that it
    takes, and "model" and the design "learned" stand for the link's model.
    """
    common = given(common)
    listed = receiver_entries(receivers)
    known = sorted({option for kind in kinds().values() for option in kind.options} - {"blocks"})
    for option in common:
        if option not in known:
            raise unknown("receiver option", option, known)
        is_used = any(_uses(entry, option, common) for entry in listed)
        warn_if({f"receiver.{option} changes none of these receivers": not is_used})
    return [_entry(entry, common, link) for entry in listed]


def is_idle(option: str, name: str, options: Config) -> bool:
    """Whether an option says when to stop, to a receiver that runs a fixed number of layers."""
    return option in STOPPING and name in SWEEPING and bool(options.get("layers"))


def _uses(entry: Config, option: str, common: Config) -> bool:
    if option in entry or option not in _takes(entry.get("name")):
        return False
    return not is_idle(option, entry["name"], common | entry)


def _entry(entry: Config, common: Config, link: Link) -> Entry:
    name = entry.get("name")
    known = [*kinds(), *RIVALS, "model"]
    if name not in known:
        raise unknown("receiver", name, known)
    taken = {key: value for key, value in common.items() if key in _takes(name)}
    entry = {"label": name} | taken | entry
    if name == "model":
        entry.setdefault("design", "learned")
    if name != "model" and entry.get("design") != "learned":
        return entry_of(entry)

    if link.model is None:
        raise BdrisError("A receiver asks for the learned model or design; give model=FILE.")
    if name == "model":
        options = entry.keys() - {"name", "label", "design", "cal_blocks"}
        if options:
            raise BdrisError(f"A model brings its own options, so {', '.join(sorted(options))} cannot apply. Drop it.")
        entry["name"] = link.model.receiver
    if entry["design"] != "learned":
        return entry_of(entry)
    design_name = name_of_design(link.model.receiver, link.model.design)  # the design may not have learned
    return replace(entry_of(entry | {"design": link.model.design}), design_name=design_name)


def _takes(name: object) -> tuple[str, ...]:
    return kinds()[name].options if isinstance(name, str) and name in kinds() else ()
