"""The noise level, and the largest residual that it explains. Both are read from the signal alone, before any fit."""

import math
from functools import lru_cache
from typing import NamedTuple

import torch
from scipy.special import fdtri, gammainccinv

from bdris_torch.algebra import diagonal, largest_eigenvalues, pairs, positive
from bdris_torch.shapes import Numbers, Signal
from bdris_torch.system.dimensions import System, samples, surplus

FALSE_ALARMS = 1e-5
"""The share of good trials whose residual passes the limit by chance."""
GIVEN_TOLERANCE = 1.1
"""A noise variance that was given may be too small by this factor."""
LARGEST_SHARE = 0.25
"""The limit, as a share of ‖Y‖², where nothing tells the noise."""
ENOUGH = 200
"""Frames are read one by one until they have given so many spare numbers."""


class SpareSlots(NamedTuple):
    """What the spare slots show of the noise.

    The symbols occupy M_T of the T dimensions of a block's slots, whatever the surface does. The others hold noise
    alone, so the T − M_T smallest eigenvalues of the slots' Gram matrix measure it.

    Attributes:
        variance: of the noise.
        numbers: how many complex numbers that rests on.
        hidden: how many variances a stream that is lost in the noise may have taken from them.
    """

    variance: Numbers
    numbers: int
    hidden: Numbers


def spare_slots(Y: Signal, M_T: int, *, each_frame: bool) -> SpareSlots | None:
    """None if there are no spare slots. With `each_frame` the frames need not carry the same symbols."""
    _, I, K, M_R, T = Y.shape
    slots = min(T, 4 * M_T + 8)
    rows = K * M_R if each_frame else I * K * M_R
    if min(rows, slots) <= M_T:
        return None
    numbers = (rows - M_T) * (slots - M_T)
    frames = 1
    if each_frame:
        frames = min(I, math.ceil(ENOUGH / numbers))
        Y = Y[:, :frames]

    # The Gram matrix of the slots, in real arithmetic, which is quicker for so few columns.
    parts = pairs(Y[..., :slots]).double().reshape(-1, rows, 2 * slots)
    real, imaginary = torch.view_as_complex(parts.mT.bmm(parts).view(-1, slots, 2, slots, 2)).unbind(2)
    products = real.add(imaginary, alpha=-1j)
    total = diagonal(products).sum(-1)
    streams = largest_eigenvalues(products, M_T)
    noise = torch.maximum(total - streams.sum(-1, keepdim=True), total * torch.finfo(total.dtype).eps)
    variance = noise.view(-1, frames).sum(1, keepdim=True) / (frames * numbers)

    # In the spiked covariance model, noise raises the eigenvalue of a stream whose energy is `strength` variances by
    # most / strength, at the expense of the spare slots. Below a strength of √most the stream is lost in the noise.
    strength = streams.reshape(-1, frames * M_T) / positive(variance) - rows
    most = rows * (slots - M_T)
    hidden = strength.clamp_min(most**0.5).reciprocal().sum(1) * most
    dtype = Y.real.dtype
    return SpareSlots(variance.view(-1).to(dtype), frames * numbers, hidden.to(dtype))


def spare_in_blocks(Y: Signal, M_T: int) -> SpareSlots | None:
    """As `spare_slots`, if every block carries its own symbols. That takes more antennas and more slots than streams.

    A block is so small that a weak stream hides a good share of its noise, so the variance is corrected for that.
    """
    spare = spare_slots(Y.flatten(1, 2).unsqueeze(2).mT, M_T, each_frame=True)
    if spare is None:
        return None
    variance = spare.variance * (1 + spare.hidden / spare.numbers)
    return SpareSlots(variance, spare.numbers, torch.zeros_like(variance))


def spare_of(Y: Signal, s: System) -> SpareSlots | None:
    """What the spare slots show, whichever symbols the frames of this link carry."""
    if s.fresh_blocks:
        return spare_in_blocks(Y, s.M_T)
    return spare_slots(Y, s.M_T, each_frame=True)


class NoiseLevel(NamedTuple):
    """What is known of the noise before any fit.

    Attributes:
        variance: as given, or else as the spare slots show it. None if there is neither.
        limit: the residual energy beyond which a fit is bad.
    """

    variance: Numbers | None
    limit: Numbers


def noise_level(Y: Signal, s: System, noise_var: Numbers | None, rounding: float, *, least_squares: bool) -> NoiseLevel:
    """The noise, and the residual energy that it exceeds with the probability `FALSE_ALARMS`.

    Args:
        Y: with entries of power M_T·N.
        noise_var: as given, at that scale.
        rounding: the relative precision of the signal and the design, which bounds that of any fit.
        least_squares: whether the fit is expected to absorb one noise variance for each unknown.
    """
    left = surplus(s)
    total = samples(s) * s.M_T * s.N
    allowance = 1 if least_squares else min(samples(s) / left, 1.5)
    floor = (300 * rounding) ** 2 * total
    if noise_var is not None:
        return NoiseLevel(noise_var, noise_var * (allowance * GIVEN_TOLERANCE * most_noise(left)) + floor)

    spare = spare_of(Y, s)
    if spare is None:
        return NoiseLevel(None, Y.real.new_full((len(Y),), LARGEST_SHARE * total + floor))
    # The residual holds the spare slots' own energy. An F test compares the rest with that.
    rest = most_noise(max(1, left - spare.numbers), measured_on=spare.numbers)
    variances = spare.hidden + (spare.numbers + rest)
    return NoiseLevel(spare.variance, allowance * spare.variance * variances + floor)


@torch.compiler.assume_constant_result
def most_noise(count: int, chance: float = FALSE_ALARMS, measured_on: int | None = None) -> float:
    """The energy, in noise variances, that so many complex Gaussian numbers exceed with this chance.

    Every test of whether noise explains a residual uses this. The energy has a gamma distribution if the variance is
    known, and an F distribution if it was measured on so many other numbers.
    """
    return _quantile(count, chance, measured_on)


@lru_cache(maxsize=64)
def _quantile(count: int, chance: float, measured_on: int | None) -> float:
    if measured_on is None:
        return float(gammainccinv(count, chance))
    return count * float(fdtri(2 * count, 2 * measured_on, 1 - chance))
