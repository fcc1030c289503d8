"""The data fidelity of a surface with any matrix Θ[k] in each block, and of frames that may carry their own symbols:

    Y[i,k] = A·Θ[k]·G[i]·diag(W[k])·X[i]ᵀ + noise.

Every step forms its regressor block by block, so time and memory are linear in K. The indices are the frame i, the
streams m and p, the block k, the antenna r, the slot t, and the elements n and q. Three products recur:

    sent[i,m,k,n]      = W[k,m]·(Θ[k]·G[i])[n,m]     what leaves the surface for one unit symbol,
    heard[(k,r),(m,n)] = W[k,m]·(A·Θ[k])[r,n]        what the antennas hear of one unit entry of G,
    links[i,m,(k,r)]   = Σ_n A[r,n]·sent[i,m,k,n]    what the antennas hear of one unit symbol.
"""

from typing import NamedTuple

import torch
from jaxtyping import Complex
from torch import Tensor

from bdris_torch.algebra import conj, energy, gram
from bdris_torch.fidelity.equations import ByFrame, Dense, Matrix, NormalEquations
from bdris_torch.fidelity.factors import Factors, by_frame, side_by_side
from bdris_torch.fidelity.gauss_newton import GaussNewtonMatrix, repeated
from bdris_torch.fidelity.interface import Conditioning
from bdris_torch.fidelity.surfaces import Surface
from bdris_torch.shapes import FactorA, FactorG, FactorX, Numbers, Rows, Signal

Sent = Complex[Tensor, "trials I M_T K N"]
Links = Complex[Tensor, "trials I M_T KM_R"]
Mixing = Complex[Tensor, "trials frames M_T M_T"]
"""Xᴴ·X of each matrix of symbols."""
FrameSymbols = Complex[Tensor, "trials frames T M_T"]
"""X with an axis for the frames, which has length one if they all carry the same symbols."""


class BlockOperator(NamedTuple):
    """The `Operator` of such a design.

    Attributes:
        scales: how many scales of A and G the data leave free.
        parts: how many runs of elements are nearly as free, because only weak links between them fix their scales.
        fresh: whether each frame carries its own symbols.
    """

    surface: Surface
    scales: int
    parts: int
    fresh: bool

    @property
    def blocks(self) -> int:
        return self.surface.W.shape[1]

    def conditioning(self, like: Numbers) -> Conditioning:
        """That of random matrices with this W, for as many trials as `like` has."""
        W = self.surface.W
        _, K, M_T = W.shape
        runs, size = self.surface.filters.shape[2:4]
        crosstalk = like.new_full((len(like), 1, 1), min(1, M_T * runs * size / K))
        stream_energies = energy(W.mT)
        return Conditioning(crosstalk, stream_energies.amin(1) / stream_energies.amax(1))

    def with_code(self, W: Tensor) -> "BlockOperator":
        """With another W for each trial."""
        return self._replace(surface=self.surface.with_code(W))

    def fidelity(self, Y: Signal) -> "Blockwise":
        return Blockwise(self, Y.permute(0, 1, 4, 2, 3).contiguous(), energy(Y, 4))

    def signal(self, at: Factors) -> Signal:
        Y = self.symbols(at.X) @ self.links(at)
        return Y.unflatten(-1, (self.blocks, -1)).permute(0, 1, 3, 4, 2)

    def links(self, at: Factors) -> Links:
        return links_of(self.sent(at.G), at.A)

    def symbols(self, X: FactorX) -> FrameSymbols:
        return by_frame(X, self.surface.W.shape[-1])

    def sent(self, G: FactorG) -> Sent:
        trials, I, _ = G.shape
        W = self.surface.W
        reflected = self.surface.before(G.reshape(trials, I * W.shape[-1], -1))
        return reflected.unflatten(1, (I, -1)) * W.mT[:, None, :, :, None]

    def heard(self, A: FactorA) -> Complex[Tensor, "trials KM_R L"]:
        reflected = self.surface.after(A).transpose(1, 2)
        heard = reflected.unsqueeze(3) * self.surface.W[:, :, None, :, None]
        return heard.reshape(len(A), -1, heard.shape[3] * heard.shape[4])


