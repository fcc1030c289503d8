"""What a model of the signal provides. The solvers and the analysis know a surface only through these protocols.

An `Operator` holds what the design contributes. Given a received signal it makes a `Fidelity`, the residual energy

    E(A, X, G) = ‖Y − operator.signal(A, X, G)‖².

Both are tuples of tensors with the trials first, so that finished trials can leave a batch (see `trees`).
"""

from typing import Any, NamedTuple, Protocol, runtime_checkable

from bdris_torch.fidelity.equations import NormalEquations
from bdris_torch.fidelity.factors import Factors
from bdris_torch.fidelity.gauss_newton import GaussNewtonMatrix
from bdris_torch.shapes import FactorG, Numbers, Signal, Weights


class Conditioning(NamedTuple):
    """Two numbers from 0 to 1 by which a design tells how the sweeps will converge.

    Attributes:
        crosstalk: how far the design is from orthogonal, and so how strongly the factors are coupled. It is about
            M_T·N / K for random phases.
        evenness: below 1 if the design hears some streams or elements much less clearly than others. The errors of
            those then hardly show in the residual.
    """

    crosstalk: Weights
    evenness: Numbers


@runtime_checkable
class DataTerm(Protocol):
    """What every data fidelity can tell, whatever its unknowns are."""

    @property
    def energy(self) -> Numbers:
        """‖Y‖²."""

    @property
    def blocks(self) -> int:
        """How many of a frame's blocks it covers."""

    @property
    def conditioning(self) -> Conditioning:
        """That of its design."""


@runtime_checkable
class Fidelity(DataTerm, Protocol):
    """The residual energy E(A, X, G). With two factors held still it is quadratic in the third."""

    @property
    def scales(self) -> int:
        """E is the same at (A·D, X, D⁻¹·G) if the diagonal D is constant within each of so many runs of elements."""

    def products(self, G: FactorG) -> Any:
        """The work on G that the equations for A and for X both need."""

    def for_A(self, at: Factors, of_G: Any) -> NormalEquations:
        """The equations for A, with X and G held. `of_G` is `products(at.G)`."""

    def for_X(self, at: Factors, of_G: Any) -> NormalEquations:
        """The equations for X, with A and G held."""

    def for_G(self, at: Factors) -> NormalEquations:
        """The equations for G, with A and X held."""

    def gauss_newton_matrix(self, at: Factors, known_rows: int) -> GaussNewtonMatrix:
        """JᴴJ, where J is the Jacobian of the signal with respect to all unknowns. It does not depend on Y."""


@runtime_checkable
class Operator(Protocol):
    """The forward operator of a design: the map from the factors to the noiseless signal."""

    def signal(self, at: Factors) -> Signal:
        """The noiseless Y."""

    def fidelity(self, Y: Signal) -> Fidelity:
        """The residual energy for this received signal."""


def equations_for(factor: str, fidelity: Fidelity, at: Factors) -> NormalEquations:
    """The equations for "A", "X" or "G" alone, outside a sweep."""
    if factor == "G":
        return fidelity.for_G(at)
    of_G = fidelity.products(at.G)
    if factor == "A":
        return fidelity.for_A(at, of_G)
    return fidelity.for_X(at, of_G)
