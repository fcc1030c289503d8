"""The fast algebra: Y is correlated with Ψ once, and every normal equation follows from small Gram matrices.

With Ψ[k,(m,n)] = W[k,m]·P[k,n] and Γ its Gram matrix, each normal matrix is a sum over
Γ ∘ gram(G) ∘ gram(A) ∘ gram(X) with the unknown's own Gram matrix left out. Nothing depends on K after that.
"""

import math
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

from bdris_torch.algebra import conj, diagonal, energy, gram, positive, power, solve_hermitian
from bdris_torch.system.design import shift


class Equations(NamedTuple):
    """x·matrix = rhs. A diagonal matrix is held as its real diagonal, (trials, 1, n)."""

    matrix: Tensor
    rhs: Tensor


class Coupling(NamedTuple):
    """What the steps for A and for X share: Γ ∘ gram(G), and conj(G) as (trials, M_T, I, 1, N)."""

    gram: Tensor
    matched: Tensor


class Code(NamedTuple):
    """What a run of blocks with one static matrix contributes, whatever was received.

    Attributes:
        matched: conj(Ψ), (trials, K, M_T·N).
        gram: Γ as (trials, M_T², N²), or its real diagonal (trials, M_T, N) if Ψ is orthogonal.
        crosstalk: the energy of Γ off its diagonal over that on it, at most 1; about M_T·N / K for random phases.
    """

    matched: Tensor
    gram: Tensor
    crosstalk: Tensor

    @staticmethod
    def of(P: Tensor, W: Tensor, *, may_be_orthogonal: bool = False) -> "Code":
        psi = (W.unsqueeze(-1) * P.unsqueeze(-2)).flatten(-2)
        matched = conj(psi)
        products = psi.mT @ matched
        norms = diagonal(products)
        crosstalk = (energy(products, 2) / positive(norms.square().sum((1, 2))) - 1).clamp(0, 1)
        # Off-diagonal entries that vanish still have gradients, so training keeps them.
        if may_be_orthogonal and not (psi.requires_grad or psi.is_meta) and crosstalk < 1e-3:
            coherence = (products / (norms * norms.mT).sqrt()).triu(1).abs().max()
            if coherence < 16 * torch.finfo(norms.dtype).eps:
                return Code(matched, norms.view(-1, W.shape[-1], P.shape[-1]), crosstalk)
        return Code(matched, _to_blocks(products, W.shape[-1]), crosstalk)

    def correlate(self, Y: Tensor, M_T: int, groups: int = 0) -> "Correlation":
        _, I, K, M_R, T = Y.shape
        Z = Y.permute(0, 4, 1, 3, 2).flatten(1, 3) @ self.matched.squeeze(0)
        return Correlation(
            self.gram, self.crosstalk, to_streams(Z.unflatten(1, (T, I, M_R)), M_T), energy(Y, 4), K, groups
        )


