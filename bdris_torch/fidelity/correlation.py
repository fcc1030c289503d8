"""The data fidelity of the paper's model, its equation (17):

    Y[i,k,r,t] = Σ_m Σ_n Ψ[k,(m,n)]·A[r,n]·G[i,n,m]·X[t,m] + noise,   where Ψ[k,(m,n)] = W[k,m]·P[k,n].

The design enters through Ψ alone, which has L = M_T·N columns. So the blocks are summed over once,

    Z[m,t,i,r,n] = Σ_k Y[i,k,r,t]·conj(Ψ[k,(m,n)]),   Γ = gram(Ψ) = Ψᵀ·conj(Ψ),

and nothing depends on K after that. The normal matrix of a factor is a sum over the elementwise product of Γ with the
Gram matrices of the two other factors. Its right-hand side is Z contracted with those two, conjugated.
The unknowns are rows, so every Gram matrix here is the conjugate of the xᴴ·x that columns would have.
"""

from typing import NamedTuple

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from bdris_torch.algebra import conj, diagonal, energy, khatri_rao, pairs, positive, row_times, times
from bdris_torch.fidelity.equations import Dense, Diagonal, NormalEquations
from bdris_torch.fidelity.factors import Factors
from bdris_torch.fidelity.gauss_newton import GaussNewtonMatrix
from bdris_torch.fidelity.interface import Conditioning
from bdris_torch.fidelity.surfaces import Rotations
from bdris_torch.modes import Latest
from bdris_torch.shapes import FactorA, FactorG, FactorX, Numbers, Rows, Signal

ByStream = Complex[Tensor, "trials M_T T I M_R N"]
ByColumn = Complex[Tensor, "trials T I M_R L"]
Norms = Float[Tensor, "#trials 1 L"]

RANDOM_SPREAD = 2.5
"""With random phases and K = M_T·N, a row of Γ has up to so many times the energy of its diagonal entry."""


class DenseGamma(NamedTuple):
    """Γ of any design, and the normal matrices that follow from it. Columns (m, n) and (p, q) of Ψ meet in it.

    Attributes:
        matrix: Γ, (L, L).
        by_streams: the same numbers as Γ[m,p,n,q], with one block for each pair of streams.
        norms: the diagonal of Γ, kept above zero.
        rough_inverse: the diagonal D that minimises ‖I − D·Γ‖: each diagonal entry over the energy of its row.
        same_for_all: whether all trials have this one design.
    """

    matrix: Dense
    by_streams: Complex[Tensor, "#trials M_T M_T N N"]
    norms: Norms
    rough_inverse: Norms
    conditioning: Conditioning
    same_for_all: bool

    @staticmethod
    def of(gamma: Complex[Tensor, "#trials L L"], M_T: int, *, same_for_all: bool) -> "DenseGamma":
        norms = positive(diagonal(gamma))
        row_energies = positive(energy(gamma).unsqueeze(1))
        rough_inverse = norms / row_energies
        # The crosstalk is the energy off the diagonal over that on it.
        crosstalk = row_energies.sum(2, keepdim=True) / (norms * norms).sum(2, keepdim=True) - 1
        evenness = norms.amin((1, 2)) * rough_inverse.amin((1, 2)) * RANDOM_SPREAD
        conditioning = Conditioning(crosstalk.clamp(0, 1), evenness.clamp_max(1))
        by_streams = _in_blocks(gamma, M_T).contiguous()
        return DenseGamma(Dense(gamma), by_streams, norms, rough_inverse, conditioning, same_for_all)

    @property
    def streams(self) -> int:
        return self.by_streams.shape[1]

    def gram(self, factor: Rows, conjugate: Rows) -> Tensor:
        """As much of a factor's Gram matrix as the methods below read."""
        return factor.mT.bmm(conjugate)

    def times_G(self, gram_G: Tensor) -> Tensor:
        """B = Γ ∘ gram(G), as (trials, M_T·M_T, N·N)."""
        M_T = self.by_streams.shape[1]
        product = self.by_streams * _in_blocks(gram_G, M_T)
        return product.reshape(gram_G.shape[0], M_T * M_T, -1)

    def for_A(self, B: Tensor, gram_X: Tensor) -> Dense:
        """matrix[n,q] = Σ_m Σ_p B[m,p,n,q]·gram(X)[m,p]."""
        trials, N = B.shape[0], self.by_streams.shape[-1]
        return Dense(row_times(gram_X.view(trials, 1, -1), B).view(trials, N, N))

    def for_X(self, B: Tensor, gram_A: Tensor) -> Dense:
        """matrix[m,p] = Σ_n Σ_q B[m,p,n,q]·gram(A)[n,q]."""
        trials, M_T = B.shape[0], self.by_streams.shape[1]
        return Dense(row_times(gram_A.view(trials, 1, -1), B.mT).view(trials, M_T, M_T))

    def for_G(self, gram_A: Tensor, gram_X: Tensor) -> Dense:
        """matrix = Γ ∘ (gram(X) ⊗ gram(A))."""
        trials, N, _ = gram_A.shape
        M_T = gram_X.shape[1]
        # Each Gram matrix is spread over whole rows first. Broadcasting within a row is several times slower.
        spread_A = torch.cat([gram_A.unsqueeze(1)] * M_T, -1)
        spread_X = gram_X.unsqueeze(-1).expand(-1, -1, -1, N).reshape(trials, M_T, 1, -1)
        gamma = self.matrix.entries.view(-1, M_T, N, M_T * N)
        return Dense(times(gamma * spread_A, spread_X).flatten(1, 2))


