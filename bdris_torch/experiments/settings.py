"""A run's settings as plain nested data, and the ways in which runs combine them."""

import itertools
import json
from collections.abc import Mapping
from typing import Any

from bdris_torch.errors import BdrisError, require_number, unknown

Config = dict[str, Any]


def flat(config: Mapping[str, Any], prefix: str = "") -> Config:
    """Nested settings under dotted keys."""
    leaves: Config = {}
    for key, value in config.items():
        leaves |= flat(value, f"{prefix}{key}.") if isinstance(value, Mapping) else {f"{prefix}{key}": value}
    return leaves


def changed(config: Config, changes: Mapping[str, Any]) -> Config:
    """A copy with some existing keys, dotted or nested, set anew."""
    config = json.loads(json.dumps(config))
    known = [key for key in flat(config) if not key.startswith("vary.")]
    for key, value in flat(changes).items():
        if key not in known:
            raise unknown("key to vary", key, known)
        *parents, last = key.split(".")
        node = config
        for parent in parents:
            node = node[parent]
        node[last] = value
    return config


def variants(config: Config) -> list[tuple[Config, Config]]:
    """Every combination of the lists under `vary`: what it sets, and the whole config."""
    if not isinstance(config["vary"], Mapping):
        raise BdrisError(f"vary is {config['vary']!r}; give a key and a list, as in vary.system.K=[16,24,32].")
    lists = {key: listed(values) for key, values in flat(config["vary"]).items()}
    for key, values in lists.items():
        if not values or key.split(".")[0] in ("snr_db", "vary", "receivers", "shard", "output_dir", "plot"):
            raise BdrisError(f"vary.{key} cannot be {values}; vary takes lists of values for the link's settings.")
    settings = [dict(zip(lists, values, strict=True)) for values in itertools.product(*lists.values())]
    configs = [changed(config, setting) for setting in settings]
    return [(_labels(setting, whole), whole) for setting, whole in zip(settings, configs, strict=True)]


def _labels(setting: Config, config: Config) -> Config:
    """A whole group is labelled by all that is set in it, also by the config that it was merged into."""
    labels = {}
    for key, value in setting.items():
        if isinstance(value, Mapping) and key in config:
            value = {name: item for name, item in flat(config[key]).items() if item or name in value}
        labels[key] = cell(value)
    return labels


def listed(value: Any) -> list[Any]:
    """A list as it is, and anything else as a list of one."""
    return list(value) if isinstance(value, list | tuple) else [value]


def receiver_entries(receivers: Any) -> list[Config]:
    """Each entry of a `receivers` list as a mapping of its own, a bare name included."""
    return [dict(entry) if isinstance(entry, dict) else {"name": entry} for entry in listed(receivers)]


def snr_points(config: Config) -> list[float]:
    points = listed(config["snr_db"])
    if not points or any(isinstance(point, str) for point in points):
        raise BdrisError(f"snr_db is {config['snr_db'] or 'empty'}; give values such as snr_db=[0,10,20].")
    for point in points:
        if point != float("inf"):
            require_number("snr_db", point, -100, 300)
    return list(dict.fromkeys(points))


def cell(value: Any) -> Any:
    """A setting as one cell of a table."""
    if isinstance(value, Mapping):
        return " ".join(f"{key}={item}" for key, item in flat(value).items()) or "none"
    if isinstance(value, list):
        return "+".join(str(cell(item)) for item in value) or "none"
    return "null" if value is None else value
