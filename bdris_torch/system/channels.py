"""Channel models. Each draws H (trials, M_R, N) and G (trials, I, N, M_T) with entries of unit mean power.

Terminals are half-wavelength linear arrays, and the surface is a half-wavelength planar array, as nearly square as N
allows (see `arrays.py`). Each of several users has its own array, and its own draw of the model.

On a system with subcarriers, H and G have their axis after that of the trials.
"""

import math
import warnings
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from bdris_torch.algebra import power
from bdris_torch.errors import BdrisWarning, require_count, require_number
from bdris_torch.modes import readable
from bdris_torch.system.arrays import line, plane, steering
from bdris_torch.system.dimensions import System
from bdris_torch.system.motion import jakes, require_one_kind_of_motion, shifted_paths
from bdris_torch.system.paths import DELAY_SPREAD_S, ECHOES, require_delay_spread, with_delays
from bdris_torch.system.randomness import Random
from bdris_torch.system.users import Channel as Channel
from bdris_torch.system.users import independent_users


@dataclass(frozen=True, kw_only=True)
class Rayleigh:
    """Gaussian entries, independent by default.

    Attributes:
        spatial_correlation: r in the Kronecker model, where two antennas or elements d half-wavelengths
            apart have correlation r^d.
        frame_correlation: ρ in G[i] = ρ·G[i−1] + √(1−ρ²)·(a new draw).
        doppler: the largest Doppler shift of a moving user, in cycles a frame. G then has Jakes' spectrum.
        delay_spread_s: on a system with subcarriers, each link is a sum of 24 such draws, whose delays are
            exponentially distributed with this mean and deviation, in seconds.
    """

    spatial_correlation: float = 0.0
    frame_correlation: float = 0.0
    doppler: float | None = None
    delay_spread_s: float = DELAY_SPREAD_S

    def __post_init__(self) -> None:
        require_delay_spread(self.delay_spread_s)
        require_number("spatial_correlation", self.spatial_correlation, 0, 1)
        require_number("frame_correlation", self.frame_correlation, 0, 1)
        require_one_kind_of_motion(self.doppler, self.frame_correlation)

    def __call__(self, system: System, trials: int, random: Random) -> tuple[Tensor, Tensor]:
        if system.users > 1:
            return independent_users(self, system, trials, random)
        if system.subcarriers is not None:
            return with_delays(self._scattered, ECHOES, self.delay_spread_s, system, trials, random)
        return self._scattered(system, trials, random)

    def _scattered(self, system: System, trials: int, random: Random) -> tuple[Tensor, Tensor]:
        H = random.normal(trials, system.M_R, system.N)
        if self.doppler is None:
            G = gauss_markov(random.normal(trials, system.I, system.N, system.M_T), self.frame_correlation, 1)
        else:
            G = jakes(self.doppler, system.I, (trials, system.N, system.M_T), random)
        if not self.spatial_correlation:
            return H, G
        receive, surface, transmit = (
            matrix_root(self.spatial_correlation ** torch.cdist(grid, grid)).to(H)
            for grid in (line(system.M_R), plane(system.N), line(system.M_T))
        )
        return receive @ H @ surface, surface @ G @ transmit


@dataclass(frozen=True, kw_only=True)
class Rician(Rayleigh):
    """A line of sight, `k_factor_db` stronger than the Rayleigh part. It is fixed, but for a `doppler` shift.

    It arrives first, and `delay_spread_s` is that of the Rayleigh part alone.
    """

    k_factor_db: float = 10.0

    def __post_init__(self) -> None:
        super().__post_init__()
        require_number("k_factor_db", self.k_factor_db, -100, 100)

    def __call__(self, system: System, trials: int, random: Random) -> tuple[Tensor, Tensor]:
        if system.users > 1:
            return independent_users(self, system, trials, random)
        H, G = super().__call__(system, trials, random)
        sight = Geometric(paths=1, frame_correlation=1)
        if self.doppler is not None:
            sight = Geometric(paths=1, doppler=self.doppler)
        H_sight, G_sight = replace(sight, delay_spread_s=0)(system, trials, random)
        scattered = 1 / (1 + 10 ** (self.k_factor_db / 10))
        a, b = math.sqrt(1 - scattered), math.sqrt(scattered)
        return a * H_sight.sgn() + b * H, a * G_sight.sgn() + b * G


