"""Channels from the gains and the angles of their paths, as a ray tracer lists them."""

import warnings
from collections.abc import Sequence

import torch
from torch import Tensor

from bdris_torch.algebra import as_complex
from bdris_torch.errors import BdrisError, BdrisWarning
from bdris_torch.system.arrays import plane_waves, rectangle
from bdris_torch.system.paths import Paths
from bdris_torch.system.users import Channel as Channel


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
        waves.append(plane_waves(rectangle(across, up), along_x, along_z))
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
