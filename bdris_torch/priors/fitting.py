"""Covariances and mixtures, fitted to samples of a channel. Held-out samples choose how far each fit is trusted.

Each sample is flattened into a row x of `side` entries.
"""

from typing import NamedTuple

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from bdris_torch.algebra import conj, energy, gram, power
from bdris_torch.errors import BdrisError
from bdris_torch.priors.base import Samples
from bdris_torch.priors.components import Components
from bdris_torch.priors.order import first_of
from bdris_torch.system.randomness import Random

MAX_SIDE = 4096
"""The limit on the side of a covariance that is held whole."""
MAX_FIT_ENTRIES = 1 << 27
"""The limit on the largest array of `fit_components`: 2 GiB."""
MOST_SAMPLES = 4000
"""`fit_components` reads no more samples than this, and as many held-out ones."""
LOWEST_FLOOR = 1e-5
"""The least white variance of a prior, whose entries have unit mean power."""
OUTLIERS = 0.1
"""The share of held-out samples that need not be likely. A receiver inflates the covariance for such channels."""
SHRINKAGES = (2.0, 0.5, 8.0)
"""How many samples' worth of the whole set a component's covariance may include. The first serves for clustering."""
SMALLER_FORMS = "Fit a GaussianPrior with a rank or with kronecker=True to samples, or use Tucker(ridge=1)."


def second_moment(samples: Tensor, held_out: Tensor) -> Tensor:
    """E[x·xᴴ] of flattened matrices, (side, side), with the diagonal loading under which `held_out` is most likely.

    The sample covariance C becomes (1 − α)·C + α·mean(diag C)·I, for the best of 29 values of α from 10⁻⁷ to 1.
    """
    check_side(samples[0].numel())
    x = samples.flatten(1).cpu().to(torch.complex128)
    others = held_out.flatten(1).cpu().to(torch.complex128)
    values, vectors = torch.linalg.eigh(gram(x) / len(x))

    loadings = torch.logspace(-7, 0, 29, dtype=values.dtype)[:, None]
    variances = (1 - loadings) * values.clamp_min(0) + loadings * values.mean()  # (loadings, side)
    held_out_variances = power(others @ conj(vectors)).mean(0)
    negative_log_likelihood = (held_out_variances / variances + variances.log()).sum(-1)
    best = variances[negative_log_likelihood.argmin()]
    return vectors * best @ vectors.mH


def check_side(side: int, remedy: str = SMALLER_FORMS) -> None:
    """Refuse a covariance that is too large to be held whole."""
    if side > MAX_SIDE:
        raise BdrisError(f"A covariance of side {side} is past the limit of {MAX_SIDE}. {remedy}")


def check_components(components: int, rank: int, samples: int, side: int) -> None:
    """Refuse a fit by `fit_components` whose largest array would be too large."""
    samples = min(samples, MOST_SAMPLES)
    entries = min(components, samples) * min(rank, side, samples) * max(side, samples)
    if entries > MAX_FIT_ENTRIES:
        raise BdrisError(
            f"Fitting {components} component(s) of rank {rank} to {samples} samples of {side} entries needs an array "
            f"of {entries:.2g} numbers, and the limit is {MAX_FIT_ENTRIES:.2g}. Lower the rank or the components."
        )


class _Mixture(NamedTuple):
    """A mixture while it is being fitted.

    Attributes:
        directions: the orthonormal strong directions of each component, strongest first.
        variances: the whole variance along each, the floor included.
        floor: the variance along all other directions.
        weights: the prior probability of each component.
    """

    directions: Complex[Tensor, "components rank side"]
    variances: Float[Tensor, "components rank"]
    floor: Float[Tensor, ""]
    weights: Float[Tensor, " components"]


def fit_components(samples: Samples, count: int, rank: int) -> Components:
    """A mixture of `count` Gaussians of this rank, by expectation maximisation. Nothing of side × side is formed.

    This is a mixture of probabilistic principal component analysers with one shared floor. Noisy samples are fitted
    with their noise made white, and the noise is then taken off the variances.
    """
    side = samples.train[0].numel()
    check_components(count, rank, len(samples.train), side)
    x = first_of(samples.train, MOST_SAMPLES).flatten(1)
    held_out = first_of(samples.held_out, MOST_SAMPLES).flatten(1)
    noise_floor = 0
    if samples.noise is not None:
        deviation = samples.noise.flatten().sqrt()
        x, held_out = x / deviation, held_out / deviation
        noise_floor = 1

    responsibilities, directions = _clustered(x, min(count, len(x)), min(rank, side, len(x)))
    mixture = _most_likely(x, held_out, responsibilities, directions, noise_floor)
    if samples.noise is None:
        roots, floor = _roots_above_floor(mixture), mixture.floor
    else:
        roots, floor = _without_noise(mixture, samples.noise, len(x))

    rank_in_use = int((energy(roots) > LOWEST_FLOOR).sum(1).max())
    return Components(roots[:, : max(1, rank_in_use)], floor.clamp_min(LOWEST_FLOOR), mixture.weights.log())


