"""What is known of X: its first rows, and the alphabet of the others."""

from typing import NamedTuple

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from bdris_torch.algebra import conj, positive, power
from bdris_torch.fits.factors import reference
from bdris_torch.fits.gamma import weighted
from bdris_torch.fits.normal import Move, Normal
from bdris_torch.shapes import FactorX, Numbers, Pilots
from bdris_torch.system.symbols import Constellation


def keep_known_rows(normal: Normal, pilots: Pilots) -> Move:
    """The least-squares move of X whose known rows stay the pilots times one scale for each stream.

    With one known row that is no constraint, and this is the paper's step.
    """
    free, known = normal.solve(), pilots.shape[1]
    if known == 1:
        return free
    scale, _ = weighted(normal.matrix, pilots).solve((normal.gradient[:, :known] * conj(pilots)).sum(1, keepdim=True))
    return normal.move(torch.cat([scale * pilots, free.delta[:, known:]], dim=1), free.ok)


class Symbols(NamedTuple):
    """An estimate of X at the scale of the pilots, the error variance of its entries, and the scale that it had."""

    X: FactorX
    variance: Float[Tensor, "trials T M_T"]
    scale: Complex[Tensor, "trials 1 M_T"]
    known: int

    @staticmethod
    def of(X: FactorX, pilots: Pilots, noise: Numbers, strength: Float[Tensor, "trials 1 M_T"]) -> "Symbols":
        """An entry of X has the noise variance over `strength`. The reference from the pilots adds its own error."""
        scale, known = reference(X, pilots), pilots.shape[1]
        variance = noise[:, None, None] / (positive(strength) * power(scale))
        variance = (variance * (1 + 1 / power(pilots).sum(1, keepdim=True))).expand(-1, X.shape[1] - known, -1)
        return Symbols(X / scale, torch.nn.functional.pad(variance, (0, 0, known, 0)), scale, known)

    def as_move(self, change: FactorX) -> FactorX:
        """A change of the data rows, at the scale that X had."""
        return torch.nn.functional.pad(change[:, self.known :] * self.scale, (0, 0, self.known, 0))


class Decisions(NamedTuple):
    """Move the symbols by `weight` towards their posterior means, with the variance times `temperature`."""

    alphabet: Constellation
    weight: Tensor
    temperature: Tensor

    def change(self, symbols: Symbols) -> FactorX:
        data, variance = (x[:, symbols.known :] for x in (symbols.X, symbols.variance))
        soft = self.alphabet.soft_decide(data, variance * self.temperature + torch.finfo(variance.dtype).eps)
        return torch.nn.functional.pad(self.weight * (soft - data), (0, 0, symbols.known, 0))
