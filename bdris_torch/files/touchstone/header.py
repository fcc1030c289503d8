"""What the name, the option line and the keywords of a Touchstone file say about its numbers."""

import cmath
import re
from dataclasses import dataclass, field

from bdris_torch.errors import BdrisError
from bdris_torch.files.touchstone.text import numbers_in, quoted

MAX_PORTS = 2048
SUFFIX = re.compile(r"\.(?:(?P<parameter>[syzgh])(?P<ports>[0-9]+|n)p|ts)(?:\.txt)?$", re.IGNORECASE)
"""As in .s16p, .z16p or .ts, also with the .txt that Windows editors add."""

HERTZ = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9, "thz": 1e12}
CHOICES = {"unit": tuple(HERTZ), "parameter": ("s", "y", "z", "g", "h"), "notation": ("ri", "ma", "db")}
EXAMPLE = "as in '# GHz S RI R 50'"


@dataclass(frozen=True)
class Options:
    """The option line. What it leaves out has the standard's default.

    Attributes:
        unit: of the frequencies.
        parameter: the kind of matrix, such as "s" for scattering and "z" for impedance.
        notation: two numbers are the real and imaginary parts ("ri"), the magnitude and the angle in degrees ("ma"),
            or the magnitude in decibels and that angle ("db").
        reference: the impedance in ohms of all ports, or of each.
        stated: the names of the fields that the line gave.
    """

    unit: str = "ghz"
    parameter: str = "s"
    notation: str = "ma"
    reference: tuple[complex, ...] = (50,)
    stated: frozenset[str] = field(default=frozenset(), compare=False)


def options_in(line: str) -> Options:
    """Read an option line, such as '# GHz S RI R 50'. Its words may come in any order."""
    chosen: dict[str, str] = {}
    reference: list[complex] | None = None
    spaced = re.sub(r"\br\s*=?\s*(?=[0-9(.])", "r ", line.lstrip("#").lower())  # R50 and R=50
    for word in spaced.split():
        name = _name_of_choice(word)
        if name is not None:
            if chosen.setdefault(name, word) != word:
                raise BdrisError(f"the option line has both {chosen[name].upper()} and {word.upper()}. Keep one.")
        elif word == "r" and reference is None:
            reference = []
        elif reference is None:
            raise _unknown_option(word)
        elif word not in ("ohm", "ohms"):
            reference.append(_impedance(word))

    stated = set(chosen)
    if reference:  # scikit-rf leaves a bare R where comments give the impedances
        stated.add("reference")
    return Options(
        unit=chosen.get("unit", Options.unit),
        parameter=chosen.get("parameter", Options.parameter),
        notation=chosen.get("notation", Options.notation),
        reference=tuple(reference or Options.reference),
        stated=frozenset(stated),
    )


def _name_of_choice(word: str) -> str | None:
    for name, words in CHOICES.items():
        if word in words:
            return name
    return None


def _impedance(word: str) -> complex:
    try:
        ohms = complex(word)
    except ValueError:
        raise _unknown_option(word) from None
    if not cmath.isfinite(ohms):
        raise _unknown_option(word)
    return ohms


def _unknown_option(word: str) -> BdrisError:
    if "," in word:
        return BdrisError(f"the option line has a comma in {quoted(word)}. Use decimal points and spaces, {EXAMPLE}.")
    return BdrisError(
        f"the option line has the unknown word {quoted(word)}. It takes a unit, S, Y or Z, then RI, MA or DB, and R "
        f"with the reference impedance, {EXAMPLE}. A comment begins with ! and not with #."
    )


