"""Covariances from samples. Held-out samples choose how far each is trusted."""

import torch
from jaxtyping import Complex
from torch import Tensor

from bdris_torch.algebra import conj, energy, gram, power
from bdris_torch.errors import BdrisError
from bdris_torch.priors.base import Samples
from bdris_torch.priors.components import Components
from bdris_torch.priors.order import first_of
from bdris_torch.system.randomness import Random

MAX_SIDE = 4096
MOST_SAMPLES = 4000
MAX_FIT_ENTRIES = 1 << 27
LOWEST_FLOOR = 1e-5
OUTLIERS = 0.1
"""The share of held-out samples that need not be likely. A step widens its prior for those."""
BORROWED = (2.0, 0.5, 8.0)
"""How many samples' worth of the whole set each component's moment includes. The first serves for clustering."""
SMALLER_FORMS = "Fit a GaussianPrior with a rank or with kronecker=True to samples, or use Tucker(ridge=1)."


def second_moment(samples: Tensor, held_out: Tensor) -> Tensor:
    """E[x·xᴴ] of flattened matrices, with the diagonal loading under which `held_out` is most likely."""
    check_side(samples[0].numel())
    x, fresh = (stack.flatten(1).cpu().to(torch.complex128) for stack in (samples, held_out))
    moment = gram(x) / len(x)
    values, vectors = torch.linalg.eigh(moment)
    loadings = torch.logspace(-7, 0, 29, dtype=values.dtype)[:, None]
    variances = (1 - loadings) * values.clamp_min(0) + loadings * values.mean()
    misfit = (power(fresh @ conj(vectors)).mean(0) / variances + variances.log()).sum(-1)
    return vectors * variances[misfit.argmin()] @ vectors.mH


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


def fit_components(samples: Samples, count: int, rank: int) -> Components:
    """A mixture of so many Gaussians of this rank, by expectation maximisation. Nothing of side × side is formed.

    Noisy samples are fitted with their noise made white. That is then taken off every variance, and a direction
    is dropped if noise alone would show one as strong in so few samples.
    """
    deviation = 1.0 if samples.noise is None else samples.noise.flatten().sqrt()
    check_components(count, rank, len(samples.train), samples.train[0].numel())
    x, fresh = (first_of(stack, MOST_SAMPLES).flatten(1) / deviation for stack in samples[:2])
    side, level = x.shape[1], power(x).mean()
    count, rank = min(count, len(x)), min(rank, side, len(x))
    shares = _seeded_shares(x, count)
    directions = torch.linalg.qr(Random("directions", dtype=x.dtype).normal(count, side, rank)).Q.mT
    # A component of high rank explains whichever samples it starts with, so the rank is raised by stages.
    for used in (1, 2, 4, rank) if count > 1 else (rank,):
        for _ in range(6 if count > 1 else 12):
            directions, variances = _refined(x, shares, directions, BORROWED[0])
            floor = ((level * side - variances[:, :used].sum(1)) @ shares.mean(1) / side).clamp_min(1e-4 * level)
            along = power(x @ conj(directions[:, :used]).mT)
            shares = _log_densities(x, along, variances[:, :used], floor, shares.mean(1)).softmax(0)

    floors = (samples.noise is not None) + level * torch.logspace(0, -5, 21, dtype=level.dtype)
    weights = shares.mean(1).clamp_min(0.1 / len(x))
    candidates = []
    for borrowed in BORROWED if count > 1 else BORROWED[:1]:
        for _ in range(3):
            directions, variances = _refined(x, shares, directions, borrowed)
        along = power(fresh @ conj(directions).mT)
        for floor in floors:
            densities = _log_densities(fresh, along, variances, floor, weights).logsumexp(0)
            score = float(densities.sort().values[int(OUTLIERS * len(fresh)) :].sum())
            candidates.append((score, floor, directions, variances))
    _, floor, directions, variances = max(candidates, key=lambda candidate: candidate[0])

    if samples.noise is not None:
        edge = (1 + (side / (weights * len(x))).sqrt()).square().unsqueeze(1)
        variances = variances.where(variances > edge, 0)
    roots = directions * (variances - floor).clamp_min(0).sqrt().unsqueeze(-1) * deviation
    if samples.noise is not None:
        _, lengths, directions = torch.linalg.svd(roots, full_matrices=False)
        roots, floor = directions * lengths.unsqueeze(-1), (floor - 1) / samples.noise.reciprocal().mean()
    roots = roots[:, : max(1, int((energy(roots) > LOWEST_FLOOR).sum(1).max()))]
    return Components(roots, floor.clamp_min(LOWEST_FLOOR), weights.log())


def _seeded_shares(x: Complex[Tensor, "count side"], components: int) -> Tensor:
    """Each sample goes to the nearest of some seeds, drawn far apart as in k-means++."""
    unit, closeness = x * energy(x).clamp_min(1e-30).rsqrt().unsqueeze(1), x.real.new_zeros(1, len(x))
    for draw in Random("seeds", dtype=x.dtype).uniform(components):
        distances = (1 - closeness.amax(0)).clamp_min(1e-12).cumsum(0)
        seed = unit[torch.searchsorted(distances, draw * distances[-1])]
        closeness = torch.cat([closeness, power(unit @ conj(seed)).unsqueeze(0)])
    return (30 * closeness[1:]).softmax(0)


def _refined(x: Tensor, shares: Tensor, directions: Tensor, borrowed: float) -> tuple[Tensor, Tensor]:
    """One subspace iteration towards each component's strongest directions, and the variances along them."""
    weights = shares + borrowed / len(x)
    weights = (weights / weights.sum(1, keepdim=True)).unsqueeze(1)
    along = (directions.flatten(0, 1) @ conj(x).mT).view(*directions.shape[:2], -1)
    _, variances, directions = torch.linalg.svd((along * weights) @ x, full_matrices=False)
    return directions, variances


def _log_densities(x: Tensor, along: Tensor, variances: Tensor, floor: Tensor, weights: Tensor) -> Tensor:
    """Of each component and sample together, (components, count), from the energy `along` each direction."""
    variances = torch.maximum(variances, floor).unsqueeze(1)
    misfit = energy(x) / floor - (along * (1 / floor - 1 / variances)).sum(-1)
    return weights.log().unsqueeze(1) - misfit - (variances / floor).log().sum(-1) - x.shape[1] * floor.log()
