"""The text format that Octave's plain `save` writes.

A value is a run of `# key: value` lines, beginning with its name and type, and then its numbers. The
members of a struct or cell follow it as values of their own.
"""

import codecs
import io
import itertools
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from bdris_torch.errors import BdrisError
from bdris_torch.files.formats.variable import (
    ARRAY,
    STRUCT,
    TEXT,
    Shape,
    Variable,
    cell,
    dense,
    require_few,
)

MAX_BYTES = 1 << 30
_MAX_NESTING = 64
_REMEDY = "Save it with save -v7, or only the variables that are needed."

_START = re.compile(rb"[#%] name: *([^\n]{1,4096})\n\s*[#%] type: *(?:global )?([^\n]{1,256})\n")
_KEY = re.compile(rb"\s*[#%] (?!name:)(\w{1,32})[:,] *([^\n]{0,4096})\n")
_LINE = re.compile(rb"[^\n]{0,4096}\n")
_LINE_END = re.compile(rb"[ \t]*\n")
_LENGTH = re.compile(rb"\n[#%] length: *(\d+)")
_NUMERIC = re.compile(
    r"(float |u?int(?:8|16|32|64) )?(sparse )?(complex )?(bool ?)?(diagonal |permutation )?(scalar|matrix)?"
)


def is_text(head: bytes) -> bool:
    return bool(_START.search(_normalised(head))) or b"Created by Octave" in head[:32]


def variables(file: io.BufferedIOBase) -> dict[str, Variable]:
    file.seek(MAX_BYTES)  # For a compressed file this measures without keeping anything.
    if file.read(1):
        raise BdrisError(f"it holds more than {MAX_BYTES:,} bytes of text, the limit. {_REMEDY}")
    file.seek(0)
    parser, found = _Parser(_normalised(file.read())), {}
    while parser.next_name() < len(parser.text):
        name, variable = parser.value()
        found[name] = variable
    if not parser.text.endswith(b"\n\n"):  # Octave ends with blank lines, so this was edited or cut short.
        if parser.last.kind != ARRAY or not parser.text.endswith((b"\n", b")")):
            raise EOFError("it does not end with blank lines, as Octave's files do")
        parser.last.read()
    return found


def _normalised(text: bytes) -> bytes:
    """Undo what editors do: a byte-order mark, UTF-16, and other line ends."""
    if text.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        text = text.decode("utf-16", errors="replace").encode()
    text = text.removeprefix(codecs.BOM_UTF8)
    line_end = re.search(rb"\r*\n|\r", text[:4096])
    return text.replace(line_end[0], b"\n") if line_end else text


class _Parser:
    def __init__(self, text: bytes) -> None:
        self.text, self.position, self.count = text, 0, 0
        self.last = Variable("nothing")

    def next_name(self) -> int:
        """Move to the next line that names a value, or to the end."""
        while (found := self.text.find(b" name:", self.position + 1)) >= 0:
            self.position = found - 1
            if self.text[max(found - 2, 0) : found] in (b"#", b"%", b"\n#", b"\n%"):
                return self.position
            self.position = found
            self._count()
        self.position = len(self.text)
        return self.position

    def value(self, depth: int = 0) -> tuple[str, Variable]:
        """The next value, with its members. Numbers are only located here, and converted when asked for."""
        self._count()
        if depth > _MAX_NESTING:
            raise BdrisError(f"its structs and cells nest more than {_MAX_NESTING} deep. {_REMEDY}")
        start = self._take(_START, at=self.next_name())
        name, kind = (part.decode(errors="replace").strip() for part in start.groups())
        if kind.endswith("string"):
            self._skip_strings()
            self.last = Variable(TEXT)
            return name, self.last
        keys, shape = self._keys()
        first, last = self.position, self.next_name()
        if kind.endswith("range") or _NUMERIC.fullmatch(kind.removeprefix("null_")):
            self.last = _Numbers(kind, keys, shape, memoryview(self.text)[first:last]).variable()
            return name, self.last
        self.last = Variable("an array of structs" if kind == "struct" else "an object")
        if kind == "cell":
            items = [self.value(depth + 1)[1] for _ in range(math.prod(shape))]
            return name, cell(shape, lambda: items)
        # Objects have members too, and so has a function handle: the variables that it captured.
        length = _LENGTH.search(self.text, start.end() - 1, last)
        count = int(length[1]) if length else int(kind == "lazy_index")
        other, fields = self.last, dict(self.value(depth + 1) for _ in range(count))
        return name, Variable(STRUCT, fields=fields) if kind == "scalar struct" else other

    def _keys(self) -> tuple[dict[str, str], Shape]:
        keys, shape = {}, (1, 1)
        for _ in range(16):
            if not (line := _KEY.match(self.text, self.position)):
                break
            self.position = line.end()
            keys[line[1].decode()] = line[2].decode(errors="replace").strip()
            if line[1] == b"ndims":
                return keys, tuple(map(int, self._take(_LINE)[0].split()))
        if "rows" in keys:
            shape = int(keys["rows"]), int(keys["columns"])
        elif "size" in keys:
            shape = int(keys["size"]), int(keys["size"])
        return keys, shape

    def _skip_strings(self) -> None:
        """Pass over characters by their count, since they may look like anything, a header included."""
        key, value = self._take(_KEY).groups()
        if key == b"ndims":
            self._skip(math.prod(map(int, self._take(_LINE)[0].split())))
        elif key == b"elements":
            for _ in range(int(value)):
                self._count()
                self._skip(int(self._take(_KEY)[2]))

    def _skip(self, length: int) -> None:
        self.position += length
        if length < 0 or not _LINE_END.match(self.text, self.position):
            raise ValueError("a string does not have the length that it declares")

    def _take(self, pattern: re.Pattern[bytes], at: int | None = None) -> re.Match[bytes]:
        if not (match := pattern.match(self.text, self.position if at is None else at)):
            line = self.text.count(b"\n", 0, self.position) + 1
            raise ValueError(f"line {line} is not the header that should be there")
        self.position = match.end()
        return match

    def _count(self) -> None:
        self.count += 1
        require_few(self.count)


