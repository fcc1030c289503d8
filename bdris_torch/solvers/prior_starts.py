"""What built-in priors contribute to a start: the free scales, or a second start altogether."""

from typing import Any

import torch
from torch import Tensor, nn

from bdris_torch.algebra import conj, diagonal, generic_vector, gram, identity_like, positive, power
from bdris_torch.fidelity.factors import Factors, run_energies, scaled, to_unit_power, with_unit_A
from bdris_torch.fidelity.interface import Fidelity
from bdris_torch.fidelity.problem import Problem, residual_at
from bdris_torch.priors.base import Prior, shape_of_draw
from bdris_torch.priors.gaussian import GaussianPrior
from bdris_torch.solvers.bayes import gaussian_penalty, posterior_of, usual_amplitude
from bdris_torch.solvers.loop import Solution
from bdris_torch.solvers.views import channel_view
from bdris_torch.trees import where

SQUARINGS, PHASE_STEPS = 4, 3


def surface_covariances(problem: Problem[Any], for_H: nn.Module | None, for_G: nn.Module | None) -> list[Tensor]:
    """The covariances of A and of G across the surface, (N, N), at unit power. They are white without a prior."""
    covariances = []
    for channel, prior in (("H", for_H), ("G", for_G)):
        view = channel_view(channel, problem)
        known = None
        if isinstance(prior, Prior):
            known = prior.across_surface(channel, shape_of_draw(prior, channel, view.shape))
        if known is None:
            covariances.append(identity_like(problem.static.S))
        else:
            known = view.across_surface(known.to(problem.static.S))
            covariances.append(known / diagonal(known).mean())
    return covariances


def with_likely_scales(at: Factors, of_A: Tensor, of_G: Tensor, scales: int) -> Factors:
    """Choose the free scales d so that A and G look most like draws with these covariances across the surface.

    The magnitudes of d give G's elements their expected powers. The phases maximise d·Q·dᴴ, the correlation of the two
    channels with their covariances: first by the leading eigenvector of Q, and then by a few steps of unit modulus.
    """
    if scales == 1:
        return with_unit_A(at)
    expected = diagonal(of_G).view(1, 1, scales, -1).sum(-1)
    _, in_G = run_energies(at, scales)
    at = scaled(at, (positive(in_G) / expected).sqrt())

    Q = _correlation(at.A, of_A) + conj(_correlation(at.streams.flatten(1, 2), of_G))
    Q = Q.unflatten(1, (scales, -1)).unflatten(-1, (scales, -1)).sum((2, 4))
    weights = positive(diagonal(Q)).rsqrt()
    Q = Q * (weights * weights.mT)
    raised = Q
    for _ in range(SQUARINGS):
        raised = raised @ raised
        raised = raised / positive(diagonal(raised).sum(-1, keepdim=True))
    phases = _phases(generic_vector(scales, Q).view(1, 1, -1) @ raised)
    for _ in range(PHASE_STEPS):
        phases = _phases(phases @ Q)
    return with_unit_A(scaled(at, phases))


def strongest_start(problem: Problem[Fidelity], X: Tensor, for_H: GaussianPrior, for_G: GaussianPrior) -> Factors:
    """Start from the direction in which the prior of H has most variance, and the G that goes with it and with X."""
    s = problem.system
    H = for_H.strongest().to(X).view(1, s.M_R, s.N)
    A, _ = to_unit_power(channel_view("H", problem).hide(H))
    at = Factors(A.expand(len(X), -1, -1), X, X.new_zeros(len(X), s.I, s.M_T * s.N))
    equations, noise = problem.fidelity.for_G(at), problem.first_noise()
    posterior = posterior_of(for_G, channel_view("G", problem), equations, noise, usual_amplitude("G", problem, noise))
    return at._replace(G=posterior.update(equations).value)


def more_probable(
    problem: Problem[Fidelity], first: Solution, second: Solution, for_H: GaussianPrior, for_G: GaussianPrior
) -> Solution:
    """In each trial the solution with the smaller sum of residual energy and penalties. The sweeps of both count."""
    residuals = [residual_at(problem, solution.factors) for solution in (first, second)]
    noise = problem.noise(torch.minimum(*residuals), problem.system.unknowns).variance
    costs = []
    for residual, (A, _, G) in zip(residuals, (first.factors, second.factors), strict=True):
        penalty = gaussian_penalty(for_H, "H", A, problem, noise) + gaussian_penalty(for_G, "G", G, problem, noise)
        costs.append(residual + penalty)
    first_is_better = (costs[0] <= costs[1]) | second.failed
    best = where(first_is_better, first._replace(state=None, problem=None), second)
    return best._replace(iterations=first.iterations + second.iterations, problem=first.problem)


def _correlation(rows: Tensor, covariance: Tensor) -> Tensor:
    """gram(rows) ∘ covariance, for rows at unit power."""
    return gram(rows) * covariance / positive(power(rows).mean((1, 2), keepdim=True))


def _phases(x: Tensor) -> Tensor:
    return x.where(x.bool(), 1).sgn()
