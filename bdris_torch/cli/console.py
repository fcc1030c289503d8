"""What the library logs and warns of, as plain lines that any terminal or pipe can take."""

import codecs
import io
import logging
import os
import sys
import unicodedata
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from bdris_torch.errors import BdrisWarning

IN_ASCII = {
    "≥": ">=",
    "≤": "<=",
    "≈": "~",
    "≠": "!=",
    "±": "+-",
    "−": "-",
    "–": "-",
    "×": "x",
    "·": "*",
    "†": "+",
    "…": "...",
    "→": "->",
    "∞": "inf",
    "√": "sqrt",
    "λ": "lambda",
}
SPELL_OUT = "bdris_torch.spell_out"
"""The name under which Python's codecs know `_spell_out`."""


@contextmanager
def console() -> Iterator[None]:
    """Print each different note and warning of the package once, without its place in the source."""
    with _spelling_out(sys.stdout), _spelling_out(sys.stderr), _printing_notes(), _printing_warnings():
        yield


def warn_if(conditions: dict[str, object]) -> None:
    """Warn with each sentence whose condition holds."""
    for message, holds in conditions.items():
        if holds:
            warnings.warn(f"{message}.", BdrisWarning, stacklevel=2)


def shown_path(path: Path) -> str:
    """A path as seen from the working folder. On Windows one on another drive has no such form, and stays whole."""
    try:
        return os.path.relpath(path)
    except ValueError:
        return str(path.absolute())


class _Notes(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self.printed: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        from tqdm.auto import tqdm

        note = record.getMessage()
        if note not in self.printed:
            self.printed.add(note)
            tqdm.write(note)  # above a progress bar, not through it


@contextmanager
def _printing_notes() -> Iterator[None]:
    log = logging.getLogger("bdris_torch")
    level, handlers, propagate = log.level, log.handlers, log.propagate
    log.setLevel(logging.INFO)
    log.handlers = [_Notes()]
    log.propagate = False
    try:
        yield
    finally:
        log.setLevel(level)
        log.handlers = handlers
        log.propagate = propagate


@contextmanager
def _printing_warnings() -> Iterator[None]:
    printed: set[str] = set()

    def show(message: Warning | str, *_: object, **__: object) -> None:
        if str(message) not in printed:
            printed.add(str(message))
            print(f"warning: {message}", file=sys.stderr)

    with warnings.catch_warnings():
        warnings.simplefilter("always", BdrisWarning)
        warnings.showwarning = show
        yield


@contextmanager
def _spelling_out(stream: object) -> Iterator[None]:
    """Let a stream spell out what its encoding lacks. Windows gives a pipe or a file a code page such as cp1252."""
    if not isinstance(stream, io.TextIOWrapper) or codecs.lookup(stream.encoding).name.startswith("utf"):
        yield
        return
    codecs.register_error(SPELL_OUT, _spell_out)
    errors = stream.errors
    stream.reconfigure(errors=SPELL_OUT)
    try:
        yield
    finally:
        stream.reconfigure(errors=errors)


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    lacking = error.object[error.start : error.end]
    return "".join(map(_in_ascii, lacking)), error.end


def _in_ascii(character: str) -> str:
    """>= for ≥, Psi for Ψ, ^H for ᴴ and e for é. Any other character is given by its number."""
    if character in IN_ASCII:
        return IN_ASCII[character]
    name = unicodedata.name(character, "")
    if name.startswith("GREEK"):
        letter = name.split()[-1]
        return letter.capitalize() if character.isupper() else letter.lower()
    base = unicodedata.normalize("NFKD", character)[0]
    if base.isascii():
        is_raised = unicodedata.decomposition(character).startswith("<super>")
        return f"^{base}" if is_raised else base
    return character.encode("ascii", "backslashreplace").decode("ascii")
