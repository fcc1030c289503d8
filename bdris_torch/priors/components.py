"""The exact posterior under one or several zero-mean Gaussians, each of a few strong directions above a white floor."""

import math
from functools import partial
from typing import NamedTuple

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from bdris_torch.algebra import conj, diagonal, energy, identity_like, positive
from bdris_torch.priors.base import Likelihood, Posterior, surface_moment
from bdris_torch.shapes import Flags
from bdris_torch.solves import cholesky, inverse_factor, solve_hermitian
from bdris_torch.system.randomness import Random


class Components(NamedTuple):
    """A flattened draw is w·roots[c] + √floor·z, where w and z are white and c has the probability softmax(logits).

    Attributes:
        roots: orthogonal directions, each as long as the deviation along it.
        floor: None if they span all there is.
    """

    roots: Complex[Tensor, "components rank side"]
    floor: Float[Tensor, ""] | None
    logits: Float[Tensor, " components"]

    def to(self, like: Tensor) -> "Components":
        floor = None if self.floor is None else self.floor.to(like.real)
        return Components(self.roots.to(like), floor, self.logits.to(like.real))

    def posterior(self, likelihood: Likelihood) -> Posterior:
        """Integrate z out, which all components share, and solve for each component's w with a ridge.

        The covariance and the whitening are those of each draw's most probable component.
        """
        roots, (trials, _, n) = self.roots, likelihood.rhs.shape
        floor = None if self.floor is None else _Floor.of(likelihood, self.floor)
        matrix, rhs, noise = floor.likelihood[:3] if floor else likelihood[:3]
        count, rank, side = roots.shape
        adjoint = conj(roots).mT
        image = (roots.reshape(-1, n) @ matrix).view(trials, count, rank, side).transpose(0, 1)
        matrices = (image.reshape(count, -1, side) @ adjoint).view(count, trials, rank, rank)
        targets = (rhs.reshape(-1, side) @ adjoint).view(count, trials, -1, rank)
        if count == 1:
            white, ok = solve_hermitian(matrices[0], targets[0], noise)
            mean, chosen, own = white @ roots[0], roots.unsqueeze(0), matrices[0].unsqueeze(1)
        else:
            white, evidences, ok = _solve_each(matrices, targets, noise)
            shares = (evidences + self.logits[:, None, None]).softmax(0)
            mean = (white * shares.unsqueeze(-1)).movedim(0, -2).flatten(-2) @ roots.flatten(0, 1)
            best = shares.argmax(0)
            chosen, own = roots[best], matrices[best, torch.arange(trials, device=best.device).unsqueeze(1)]
        mean = mean.view(rhs.shape)

        def covariance() -> Tensor:
            scaled = solve_hermitian(own, conj(chosen).mT.expand(*own.shape[:2], -1, -1), noise.unsqueeze(1))[0]
            left, right = conj(scaled).mT.reshape(trials, -1, n), chosen.reshape(len(chosen), -1, n)
            total = conj(left).mT @ right * (noise * (targets.shape[2] / own.shape[1]))
            return floor.covariance(total) if floor else total

        whiten = self.whiten if count == 1 else partial(whitened, chosen, self.floor)
        if floor:
            return Posterior(floor.offset + mean @ floor.kept, ok & floor.ok, covariance, whiten)
        return Posterior(mean, ok, covariance, whiten)

    def whiten(self, draws: Tensor, slack: Tensor | float) -> Tensor:
        """Under the first component."""
        return whitened(self.roots[0], self.floor, draws, slack)

    def across_surface(self, name: str, shape: tuple[int, int]) -> Tensor:
        weighted = self.roots * self.logits.softmax(0).sqrt()[:, None, None]
        moment = surface_moment(weighted.reshape(-1, *shape), name)
        return moment if self.floor is None else moment + self.floor * identity_like(moment)

    def sample(self, count: int, random: Random) -> Complex[Tensor, "count side"]:
        own = self.to(torch.empty(0, dtype=random.dtype, device=random.device))
        edges = own.logits.softmax(0).cumsum(0)[:-1]
        roots = own.roots[torch.searchsorted(edges, random.uniform(count))] if len(edges) else own.roots
        draws = (random.normal(count, 1, roots.shape[1]) @ roots).squeeze(1)
        return draws if own.floor is None else draws + own.floor.sqrt() * random.normal(*draws.shape)


def whitened(roots: Tensor, floor: Tensor | None, draws: Tensor, slack: Tensor | float = 0.0) -> Tensor:
    """Draws (..., count, side) under the Gaussian of these roots (..., rank, side), with `slack` on its floor."""
    along, variances = draws @ conj(roots).mT, energy(roots).unsqueeze(-2)
    if floor is None:
        return along * (variances * (variances + slack)).rsqrt()
    floor = floor + slack
    total = variances + floor
    return (draws - (along / (total + (floor * total).sqrt())) @ roots) * floor.rsqrt()


def _solve_each(matrices: Tensor, targets: Tensor, noise: Tensor) -> tuple[Tensor, Tensor, Flags]:
    """Each component's coefficients, and the logarithm of its evidence for each draw, up to a constant."""
    factor, ok = cholesky(matrices, noise + _rounding(matrices))
    inverse = inverse_factor(factor)
    half = targets @ conj(inverse).mT
    return half @ inverse, energy(half) / positive(noise[:, 0]) - 2 * diagonal(factor).log().sum(-1), ok.all(0)


def _rounding(matrix: Tensor) -> Tensor:
    """A shift of the diagonal that outweighs the rounding errors of a positive semidefinite matrix."""
    level = diagonal(matrix).mean(-1, keepdim=True)
    return positive(8 * math.sqrt(matrix.shape[-1]) * torch.finfo(level.dtype).eps * level)


class _Floor(NamedTuple):
    """The likelihood about the rest of a channel once its white part is integrated out.

    Given that rest x, the whole has the mean offset + x·kept.
    """

    likelihood: Likelihood
    offset: Tensor
    kept: Tensor
    variance: Tensor
    ok: Flags

    @staticmethod
    def of(likelihood: Likelihood, variance: Tensor) -> "_Floor":
        identity, rounding = identity_like(likelihood.matrix), _rounding(likelihood.matrix)
        matrix, ridge = (
            likelihood.matrix + rounding * identity,
            torch.maximum(likelihood.noise / variance, 10 * rounding),
        )
        inverse, ok = solve_hermitian(matrix, identity, ridge)
        offset, kept = likelihood.rhs @ inverse, inverse * ridge
        rest = likelihood._replace(matrix=kept @ matrix, rhs=offset * ridge, noise=ridge * variance)
        return _Floor(rest, offset, kept, variance, ok)

    def covariance(self, of_rest: Tensor) -> Tensor:
        return self.kept @ of_rest @ self.kept + self.kept * (self.variance * self.offset.shape[1])
