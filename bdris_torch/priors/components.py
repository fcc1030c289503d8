"""The exact posterior of a channel under a mixture of zero-mean Gaussians. One Gaussian is a mixture of one.

A draw of the channel is flattened into a row x of `side` entries. Component c has a few strong directions, the rows
of R = roots[c], above a white floor that all components share:

    x = w·R + √floor·z,    w and z white,    P(c) = softmax(logits)[c].

The likelihood is in information form: a matrix M, a right-hand side b and a noise variance σ². Without a floor, the
posterior mean of w under one component is a ridge regression of only `rank` unknowns,

    ŵ = b·Rᴴ·(R·M·Rᴴ + σ²·I)⁻¹,

and that of x is the average of ŵ·R over the components, weighted by their posterior probabilities. A floor is
integrated out first, which leaves a likelihood of the same form (`_WithoutFloor`).

M is (n, n) and acts on each row of the likelihood alone. A draw of G is one such row, so n = side. The one draw of H
has M_R rows, so n = N.
"""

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
    """A mixture of Gaussians, each of low rank above a shared white floor.

    Attributes:
        roots: the orthogonal directions of each component, each as long as the standard deviation along it.
        floor: the white variance, or None if the directions span all there is.
        logits: the logarithms of the components' prior probabilities, up to a constant.
    """

    roots: Complex[Tensor, "components rank side"]
    floor: Float[Tensor, ""] | None
    logits: Float[Tensor, " components"]

    def to(self, like: Tensor) -> "Components":
        """In the precision and on the device of a complex tensor."""
        floor = None if self.floor is None else self.floor.to(like.real)
        return Components(self.roots.to(like), floor, self.logits.to(like.real))

    def posterior(self, likelihood: Likelihood) -> Posterior:
        """The exact posterior mean. The covariance and the whitening are those of each draw's likeliest component."""
        if self.floor is None:
            return self._posterior_of_strong_part(likelihood)
        reduced = _WithoutFloor.of(likelihood, self.floor)
        return reduced.with_floor(self._posterior_of_strong_part(reduced.likelihood))

    def _posterior_of_strong_part(self, likelihood: Likelihood) -> Posterior:
        """The posterior of w·R, given a likelihood of that part alone."""
        roots, noise = self.roots, likelihood.noise
        matrices, targets = _projected(likelihood, roots)
        if len(roots) == 1:
            coefficients, ok = solve_hermitian(matrices[0], targets[0], noise)
            mean = coefficients @ roots[0]
            likeliest_roots = roots.unsqueeze(0)
            likeliest_matrices = matrices[0].unsqueeze(1)
            whiten = partial(whitened, roots[0], self.floor)
        else:
            coefficients, log_evidence, ok = _solve_each(matrices, targets, noise)
            probabilities = (log_evidence + self.logits[:, None, None]).softmax(0)  # (components, trials, draws)
            weighted = coefficients * probabilities.unsqueeze(-1)
            mean = weighted.movedim(0, -2).flatten(-2) @ roots.flatten(0, 1)
            likeliest = probabilities.argmax(0)
            trial = torch.arange(len(likeliest), device=likeliest.device).unsqueeze(1)
            likeliest_roots = roots[likeliest]
            likeliest_matrices = matrices[likeliest, trial]
            whiten = partial(whitened, likeliest_roots, self.floor)

        draws = targets.shape[2]
        covariance = partial(_error_covariance, likeliest_matrices, likeliest_roots, likelihood, draws)
        return Posterior(mean.view(likelihood.rhs.shape), ok, covariance, whiten)

    def whiten(self, draws: Tensor, inflation: Tensor | float) -> Tensor:
        """`whitened` under the first component, which is the only one of a Gaussian prior."""
        return whitened(self.roots[0], self.floor, draws, inflation)

    def across_surface(self, name: str, shape: tuple[int, int]) -> Tensor:
        """The covariance between the elements, (N, N), as in `Prior.across_surface`."""
        probabilities = self.logits.softmax(0)
        weighted_roots = self.roots * probabilities.sqrt()[:, None, None]
        moment = surface_moment(weighted_roots.reshape(-1, *shape), name)
        if self.floor is None:
            return moment
        return moment + self.floor * identity_like(moment)

    def covariance(self) -> Complex[Tensor, "side side"]:
        """E[xᴴ·x] of a flattened draw x."""
        weighted_roots = (self.roots * self.logits.softmax(0).sqrt()[:, None, None]).flatten(0, 1)
        moment = conj(weighted_roots).mT @ weighted_roots
        if self.floor is None:
            return moment
        return moment + self.floor * identity_like(moment)

    def sample(self, count: int, random: Random) -> Complex[Tensor, "count side"]:
        """Flattened draws: a component for each, and then w·R + √floor·z."""
        roots, floor, logits = self.to(torch.empty(0, dtype=random.dtype, device=random.device))
        if len(roots) > 1:
            cumulative = logits.softmax(0).cumsum(0)[:-1]
            roots = roots[torch.searchsorted(cumulative, random.uniform(count))]
        draws = (random.normal(count, 1, roots.shape[1]) @ roots).squeeze(1)
        if floor is None:
            return draws
        return draws + floor.sqrt() * random.normal(*draws.shape)


