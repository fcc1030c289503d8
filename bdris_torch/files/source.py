"""Finding the variables of the model in a user's file, by name."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from bdris_torch.errors import BdrisError
from bdris_torch.files.arrays import FORMAT_VERSION
from bdris_torch.files.formats import Contents, open_file
from bdris_torch.files.formats.variable import CELL, spell
from bdris_torch.files.layout import Reading, rotate
from bdris_torch.system.dimensions import LIMITS


class Source:
    """An open file and the way to read it.

    Attributes:
        prefix: what precedes the options' names on the command line.
        trials_last: whether the file follows the paper's convention.
        versioned: whether the file has a `format_version`, as those written by this package do.
    """

    def __init__(self, contents: Contents, reading: Reading, prefix: str) -> None:
        self.reading, self.prefix = reading, prefix
        self.trials_last = reading.trials_last(contents.matlab)
        self._contents, self._names = contents, dict(reading.names or {})
        self._structs = {"", *(_struct(stored) for stored in self._names.values() if stored)}
        self._found: dict[str, str] = {}
        self.versioned = "format_version" in contents.variables
        if self.versioned:
            version = contents.read("format_version")
            if version.size != 1 or version.item() not in range(1, FORMAT_VERSION + 1):
                raise self.error(
                    f"format_version is {version.squeeze()}, and this release reads up to {FORMAT_VERSION}. "
                    "Upgrade bdris-torch."
                )

    def error(self, message: str) -> BdrisError:
        return BdrisError(f"In '{self._contents.path}', {message}")

    def label(self, name: str) -> str:
        """`name` for a message, with the name that it has in the file if that differs."""
        stored = self._found.get(name, name)
        return name if stored == name else f"{name} (read from {stored})"

    def ignoring(self, name: str) -> str:
        """The closing sentence of a message about an optional variable."""
        return f"If it is something else, pass {self.prefix}names.{name}=null."

    def required(self, name: str) -> np.ndarray:
        candidates = self._candidates(name, anywhere=True)
        if not candidates:
            raise self.error(
                f"there is no variable {name}. The file holds {self._listing()}. "
                f"If {name} has another name, pass {self.prefix}names.{name}=NAME."
            )
        values = self._read(name, candidates)
        if values.size == 0:
            raise self.error(f"{self.label(name)} is empty. Save the file again with its values.")
        return values

    def optional(self, name: str) -> np.ndarray | None:
        """The variable, or None if it is absent, empty or switched off. Ask for the required ones first."""
        candidates = self._candidates(name, anywhere=False)
        if not candidates:
            return None
        if len(candidates) == 1 and _struct(candidates[0]) not in self._structs:
            raise self.error(
                f"{candidates[0]} lies apart from the other variables. To use it, pass "
                f"{self.prefix}names.{name}={candidates[0]}. {self.ignoring(name)}"
            )
        values = self._read(name, candidates)
        return values if values.size else None

    def matrices(self, name: str, values: np.ndarray) -> np.ndarray:
        """`values` as (..., rows, columns), transposed if the user says so. A vector becomes a column."""
        values = values.reshape(values.shape + (1,) * (2 - values.ndim))
        if self.trials_last:
            values = rotate(values, 2)
        return values.mT if name in self.reading.transpose else values

    def require_limits(self, **sizes: int) -> None:
        for name, size in sizes.items():
            if size > LIMITS[name]:
                raise self.error(
                    f"{name} comes out as {size}, and the limit is {LIMITS[name]}. "
                    f"Check the order of the axes ({self.prefix}axes=), or use a smaller system."
                )

    def require_finite(self, name: str, values: np.ndarray) -> None:
        if not np.isfinite(values).all():
            raise self.error(f"{self.label(name)} holds NaN or infinity. Save it again with finite values.")

    def _candidates(self, name: str, anywhere: bool) -> list[str]:
        """The variables that could be `name`. Those beside the variables already found take precedence."""
        variables = self._contents.variables
        if name in self._names:
            stored = self._names[name]
            if stored is not None and stored not in variables:
                raise self.error(
                    f"there is no variable {stored}. The file holds {self._listing()}. "
                    f"Give one of those in {self.prefix}names.{name}=."
                )
            return [] if stored is None else [stored]
        free = [stored for stored in variables if stored not in self._names.values()]
        exact = [stored for stored in free if _field(stored) == name]
        loose = [stored for stored in free if self._resembles(stored, name)]
        near = [stored for stored in exact + loose if _struct(stored) in self._structs]
        if set(near) & set(exact):
            return near
        return exact + (loose if anywhere else near)

    def _resembles(self, stored: str, name: str) -> bool:
        """Whether `stored` is `name` in another letter case. A counter `p` or a label `s` is not P or S."""
        if _field(stored) == name or _field(stored).lower() != name.lower():
            return False
        variable = self._contents.variables[stored]
        plural = variable.kind == CELL or math.prod(variable.shape) > 1
        return variable.load is not None and (plural or name.islower())

    def _read(self, name: str, candidates: list[str]) -> np.ndarray:
        if len(candidates) > 1:
            options = " or ".join(f"{self.prefix}names.{name}={stored}" for stored in candidates[:4])
            raise self.error(f"{name} could be {' or '.join(candidates[:4])}. Say which: {options}.")
        stored = self._found[name] = candidates[0]
        self._structs.add(_struct(stored))
        variable = self._contents.variables[stored]
        values = self._contents.read(stored) if variable.load else None
        if values is None or values.dtype.kind not in "biufc":
            raise self.error(
                f"{self.label(name)} is {variable.kind}. Save it as a numeric array, or pass "
                f"{self.prefix}names.{name}=NAME for another variable (null for none)."
            )
        return values

    def _listing(self) -> str:
        entries = [
            f"{name} ({spell(variable.shape) if variable.load else variable.kind})"
            for name, variable in self._contents.variables.items()
            if not variable.fields
        ]
        listing = ", ".join(entries[:20]) + (f" and {len(entries) - 20} more" if len(entries) > 20 else "")
        return "".join(letter if letter.isprintable() else "?" for letter in listing[:1500]) or "nothing"


@contextmanager
def open_source(path: str | Path, reading: Reading, prefix: str = "") -> Iterator[Source]:
    with open_file(path) as contents:
        yield Source(contents, reading, prefix)


def precision(values: np.ndarray) -> type[np.complexfloating]:
    """Single for what was stored in single precision or less; double for the rest, integers included."""
    return np.complex64 if values.dtype in (np.float16, np.float32, np.complex64) else np.complex128


def to_tensor(values: np.ndarray, dtype: type[np.number]) -> Tensor:
    return torch.from_numpy(np.require(values, dtype, ["C", "W", "A"]))


def _struct(stored: str) -> str:
    return stored.rpartition(".")[0]


def _field(stored: str) -> str:
    return stored.rpartition(".")[2]
