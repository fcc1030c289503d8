"""What is known of X: its first rows, and the alphabet of the others."""

from typing import NamedTuple

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from bdris_torch.algebra import conj, positive, power
from bdris_torch.fidelity.equations import Move, NormalEquations
from bdris_torch.fidelity.factors import reference
from bdris_torch.fidelity.gamma import weighted
from bdris_torch.shapes import FactorX, Numbers, Pilots, Weights
from bdris_torch.system.symbols import Constellation


def keep_known_rows(normal: NormalEquations, pilots: Pilots, excess: Weights | None = None) -> Move:
    """The least-squares move of X whose known rows stay the pilots times one scale for each stream.

    With one known row that is no constraint, and this is the paper's step, which an `excess` may cut short.
    """
    if (known := pilots.shape[1]) == 1:
        return normal.solve(None, excess)
    free = normal.solve()
    scale, _ = weighted(normal.matrix, pilots).solve((normal.gradient[:, :known] * conj(pilots)).sum(1, keepdim=True))
    return free.instead(torch.cat([scale * pilots, free.delta[:, known:]], dim=1))


class Symbols(NamedTuple):
    """The data rows of an estimate of X at the scale of the pilots, their error variance, and the scale that X had."""

    data: Complex[Tensor, "trials data M_T"]
    variance: Float[Tensor, "trials 1 M_T"]
    scale: Complex[Tensor, "trials 1 M_T"]

    @staticmethod
    def of(X: FactorX, pilots: Pilots, noise: Numbers, strength: Float[Tensor, "trials 1 M_T"]) -> "Symbols":
        """An entry of X has the noise variance over `strength`. The reference from the pilots adds its own error."""
        scale, with_pilots = reference(X, pilots), 1 + power(pilots).sum(1, keepdim=True).reciprocal()
        variance = noise.view(-1, 1, 1) * with_pilots / (positive(strength) * scale.abs().square())
        return Symbols(X[:, pilots.shape[1] :] * scale.reciprocal(), variance, scale)

    def in_full(self, pilots: Pilots) -> tuple[FactorX, Float[Tensor, "trials T M_T"]]:
        """X and its variance as a user's module sees them. The known rows have none."""
        variance = torch.cat([torch.zeros_like(pilots.real), self.variance.expand(self.data.shape)], dim=1)
        return torch.cat([pilots, self.data], dim=1), variance


class Decisions(NamedTuple):
    """Move the symbols by `weight` towards their posterior means, with the variance times `temperature`."""

    alphabet: Constellation
    weight: Tensor
    temperature: Tensor

    def change(self, symbols: Symbols) -> Tensor:
        variance = symbols.variance * self.temperature + torch.finfo(symbols.variance.dtype).eps
        return self.weight * (self.alphabet.soft_decide(symbols.data, variance) - symbols.data)
