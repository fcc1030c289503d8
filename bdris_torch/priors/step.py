"""One channel's step under a `Prior`, and what the rest of the sweep may learn from it."""

from typing import NamedTuple

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from bdris_torch.algebra import conj, diagonal, energy, identity_like, inner, positive
from bdris_torch.fidelity.equations import Move, NormalEquations
from bdris_torch.fidelity.problem import Problem
from bdris_torch.priors.base import Likelihood, Posterior, Prior
from bdris_torch.priors.density import Density
from bdris_torch.priors.views import View
from bdris_torch.shapes import FactorX, Flags, Numbers, Rows, Weights
from bdris_torch.solves import solve_hermitian

Doubt = Float[Tensor, "trials 1 N"]
"""The error variance of a channel at each element, summed over its antennas and frames."""

DEVIATIONS = 3.0
"""By how many standard deviations the leftover of a step must exceed the noise before its prior is doubted."""


class Care(NamedTuple):
    """What a `wary_step` allows for.

    Attributes:
        noise: its variance.
        weight: the variance that the prior is weighed against, which a layer may have learned.
        ridge: what the errors of the other channel add to the normal matrix at each element.
        trusting: keep to the prior, however badly it fits.
    """

    noise: Numbers
    weight: Numbers
    ridge: Float[Tensor, "trials 1 N"]
    trusting: bool


class PriorStep(NamedTuple):
    """A `Posterior`, with the way back to the solver's terms.

    Attributes:
        amplitude: of the channel's entries, which the prior sees at unit power.
        slack: the white variance that the signal shows beyond the prior.
    """

    posterior: Posterior
    view: View
    amplitude: Weights
    slack: Float[Tensor, "draws 1 1"]

    def move(self, normal: NormalEquations) -> Move:
        rows = self.view.hide(self.posterior.mean.reshape(normal.x.shape) * self.amplitude)
        return Move(normal, rows - normal.x, self.posterior.ok.view(len(rows), -1).all(1))

    def stiffness(self, x: Rows, N: int, groups: int) -> Complex[Tensor, "trials groups groups"]:
        """Q such that the prior's penalty is d·Q·dᴴ when each group of elements in the channel x is scaled by d."""
        index = torch.arange(x.shape[-1], device=x.device) % N // (N // groups)
        masks = (index == torch.arange(groups, device=x.device).unsqueeze(1)).to(x)
        parts = self.view.show((x / self.amplitude).unsqueeze(1) * masks.unsqueeze(1))
        side = self.view.shape[0] * self.view.shape[1]
        draws = parts.reshape(len(x), groups, -1, side).transpose(1, 2).reshape(len(self.slack), -1, groups, side)
        white = self.posterior.whiten(draws, self.slack.unsqueeze(1)).reshape(len(x), -1, groups, side)
        return (white @ conj(white).mT).sum(1)


