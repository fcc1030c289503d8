"""The data term of the paper's model (17). Y is correlated with Ψ once, and nothing depends on K after that."""

from typing import NamedTuple

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from bdris_torch.algebra import conj, energy, khatri_rao, pairs, positive, row_times
from bdris_torch.fidelity.equations import NormalEquations
from bdris_torch.fidelity.factors import Factors, group_energy, scaled
from bdris_torch.fidelity.gamma import DenseGamma, DiagonalGamma
from bdris_torch.fidelity.gauss_newton import GaussNewtonMatrix
from bdris_torch.fidelity.interface import Conditioning
from bdris_torch.fidelity.rank_one import ByStream, by_stream, split
from bdris_torch.shapes import FactorA, FactorG, FactorX, Numbers, Pilots, Signal
from bdris_torch.solves import solve_hermitian

START_ITERATIONS = 2


class Coupled(NamedTuple):
    """What the equations for A and for X share: Γ ∘ gram(G), conj(G), and the work on X if that is at hand."""

    products: Tensor
    conj_G: Complex[Tensor, "trials M_T I 1 N"]
    of_X: "Work | None"


class Work(NamedTuple):
    """What the other factors' equations need of A or X: its Gram matrix, and conj(A) or Z with the symbols removed."""

    gram: Tensor
    matched: Complex[Tensor, "trials streams frames M_R N"]


class Correlation(NamedTuple):
    """The `Fidelity` of blocks that share one static matrix. Z is Σ_k Y[i,k,r,t]·conj(Ψ[k,(m,n)])."""

    gamma: DenseGamma | DiagonalGamma
    Z: ByStream
    energy: Numbers
    blocks: int

    @property
    def groups(self) -> int:
        return self.Z.shape[-1]

    @property
    def conditioning(self) -> Conditioning:
        return self.gamma.conditioning

    @property
    def columns(self) -> Complex[Tensor, "trials T I M_R L"]:
        """Z with the columns of Ψ last."""
        return self.Z.movedim(1, -2).flatten(-2)

    def start(self, pilots: Pilots, whitening: Tensor | None = None, steps: int = START_ITERATIONS) -> Factors:
        Z, norms = (self.Z, self.gamma.norms) if whitening is None else self.whitened(whitening)
        (A, X, G), N = split(Z, pilots, steps), self.groups
        G = G * norms.reciprocal()
        return scaled(Factors(A, X, G), positive(group_energy(G, N, N)) ** 0.25)  # which balances A and G

    def whitened(self, weight: Tensor) -> tuple[ByStream, Tensor]:
        """Z and Γ's diagonal as a filter (I + weight·Γ/K)⁻¹ leaves them. Zero changes neither, to the last bit."""
        gamma, norms = self.gamma.matrix.full, self.gamma.norms
        removed = weight * solve_hermitian(weight * gamma, gamma, self.blocks)[0]
        norms = positive(norms - (gamma * removed.mT).real.sum(-1).view(norms.shape))
        return self.Z - self._filtered(removed), norms

    def sharp_start(self, pilots: Pilots, whitening: Tensor | None, steps: int) -> Factors:
        """A `start` with so many power iterations, after a Newton step towards Γ⁻¹ has halved the crosstalk in Z."""
        if not isinstance(gamma := self.gamma, DenseGamma):
            return self.start(pilots, whitening)
        twice = torch.diag(self.Z.new_full(gamma.norms.shape[-1:], 2))
        newton = twice.addcmul(gamma.weights.mT.to(twice.dtype), gamma.matrix.full, value=-1)
        return self._replace(Z=self._filtered(newton)).start(pilots, whitening, steps)

    def _filtered(self, matrix: Complex[Tensor, "#trials L L"]) -> ByStream:
        """Z times a matrix over the columns of Ψ."""
        columns = self.columns
        return by_stream((columns.flatten(1, 3) @ matrix.squeeze(0)).view(columns.shape), self.Z.shape[1])

    def couple(self, G: FactorG, kept: Work | None = None) -> Coupled:
        (trials, M_T, _, I, _, N), conj_G = self.Z.shape, conj(G)
        streams = conj_G.reshape(trials, I, M_T, 1, N).transpose(1, 2).contiguous()
        return Coupled(self.gamma.couple(self.gamma.gram(G, conj_G)), streams, kept)

    def for_A(self, coupled: Coupled, A: FactorA, X: FactorX) -> NormalEquations:
        of_X = coupled.of_X or self._of_X(X)
        return NormalEquations.of(
            self.gamma.for_A(coupled.products, of_X.gram), (of_X.matched * coupled.conj_G).sum((1, 2)), A
        )

    def for_X(self, coupled: Coupled, A: FactorA, X: FactorX) -> NormalEquations:
        (trials, M_T, T, _, _, _), of_A = self.Z.shape, self._of_A(A)
        paths = (coupled.conj_G * of_A.matched).reshape(trials * M_T, 1, -1)
        rhs = row_times(paths, self.Z.view(trials * M_T, T, -1).mT).view(trials, M_T, T).mT
        return NormalEquations.of(self.gamma.for_X(coupled.products, of_A.gram), rhs, X, kept=of_A)

    def for_G(self, at: Factors, kept: Work | None = None) -> NormalEquations:
        of_A, of_X = kept or self._of_A(at.A), self._of_X(at.X)
        rhs = (of_X.matched * of_A.matched).sum(3).transpose(1, 2).flatten(2)
        return NormalEquations.of(self.gamma.for_G(of_A.gram, of_X.gram), rhs, at.G, kept=of_X)

    def gauss_newton_matrix(self, at: Factors, known_rows: int) -> GaussNewtonMatrix:
        return GaussNewtonMatrix.of(self.gamma.blocks, at, known_rows)

    def _of_A(self, A: FactorA) -> Work:
        (trials, M_R, N), conj_A = A.shape, conj(A)
        return Work(self.gamma.gram(A, conj_A), conj_A.view(trials, 1, 1, M_R, N))

    def _of_X(self, X: FactorX) -> Work:
        (trials, M_T, T, I, M_R, N), conj_X = self.Z.shape, conj(X)
        despread = row_times(conj_X.mT.reshape(-1, 1, T), self.Z.view(trials * M_T, T, -1))
        return Work(self.gamma.gram(X, conj_X), despread.view(trials, M_T, I, M_R, N))


