"""How far a run has come: a bar in a terminal or a notebook, and a few plain lines in a log file."""

import sys
import time
from typing import Self

from tqdm.auto import tqdm

SECONDS_BETWEEN_LINES = 30
SHARE_BETWEEN_LINES = 0.1
"""A log gets a line when both this share of the work and that time have passed, so it gets at most ten."""


class Progress:
    """The progress of some work of size `total`, of which `done` was finished before it began."""

    def __init__(self, total: float, *, done: float = 0, shown: bool = True) -> None:
        self.total = total
        self.done = done
        self._note = ""
        self._bar = None
        if shown and _is_watched():
            shape = "{l_bar}{bar}| {elapsed}<{remaining}"
            self._bar = tqdm(total=total, initial=done, leave=False, bar_format=shape)
        self._writes_lines = shown and self._bar is None
        self._began = self._time_of_line = time.monotonic()
        self._done_at_line = done

    def describe(self, note: str) -> None:
        """Say what is being worked on."""
        self._note = note
        if self._bar is not None:
            self._bar.set_description(note, refresh=False)

    def advance_to(self, done: float) -> None:
        self.done = min(done, self.total)
        if self._bar is not None:
            self._bar.update(self.done - self._bar.n)
        elif self._writes_lines:
            self._write_line_if_due()

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _write_line_if_due(self) -> None:
        now = time.monotonic()
        share_since = (self.done - self._done_at_line) / self.total
        if share_since >= SHARE_BETWEEN_LINES and now - self._time_of_line >= SECONDS_BETWEEN_LINES:
            elapsed = tqdm.format_interval(now - self._began)
            print(f"{self.done / self.total:.0%} after {elapsed}: {self._note}", file=sys.stderr, flush=True)
            self._time_of_line, self._done_at_line = now, self.done


def _is_watched() -> bool:
    """Whether the output goes to a terminal or a notebook, either of which can redraw a bar."""
    return "ipykernel" in type(sys.stderr).__module__ or (sys.stderr is not None and sys.stderr.isatty())