class Correlation(NamedTuple):
    """All that a run of blocks says about the unknowns.

    Attributes:
        gram, crosstalk: as in `Code`.
        Z: Σ_k Y[i,k,r,t]·conj(Ψ[k,(m,n)]), as (trials, M_T, T, I, M_R, N).
        energy, K: ‖Y‖² of these blocks, and their number.
        groups: zero, or for calibration blocks the groups within which they see A shifted.
    """

    gram: Tensor
    crosstalk: Tensor
    Z: Tensor
    energy: Tensor
    K: int
    groups: int = 0

    @property
    def norms(self) -> Tensor:
        """The diagonal of Γ, (trials, M_T, N)."""
        if not self.gram.is_complex():
            return self.gram
        M_T, N = self.Z.shape[1], self.Z.shape[-1]
        return self.gram[:, :: M_T + 1, :: N + 1].real

    def whitened(self, weight: Tensor) -> tuple[Tensor, Tensor]:
        """Z and `norms` as a filter (I + weight·Γ/K)⁻¹ leaves them. Zero is the matched filter, to the last bit."""
        gamma = self.joint(self.gram)
        if not gamma.is_complex():
            gamma = gamma[:, 0].diag_embed().to(self.Z.dtype)
        removed = weight * solve_hermitian(weight * gamma, gamma, self.K)[0]
        columns = self.Z.movedim(1, -2).flatten(-2)
        leak = to_streams((columns.flatten(1, 3) @ removed.squeeze(0)).view(columns.shape), self.Z.shape[1])
        return self.Z - leak, self.norms - (gamma * removed.mT).real.sum(-1).view(self.norms.shape)

    def couple(self, G: Tensor) -> Coupling:
        trials, M_T, _, I, _, N = self.Z.shape
        streams = G.reshape(trials, I, M_T, 1, N).transpose(1, 2).contiguous()
        matched = conj(streams)
        if not self.gram.is_complex():
            return Coupling((streams * matched).real.sum((2, 3)) * self.gram, matched)
        blocks = streams.view(trials, M_T, 1, I, N).mT @ matched.view(trials, 1, M_T, I, N)
        return Coupling(blocks.view(trials, M_T * M_T, N * N).mul_(self.gram), matched)

    def despread(self, X: Tensor) -> Tensor:
        """Z with the symbols removed, (trials, M_T, I, M_R, N)."""
        trials, M_T, T, I, M_R, N = self.Z.shape
        return torch.bmm(conj(X).mT.reshape(-1, 1, T), self.Z.view(trials * M_T, T, -1)).view(trials, M_T, I, M_R, N)

    def for_A(self, coupling: Coupling, X: Tensor) -> Equations:
        matrix = self._square(torch.bmm(self._products(X), coupling.gram))
        rhs = (self.despread(X) * coupling.matched).sum((1, 2))
        if self.groups:
            return Equations(self.unshift(self.unshift(matrix).mT).mT, self.unshift(rhs))
        return Equations(matrix, rhs)

    def for_X(self, coupling: Coupling, A: Tensor) -> Equations:
        (trials, M_T, T, _, M_R, N), A = self.Z.shape, self.seen(A)
        paths = coupling.matched * conj(A).reshape(trials, 1, 1, M_R, N)
        rhs = torch.bmm(paths.reshape(trials * M_T, 1, -1), self.Z.view(trials * M_T, T, -1).mT)
        return Equations(self._square(torch.bmm(self._products(A), coupling.gram.mT)), rhs.view(trials, M_T, T).mT)

    def for_G(self, A: Tensor, X: Tensor) -> Equations:
        (trials, _, _, I, M_R, N), A = self.Z.shape, self.seen(A)
        rhs = (self.despread(X) * conj(A).reshape(trials, 1, 1, M_R, N)).sum(3).transpose(1, 2).reshape(trials, I, -1)
        return Equations(self.joint((self._products(A) * self.gram).mul_(self._products(X).mT)), rhs)

    def seen(self, A: Tensor) -> Tensor:
        """H times these blocks' static matrix."""
        return shift(A, self.groups) if self.groups else A

    def unshift(self, columns: Tensor) -> Tensor:
        """The inverse of `seen`."""
        return shift(columns, self.groups, -1) if self.groups else columns

    def joint(self, blocks: Tensor) -> Tensor:
        """A matrix held like `gram`, as one matrix (or diagonal) over the M_T·N columns of Ψ."""
        if not blocks.is_complex():
            return blocks.flatten(1).unsqueeze(1)
        M_T, N = self.Z.shape[1], self.Z.shape[-1]
        return blocks.view(-1, M_T, M_T, N, N).transpose(2, 3).reshape(-1, M_T * N, M_T * N)

    def _products(self, factor: Tensor) -> Tensor:
        """The factor's Gram matrix, or only its diagonal if Ψ is orthogonal, as one row."""
        if self.gram.is_complex():
            return gram(factor).view(factor.shape[0], 1, -1)
        return power(factor).sum(1, keepdim=True)

    def _square(self, row: Tensor) -> Tensor:
        side = math.isqrt(row.shape[-1])
        return row.view(-1, side, side) if row.is_complex() else row


def total(parts: list[Equations]) -> Equations:
    """The equations of several runs of blocks together."""
    return reduce(lambda a, b: Equations(a.matrix + b.matrix, a.rhs + b.rhs), parts)


def to_streams(columns: Tensor, M_T: int) -> Tensor:
    """(trials, T, I, M_R, M_T·N) in the layout of Z."""
    return columns.unflatten(-1, (M_T, -1)).movedim(-2, 1).contiguous()


def _to_blocks(matrix: Tensor, M_T: int) -> Tensor:
    N = matrix.shape[-1] // M_T
    return matrix.view(-1, M_T, N, M_T, N).transpose(2, 3).reshape(-1, M_T * M_T, N * N)