class OnBlocks:
    """The part of a `Fidelity` that follows from its `BlockOperator` alone."""

    __slots__ = ()
    operator: BlockOperator
    energy: Numbers

    @property
    def blocks(self) -> int:
        return self.operator.blocks

    @property
    def scales(self) -> int:
        return self.operator.scales

    @property
    def conditioning(self) -> Conditioning:
        return self.operator.conditioning(self.energy)

    def products(self, G: FactorG) -> Sent:
        return self.operator.sent(G)


class _Received(NamedTuple):
    operator: BlockOperator
    Y: Complex[Tensor, "trials I T K M_R"]
    energy: Numbers


class Blockwise(_Received, OnBlocks):
    """The `Fidelity` of such a design."""

    def for_A(self, at: Factors, sent: Sent) -> NormalEquations:
        trials, M_R, _ = at.A.shape
        X = self.operator.symbols(at.X)
        conj_sent = conj(sent)
        matrix = matrix_for_A(sent, conj_sent, conj(X).mT @ X)
        rhs = self._despread(X).view(trials, -1, M_R).mT @ conj_sent.flatten(1, 3)
        return NormalEquations.of(Dense(matrix), rhs, self.energy, at.A)

    def for_X(self, at: Factors, sent: Sent) -> NormalEquations:
        return self._for_symbols(at, links_of(sent, at.A))

    def _for_symbols(self, at: Factors, links: Links) -> NormalEquations:
        """The regressor of frame i is links[i]. Frames that carry the same symbols add their equations."""
        adjoint = conj(links).mT
        matrices = links @ adjoint
        rhs = self.Y.flatten(3) @ adjoint
        if self.operator.fresh:
            return NormalEquations.of(ByFrame(matrices, by_row=False), side_by_side(rhs), self.energy, at.X)
        return NormalEquations.of(Dense(matrices.sum(1)), rhs.sum(1), self.energy, at.X)

    def for_G(self, at: Factors) -> NormalEquations:
        """matrix[(m,n),(p,q)] = gram(heard)[(m,n),(p,q)]·gram(X[i])[m,p]."""
        trials, I, M_T, N = at.streams.shape
        X = self.operator.symbols(at.X)
        heard = self.operator.heard(at.A)
        conj_heard = conj(heard)
        matrices = _times_symbols(heard.mT @ conj_heard, X)
        matrix: Matrix = ByFrame(matrices, by_row=True) if self.operator.fresh else Dense(matrices.squeeze(1))
        # One product meets every stream of Y with every stream of G. Only the pairs with m = p are wanted.
        all_pairs = self._despread(X).view(trials, I * M_T, -1) @ conj_heard
        rhs = all_pairs.view(trials, I, M_T, M_T, N).diagonal(0, 2, 3).mT.flatten(2)
        return NormalEquations.of(matrix, rhs, self.energy, at.G)

    def for_products(self, A: FactorA) -> tuple[Matrix, Rows]:
        """The matrix and the right-hand side for the products X[t,m]·G[i,n,m], with a row for each frame and slot."""
        trials, I, T, _, _ = self.Y.shape
        heard = self.operator.heard(A)
        return Dense(gram(heard)), self.Y.view(trials, I * T, -1) @ conj(heard)

    def gauss_newton_matrix(self, at: Factors, known_rows: int) -> GaussNewtonMatrix:
        """A block is named by the two factors that meet in it. In the sums, b is the trial and f a frame's X."""
        trials, I, M_T, N = at.streams.shape
        M_R = at.A.shape[1]
        X = self.operator.symbols(at.X)
        data = X[:, :, known_rows:].expand(-1, I, -1, -1)
        sent, heard = self.operator.sent(at.G), self.operator.heard(at.A)
        links, mixed = links_of(sent, at.A), _mixed(sent, conj(X).mT @ X)
        conj_heard = conj(heard).view(trials, -1, M_R, M_T, N)
        carries = self._carries(I).to(X)

        aa = repeated(mixed.flatten(1, 3).mT @ conj(sent).flatten(1, 3), M_R)
        xx = torch.einsum("fi,bimp->bfmp", carries, links @ conj(links).mT)
        xx = repeated(ByFrame(xx, by_row=False).full, data.shape[2])
        ax = torch.einsum("bimkn,bipkr->bimrnp", sent, conj(links).unflatten(-1, (-1, M_R)))
        ax = torch.einsum("bitm,bimrnp,fi->brntfp", data, ax, carries).reshape(trials, M_R * N, -1)
        ag = torch.einsum("bipkn,bkrpq->brnipq", mixed, conj_heard).reshape(trials, M_R * N, I, M_T * N)
        xg = (links.flatten(1, 2) @ conj_heard.flatten(3).flatten(1, 2)).view(trials, I, M_T, M_T, N)
        xg = torch.einsum("bitp,bimpq,fi->btfmipq", conj(data), xg, carries).reshape(trials, -1, I, M_T * N)
        gg = _times_symbols(gram(heard), X)
        if not self.operator.fresh:
            gg = gg.squeeze(1)
        return GaussNewtonMatrix.from_blocks(aa, ax, xx, ag, xg, gg)

    def for_scales(self, at: Factors) -> tuple[Complex[Tensor, "trials N N"], Complex[Tensor, "trials 1 N"]]:
        """The matrix and the right-hand side for a small change s of the factors to (A·e^diag(s), e^−diag(s)·G)."""
        trials, _, N = at.A.shape
        X = self.operator.symbols(at.X)
        sent = self.operator.sent(at.G)
        slopes = scale_slopes(self.operator, at, sent).flatten(3)
        conj_slopes = conj(slopes).view(trials, -1, N)
        matrix = (conj(X).mT @ X @ slopes).view(conj_slopes.shape).mT @ conj_slopes
        rhs = self.despread_residual(links_of(sent, at.A), at.X).view(trials, 1, -1) @ conj_slopes
        return matrix, rhs

    def despread_residual(self, links: Links, X: FactorX) -> Links:
        """Xᴴ·(Y − X·links) in each frame: the residual with the symbols removed."""
        X = self.operator.symbols(X)
        return self._despread(X) - conj(X).mT @ X @ links

    def _despread(self, X: FrameSymbols) -> Links:
        """Xᴴ·Y in each frame: the signal with the symbols removed."""
        return conj(X).mT @ self.Y.flatten(3)

    def _carries(self, I: int) -> Tensor:
        """Entry (f, i) is 1 if frame i carries matrix f of the symbols."""
        if self.operator.fresh:
            return torch.eye(I, device=self.Y.device)
        return torch.ones(1, I, device=self.Y.device)