def whitened(roots: Tensor, floor: Tensor | None, draws: Tensor, inflation: Tensor | float = 0.0) -> Tensor:
    """A linear map of each draw x whose energy is x·C⁻¹·xᴴ, for the covariance C = Rᴴ·R + (floor + inflation)·I.

    The rows of R are orthogonal, so C has the variance ‖R[j]‖² + floor + inflation along row j, and no matrix needs
    to be inverted.

    Args:
        roots: R, (..., rank, side).
        floor: the white variance, or None if R is square.
        draws: (..., count, side).
        inflation: a white variance that widens the prior.
    """
    along = draws @ conj(roots).mT
    variances = energy(roots).unsqueeze(-2)
    if floor is None:
        return along * (variances * (variances + inflation)).rsqrt()
    # x·C^(−1/2): all of x is divided by √white, after its part along each direction has been shrunk.
    white = floor + inflation
    total = variances + white
    shrunk = draws - (along / (total + (white * total).sqrt())) @ roots
    return shrunk * white.rsqrt()


def _projected(likelihood: Likelihood, roots: Tensor) -> tuple[Tensor, Tensor]:
    """The normal equations of each component's coefficients w.

    Returns:
        R·M·Rᴴ as (components, trials, rank, rank), and b·Rᴴ as (components, trials, draws, rank).
    """
    trials, _, n = likelihood.rhs.shape
    components, rank, side = roots.shape
    adjoint = conj(roots).mT
    times_matrix = (roots.reshape(-1, n) @ likelihood.matrix).view(trials, components, rank, side).transpose(0, 1)
    matrices = times_matrix.reshape(components, -1, side) @ adjoint
    targets = likelihood.rhs.reshape(-1, side) @ adjoint
    return matrices.view(components, trials, rank, rank), targets.view(components, trials, -1, rank)


def _solve_each(matrices: Tensor, targets: Tensor, noise: Tensor) -> tuple[Tensor, Tensor, Flags]:
    """Each component's ridge regression, and how probable it makes the signal.

    With R·M·Rᴴ + σ²·I = L·Lᴴ and t = b·Rᴴ, the coefficients are t·L⁻ᴴ·L⁻¹, and up to a constant

        log p(signal | component) = ‖t·L⁻ᴴ‖² / σ² − 2·Σ log L[j, j].

    Returns:
        The coefficients (components, trials, draws, rank), that logarithm (components, trials, draws), and whether
        all of a trial's matrices could be factorised.
    """
    factor, ok = cholesky(matrices, noise + rounding_of(matrices))
    inverse = inverse_factor(factor)
    half_solved = targets @ conj(inverse).mT
    log_determinant = 2 * diagonal(factor).log().sum(-1)
    log_evidence = energy(half_solved) / positive(noise[:, 0]) - log_determinant
    return half_solved @ inverse, log_evidence, ok.all(0)


