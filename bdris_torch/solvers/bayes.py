"""The update of a channel under a built-in `Prior`, which turns the step's whole normal equations into a posterior.

A prior describes a channel whose entries have unit mean power. The solver keeps A at that power, so G carries the
amplitude of the signal, which is divided out before the prior sees it.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from bdris_torch.algebra import conj, diagonal, energy, identity_like, positive
from bdris_torch.fidelity.equations import NormalEquations
from bdris_torch.fidelity.problem import Problem
from bdris_torch.priors.base import Likelihood, Posterior, Prior, shape_of_draw
from bdris_torch.priors.density import Density
from bdris_torch.priors.users import joint_posterior, to_users
from bdris_torch.shapes import Flags, Numbers, Rows, Weights
from bdris_torch.solvers.sweep import Context, Memory, State, Update
from bdris_torch.solvers.views import ChannelView, channel_view
from bdris_torch.solves import solve_hermitian

DEVIATIONS = 3.0
"""By how many standard deviations the equations must stay unsolved before the prior's covariance is inflated."""


class AssumedNoise(NamedTuple):
    """The variance that a prior is weighed against: temperature·σ² + on_model_error·max(0, σ̂² − σ²).

    It takes the place of a learned `Ridge`. Unless it is learned, it is σ².
    """

    temperature: Tensor | None = None
    on_model_error: Tensor | None = None

    def variance(self, context: Context) -> Numbers:
        noise = context.noise
        if self.temperature is None or self.on_model_error is None:
            return noise.variance
        return noise.variance * self.temperature + self.on_model_error * noise.model_error