@dataclass(frozen=True, kw_only=True)
class Geometric:
    """The paper's multipath model: each link is a sum of `paths` plane waves, so one path has rank one.

    Each trial draws azimuths in ±90° and, at the surface, elevations in 0–90°. Path gains are Gaussian, and
    those of G change from frame to frame with `frame_correlation`. With `doppler`, the largest Doppler shift in cycles
    a frame, each path of G turns instead by the shift that its angle to the user's heading gives it. On a
    system with subcarriers each path has a delay, which is exponentially distributed with the mean `delay_spread_s`.
    """

    paths: int = 3
    frame_correlation: float = 0.0
    doppler: float | None = None
    delay_spread_s: float = DELAY_SPREAD_S

    def __post_init__(self) -> None:
        require_delay_spread(self.delay_spread_s)
        require_count("paths", self.paths, high=4096)
        require_number("frame_correlation", self.frame_correlation, 0, 1)
        require_one_kind_of_motion(self.doppler, self.frame_correlation)

    def __call__(self, system: System, trials: int, random: Random) -> tuple[Tensor, Tensor]:
        if system.users > 1:
            return independent_users(self, system, trials, random)
        if system.subcarriers is not None:
            return with_delays(replace(self, paths=1), self.paths, self.delay_spread_s, system, trials, random)

        def waves(grid: Tensor, highest: float) -> Tensor:
            azimuth, elevation = random.uniform(2, trials, self.paths)
            return steering(grid, math.pi * (azimuth - 0.5), highest * elevation)

        scale = self.paths**-0.5
        H_gains = scale * random.normal(trials, self.paths, 1)
        frames = system.I if self.doppler is None else 1  # so that a moving user's paths are the same for any I
        G_gains = gauss_markov(random.normal(trials, frames, self.paths, 1), self.frame_correlation, 1)
        H = waves(line(system.M_R), 0).mT @ (H_gains * waves(plane(system.N), math.pi / 2))
        at_surface = waves(plane(system.N), math.pi / 2)
        azimuth = math.pi * (random.uniform(2, trials, self.paths)[0] - 0.5)
        at_user = steering(line(system.M_T), azimuth, torch.zeros_like(azimuth))
        if self.doppler is not None:
            G_gains = shifted_paths(self.doppler, system.I, G_gains[:, 0, :, 0], azimuth, random).unsqueeze(-1)
        G = at_surface.mT[:, None] @ (scale * G_gains * at_user[:, None])
        return H, G


def warn_of_wrong_power(H: Tensor, G: Tensor) -> None:
    """Warn if a model's draws, H (trials, M_R, N) and G (trials, I, N, M_T), are far from unit mean power.

    The signal's power follows the product of the two powers. Few trials of a fading channel can be far from their
    mean by chance, so the tolerance is 4 + 15/√trials dB.
    """
    if not readable(H):
        return
    H_db, G_db = (float(10 * power(x.detach().to(torch.complex128)).mean().log10()) for x in (H, G))
    if abs(H_db + G_db) <= 4 + 15 / math.sqrt(len(H)):
        return
    warnings.warn(
        f"The channel model gives entries with a mean power of {H_db:+z.0f} dB in H and {G_db:+z.0f} dB in G, so the "
        f"true SNR is snr_db {H_db + G_db:+.0f} dB. Scale both to unit mean power, or set noise to per_trial.",
        BdrisWarning,
        stacklevel=2,
    )


def gauss_markov(innovations: Tensor, correlation: float, axis: int) -> Tensor:
    """A stationary first-order process along `axis` that starts at the first of the independent draws."""
    if not correlation:
        return innovations
    first, *rest = innovations.unbind(axis)
    states = [first]
    for fresh in rest:
        states.append(correlation * states[-1] + math.sqrt(1 - correlation**2) * fresh)
    return torch.stack(states, axis)


def matrix_root(matrix: Tensor) -> Tensor:
    """The Hermitian square root of a positive semidefinite matrix."""
    values, vectors = torch.linalg.eigh(matrix)
    return vectors * values.clamp_min(0).sqrt() @ vectors.mH