@dataclass
class Header:
    """All that precedes the data. Version 1 has only the option line, and its name gives the number of ports.

    Attributes:
        ports: zero while it is not known.
        named_parameter: the kind of matrix that the suffix suggests.
        options: None if there is no option line.
        reference: the impedances of [Reference], which take the place of the option line's.
        matrix_format: "full", or "lower" or "upper" for one triangle of a symmetric matrix.
        two_port_order: "21_12" if a two-port's matrix comes column by column, "12_21" if row by row.
        frequencies: how many points the file declares.
    """

    ports: int = 0
    named_parameter: str = "s"
    version: int = 1
    options: Options | None = None
    reference: list[float] | None = None
    matrix_format: str = "full"
    two_port_order: str | None = None
    frequencies: int | None = None

    @staticmethod
    def from_name(name: str) -> "Header":
        """What a file's name says before the file is opened."""
        header = Header()
        suffix = SUFFIX.search(name)
        if suffix and suffix["parameter"]:
            header.named_parameter = suffix["parameter"].lower()
            if suffix["ports"].isdigit():
                header.ports = _within_limit(int(suffix["ports"]))
        return header

    @property
    def in_force(self) -> Options:
        """The options, or the defaults where there is no option line."""
        return self.options or Options()

    @property
    def numbers_per_point(self) -> int:
        """The frequency, and two numbers for each stored entry of the matrix."""
        if self.matrix_format == "full":
            return 1 + 2 * self.ports**2
        return 1 + self.ports * (self.ports + 1)

    @property
    def awaits_reference(self) -> bool:
        """Whether the next numbers belong to [Reference], which may run over several lines."""
        return self.reference is not None and len(self.reference) < self.ports

    def take_keyword(self, keyword: str, value: str) -> None:
        """Take one line of version 2. The keyword is in lower case, without its brackets."""
        if keyword == "version":
            self.version = int(_one_of(keyword, value, ("1", "1.0", "1.1", "2", "2.0", "2.1"))[0])
        elif keyword == "number of ports":
            self.ports = _within_limit(_count(keyword, value))
        elif keyword == "number of frequencies":
            self.frequencies = _count(keyword, value)
        elif keyword == "two port data order":
            self.two_port_order = _one_of(keyword, value, ("12_21", "21_12"))
        elif keyword == "matrix format":
            self.matrix_format = _one_of(keyword, value, ("full", "lower", "upper"))
        elif keyword == "reference":
            self.reference = numbers_in(value)
        elif keyword == "mixed mode order":
            raise BdrisError(
                "[Mixed-Mode Order] says that the data are of differential and common modes. Export single-ended "
                "data, with one port for each element."
            )
        elif keyword not in ("network data", "number of noise frequencies"):
            raise BdrisError(f"the keyword {quoted(keyword)} is not supported. Export the file as version 1 or 2.0.")

    def require_complete(self) -> None:
        """Refuse a header that does not say how to read the data."""
        options = self.in_force
        if not self.ports:
            raise BdrisError(
                "the number of ports is not given. Rename the file so that it ends in .s16p for 16 ports, or in "
                "version 2 add [Number of Ports]."
            )
        if self.named_parameter != "s" and "parameter" not in options.stated:
            letter = self.named_parameter.upper()
            raise BdrisError(
                f"the name suggests {letter} parameters, but an option line without a letter means S. Put {letter} or "
                "S on the option line."
            )
        if options.parameter in "gh" and self.ports != 2:
            raise BdrisError(f"{options.parameter.upper()} parameters exist only for two ports. Export S parameters.")
        if self.reference is not None and len(self.reference) != self.ports:
            raise BdrisError(f"[Reference] has {len(self.reference)} values for {self.ports} ports. Give one for each.")
        if len(options.reference) not in (1, self.ports):
            raise BdrisError(
                f"the option line has {len(options.reference)} impedances for {self.ports} port(s). Give one for all."
            )


def _within_limit(ports: int) -> int:
    if not 1 <= ports <= MAX_PORTS:
        raise BdrisError(
            f"it is said to have {ports} ports, and the limit is 1 to {MAX_PORTS}. Check its name or [Number of Ports]."
        )
    return ports


def _count(keyword: str, value: str) -> int:
    if not re.fullmatch(r"[0-9]{1,12}", value):
        raise BdrisError(f"[{keyword.title()}] is followed by {quoted(value)}. Give a whole number on the same line.")
    return int(value)


def _one_of(keyword: str, value: str, allowed: tuple[str, ...]) -> str:
    if value.lower() not in allowed:
        raise BdrisError(f"[{keyword.title()}] is followed by {quoted(value)}. Give one of {', '.join(allowed)}.")
    return value.lower()
