"""Antenna arrays and the surface: where their elements are, and how they respond to a plane wave.

An array lies in the x-z plane and faces +y. A direction is (cos el·sin az, cos el·cos az, sin el), so azimuth is
measured from broadside.
"""

import math

import torch
from torch import Tensor

from bdris_torch.algebra import phasor
from bdris_torch.system.users import Channel as Channel


def steering(grid: Tensor, azimuth: Tensor, elevation: Tensor) -> Tensor:
    """The response e^(jπ·(x·cos el·sin az + z·sin el)) of each element (x, z) of the grid, on a new last axis."""
    return plane_waves(grid, elevation.cos() * azimuth.sin(), elevation.sin())


def plane_waves(grid: Tensor, along_x: Tensor, along_z: Tensor) -> Tensor:
    """As `steering`, given those two parts of the unit vector of each direction."""
    x, z = (math.pi * grid).to(along_x).unbind(-1)
    # No matrix product, which autocast would round to half precision.
    return phasor(along_x.unsqueeze(-1) * x + along_z.unsqueeze(-1) * z)


def line(count: int) -> Tensor:
    """The (x, z) of each antenna of a linear array, in half-wavelengths."""
    return rectangle(count, 1)


def plane(count: int) -> Tensor:
    """The (x, z) of each element of the surface, in half-wavelengths."""
    up = max(rows for rows in range(1, math.isqrt(count) + 1) if count % rows == 0)
    return rectangle(count // up, up)


def rectangle(across: int, up: int) -> Tensor:
    """The (x, z) of across × up elements in half-wavelengths, (across·up, 2), with x counted fastest."""
    index = torch.arange(across * up)
    return torch.stack([index % across, index // across], dim=-1).double()
