"""The data fidelity of PAKRON's first stage, which fits Ω = X ⊗ A as if it had no structure:

    vec(Y[i,k]) = Ω·diag(Ψ[k])·g[i] + noise,

where g[i] is row i of G as a solver holds it, and Ω has T·M_R rows. This is a PARAFAC model with the known factor Ψ.
"""

import math
from typing import NamedTuple

from jaxtyping import Complex
from torch import Tensor

from bdris_torch.algebra import conj
from bdris_torch.fidelity.correlation import ByStream, Correlation, by_stream
from bdris_torch.fidelity.equations import Matrix, NormalEquations
from bdris_torch.fidelity.interface import Conditioning
from bdris_torch.shapes import FactorG, Numbers
from bdris_torch.system.dimensions import System

Omega = Complex[Tensor, "trials rows L"]


class Gamma(NamedTuple):
    """Γ = gram(Ψ), as one matrix."""

    matrix: Matrix
    conditioning: Conditioning
    same_for_all: bool


class Parafac(NamedTuple):
    """A `Correlation` in the layout that stage I reads."""

    gamma: Gamma
    Z: Complex[Tensor, "trials I rows L"]
    energy: Numbers
    blocks: int

    @staticmethod
    def of(fidelity: Correlation) -> "Parafac":
        gamma = Gamma(fidelity.gamma.matrix, fidelity.conditioning, fidelity.gamma.same_for_all)
        Z = fidelity.Z.permute(0, 3, 2, 4, 1, 5).flatten(4).flatten(2, 3)
        return Parafac(gamma, Z, fidelity.energy, fidelity.blocks)

    @property
    def conditioning(self) -> Conditioning:
        return self.gamma.conditioning

    def for_omega(self, omega: Omega, G: FactorG) -> NormalEquations:
        """Equation (33): the matrix is Γ ∘ gram(G), and rhs = Σ_i Z[i]·diag(conj(g[i]))."""
        rhs = (self.Z * conj(G).unsqueeze(2)).sum(1)
        return NormalEquations.of(self.gamma.matrix.weighted_by(G), rhs, self.energy, omega)

    def for_G(self, omega: Omega, G: FactorG) -> NormalEquations:
        """Equation (34): the matrix is Γ ∘ gram(Ω), and rhs[i] holds the column sums of Z[i] ∘ conj(Ω)."""
        rhs = (self.Z * conj(omega).unsqueeze(1)).sum(2)
        return NormalEquations.of(self.gamma.matrix.weighted_by(omega), rhs, self.energy, G)


def omega_by_stream(omega: Omega, s: System) -> ByStream:
    """Ω[(t,r),(m,n)] in the layout of Z, as if it were a single frame."""
    return by_stream(omega.unflatten(1, (s.T, 1, s.M_R)), s.M_T)


def unknowns(s: System) -> int:
    """The entries of Ω and G, less one free scale for each column."""
    return s.M_T * s.N * (s.T * s.M_R + s.I - 1)


def fewest_blocks(s: System) -> int:
    """The K below which stage I has fewer equations than unknowns. Ω has rank M_T·M_R at most."""
    columns = s.M_T * s.N
    rank = min(min(s.T, s.M_T) * s.M_R, columns)
    return math.ceil(columns * (rank + s.I - 1) / (s.I * rank))
