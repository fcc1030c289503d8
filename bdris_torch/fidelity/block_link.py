"""A direct path and frequency offsets, beside new symbols in every block.

The direct path is eliminated as in `direct.py`. The offsets change only what was sent: a solver holds

    X′[i,k][t,m] = X[i,k][t,m]·e^(j·ω[m]·(k·T + t))

in place of X, so the fidelity does not know of them.
"""

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from bdris_torch.algebra import conj, identity_like, phasor
from bdris_torch.fidelity.block_symbols import BlockSymbols, Statistics, mixed
from bdris_torch.fidelity.blockwise import Links, Sent, links_of
from bdris_torch.fidelity.direct import DirectChannel, Projection
from bdris_torch.fidelity.equations import NormalEquations
from bdris_torch.fidelity.factors import Factors
from bdris_torch.fidelity.gauss_newton import GaussNewtonMatrix
from bdris_torch.shapes import FactorA, Rows
from bdris_torch.solves import solve_hermitian
from bdris_torch.system.dimensions import System


class BlockSymbolsWithDirectPath(BlockSymbols):
    """The mean residual energy at the best D, for the signal Y[i,k] = (A·Θ[k]·G[i] + D[i])·diag(W[k])·X[i,k]ᵀ."""

    def for_A(self, at: Factors, sent: Sent) -> NormalEquations:
        statistics = self.statistics(at.X)
        equations = self.equations_of_A(at, sent, statistics)
        return self._projection(statistics).from_A(equations, self._coupling_of_A(sent, statistics))

    def for_G(self, at: Factors) -> NormalEquations:
        statistics = self.statistics(at.X)
        equations = self.equations_of_G(at, statistics)
        return self._projection(statistics).from_G(equations, self._coupling_of_G(at.A, statistics))

    def gauss_newton_matrix(self, at: Factors, known_rows: int) -> GaussNewtonMatrix:
        """The blocks of A and of G with themselves are their normal matrices, from which D is gone already."""
        matrix, statistics = super().gauss_newton_matrix(at, known_rows), self.statistics(at.X)
        weighted = self._coupling_of_A(self.products(at.G), statistics) @ self._projection(statistics).inverse
        through_D = torch.einsum("binp,bilrp->brnil", weighted, conj(self._coupling_of_G(at.A, statistics)))
        return matrix._replace(ug=matrix.ug - through_D.flatten(1, 2))

    def links(self, at: Factors, sent: Sent) -> Links:
        """With D held at its best value."""
        coded = self.direct_channel(at).mT.unsqueeze(3) * self.operator.surface.W.mT[:, None, :, :, None]
        return links_of(sent, at.A) + coded.flatten(3)

    def direct_channel(self, at: Factors) -> DirectChannel:
        """The best D for these factors."""
        statistics = self.statistics(at.X)
        coupling = self._coupling_of_A(self.products(at.G), statistics)
        return self._projection(statistics).best(at.A.unsqueeze(1) @ coupling)

    def _projection(self, statistics: Statistics) -> Projection:
        """D is the channel of a surface that never changes, so its equations are plain sums over the blocks."""
        decoded, weights = statistics.coded(self.operator.surface.W)
        matrix = weights.sum(4)
        return Projection(solve_hermitian(matrix, identity_like(matrix))[0], decoded.sum(3).mT)

    def _coupling_of_A(self, sent: Sent, statistics: Statistics) -> Complex[Tensor, "trials I N M_T"]:
        conj_W = conj(self.operator.surface.W).mT[:, None, :, :, None]
        return (mixed(sent, statistics.gram) * conj_W).sum(3).mT

    def _coupling_of_G(self, A: FactorA, statistics: Statistics) -> Complex[Tensor, "trials I L M_R M_T"]:
        _, weights = statistics.coded(self.operator.surface.W)
        return torch.einsum("bimpk,brkq->bimqrp", weights, self.operator.surface.after(A)).flatten(2, 3)


def slot_numbers(s: System, like: Tensor) -> Float[Tensor, "rows 1 blocks"]:
    """k·T + t for each row and block of X. The rows of the covariance's root stand in the middle of the data."""
    t = torch.arange(s.T, dtype=like.dtype, device=like.device)
    t = torch.constant_pad_nd(t, (0, s.M_T), (s.pilot_rows + s.T - 1) / 2)
    first_slots = torch.arange(s.K, device=like.device).tile(s.I) * s.T
    return t.view(-1, 1, 1) + first_slots


def turns_of_X(offsets: Float[Tensor, "trials M_T"], s: System) -> Rows:
    """e^(j·ω[m]·(k·T + t)), in the layout of X."""
    return phasor(offsets[:, None, :, None] * slot_numbers(s, offsets)).flatten(2)
