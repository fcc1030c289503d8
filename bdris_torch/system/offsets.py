"""Oscillators that differ from the receiver's."""

from collections.abc import Sequence
from dataclasses import dataclass

from torch import Tensor

from bdris_torch.errors import BdrisError, require_number
from bdris_torch.system.dimensions import System
from bdris_torch.system.randomness import Random
from bdris_torch.system.users import numbers, of_streams

LARGEST = 1e6


@dataclass(frozen=True, kw_only=True)
class FrequencyOffsets:
    """A carrier frequency offset for each user, in radians a frame. Give one of the two attributes.

    A frame has K·T slots, the calibration blocks included, so an offset of Δf hertz is 2π·Δf·K·T / (slots a second).
    Slot t of block k is turned by offset·(k·T + t) / (K·T), on the surface's path and on the direct one. Each frame
    starts again from zero, since a phase that is common to a frame belongs to its G and D. The antennas of one user
    share an oscillator.

    Attributes:
        largest: each trial draws each user's offset uniformly from ±largest.
        fixed: the offset of each user, the same in all trials.
    """

    largest: float | None = None
    fixed: Sequence[float] | None = None

    def __post_init__(self) -> None:
        if (self.largest is None) == (self.fixed is None):
            raise BdrisError(
                "Give the frequency offsets in radians a frame, either as largest=3 to draw them, or as "
                "fixed=[1.5, -2] with one for each user, and not as both."
            )
        if self.largest is not None:
            require_number("offsets.largest", self.largest, 0, LARGEST)
        if self.fixed is not None:
            vars(self).update(fixed=numbers("offsets.fixed", self.fixed, LARGEST))


def largest_offset(offsets: FrequencyOffsets) -> float:
    """The largest magnitude that an offset can have, in radians a frame."""
    if offsets.largest is not None:
        return offsets.largest
    return max(map(abs, offsets.fixed or ()), default=0.0)


def require_one_for_each_user(offsets: FrequencyOffsets, system: System) -> None:
    """Refuse fixed offsets that are more or fewer than the users."""
    if offsets.fixed is not None and len(offsets.fixed) != system.users:
        raise BdrisError(
            f"offsets.fixed has {len(offsets.fixed)} value(s), but the system has {system.users} user(s), and the "
            "antennas of a user share one oscillator. Give one offset for each user, or set system.users."
        )


def draw_offsets(offsets: FrequencyOffsets, system: System, K: int, trials: int, random: Random) -> Tensor:
    """The offset of each stream in radians a slot, (trials, M_T), for frames of K blocks."""
    uniform = random.uniform(trials, system.users)
    if offsets.largest is not None:
        in_a_frame = offsets.largest * (2 * uniform - 1)
    else:
        in_a_frame = uniform.new_tensor(offsets.fixed).expand_as(uniform)
    return of_streams(in_a_frame, system.M_T) / (K * system.T)
