"""From the lists of receivers in a config to the entries of a comparison."""

from typing import Any

from bdris_torch.cli.building.link import Link, design_of
from bdris_torch.cli.console import warn_if
from bdris_torch.errors import BdrisError, unknown
from bdris_torch.experiments.evaluation.lineup import BEST, Entry, kinds
from bdris_torch.experiments.evaluation.rivals import RIVALS
from bdris_torch.experiments.runs.record import SWEEPING
from bdris_torch.experiments.settings import Config, given, receiver_entries
from bdris_torch.files.origin import name_of_design
from bdris_torch.system.design import Design


def entries_of(receivers: Any, common: Config, link: Link) -> list[Entry]:
    """Each is a name, or a mapping with `name` and any of `label`, `design`, `cal_blocks` and its own options.

    It also gets those of the `common` options that it takes.
    """
    known = sorted({option for kind in kinds().values() for option in kind.options} - {"blocks"})
    for option in given(common).keys() - known:
        raise unknown("receiver option", option, known)
    listed = receiver_entries(receivers)
    taken = {
        option
        for entry in listed
        for option in _takes(entry.get("name"))
        if option not in entry and not is_idle(option, entry["name"], given(common) | entry)
    }
    warn_if({f"receiver.{option} changes none of these receivers": option not in taken for option in given(common)})
    return [_entry(entry, given(common), link) for entry in listed]


def is_idle(option: str, name: str, options: Config) -> bool:
    """Whether an option says when to stop, to a receiver that runs a fixed number of layers."""
    return option in ("tol", "max_sweeps") and name in SWEEPING and bool(options.get("layers"))


def _entry(options: Config, common: Config, link: Link) -> Entry:
    name = options.pop("name", None)
    if name not in (known := [*kinds(), *RIVALS, "model"]):
        raise unknown("receiver", name, known)
    label, cal_blocks = str(options.pop("label", name)), options.pop("cal_blocks", None)
    design_name = options.pop("design", "learned" if name == "model" else None)
    design: Design | str | None = design_name
    if name == "model" or design_name == "learned":
        if link.model is None:
            raise BdrisError("A receiver asks for the learned model or design; give model=FILE.")
        if name == "model" and options:
            raise BdrisError(f"A model brings its own options, so {', '.join(options)} cannot apply. Drop it.")
    if link.model and design_name == "learned":  # asks for the model's design, which may not have learned
        design, design_name = link.model.design, name_of_design(link.model.receiver, link.model.design)
    elif design_name not in (None, BEST):
        design = design_of(design_name)
    options = {key: value for key, value in common.items() if key in _takes(name)} | options
    receiver = link.model.receiver if link.model and name == "model" else name
    return Entry(label, receiver, options, design, None if design_name == BEST else design_name, cal_blocks)


def _takes(name: object) -> tuple[str, ...]:
    return kinds()[name].options if isinstance(name, str) and name in kinds() else ()