class DiagonalGamma(NamedTuple):
    """As `DenseGamma`, for an orthogonal Ψ. Every normal matrix is then diagonal, and only diagonals are formed."""

    norms: Norms
    streams: int
    conditioning: Conditioning
    same_for_all: bool

    @property
    def matrix(self) -> Diagonal:
        return Diagonal(self.norms)

    @property
    def by_streams(self) -> Complex[Tensor, "#trials M_T M_T N N"]:
        return _in_blocks(self.matrix.full, self.streams)

    def gram(self, factor: Rows, conjugate: Rows) -> Tensor:
        return (factor * conjugate).real.sum(1, keepdim=True)

    def times_G(self, gram_G: Tensor) -> Tensor:
        return (gram_G * self.norms).view(gram_G.shape[0], self.streams, -1)

    def for_A(self, B: Tensor, gram_X: Tensor) -> Diagonal:
        return Diagonal(gram_X.bmm(B))

    def for_X(self, B: Tensor, gram_A: Tensor) -> Diagonal:
        return Diagonal(gram_A.bmm(B.mT))

    def for_G(self, gram_A: Tensor, gram_X: Tensor) -> Diagonal:
        product = (gram_X.mT * gram_A).view(gram_A.shape[0], 1, -1)
        return Diagonal(product * self.norms)


class ProductsOfG(NamedTuple):
    """What the equations for A and for X share: B = Γ ∘ gram(G), and conj(G) in the layout of Z."""

    B: Tensor
    conjugate: Complex[Tensor, "trials M_T I 1 N"]


class Correlation(NamedTuple):
    """The `Fidelity` of the paper's model.

    Attributes:
        on_A, on_X: the work on the latest value of each. Two equations in a row need it, and doing it only once
            saves a tenth of a run.
    """

    gamma: DenseGamma | DiagonalGamma
    Z: ByStream
    energy: Numbers
    blocks: int
    on_A: Latest
    on_X: Latest

    @property
    def scales(self) -> int:
        return self.Z.shape[-1]

    @property
    def conditioning(self) -> Conditioning:
        return self.gamma.conditioning

    @property
    def columns(self) -> ByColumn:
        """Z with the columns of Ψ last."""
        return self.Z.movedim(1, -2).flatten(-2)

    def products(self, G: FactorG) -> ProductsOfG:
        trials, M_T, _, I, _, N = self.Z.shape
        conj_G = conj(G)
        B = self.gamma.times_G(self.gamma.gram(G, conj_G))
        return ProductsOfG(B, conj_G.reshape(trials, I, M_T, 1, N).transpose(1, 2).contiguous())

    def for_A(self, at: Factors, of_G: ProductsOfG) -> NormalEquations:
        """Equation (55): rhs[r,n] = Σ Z[m,t,i,r,n]·conj(X[t,m]·G[i,n,m])."""
        gram_X, despread = self.on_X.of(at.X, self._work_on_X)
        matrix = self.gamma.for_A(of_G.B, gram_X)
        rhs = (despread * of_G.conjugate).sum((1, 2))
        return NormalEquations.of(matrix, rhs, self.energy, at.A)

    def for_X(self, at: Factors, of_G: ProductsOfG) -> NormalEquations:
        """Equation (56): rhs[t,m] = Σ Z[m,t,i,r,n]·conj(A[r,n]·G[i,n,m])."""
        trials, M_T, T = self.Z.shape[:3]
        gram_A, conj_A = self.on_A.of(at.A, self._work_on_A)
        matrix = self.gamma.for_X(of_G.B, gram_A)
        conj_cascade = of_G.conjugate * conj_A
        rhs = row_times(conj_cascade.reshape(trials * M_T, 1, -1), self.Z.view(trials * M_T, T, -1).mT)
        return NormalEquations.of(matrix, rhs.view(trials, M_T, T).mT, self.energy, at.X)

    def for_G(self, at: Factors) -> NormalEquations:
        """Equation (57): rhs[i,(m,n)] = Σ Z[m,t,i,r,n]·conj(X[t,m]·A[r,n])."""
        gram_A, conj_A = self.on_A.of(at.A, self._work_on_A)
        gram_X, despread = self.on_X.of(at.X, self._work_on_X)
        matrix = self.gamma.for_G(gram_A, gram_X)
        rhs = (despread * conj_A).sum(3)
        return NormalEquations.of(matrix, rhs.transpose(1, 2).flatten(2), self.energy, at.G)

    def gauss_newton_matrix(self, at: Factors, known_rows: int) -> GaussNewtonMatrix:
        return GaussNewtonMatrix.of(self.gamma.by_streams, at, known_rows)

    def _work_on_A(self, A: FactorA) -> tuple[Tensor, Complex[Tensor, "trials 1 1 M_R N"]]:
        """gram(A), and conj(A) in the layout of Z."""
        trials, M_R, N = A.shape
        conj_A = conj(A)
        return self.gamma.gram(A, conj_A), conj_A.view(trials, 1, 1, M_R, N)

    def _work_on_X(self, X: FactorX) -> tuple[Tensor, Complex[Tensor, "trials M_T I M_R N"]]:
        """gram(X), and Z with the symbols removed: Σ_t Z[m,t,i,r,n]·conj(X[t,m])."""
        trials, M_T, T, I, M_R, N = self.Z.shape
        conj_X = conj(X)
        despread = row_times(conj_X.mT.reshape(-1, 1, T), self.Z.view(trials * M_T, T, -1))
        return self.gamma.gram(X, conj_X), despread.view(trials, M_T, I, M_R, N)


