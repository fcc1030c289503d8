"""The description of a run as plain nested data, as records and models store it."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, NamedTuple

from bdris_torch.errors import BdrisError, require_number

Config = dict[str, Any]


class Listing(NamedTuple):
    """How TensorBoard lists a run of a sweep.

    Attributes:
        name: the run's overrides.
        columns: the swept keys, and whether each holds only numbers. HParams takes its columns from any one run
            and sorts only a column of one type, so every run of the sweep declares the same.
        values: this run's value of each.
    """

    name: str = ""
    columns: Mapping[str, bool] = MappingProxyType({})
    values: Mapping[str, Any] = MappingProxyType({})


def flat(config: Mapping[str, Any], prefix: str = "") -> Config:
    """Nested settings under dotted keys."""
    leaves: Config = {}
    for key, value in config.items():
        leaves |= flat(value, f"{prefix}{key}.") if isinstance(value, Mapping) else {f"{prefix}{key}": value}
    return leaves


def listed(value: Any) -> list[Any]:
    """A list as it is, and anything else as a list of one."""
    return list(value) if isinstance(value, list | tuple | range) else [value]


def given(options: Mapping[str, Any]) -> Config:
    """The options that are not None."""
    return {key: value for key, value in options.items() if value is not None}


def within(key: str, names: tuple[str, ...]) -> bool:
    """Whether a dotted key is one of `names`, or lies under one."""
    return any(key == name or key.startswith(f"{name}.") for name in names)


def receiver_entries(receivers: Any) -> list[Config]:
    """Each entry of a `receivers` list as a mapping of its own, a bare name included."""
    return [dict(entry) if isinstance(entry, dict) else {"name": entry} for entry in listed(receivers)]


def snr_points(snr_db: Any) -> list[float]:
    """One SNR or several, as a list, an array or a tensor, checked and without repeats."""
    points = [point.item() if hasattr(point, "item") else point for point in listed(_unpacked(snr_db))]
    if not points or any(isinstance(point, str) for point in points):
        raise BdrisError(f"snr_db is {snr_db or 'empty'}; write the values out, as in snr_db=[0,10,20].")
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


def brief(value: object) -> str:
    """A value for an error message: a number or a name as it is, and anything else by its type."""
    if isinstance(value, str | int | float | type | None):
        return repr(value)
    return f"a {type(value).__name__}"


def _unpacked(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else value
