"""What makes two runs the same: their settings, their input files, and the objects that settings cannot describe."""

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import fields
from datetime import timedelta
from pathlib import Path
from typing import Any

from bdris_torch.errors import BdrisError
from bdris_torch.experiments.runs.fingerprint import Fingerprint
from bdris_torch.experiments.runs.record import Record
from bdris_torch.experiments.runs.sources import file_digest
from bdris_torch.experiments.settings import Config, listed
from bdris_torch.registry import REGISTERED
from bdris_torch.system.simulator import Simulator

PLUGIN_FILES = "the source of the plugins"
"""The name of the digest of all that --plugin loads."""
TRAINING_LIMITS = ("train.steps", "trainer.max_epochs", "trainer.max_time")
"""Raising any of these trains the model further."""


class Objects:
    """The code, the weights and the other objects that a run depends on, and that its settings cannot describe.

    Args:
        find: gives them, each under a name that a message can use.

    Attributes:
        digests: of each object, as it was when this was made.
        caveat: what those digests cannot see, in words. Empty if they see everything.
    """

    def __init__(self, find: Callable[[], Mapping[str, object]]) -> None:
        self._find = find
        fingerprints = {name: Fingerprint(value) for name, value in find().items()}
        self.digests = {name: fingerprint.digest for name, fingerprint in fingerprints.items()}
        self.caveat = _caveat(list(fingerprints.values()))

    def digests_now(self) -> dict[str, str]:
        return {name: Fingerprint(value).digest for name, value in self._find().items()}


def _caveat(fingerprints: list[Fingerprint]) -> str:
    """What the digests of a run cannot see, in words. Empty if they see everything."""
    blind_spots = []
    if any(fingerprint.has_own_code for fingerprint in fingerprints):
        blind_spots.append("the files and environment variables that your own code reads as it runs")
    unseen = sorted(set().union(*(fingerprint.unseen for fingerprint in fingerprints)))
    if unseen:
        blind_spots.append(f"what is inside the objects of type {', '.join(unseen)}")
    if not blind_spots:
        return ""
    return f"The folder cannot see {', or '.join(blind_spots)}. If any of that has changed, use a new folder."


def link_objects(links: Sequence[Simulator]) -> dict[str, object]:
    """What `describe` cannot put into words of some simulators: arrays, the user's classes, and a subclass's fields."""
    usual = {field.name for field in fields(Simulator)}
    own_fields = [{f.name: getattr(link, f.name) for f in fields(link) if f.name not in usual} for link in links]
    return {
        "the simulator's design": [link.design for link in links],
        "the channel": [link.channel for link in links],
        "the hardware": [(link.hardware, link.impairments, link.direct_link) for link in links],
        "the simulator's class": [*map(type, links), own_fields],
        **registered_in([link.design for link in links]),
    }


def registered_in(*settings: object) -> dict[str, object]:
    """The registered classes and functions that some settings name, at any depth, by the names of their digests."""
    words = set(words_in(settings))
    return {
        registered_name(kind, name): factory
        for kind, table in REGISTERED.items()
        for name, factory in table.items()
        if name in words
    }


def files_named_in(settings: object) -> dict[str, object]:
    """The digest of each file whose path stands in some settings, such as a plugin's option for its weights."""
    paths = [word for word in words_in(settings) if Path(word).suffix and os.path.isfile(word)]  # noqa: PTH113 (Path refuses some text)
    return {f"the file '{path}'": file_digest(Path(path)) for path in paths}


def registered_name(kind: str, name: object) -> str:
    return f"the registered {kind} '{name}'"


def words_in(settings: object) -> Iterator[str]:
    """Each piece of text in nested settings, keys included."""
    if isinstance(settings, str | Path):
        yield str(settings)
    elif isinstance(settings, Mapping):
        yield from words_in(list(settings.items()))
    elif isinstance(settings, list | tuple):
        for item in settings:
            yield from words_in(item)


def differing_settings(earlier: Record, record: Record) -> list[str]:
    """The dotted keys in which two runs differ."""
    old, new = earlier.identity(), record.identity()
    if earlier.is_unverified and earlier.is_from_python and "trainer.max_time" not in old:
        new.pop("trainer.max_time", None)  # release 0.2 left it out unless it was given as text
    return [key for key in old | new if old.get(key) != new.get(key)]


def differing_objects(earlier: Record, record: Record) -> list[str]:
    """The objects that `record` has otherwise than the earlier run found them, and than it left them.

    An object that only one of the two has is no difference of its own: the settings that name it show that.
    """
    names = [name for name in record.digests if name in earlier.digests]
    differing = [
        name for name in names if record.digests[name] not in (earlier.digests[name], earlier.digests_after.get(name))
    ]
    if not earlier.is_unverified and (PLUGIN_FILES in earlier.digests) != (PLUGIN_FILES in record.digests):
        differing.append(PLUGIN_FILES)
    return differing


def asks_for_more(key: str, old: Config, new: Config, usual_rivals: Sequence[str]) -> bool:
    """Whether the new value of a setting only extends a run. A limit of None is no limit."""
    before: Any = old.get(key)
    after: Any = new.get(key)
    if key == "rivals":
        before = usual_rivals if before is None else before
        after = usual_rivals if after is None else after
    if key in ("snr_db", "rivals"):
        return all(item in listed(after) for item in listed(before))
    if key not in ("trials", "min_errors", *TRAINING_LIMITS) or before is None:
        return False
    if after is None:
        return True
    if key == "trainer.max_time":
        return duration(after) >= duration(before)
    return after > before


def duration(max_time: object) -> timedelta:
    """A time in any form that Lightning takes: "DD:HH:MM:SS", a timedelta, or the keywords of one."""
    try:
        if isinstance(max_time, timedelta):
            return max_time
        if isinstance(max_time, Mapping):
            return timedelta(**max_time)
        days, hours, minutes, seconds = map(int, str(max_time).split(":"))
        return timedelta(days=days, hours=hours, minutes=minutes, seconds=seconds)
    except (TypeError, ValueError, OverflowError) as error:
        raise BdrisError(
            f"max_time is {max_time!r}; give days, hours, minutes and seconds, as in 00:01:30:00."
        ) from error
