"""`vary`: several links within one run."""

import itertools
from collections.abc import Mapping
from typing import TypeVar

from bdris_torch.cli.config.keys import merged
from bdris_torch.cli.config.settings import Check, Evaluate, typed
from bdris_torch.cli.config.user_files import nested
from bdris_torch.errors import BdrisError, unknown
from bdris_torch.experiments.settings import Config, cell, flat, listed, within

Varying = TypeVar("Varying", Evaluate, Check)
FIXED = ("snr_db", "frames", "vary", "receivers", "shard", "output_dir", "overwrite", "force", "plot")
"""Keys that belong to the whole run."""


def variants(settings: Varying) -> list[tuple[Config, Varying]]:
    """Every combination of the lists under `vary`: its labels, and its whole settings."""
    lists = {key: listed(values) for key, values in flat(settings.vary).items()}
    for key, values in lists.items():
        if not values or within(key, FIXED):
            raise BdrisError(f"vary.{key} cannot be {values}; vary takes lists of values for the link's settings.")
        if any(values.count(value) > 1 for value in values):
            raise BdrisError(f"vary.{key} is {values}, which repeats a value. Give each once.")
    changes = [dict(zip(lists, values, strict=True)) for values in itertools.product(*lists.values())]
    configs = [_changed(settings.plain(), change) for change in changes]
    return [(_labels(c, config), typed(type(settings), config)) for c, config in zip(changes, configs, strict=True)]


def _changed(config: Config, changes: Config) -> Config:
    known = [key for key in flat(config) if not key.startswith("vary.")]
    for key in flat(changes):
        if key not in known and not key.startswith(("channel.", "receiver.") if "receiver" in config else "channel."):
            raise unknown("key to vary", key, known)
    return merged(config, nested(flat(changes)))


def _labels(changes: Config, config: Config) -> Config:
    """A whole group is labelled by all that is set in it, also by the config that it was merged into."""
    labels = {}
    for key, value in changes.items():
        if isinstance(value, Mapping) and key in config:
            value = {name: item for name, item in flat(config[key]).items() if item or name in value}
        labels[key] = cell(value)
    return labels
