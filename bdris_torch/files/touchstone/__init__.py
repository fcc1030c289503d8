"""Touchstone files, in which network analysers and field solvers export the matrix of an antenna array."""

import re
import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bdris_torch.errors import BdrisError, BdrisWarning, require_number
from bdris_torch.files.touchstone.header import SUFFIX
from bdris_torch.files.touchstone.network import converted, renormalised, stored_matrix
from bdris_torch.files.touchstone.parser import Parser, Point
from bdris_torch.files.touchstone.text import encoding_of, lines_of

CARRIER_TOLERANCE = 1e-6
"""A carrier may lie outside the file's band by this share, since frequencies are printed with few digits."""
REPEAT_TOLERANCE = 0.01
"""Two measurements at one frequency, as where the segments of a sweep meet, may differ by this much in an entry."""
_FIRST_WORDS = re.compile(r"\s*(!|\[version\]|#\s*([kmgt]?hz|[syz])\s)", re.IGNORECASE)


def is_touchstone(path: Path) -> bool:
    """Whether the file has the name of a Touchstone file, or begins like one."""
    if SUFFIX.search(path.name):
        return True
    try:
        if not path.is_file():
            return False
        with path.open("rb") as file:
            head = file.read(256)
    except OSError:
        return False
    return bool(_FIRST_WORDS.match(head.decode(encoding_of(head[:4]), errors="replace")))


def read_touchstone(path: Path, frequency: float | None) -> np.ndarray:
    """The scattering matrix (N, N) at 50 Ω and at the carrier, interpolated linearly between the nearest points."""
    if frequency is not None:
        require_number("frequency, in Hz,", frequency, 0, 1e18)
    try:
        parser = Parser(path.name)
        band = _Band.around(frequency or 0.0, parser.points(lines_of(path)))
        below = _matrix_of_all(band.below or band.above, parser)
        above = _matrix_of_all(band.above, parser) if band.is_between else below
    except (BdrisError, OSError) as error:
        cause = f"{error.strerror}. Check the path and its permissions." if isinstance(error, OSError) else error
        raise BdrisError(f"Cannot read '{path}' as a Touchstone file: {cause}") from error

    band.require_carrier(path, frequency, parser.count)
    for doubt in dict.fromkeys(parser.doubts):
        warnings.warn(f"'{path}' {doubt}", BdrisWarning, stacklevel=3)
    if frequency is None or not band.is_between:
        return below
    share = (frequency - band.below[0].hertz) / (band.above[0].hertz - band.below[0].hertz)
    return (1 - share) * below + share * above


@dataclass
class _Band:
    """The frequencies of a file, and the only points that are kept of it.

    Attributes:
        below, above: the points at the nearest frequency on each side of the carrier. There are several if the file
            repeats that frequency, and none if it ends before. A point at the carrier itself is on both sides.
    """

    lowest: float
    highest: float
    below: list[Point]
    above: list[Point]

    @staticmethod
    def around(carrier: float, points: Iterable[Point]) -> "_Band":
        band = _Band(np.inf, -np.inf, [], [])
        for point in points:
            band.lowest = min(band.lowest, point.hertz)
            band.highest = max(band.highest, point.hertz)
            is_at_carrier = abs(point.hertz - carrier) <= 1e-14 * carrier
            if point.hertz < carrier or is_at_carrier:
                _keep_nearest(band.below, point, carrier)
            if point.hertz > carrier or is_at_carrier:
                _keep_nearest(band.above, point, carrier)
        return band

    @property
    def is_between(self) -> bool:
        """Whether the carrier lies between two different frequencies."""
        return bool(self.below and self.above) and self.below[0].hertz != self.above[0].hertz

    def require_carrier(self, path: Path, frequency: float | None, count: int) -> None:
        """Refuse a carrier that the file does not cover, or none where there is a choice."""
        if self.lowest == self.highest:
            held = f"'{path}' holds only {_spelled(self.lowest)} Hz"
        else:
            held = f"'{path}' holds {count} points from {_spelled(self.lowest)} to {_spelled(self.highest)} Hz"
        if frequency is None:
            if self.lowest != self.highest:
                raise BdrisError(f"{held}. Give the carrier in Hz, as frequency or in a command as carrier_hz.")
        elif not self.lowest * (1 - CARRIER_TOLERANCE) <= frequency <= self.highest * (1 + CARRIER_TOLERANCE):
            raise BdrisError(
                f"{held}, but the carrier is {_spelled(frequency)} Hz. Give one that it covers, in Hz, and check the "
                "unit on its option line."
            )


def _keep_nearest(kept: list[Point], point: Point, carrier: float) -> None:
    if kept and point.hertz == kept[0].hertz:
        kept.append(point)
    elif not kept or abs(point.hertz - carrier) < abs(kept[0].hertz - carrier):
        kept[:] = [point]


def _matrix_of_all(points: list[Point], parser: Parser) -> np.ndarray:
    """The scattering matrix at one frequency. Points that repeat the frequency must agree with the first."""
    first = _matrix_of(points[0], parser)
    for repeat in points[1:]:
        if np.abs(_matrix_of(repeat, parser) - first).max() > REPEAT_TOLERANCE:
            raise BdrisError(
                f"lines {points[0].line} and {repeat.line} give different matrices for {_spelled(repeat.hertz)} Hz. "
                "Export one network, with enough digits in its frequencies."
            )
    return first


@np.errstate(all="ignore")
def _matrix_of(point: Point, parser: Parser) -> np.ndarray:
    """The scattering matrix of one point at 50 Ω."""
    header, options = parser.header, parser.header.in_force
    matrix = stored_matrix(point.numbers, header)
    if not np.isfinite(matrix).all():
        raise BdrisError(f"the point on line {point.line} holds NaN or infinity. Export it again with finite values.")
    stated = np.broadcast_to(np.array(header.reference or options.reference, dtype=np.complex128), header.ports)
    own = parser.comments.port_impedances(point.position, parser.count, header.ports)

    if options.parameter != "s":
        if header.version == 2:
            return converted(matrix, options.parameter, np.ones(header.ports))
        if own is not None and "reference" not in options.stated and not np.allclose(own, stated):
            raise BdrisError(
                f"its option line has no R, so its {options.parameter.upper()} parameters could be normalised to "
                "50 Ω, to its 'Port Impedance' comments or not at all. Export S parameters."
            )
        return converted(matrix, options.parameter, stated)

    if own is not None:  # HFSS names no definition, and uses traveling waves
        return renormalised(matrix, own, parser.comments.waves or "traveling")
    parser.doubts += _doubts_of_reference(parser, stated)
    return renormalised(matrix, stated, parser.comments.waves or "power")


def _doubts_of_reference(parser: Parser, stated: np.ndarray) -> list[str]:
    """Where the comments cast doubt on the reference impedances that the header states."""
    comments = parser.comments
    doubts = []
    if comments.not_renormalised:
        doubts.append(
            "says that its data are not renormalised, but gives no port impedances. Those of its header were used, "
            "by default 50 Ω. Export it renormalised, or with the comments on gamma and impedance."
        )
    if comments.mentioned_ohms() - set(stated.real):
        doubts.append(
            "has a comment that gives another port impedance than its header, whose value was used. If the comment "
            "is right, put its value after R on the option line, or export the file renormalised to 50 Ω."
        )
    return doubts


def _spelled(hertz: float) -> str:
    return np.format_float_scientific(hertz, precision=11, trim="-")
