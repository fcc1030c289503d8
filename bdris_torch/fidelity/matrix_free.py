"""The data fidelity of a large link, whose normal matrices are applied but not formed.

G's normal matrix has M_T·N rows. Forming and factorising it takes time in proportion to their square and their cube.
Applying it to a G only takes the signal that this G makes, correlated with the regressor again. The notation is that of
`blockwise.py`, with one more product:

    seen[(k,r),n] = (A·Θ[k])[r,n]      what the antennas see of each element, before the code W.
"""

from typing import NamedTuple

from jaxtyping import Complex, Float
from torch import Tensor

from bdris_torch.algebra import conj, diagonal, inner, pairs, power
from bdris_torch.fidelity.blockwise import BlockOperator, Blockwise, Links, Mixing, Sent, links_of, matrix_for_A
from bdris_torch.fidelity.equations import ByFrame, Dense, Diagonal, Implicit, NormalEquations
from bdris_torch.fidelity.factors import Factors
from bdris_torch.fidelity.surfaces import Surface, code_products
from bdris_torch.shapes import FactorA, FactorG, Numbers, Rows, Signal
from bdris_torch.system.design import Design, Scattering

LARGE = 512
"""From so many columns M_T·N on, the matrices are applied and not formed.

At this size that is several times quicker for channels of full rank. An H of low rank needs more steps, and gains
only on larger links.
"""


def is_large(design: Design) -> bool:
    """Whether a design is best fitted without the normal matrices.

    Two kinds never are. The paper's form with K ≥ M_T·N has sweeps that do not depend on K. Calibration blocks,
    coupling and sparse circuits fix the scales weakly, and the step that moves those needs the matrices.
    """
    columns = design.M_T * design.N
    if isinstance(design, Scattering):
        return columns >= LARGE and design.parts == design.scales
    return columns >= LARGE and design.K < columns and not design.cal_blocks


class ProductForA(NamedTuple):
    """A's normal matrix, as the map A → Σ (Xᴴ·X·links)[i,m,(k,r)]·conj(sent[i,m,k,n])."""

    sent: Sent
    mixing: Mixing

    def apply(self, A: FactorA) -> FactorA:
        return self.correlated(self.mixing @ links_of(self.sent, A))

    def quadratic(self, A: FactorA) -> Numbers:
        return _fitted_energy(links_of(self.sent, A), self.mixing)

    def correlated(self, links: Links) -> FactorA:
        """The adjoint of A → links. It conjugates the smaller arrays, and never `sent`."""
        sent = self.sent.flatten(1, 3)
        return conj(conj(links).view(*sent.shape[:2], -1).mT @ sent)

    def rough_diagonal(self) -> Float[Tensor, "trials 1 N"]:
        """The diagonal that the matrix would have if the streams' symbols were orthogonal."""
        by_stream = _energies(self.sent) * diagonal(self.mixing).mT
        return by_stream.sum((1, 2)).unsqueeze(1)

    def formed(self) -> Dense:
        return Dense(matrix_for_A(self.sent, conj(self.sent), self.mixing))


class ProductForG(NamedTuple):
    """G's normal matrix, as the map G → Σ (Xᴴ·X·links)[i,m,(k,r)]·conj(W[k,m]·seen[(k,r),n])."""

    surface: Surface
    A: FactorA
    seen: Complex[Tensor, "trials KM_R N"]
    mixing: Mixing

    def apply(self, G: FactorG) -> FactorG:
        return self.correlated(self.mixing @ self._links(G))

    def quadratic(self, G: FactorG) -> Numbers:
        return _fitted_energy(self._links(G), self.mixing)

    def correlated(self, links: Links) -> FactorG:
        """The adjoint of G → links."""
        trials, I = links.shape[:2]
        return conj(self._coded(conj(links)).flatten(1, 2) @ self.seen).view(trials, I, -1)

    def rough_diagonal(self) -> Float[Tensor, "trials frames L"]:
        """Here it is the diagonal itself."""
        W = self.surface.W
        by_block = _energies(self.seen.unflatten(1, (W.shape[1], -1)))
        return (diagonal(self.mixing).mT * (power(W).mT @ by_block).unsqueeze(1)).flatten(2)

    def formed(self) -> Dense | ByFrame:
        trials, frames, M_T, _ = self.mixing.shape
        weights = code_products(self.surface.W).expand(trials, -1, -1)
        blocks = self.surface.summed_grams(self.A, weights).unflatten(1, (1, M_T, M_T))
        matrices = (blocks * self.mixing.mT[..., None, None]).transpose(3, 4).flatten(4).flatten(2, 3)
        if frames > 1:
            return ByFrame(matrices, by_row=True)
        return Dense(matrices.squeeze(1))

    def _links(self, G: FactorG) -> Links:
        trials, I, _ = G.shape
        uncoded = G.reshape(trials, -1, self.seen.shape[2]) @ self.seen.mT
        return self._coded(uncoded.view(trials, I, -1, self.seen.shape[1]))

    def _coded(self, links: Links) -> Links:
        """Times W[k,m]."""
        W = self.surface.W.mT
        return (links.unflatten(3, (W.shape[2], -1)) * W[:, None, :, :, None]).flatten(3)


class MatrixFree(Blockwise):
    """The `Fidelity` of a large link. It gives the same equations as `Blockwise`, with `Implicit` matrices."""

    def for_A(self, at: Factors, sent: Sent) -> NormalEquations:
        X = self.operator.symbols(at.X)
        product = ProductForA(sent, conj(X).mT @ X)
        return NormalEquations.of(Implicit(product), product.correlated(self._despread(X)), self.energy, at.A)

    def for_G(self, at: Factors) -> NormalEquations:
        X, surface = self.operator.symbols(at.X), self.operator.surface
        seen = surface.after(at.A).transpose(1, 2).flatten(1, 2)
        product = ProductForG(surface, at.A, seen, conj(X).mT @ X)
        return NormalEquations.of(Implicit(product), product.correlated(self._despread(X)), self.energy, at.G)

    def for_products(self, A: FactorA) -> tuple[Diagonal, Rows]:
        """With the diagonal of the matrix alone, so that the solution is that of a matched filter."""
        surface = self.operator.surface
        trials, I, T, K, M_R = self.Y.shape
        seen = surface.after(A).transpose(1, 2)
        by_block = conj(self.Y).view(trials, I * T, K, M_R).transpose(1, 2) @ seen
        rhs = conj(surface.W.mT @ by_block.flatten(2)).view(trials, -1, I * T, A.shape[2]).transpose(1, 2).flatten(2)
        return Diagonal((power(surface.W).mT @ _energies(seen)).view(trials, 1, -1)), rhs


class MatrixFreeOperator(BlockOperator):
    """The `Operator` of a large link."""

    def fidelity(self, Y: Signal) -> MatrixFree:
        return MatrixFree(*super().fidelity(Y))


def _fitted_energy(links: Links, mixing: Mixing) -> Numbers:
    """‖X·links‖²."""
    return inner(links.flatten(1, 2), (mixing @ links).flatten(1, 2))


def _energies(x: Tensor) -> Tensor:
    """Σ|x|² over the last axis but one."""
    return pairs(x).flatten(-2).square().sum(-2).unflatten(-1, (-1, 2)).sum(-1)
