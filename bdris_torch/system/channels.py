"""Channel models. Each draws H (trials, M_R, N) and G (trials, I, N, M_T) with entries of unit mean power.

Terminals are half-wavelength linear arrays along x. The surface is a half-wavelength planar array in the x-z
plane, x fastest, as nearly square as N allows. A direction is (cos el·sin az, cos el·cos az, sin el), so
azimuth is measured from broadside. Each of several users has its own array, and its own draw of the model.

On a system with subcarriers, H and G have their axis after that of the trials.
"""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from bdris_torch.algebra import as_complex, phasor, power
from bdris_torch.errors import BdrisError, BdrisWarning, require_count, require_number
from bdris_torch.modes import readable
from bdris_torch.system.dimensions import System
from bdris_torch.system.motion import jakes, require_one_kind_of_motion, shifted_paths
from bdris_torch.system.paths import DELAY_SPREAD_S, ECHOES, Paths, require_delay_spread, with_delays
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


def channel_from_paths(
    gains: Tensor,
    arrival: Tensor,
    departure: Tensor,
    shape: tuple[tuple[int, int], tuple[int, int]],
    *,
    delays: Tensor | None = None,
    orientation: tuple[Sequence[float], Sequence[float]] = ((0, 0, 0), (0, 0, 0)),
) -> Tensor | Paths:
    """The matrix Σ gain·a(arrival)·a(departure)ᵀ of a list of paths, for a `Bank`.

    Each array lies in the x-z plane of its own frame and faces +y. Its elements are half a wavelength apart and
    isotropic, and are numbered along x first. Azimuth turns from +y (broadside) towards +x, and elevation rises
    from the x-y plane towards +z. The element x steps across and z steps up responds with
    e^(jπ·(x·cos el·sin az + z·sin el)), so the phase of a gain refers to the first element, at the corner,
    and not to the centre. A tool that measures azimuth φ from +x and zenith θ from +z has az = 90° − φ and
    el = 90° − θ.

    A path from behind an array has the same response as its mirror image in front. That is right for a
    line of isotropic antennas but not for a reflecting surface, and it often means that the angles follow
    another convention, so it brings a warning.

    Args:
        gains: complex gain of each path, (..., paths).
        arrival: azimuth and elevation of each path in degrees, (..., paths, 2), pointing away from the receiving array.
        departure: the same, pointing away from the sending array.
        shape: elements along x and along z of the receiving array, then of the sending one. For G between two
            antennas and a 4×4 surface it is ((4, 4), (2, 1)).
        delays: of each path in seconds, (..., paths). The result is then a `Paths`, for a link with subcarriers.
        orientation: how the receiving and the sending array stand in the frame of the angles. Each is the azimuth
            and the elevation that its broadside faces, and a roll about the broadside that lifts its x axis, in
            degrees. (90, 0, 0) faces +x, with its own x axis along −y. Each may also be (..., 3), one for each link.
    """
    gains = as_complex(gains, "gains")
    if not hasattr(orientation, "__len__") or len(orientation) != 2:
        raise BdrisError(f"orientation is {orientation!r}; give one for each array, as in ((90, -10, 0), (0, 0, 0)).")
    waves = []
    ends = zip(("arrival", "departure"), (arrival, departure), shape, orientation, strict=True)
    for name, angles, (across, up), facing in ends:
        angles = torch.as_tensor(angles).to(gains.real).deg2rad()
        if angles.shape != (*gains.shape, 2):
            raise BdrisError(
                f"{name} is {tuple(angles.shape)}; give an azimuth and an elevation for each gain, {(*gains.shape, 2)}."
            )
        along_x, along_broadside, along_z = _in_own_frame(angles, facing)
        behind = (along_broadside < -1e-6) & (gains != 0)
        if across * up > 1 and behind.any():
            warnings.warn(
                f"{int(behind.sum())} of the {behind.numel()} paths have their {name} behind the array, and are "
                "treated as their mirror images in front. Azimuth is measured from broadside (+y) and elevation "
                "from the horizon: convert another tool's angles, or leave those paths out.",
                BdrisWarning,
                stacklevel=2,
            )
        waves.append(_plane_waves(_grid(across, up), along_x, along_z))
    sent = gains.unsqueeze(-1) * waves[1]
    if delays is None:
        return waves[0].mT @ sent
    return Paths(waves[0].mT.unsqueeze(-2) * sent.mT.unsqueeze(-3), delays)


def _in_own_frame(angles: Tensor, orientation: Sequence[float]) -> tuple[Tensor, Tensor, Tensor]:
    """The x, y and z of directions, (..., paths, 2) in radians, as an array of this orientation sees them."""
    turned = torch.as_tensor(orientation).to(angles).deg2rad()
    if turned.shape not in ((3,), (*angles.shape[:-2], 3)):
        raise BdrisError(
            f"An orientation is {tuple(turned.shape)}; give an azimuth, an elevation and a roll in degrees, either "
            f"once or for each link, {(*angles.shape[:-2], 3)}."
        )
    bearing, tilt, roll = turned.unsqueeze(-2).unbind(-1)
    azimuth, elevation = angles[..., 0] - bearing, angles[..., 1]
    x, y, z = elevation.cos() * azimuth.sin(), elevation.cos() * azimuth.cos(), elevation.sin()
    y, z = y * tilt.cos() + z * tilt.sin(), z * tilt.cos() - y * tilt.sin()
    x, z = x * roll.cos() + z * roll.sin(), z * roll.cos() - x * roll.sin()
    return x, y, z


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


def steering(grid: Tensor, azimuth: Tensor, elevation: Tensor) -> Tensor:
    """The response of each element, on a new last axis."""
    return _plane_waves(grid, elevation.cos() * azimuth.sin(), elevation.sin())


def _plane_waves(grid: Tensor, along_x: Tensor, along_z: Tensor) -> Tensor:
    """As `steering`, given those two parts of the unit vector of each direction."""
    x, z = (math.pi * grid).to(along_x).unbind(-1)
    # No matrix product, which autocast would round to half precision.
    return phasor(along_x.unsqueeze(-1) * x + along_z.unsqueeze(-1) * z)


def line(count: int) -> Tensor:
    """The (x, z) of each antenna of a linear array, in half-wavelengths."""
    return _grid(count, 1)


def plane(count: int) -> Tensor:
    """The (x, z) of each element of the surface, in half-wavelengths."""
    up = max(rows for rows in range(1, math.isqrt(count) + 1) if count % rows == 0)
    return _grid(count // up, up)


def matrix_root(matrix: Tensor) -> Tensor:
    """The Hermitian square root of a positive semidefinite matrix."""
    values, vectors = torch.linalg.eigh(matrix)
    return vectors * values.clamp_min(0).sqrt() @ vectors.mH


def _grid(across: int, up: int) -> Tensor:
    index = torch.arange(across * up)
    return torch.stack([index % across, index // across], dim=-1).double()