class ChannelPosterior(NamedTuple):
    """A `Posterior`, with the way back to the rows that the solver holds.

    Attributes:
        amplitude: of the channel's entries, which the prior saw at unit power.
        inflation: the white variance that was added to the prior's covariance.
    """

    posterior: Posterior
    view: ChannelView
    amplitude: Weights
    inflation: Float[Tensor, "draws 1 1"]

    def update(self, equations: NormalEquations) -> Update:
        """The update to the posterior mean."""
        mean = self.view.hide(self.posterior.mean.reshape(equations.value.shape) * self.amplitude)
        ok = self.posterior.ok.view(len(mean), -1).all(1)
        return Update(equations, mean - equations.value, ok, posterior=self)

    def variance(self, N: int, scales: int) -> Float[Tensor, "trials 1 N"] | None:
        """At each element, summed over antennas and frames. Elements that share a free scale share this too."""
        if self.posterior.covariance is None:
            return None
        covariance = self.view.hide(conj(self.view.hide(self.posterior.covariance())).mT)
        by_run = diagonal(covariance).reshape(len(self.amplitude), -1, scales, N // scales)
        variance = by_run.mean(-1).sum(1, keepdim=True).clamp_min(0) * self.amplitude.square()
        return variance.repeat_interleave(N // scales, -1)

    def hessian(self, x: Rows, N: int, scales: int) -> Complex[Tensor, "trials scales scales"]:
        """Q such that the prior's penalty is d·Q·dᴴ when each run of elements of x is multiplied by its d."""
        trials, side = len(x), self.view.shape[0] * self.view.shape[1]
        run_of_column = torch.arange(x.shape[-1], device=x.device) % N // (N // scales)
        masks = (run_of_column == torch.arange(scales, device=x.device).unsqueeze(1)).to(x)
        runs_alone = self.view.show((x / self.amplitude).unsqueeze(1) * masks.unsqueeze(1))
        draws = runs_alone.reshape(trials, scales, -1, side).transpose(1, 2)
        draws = draws.reshape(len(self.inflation), -1, scales, side)
        white = self.posterior.whiten(draws, self.inflation.unsqueeze(1)).reshape(trials, -1, scales, side)
        return (white @ conj(white).mT).sum(1)


@dataclass(frozen=True)
class PosteriorMean:
    """The posterior mean of "H" or "G", as if the other factors were right.

    Under a Gaussian prior of covariance R that is the maximum a posteriori step, x = rhs·(matrix + σ²·R⁻¹)⁻¹.
    """

    channel: str
    prior: Prior
    assumed: AssumedNoise

    def __call__(self, equations: NormalEquations, context: Context, state: State) -> Update:
        amplitude = usual_amplitude(self.channel, context.problem, context.noise.variance)
        view = channel_view(self.channel, context.problem)
        return posterior_of(self.prior, view, equations, self.assumed.variance(context), amplitude).update(equations)


@dataclass(frozen=True)
class VariationalBayes:
    """As `PosteriorMean`, but it takes neither the other channel nor the prior to be exactly right.

    The normal matrix is replaced by its mean under the other channel's posterior. If that has the variance v[n] at
    element n, the diagonal grows by v[n]·K·‖X‖²/streams. That keeps a weak element from being overfitted.

    Attributes:
        inflate: whether to widen the prior where the signal contradicts it. See `_inflated`.
    """

    channel: str
    prior: Prior
    assumed: AssumedNoise
    inflate: bool

    def __call__(self, equations: NormalEquations, context: Context, state: State) -> Update:
        problem, noise = context.problem, context.noise.variance
        view = channel_view(self.channel, problem)
        if self.channel == "H":
            other_variance = state.memory.G.variance
            amplitude = torch.ones_like(noise).view(-1, 1, 1)
        else:
            other_variance = state.memory.A.variance
            amplitude = _amplitude_of_G(equations, problem, noise)

        matrix = equations.matrix.full
        if other_variance is not None:
            X = state.factors.X
            gain = energy(X, 2) * (problem.fidelity.blocks / X.shape[-1])
            matrix = _plus_diagonal(matrix, other_variance * gain.view(-1, 1, 1))
        likelihood = _likelihood(view, matrix, equations.rhs, self.assumed.variance(context), amplitude)
        posterior = joint_posterior(self.prior, likelihood)

        inflation = torch.zeros_like(likelihood.noise)
        if self.inflate:
            true_noise = noise.view(-1, 1, 1) / amplitude.square()
            true_noise = true_noise.repeat_interleave(len(likelihood.rhs) // len(noise), 0)
            mean, inflation, ok = _inflated(likelihood._replace(noise=true_noise), posterior.mean)
            posterior = posterior._replace(mean=mean, ok=posterior.ok & ok)

        result = ChannelPosterior(posterior, view, amplitude, inflation)
        variance = result.variance(problem.system.N, problem.fidelity.scales)
        return result.update(equations)._replace(memory=Memory(variance=variance))


def posterior_of(
    prior: Prior, view: ChannelView, equations: NormalEquations, noise: Numbers, amplitude: Weights
) -> ChannelPosterior:
    """The posterior of a channel of this amplitude, given its equations and this noise variance."""
    likelihood = _likelihood(view, equations.matrix.full, equations.rhs, noise, amplitude)
    return ChannelPosterior(joint_posterior(prior, likelihood), view, amplitude, torch.zeros_like(likelihood.noise))


def gaussian_penalty(prior: Density, channel: str, x: Rows, problem: Problem, noise: Numbers) -> Numbers:
    """σ²·x·R⁻¹·xᴴ: what a Gaussian prior on the channel x adds to the residual energy, as `PosteriorMean` weighs it."""
    view = channel_view(channel, problem)
    rows = view.show(x / usual_amplitude(channel, problem, noise))
    if channel == "G":
        rows = to_users(rows, shape_of_draw(prior, channel, view.shape))
    draws = rows.reshape(len(x), 1, -1, prior.side)
    return noise * energy(prior.distribution().to(x).whiten(draws, 0.0), 3)


def usual_amplitude(channel: str, problem: Problem, noise: Numbers) -> Weights:
    """That of the entries of H, which is one, or of G, which has the share of the signal that is not noise."""
    if channel == "H":
        return torch.ones_like(noise).view(-1, 1, 1)
    return problem.signal_share(noise).sqrt().view(-1, 1, 1)


def _amplitude_of_G(equations: NormalEquations, problem: Problem, noise: Numbers) -> Weights:
    """That at which the present G would explain the signal's energy. A design for a site gathers more than most."""
    mean_power = energy(equations.value, 2) / equations.value[0].numel()
    variance = mean_power * equations.constant / positive(equations.fitted())
    return (problem.signal_share(noise) * variance.clamp(1e-3, 1e3)).sqrt().view(-1, 1, 1)


def _plus_diagonal(matrix: Tensor, by_element: Float[Tensor, "trials 1 N"]) -> Tensor:
    """The matrix, or that of each frame, with a number for each element added to the diagonal for every stream."""
    added = by_element.repeat(1, 1, matrix.shape[-1] // by_element.shape[-1])
    if matrix.ndim == 4:
        added = added.unsqueeze(1)
    return matrix + added * identity_like(matrix)


def _likelihood(view: ChannelView, matrix: Tensor, rhs: Rows, noise: Numbers, amplitude: Weights) -> Likelihood:
    """The equations as a prior sees them: for the true channel, at unit power."""
    matrix = conj(view.adjoint(conj(view.adjoint(matrix)).mT)).mT
    rhs = view.adjoint(rhs) * amplitude.reciprocal()
    noise = noise.view(-1, 1, 1) / amplitude.square()
    if matrix.ndim == 4:  # fresh symbols give each frame a matrix of its own, so each frame goes as a trial
        noise = noise.repeat_interleave(matrix.shape[1], 0)
        matrix = matrix.flatten(0, 1)
        rhs = rhs.reshape(len(matrix), 1, -1)
    return Likelihood(matrix, rhs, noise, view.name, view.shape)


def _inflated(likelihood: Likelihood, mean: Rows) -> tuple[Rows, Weights, Flags]:
    """Covariance inflation, which keeps a prior that is wrong for a channel from holding its estimate back.

    Let e = rhs − mean·M. Noise alone gives ‖e‖² the mean σ²·rows·tr(M), and a white part of variance v that the prior
    lacks adds v·rows·‖M‖². So v is estimated from the excess, and the mean moves by e·(M + (σ²/v)·I)⁻¹.

    Returns:
        The new mean, v, and whether the solve worked.
    """
    matrix, noise, rows = likelihood.matrix, likelihood.noise, mean.shape[1]
    error = likelihood.rhs - mean @ matrix
    squares = rows * positive(energy(matrix, 2)).view(-1, 1, 1)
    trace = rows * diagonal(matrix).sum(-1, keepdim=True)
    from_noise = noise * (trace + DEVIATIONS * squares.sqrt())
    variance = (energy(error, 2).view(-1, 1, 1) - from_noise).clamp_min(0) / squares
    change, ok = solve_hermitian(matrix * variance, error * variance, positive(noise))
    return mean + change, variance, ok
