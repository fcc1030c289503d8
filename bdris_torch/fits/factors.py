"""The three unknowns, and the scales between them that no signal reveals."""

from typing import NamedTuple

import torch
from jaxtyping import Complex
from torch import Tensor

from bdris_torch.algebra import conj, positive, power
from bdris_torch.shapes import FactorA, FactorG, FactorX, Pilots


class Factors(NamedTuple):
    """A = H·S, X, and G with vec(G[i]) in row i. They travel in this order, which is that of a sweep."""

    A: FactorA
    X: FactorX
    G: FactorG

    @staticmethod
    def of(H: FactorA, G: Complex[Tensor, "trials I N M_T"], X: FactorX, S: Complex[Tensor, "N N"]) -> "Factors":
        """From the manual's shapes."""
        return Factors(H @ S, X, G.mT.flatten(-2))

    @property
    def streams(self) -> Complex[Tensor, "trials I M_T N"]:
        """G with an axis for the streams."""
        return self.G.unflatten(-1, (-1, self.A.shape[-1]))


def side_by_side(X: Tensor) -> Tensor:
    """The frames' own symbols (..., I, T, M_T) as a solver holds them: as I·M_T streams, (..., T, I·M_T)."""
    return X.transpose(-3, -2).flatten(-2)


def by_frame(X: Tensor, M_T: int) -> Tensor:
    """The inverse of `side_by_side`. Symbols that all frames share get an axis of length one."""
    return X.unflatten(-1, (-1, M_T)).transpose(-3, -2)


def reference(X: FactorX, pilots: Pilots) -> Complex[Tensor, "trials 1 M_T"]:
    """The scale of each stream that the known rows of X show."""
    if pilots.shape[1] == 1:
        scale = X.narrow(1, 0, 1) / pilots
    else:
        scale = (X[:, : pilots.shape[1]] * conj(pilots)).sum(1, keepdim=True) / power(pilots).sum(1, keepdim=True)
    return scale.where(scale.bool(), 1)


def pin(factors: Factors, pilots: Pilots) -> Factors:
    """Move each stream's scale from X into G, so that the known rows of X are the pilots."""
    X, known, scale = factors.X, pilots.shape[1], reference(factors.X, pilots)
    return with_data(factors, pilots, X.narrow(1, known, X.shape[1] - known) * scale.reciprocal(), scale)


def with_data(factors: Factors, pilots: Pilots, data: Tensor, scale: Complex[Tensor, "trials 1 M_T"]) -> Factors:
    """X made of the pilots and these data rows, and each stream of G times its scale."""
    A, _, G = factors
    scaled = G.reshape(len(G), -1, pilots.shape[2], A.shape[-1]) * scale.unsqueeze(-1)
    return Factors(A, torch.cat([pilots, data], dim=1), scaled.view(G.shape))


def scaled(factors: Factors, scales: Tensor) -> Factors:
    """(A·D, D⁻¹·G), where D has one of the `scales`, (trials, 1, groups), for each group of elements."""
    A, G = factors.A, factors.streams
    scales = scales.repeat_interleave(A.shape[-1] // scales.shape[-1], -1)
    return Factors(A * scales, factors.X, (G * scales.reciprocal().unsqueeze(1)).flatten(2))


def group_energies(factors: Factors, groups: int) -> tuple[Tensor, Tensor]:
    """Of each of so many groups of elements, in A and in G, (trials, 1, groups)."""
    by_element = power(factors.A).sum(1), power(factors.streams).sum((1, 2))
    in_A, in_G = (x.view(len(x), 1, groups, -1).sum(-1) for x in by_element)
    return in_A, in_G


def balance(factors: Factors, groups: int) -> Factors:
    """Share the scale of each of so many groups of elements evenly between A and G, as a ridge on both would."""
    in_A, in_G = group_energies(factors, groups)
    return scaled(factors, (positive(in_G).sqrt() / positive(in_A).sqrt()).sqrt())
