"""The three unknowns, and the scales between them that no signal reveals."""

from typing import NamedTuple

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from bdris_torch.algebra import conj, positive, power
from bdris_torch.shapes import FactorA, FactorG, FactorX, Pilots, Rows
from bdris_torch.trees import where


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
    return scale.masked_fill(scale.logical_not(), 1)


def pin(factors: Factors, pilots: Pilots) -> Factors:
    """Move each stream's scale from X into G, so that the known rows of X are the pilots."""
    X, known, scale = factors.X, pilots.shape[1], reference(factors.X, pilots)
    return with_data(factors, pilots, X.narrow(1, known, X.shape[1] - known) * scale.reciprocal(), scale)


def with_data(factors: Factors, pilots: Pilots, data: Tensor, scale: Complex[Tensor, "trials 1 M_T"]) -> Factors:
    """X made of the pilots and these data rows, and each stream of G times its scale."""
    A, _, G = factors
    scaled = G.reshape(G.shape[0], -1, pilots.shape[2], A.shape[-1]) * scale.unsqueeze(-1)
    return Factors(A, torch.cat([pilots, data], dim=1), scaled.view(G.shape))


def scaled(factors: Factors, scales: Tensor) -> Factors:
    """(A·D, D⁻¹·G), where D has one of the `scales`, (trials, 1, groups), for each group of elements."""
    (A, X, G), N = factors, factors.A.shape[-1]
    if scales.shape[-1] < N:
        scales = scales.repeat_interleave(N // scales.shape[-1], -1)
    return Factors(A * scales, X, (G.reshape(G.shape[0], -1, N) * scales.reciprocal()).view(G.shape))


def group_energy(factor: Rows, N: int, groups: int) -> Float[Tensor, "trials 1 groups"]:
    """Of each of so many groups of the N elements, in A or in G."""
    by_element = power(factor).reshape(factor.shape[0], -1, N).sum(1, keepdim=True)
    return by_element if groups == N else by_element.view(factor.shape[0], 1, groups, -1).sum(-1)


def group_energies(factors: Factors, groups: int) -> tuple[Tensor, Tensor]:
    """In A and in G."""
    N = factors.A.shape[-1]
    return group_energy(factors.A, N, groups), group_energy(factors.G, N, groups)


def balance(factors: Factors, groups: int) -> Factors:
    """Share the scale of each of so many groups of elements evenly between A and G, as a ridge on both would."""
    in_A, in_G = group_energies(factors, groups)
    return scaled(factors, (positive(in_G).sqrt() / positive(in_A).sqrt()).sqrt())


def without_runaway_scales(factors: Factors, groups: int) -> Factors:
    """Balance each trial in which a scale has drifted far, as that of an element lost in the noise can.

    H = A·S⁻¹ mixes the columns of A, so one that is far larger than the rest would round them away.
    """
    in_A, in_G = group_energies(factors, groups)
    drifted = torch.maximum(in_A, in_G) > 1e6 * (1 + torch.minimum(in_A, in_G))
    return where(drifted.any(2), balance(factors, groups), factors)
