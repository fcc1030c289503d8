"""MATLAB's binary format of versions 5 to 7.

`scipy.io.loadmat` is not used: it crashes the interpreter on some damaged files, allocates whatever a file
declares, and cannot read one field of a struct without the others. The tests compare this reader with it.
"""

import io
import itertools
import math
import struct
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import BinaryIO

import numpy as np

from bdris_torch.files.formats.variable import (
    ARRAY,
    MAX_DEPTH,
    STRUCT,
    TEXT,
    Shape,
    Variable,
    cell,
    from_columns,
    require_few,
)
from bdris_torch.system.dimensions import MAX_ENTRIES

# The types of data elements, then the classes of arrays, numbered as in "MAT-File Format" by MathWorks.
_TYPES = {
    1: "i1",
    2: "u1",
    3: "i2",
    4: "u2",
    5: "i4",
    6: "u4",
    7: "f4",
    9: "f8",
    12: "i8",
    13: "u8",
    16: "u1",
}
_MATRIX, _COMPRESSED = 14, 15
_NUMERIC = dict(enumerate(["f8", "f4", "i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8"], start=6))
_CELL, _STRUCT, _SPARSE, _OPAQUE = 1, 2, 5, 17
_OTHERS = {_STRUCT: "an array of structs", 3: "an object", 4: TEXT, 16: "a function", _OPAQUE: "an object"}
_COMPLEX, _LOGICAL = 0x800, 0x200
_CHUNK = 1 << 20


def variables(file: BinaryIO) -> dict[str, Variable]:
    file.seek(126)
    order = "<" if file.read(2) == b"IM" else ">"
    start, end = 128, file.seek(0, io.SEEK_END)
    found, counter = {}, itertools.count(1)
    while start < end:
        file.seek(start)
        kind, size = struct.unpack(f"{order}II", file.read(8))
        stop = start + 8 + size
        if stop > end:
            raise EOFError("it ends in the middle of a variable")
        compressed = kind == _COMPRESSED
        stream = _Stream(file, order, start + 8 * compressed, stop, compressed)
        header = _header(stream)
        found[header.name] = _variable(stream, header, counter)
        if header.end < _CHUNK:  # Cheap, and a damaged name must not make an optional variable vanish.
            stream.verify()
        start = stop
    found.pop("", None)  # MATLAB's own record of the objects in the file.
    return found


class _Stream:
    """The bytes of one top-level variable, read forwards and inflated only as far as they are needed."""

    def __init__(self, file: BinaryIO, order: str, start: int, stop: int, compressed: bool) -> None:
        self.anew: Callable[[], _Stream] = partial(_Stream, file, order, start, stop, compressed)
        self.order, self.position = order, 0
        self._file, self._next, self._stop = file, start, stop
        self._inflater = zlib.decompressobj() if compressed else None

    def read(self, size: int) -> bytearray:
        data = bytearray()
        while len(data) < size:
            data += self._some(size - len(data))
        return data

    def skip_to(self, position: int) -> None:
        if position < self.position:
            raise ValueError("a variable is longer than it declares")
        if self._inflater is None:
            self._next += position - self.position
            self.position = position
        while self.position < position:
            self._some(position - self.position)

    def verify(self) -> None:
        """Inflate the rest, so that zlib compares the checksum."""
        while self._inflater is not None and not self._inflater.eof:
            self._some(_CHUNK)

    def numbers(self, most: int) -> np.ndarray:
        """The next data element, which may hold up to `most` numbers."""
        tag = self.read(8)
        kind, size = struct.unpack(f"{self.order}II", tag)
        packed = kind >> 16  # Up to four bytes of data fit into the tag.
        if kind & 0xFFFF not in _TYPES or packed > 4:
            raise ValueError("a data element has an unknown type")
        dtype = np.dtype(self.order + _TYPES[kind & 0xFFFF])
        if (packed or size) > most * dtype.itemsize:
            raise ValueError("a data element is longer than its array")
        data = tag[4 : 4 + packed] if packed else self.read(size)
        self.read(0 if packed else -size % 8)
        return np.frombuffer(data, dtype)

    def _some(self, most: int) -> bytes:
        most = min(most, _CHUNK)
        if self._inflater is None:
            data = self._stored(most)
        elif self._inflater.eof or self.position >> 32:
            raise EOFError("a compressed variable does not have the length that it declares")
        else:
            data = self._inflater.decompress(self._inflater.unconsumed_tail or self._stored(1 << 14), most)
        self.position += len(data)
        return data

    def _stored(self, most: int) -> bytes:
        self._file.seek(self._next)
        data = self._file.read(max(0, min(most, self._stop - self._next)))
        if not data:
            raise EOFError("a variable is shorter than it declares")
        self._next += len(data)
        return data


