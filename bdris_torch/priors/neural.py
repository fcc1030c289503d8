"""A small network that denoises H, G or the cascade. It uses only what any user's module is given."""

import math

import torch
from torch import Tensor, nn

from bdris_torch.algebra import conj, pairs, phasor, positive, power
from bdris_torch.errors import BdrisError, require_count
from bdris_torch.solves import solve_hermitian
from bdris_torch.system.arrays import plane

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
            self.by_beam = _gate(3, width)
            self.beam_bias = nn.Parameter(torch.zeros(len(self.beams)))

    def forward(self, estimate: Tensor, variance: Tensor) -> Tensor:
        """The denoised estimate. `variance` is the error variance of its entries, with as many axes."""
        if estimate.ndim not in SURFACE_AXIS:
            raise BdrisError(f"The neural prior denoises H, G or the cascade, and none has {estimate.ndim} axes.")
        surface = SURFACE_AXIS[estimate.ndim]
        other_axes = [axis for axis in range(1, estimate.ndim) if axis - estimate.ndim != surface]
        deviation = (variance.mean(other_axes, keepdim=True) + 1e-8).sqrt()  # of each element's error

        white = estimate / deviation  # now with errors of unit variance
        for axis in ANTENNA_AXES[estimate.ndim]:
            noise = _noise_along(white, axis)
            overlap = (conj(white) * noise).real
            features = power(white).log1p(), power(noise).log1p(), overlap.asinh(), deviation.log()
            white = white - noise * _weight(self.by_entry, features)
        # Only the change is scaled back, so that an untrained network returns its input exactly.
        estimate = estimate + (white - estimate / deviation) * deviation

        if self.elements is None:
            return estimate
        return self._fade_beams(estimate, deviation, surface)

    def _fade_beams(self, estimate: Tensor, deviation: Tensor, surface: int) -> Tensor:
        """x − (N/beams)·Σ weight[b]·⟨x, beam[b]⟩·beam[b], for each vector x along the axis `surface`.

        The network chooses each weight from the beam's SNR, its noise level and a learned bias of its own.
        """
        if estimate.shape[surface] != self.elements:
            raise BdrisError(f"elements is {self.elements}, but the surface has {estimate.shape[surface]}. Give that.")
        beams = torch.view_as_complex(self.beams).to(estimate)
        along = estimate.movedim(surface, -1) @ conj(beams).mT
        noise_power = positive(deviation.movedim(surface, -1).square() @ power(beams).mT)
        antenna_axes = tuple(range(_first_axis_of_frame(along), along.ndim - 1))
        beam_power = power(along).mean(antenna_axes, keepdim=True)

        features = (beam_power / noise_power).log1p(), noise_power.log(), self.beam_bias.to(noise_power)
        removed = (along * _weight(self.by_beam, features)) @ beams * (self.elements / len(beams))
        return estimate - removed.movedim(-1, surface)


def _first_axis_of_frame(estimate: Tensor) -> int:
    """The axes of one frame follow the trials in H, and the trials and the frames in G and the cascade."""
    return 1 if estimate.ndim == 3 else 2


def _noise_along(white: Tensor, axis: int) -> Tensor:
    """What a Wiener filter would remove under unit noise: x·(C + I)⁻¹ for each vector x along `axis`.

    C is the sample covariance of all such vectors in a frame.
    """
    moved = white.movedim(axis, -1)
    vectors = moved.flatten(_first_axis_of_frame(white), -2)
    covariance = conj(vectors).mT @ vectors / vectors.shape[-2]
    noise, _ = solve_hermitian(covariance, vectors, 1.0)
    return noise.reshape(moved.shape).movedim(-1, axis)


def _gate(features: int, width: int) -> nn.Sequential:
    """A network of one hidden layer, from some features to one weight. It starts at zero."""
    last = nn.Linear(width, 1, bias=False)
    nn.init.zeros_(last.weight)
    return nn.Sequential(nn.Linear(features, width), nn.Tanh(), last)


def _weight(gate: nn.Sequential, features: tuple[Tensor, ...]) -> Tensor:
    """The gate's output for each entry of the broadcast features. It works in the precision of its own weights."""
    stacked = torch.stack(torch.broadcast_tensors(*features), -1)
    inputs = stacked.to(next(gate.parameters())) / 2
    return gate(inputs).squeeze(-1).to(stacked)


def _beams(count: int) -> Tensor:
    """Unit plane waves over the surface, (4·count, count): twice as many along each side as it has elements."""
    positions = plane(count)
    sides = positions.amax(0) + 1
    cosines = torch.cartesian_prod(*[torch.arange(2 * side) / side for side in sides.tolist()]).double()
    return phasor(math.pi * cosines @ positions.mT) / math.sqrt(count)
