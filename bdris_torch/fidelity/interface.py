"""What a data term provides. The solvers and the analysis know a surface only through these protocols.

They are tuples of tensors with the trials first, so that finished trials can leave a batch (see `trees`).
"""

from typing import Any, NamedTuple, Protocol, runtime_checkable

from torch import Tensor

from bdris_torch.fidelity.equations import NormalEquations
from bdris_torch.fidelity.factors import Factors
from bdris_torch.fidelity.gauss_newton import GaussNewtonMatrix
from bdris_torch.shapes import FactorA, FactorG, FactorX, Numbers, Pilots, Signal


class Conditioning(NamedTuple):
    """What a design tells of how the sweeps will converge, in two numbers from 0 to 1.

    Attributes:
        crosstalk: how far it is from orthogonal, and so how strongly the factors are coupled. It is about M_T·N / K
            for random phases.
        evenness: below 1 if it hears some streams or elements much less clearly than others. The errors of those
            then hardly show in the residual.
    """

    crosstalk: Numbers
    evenness: Numbers


@runtime_checkable
class Term(Protocol):
    """What every data term can tell, whatever its unknowns are."""

    @property
    def energy(self) -> Numbers:
        """‖Y‖²."""

    @property
    def blocks(self) -> int:
        """How many of a frame's blocks it covers."""

    @property
    def conditioning(self) -> Conditioning: ...


@runtime_checkable
class Fidelity(Term, Protocol):
    """The residual energy ‖Y − model‖² as a function of A, X and G."""

    @property
    def groups(self) -> int:
        """It determines A and G up to one scale for each of this many groups of elements."""

    def start(self, pilots: Pilots, whitening: Tensor | None = None) -> Factors:
        """A first guess, from a matched filter or, with a learned `whitening`, from a better one."""

    def couple(self, G: FactorG, kept: Any = None) -> Any:
        """The work that `for_A` and `for_X` share while G stays the same. See `NormalEquations` for `kept`."""

    def for_A(self, coupled: Any, A: FactorA, X: FactorX) -> NormalEquations: ...

    def for_X(self, coupled: Any, A: FactorA, X: FactorX) -> NormalEquations: ...

    def for_G(self, at: Factors, kept: Any = None) -> NormalEquations:
        """`kept` is that of the equations for X, if A has not changed since."""

    def gauss_newton_matrix(self, at: Factors, known_rows: int) -> GaussNewtonMatrix:
        """JᴴJ of all unknowns together. It does not depend on Y."""


@runtime_checkable
class Operator(Protocol):
    """What a design contributes, whatever is received."""

    def fit(self, Y: Signal) -> Fidelity: ...

    def signal(self, at: Factors) -> Signal:
        """The noiseless Y."""
