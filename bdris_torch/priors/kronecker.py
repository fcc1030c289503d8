"""The posterior of H under a covariance that is a Kronecker product: one N×N solve for each antenna."""

from typing import NamedTuple

from jaxtyping import Complex
from torch import Tensor

from bdris_torch.algebra import conj, energy, kronecker
from bdris_torch.priors.base import Likelihood, Posterior, surface_moment
from bdris_torch.priors.components import Components
from bdris_torch.solves import solve_hermitian
from bdris_torch.system.randomness import Random


class Kronecker(NamedTuple):
    """A draw is leftᵀ·Z·right for a white matrix Z. Each root has orthogonal rows."""

    left: Complex[Tensor, "rows rows"]
    right: Complex[Tensor, "columns columns"]

    def to(self, like: Tensor) -> "Kronecker":
        return Kronecker(self.left.to(like), self.right.to(like))

    def posterior(self, likelihood: Likelihood) -> Posterior:
        left, right = self
        if likelihood.name == "G":  # whose equations couple all its entries anyway
            roots = kronecker(left.unsqueeze(0), right.unsqueeze(0))
            return Components(roots, None, left.real.new_zeros(1)).posterior(likelihood)._replace(whiten=self.whiten)
        adjoint = conj(right).mT
        strengths, noise = energy(left).view(-1, 1, 1), likelihood.noise.unsqueeze(1)
        matrices = (right @ likelihood.matrix @ adjoint).unsqueeze(1) * strengths
        white, ok = solve_hermitian(matrices, (conj(left) @ likelihood.rhs @ adjoint).unsqueeze(2), noise)

        def covariance() -> Tensor:
            scaled = solve_hermitian(matrices, adjoint.expand(matrices.shape), noise)[0]
            return (scaled * strengths * noise).sum(1) @ right

        return Posterior(left.mT @ white.squeeze(2) @ right, ok.all(1), covariance, self.whiten)

    def across_surface(self, name: str, shape: tuple[int, int]) -> Tensor:
        antennas, surface = self if name == "H" else self[::-1]
        return surface_moment(surface.unsqueeze(1), "H") * energy(antennas).mean()

    def sample(self, count: int, random: Random) -> Complex[Tensor, "count side"]:
        white = random.normal(count, len(self.left), len(self.right))
        return (self.left.to(white).mT @ white @ self.right.to(white)).flatten(1)

    def whiten(self, draws: Tensor, slack: Tensor | float) -> Tensor:
        left, right = self
        along = ((draws.unflatten(-1, (len(left), -1)) @ conj(right).mT).mT @ conj(left).mT).flatten(-2)
        variances = (energy(right).unsqueeze(1) * energy(left)).flatten()
        return along * (variances * (variances + slack)).rsqrt()
