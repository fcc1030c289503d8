"""The data term of PAKRON's first stage, which fits Ω = X ⊗ A as if it had no structure."""

from typing import NamedTuple

from jaxtyping import Complex
from torch import Tensor

from bdris_torch.algebra import conj
from bdris_torch.fidelity.correlation import Correlation
from bdris_torch.fidelity.equations import Matrix, NormalEquations
from bdris_torch.fidelity.gamma import weighted
from bdris_torch.fidelity.interface import Conditioning
from bdris_torch.shapes import FactorG, Numbers
from bdris_torch.system.dimensions import System

Omega = Complex[Tensor, "trials rows L"]


class Gamma(NamedTuple):
    """Γ as one matrix."""

    matrix: Matrix
    conditioning: Conditioning
    shared: bool


class Parafac(NamedTuple):
    """A `Correlation` in the layout that stage I reads. Ω has T·M_R rows."""

    gamma: Gamma
    Z: Complex[Tensor, "trials I rows L"]
    energy: Numbers
    blocks: int

    @staticmethod
    def of(fit: Correlation) -> "Parafac":
        Z = fit.Z.permute(0, 3, 2, 4, 1, 5).flatten(4).flatten(2, 3)
        return Parafac(Gamma(fit.gamma.matrix, fit.conditioning, fit.gamma.shared), Z, fit.energy, fit.blocks)

    @property
    def conditioning(self) -> Conditioning:
        return self.gamma.conditioning

    def omega_matrix(self, G: FactorG) -> Matrix:
        return weighted(self.gamma.matrix, G)

    def for_omega(self, omega: Omega, G: FactorG) -> NormalEquations:
        return NormalEquations.of(self.omega_matrix(G), (self.Z * conj(G).unsqueeze(2)).sum(1), omega)

    def for_G(self, omega: Omega, G: FactorG) -> NormalEquations:
        return NormalEquations.of(weighted(self.gamma.matrix, omega), (self.Z * conj(omega).unsqueeze(1)).sum(2), G)


def fewest_blocks(s: System) -> int:
    """The K below which stage I has fewer equations than unknowns; Ω has rank M_T·M_R at most."""
    columns = s.M_T * s.N
    rank = min(min(s.T, s.M_T) * s.M_R, columns)
    return -(-columns * (rank + s.I - 1) // (s.I * rank))
