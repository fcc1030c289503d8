"""The data fidelity of a signal with new symbols in every block:

    Y[i,k] = A·Θ[k]·G[i]·diag(W[k])·X[i,k]ᵀ + noise.

The symbols are uncertain, so the cost is the residual energy's mean under their posterior. The steps on the channels
then need two statistics of each block,

    despread = E[X]ᴴ·Yᵀ,    gram = E[Xᴴ·X] = E[X]ᴴ·E[X] + Σ_t covariance of slot t.

A solver's X therefore has M_T more rows than there are slots. They hold a root U of that sum of covariances, Uᴴ·U, and
act as slots in which nothing was received. Any X of this form stands for a valid posterior, also after damping.

The columns of X go stream by stream, and within a stream over the I·K blocks. The indices and the products `sent`,
`heard` and `links` are those of `blockwise.py`.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from jaxtyping import Complex
from torch import Tensor

from bdris_torch.algebra import conj, energy
from bdris_torch.fidelity.blockwise import BlockOperator, Links, OnBlocks, Sent, links_of, scale_slopes
from bdris_torch.fidelity.equations import ByFrame, Dense, NormalEquations
from bdris_torch.fidelity.factors import Factors
from bdris_torch.fidelity.gauss_newton import GaussNewtonMatrix, repeated
from bdris_torch.fidelity.inputs import BlockwiseSizes, sizes_for
from bdris_torch.fidelity.operators import operator_of
from bdris_torch.shapes import Numbers, Rows, Signal
from bdris_torch.system.design import Design, amended, as_scattering
from bdris_torch.system.dimensions import channel_unknowns

Gram = Complex[Tensor, "trials M_T M_T blocks"]


@dataclass(frozen=True, kw_only=True)
class BlockSymbolSizes(BlockwiseSizes):
    """The sizes of such a link."""

    @staticmethod
    def of(design: Design, **sizes: Any) -> "BlockSymbolSizes":
        """With this design, given the sizes that `sizes_for` takes."""
        by_frame = sizes_for(_block_by_block(design), **sizes)
        return BlockSymbolSizes(**vars(by_frame) | {"fresh_symbols": "block"})

    @property
    def unknowns(self) -> int:
        """Those of the channels and the link. The symbols are averaged over and not fitted, so they absorb no noise."""
        return channel_unknowns(self) + self.unknowns_of_link

    @property
    def fewest_blocks(self) -> int:
        """The K below which the known rows alone give fewer equations than there are unknowns."""
        return -(-self.unknowns // (self.I * self.M_R * min(self.pilot_rows, self.M_T)))

    @property
    def entries(self) -> int:
        by_block = max(self.N**2, self.I * self.M_T * self.N, self.I * self.T * max(self.M_R, self.M_T**2))
        return max(self.K * by_block, self.I * (self.M_T * self.N) ** 2, self.own_entries)


class Statistics(NamedTuple):
    """All that the steps on the channels need to know of each block."""

    despread: Complex[Tensor, "trials I M_T K M_R"]
    gram: Complex[Tensor, "trials I M_T M_T K"]

    def coded(self, W: Tensor) -> tuple[Tensor, Tensor]:
        """despread[m]·conj(W[k,m]), and the weights W[k,m]·gram[p,m]·conj(W[k,p]) at (m, p)."""
        W = W.mT.unsqueeze(1)
        weights = self.gram.transpose(2, 3) * (W.unsqueeze(3) * conj(W).unsqueeze(2))
        return self.despread * conj(W).unsqueeze(4), weights


class _Received(NamedTuple):
    operator: BlockOperator
    Y: Complex[Tensor, "trials T M_R blocks"]
    energy: Numbers
    of_known_rows: Any = None


class BlockSymbols(_Received, OnBlocks):
    """The `Fidelity` of such a signal. `of_known_rows` is that of those rows alone, from which a run starts."""

    @classmethod
    def of(cls, operator: BlockOperator, Y: Signal) -> "BlockSymbols":
        return cls(operator, Y.permute(0, 4, 3, 1, 2).flatten(3).contiguous(), energy(Y, 4))

    def links(self, at: Factors, sent: Sent) -> Links:
        return links_of(sent, at.A)

    def for_A(self, at: Factors, sent: Sent) -> NormalEquations:
        return self.equations_of_A(at, sent, self.statistics(at.X))

    def for_X(self, at: Factors, sent: Sent) -> NormalEquations:
        """Each block has the matrix links·linksᴴ. Nothing was received in the rows of the root."""
        links = _blocks_last(self.links(at, sent), at.A.shape[1])
        adjoint = conj(links).transpose(1, 2)
        matrix = ByBlock(_times(links, adjoint).movedim(3, 1), by_row=False)
        rhs = torch.constant_pad_nd(_times(self.Y, adjoint).flatten(2), (0, 0, 0, links.shape[1]))
        return NormalEquations.of(matrix, rhs, self.energy, at.X)

    def for_G(self, at: Factors) -> NormalEquations:
        return self.equations_of_G(at, self.statistics(at.X))

    def statistics(self, X: Rows) -> Statistics:
        _, T, _, blocks = self.Y.shape
        rows = X.unflatten(2, (-1, blocks))
        conj_rows = conj(rows).unsqueeze(3)
        despread = (conj_rows[:, :T] * self.Y.unsqueeze(2)).sum(1).unflatten(3, (-1, self.blocks))
        gram = (conj_rows * rows.unsqueeze(2)).sum(1).unflatten(3, (-1, self.blocks))
        return Statistics(despread.permute(0, 3, 1, 4, 2), gram.movedim(3, 1))

    def equations_of_A(self, at: Factors, sent: Sent, statistics: Statistics) -> NormalEquations:
        """matrix[n,q] = Σ sent[i,m,k,n]·gram[i,k][p,m]·conj(sent[i,p,k,q])."""
        conj_sent = conj(sent).flatten(1, 3)
        matrix = mixed(sent, statistics.gram).flatten(1, 3).mT @ conj_sent
        rhs = statistics.despread.flatten(1, 3).mT @ conj_sent
        return NormalEquations.of(Dense(matrix), rhs, self.energy, at.A)

    def equations_of_G(self, at: Factors, statistics: Statistics) -> NormalEquations:
        """matrix[i][(m,n),(p,q)] = Σ_k weights[i,k][m,p]·gram(A·Θ[k])[n,q]."""
        trials, I, M_T, N = at.streams.shape
        surface = self.operator.surface
        decoded, weights = statistics.coded(surface.W)
        matrices = surface.summed_grams(at.A, weights.reshape(trials, -1, self.blocks))
        matrices = matrices.view(trials, I, M_T, M_T, N, N).transpose(3, 4).reshape(trials, I, M_T * N, M_T * N)
        rhs = decoded.mT.reshape(trials, I * M_T, -1) @ conj(surface.after(at.A)).flatten(1, 2)
        return NormalEquations.of(ByFrame(matrices, by_row=True), rhs.view(at.G.shape), self.energy, at.G)

    def gauss_newton_matrix(self, at: Factors, known_rows: int) -> GaussNewtonMatrix:
        """That of the channels alone, as if every row of X were known."""
        trials, I, M_T, N = at.streams.shape
        M_R = at.A.shape[1]
        sent = self.products(at.G)
        conj_heard = conj(self.operator.heard(at.A)).view(trials, -1, M_R, M_T, N)
        ag = torch.einsum("bipkn,bkrpq->brnipq", mixed(sent, self.statistics(at.X).gram), conj_heard)
        aa = repeated(self.for_A(at, sent).matrix.full, M_R)
        return GaussNewtonMatrix(aa, ag.reshape(trials, M_R * N, I, M_T * N), self.for_G(at).matrix.full)

    def for_scales(self, at: Factors) -> tuple[Complex[Tensor, "trials N N"], Complex[Tensor, "trials 1 N"]]:
        """As `Blockwise.for_scales`."""
        trials, M_R, N = at.A.shape
        despread, gram = self.statistics(at.X)
        sent = self.products(at.G)
        slopes = scale_slopes(self.operator, at, sent).flatten(4)
        conj_slopes = conj(slopes).view(trials, -1, N)
        matrix = mixed(slopes, gram).reshape(conj_slopes.shape).mT @ conj_slopes
        residual = despread - mixed(self.links(at, sent).unflatten(3, (-1, M_R)), gram)
        return matrix, residual.reshape(trials, 1, -1) @ conj_slopes

    def errors(self, at: Factors) -> Complex[Tensor, "trials rows M_R blocks"]:
        """Y less the fitted signal, for each row of X. Its energy is the residual energy, with all its digits."""
        links = _blocks_last(self.links(at, self.products(at.G)), at.A.shape[1])
        M_T = links.shape[1]
        return torch.constant_pad_nd(self.Y, (0, 0, 0, 0, 0, M_T)) - _times(at.X.unflatten(2, (M_T, -1)), links)


class BlockSymbolOperator(NamedTuple):
    """The `Operator` of such a signal.

    Attributes:
        channels: gives what the surface does in each block.
        kind: the class of its fidelity.
        repeated: the operator of the same link for rows that all blocks repeat, as they do the known ones.
        known: how many rows those are.
    """

    channels: BlockOperator
    kind: type[BlockSymbols]
    repeated: Any
    known: int

    def fidelity(self, Y: Signal) -> BlockSymbols:
        of_known_rows = self.repeated.fidelity(Y[..., : self.known].contiguous())
        return self.kind.of(self.channels, Y)._replace(of_known_rows=of_known_rows)

    def signal(self, at: Factors) -> Signal:
        """What the surface makes of the posterior means."""
        links = _blocks_last(links_of(self.channels.sent(at.G), at.A), at.A.shape[1])
        M_T = links.shape[1]
        Y = _times(at.X[:, :-M_T].unflatten(2, (M_T, -1)), links)
        return Y.unflatten(3, (-1, self.channels.blocks)).permute(0, 3, 4, 2, 1)


def block_operator(design: Design) -> BlockOperator:
    """That of any `flat` design. It has the same scale as the design's usual operator."""
    operator = operator_of(_block_by_block(design)).operator
    assert isinstance(operator, BlockOperator)
    return operator


