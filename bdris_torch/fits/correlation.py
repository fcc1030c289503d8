"""The data term of the paper's model (17). Y is correlated with Ψ once, and nothing depends on K after that."""

from typing import NamedTuple

import torch
from jaxtyping import Bool, Complex
from torch import Tensor

from bdris_torch.algebra import conj, diagonal, energy, khatri_rao, positive, solve_hermitian
from bdris_torch.fits.curvature import Curvature
from bdris_torch.fits.factors import Factors, balance
from bdris_torch.fits.gamma import DenseGamma, DiagonalGamma, Streams
from bdris_torch.fits.normal import Normal
from bdris_torch.fits.rank_one import ByStream, by_stream, split
from bdris_torch.shapes import FactorA, FactorG, FactorX, Numbers, Pilots, Signal

START_ITERATIONS = 2


class Coupled(NamedTuple):
    """What the equations for A and for X share: Γ ∘ gram(G) and conj(G), and Z without the symbols if at hand."""

    products: Tensor
    conj_G: Streams
    despread: Tensor | None


class Correlation(NamedTuple):
    """The `Fit` of blocks that share one static matrix. Z is Σ_k Y[i,k,r,t]·conj(Ψ[k,(m,n)])."""

    gamma: DenseGamma | DiagonalGamma
    Z: ByStream
    energy: Numbers
    blocks: int

    @property
    def groups(self) -> int:
        return self.Z.shape[-1]

    @property
    def crosstalk(self) -> Numbers:
        return self.gamma.crosstalk

    @property
    def columns(self) -> Complex[Tensor, "trials T I M_R L"]:
        """Z with the columns of Ψ last."""
        return self.Z.movedim(1, -2).flatten(-2)

    def start(self, pilots: Pilots, whitening: Tensor | None = None) -> Factors:
        Z, norms = (self.Z, self.gamma.norms) if whitening is None else self.whitened(whitening)
        A, X, G = split(Z, pilots, START_ITERATIONS)
        return balance(Factors(A, X, G * positive(norms).reciprocal().flatten(1).unsqueeze(1)), self.groups)

    def whitened(self, weight: Tensor) -> tuple[ByStream, Tensor]:
        """Z and Γ's diagonal as a filter (I + weight·Γ/K)⁻¹ leaves them. Zero changes neither, to the last bit."""
        gamma, norms, columns = self.gamma.matrix.full, self.gamma.norms, self.columns
        removed = weight * solve_hermitian(weight * gamma, gamma, self.blocks)[0]
        leak = (columns.flatten(1, 3) @ removed.squeeze(0)).view(columns.shape)
        return self.Z - by_stream(leak, self.Z.shape[1]), norms - (gamma * removed.mT).real.sum(-1).view(norms.shape)

    def couple(self, G: FactorG, kept: Tensor | None = None) -> Coupled:
        trials, M_T, _, I, _, N = self.Z.shape
        streams = G.reshape(trials, I, M_T, 1, N).transpose(1, 2).contiguous()
        conj_G = conj(streams)
        return Coupled(self.gamma.couple(streams, conj_G), conj_G, kept)

    def for_A(self, coupled: Coupled, A: FactorA, X: FactorX) -> Normal:
        rhs = ((self._despread(X) if coupled.despread is None else coupled.despread) * coupled.conj_G).sum((1, 2))
        return Normal.of(self.gamma.for_A(coupled.products, X), rhs, A)

    def for_X(self, coupled: Coupled, A: FactorA, X: FactorX) -> Normal:
        trials, M_T, T, _, M_R, N = self.Z.shape
        paths = coupled.conj_G * conj(A).reshape(trials, 1, 1, M_R, N)
        rhs = torch.bmm(paths.reshape(trials * M_T, 1, -1), self.Z.view(trials * M_T, T, -1).mT)
        return Normal.of(self.gamma.for_X(coupled.products, A), rhs.view(trials, M_T, T).mT, X)

    def for_G(self, at: Factors) -> Normal:
        (trials, _, _, I, M_R, N), (A, X, G) = self.Z.shape, at
        despread = self._despread(X)
        rhs = (despread * conj(A).reshape(trials, 1, 1, M_R, N)).sum(3).transpose(1, 2)
        return Normal.of(self.gamma.for_G(A, X), rhs.reshape(trials, I, -1), G)._replace(kept=despread)

    def curvature(self, at: Factors, known_rows: int) -> Curvature:
        return Curvature.of(self.gamma.blocks, at, known_rows)

    def _despread(self, X: FactorX) -> Complex[Tensor, "trials M_T I M_R N"]:
        """Z with the symbols removed."""
        trials, M_T, T, I, M_R, N = self.Z.shape
        return torch.bmm(conj(X).mT.reshape(-1, 1, T), self.Z.view(trials * M_T, T, -1)).view(trials, M_T, I, M_R, N)


class Psi(NamedTuple):
    """The `Code` of blocks that share one static matrix: conj(Ψ), and Γ."""

    matched: Complex[Tensor, "#trials K L"]
    gamma: DenseGamma | DiagonalGamma

    @staticmethod
    def of(P: Complex[Tensor, "#trials K N"], W: Complex[Tensor, "#trials K M_T"], *, shared: bool) -> "Psi":
        psi = khatri_rao(W, P)
        matched = conj(psi)
        products = psi.mT @ matched
        crosstalk = (energy(products, 2) / positive(diagonal(products).square().sum((1, 2))) - 1).clamp(0, 1)
        return Psi(matched, DenseGamma(products.view(-1, *[W.shape[-1], P.shape[-1]] * 2), crosstalk, shared))

    def is_orthogonal(self) -> Bool[Tensor, ""]:
        """Whether Γ is diagonal but for rounding."""
        norms = self.gamma.norms
        return self.gamma.matrix.full.triu(1).abs().max() < 16 * torch.finfo(norms.dtype).eps * norms.min()

    def as_orthogonal(self) -> "Psi":
        return Psi(self.matched, DiagonalGamma(self.gamma.norms.contiguous(), self.gamma.crosstalk, self.gamma.shared))

    def fit(self, Y: Signal) -> Correlation:
        _, I, K, M_R, T = Y.shape
        Z = Y.permute(0, 4, 1, 3, 2).flatten(1, 3) @ self.matched.squeeze(0)
        return Correlation(
            self.gamma, by_stream(Z.unflatten(1, (T, I, M_R)), self.gamma.norms.shape[1]), energy(Y, 4), K
        )

    def signal(self, at: Factors) -> Signal:
        (trials, I, M_T, N), M_R = at.streams.shape, at.A.shape[1]
        paths = at.streams.transpose(1, 2).unsqueeze(3) * at.A.view(trials, 1, 1, M_R, N)
        psi = self.matched.unflatten(-1, (M_T, N)).permute(0, 2, 3, 1)
        links = conj(conj(paths).reshape(trials, M_T, I * M_R, N) @ psi)
        return (at.X @ links.flatten(2)).view(trials, -1, I, M_R, psi.shape[-1]).permute(0, 2, 4, 3, 1)