class Psi(NamedTuple):
    """The `Operator` of the paper's model: conj(Ψ), and Γ."""

    conjugate: Complex[Tensor, "#trials K L"]
    gamma: DenseGamma | DiagonalGamma
    surface: Rotations

    @staticmethod
    def of(P: Complex[Tensor, "#trials K N"], W: Complex[Tensor, "#trials K M_T"], *, same_for_all: bool) -> "Psi":
        psi = khatri_rao(W, P)
        conjugate = conj(psi)
        gamma = DenseGamma.of(psi.mT @ conjugate, W.shape[-1], same_for_all=same_for_all)
        return Psi(conjugate, gamma, Rotations(P, W, same_for_all))

    @property
    def same_for_all(self) -> bool:
        return self.gamma.same_for_all

    def with_code(self, W: Tensor) -> "Psi":
        """With another W for each trial."""
        return Psi.of(self.surface.P.expand(len(W), -1, -1), W, same_for_all=False)

    def overlap(self) -> Float[Tensor, ""]:
        """The largest real or imaginary part of Γ off its diagonal, over the least entry on it.

        It is 0 if Ψ is orthogonal, and at least 1/√2 if a column of Ψ is empty or parallel to another.
        """
        largest = pairs(self.gamma.matrix.full.triu(1)).abs().amax()
        return positive(largest) / self.gamma.norms.amin()

    def as_orthogonal(self) -> "Psi":
        """With Γ taken as diagonal."""
        gamma = self.gamma
        return self._replace(gamma=DiagonalGamma(gamma.norms, gamma.streams, gamma.conditioning, gamma.same_for_all))

    def fidelity(self, Y: Signal) -> Correlation:
        _, I, K, M_R, T = Y.shape
        rows = Y.permute(0, 4, 1, 3, 2).flatten(1, 3)  # one for each slot, frame and antenna
        Z = (rows @ self.conjugate.squeeze(0)).unflatten(1, (T, I, M_R))
        return Correlation(self.gamma, by_stream(Z, self.gamma.streams), energy(rows, 2), K, Latest(), Latest())

    def signal(self, at: Factors) -> Signal:
        trials, I, M_T, N = at.streams.shape
        M_R, K = at.A.shape[1], self.conjugate.shape[1]
        cascade = at.streams.transpose(1, 2).unsqueeze(3) * at.A.view(trials, 1, 1, M_R, N)
        conj_psi = self.conjugate.unflatten(-1, (M_T, N)).permute(0, 2, 3, 1)
        links = conj(conj(cascade).reshape(trials, M_T, I * M_R, N) @ conj_psi)
        Y = at.X @ links.flatten(2)
        return Y.view(trials, -1, I, M_R, K).permute(0, 2, 4, 3, 1)


def by_stream(columns: ByColumn, M_T: int) -> ByStream:
    """An array with one entry for each column (m, n) of Ψ, in the layout of Z."""
    return columns.unflatten(-1, (M_T, -1)).movedim(-2, 1).contiguous()


def _in_blocks(matrix: Complex[Tensor, "#trials L L"], M_T: int) -> Complex[Tensor, "#trials M_T M_T N N"]:
    N = matrix.shape[-1] // M_T
    return matrix.view(-1, M_T, N, M_T, N).transpose(2, 3)
