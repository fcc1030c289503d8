"""The noise level, and the largest residual that it explains. Both are read from the signal alone, before any fit."""

from functools import lru_cache
from typing import NamedTuple

import torch
from scipy.special import fdtri, gammainccinv

from bdris_torch.algebra import diagonal, largest_eigenvalues, pairs, positive
from bdris_torch.shapes import Numbers, Signal
from bdris_torch.system.dimensions import System, samples, surplus

FALSE_ALARMS = 1e-5
"""The share of sound trials whose residual passes the limit by chance."""
GIVEN_TOLERANCE = 1.1
"""A noise variance that was given may be too small by this factor."""
LARGEST_SHARE = 0.25
"""The limit, as a share of ‖Y‖², where nothing tells the noise."""
ENOUGH = 200
"""Frames are read one by one until they have given so many spare numbers."""


class Spare(NamedTuple):
    """What the spare slots show.

    The symbols occupy M_T dimensions of a block's slots, whatever the surface does, and the others hold noise alone.

    Attributes:
        variance: of the noise.
        numbers: how many numbers that rests on.
        hidden: how many variances a stream that is lost in the noise may have taken from them.
    """

    variance: Numbers
    numbers: int
    hidden: Numbers


def spare_noise(Y: Signal, M_T: int, *, each_frame: bool) -> Spare | None:
    """None if there are no spare slots. With `each_frame` the frames need not carry the same symbols."""
    _, I, K, M_R, T = Y.shape
    count, slots = K * M_R * (1 if each_frame else I), min(T, 4 * M_T + 8)
    if min(count, slots) <= M_T:
        return None
    frames = min(I, -(-ENOUGH // ((count - M_T) * (slots - M_T)))) if each_frame else 1
    rows = pairs(Y[:, : frames if each_frame else I, ..., :slots]).double().reshape(-1, count, 2 * slots)
    # In real arithmetic, which is quicker for so few columns.
    real, imaginary = torch.view_as_complex(rows.mT.bmm(rows).view(-1, slots, 2, slots, 2)).unbind(2)
    products = real.add(imaginary, alpha=-1j)
    total, streams = diagonal(products).sum(-1), largest_eigenvalues(products, M_T)
    noise = torch.maximum(total - streams.sum(-1, keepdim=True), total * torch.finfo(total.dtype).eps)
    spare, dtype = frames * (count - M_T) * (slots - M_T), Y.real.dtype
    variance = noise.view(-1, frames).sum(1, keepdim=True) / spare
    # Noise raises the eigenvalue of a stream, the more the weaker the stream is, up to a limit for one that is lost.
    strength, most = streams.reshape(-1, frames * M_T) / positive(variance) - count, count * (slots - M_T)
    hidden = strength.clamp_min(most**0.5).reciprocal().sum(1) * most
    return Spare(variance.view(-1).to(dtype), spare, hidden.to(dtype))


def residual_limit(
    Y: Signal, s: System, noise_var: Numbers | None, rounding: float, *, least_squares: bool = True
) -> Numbers:
    """The residual energy that noise alone exceeds with the probability `FALSE_ALARMS`. Y has the power M_T·N.

    A least-squares fit absorbs one noise variance for each unknown. Other fits are not expected to. `rounding` is
    the relative precision of the signal and the design, which bounds that of any fit.
    """
    left, total = surplus(s), samples(s) * s.M_T * s.N
    slack = 1 if least_squares else min(samples(s) / left, 1.5)
    floor = (300 * rounding) ** 2 * total
    if noise_var is not None:
        return noise_var * (slack * GIVEN_TOLERANCE * _quantile(left)) + floor
    if spare := spare_noise(Y, s.M_T, each_frame=True):
        # The residual holds the spare slots' own energy. An F test compares the rest with that.
        rest = _quantile(max(1, left - spare.numbers), spare.numbers)
        limit = slack * spare.variance * (spare.numbers + rest + spare.hidden)
    else:
        limit = Y.real.new_full((len(Y),), LARGEST_SHARE * total)
    return limit + floor


@torch.compiler.assume_constant_result
def _quantile(count: int, reference: int | None = None) -> float:
    """Of the energy of so many complex Gaussians, in variances that are known or come from `reference` others."""
    return _remembered_quantile(count, reference)


@lru_cache(maxsize=64)
def _remembered_quantile(count: int, reference: int | None) -> float:
    if reference is None:
        return float(gammainccinv(count, FALSE_ALARMS))
    return count * float(fdtri(2 * count, 2 * reference, 1 - FALSE_ALARMS))