@dataclass(frozen=True)
class _Numbers:
    kind: str
    keys: dict[str, str]
    shape: Shape
    body: memoryview

    def variable(self) -> Variable:
        if not self.kind.endswith("range"):
            return Variable(ARRAY, self.shape, self._load)
        base, limit, step = self._parse(3).tolist()
        steps = (limit - base) / step if step else limit - 1  # With no step, the limit is the length.
        if not math.isfinite(steps):
            return Variable("an endless range")
        # The ends were rounded at their own size, which may be far above that of the step.
        rounding = 3 * math.ulp(max(abs(base), abs(limit))) / abs(step) if step else 0
        count = max(0, math.floor(steps + min(rounding, 0.25)) + 1)
        return Variable(ARRAY, (1, count), lambda: base + step * np.arange(count)[None])

    def _load(self) -> np.ndarray:
        shape, words = self.shape, self.kind.split()
        if "permutation" in words:
            matrix = dense(shape, self._parse(shape[0]) - 1, np.arange(shape[0]), np.ones(shape[0]))
            return matrix if self.keys["orient"] == "c" else matrix.T
        width = 2 if "complex" in words else 1
        if "sparse" in words:
            count = int(self.keys["nnz"])
            if not 0 <= count <= math.prod(shape):
                raise ValueError("a sparse matrix is inconsistent")
            table = self._parse(count * (2 + width)).reshape(count, 2 + width)
            return dense(shape, table[:, 0] - 1, table[:, 1] - 1, self._typed(table[:, 2:].flatten()))
        if "diagonal" in words:
            places = np.arange(min(shape))
            return dense(shape, places, places, self._typed(self._parse(width * min(shape))))
        values = self._typed(self._parse(width * math.prod(shape)))
        return values.reshape(shape, order="F" if "ndims" in self.keys else "C")

    def _typed(self, values: np.ndarray) -> np.ndarray:
        if "complex" in self.kind:
            return values.view(np.complex128).astype(np.complex64 if "float" in self.kind else np.complex128)
        if "bool" in self.kind:
            return values.astype(bool)
        return values.astype(np.float32 if "float" in self.kind else np.float64)

    def _parse(self, count: int) -> np.ndarray:
        values = np.fromiter(itertools.islice(self._floats(), count + 1), np.float64)
        if len(values) != count:
            raise ValueError(
                f"a value declares {count} numbers but has {'more' if len(values) > count else len(values)}"
            )
        return values

    def _floats(self) -> Iterator[float]:
        words = re.finditer(rb"[^\s(),]{1,400}" if "complex" in self.kind else rb"\S{1,400}", self.body)
        # Python alone would read "2_0" as twenty.
        return (math.nan if word[0] == b"NA" else float(word[0].replace(b"_", b"?")) for word in words)
