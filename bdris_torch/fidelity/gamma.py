"""Γ, the Gram matrix of Ψ[k,(m,n)] = W[k,m]·P[k,n], and the normal matrices that follow from it.

Each normal matrix is a sum over Γ ∘ gram(G) ∘ gram(A) ∘ gram(X), with the unknown's own Gram matrix left out.
"""

from typing import NamedTuple

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from bdris_torch.algebra import diagonal, energy, gram, positive, power, row_times, times
from bdris_torch.fidelity.equations import Dense, Diagonal, Matrix
from bdris_torch.fidelity.interface import Conditioning
from bdris_torch.shapes import Rows

Norms = Float[Tensor, "#trials 1 L"]
RANDOM_SPREAD = 2.5
"""With random phases and K = M_T·N, a row of Γ has up to so many times the energy of its diagonal entry."""


class DenseGamma(NamedTuple):
    """Γ of any design.

    Attributes:
        matrix: over the columns of Ψ.
        blocks: the same numbers, with one block for each pair of streams.
        norms: the diagonal, kept above zero.
        weights: each diagonal entry over the energy of its row, which is a rough inverse of Γ.
        conditioning: as a `Term` gives it.
        shared: whether all trials have this one design.
    """

    matrix: Dense
    blocks: Complex[Tensor, "#trials M_T M_T N N"]
    norms: Norms
    weights: Norms
    conditioning: Conditioning
    shared: bool

    @staticmethod
    def of(products: Complex[Tensor, "#trials L L"], M_T: int, *, shared: bool) -> "DenseGamma":
        blocks, norms = _in_blocks(products, M_T).contiguous(), positive(diagonal(products))
        energies = positive(energy(products).unsqueeze(1))
        crosstalk = (energies.sum((1, 2)) / (norms * norms).sum((1, 2)) - 1).clamp(0, 1)
        weights = norms / energies
        evenness = (norms.amin((1, 2)) * weights.amin((1, 2)) * RANDOM_SPREAD).clamp_max(1)
        return DenseGamma(Dense(products), blocks, norms, weights, Conditioning(crosstalk, evenness), shared)

    @property
    def streams(self) -> int:
        return self.blocks.shape[1]

    def gram(self, factor: Rows, conjugate: Rows) -> Tensor:
        """As much of a factor's Gram matrix as the methods below read."""
        return factor.mT.bmm(conjugate)

    def couple(self, of_G: Tensor) -> Tensor:
        """Γ ∘ gram(G), with one row for each pair of streams."""
        M_T = self.blocks.shape[1]
        return (self.blocks * _in_blocks(of_G, M_T)).reshape(of_G.shape[0], M_T * M_T, -1)

    def for_A(self, coupled: Tensor, of_X: Tensor) -> Dense:
        trials, N = coupled.shape[0], self.blocks.shape[-1]
        return Dense(row_times(of_X.view(trials, 1, -1), coupled).view(trials, N, N))

    def for_X(self, coupled: Tensor, of_A: Tensor) -> Dense:
        trials, M_T = coupled.shape[0], self.blocks.shape[1]
        return Dense(row_times(of_A.view(trials, 1, -1), coupled.mT).view(trials, M_T, M_T))

    def for_G(self, of_A: Tensor, of_X: Tensor) -> Dense:
        # Each Gram matrix is spread over whole rows first. Broadcasting within a row is several times slower.
        (trials, N, _), M_T = of_A.shape, of_X.shape[1]
        of_A = torch.cat([of_A.unsqueeze(1)] * M_T, -1)
        of_X = of_X.unsqueeze(-1).expand(-1, -1, -1, N).reshape(trials, M_T, 1, -1)
        return Dense(times(self.matrix.entries.view(-1, M_T, N, M_T * N) * of_A, of_X).flatten(1, 2))


class DiagonalGamma(NamedTuple):
    """Γ of an orthogonal Ψ, which makes every normal matrix diagonal."""

    norms: Norms
    streams: int
    conditioning: Conditioning
    shared: bool

    @property
    def matrix(self) -> Diagonal:
        return Diagonal(self.norms)

    @property
    def blocks(self) -> Complex[Tensor, "#trials M_T M_T N N"]:
        return _in_blocks(self.matrix.full, self.streams)

    def gram(self, factor: Rows, conjugate: Rows) -> Tensor:
        return (factor * conjugate).real.sum(1, keepdim=True)

    def couple(self, of_G: Tensor) -> Tensor:
        return (of_G * self.norms).view(of_G.shape[0], self.streams, -1)

    def for_A(self, coupled: Tensor, of_X: Tensor) -> Diagonal:
        return Diagonal(of_X.bmm(coupled))

    def for_X(self, coupled: Tensor, of_A: Tensor) -> Diagonal:
        return Diagonal(of_A.bmm(coupled.mT))

    def for_G(self, of_A: Tensor, of_X: Tensor) -> Diagonal:
        return Diagonal((of_X.mT * of_A).view(of_A.shape[0], 1, -1) * self.norms)


def weighted(gamma: Matrix, other: Rows) -> Dense | Diagonal:
    """Γ ∘ gram(other): the normal matrix of one factor of a PARAFAC model whose others are Ψ and `other`."""
    if isinstance(gamma, Diagonal):
        return Diagonal(power(other).sum(1, keepdim=True) * gamma.entries)
    return Dense(times(gram(other), gamma.full))


def _in_blocks(matrix: Complex[Tensor, "#trials L L"], M_T: int) -> Complex[Tensor, "#trials M_T M_T N N"]:
    N = matrix.shape[-1] // M_T
    return matrix.view(-1, M_T, N, M_T, N).transpose(2, 3)
