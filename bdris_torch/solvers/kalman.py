"""Kalman filters for a moving G. They know nothing of the surface: a frame reaches them as `Information`.

Each entry g of G is modelled as a damped oscillator that is driven by white noise, with time counted in frames:

    g'' + 2·ζ·ω·g' + ω²·g = noise,   ω = 2π·doppler / √2.

Its slope g' then has the same mean power as under Jakes' spectrum. The state is the row [g, g'] of all L = M_T·N
entries, with their full covariance, since a few blocks show some combinations of the entries and not others.
Unknowns are rows, so the covariance of an error e is E eᴴ·e.
"""

import math
from typing import NamedTuple

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from bdris_torch.algebra import diagonal, energy, identity_like, positive
from bdris_torch.shapes import Numbers, Rows
from bdris_torch.solves import cholesky, inverse_factor, solve_hermitian

DAMPING = 0.3
"""ζ. The errors hardly depend on it."""
SPEEDS = (0.5, 1.0, 2.0, 8.0)
"""One filter runs for each of these multiples of the Doppler shift. The last one catches a user who speeds up."""
SCORE_MEMORY = 0.8
"""The share of a filter's score that lasts from one call to the next."""
ADAPTATION = 0.15
"""The share of the way to the best filter that the Doppler shift goes in a call."""
SLOWEST, FASTEST = 1e-3, 0.5
"""The Doppler shift stays within these, in cycles a frame."""
ROUNDING = 1e-13
"""A matrix that may be singular has its diagonal raised by this share before it is factorised."""

Powers = Float[Tensor, "trials 1 L"]
Square = Complex[Tensor, "trials n n"]


class Gaussian(NamedTuple):
    """The mean and the covariance of a row."""

    mean: Complex[Tensor, "*filters 1 n"]
    covariance: Complex[Tensor, "*filters n n"]

    def part(self, entries: slice) -> "Gaussian":
        """The distribution of some entries."""
        return Gaussian(self.mean[..., entries], self.covariance[..., entries, entries])


class Information(NamedTuple):
    """A Gaussian in information form: the negative log density of x is ⟨x, x·matrix⟩ − 2·Re⟨x, rhs⟩ + a constant.

    Normal equations over the noise variance have this form, and independent pieces of information add up.
    """

    matrix: Square
    rhs: Rows

    @staticmethod
    def of(gaussian: Gaussian) -> "Information":
        matrix = inverse(gaussian.covariance)
        return Information(matrix, gaussian.mean @ matrix)

    def plus(self, other: "Information") -> "Information":
        return Information(self.matrix + other.matrix, self.rhs + other.rhs)

    def times(self, weight: Tensor | float) -> "Information":
        return Information(self.matrix * weight, self.rhs * weight)

    def mean(self) -> Rows:
        return solve_hermitian(self.matrix, self.rhs)[0]

    def lost_to(self, errors: Rows) -> Square:
        """By how much the matrix falls if x is seen with the added error e·errors, for a white Gaussian row e."""
        seen = errors @ self.matrix
        spread = seen @ errors.mH
        return seen.mH @ inverse(spread + identity_like(spread)) @ seen

    def in_basis(self, back: Tensor) -> "Information":
        """The information on y, where x = y·back."""
        return Information(back @ self.matrix @ back.mH, self.rhs @ back.mH)


