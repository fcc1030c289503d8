"""What a solver works on: a data fidelity, the known rows, and what is known of the noise."""

from typing import Any, Generic, NamedTuple, TypeVar

import torch
from jaxtyping import Complex
from torch import Tensor

from bdris_torch.algebra import power
from bdris_torch.fidelity.factors import Factors
from bdris_torch.fidelity.interface import DataTerm, Fidelity
from bdris_torch.shapes import Flags, Numbers, Pilots, Weights
from bdris_torch.system.dimensions import System

Kind = TypeVar("Kind", bound=DataTerm, covariant=True)
Other = TypeVar("Other", bound=DataTerm)


class Static(NamedTuple):
    """The static matrix and its inverse, which turn H into A = H·S and back, and G into Sᵀ·G if `symmetric`."""

    S: Complex[Tensor, "N N"]
    inverse: Complex[Tensor, "N N"]
    symmetric: bool = False
    same_for_all: bool = True


class Noise(NamedTuple):
    """The noise variance of an entry of Y, in two senses.

    Attributes:
        variance: the best knowledge of the noise itself.
        implied: the variance that the residual implies. It also counts what the fit has yet to explain.
    """

    variance: Numbers
    implied: Numbers

    @property
    def larger(self) -> Numbers:
        return torch.maximum(self.variance, self.implied)

    @property
    def model_error(self) -> Numbers:
        """The part of the implied variance that is not noise."""
        return (self.implied - self.variance).relu()


class Problem(NamedTuple, Generic[Kind]):
    """A chunk of trials, scaled so that the entries of P and W have unit power, and those of Y the power M_T·N.

    The products A[r,n]·G[i,n,m] then have about unit power, as the symbols have.

    Attributes:
        usable: false where a filler stands in for a trial that was zero or not finite.
        noise_var: the variance that the built-in updates assume, or None to take it from the residual.
        measured_noise: the variance as given, or else as the spare slots show it. None if there is neither.
        bit_priors: a decoder's likelihood ratios of the data bits, for a detector.
        precision: that of the caller's signal, in which a user's module is called. A rescue works in double.
        offsets: the frequency offsets that its code, its pilots and its X have been turned by, if any.
    """

    fidelity: Kind
    pilots: Pilots
    usable: Flags
    system: System
    static: Static
    noise_var: Numbers | None = None
    measured_noise: Numbers | None = None
    bit_priors: Tensor | None = None
    precision: torch.dtype | None = None
    offsets: Tensor | None = None

    def with_fidelity(self, fidelity: Other) -> "Problem[Other]":
        problem: Problem[Any] = self
        return problem._replace(fidelity=fidelity)

    def surplus(self, unknowns: int) -> int:
        """The equations beyond so many unknowns. A least-squares fit leaves one noise variance of residual for each."""
        s = self.system
        return max(1, s.I * self.fidelity.blocks * s.M_R * s.T - unknowns)

    def noise(self, residual: Numbers, unknowns: int) -> Noise:
        """The noise after a fit with so many unknowns has left this residual energy."""
        implied = residual / self.surplus(unknowns)
        if self.noise_var is not None:
            return Noise(self.noise_var, implied)
        # This is the noise at an SNR of 3 dB. A ridge for more than that would shrink the fit, raise the residual,
        # and so feed on itself.
        most = self.system.M_T * self.system.N / 3
        return Noise(implied.clamp_max(most), implied)

    def first_noise(self) -> Numbers:
        """The noise variance before any fit: as it is known, or else a tenth of the signal's power."""
        return self.noise(self.fidelity.energy / 10, unknowns=0).variance

    def signal_share(self, variance: Numbers) -> Numbers:
        """The share of Y's power that is not noise of this variance."""
        return (1 - variance / (self.system.M_T * self.system.N)).clamp_min(0.05)

    def channel_ridge(self, variance: Numbers) -> Weights:
        """The ridge of a white Gaussian prior on A and G: the noise variance over that of one of their entries."""
        return (variance * self.signal_share(variance).rsqrt()).view(-1, 1, 1)

    def symbol_ridge(self, variance: Numbers) -> Weights:
        """The ridge of a white Gaussian prior on symbols as strong as the pilots, and then some more.

        A ridge on G rewards larger symbols, since they need a smaller G. Integrating G out would take that reward
        back, and the second term of the weight stands in for that.
        """
        s = self.system
        weight = 1 + s.I * s.N * s.M_T / (s.T * s.streams)
        return weight * variance[:, None, None] / power(self.pilots).mean((1, 2), keepdim=True)


def residual_at(problem: Problem[Fidelity], at: Factors) -> Numbers:
    """The residual energy E(A, X, G)."""
    return problem.fidelity.for_G(at).residual()
