"""What the designs that a track has met can determine.

A tracker that is sent the same few blocks in every frame predicts them well, and may still be wrong about the channels.
So may one that knows the channels only up to a scale for each element. No residual shows either fault.
"""

import math
from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from bdris_torch.algebra import generic_vector
from bdris_torch.shapes import Counts, Flags
from bdris_torch.system.design import Design, Scattering

BINS = 2048
"""Each block is sorted into one of so many bins by its setting, so that different blocks seldom share one."""
CALLS_REMEMBERED = 150
"""After so many calls the information on H has faded to a twentieth."""


class Coverage(NamedTuple):
    """That of each trial.

    Attributes:
        calls_left: for each bin, for how many more calls it counts as seen.
        knows_scales: whether the track has fixed the scales within each group, as steering needs.
        needs_scales: whether any design, also before this track, was made to fix those.
    """

    calls_left: Float[Tensor, "trials bins"]
    knows_scales: Flags
    needs_scales: Flags

    @staticmethod
    def empty(like: Flags) -> "Coverage":
        nothing = torch.zeros_like(like)
        return Coverage(torch.zeros(len(like), BINS, device=like.device), nothing, nothing)

    def including(self, design: Design) -> "Coverage":
        """One call later, with the blocks of this `flat` design."""
        bins = _bins(design).expand(len(self.calls_left), -1)
        calls_left = (self.calls_left - 1).scatter(1, bins, CALLS_REMEMBERED)
        return Coverage(calls_left, self.knows_scales, self.needs_scales | shows_scales(design))

    def begun(self, *, knows_scales: bool) -> "Coverage":
        """That of a track which begins with the latest call."""
        latest = self.calls_left.where(self.calls_left == CALLS_REMEMBERED, 0)
        return Coverage(latest, torch.full_like(self.knows_scales, knows_scales), self.needs_scales)

    def has_seen(self, blocks: float) -> Flags:
        """Whether so many different blocks were among the recent ones."""
        different: Counts = (self.calls_left > 0).sum(1)
        return different >= min(blocks, BINS / 2)

    @property
    def lacks_scales(self) -> Flags:
        return self.needs_scales & ~self.knows_scales


def shows_scales(design: Design) -> bool:
    """Whether a frame of this design, if it can be solved alone, fixes the scales within each group."""
    return design.groups < design.N


def shows_scales_in_each_block(design: Design) -> bool:
    """Whether a search finds them too. With a few calibration blocks in each frame it settles on wrong ones."""
    return isinstance(design, Scattering) and shows_scales(design) and design.parts == design.groups


def _bins(design: Design) -> Tensor:
    """The bin of each block, (..., K): the phase of what it does to fixed vectors that favour no design."""
    left, right, code = generic_vector(2 * design.N + design.M_T, design.W).split([design.N, design.N, design.M_T])
    response = (design.scattering @ right @ left) * (design.W @ code)
    turns = response.angle().nan_to_num() / (2 * math.pi)
    return (turns * BINS).floor().long() % BINS
