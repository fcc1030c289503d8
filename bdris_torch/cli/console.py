"""What the library logs and warns of, as plain lines."""

import logging
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from bdris_torch.errors import BdrisWarning


class _Notes(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        from tqdm.auto import tqdm

        tqdm.write(record.getMessage())  # above a progress bar, not through it


@contextmanager
def console() -> Iterator[None]:
    """Print the package's notes, and each different warning once, without its place in the source."""
    log, seen = logging.getLogger("bdris_torch"), set[str]()

    def show(message: Warning | str, *_: object, **__: object) -> None:
        if str(message) not in seen:
            seen.add(str(message))
            print(f"warning: {message}", file=sys.stderr)

    before = log.level, log.handlers, log.propagate
    log.setLevel(logging.INFO)
    log.handlers, log.propagate = [_Notes()], False
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", BdrisWarning)
            warnings.showwarning = show
            yield
    finally:
        level, log.handlers, log.propagate = before
        log.setLevel(level)


def warn_if(conditions: dict[str, object]) -> None:
    """Warn with each sentence whose condition holds."""
    for message in filter(conditions.get, conditions):
        warnings.warn(f"{message}.", BdrisWarning, stacklevel=2)
