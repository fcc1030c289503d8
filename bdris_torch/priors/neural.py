"""A small network that denoises H, G or the cascade. It uses only what any user's module is given."""

import math

import torch
from torch import Tensor, nn

from bdris_torch.algebra import conj, pairs, phasor, positive, power
from bdris_torch.errors import BdrisError, require_count
from bdris_torch.solves import solve_hermitian
from bdris_torch.system.channels import plane

SURFACE_AXIS = {3: -1, 4: -2, 5: -2}
ANTENNA_AXES = {3: (-2,), 4: (-1,), 5: (-3, -1)}
"""By the number of axes: H is (trials, M_R, N), G (trials, I, N, M_T), and the cascade (trials, I, M_R, N, M_T)."""


class NeuralPrior(nn.Module):
    """Subtracts what looks like noise. Untrained, it returns its input.

    Along each axis of antennas it forms the part that a Wiener filter for the estimate's own covariance would
    remove, which is noise if the channel has low rank. A network weighs those parts entry by entry. It sees only
    magnitudes and real inner products, so a phase on any element, antenna or frame passes through unchanged.

    The cascade has no free phase for each element, so there it can also compare neighbours. Given `elements`, it
    learns beams across the surface, and fades each by its strength over the noise.

    Args:
        width: hidden units.
        elements: N, to learn beams. Leave it out for H or G under a design that leaves each element's scale free.
    """

    def __init__(self, width: int = 16, elements: int | None = None) -> None:
        super().__init__()
        require_count("width", width, high=4096)
        self.width, self.elements = width, elements
        self.by_entry = _gate(4, width)
        if elements is not None:
            require_count("elements", elements, high=4096)
            self.beams = nn.Parameter(pairs(_beams(elements)).float())
            self.by_beam, self.beam_bias = _gate(3, width), nn.Parameter(torch.zeros(len(self.beams)))

    def forward(self, estimate: Tensor, variance: Tensor) -> Tensor:
        surface = SURFACE_AXIS[estimate.ndim]
        others = [axis for axis in range(1, estimate.ndim) if axis - estimate.ndim != surface]
        deviation = (variance.mean(others, keepdim=True) + 1e-8).sqrt()
        white = estimate / deviation
        for axis in ANTENNA_AXES[estimate.ndim]:
            noise = _noise_along(white, axis)
            features = power(white).log1p(), power(noise).log1p(), (conj(white) * noise).real.asinh(), deviation.log()
            white = white - noise * _weight(self.by_entry, features)
        estimate = estimate + (white - estimate / deviation) * deviation
        return estimate if self.elements is None else self._fade_beams(estimate, deviation, surface)

    def _fade_beams(self, estimate: Tensor, deviation: Tensor, surface: int) -> Tensor:
        if estimate.shape[surface] != self.elements:
            raise BdrisError(f"elements is {self.elements}, but the surface has {estimate.shape[surface]}. Give that.")
        beams = torch.view_as_complex(self.beams).to(estimate)
        along = estimate.movedim(surface, -1) @ conj(beams).mT
        level = positive(deviation.movedim(surface, -1).square() @ power(beams).mT)
        strength = power(along).mean(tuple(range(1 if along.ndim == 3 else 2, along.ndim - 1)), keepdim=True)
        weight = _weight(self.by_beam, ((strength / level).log1p(), level.log(), self.beam_bias.to(level)))
        return estimate - ((along * weight) @ beams * (self.elements / len(beams))).movedim(-1, surface)


def _noise_along(white: Tensor, axis: int) -> Tensor:
    """x·(C + I)⁻¹ for each vector x along `axis`, where C is the covariance of all such vectors in a frame."""
    moved = white.movedim(axis, -1)
    rows = moved.flatten(1 if white.ndim == 3 else 2, -2)
    noise = solve_hermitian(conj(rows).mT @ rows / rows.shape[-2], rows, 1.0)[0]
    return noise.reshape(moved.shape).movedim(-1, axis)


def _gate(features: int, width: int) -> nn.Sequential:
    last = nn.Linear(width, 1, bias=False)
    nn.init.zeros_(last.weight)
    return nn.Sequential(nn.Linear(features, width), nn.Tanh(), last)


def _weight(gate: nn.Sequential, features: tuple[Tensor, ...]) -> Tensor:
    stacked = torch.stack(torch.broadcast_tensors(*features), -1)
    return gate(stacked.to(next(gate.parameters())) / 2).squeeze(-1).to(stacked)


def _beams(count: int) -> Tensor:
    """Plane waves over the surface, twice as many along each side as it has elements."""
    positions = plane(count)
    sides = positions.amax(0) + 1
    cosines = torch.cartesian_prod(*[torch.arange(2 * side) / side for side in sides.tolist()]).double()
    return phasor(math.pi * cosines @ positions.mT) / math.sqrt(count)