def has_weak_scales(fidelity: object) -> bool:
    """Whether only weak links between runs of elements fix some scales, as in a tree circuit or under coupling."""
    operator = getattr(fidelity, "operator", None)
    operator = getattr(operator, "reflected", operator)  # that of a link with a direct path wraps it
    return isinstance(operator, BlockOperator) and operator.parts > operator.scales


def scale_slopes(operator: BlockOperator, at: Factors, sent: Sent) -> Complex[Tensor, "trials I M_T K M_R N"]:
    """The derivative of links[i,m,(k,r)] by s[n] at (A·e^diag(s), e^−diag(s)·G).

    It is A[r,n]·sent[i,m,k,n] − heard[(k,r),(m,n)]·G[i,n,m].
    """
    A, G = at.A, at.streams
    trials, _, M_T, N = G.shape
    heard = operator.heard(A).view(trials, 1, operator.blocks, -1, M_T, N).movedim(4, 2)
    return sent.unsqueeze(4) * A[:, None, None, None] - heard * G[:, :, :, None, None]


def links_of(sent: Sent, A: FactorA) -> Links:
    return (sent.flatten(1, 3) @ A.mT).view(*sent.shape[:3], -1)


def matrix_for_A(sent: Sent, conj_sent: Sent, mixing: Mixing) -> Complex[Tensor, "trials N N"]:
    """matrix[n,q] = Σ sent[i,m,k,n]·gram(X[i])[m,p]·conj(sent[i,p,k,q])."""
    return _mixed(sent, mixing).flatten(1, 3).mT @ conj_sent.flatten(1, 3)


def _mixed(sent: Sent, mixing: Mixing) -> Sent:
    """Σ_m sent[i,m]·gram(X[i])[m,p], for each stream p."""
    return (mixing @ sent.flatten(3)).view(sent.shape)


def _times_symbols(products: Complex[Tensor, "trials L L"], X: FrameSymbols) -> Complex[Tensor, "trials frames L L"]:
    """products[(m,n),(p,q)]·gram(X[i])[m,p]."""
    trials, frames, _, M_T = X.shape
    N = products.shape[-1] // M_T
    blocks = products.view(trials, 1, M_T, N, M_T, N) * gram(X)[:, :, :, None, :, None]
    return blocks.view(trials, frames, *products.shape[1:])
