"""The data fidelity of a large link, whose normal matrices are applied but not formed.

G's normal matrix has M_T·N rows. Forming and factorising it takes time in proportion to their square and their cube.
Applying it to a G only takes the signal that this G makes, correlated with the regressor again. The notation is that of
`blockwise.py`, and `regressors.py` has the two maps.
"""

from typing import Any, NamedTuple

from jaxtyping import Float
from torch import Tensor

from bdris_torch.algebra import conj, diagonal, inner, power
from bdris_torch.fidelity.blockwise import BlockOperator, Blockwise, Links, Mixing, matrix_for_A
from bdris_torch.fidelity.equations import ByFrame, Dense, Diagonal, Implicit, NormalEquations
from bdris_torch.fidelity.factors import Factors
from bdris_torch.fidelity.regressors import Regressor, regressor_of_A, regressor_of_G
from bdris_torch.fidelity.surfaces import Strengths, code_products, uncoded
from bdris_torch.shapes import FactorA, FactorG, Numbers, Rows, Signal
from bdris_torch.system.design import Design, Scattering

LARGE = 512
"""From so many columns M_T·N on, the matrices are applied and not formed.

At this size that is several times quicker for channels of full rank. An H of low rank needs more steps, and gains
only on larger links.
"""
FOR_LAYERS = 4
"""A fixed number of the paper's sweeps keeps its exact solves up to so many times as many columns.

Its result depends on how the equations are solved, as that of a run to convergence does not.
"""


def is_large(design: Design, *, for_layers: bool = False) -> bool:
    """Whether a design is best fitted without the normal matrices, by a run to convergence or else by layers.

    Two kinds never are. The paper's form with K ≥ M_T·N has sweeps that do not depend on K. Calibration blocks,
    coupling and sparse circuits fix the scales weakly, and the step that moves those needs the matrices.
    """
    columns = design.M_T * design.N
    least = FOR_LAYERS * LARGE if for_layers else LARGE
    if isinstance(design, Scattering):
        return columns >= least and design.parts == design.scales
    return columns >= least and design.K < columns and not design.cal_blocks


class ProductForA(NamedTuple):
    """A's normal matrix, as the map A → Σ (Xᴴ·X·links)[i,m,(k,r)]·conj(sent[i,m,k,n])."""

    regressor: Regressor
    mixing: Mixing
    operator: BlockOperator
    G: FactorG

    def apply(self, A: FactorA) -> FactorA:
        return self.regressor.correlated(self.mixing @ self.regressor.links(A))

    def quadratic(self, A: FactorA) -> Numbers:
        return _fitted_energy(self.regressor.links(A), self.mixing)

    def rough_diagonal(self) -> Float[Tensor, "trials 1 N"]:
        """The diagonal that the matrix would have if the symbols of the streams were orthogonal."""
        surface = self.operator.surface
        by_stream = power(self.G).unflatten(2, (surface.W.shape[2], -1)) * _stream_weights(self.mixing, surface.W)
        return _spread(by_stream.sum((1, 2)), uncoded(surface).strengths.mT).unsqueeze(1)

    def formed(self) -> Dense:
        sent = self.operator.sent(self.G)
        return Dense(matrix_for_A(sent, conj(sent), self.mixing))


