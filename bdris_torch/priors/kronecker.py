"""The posterior of a channel whose covariance is a Kronecker product: one factor for its rows, one for its columns.

A draw is Lᵀ·Z·R for a white matrix Z. The rows of L are orthogonal, and so are those of R. For H the likelihood
(M, B, σ²) acts on each of the M_R rows alone, so the rows of Z separate:

    Ẑ[j] = (conj(L)·B·Rᴴ)[j]·(‖L[j]‖²·R·M·Rᴴ + σ²·I)⁻¹.

That is one N×N solve for each antenna, where the whole covariance needs one of side M_R·N.
"""

from typing import NamedTuple

from jaxtyping import Complex
from torch import Tensor

from bdris_torch.algebra import conj, energy, kronecker
from bdris_torch.priors.base import Likelihood, Posterior, surface_moment
from bdris_torch.priors.components import Components
from bdris_torch.solves import solve_hermitian
from bdris_torch.system.randomness import Random


class Kronecker(NamedTuple):
    """The distribution of leftᵀ·Z·right for a white matrix Z. Each root has orthogonal rows."""

    left: Complex[Tensor, "rows rows"]
    right: Complex[Tensor, "columns columns"]

    def to(self, like: Tensor) -> "Kronecker":
        """In the precision and on the device of a complex tensor."""
        return Kronecker(self.left.to(like), self.right.to(like))

    def posterior(self, likelihood: Likelihood) -> Posterior:
        """The exact posterior."""
        if likelihood.name == "G":
            return self._posterior_as_one_gaussian(likelihood)
        left, right = self
        adjoint = conj(right).mT
        row_variances = energy(left).view(-1, 1, 1)
        noise = likelihood.noise.unsqueeze(1)
        matrices = (right @ likelihood.matrix @ adjoint).unsqueeze(1) * row_variances  # (trials, M_R, N, N)
        targets = (conj(left) @ likelihood.rhs @ adjoint).unsqueeze(2)  # (trials, M_R, 1, N)
        Z, ok = solve_hermitian(matrices, targets, noise)

        def covariance() -> Tensor:
            """Σ σ²·‖L[j]‖²·Rᴴ·(matrices[j] + σ²·I)⁻¹·R over the rows j."""
            solved, _ = solve_hermitian(matrices, adjoint.expand(matrices.shape), noise)
            return (solved * row_variances * noise).sum(1) @ right

        mean = left.mT @ Z.squeeze(2) @ right
        return Posterior(mean, ok.all(1), covariance, self.whiten)

    def _posterior_as_one_gaussian(self, likelihood: Likelihood) -> Posterior:
        """The likelihood of G couples all its entries, so nothing separates, and the root L ⊗ R is formed."""
        roots = kronecker(self.left.unsqueeze(0), self.right.unsqueeze(0))
        whole = Components(roots, floor=None, logits=self.left.real.new_zeros(1))
        return whole.posterior(likelihood)._replace(whiten=self.whiten)

    def across_surface(self, name: str, shape: tuple[int, int]) -> Tensor:
        """The covariance between the elements, (N, N), as in `Prior.across_surface`."""
        if name == "H":
            antennas, surface = self.left, self.right
        else:
            surface, antennas = self.left, self.right
        return surface_moment(surface.unsqueeze(1), "H") * energy(antennas).mean()

    def covariance(self) -> Complex[Tensor, "side side"]:
        """E[xᴴ·x] of a flattened draw x."""
        of_rows, of_columns = (conj(root).mT @ root for root in self)
        return kronecker(of_rows.unsqueeze(0), of_columns.unsqueeze(0))[0]

    def sample(self, count: int, random: Random) -> Complex[Tensor, "count side"]:
        """Flattened draws."""
        Z = random.normal(count, len(self.left), len(self.right))
        return (self.left.to(Z).mT @ Z @ self.right.to(Z)).flatten(1)

    def whiten(self, draws: Tensor, inflation: Tensor | float) -> Tensor:
        """As `components.whitened`, for flattened draws (..., side). Direction (i, j) is L[i] ⊗ R[j]."""
        left, right = self
        matrices = draws.unflatten(-1, (len(left), -1))
        along = ((matrices @ conj(right).mT).mT @ conj(left).mT).flatten(-2)
        variances = (energy(right).unsqueeze(1) * energy(left)).flatten()
        return along * (variances * (variances + inflation)).rsqrt()
