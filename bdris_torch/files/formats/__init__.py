"""One lazy, bounded view of the variables in a file, whatever its format."""

import gzip
import stat
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bdris_torch.errors import BdrisError
from bdris_torch.files.formats import mat5, mat73, npz, octave
from bdris_torch.files.formats.variable import MAX_DEPTH, Variable, require_size

_HEAD = 4096


@dataclass(frozen=True)
class Contents:
    """The variables of an open file, with the fields of structs under dotted names."""

    path: Path
    variables: Mapping[str, Variable]
    matlab: bool

    def read(self, name: str) -> np.ndarray:
        with _explained(f"{name} in '{self.path}'"):
            return self.variables[name].read()

    def outline(self, name: str) -> np.ndarray:
        """An array of the declared shape that takes no memory, for checks before reading."""
        with _explained(f"{name} in '{self.path}'"):
            require_size(self.variables[name].shape)
            return np.broadcast_to(0.0, self.variables[name].shape)


@contextmanager
def open_file(path: str | Path) -> Iterator[Contents]:
    """Open a file, recognising its format by its first bytes."""
    path = Path(path)
    with ExitStack() as stack:
        with _explained(f"'{path}'"):
            variables, matlab = _open(path, stack)
        try:
            yield Contents(path, dict(_flattened(variables)), matlab)
        except MemoryError as error:
            raise BdrisError(f"Cannot read '{path}': {_NO_MEMORY}") from error


def _open(path: Path, stack: ExitStack) -> tuple[dict[str, Variable], bool]:
    try:
        if not stat.S_ISREG(path.stat().st_mode):
            raise BdrisError("it is a folder or a device. Give the name of a .npz or .mat file.")
        file = stack.enter_context(path.open("rb"))
    except OSError as error:
        raise BdrisError(f"{error.strerror}. Check the path and its permissions.") from error
    head = file.read(_HEAD)
    file.seek(0)
    if head.startswith(b"PK"):
        return npz.variables(file), False
    if head[124:128] in (b"\0\1IM", b"\1\0MI"):
        return mat5.variables(file), True
    if head[124:128] in (b"\0\2IM", b"\2\0MI"):
        return stack.enter_context(mat73.variables(path)), True
    if head.startswith(b"\x1f\x8b"):
        inflated = stack.enter_context(gzip.GzipFile(fileobj=file))
        if octave.is_text(inflated.read(_HEAD)):
            return octave.variables(inflated), True
    elif octave.is_text(head):
        return octave.variables(file), True
    raise BdrisError(
        f"it is {_foreign(head)}. Save the variables with save('name.mat', '-v7') in MATLAB or Octave, "
        "or with numpy.savez."
    )


def _foreign(head: bytes) -> str:
    known = {
        b"Octave-1-": "in Octave's -binary format, which is not supported",
        b"\x89HDF": "plain HDF5, as Octave's -hdf5 writes it, and not a MATLAB v7.3 file",
        b"\x93NUMPY": "a single unnamed array (.npy)",
        b"\x1f\x8b": "compressed with gzip, which is supported for Octave's text format only",
        b"MATLAB": "a .mat file whose header is cut short or damaged",
        b"version https://git-lfs": "a Git LFS pointer to a file that was not fetched",
    }
    other = "not a .npz, a .mat of version 5 to 7.3, or an Octave text file" if head else "empty"
    return next((kind for magic, kind in known.items() if head.startswith(magic)), other)


def _flattened(variables: Mapping[str, Variable], depth: int = 0) -> Iterator[tuple[str, Variable]]:
    for name, variable in variables.items():
        yield name, variable
        if depth < MAX_DEPTH:
            yield from ((f"{name}.{inner}", field) for inner, field in _flattened(variable.fields, depth + 1))


_NO_MEMORY = "there is not enough memory. Split the data over several files."


@contextmanager
def _explained(subject: str) -> Iterator[None]:
    try:
        with np.errstate(all="ignore"):
            yield
    except BdrisError as error:
        raise BdrisError(f"Cannot read {subject}: {error}") from error
    except MemoryError as error:
        raise BdrisError(f"Cannot read {subject}: {_NO_MEMORY}") from error
    except Exception as error:  # Decoders report damage with a dozen unrelated types.
        cause = str(error)[:200] or type(error).__name__
        raise BdrisError(
            f"Cannot read {subject}: the file is damaged or cut short ({cause}). Copy or save it again."
        ) from error
