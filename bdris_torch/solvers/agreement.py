"""Whether the frames of a call agree with what a tracker predicted. No truth is used."""

from typing import NamedTuple

import torch

from bdris_torch.fidelity.factors import Factors
from bdris_torch.fidelity.interface import Fidelity
from bdris_torch.fidelity.noise import most_noise
from bdris_torch.fidelity.problem import Problem
from bdris_torch.shapes import Flags, Numbers
from bdris_torch.system.dimensions import System, channel_unknowns, samples

LARGE_MISS = 0.1
"""A prediction is of no use if it misses more than this share of the signal's power."""
FALSE_ALARMS_IF_SOLVABLE, FALSE_ALARMS = 1e-2, 1e-6
"""The chance that noise alone makes the cost too high. An alarm costs little if the frames can be solved alone."""


class Agreement(NamedTuple):
    """The signal beside its fit and its prediction. A direct path has been taken out of all three.

    Attributes:
        noise: the variance of an entry of Y.
        signal: the mean power of an entry of Y, less the noise.
        miss: the mean power of an entry of Y less its prediction, with the symbols as they were estimated.
        expected: the mean power of the predicted signal, for symbols as strong as the pilots.
        residual: the energy of Y less its fit.
    """

    noise: Numbers
    signal: Numbers
    miss: Numbers
    expected: Numbers
    residual: Numbers

    @staticmethod
    def of(problem: Problem[Fidelity], fitted: Factors, predicted: Factors, noise: Numbers) -> "Agreement":
        """`predicted` has the known rows of X, and zeros for the data."""
        s, fidelity = problem.system, problem.fidelity
        fit = fidelity.for_G(fitted)
        miss = fidelity.for_G(predicted._replace(X=fitted.X)).residual() / samples(s)
        expected = fidelity.for_G(predicted).fitted() * s.T / (s.pilot_rows * samples(s))
        return Agreement(noise, fit.constant / samples(s) - noise, miss, expected, fit.residual())

    def is_broken(self, penalty: Numbers, s: System) -> Flags:
        """Whether the channel must be another one: the miss is large, and the cost is more than chance explains.

        The cost is the residual energy over the noise variance, plus the `penalty` for the distance of the fit from
        the prediction. While the track is right, it has a gamma distribution. At high SNR that test alone would also
        end a track that only lags a little.
        """
        # Noise in the known rows scales all rows of a stream, and that alone can make a prediction miss.
        from_known_rows = self.noise * most_noise(s.streams) * s.T / (s.pilot_rows * samples(s))
        is_large = self.miss - self.noise - from_known_rows > LARGE_MISS * self.signal
        chance = FALSE_ALARMS_IF_SOLVABLE if s.K >= s.fewest_blocks else FALSE_ALARMS
        cost = self.residual / self.noise + penalty
        return is_large & (cost > most_noise(left_by_symbols(s), chance))

    def is_silent(self, s: System) -> Flags:
        """Whether the frames hold noise alone, although a signal well above the noise was predicted."""
        most = self.noise * most_noise(samples(s)) / samples(s)
        return (self.signal + self.noise < most) & (self.expected > most)

    def is_small(self, miss: Numbers) -> Flags:
        """Whether predictions with this miss are right, but for a little of the signal or half of the noise."""
        return miss - self.noise < torch.maximum(LARGE_MISS * self.signal, self.noise / 2)


def left_by_symbols(s: System) -> int:
    """The numbers in Y, less the unknowns that are new in each call: the symbols, and any direct path."""
    return max(1, samples(s) - (s.unknowns - channel_unknowns(s)))
