"""How a moving user's channel changes from frame to frame. It is constant within a frame.

`doppler` is the largest Doppler shift in cycles a frame: speed·carrier / c, times the time from one frame to the next.
Each function here is a function of the frame's number, and draws the same numbers whichever frames it is asked for.
So a later call continues the channel of an earlier one.
"""

import math

import torch
from torch import Tensor

from bdris_torch.algebra import phasor
from bdris_torch.errors import BdrisError, require_number
from bdris_torch.system.randomness import Random

SINUSOIDS = 32
"""So many make up an entry with Jakes' spectrum. They imitate a continuous spectrum over about ten Doppler cycles."""


def jakes(doppler: float, frames: int, shape: tuple[int, ...], random: Random) -> Tensor:
    """Independent Gaussian processes with Jakes' spectrum, (trials, frames, ...) for the `shape` (trials, ...).

        g[n] = Σ_s c[s]·e^(2πj·doppler·n·cos α[s]),   so that   E g[n + τ]·conj(g[n]) = J0(2π·doppler·τ).

    The c[s] are Gaussian. The angles α[s] divide a half circle evenly, from a random offset for each process.
    """
    offset = random.uniform(*shape).double()
    total = torch.zeros((), dtype=random.dtype, device=random.device)
    for sinusoid in range(SINUSOIDS):
        angle = math.pi * (sinusoid + offset) / SINUSOIDS
        total = total + _turning(random.normal(*shape), doppler * angle.cos(), frames, random.first_frame)
    return total / math.sqrt(SINUSOIDS)


def shifted_paths(doppler: float, frames: int, gains: Tensor, azimuth: Tensor, random: Random) -> Tensor:
    """The gains in each frame, (trials, frames, paths), from those of frame 0 and the azimuths, (trials, paths).

    Each trial draws the user's heading. A path keeps its strength, and has the shift doppler·cos(azimuth − heading).
    """
    heading = 2 * math.pi * random.uniform(len(azimuth), 1)
    shift = doppler * (azimuth - heading).double().cos()
    return _turning(gains, shift, frames, random.first_frame)


def require_one_kind_of_motion(doppler: float | None, frame_correlation: float) -> None:
    """Check a channel model's Doppler shift."""
    if doppler is None:
        return
    require_number("doppler, in cycles a frame,", doppler, 0, 0.5)
    if frame_correlation:
        raise BdrisError("doppler and frame_correlation both say how G changes from frame to frame. Give one of them.")


def require_motion(channel: object) -> None:
    """Refuse to continue a channel model that does not say how its channel goes on."""
    if getattr(channel, "doppler", None) is None:
        raise BdrisError(
            "Only a channel with a Doppler shift goes on from one call to the next. Give it one, as in "
            "bd.Rayleigh(doppler=0.01) or channel.doppler=0.01. A model of your own needs an attribute `doppler`, and "
            "must begin at the frame `random.first_frame`."
        )


def _turning(gain: Tensor, shift: Tensor, frames: int, first: int) -> Tensor:
    """gain·e^(2πj·shift·n) for so many frames n, on a new second axis. The cycles are counted in double precision."""
    numbers = torch.arange(first, first + frames, dtype=torch.float64, device=gain.device)
    cycles = shift.unsqueeze(1) * numbers.view(-1, *[1] * (shift.ndim - 1))
    angle = 2 * math.pi * cycles.frac()
    return gain.unsqueeze(1) * phasor(angle.to(gain.real.dtype))
