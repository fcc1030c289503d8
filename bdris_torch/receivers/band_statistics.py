"""What the subcarriers of a band show together: their means, their noise, and which of them carry no signal.

Each subcarrier of each trial is one entry of the first axis, as it is for a narrowband receiver. The F subcarriers of
a trial follow each other.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from bdris_torch.algebra import positive
from bdris_torch.shapes import Flags, Numbers
from bdris_torch.system.dimensions import System, samples

LEAST_NOISE = 1e-10
"""The noise that is assumed in a signal of unit power that has less. The filter's matrices need some."""
SILENT_DEVIATIONS, CLEAR_DEVIATIONS = 5, 8
"""In standard deviations of the noise's energy: a signal below the first may be none, and one above the second is
clear."""
SILENT_SHARE = 0.15
"""A subcarrier with more than this share of its band's mean signal is in a fade, and is not unused."""


class Subcarriers(NamedTuple):
    """Some of the F subcarriers of each band. Each statistic of them is returned to all subcarriers of their band."""

    chosen: Flags
    F: int

    def only(self, flags: Flags) -> "Subcarriers":
        """Those among them that have this flag."""
        return Subcarriers(self.chosen & flags, self.F)

    def mean(self, values: Tensor) -> Tensor:
        """Of values (subcarriers, ...), whose further axes are kept. It is zero in a band where none is chosen."""
        chosen = self.chosen.view(-1, self.F, *[1] * (values.ndim - 1))
        total = values.unflatten(0, (-1, self.F)).where(chosen, 0).sum(1)
        count = chosen.sum(1).to(total)
        return (total / positive(count)).repeat_interleave(self.F, 0)

    def geometric_mean(self, values: Tensor) -> Tensor:
        """A typical value, which a few huge ones hardly move."""
        return self.mean(positive(values).log()).exp()

    def median(self, values: Tensor) -> Tensor:
        """Of each column of values (subcarriers, columns). It is zero in a band where none is chosen."""
        chosen = self.chosen.view(-1, self.F, 1)
        ordered = values.unflatten(0, (-1, self.F)).where(chosen, torch.inf).sort(1).values
        middle = (chosen.sum(1, keepdim=True) // 2).expand(-1, -1, values.shape[1])
        median = ordered.gather(1, middle).squeeze(1)
        return median.nan_to_num(posinf=0).repeat_interleave(self.F, 0)


class BandNoise(NamedTuple):
    """Reads the noise variance of each subcarrier from its residual energy.

    Attributes:
        system: the sizes of one subcarrier.
        given: the caller's variance, if there is one.
    """

    system: System
    given: Numbers | None

    def implied(self, residual: Numbers, error_share: Numbers | float) -> Numbers:
        """residual / (samples − absorbed). A fit absorbs one noise variance for each unknown that is free.

        Args:
            error_share: as in `Channels`. A filter leaves only this share of the channels' unknowns free.
        """
        s = self.system
        of_channels = unknowns_of_subcarrier(s)
        absorbed = s.unknowns - of_channels + error_share * of_channels
        left = torch.zeros_like(residual) + (samples(s) - absorbed)
        return residual / left.clamp_min(samples(s) / 4)

    def assumed(self, residual: Numbers, error_share: Numbers | float, among: Subcarriers) -> Numbers:
        """The variance to work with. It is more than the given one where the fit is poor, or an interferer sits."""
        implied = self.implied(residual, error_share).clamp_min(LEAST_NOISE)
        if self.given is not None:
            return implied.maximum(self.given)
        # One subcarrier can show too little noise by chance. So it is raised to the band's, but at most doubled.
        of_band = among.geometric_mean(implied)
        return implied.maximum(of_band.minimum(2 * implied))


def holds_only_noise(energy: Numbers, noise: Numbers, among: Subcarriers, s: System) -> Flags:
    """Whether a subcarrier has no more energy than noise has, in a band that clearly has more.

    Noise of variance σ² in n samples has the energy n·σ², with the standard deviation √n·σ².

    Args:
        energy: ‖Y‖² of each subcarrier.
        noise: the variance that a fit to each subcarrier alone has left.
    """
    n = samples(s)
    # A fit to noise alone absorbs more than its share, so the noise is read from the stronger subcarriers.
    stronger = among.only(energy >= among.geometric_mean(energy))
    of_noise = n * stronger.geometric_mean(noise)
    deviation = of_noise / math.sqrt(n)

    own_signal = energy - of_noise
    mean_signal = among.mean(energy) - of_noise
    may_be_noise = own_signal < SILENT_DEVIATIONS * deviation
    is_far_below_band = own_signal < SILENT_SHARE * mean_signal
    band_is_clear = mean_signal > CLEAR_DEVIATIONS * deviation
    fit_explains_little = energy < 2 * n * noise
    return may_be_noise & is_far_below_band & band_is_clear & fit_explains_little


def unknowns_of_subcarrier(s: System) -> int:
    """Complex numbers in the channels of one subcarrier, with any direct path and offsets."""
    if s.fresh_blocks:  # whose symbols are detected, and are not counted as unknowns
        return s.unknowns
    return s.unknowns - s.data_symbols
