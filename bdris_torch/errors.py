"""The error and the warning that this package raises about a user's input."""

import difflib
from collections.abc import Iterable, Mapping
from numbers import Real
from typing import TypeVar

Value = TypeVar("Value")


class BdrisError(ValueError):
    """Input that cannot be used. The message names the cause and the remedy."""


class BdrisWarning(UserWarning):
    """Input that can be used, but whose result deserves a second look."""


class TrialWarning(BdrisWarning):
    """A warning about some trials of an estimate. An experiment counts those trials in its results instead."""


class MisfitWarning(TrialWarning):
    """Some trials leave a larger residual than noise explains."""


class NoiseVarianceWarning(TrialWarning):
    """The noise variance that was given is far from the one that the residual implies."""


class IdentifiabilityWarning(BdrisWarning):
    """The design, or its number of blocks, cannot determine the channels."""


def unknown(kind: str, name: object, known: Iterable[str]) -> BdrisError:
    """The error for a name that is not among `known`, with the nearest one suggested."""
    names = list(known)
    return BdrisError(f"Unknown {kind} '{name}'.{suggestion(name, names)} Choose from: {', '.join(names)}.")


def suggestion(name: object, known: list[str]) -> str:
    """A sentence with the dotted name that ends in `name`, or else the nearest; empty if none is near."""
    nearest = [key for key in known if key.endswith(f".{name}")] or difflib.get_close_matches(str(name), known, n=1)
    return f" Did you mean '{nearest[0]}'?" if nearest else ""


def choose(kind: str, name: object, table: Mapping[str, Value]) -> Value:
    """Look `name` up in a table of named things."""
    if not isinstance(name, str) or name not in table:
        raise unknown(kind, name, table)
    return table[name]


def require_count(name: str, value: object, low: int = 1, high: float = float("inf")) -> None:
    """Refuse anything but a whole number from `low` to `high`."""
    if isinstance(value, bool) or not hasattr(value, "__index__") or not low <= value.__index__() <= high:
        span = f"of at least {low}" if high == float("inf") else f"from {low} to {high}"
        raise BdrisError(f"{name} is {value!r}; give a whole number {span}.")


def require_number(name: str, value: object, low: float, high: float) -> None:
    """Refuse anything but a real number from `low` to `high`."""
    if isinstance(value, bool) or not isinstance(value, Real) or not low <= float(value) <= high:
        raise BdrisError(f"{name} is {value!r}; give a number from {low:g} to {high:g}.")
