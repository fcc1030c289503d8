"""Each stream's reference, taken from all rows of X and the alphabet in place of the known rows alone.

At the scale of the pilots an estimate of X is a·(the symbols) + noise, where the noise in the known rows has moved each
stream's gain a away from one. All tensors here are (..., rows, streams).
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from bdris_torch.algebra import conj, phasor, positive, power
from bdris_torch.system.symbols import Constellation, symmetries

SEARCHED_ROWS = 64
PHASES, SIZES, REACH = 33, 7, 3.6
"""The search tries so many phases and then so many sizes of the gain, out to so many standard deviations."""


class Gains(NamedTuple):
    """The data rows of X, the error variance of each, and that of a gain which the known rows alone give."""

    alphabet: Constellation
    data: Tensor
    variance: Tensor
    spread: Tensor

    def best(self) -> Tensor:
        """The most probable gain of each stream, (..., 1, streams)."""
        gain = self._pick(self.phases(torch.ones_like(self.data[..., :1, :])))
        gain, weight = self._pick(self.sizes(gain)), self.spread / self.variance
        for _ in range(2):  # expectation-maximisation, which reads all rows
            means, powers = self.moments(gain)
            along = (weight * self.data * conj(means)).sum(-2, keepdim=True)
            gain = (1 + along) / (1 + (weight * powers).sum(-2, keepdim=True))
        sector = 2 * math.pi / symmetries(self.alphabet)  # a turn by which only the known rows can tell
        return gain * phasor(-(gain.detach().angle() / sector).round() * sector)

    def moments(self, gain: Tensor) -> tuple[Tensor, Tensor]:
        """The posterior mean of each symbol, and of its power."""
        chances, points = self.scores(gain).softmax(-1), self.alphabet.points(self.data)
        return torch.view_as_complex(chances @ torch.view_as_real(points)), chances @ power(points)

    def phases(self, gain: Tensor) -> Tensor:
        """The gain turned by each of the phases that the known rows allow, on a new first axis."""
        steps = self._steps(PHASES)
        return gain * phasor(steps * (math.pi / steps[-1]).clamp_max(1))

    def sizes(self, gain: Tensor) -> Tensor:
        """As `phases`, for the size of the gain."""
        return gain * (self._steps(SIZES) * 0.75).clamp(-1, 1).exp()

    def scores(self, gains: Tensor) -> Tensor:
        """The log-likelihood of each symbol of the alphabet, on a new last axis."""
        return self.alphabet.log_likelihoods(self.data / gains, self.variance / power(gains))

    def from_pilots(self, gains: Tensor) -> Tensor:
        """The log-likelihood that the known rows give these gains."""
        return -power(gains - 1) / self.spread

    def _steps(self, count: int) -> Tensor:
        line = torch.linspace(-REACH, REACH, count, dtype=self.spread.dtype, device=self.spread.device)
        return line.view(-1, *[1] * self.spread.ndim) * (self.spread / 2).sqrt()

    @torch.no_grad()
    def _pick(self, gains: Tensor) -> Tensor:
        """The likeliest of these. |x − a·s|² is expanded into one real product, less the |x|² that all share."""
        data, points = self.data[..., :SEARCHED_ROWS, :], self.alphabet.points(self.data)
        precision = self.variance[..., :SEARCHED_ROWS, :].clamp_min(1e-4).reciprocal().unsqueeze(-1)
        of_points, evidence = torch.stack([2 * points.real, 2 * points.imag, -power(points)]), []
        for gain in gains:
            turned = data * conj(gain)
            terms = torch.stack([turned.real, turned.imag, power(gain).expand(data.shape)], -1) * precision
            scores = terms @ of_points
            best = scores.amax(-1, keepdim=True)  # the floor keeps the exponential out of its slow range
            evidence.append((best + scores.sub_(best).clamp_min_(-30).exp_().sum(-1, keepdim=True).log()).sum(-3).mT)
        return gains.gather(0, (torch.stack(evidence) + self.from_pilots(gains)).argmax(0, keepdim=True))[0]


def gains_of(alphabet: Constellation, X: Tensor, known: int, variance: Tensor) -> Gains:
    """For an X whose first `known` rows are the pilots, and whose rows all have this error variance."""
    data, variance = X[..., known:, :], variance.clamp(torch.finfo(variance.dtype).eps, 1e6)
    spread = variance.mean(-2, keepdim=True) / positive(power(X[..., :known, :]).sum(-2, keepdim=True))
    return Gains(alphabet, data, variance.expand(data.shape), spread)
