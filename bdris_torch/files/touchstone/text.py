"""The lines and the numbers of a Touchstone file, in whatever encoding it was saved."""

import codecs
import io
import stat
from collections.abc import Iterator
from pathlib import Path

from bdris_torch.errors import BdrisError

MAX_BYTES = 1 << 28
MAX_LINES = 1 << 23
MAX_LINE_LENGTH = 1 << 25
EXPORT_LESS = "Export only the frequencies near the carrier."

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16, whose mark it begins with
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_PLAIN_SPELLING = str.maketrans({"\N{MINUS SIGN}": "-", "D": "e", "d": "e"})
"""A typographic minus, and the exponent of Fortran's double precision."""
_END_OF_FILE = "\x1a"
"""The character with which some DOS programs close a file."""


def lines_of(path: Path) -> Iterator[str]:
    """The lines of the file, one at a time. Bytes of a legacy code page, which only comments hold, are replaced."""
    status = path.stat()
    if not stat.S_ISREG(status.st_mode):
        raise BdrisError("it is a folder or a device. Give the name of a file.")
    if status.st_size > MAX_BYTES:
        raise BdrisError(f"it has {status.st_size / 2**20:.1f} MiB, and the limit is {MAX_BYTES >> 20}. {EXPORT_LESS}")

    with path.open("rb") as file:
        encoding = encoding_of(file.read(4))
        file.seek(0)
        with io.TextIOWrapper(file, encoding, errors="replace") as text:
            count = 0
            while line := text.readline(MAX_LINE_LENGTH + 1):
                count += 1
                if count > MAX_LINES:
                    raise BdrisError(f"it has more lines than the limit of {MAX_LINES:,}. {EXPORT_LESS}")
                if "\0" in line:
                    raise BdrisError("it holds binary data and not text. Export it again, or unpack it.")
                if len(line) > MAX_LINE_LENGTH:
                    raise BdrisError(f"line {count} is past the limit of {MAX_LINE_LENGTH:,} characters. Break it up.")
                yield line.replace(_END_OF_FILE, "").lstrip("\N{ZERO WIDTH NO-BREAK SPACE}")


def encoding_of(head: bytes) -> str:
    """The encoding that a file's first four bytes show. The first characters of a Touchstone file are ASCII."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if head.startswith(mark):
            return encoding
    if head[1::2] == b"\0\0":
        return "utf-16-le"
    if head[0::2] == b"\0\0":
        return "utf-16-be"
    return "utf-8-sig"


def numbers_in(text: str) -> list[float]:
    """The numbers in a text that holds nothing else."""
    words = text.split()
    try:
        return list(map(float, words))
    except ValueError:
        return [_number(word) for word in words]


def is_number(word: str) -> bool:
    """Whether `numbers_in` would read this word."""
    try:
        _number(word)
    except BdrisError:
        return False
    return True


def quoted(text: str) -> str:
    """A piece of the file, short and printable enough for a message."""
    return repr(text.strip()[:40])


def _number(word: str) -> float:
    try:
        return float(word.translate(_PLAIN_SPELLING))
    except ValueError:
        pass
    if "," in word or ";" in word:
        raise BdrisError(
            f"{quoted(word)} holds a comma or a semicolon. A Touchstone file has decimal points, and spaces between "
            "its numbers. Replace them, or export it again under an English number format."
        )
    raise BdrisError(f"{quoted(word)} is not a number. If it belongs to a comment, put ! before that.")