class Filters(NamedTuple):
    """A few Kalman filters that differ in their Doppler shift alone, which is multiple-model adaptive estimation.

    Attributes:
        states: each filter's row [g[1], ..., g[I], g'[I]] over the I frames of a call, (trials, filters, 1, (I+1)·L).
        scores: how well each has predicted the recent frames, as a log-likelihood that fades.
        doppler: the one that the `SPEEDS` multiply. It moves towards the filter with the best score.
    """

    states: Gaussian
    scores: Float[Tensor, "trials filters"]
    doppler: Numbers

    @staticmethod
    def ignorant(doppler: Numbers, powers: Powers) -> "Filters":
        """Filters that have seen nothing of a G whose entries have these mean powers."""
        frequency = _frequencies(doppler)
        variances = torch.stack([torch.ones_like(frequency), frequency.square()], dim=-1)
        covariance = _for_each_entry(variances.diag_embed(), powers)
        mean = torch.zeros_like(covariance[..., :1, :])
        return Filters(Gaussian(mean, covariance), torch.zeros_like(frequency), doppler)

    def predicted(self, frames: int, powers: Powers, first: int = 1) -> "Filters":
        """The time update, to so many frames. They begin `first` frames after the last one of the state."""
        mean, covariance = self.latest(powers.shape[-1]).states
        transition, innovation = _motion(_frequencies(self.doppler), frames, first)
        mean = _moved(mean, transition)
        covariance = _moved(_moved(covariance, transition).mT, transition).mT
        covariance = covariance + _for_each_entry(innovation, powers)
        return self._replace(states=Gaussian(mean, covariance))

    def corrected(self, frames: Information) -> "Filters":
        """The measurement update by what the frames tell of the row g = [g[1], ..., g[I]].

        With matrix = R·Rᴴ they amount to the measurement y = g·R + white noise of unit variance, where y·Rᴴ = rhs.
        """
        mean, covariance = self.states
        n = frames.rhs.shape[-1]
        R = _factor(frames.matrix).unsqueeze(1)
        y = torch.linalg.solve_triangular(R.mH, frames.rhs.unsqueeze(1), upper=True, left=False)

        innovation = y - mean[..., :n] @ R
        cross = R.mH @ covariance[..., :n, :]
        spread = cross[..., :n] @ R
        factor = _factor(spread + identity_like(spread))
        white = torch.linalg.solve_triangular(factor.mH, innovation, upper=True, left=False)
        gain = torch.linalg.solve_triangular(factor, cross, upper=False)
        covariance = covariance - gain.mH @ gain
        states = Gaussian(mean + white @ gain, (covariance + covariance.mH) / 2)

        log_likelihood = -energy(white, 2) - 2 * diagonal(factor).log().sum((-2, -1))
        scores = SCORE_MEMORY * self.scores + log_likelihood
        scores = scores - scores.amax(1, keepdim=True)
        return Filters(states, scores, self.doppler)

    def adapted(self) -> "Filters":
        """Move the logarithm of the Doppler shift a part of the way to that of the likely filters.

        Each filter takes over as much of their state, since its own was made under a shift that it no longer has.
        """
        weights = self.scores.softmax(1).unbind(1)
        likely = torch.stack([weight * math.log(speed) for weight, speed in zip(weights, SPEEDS, strict=True)]).sum(0)
        doppler = (self.doppler * (ADAPTATION * likely).exp()).clamp(SLOWEST, FASTEST)
        share = ((doppler / self.doppler).log2().abs()).clamp_max(1).view(-1, 1, 1, 1)
        best = self.combined(slice(None))
        states = Gaussian(*(own + share * (x.unsqueeze(1) - own) for own, x in zip(self.states, best, strict=True)))
        return Filters(states, self.scores, doppler)

    def combined(self, entries: slice) -> Gaussian:
        """Some entries of the state, averaged over the filters with the probabilities that their scores imply."""
        mean, covariance = self.states.part(entries)
        weights = self.scores.softmax(1)[..., None, None]
        return Gaussian((weights * mean).sum(1), (weights * covariance).sum(1))

    def latest(self, L: int) -> "Filters":
        """With no more than the next time update needs: [g, g'] of the last frame."""
        return self._replace(states=self.states.part(slice(-2 * L, None)))

    def scaled(self, factor: Numbers) -> "Filters":
        """The filters of G times a real factor."""
        mean, covariance = self.states
        factor = factor.view(-1, 1, 1, 1)
        return self._replace(states=Gaussian(mean * factor, covariance * factor.square()))

    def mixed(self, matrix: Complex[Tensor, "N N"]) -> "Filters":
        """The filters of a G whose every column, taken as a row, is multiplied by this matrix."""

        def times(rows: Tensor) -> Tensor:
            return (rows.unflatten(-1, (-1, len(matrix))) @ matrix).flatten(-2)

        mean, covariance = self.states
        return self._replace(states=Gaussian(times(mean), times(times(covariance).mH)))


