"""Γ, the Gram matrix of Ψ[k,(m,n)] = W[k,m]·P[k,n], and the normal matrices that follow from it.

Each normal matrix is a sum over Γ ∘ gram(G) ∘ gram(A) ∘ gram(X), with the unknown's own Gram matrix left out.
"""

from typing import NamedTuple

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from bdris_torch.algebra import gram, power, times
from bdris_torch.fits.normal import Dense, Diagonal, Matrix
from bdris_torch.shapes import FactorA, FactorX, Numbers, Rows

Streams = Complex[Tensor, "trials M_T I 1 N"]


class DenseGamma(NamedTuple):
    """Γ of any design.

    Attributes:
        entries: with a pair of axes, stream and element, for its rows and another for its columns.
        crosstalk: the energy of Γ off its diagonal over that on it, at most 1; about M_T·N / K for random phases.
        shared: whether all trials have this one design.
    """

    entries: Complex[Tensor, "#trials M_T N M_T N"]
    crosstalk: Numbers
    shared: bool

    @property
    def norms(self) -> Float[Tensor, "#trials M_T N"]:
        """The diagonal."""
        return self.entries.diagonal(0, 1, 3).diagonal(0, 1, 2).real

    @property
    def blocks(self) -> Complex[Tensor, "#trials M_T M_T N N"]:
        return self.entries.transpose(2, 3)

    @property
    def matrix(self) -> Dense:
        """As one matrix over the columns of Ψ."""
        return Dense(self.entries.flatten(3).flatten(1, 2))

    def couple(self, G: Streams, conj_G: Streams) -> Tensor:
        """Γ ∘ gram(G), with one row for each pair of streams."""
        trials, M_T, I, _, N = G.shape
        products = G.view(trials, M_T, 1, I, N).mT @ conj_G.view(trials, 1, M_T, I, N)
        return times(products, self.blocks.contiguous() if self.shared else self.blocks).view(trials, M_T * M_T, N * N)

    def for_A(self, coupled: Tensor, X: FactorX) -> Dense:
        N = self.entries.shape[-1]
        return Dense(torch.bmm(gram(X).view(len(coupled), 1, -1), coupled).view(-1, N, N))

    def for_X(self, coupled: Tensor, A: FactorA) -> Dense:
        M_T = self.entries.shape[1]
        return Dense(torch.bmm(gram(A).view(len(coupled), 1, -1), coupled.mT).view(-1, M_T, M_T))

    def for_G(self, A: FactorA, X: FactorX) -> Dense:
        # Each Gram matrix is spread over whole rows first. Broadcasting within a row is several times slower.
        _, M_T, N, _, _ = self.entries.shape
        of_A, of_X = torch.cat([gram(A).unsqueeze(1)] * M_T, -1), gram(X).unsqueeze(2).repeat_interleave(N, -1)
        return Dense(times(self.entries.flatten(3) * of_A, of_X).flatten(1, 2))


class DiagonalGamma(NamedTuple):
    """Γ of an orthogonal Ψ, which makes every normal matrix diagonal."""

    norms: Float[Tensor, "#trials M_T N"]
    crosstalk: Numbers
    shared: bool

    @property
    def blocks(self) -> Complex[Tensor, "#trials M_T M_T N N"]:
        return self.matrix.full.view(-1, *self.norms.shape[1:], *self.norms.shape[1:]).transpose(2, 3)

    @property
    def matrix(self) -> Diagonal:
        return Diagonal(self.norms.flatten(1).unsqueeze(1))

    def couple(self, G: Streams, conj_G: Streams) -> Tensor:
        return (G * conj_G).real.sum((2, 3)) * self.norms

    def for_A(self, coupled: Tensor, X: FactorX) -> Diagonal:
        return Diagonal((_column_energy(X).mT * coupled).sum(1, keepdim=True))

    def for_X(self, coupled: Tensor, A: FactorA) -> Diagonal:
        return Diagonal((_column_energy(A) * coupled).sum(2).unsqueeze(1))

    def for_G(self, A: FactorA, X: FactorX) -> Diagonal:
        return Diagonal((_column_energy(A) * self.norms * _column_energy(X).mT).view(len(A), 1, -1))


def weighted(gamma: Matrix, other: Rows) -> Dense | Diagonal:
    """Γ ∘ gram(other): the normal matrix of one factor of a PARAFAC model whose others are Ψ and `other`."""
    if isinstance(gamma, Diagonal):
        return Diagonal(_column_energy(other) * gamma.entries)
    return Dense(gram(other) * gamma.full)


def _column_energy(factor: Tensor) -> Tensor:
    return power(factor).sum(1, keepdim=True)
