"""Named arrays to and from a file, exactly as they are stored."""

import math
import re
import zipfile
from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from bdris_torch.errors import BdrisError
from bdris_torch.files.atomic import atomic_path
from bdris_torch.files.formats import open_file
from bdris_torch.files.formats.variable import CELL
from bdris_torch.system.dimensions import MAX_ENTRIES

_MAX_MAT_BYTES = (1 << 31) - 1024
_WIDER = {torch.float16: torch.float32, torch.bfloat16: torch.float32, torch.complex32: torch.complex64}


def read_arrays(path: str | Path, wanted: Iterable[str] | None = None) -> dict[str, np.ndarray]:
    """The arrays in a .npz, .mat or Octave text file, with the fields of structs under dotted names.

    Args:
        wanted: exact names to read; those that the file lacks are left out. By default every numeric
            array, and in a .npz every array of text. Nothing is ever unpickled.
    """
    with open_file(path) as contents:
        variables = contents.variables
        if wanted is None:
            wanted = [name for name, variable in variables.items() if variable.load and variable.kind != CELL]
        names = [name for name in wanted if name in variables]
        if sum(math.prod(variables[name].shape) for name in names) > MAX_ENTRIES:
            raise BdrisError(
                f"Cannot read '{path}': its arrays declare more than {MAX_ENTRIES:,} entries, the "
                "limit. Save only those that are needed."
            )
        return {name: contents.read(name) for name in names}


def write_arrays(path: str | Path, arrays: Mapping[str, object], *, overwrite: bool = False) -> None:
    """Write tensors, arrays, numbers and strings atomically, as .npz or .mat (version 5) by the suffix."""
    write = _write_mat if is_mat(path) else _write_npz
    plain = {name: to_numpy(value, name) for name, value in arrays.items()}
    with atomic_path(path, overwrite=overwrite) as temporary:
        write(temporary, plain)


def is_mat(path: str | Path) -> bool:
    """Whether an output is to be a .mat and not a .npz. Any other suffix is refused."""
    suffix = Path(path).suffix.lower()
    if suffix not in (".mat", ".npz"):
        raise BdrisError(f"Cannot tell in which format to write '{path}'. End its name with .npz or .mat.")
    return suffix == ".mat"


def to_numpy(value: object, name: str) -> np.ndarray:
    if isinstance(value, Tensor):
        return value.to(_WIDER.get(value.dtype, value.dtype)).numpy(force=True)
    array = np.asarray(value)
    if array.dtype.kind not in "biufcUS":
        raise BdrisError(f"{name} is a {type(value).__name__}; give a tensor, an array, a number or a string.")
    return array


def _write_npz(path: Path, arrays: Mapping[str, np.ndarray]) -> None:
    # numpy.savez would take arrays named "file" or "allow_pickle" for its own arguments.
    with zipfile.ZipFile(path, "w") as archive:
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def _write_mat(path: Path, arrays: Mapping[str, np.ndarray]) -> None:
    from scipy.io import savemat

    for name, array in arrays.items():
        if not re.fullmatch(r"[A-Za-z]\w{0,62}", name, re.ASCII):
            raise BdrisError(f"'{name}' is not a name that MATLAB accepts. Rename it, or write a .npz file.")
        if array.nbytes > _MAX_MAT_BYTES:
            raise BdrisError(f"{name} exceeds the 2 GiB that a .mat variable can hold. Write a .npz file.")
    with path.open("wb") as file:
        savemat(file, arrays)
