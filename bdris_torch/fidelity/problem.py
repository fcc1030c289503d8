"""What a solver works on."""

from typing import Generic, NamedTuple, TypeVar

import torch
from jaxtyping import Complex
from torch import Tensor

from bdris_torch.fidelity.equations import NormalEquations
from bdris_torch.fidelity.factors import Factors
from bdris_torch.fidelity.interface import Fidelity, Term
from bdris_torch.shapes import Flags, Numbers, Pilots
from bdris_torch.system.dimensions import System

Kind = TypeVar("Kind", bound=Term, covariant=True)
Other = TypeVar("Other", bound=Term)


class Static(NamedTuple):
    """The static matrix and its inverse, which turn H into A = H·S and back, and G into Sᵀ·G if `symmetric`."""

    S: Complex[Tensor, "N N"]
    inverse: Complex[Tensor, "N N"]
    symmetric: bool = False
    shared: bool = True


class Noise(NamedTuple):
    """`variance` is the best knowledge of the noise. `implied` also counts what the fit has yet to explain."""

    variance: Numbers
    implied: Numbers

    @property
    def larger(self) -> Numbers:
        return torch.maximum(self.variance, self.implied)

    @property
    def excess(self) -> Numbers:
        return (self.implied - self.variance).relu()


class Problem(NamedTuple, Generic[Kind]):
    """A chunk of trials, scaled so that P and W have entries of unit power and Y of power M_T·N.

    Attributes:
        usable: false where a filler stands in for a trial that was zero or not finite.
        noise_var: as given or as seen in the spare slots, or None.
    """

    fit: Kind
    pilots: Pilots
    usable: Flags
    noise_var: Numbers | None
    system: System
    static: Static

    def with_fit(self, fit: Other) -> "Problem[Other]":
        return Problem(fit, self.pilots, self.usable, self.noise_var, self.system, self.static)

    def residual(self, normal: NormalEquations) -> Numbers:
        """The residual energy before a move. A difference, so good to a few rounding errors of ‖Y‖² only."""
        energy = self.fit.energy
        return (energy - normal.explained()).clamp_min(torch.finfo(energy.dtype).eps * energy)

    def noise(self, residual: Numbers, unknowns: int) -> Noise:
        """The noise after a fit with so many unknowns has left this residual energy."""
        s, implied = self.system, residual / self._surplus(unknowns)
        if self.noise_var is not None:
            return Noise(self.noise_var, implied)
        # A ridge for more noise than this would shrink the fit, raise the residual, and so feed on itself.
        return Noise(implied.clamp_max(s.M_T * s.N / 3), implied)

    def uncertainty(self, unknowns: int) -> float:
        """How far noise displaces such a fit, as a share of its residual: a variance for each unknown of H and G."""
        s = self.system
        return s.N * (s.M_R + s.I * s.M_T - 1) / self._surplus(unknowns)

    def _surplus(self, unknowns: int) -> int:
        s = self.system
        return max(1, s.I * self.fit.blocks * s.M_R * s.T - unknowns)

    def signal_share(self, variance: Numbers) -> Numbers:
        """The share of Y's power that is not noise of this variance."""
        return (1 - variance / (self.system.M_T * self.system.N)).clamp_min(0.05)


def residual_at(problem: Problem[Fidelity], at: Factors) -> Numbers:
    """`Problem.residual` at these factors."""
    return problem.residual(problem.fit.for_G(at))