@dataclass(frozen=True)
class _Header:
    name: str
    flags: int
    shape: Shape
    end: int

    @property
    def array_class(self) -> int:
        return self.flags & 0xFF


def _header(stream: _Stream) -> _Header:
    kind, size = struct.unpack(f"{stream.order}II", stream.read(8))
    if kind != _MATRIX:
        raise ValueError("a variable does not begin as one should")
    end = stream.position + size
    if size == 0:  # An unset cell or field.
        return _Header("", 6, (0, 0), end)
    flags = int(stream.numbers(2)[0])
    shape = () if flags & 0xFF == _OPAQUE else tuple(map(int, stream.numbers(1024)))
    return _Header(_text(stream.numbers(4096)), flags, shape, end)


def _variable(stream: _Stream, header: _Header, counter: Iterator[int], depth: int = 0) -> Variable:
    """Describe the variable whose header was just read."""
    require_few(next(counter))
    position = stream.position

    def resume() -> _Stream:
        again = stream.anew()
        again.skip_to(position)
        return again

    def load() -> np.ndarray:
        again = resume()
        values = _values(again, header)
        again.verify()
        return values

    if header.array_class == _CELL:
        return cell(header.shape, lambda: _items(resume(), math.prod(header.shape)))
    if header.array_class == _STRUCT and math.prod(header.shape) == 1:
        return Variable(STRUCT, fields=dict(_fields(stream, counter, depth + 1)) if depth < MAX_DEPTH else {})
    return _plain(header, load)


def _plain(header: _Header, load: Callable[[], np.ndarray]) -> Variable:
    if header.array_class in _NUMERIC or header.array_class == _SPARSE:
        return Variable(ARRAY, header.shape, load)
    return Variable(_OTHERS.get(header.array_class, "something other than numbers"))


def _fields(stream: _Stream, counter: Iterator[int], depth: int) -> Iterator[tuple[str, Variable]]:
    width = int(stream.numbers(1)[0])
    names, end = stream.numbers(8 * _CHUNK), stream.position
    for start in range(0, len(names), max(width, 1)):
        stream.skip_to(end)
        header = _header(stream)
        end = header.end
        yield _text(names[start : start + width]), _variable(stream, header, counter, depth)


def _items(stream: _Stream, count: int) -> Iterator[Variable]:
    """The cells in turn. Each must be read before the next is asked for."""
    for _ in range(count):
        header = _header(stream)
        yield _plain(header, partial(_values, stream, header))
        stream.skip_to(header.end)
    stream.verify()


def _values(stream: _Stream, header: _Header) -> np.ndarray:
    count = math.prod(header.shape)
    if count == 0:
        return np.zeros(header.shape)
    if header.array_class != _SPARSE:
        return _entries(stream, header, count).reshape(header.shape, order="F")
    rows, starts = stream.numbers(MAX_ENTRIES >> 2), stream.numbers(header.shape[1] + 1)
    values = np.ones(len(rows), bool) if header.flags & _LOGICAL else _entries(stream, header, len(rows))
    return from_columns(header.shape, rows, starts, values)


def _entries(stream: _Stream, header: _Header, most: int) -> np.ndarray:
    """Numbers in the type of their class; MATLAB stores them in the smallest type that holds them."""
    dtype = np.dtype(bool if header.flags & _LOGICAL else _NUMERIC.get(header.array_class, "f8"))
    if not header.flags & _COMPLEX:
        return stream.numbers(most).astype(dtype, copy=False)
    values = stream.numbers(most).astype(np.complex64 if dtype == np.float32 else np.complex128)
    values.imag = stream.numbers(most).reshape(values.shape)
    return values


def _text(codes: np.ndarray) -> str:
    return codes.tobytes().partition(b"\0")[0].decode(errors="replace")