def doubt_of(step: PriorStep | None, like: Doubt | None, problem: Problem) -> Doubt | None:
    """What a step leaves, if a solver keeps one `like` it. Elements whose scales the data tie together share theirs."""
    if like is None or step is None or step.posterior.covariance is None:
        return None if like is None else torch.zeros_like(like)
    variances = diagonal(step.view.hide(conj(step.view.hide(step.posterior.covariance())).mT))
    groups = problem.fit.groups
    pooled = variances.reshape(len(like), -1, groups, like.shape[-1] // groups).mean(-1).sum(1, keepdim=True)
    return (pooled.clamp_min(0) * step.amplitude.square()).repeat_interleave(like.shape[-1] // groups, -1)


def as_ridge(doubt: Doubt | None, X: FactorX, problem: Problem) -> Doubt | None:
    """What these errors of one channel add to the normal matrix of the other."""
    return None if doubt is None else doubt * (problem.fit.blocks / X.shape[-1] * energy(X, 2)).view(-1, 1, 1)


def plain_step(prior: Prior, view: View, normal: NormalEquations, problem: Problem, noise: Numbers) -> PriorStep:
    """The prior's posterior as if the other factors were right. A has unit power, and G that of the signal."""
    amplitude = _plain_amplitude(view, problem, noise)
    likelihood = _evidence(view, normal.matrix.full, normal.rhs, noise, amplitude)
    return PriorStep(prior.posterior(likelihood), view, amplitude, torch.zeros_like(likelihood.noise))


def penalty(prior: Density, view: View, x: Rows, problem: Problem, noise: Numbers) -> Numbers:
    """What a Gaussian prior adds to the residual energy of a channel x, as `plain_step` weighs it."""
    draws = view.show(x / _plain_amplitude(view, problem, noise)).reshape(len(x), 1, -1, prior.side)
    return noise * energy(prior.distribution().to(x).whiten(draws, 0.0), 3)


def wary_step(prior: Prior, view: View, normal: NormalEquations, problem: Problem, care: Care) -> PriorStep:
    """As `plain_step`, but it takes neither the other channel nor the prior to be exactly right."""
    matrix, (noise, weight, ridge, trusting) = normal.matrix.full, care
    amplitude = _amplitude_of_G(normal, problem, noise) if view.name == "G" else torch.ones_like(noise).view(-1, 1, 1)
    ridge = ridge.repeat(1, 1, matrix.shape[-1] // ridge.shape[-1])
    matrix = matrix + (ridge if matrix.ndim == 3 else ridge.unsqueeze(1)) * identity_like(matrix)
    likelihood = _evidence(view, matrix, normal.rhs, weight, amplitude)
    posterior = prior.posterior(likelihood)
    if trusting:
        return PriorStep(posterior, view, amplitude, torch.zeros_like(likelihood.noise))
    noise = (noise.view(-1, 1, 1) / amplitude.square()).repeat_interleave(len(likelihood.rhs) // len(noise), 0)
    change, slack, ok = _beyond_prior(likelihood._replace(noise=noise), posterior.mean)
    return PriorStep(posterior._replace(mean=posterior.mean + change, ok=posterior.ok & ok), view, amplitude, slack)


def _evidence(view: View, matrix: Tensor, rhs: Rows, noise: Numbers, amplitude: Weights) -> Likelihood:
    matrix = conj(view.adjoint(conj(view.adjoint(matrix)).mT)).mT
    rhs, noise = view.adjoint(rhs) * amplitude.reciprocal(), noise.view(-1, 1, 1) / amplitude.square()
    if matrix.ndim == 4:  # fresh symbols give each frame a matrix of its own, so each goes as a trial
        matrix, noise = matrix.flatten(0, 1), noise.repeat_interleave(matrix.shape[1], 0)
        rhs = rhs.reshape(len(matrix), 1, -1)
    return Likelihood(matrix, rhs, noise, view.name, view.shape)


def _plain_amplitude(view: View, problem: Problem, noise: Numbers) -> Weights:
    return (problem.signal_share(noise).sqrt() if view.name == "G" else torch.ones_like(noise)).view(-1, 1, 1)


def _amplitude_of_G(normal: NormalEquations, problem: Problem, noise: Numbers) -> Weights:
    """That at which the present G would explain the signal's energy. A design for a site gathers more than most."""
    share = problem.signal_share(noise)
    explained = positive(inner(normal.x, normal.rhs - normal.gradient))
    variance = problem.fit.energy * energy(normal.x, 2) / normal.x[0].numel() / explained
    return (share * variance.clamp(1e-3, 1e3)).sqrt().view(-1, 1, 1)


def _beyond_prior(likelihood: Likelihood, mean: Rows) -> tuple[Rows, Weights, Flags]:
    """Where the equations are left further from solved than noise explains, add a white part of the variance shown.

    This keeps a prior that is wrong for a channel from holding the estimate far from what the signal says.
    """
    (matrix, rhs, noise), rows = likelihood[:3], mean.shape[1]
    leftover = rhs - mean @ matrix
    squares, trace = positive(energy(matrix, 2)).view(-1, 1, 1), diagonal(matrix).sum(-1, keepdim=True)
    expected = noise * (rows * trace + DEVIATIONS * (rows * squares).sqrt())
    slack = (energy(leftover, 2).view(-1, 1, 1) - expected).clamp_min(0) / (rows * squares)
    change, ok = solve_hermitian(matrix * slack, leftover * slack, positive(noise))
    return change, slack, ok