class ByBlock(ByFrame):
    """The normal matrix of such an X. Each block counts as a frame, but the columns of X are in another order."""

    @property
    def blocks_last(self) -> Gram:
        return self.entries.movedim(1, 3)

    @property
    def full(self) -> Tensor:
        return self.blocks_last.diag_embed().transpose(2, 3).flatten(3).flatten(1, 2)

    def apply(self, x: Rows) -> Rows:
        return _times(x.unflatten(2, (self.entries.shape[-1], -1)), self.blocks_last).flatten(2)

    def _split(self, x: Tensor) -> Tensor:
        return x.unflatten(2, (self.entries.shape[-1], -1)).movedim(3, 1)

    def _joined(self, x: Tensor) -> Tensor:
        return x.movedim(1, 3).flatten(2)


def root_of(X: Rows, M_T: int) -> Gram:
    """The rows of X that are the root of the covariance."""
    return X[:, -M_T:].unflatten(2, (M_T, -1))


def covariance_root(covariance: Gram, slots: int) -> Gram:
    """The upper Cholesky factor of a sum over so many slots. A row that would hold only rounding errors is zero."""
    M_T = covariance.shape[1]
    rounding = 16 * slots * torch.finfo(covariance.dtype).eps
    rows = []
    for m in range(M_T):
        pivot = covariance[:, m, m].real
        scale = pivot.clamp_min(rounding).rsqrt() * (pivot > rounding)
        row = covariance[:, m] * scale.unsqueeze(1)
        covariance = covariance - conj(row).unsqueeze(2) * row.unsqueeze(1)
        rows.append(row)
    return torch.stack(rows, dim=1)


