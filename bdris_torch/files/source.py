"""Finding the variables of the model in a user's file, by name."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from bdris_torch.errors import BdrisError
from bdris_torch.files.formats import Contents, open_file
from bdris_torch.files.formats.variable import ARRAY, CELL, TEXT, spell
from bdris_torch.files.layout import Reading, rotate
from bdris_torch.system.dimensions import LIMITS

NEWEST_VERSION = 3
"""The latest `format_version` of any format that holds a design or hardware: designs, captures and models."""

Arrange = Callable[[np.ndarray], np.ndarray]
"""Checks the shape of a stored array and puts its axes in order. It looks at no values: it is first tried on
the declared shape alone, so that a wrong or excessive one is refused before anything is allocated."""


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
        if self.versioned and not 1 <= (version := self.count("format_version")) <= NEWEST_VERSION:
            raise self.error(
                f"format_version is {version}, and this release reads up to {NEWEST_VERSION}. Upgrade bdris-torch."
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

    def holds(self, name: str) -> bool:
        """Whether any variable could be `name`."""
        return bool(self._candidates(name, anywhere=True))

    def locate(self, name: str) -> str:
        """The name that a required variable has in the file."""
        if not (candidates := self._candidates(name, anywhere=True)):
            raise self.error(
                f"there is no variable {name}. The file holds {self._listing()}. "
                f"If {name} has another name, pass {self.prefix}names.{name}=NAME."
            )
        return self._choose(name, candidates)

    def required(self, name: str, arrange: Arrange) -> np.ndarray:
        if (values := self._read(name, self._found.get(name) or self.locate(name), arrange)) is None:
            raise self.error(f"{self.label(name)} is empty. Save the file again with its values.")
        return values

    def optional(self, name: str, arrange: Arrange) -> np.ndarray | None:
        """The variable, or None if it is absent, empty or switched off. Ask for the required ones first."""
        if not (candidates := self._candidates(name, anywhere=False)):
            return None
        if len(candidates) == 1 and _struct(candidates[0]) not in self._structs:
            raise self.error(
                f"{candidates[0]} lies apart from the other variables. To use it, pass "
                f"{self.prefix}names.{name}={candidates[0]}. {self.ignoring(name)}"
            )
        return self._read(name, self._choose(name, candidates), arrange)

    def count(self, name: str) -> int:
        """An optional variable that holds one whole number; 0 if it is absent."""
        error = self.error(f"{name} is not one whole number. Save it as such.")

        def arrange(values: np.ndarray) -> np.ndarray:
            if values.size != 1:
                raise error
            return values

        values = self.optional(name, arrange)
        number = complex(0 if values is None else values.item())
        if number.imag or not number.real.is_integer():
            raise error
        return int(number.real)

    def word(self, name: str) -> str | None:
        """An optional variable that holds one word; None if it is absent or anything else. Only .npz has words."""
        candidates = self._candidates(name, anywhere=False)
        if len(candidates) != 1:
            return None
        variable = self._contents.variables[candidates[0]]
        if variable.kind != TEXT or variable.load is None or math.prod(variable.shape) != 1:
            return None
        return str(self._contents.read(candidates[0]).astype(str).item())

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

    def _choose(self, name: str, candidates: list[str]) -> str:
        if len(candidates) > 1:
            options = " or ".join(f"{self.prefix}names.{name}={stored}" for stored in candidates[:4])
            raise self.error(f"{name} could be {' or '.join(candidates[:4])}. Say which: {options}.")
        self._found[name] = candidates[0]
        self._structs.add(_struct(candidates[0]))
        return candidates[0]

    def _read(self, name: str, stored: str, arrange: Arrange) -> np.ndarray | None:
        variable = self._contents.variables[stored]
        if variable.kind not in (ARRAY, CELL):
            raise self.error(
                f"{self.label(name)} is {variable.kind}. Save it as a numeric array, or pass "
                f"{self.prefix}names.{name}=NAME for another variable (null for none)."
            )
        if variable.kind == ARRAY and (outline := self._contents.outline(stored)).size:
            arrange(outline)
        values = self._contents.read(stored)
        return arrange(values) if values.size else None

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