def inverse(matrix: Square) -> Square:
    """That of a positive definite matrix."""
    root = inverse_factor(_factor(matrix))
    return root.mH @ root


def _factor(matrix: Complex[Tensor, "*filters n n"]) -> Complex[Tensor, "*filters n n"]:
    """The lower Cholesky factor of a positive semidefinite matrix. If there is none, NaN makes the trial fail."""
    largest = diagonal(matrix).amax(-1, keepdim=True)
    factor, ok = cholesky(matrix, positive(ROUNDING * largest))
    return factor.where(ok[..., None, None], torch.nan)


def _frequencies(doppler: Numbers) -> Float[Tensor, "trials filters"]:
    """ω of each filter."""
    return torch.stack([doppler * (speed * math.sqrt(2) * math.pi) for speed in SPEEDS], dim=1)


def _oscillator(frequency: Tensor, lags: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """ρ(τ) = E g(t + τ)·conj(g(t)) for a g of unit power, and its first two derivatives, at lags τ ≥ 0."""
    decay, ringing = DAMPING * frequency, math.sqrt(1 - DAMPING**2) * frequency
    envelope = (-decay * lags).exp()
    cos, sin = envelope * (ringing * lags).cos(), envelope * (ringing * lags).sin() / ringing
    return cos + decay * sin, -frequency.square() * sin, frequency.square() * (decay * sin - cos)


def _motion(frequency: Float[Tensor, "trials filters"], frames: int, first: int) -> tuple[Tensor, Tensor]:
    """F, (..., I + 1, 2), and Q, (..., I + 1, I + 1), such that for one entry of unit power

        [g[1], ..., g[I], g'[I]] = [g, g']·Fᵀ + an innovation of covariance Q.

    The process is stationary, so Q is the covariance of the left side less the part that F explains.
    """
    frequency = frequency[..., None, None]
    slope_power = frequency.square()
    numbers = torch.arange(frames, dtype=frequency.dtype, device=frequency.device).unsqueeze(1)

    rho, slope, curvature = _oscillator(frequency, first + numbers)
    of_value = torch.cat([rho, slope[..., -1:, :]], dim=-2)
    of_slope = -torch.cat([slope, curvature[..., -1:, :]], dim=-2) / slope_power
    explained = of_value * of_value.mT + slope_power * of_slope * of_slope.mT

    rho, slope, _ = _oscillator(frequency, (numbers - numbers.mT).abs())
    with_last_slope = slope[..., -1:, :]
    upper = torch.cat([rho, with_last_slope.mT], dim=-1)
    lower = torch.cat([with_last_slope, slope_power], dim=-1)
    return torch.cat([of_value, of_slope], dim=-1), torch.cat([upper, lower], dim=-2) - explained


def _moved(rows: Tensor, transition: Tensor) -> Tensor:
    """rows·(F ⊗ I)ᵀ, for rows [g, g']."""
    value, slope = rows.unflatten(-1, (2, 1, -1)).unbind(-3)
    of_value, of_slope = transition[..., None, :, :1], transition[..., None, :, 1:]
    return (value * of_value + slope * of_slope).flatten(-2)


def _for_each_entry(matrix: Tensor, powers: Powers) -> Tensor:
    """matrix ⊗ diag(powers) as a complex covariance, for each filter's small matrix."""
    blocks = matrix[..., :, None, :, None] * powers.diag_embed()[:, :, None, :, None, :]
    covariance = blocks.flatten(-2).flatten(2, 3)
    return torch.complex(covariance, torch.zeros_like(covariance))