class ProductForG(NamedTuple):
    """G's normal matrix, as the map G → Σ (Xᴴ·X·links)[i,m,(k,r)]·conj(W[k,m]·seen[(k,r),n])."""

    regressor: Regressor
    mixing: Mixing
    operator: BlockOperator
    A: FactorA

    def apply(self, G: FactorG) -> FactorG:
        return self.regressor.correlated(self.mixing @ self.regressor.links(G))

    def quadratic(self, G: FactorG) -> Numbers:
        return _fitted_energy(self.regressor.links(G), self.mixing)

    def rough_diagonal(self) -> Float[Tensor, "trials frames L"]:
        surface = self.operator.surface
        by_element = _spread(power(self.A).sum(1), uncoded(surface).strengths)
        return (_stream_weights(self.mixing, surface.W) * by_element[:, None, None]).flatten(2)

    def formed(self) -> Dense | ByFrame:
        surface = self.operator.surface
        trials, frames, M_T, _ = self.mixing.shape
        weights = code_products(surface.W).expand(trials, -1, -1)
        blocks = surface.summed_grams(self.A, weights).unflatten(1, (1, M_T, M_T))
        matrices = (blocks * self.mixing.mT[..., None, None]).transpose(3, 4).flatten(4).flatten(2, 3)
        if frames > 1:
            return ByFrame(matrices, by_row=True)
        return Dense(matrices.squeeze(1))


class MatrixFree(Blockwise):
    """The `Fidelity` of a large link. It gives the same equations as `Blockwise`, with `Implicit` matrices."""

    def products(self, G: FactorG) -> Any:
        """The `Regressor` of A."""
        return regressor_of_A(self.operator, G)

    def for_A(self, at: Factors, regressor: Any) -> NormalEquations:
        X = self.operator.symbols(at.X)
        product = ProductForA(regressor, conj(X).mT @ X, self.operator, at.G)
        return NormalEquations.of(Implicit(product), regressor.correlated(self._despread(X)), self.energy, at.A)

    def for_X(self, at: Factors, regressor: Any) -> NormalEquations:
        return self._for_symbols(at, regressor.links(at.A))

    def for_G(self, at: Factors) -> NormalEquations:
        X, regressor = self.operator.symbols(at.X), regressor_of_G(self.operator, at.A)
        product = ProductForG(regressor, conj(X).mT @ X, self.operator, at.A)
        return NormalEquations.of(Implicit(product), regressor.correlated(self._despread(X)), self.energy, at.G)

    def for_products(self, A: FactorA) -> tuple[Diagonal, Rows]:
        """With the diagonal of the matrix alone, so that the solution is that of a matched filter."""
        surface = self.operator.surface
        trials, I, T, K, M_R = self.Y.shape
        seen = surface.after(A).transpose(1, 2)
        by_block = conj(self.Y).view(trials, I * T, K, M_R).transpose(1, 2) @ seen
        rhs = conj(surface.W.mT @ by_block.flatten(2)).view(trials, -1, I * T, A.shape[2]).transpose(1, 2).flatten(2)
        by_element = _spread(power(A).sum(1), uncoded(surface).strengths)
        by_stream = power(surface.W).mean(1).unsqueeze(2)
        return Diagonal((by_stream * by_element.unsqueeze(1)).view(trials, 1, -1)), rhs


class MatrixFreeOperator(BlockOperator):
    """The `Operator` of a large link."""

    def fidelity(self, Y: Signal) -> MatrixFree:
        return MatrixFree(*super().fidelity(Y))

    def links(self, at: Factors) -> Links:
        return regressor_of_A(self, at.G).links(at.A)


def _fitted_energy(links: Links, mixing: Mixing) -> Numbers:
    """‖X·links‖²."""
    return inner(links.flatten(1, 2), (mixing @ links).flatten(1, 2))


def _stream_weights(mixing: Mixing, W: Tensor) -> Float[Tensor, "trials frames M_T 1"]:
    """The energy that each stream sends in a mean block."""
    return diagonal(mixing).mT * power(W).mean(1)[:, None, :, None]


def _spread(energies: Float[Tensor, "trials N"], strengths: Strengths) -> Float[Tensor, "trials N"]:
    """Σ_a energies[a]·strengths[a,n], the energy that all blocks together carry over to element n.

    That is exact for the paper's form. Within a group it leaves out how the elements interfere, which averages out
    over the blocks.
    """
    by_group = energies.unflatten(1, strengths.shape[1:3])
    return (by_group.unsqueeze(3) * strengths).sum(2).flatten(1)