class Psi(NamedTuple):
    """The `Operator` of blocks that share one static matrix: conj(Ψ), and Γ."""

    matched: Complex[Tensor, "#trials K L"]
    gamma: DenseGamma | DiagonalGamma

    @staticmethod
    def of(P: Complex[Tensor, "#trials K N"], W: Complex[Tensor, "#trials K M_T"], *, shared: bool) -> "Psi":
        psi = khatri_rao(W, P)
        matched = conj(psi)
        return Psi(matched, DenseGamma.of(psi.mT @ matched, W.shape[-1], shared=shared))

    def overlap(self) -> Float[Tensor, ""]:
        """The largest real or imaginary part of a product of two columns, over the least energy of a column.

        It is 0 if Ψ is orthogonal, and at least 1/√2 if a column is empty or parallel to another.
        """
        return positive(pairs(self.gamma.matrix.full.triu(1)).abs().amax()) / self.gamma.norms.amin()

    def as_orthogonal(self) -> "Psi":
        return self._replace(
            gamma=DiagonalGamma(self.gamma.norms, self.gamma.streams, self.gamma.conditioning, self.gamma.shared)
        )

    def fit(self, Y: Signal) -> Correlation:
        _, I, K, M_R, T = Y.shape
        rows = Y.permute(0, 4, 1, 3, 2).flatten(1, 3)
        Z = (rows @ self.matched.squeeze(0)).unflatten(1, (T, I, M_R))
        return Correlation(self.gamma, by_stream(Z, self.gamma.streams), energy(rows, 2), K)

    def signal(self, at: Factors) -> Signal:
        (trials, I, M_T, N), M_R = at.streams.shape, at.A.shape[1]
        paths = at.streams.transpose(1, 2).unsqueeze(3) * at.A.view(trials, 1, 1, M_R, N)
        psi = self.matched.unflatten(-1, (M_T, N)).permute(0, 2, 3, 1)
        links = conj(conj(paths).reshape(trials, M_T, I * M_R, N) @ psi)
        return (at.X @ links.flatten(2)).view(trials, -1, I, M_R, psi.shape[-1]).permute(0, 2, 4, 3, 1)