def _clustered(x: Complex[Tensor, "count side"], components: int, rank: int) -> tuple[Tensor, Tensor]:
    """Expectation maximisation, with one subspace iteration in each M-step.

    Returns:
        The responsibilities P(component | sample), (components, count), and the components' directions,
        (components, rank, side).
    """
    side, level = x.shape[1], power(x).mean()
    responsibilities = _seeded_responsibilities(x, components)
    directions = torch.linalg.qr(Random("directions", dtype=x.dtype).normal(components, side, rank)).Q.mT

    # A component of high rank explains whichever samples it starts with, so the rank is raised by stages.
    ranks = [rank] * 12
    if components > 1:
        ranks = [1] * 6 + [2] * 6 + [4] * 6 + [rank] * 6
    for used in ranks:
        directions, variances = _subspace_iteration(x, responsibilities, directions, SHRINKAGES[0])
        weights = responsibilities.mean(1)
        unexplained = level * side - variances[:, :used].sum(1)
        floor = (unexplained @ weights / side).clamp_min(1e-4 * level)
        mixture = _Mixture(directions[:, :used], variances[:, :used], floor, weights)
        along = power(x @ conj(mixture.directions).mT)
        responsibilities = _log_densities(x, along, mixture).softmax(0)
    return responsibilities, directions


def _most_likely(x: Tensor, held_out: Tensor, responsibilities: Tensor, directions: Tensor, lowest: float) -> _Mixture:
    """The mixture whose shrinkage and floor make the held-out samples most likely, their `OUTLIERS` left out.

    The floors that are tried lie above `lowest` by 10⁻⁵ to 1 times the mean power.
    """
    level = power(x).mean()
    floors = lowest + level * torch.logspace(0, -5, 21, dtype=level.dtype)
    weights = responsibilities.mean(1).clamp_min(0.1 / len(x))
    outliers = int(OUTLIERS * len(held_out))
    shrinkages = SHRINKAGES if len(weights) > 1 else SHRINKAGES[:1]  # one component is the whole set already

    candidates = []
    for shrinkage in shrinkages:
        for _ in range(3):
            directions, variances = _subspace_iteration(x, responsibilities, directions, shrinkage)
        along = power(held_out @ conj(directions).mT)
        for floor in floors:
            mixture = _Mixture(directions, variances, floor, weights)
            log_likelihoods = _log_densities(held_out, along, mixture).logsumexp(0)
            score = float(log_likelihoods.sort().values[outliers:].sum())
            candidates.append((score, mixture))
    _, best = max(candidates, key=lambda candidate: candidate[0])
    return best


def _roots_above_floor(mixture: _Mixture) -> Complex[Tensor, "components rank side"]:
    """Each direction, as long as the standard deviation that it has beyond the floor."""
    deviations = (mixture.variances - mixture.floor).clamp_min(0).sqrt()
    return mixture.directions * deviations.unsqueeze(-1)


def _without_noise(mixture: _Mixture, noise: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The roots and the floor of the channels, from a mixture of `count` samples whose noise was made white.

    In m samples of unit white noise the largest sample variance is about (1 + √(side/m))², the edge of the
    Marchenko-Pastur law. A direction that is no stronger is dropped.
    """
    side = mixture.directions.shape[-1]
    edge = (1 + (side / (mixture.weights * count)).sqrt()).square().unsqueeze(1)
    variances = mixture.variances.where(mixture.variances > edge, 0)
    roots = _roots_above_floor(mixture._replace(variances=variances)) * noise.flatten().sqrt()
    # Undoing the whitening has turned the rows, so they are made orthogonal again.
    _, lengths, directions = torch.linalg.svd(roots, full_matrices=False)
    floor = (mixture.floor - 1) / noise.reciprocal().mean()
    return directions * lengths.unsqueeze(-1), floor


def _seeded_responsibilities(x: Complex[Tensor, "count side"], components: int) -> Tensor:
    """A first clustering, (components, count). Each sample goes softly to the nearest of some seeds.

    The seeds are samples, drawn far apart as in k-means++. Nearness is |⟨x, y⟩|² of unit vectors, which no phase
    changes.
    """
    directions = x * energy(x).clamp_min(1e-30).rsqrt().unsqueeze(1)
    nearness = x.real.new_zeros(1, len(x))  # a row for each seed, after this row of zeros
    for draw in Random("seeds", dtype=x.dtype).uniform(components):
        cumulative_distance = (1 - nearness.amax(0)).clamp_min(1e-12).cumsum(0)
        seed = directions[torch.searchsorted(cumulative_distance, draw * cumulative_distance[-1])]
        nearness = torch.cat([nearness, power(directions @ conj(seed)).unsqueeze(0)])
    return (30 * nearness[1:]).softmax(0)


def _subspace_iteration(
    x: Tensor, responsibilities: Tensor, directions: Tensor, shrinkage: float
) -> tuple[Tensor, Tensor]:
    """One step towards the leading eigenvectors of each component's covariance C = Σ weight·xᴴ·x.

    Returns:
        The singular vectors of directions·C, (components, rank, side), and its singular values, which tend to the
        variances along them, (components, rank).
    """
    weights = responsibilities + shrinkage / len(x)
    weights = (weights / weights.sum(1, keepdim=True)).unsqueeze(1)
    along = (directions.flatten(0, 1) @ conj(x).mT).view(*directions.shape[:2], -1)
    _, variances, directions = torch.linalg.svd((along * weights) @ x, full_matrices=False)
    return directions, variances


def _log_densities(x: Tensor, along: Tensor, mixture: _Mixture) -> Tensor:
    """log p(component, sample) = log weight − x·C⁻¹·xᴴ − log det C, up to a constant, as (components, count).

    `along` is the energy of each sample along each of the mixture's directions, (components, count, rank).
    """
    floor, side = mixture.floor, x.shape[1]
    variances = torch.maximum(mixture.variances, floor).unsqueeze(1)
    distance = energy(x) / floor - (along * (1 / floor - 1 / variances)).sum(-1)
    log_weights = mixture.weights.log().unsqueeze(1)
    return log_weights - distance - (variances / floor).log().sum(-1) - side * floor.log()