def worth_in_slots(X: Rows, M_T: int) -> Numbers:
    """The mean energy of a stream's posterior means in one block. Known symbols would give the number of slots."""
    return energy(X[:, :-M_T], 2) / X.shape[2]


def _block_by_block(design: Design) -> Design:
    """The design in a form whose operator is a `BlockOperator`."""
    if design.cal_blocks:
        design = as_scattering(design)
    return amended(design, fresh_symbols=True)


def _blocks_last(links: Links, M_R: int) -> Complex[Tensor, "trials M_T M_R blocks"]:
    return links.unflatten(3, (-1, M_R)).permute(0, 2, 4, 1, 3).flatten(3).contiguous()


def _times(left: Tensor, right: Tensor) -> Tensor:
    """The matrix product in each block, of (trials, a, b, blocks) and (trials, b, c, blocks).

    For matrices this small, a sum of elementwise products is several times quicker than `@`.
    """
    product = left[:, :, :1] * right[:, None, 0]
    for b in range(1, right.shape[1]):
        product = product.addcmul(left[:, :, b : b + 1], right[:, None, b])
    return product


def mixed(by_stream: Tensor, gram: Complex[Tensor, "trials I M_T M_T K"]) -> Tensor:
    """Σ_m gram[i,k][p,m]·by_stream[i,m,k] for each stream p, where `by_stream` is (trials, I, M_T, K, any)."""
    total = gram[:, :, :, 0, :, None] * by_stream[:, :, :1]
    for m in range(1, gram.shape[2]):
        total = total.addcmul(gram[:, :, :, m, :, None], by_stream[:, :, m : m + 1])
    return total
