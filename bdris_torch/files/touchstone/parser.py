"""The syntax of Touchstone files, versions 1 and 2. A file is read line by line, and one point is held at a time."""

import math
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from bdris_torch.errors import BdrisError
from bdris_torch.files.touchstone.comments import Comments
from bdris_torch.files.touchstone.header import EXAMPLE, HERTZ, Header, options_in
from bdris_torch.files.touchstone.text import EXPORT_LESS, numbers_in

MAX_POINTS = 1 << 18
NUMBERS_IN_NOISE_LINE = 5
_KEYWORD = re.compile(r"\[([^\]]*)\](.*)")


class Point(NamedTuple):
    """The data of one frequency.

    Attributes:
        position: its place among the points of the file, counted from zero.
        line: where it begins, counted from one.
        numbers: two for each stored entry of the matrix, as they were written.
    """

    position: int
    line: int
    hertz: float
    numbers: list[float]


class Parser:
    """Reads one file. Its attributes are complete once `points` has been run through.

    Attributes:
        count: how many points have been read.
        doubts: what the file leaves in doubt, each as the end of a sentence that begins with its name.
    """

    def __init__(self, name: str) -> None:
        self.header = Header.from_name(name)
        self.comments = Comments()
        self.count = 0
        self.doubts: list[str] = []
        self._section = "header"  # or "information", "data", "noise" or "end"
        self._has_keywords = False
        self._numbers: list[float] = []
        self._first_line = 0
        self._wraps_in_pairs = False
        self._last_frequency = -math.inf

    def points(self, lines: Iterable[str]) -> Iterator[Point]:
        """Each point of the file in turn."""
        for line_number, line in enumerate(lines, start=1):
            try:
                point = self._take_line(line, line_number)
            except BdrisError as error:
                raise BdrisError(f"on line {line_number}, {error}") from None
            if point is not None:
                yield point
            if self._section == "end":
                break
        self._finish()

    def _take_line(self, line: str, line_number: int) -> Point | None:
        content, _, comment = line.partition("!")
        content = content.strip()
        point = None
        if content:
            self.comments.interrupt()
            if keyword := _KEYWORD.match(content):
                words = re.split(r"[\s_-]+", keyword[1].strip().lower())
                self._take_keyword(" ".join(words), keyword[2].strip())
            elif self._section == "information":
                pass
            elif content.startswith("#"):
                self._take_options(content)
            else:
                point = self._take_numbers(numbers_in(content), line_number)
        if comment:
            self.comments.take(comment, among_data=self._section != "header")
        return point

    def _take_keyword(self, keyword: str, value: str) -> None:
        if self._section == "information":
            if keyword == "end information":
                self._section = "header"
        elif keyword in ("end", "noise data"):
            self._section = "end"
        elif self._section != "header":
            raise BdrisError(f"[{keyword.title()}] comes after the first numbers. Move it before them.")
        elif keyword == "begin information":
            self._section = "information"
        elif keyword == "network data" and self.header.reference is not None:
            self.header.require_complete()  # or the data would make up for a short [Reference]
        else:
            self.header.take_keyword(keyword, value)
            self._has_keywords = True

    def _take_options(self, line: str) -> None:
        options, header = options_in(line), self.header
        if self._section != "header":
            if options != header.in_force:
                raise BdrisError(
                    "an option line changes the options in the middle of the data. Keep one, before the first "
                    "numbers, and give each network a file of its own."
                )
        elif header.options is None:
            header.options = options
        elif options != header.options:
            self.doubts.append("has two different option lines. The first was used; delete the one that is wrong.")

    def _take_numbers(self, numbers: list[float], line_number: int) -> Point | None:
        if self._section == "header":
            if self.header.reference is not None and self.header.awaits_reference:
                self.header.reference += numbers
                return None
            self._begin_data()
        if self._begins_noise(numbers):
            self._section = "noise"
        if self._section == "noise":
            if len(numbers) != NUMBERS_IN_NOISE_LINE:
                raise BdrisError(
                    "there are other data after a fall in frequency, which begins a two-port's noise data. Put the "
                    "frequencies in rising order."
                )
            return None
        return self._extend_point(numbers, line_number)

    def _begin_data(self) -> None:
        header = self.header
        header.require_complete()
        if self._has_keywords and header.version == 1 and header.in_force.parameter != "s":
            raise BdrisError(
                "there are keywords of version 2 but no [Version] 2.0, and the two versions scale Y and Z "
                "differently. Add that line if the values are in ohms or siemens."
            )
        if header.options is None:
            self.doubts.append(
                "has no option line, so it was read as S parameters at 50 Ω, as magnitudes and angles over GHz. "
                f"Add one, {EXAMPLE}."
            )
        if (header.version, header.ports, header.matrix_format, header.two_port_order) == (2, 2, "full", None):
            self.doubts.append("has no [Two-Port Data Order], so it was read as 21_12. Add that keyword.")
        self._section = "data"

    def _begins_noise(self, numbers: list[float]) -> bool:
        """In version 1 a two-port's noise data have no keyword. They begin where the frequency does not rise."""
        if self._numbers or (self.header.version, self.header.ports) != (1, 2):
            return False
        return len(numbers) == NUMBERS_IN_NOISE_LINE and numbers[0] <= self._last_frequency

    def _extend_point(self, numbers: list[float], line_number: int) -> Point | None:
        """A point begins on a new line and may run over several. That shows a wrong number of ports."""
        is_odd = len(numbers) % 2 == 1
        if not self._numbers:
            self._first_line = line_number
            self._wraps_in_pairs = self.header.version == 1 and is_odd and len(numbers) > 1
        elif self._wraps_in_pairs and is_odd:  # a frequency and its pairs: the next point has begun
            raise self._wrong_length(len(self._numbers))
        self._numbers += numbers

        needed = self.header.numbers_per_point
        if len(self._numbers) < needed:
            return None
        if len(self._numbers) > needed:
            raise self._wrong_length(len(self._numbers))
        return self._close_point()

    def _close_point(self) -> Point:
        frequency = self._numbers.pop(0)
        hertz = frequency * HERTZ[self.header.in_force.unit]
        if not 0 <= hertz < math.inf:
            raise BdrisError(f"a point has the frequency {frequency:g}. Each must begin with one of zero or more.")
        if self.count == MAX_POINTS:
            raise BdrisError(f"it passes the limit of {MAX_POINTS:,} frequencies. {EXPORT_LESS}")
        point = Point(self.count, self._first_line, hertz, self._numbers)
        self.count += 1
        self._numbers = []
        self._last_frequency = frequency
        return point

    def _wrong_length(self, found: int) -> BdrisError:
        return BdrisError(
            f"the point that begins on line {self._first_line} has {found} numbers, but a frequency and the matrix "
            f"of {self.header.ports} port(s) make {self.header.numbers_per_point}. Check that the file is not cut "
            "short or edited, and the number of ports in its name or in [Number of Ports]."
        )

    def _finish(self) -> None:
        if self._section == "information":
            raise BdrisError("[Begin Information] is never closed. Add [End Information].")
        if self._numbers:
            raise self._wrong_length(len(self._numbers))
        if not self.count:
            raise BdrisError("it is empty, or has no data after its header. Export it again.")
        if self.header.frequencies not in (None, self.count):
            self.doubts.append(
                f"declares {self.header.frequencies} frequencies but holds {self.count}. Check that it is not cut "
                "short, and its [Number of Ports]."
            )
