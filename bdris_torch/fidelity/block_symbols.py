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
from typing import NamedTuple

import torch
from jaxtyping import Complex
from torch import Tensor

from bdris_torch.algebra import conj, energy
from bdris_torch.fidelity.blockwise import BlockOperator, Links, Sent, links_of, scale_slopes
from bdris_torch.fidelity.equations import ByFrame, Dense, NormalEquations
from bdris_torch.fidelity.factors import Factors
from bdris_torch.fidelity.gauss_newton import GaussNewtonMatrix, repeated
from bdris_torch.fidelity.inputs import BlockwiseSizes, sizes_for
from bdris_torch.fidelity.interface import Conditioning, Fidelity, Operator
from bdris_torch.fidelity.operators import UnitOperator, operator_of
from bdris_torch.shapes import FactorG, Numbers, Rows, Signal
from bdris_torch.system.design import Design, amended, as_scattering

Slots = Complex[Tensor, "trials rows M_T blocks"]
"""X with an axis for the streams. `blocks` is I·K."""
Gram = Complex[Tensor, "trials M_T M_T blocks"]


@dataclass(frozen=True, kw_only=True)
class BlockSymbolSizes(BlockwiseSizes):
    """The sizes of such a link."""

    @staticmethod
    def of(design: Design, **sizes: int) -> "BlockSymbolSizes":
        """With this design, given M_R, I, T and the pilot rows."""
        by_frame = sizes_for(_block_by_block(design), **sizes)
        return BlockSymbolSizes(**vars(by_frame) | {"fresh_symbols": "block"})

    @property
    def unknowns(self) -> int:
        """Those of the channels. The symbols are averaged over and not fitted, so they absorb no noise."""
        return self.N * (self.M_R + self.I * self.M_T) - self.scales

    @property
    def fewest_blocks(self) -> int:
        """The K below which the known rows alone give fewer equations than there are unknowns."""
        return -(-self.unknowns // (self.I * self.M_R * min(self.pilot_rows, self.M_T)))

    @property
    def entries(self) -> int:
        by_block = max(self.N**2, self.I * self.M_T * self.N, self.I * self.T * max(self.M_R, self.M_T**2))
        return max(self.K * by_block, self.I * (self.M_T * self.N) ** 2, self.own_entries)


class BlockSymbolOperator(NamedTuple):
    """The `Operator` of such a signal.

    Attributes:
        channels: gives what the surface does in each block.
        repeated: that of the same design for rows that all blocks repeat, as they do the known ones.
        known: how many rows those are.
    """

    channels: BlockOperator
    repeated: Operator
    known: int

    @staticmethod
    def of(design: Design, repeated: Operator, known: int) -> UnitOperator:
        unit = operator_of(_block_by_block(design))
        assert isinstance(unit.operator, BlockOperator)
        return unit._replace(operator=BlockSymbolOperator(unit.operator, repeated, known))

    def fidelity(self, Y: Signal) -> "BlockSymbols":
        blocks_last = Y.permute(0, 4, 3, 1, 2).flatten(3).contiguous()
        return BlockSymbols(self.channels, blocks_last, energy(Y, 4), self.repeated.fidelity(Y[..., : self.known]))

    def signal(self, at: Factors) -> Signal:
        """That of the posterior means."""
        links = _blocks_last(links_of(self.channels.sent(at.G), at.A), at.A.shape[1])
        Y = _times(means_of(at.X, links.shape[1]), links)
        return Y.unflatten(3, (-1, self.channels.blocks)).permute(0, 3, 4, 2, 1)


class BlockSymbols(NamedTuple):
    """The `Fidelity` of such a signal. `of_known_rows` is that of those rows alone, from which a run starts."""

    operator: BlockOperator
    Y: Complex[Tensor, "trials T M_R blocks"]
    energy: Numbers
    of_known_rows: Fidelity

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

    def for_A(self, at: Factors, sent: Sent) -> NormalEquations:
        """matrix[n,q] = Σ sent[i,m,k,n]·gram[i,k][p,m]·conj(sent[i,p,k,q])."""
        despread, gram = self._statistics(at.X)
        conj_sent = conj(sent).flatten(1, 3)
        matrix = _mixed(sent, gram).flatten(1, 3).mT @ conj_sent
        rhs = despread.flatten(1, 3).mT @ conj_sent
        return NormalEquations.of(Dense(matrix), rhs, self.energy, at.A)

    def for_X(self, at: Factors, sent: Sent) -> NormalEquations:
        """Each block has the matrix links·linksᴴ. Nothing was received in the rows of the root."""
        links = _blocks_last(links_of(sent, at.A), at.A.shape[1])
        adjoint = conj(links).transpose(1, 2)
        matrix = ByBlock(_times(links, adjoint).movedim(3, 1), by_row=False)
        rhs = torch.constant_pad_nd(_times(self.Y, adjoint).flatten(2), (0, 0, 0, links.shape[1]))
        return NormalEquations.of(matrix, rhs, self.energy, at.X)

    def for_G(self, at: Factors) -> NormalEquations:
        """With a[k] = A·Θ[k]: matrix[i][(m,n),(p,q)] = Σ_k W[k,m]·gram[i,k][p,m]·conj(W[k,p])·gram(a[k])[n,q]."""
        trials, I, M_T, N = at.streams.shape
        despread, gram = self._statistics(at.X)
        W = self.operator.surface.W.mT
        weights = gram.transpose(2, 3) * (W.unsqueeze(2) * conj(W).unsqueeze(1)).unsqueeze(1)
        matrices = self.operator.surface.summed_grams(at.A, weights.reshape(trials, -1, self.blocks))
        matrices = matrices.view(trials, I, M_T, M_T, N, N).transpose(3, 4).reshape(trials, I, M_T * N, M_T * N)
        decoded = despread * conj(W)[:, None, :, :, None]
        conj_a = conj(self.operator.surface.after(at.A)).flatten(1, 2)
        rhs = decoded.mT.reshape(trials, I * M_T, -1) @ conj_a
        return NormalEquations.of(ByFrame(matrices, by_row=True), rhs.view(at.G.shape), self.energy, at.G)

    def gauss_newton_matrix(self, at: Factors, known_rows: int) -> GaussNewtonMatrix:
        """That of the channels alone, as if every row of X were known."""
        trials, I, M_T, N = at.streams.shape
        M_R = at.A.shape[1]
        sent = self.products(at.G)
        conj_heard = conj(self.operator.heard(at.A)).view(trials, -1, M_R, M_T, N)
        ag = torch.einsum("bipkn,bkrpq->brnipq", _mixed(sent, self._statistics(at.X)[1]), conj_heard)
        aa = repeated(self.for_A(at, sent).matrix.full, M_R)
        return GaussNewtonMatrix(aa, ag.reshape(trials, M_R * N, I, M_T * N), self.for_G(at).matrix.full)

    def for_scales(self, at: Factors) -> tuple[Complex[Tensor, "trials N N"], Complex[Tensor, "trials 1 N"]]:
        """As `Blockwise.for_scales`."""
        trials, M_R, N = at.A.shape
        despread, gram = self._statistics(at.X)
        sent = self.products(at.G)
        slopes = scale_slopes(self.operator, at, sent).flatten(4)
        conj_slopes = conj(slopes).view(trials, -1, N)
        matrix = _mixed(slopes, gram).reshape(conj_slopes.shape).mT @ conj_slopes
        residual = despread - _mixed(links_of(sent, at.A).unflatten(3, (-1, M_R)), gram)
        return matrix, residual.reshape(trials, 1, -1) @ conj_slopes

    def errors(self, at: Factors) -> Complex[Tensor, "trials rows M_R blocks"]:
        """Y less the fitted signal, for each row of X. Its energy is the residual energy, with all its digits."""
        links = _blocks_last(links_of(self.products(at.G), at.A), at.A.shape[1])
        M_T = links.shape[1]
        return torch.constant_pad_nd(self.Y, (0, 0, 0, 0, 0, M_T)) - _times(at.X.unflatten(2, (M_T, -1)), links)

    def _statistics(
        self, X: Rows
    ) -> tuple[Complex[Tensor, "trials I M_T K M_R"], Complex[Tensor, "trials I M_T M_T K"]]:
        """The despread signal and the Gram matrix of each block."""
        _, T, _, blocks = self.Y.shape
        rows = X.unflatten(2, (-1, blocks))
        conj_rows = conj(rows).unsqueeze(3)
        despread = (conj_rows[:, :T] * self.Y.unsqueeze(2)).sum(1).unflatten(3, (-1, self.blocks))
        gram = (conj_rows * rows.unsqueeze(2)).sum(1).unflatten(3, (-1, self.blocks))
        return despread.permute(0, 3, 1, 4, 2), gram.movedim(3, 1)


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


def means_of(X: Rows, M_T: int) -> Slots:
    """The rows of X that are slots."""
    return X[:, :-M_T].unflatten(2, (M_T, -1))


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


def _mixed(by_stream: Tensor, gram: Complex[Tensor, "trials I M_T M_T K"]) -> Tensor:
    """Σ_m gram[i,k][p,m]·by_stream[i,m,k] for each stream p, where `by_stream` is (trials, I, M_T, K, any)."""
    mixed = gram[:, :, :, 0, :, None] * by_stream[:, :, :1]
    for m in range(1, gram.shape[2]):
        mixed = mixed.addcmul(gram[:, :, :, m, :, None], by_stream[:, :, m : m + 1])
    return mixed
