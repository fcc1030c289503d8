"""What every format reports about a variable before reading it, and the limits on reading."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np

from bdris_torch.errors import BdrisError
from bdris_torch.system.dimensions import LIMITS, MAX_ENTRIES

MAX_VARIABLES = 1 << 17
"""The most variables in a file, the fields of its structs included."""
MAX_DEPTH = 16
"""The most levels of structs that are searched."""
MAX_AXES = 32

ARRAY, CELL, STRUCT, TEXT = "an array", "a cell array", "a struct", "text"
Shape = tuple[int, ...]


@dataclass(frozen=True)
class Variable:
    """An entry of a file, not yet read.

    Attributes:
        kind: what it is, in words that fit into a message.
        shape: the shape that the file declares.
        load: reads it, unchecked. None for anything but plain data.
        fields: the members of a struct.
    """

    kind: str
    shape: Shape = ()
    load: Callable[[], np.ndarray] | None = None
    fields: Mapping[str, "Variable"] = field(default_factory=dict)

    def read(self) -> np.ndarray:
        """The values in this machine's byte order, if their declared size is within the limit."""
        if self.load is None:
            raise BdrisError(f"it is {self.kind}. Save it as a plain numeric array.")
        require_size(self.shape)
        values = self.load()
        return values.astype(values.dtype.newbyteorder("="), copy=False)


def require_size(shape: Shape) -> None:
    if len(shape) > MAX_AXES or min(shape, default=0) < 0:
        raise ValueError("an array has an impossible shape")
    if math.prod(max(length, 1) for length in shape) > MAX_ENTRIES:
        raise BdrisError(
            f"it declares {spell(shape)} entries, and the limit is {MAX_ENTRIES:,}. Split the data over several files."
        )


def require_few(count: int) -> None:
    if count > MAX_VARIABLES:
        raise BdrisError(f"it holds more than {MAX_VARIABLES:,} variables and fields. Save only those that are needed.")


def spell(shape: Iterable[object]) -> str:
    return "×".join(map(str, shape)) or "a scalar"


def cell(shape: Shape, items: Callable[[], Iterable[Variable]]) -> Variable:
    """A cell array of equal arrays, read as one array: their axes, then its own (one for a vector)."""

    def load() -> np.ndarray:
        count = math.prod(shape)
        if count > LIMITS["I"]:
            raise BdrisError(f"it has {count:,} cells, and the limit is {LIMITS['I']:,}. Save it as one array.")
        axes = (count,) if shape.count(1) >= len(shape) - 1 else shape
        arrays: list[np.ndarray] = []
        for item in items():
            if item.kind != ARRAY:
                raise BdrisError(f"cell {len(arrays) + 1} holds {item.kind}. Put a numeric array in each cell.")
            if arrays and item.shape != arrays[0].shape:
                raise BdrisError(
                    f"cell 1 is {spell(arrays[0].shape)} but cell {len(arrays) + 1} is {spell(item.shape)}. "
                    "Give all cells the same size."
                )
            require_size(item.shape + axes)
            arrays.append(item.read())
        if not arrays:
            return np.zeros(shape)
        return np.stack(arrays, axis=-1).reshape(arrays[0].shape + axes, order="F")

    return Variable(CELL, shape, load)


def dense(shape: Shape, rows: np.ndarray, columns: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The matrix with `values` at the given places, counted from 0, and zeros elsewhere."""
    matrix = np.zeros(shape, values.dtype)
    matrix.flat[np.ravel_multi_index((rows.astype(np.int64), columns.astype(np.int64)), shape)] = values
    return matrix


def from_columns(shape: Shape, rows: np.ndarray, starts: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The matrix that MATLAB stores as sparse: column j has the entries from starts[j] to starts[j + 1]."""
    counts, used = np.diff(starts).astype(np.int64), int(starts[-1])
    if starts[0] != 0 or used > min(len(rows), len(values)) or (starts[1:] < starts[:-1]).any():
        raise ValueError("a sparse matrix is inconsistent")
    return dense(shape, rows[:used], np.repeat(np.arange(shape[1]), counts), values[:used])