def _error_covariance(matrices: Tensor, roots: Tensor, likelihood: Likelihood, draws: int) -> Tensor:
    """The posterior covariance σ²·Rᴴ·(R·M·Rᴴ + σ²·I)⁻¹·R, summed over a trial's rows, as (trials, n, n).

    Args:
        matrices: R·M·Rᴴ of each draw's component, (trials, draws, rank, rank), or (trials, 1, ...) if all share one.
        roots: R of those components, (trials, draws, rank, side), or (1, 1, rank, side).
        likelihood: gives σ² and n.
        draws: how many a trial has.
    """
    noise = likelihood.noise
    trials, _, n = likelihood.rhs.shape
    adjoint = conj(roots).mT.expand(*matrices.shape[:2], -1, -1)
    solved, _ = solve_hermitian(matrices, adjoint, noise.unsqueeze(1))
    # Cut into rows of n entries, so that one product sums over the draws, the rank and the rows of a draw.
    left = conj(solved).mT.reshape(trials, -1, n)
    right = roots.reshape(len(roots), -1, n)
    draws_per_matrix = draws / matrices.shape[1]
    return conj(left).mT @ right * (noise * draws_per_matrix)


def rounding_of(matrix: Tensor) -> Tensor:
    """A shift of the diagonal that outweighs the rounding errors of a positive semidefinite matrix."""
    level = diagonal(matrix).mean(-1, keepdim=True)
    return positive(8 * math.sqrt(matrix.shape[-1]) * torch.finfo(level.dtype).eps * level)


class _WithoutFloor(NamedTuple):
    """The likelihood of the strong part s = w·R, once the white part of x = s + √floor·z is integrated out.

    With λ = σ²/floor and the shrinkage Q = λ·(M + λ·I)⁻¹, the likelihood of s has the matrix Q·M and the right-hand
    side b·Q. Given s, the channel has the mean b·(M + λ·I)⁻¹ + s·Q, and each row the covariance floor·Q.

    Attributes:
        likelihood: that of s.
        offset: b·(M + λ·I)⁻¹, (trials, rows, n).
        shrinkage: Q, (trials, n, n).
        floor: the white variance.
        ok: whether M + λ·I could be inverted.
    """

    likelihood: Likelihood
    offset: Tensor
    shrinkage: Tensor
    floor: Tensor
    ok: Flags

    @staticmethod
    def of(likelihood: Likelihood, floor: Tensor) -> "_WithoutFloor":
        identity = identity_like(likelihood.matrix)
        rounding = rounding_of(likelihood.matrix)
        matrix = likelihood.matrix + rounding * identity
        ridge = torch.maximum(likelihood.noise / floor, 10 * rounding)  # λ, kept above rounding if there is no noise
        inverse, ok = solve_hermitian(matrix, identity, ridge)
        offset = likelihood.rhs @ inverse
        shrinkage = inverse * ridge
        of_strong_part = likelihood._replace(matrix=shrinkage @ matrix, rhs=offset * ridge, noise=ridge * floor)
        return _WithoutFloor(of_strong_part, offset, shrinkage, floor, ok)

    def with_floor(self, strong: Posterior) -> Posterior:
        """The posterior of the whole channel, from that of its strong part."""

        def covariance() -> Tensor:
            assert strong.covariance is not None
            rows = self.offset.shape[1]
            return self.shrinkage @ strong.covariance() @ self.shrinkage + self.shrinkage * (self.floor * rows)

        mean = self.offset + strong.mean @ self.shrinkage
        return Posterior(mean, strong.ok & self.ok, covariance, strong.whiten)
