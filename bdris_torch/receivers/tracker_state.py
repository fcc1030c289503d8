"""What a `Tracker` knows between two calls, and the way between its units and those of a call."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from bdris_torch.analysis.metrics import Channels
from bdris_torch.errors import BdrisError, require_count
from bdris_torch.receivers.boundary import Scaled
from bdris_torch.solvers.tracking import Track
from bdris_torch.system.dimensions import System
from bdris_torch.trees import each

FARTHEST = 10**9
"""The most frames that can be skipped or predicted ahead."""


@dataclass(frozen=True, eq=False)
class TrackerState:
    """What a `Tracker` has learned of each trial. A call returns a new state, and never changes the one it was given.

    It is read through `predict` and `doppler`, and can be pickled.
    """

    _track: Track  # in the units of the signal, and of H and G themselves, so that it depends on no design
    _H: Tensor  # that of the latest estimate, (trials, M_R, N)
    _leading: torch.Size  # the leading axes of the signal
    _dtype: torch.dtype  # the precision of the signal, while the state itself has double precision

    def __repr__(self) -> str:
        M_R, N, M_T = self._sizes
        return f"TrackerState(trials={tuple(self._leading)}, M_R={M_R}, N={N}, M_T={M_T})"

    @property
    def doppler(self) -> Tensor:
        """The Doppler shift that has predicted each trial best, in cycles a frame, with the leading axes of Y."""
        return self._track.G.doppler.view(self._leading)

    def predict(self, ahead: int = 1) -> Channels:
        """H, (..., M_R, N), and G, (..., 1, N, M_T), of the frame that is so many after the last one received.

        They have the same open scales as the estimate, and are as doubtful as it is in a trial that is `lost`.
        """
        require_count("ahead", ahead, high=FARTHEST)
        M_R, N, M_T = self._sizes
        rows = self._track.coasted(ahead).G.combined(slice(0, M_T * N)).mean
        G = rows.reshape(*self._leading, 1, M_T, N).mT.contiguous()
        return Channels(self._H.view(*self._leading, M_R, N).to(self._dtype, copy=True), G.to(self._dtype))

    def skip(self, frames: int = 1) -> "TrackerState":
        """The state after so many frames that were not received."""
        require_count("frames", frames, high=FARTHEST)
        return replace(self, _track=self._track.coasted(frames))

    def to(self, device: torch.device | str) -> "TrackerState":
        """The same state on another device."""
        return replace(self, _track=each(lambda x: x.to(device), self._track), _H=self._H.to(device))

    @property
    def _sizes(self) -> tuple[int, int, int]:
        """M_R, N and M_T."""
        _, M_R, N = self._H.shape
        return M_R, N, self._track.powers.shape[-1] // N


def checked_state(state: object, Y: Tensor, s: System) -> TrackerState:
    """The caller's state on the device of Y, refused unless it is of the same trials and the same link."""
    if not isinstance(state, TrackerState):
        raise BdrisError(
            f"state is a {type(state).__name__}. Give None for the first frame, and after that the second of the two "
            "things that the tracker returned: estimate, state = tracker(Y, design, state=state)."
        )
    known = (tuple(state._leading), *state._sizes)
    given = (tuple(Y.shape[:-4]), s.M_R, s.N, s.M_T)
    if known != given:
        raise BdrisError(
            f"The state has (trials, M_R, N, M_T) = {known}, but this call has {given}. Only K, T, I and the design "
            "may change from call to call. Give state=None to begin with another link."
        )
    return state.to(Y.device)


def into_chunk(track: Track, chunk: Scaled) -> Track:
    """A track of H and G as one of the factors that a solver holds: A = H·S, and G at the chunk's unit scale."""
    static = chunk.problem.static
    track = track._replace(A=track.A.in_basis(static.inverse))
    if static.symmetric:
        track = track._replace(G=track.G.mixed(static.S))
    return track.scaled(1 / chunk.channel_scale.flatten().square(), 1 / chunk.amplitude)


def out_of_chunk(track: Track, chunk: Scaled) -> Track:
    """The inverse of `into_chunk`."""
    static = chunk.problem.static
    track = track._replace(A=track.A.in_basis(static.S))
    if static.symmetric:
        track = track._replace(G=track.G.mixed(static.inverse))
    return track.scaled(chunk.channel_scale.flatten().square(), chunk.amplitude)
