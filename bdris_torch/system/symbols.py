"""PSK and square QAM with Gray mapping and unit mean power."""

import math
import re

import torch
from torch import Tensor

from bdris_torch.algebra import pairs, phasor, power
from bdris_torch.errors import BdrisError
from bdris_torch.modes import memoised


class Constellation:
    """A symbol alphabet such as "qpsk", "64psk" or "16qam".

    A symbol's *label* is the number that its bits spell, most significant first. Neighbours differ in one
    bit. PSK has label 0 at 1 and turns anticlockwise; QAM has the real axis in the high bits, and label 0
    in the lower left corner.

    A name such as "qpsk-3gpp" or "16qam-3gpp" gives the labels of 3GPP TS 38.211, which Sionna uses too. The QAM
    points are the same, but the bits are inverted, and alternate between the real and the imaginary axis.
    """

    def __init__(self, name: str) -> None:
        spelt = str(name).lower().replace("-", "")
        self._3gpp = spelt.endswith(("qam3gpp", "qpsk3gpp"))
        if self._3gpp:
            spelt = spelt.removesuffix("3gpp").replace("qpsk", "4qam")
        match = re.fullmatch(r"(\d{1,4})(psk|qam)", {"bpsk": "2psk", "qpsk": "4psk"}.get(spelt, spelt))
        self.order = int(match[1]) if match else 0
        self.bits = self.order.bit_length() - 1
        self._square = spelt.endswith("qam")
        if self.order < 2 or self.order != 1 << self.bits or (self._square and self.bits % 2):
            raise BdrisError(
                f"Unknown modulation '{name}'. Give bpsk, qpsk, PSK of an order that is a power of two "
                "(8psk, 64psk) or QAM of an order that is a power of four (16qam, 64qam). "
                "For 3GPP's bit labels, end qpsk or a QAM with -3gpp."
            )
        self._side = math.isqrt(self.order)
        self._spacing = math.sqrt(6 / (self.order - 1))

    def points(self, like: Tensor) -> Tensor:
        """The symbols in the order of their labels, in the precision and on the device of `like`."""
        return _tables(self._name, like.real.dtype, like.device)[0].clone()

    def _points(self, real: torch.dtype, device: torch.device) -> Tensor:
        place = torch.arange(self.order, device=device)
        if self._square:
            column, row = place // self._side, place % self._side
            centre = (self._side - 1) / 2
            points = torch.complex(column.to(real) - centre, row.to(real) - centre) * self._spacing
            labels = self._label(column, row)
        else:
            points, labels = phasor(place.to(real) * (2 * math.pi / self.order)), _gray(place)
        return points[labels.argsort()]

    @property
    def _name(self) -> str:
        family = "qam" if self._square else "psk"
        labels = "-3gpp" if self._3gpp else ""
        return f"{self.order}{family}{labels}"

    def decide(self, X: Tensor) -> Tensor:
        """The label of the nearest symbol."""
        if not self._square:
            return _gray((X.angle() * (self.order / (2 * math.pi))).round().long() % self.order)
        column, row = (
            (axis / self._spacing + self._side / 2).floor().clamp(0, self._side - 1).long() for axis in (X.real, X.imag)
        )
        return self._label(column, row)

    def _label(self, column: Tensor, row: Tensor) -> Tensor:
        real, imaginary = _gray(column), _gray(row)
        if not self._3gpp:
            return real * self._side + imaginary
        bits = torch.stack([self.to_bits(axis)[..., self.bits // 2 :] for axis in (real, imaginary)], dim=-1)
        return self.from_bits(1 - bits.flatten(-2))

    def from_bits(self, bits: Tensor) -> Tensor:
        """The label that the bits on the last axis spell; the inverse of `to_bits`."""
        return (bits.long() << torch.arange(self.bits - 1, -1, -1, device=bits.device)).sum(-1)

    def to_bits(self, labels: Tensor) -> Tensor:
        """The bits of each label on a new last axis, most significant first."""
        return (labels.unsqueeze(-1) >> torch.arange(self.bits - 1, -1, -1, device=labels.device)) & 1

    def log_likelihoods(self, X: Tensor, variance: Tensor) -> Tensor:
        """Of each symbol, on a new last axis and up to a constant, given X with Gaussian errors."""
        return -power(X.unsqueeze(-1) - self.points(X)) / variance.unsqueeze(-1)

    def soft_decide(self, X: Tensor, variance: Tensor) -> Tensor:
        """The posterior mean of each symbol."""
        points, table = _tables(self._name, X.real.dtype, X.device)
        # The log-likelihoods as one real product, less the |X|² that all symbols share.
        terms = torch.constant_pad_nd(pairs(X), (0, 1), 1) * variance.reciprocal().unsqueeze(-1)
        return torch.view_as_complex(terms.view(-1, 3).mm(table).softmax(1).mm(pairs(points))).view(X.shape)


@memoised
def _tables(name: str, real: torch.dtype, device: torch.device) -> tuple[Tensor, Tensor]:
    """An alphabet's points, and the rows 2·Re, 2·Im and −|·|² of them."""
    points = Constellation(name)._points(real, device)
    return points, torch.stack([2 * points.real, 2 * points.imag, -power(points)])


def symmetries(alphabet: Constellation) -> int:
    """How many turns map the alphabet onto itself."""
    return 4 if alphabet._square else alphabet.order


def serial_number(alphabet: Constellation) -> int:
    """The same for two alphabets exactly if they have the same points with the same labels."""
    return 4 * alphabet.order + 2 * alphabet._square + alphabet._3gpp


def bits_by_axis(alphabet: Constellation) -> list[slice]:
    """The bits of a label that choose the real part of a QAM symbol, and those of its imaginary part.

    The two parts of a PSK symbol are not independent, so it has one slice with all bits.
    """
    if not alphabet._square:
        return [slice(None)]
    if alphabet._3gpp:
        return [slice(0, None, 2), slice(1, None, 2)]
    half = alphabet.bits // 2
    return [slice(None, half), slice(half, None)]


def _gray(place: Tensor) -> Tensor:
    return place ^ (place >> 1)
