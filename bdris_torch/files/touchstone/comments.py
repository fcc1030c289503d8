"""The comments in which field solvers state each port's own impedance, and how the waves are defined.

The standard has no place for an impedance that is complex or changes with frequency. HFSS and scikit-rf write it
after each point, as a real and an imaginary part for each port, on as many comment lines as they need:

    ! Port Impedance 45 -12 45 -12
"""

import re

import numpy as np

from bdris_torch.errors import BdrisError
from bdris_torch.files.touchstone.text import is_number, numbers_in

_PORT_IMPEDANCE = re.compile(r"port\s*impedances?\s*[:=]?", re.IGNORECASE)
_NUMBER_IN_WORDS = re.compile(r"[0-9]+(?:\.[0-9]+)?")
_WAVES = re.compile(r"\bthe (power|pseudo|traveling) (?:definition|convention)", re.IGNORECASE)


class Comments:
    """Collects what the comments say while a file is read.

    Attributes:
        waves: "power", "pseudo" or "traveling", if a comment names the definition.
        not_renormalised: a comment says that the data are referred to the ports' own impedances.
    """

    def __init__(self) -> None:
        self.waves: str | None = None
        self.not_renormalised = False
        self._in_words: set[float] = set()
        self._before_data: list[list[float]] = []
        self._among_data: list[list[float]] = []
        self._unfinished: list[float] | None = None

    def take(self, comment: str, *, among_data: bool) -> None:
        """Take the text after one line's exclamation mark."""
        comment = comment.strip("! \t\n")
        if self._unfinished is not None and _holds_only_numbers(comment):
            self._unfinished += numbers_in(comment)
            return
        self.interrupt()

        if label := _PORT_IMPEDANCE.match(comment):
            rest = comment[label.end() :].strip("! \t")
            if len(rest.split()) < 2 or not _holds_only_numbers(rest):
                self._in_words.update(map(float, _NUMBER_IN_WORDS.findall(rest)))
            else:
                self._unfinished = numbers_in(rest)
                lists = self._among_data if among_data else self._before_data
                lists.append(self._unfinished)
        if definition := _WAVES.search(comment):
            self.waves = definition[1].lower()
        if re.search(r"not renormali[sz]ed", comment, re.IGNORECASE):
            self.not_renormalised = True

    def interrupt(self) -> None:
        """Note a line that cannot continue a list of impedances."""
        self._unfinished = None

    def mentioned_ohms(self) -> set[float]:
        """The numbers in remarks such as "Port impedance 50 ohm", where `port_impedances` finds nothing."""
        return self._in_words.union(*self._before_data) - {0.0}

    def port_impedances(self, index: int, points: int, ports: int) -> np.ndarray | None:
        """The impedance of each port, (ports,), at point number `index` of `points`. None if no comment gives it."""
        sizes = 2 * ports, 2 * ports**2  # a list, or the matrix that HFSS writes for terminals
        lists = [numbers for numbers in self._before_data if len(numbers) in sizes]
        if len(lists) == 1 and not self._among_data:
            lists = lists * points
        lists += self._among_data
        if not lists:
            return None
        if len(lists) != points:
            raise BdrisError(
                f"it has {points} point(s), but {len(lists)} 'Port Impedance' comment(s). Export it again, "
                "renormalised to 50 Ω."
            )
        if len(lists[index]) not in sizes:
            raise BdrisError(
                f"a 'Port Impedance' comment has {len(lists[index])} numbers, but {ports} port(s) need {2 * ports}. "
                "Export it again, renormalised to 50 Ω."
            )

        impedances = np.array(lists[index]).view(np.complex128)
        if len(impedances) == ports:
            return impedances
        matrix = impedances.reshape(ports, ports)
        own = matrix.diagonal()
        if np.abs(matrix - np.diag(own)).max() > 1e-6 * np.abs(own).max():
            raise BdrisError(
                "its 'Port Impedance' comments couple the terminals to each other. Export it renormalised to 50 Ω."
            )
        return own


def _holds_only_numbers(text: str) -> bool:
    """Numbers with decimal commas count too, so that they are refused and not passed over as a remark."""
    words = re.sub(r"(?<=[0-9]),(?=[0-9])", ".", text).split()
    return bool(words) and all(map(is_number, words))
