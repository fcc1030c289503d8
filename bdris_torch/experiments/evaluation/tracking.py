"""A `Tracker` as a method of a comparison."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from bdris_torch.analysis.identifiability import Verdict
from bdris_torch.analysis.metrics import cascade_nmse
from bdris_torch.errors import BdrisError, require_count
from bdris_torch.experiments.evaluation.measures import Measures, timed
from bdris_torch.experiments.evaluation.semi_blind import SemiBlind
from bdris_torch.experiments.evaluation.spans import Span
from bdris_torch.receivers.estimate import Estimate
from bdris_torch.receivers.tracker_state import TrackerState
from bdris_torch.system.design import amended, map_stacks
from bdris_torch.system.simulator import Batch, Simulator

NEEDS_FRAMES = "A tracker runs over the frames of a moving user. Give their number, as in frames=100."


@dataclass(eq=False)
class Tracking(SemiBlind):
    """Each `measure` is the next call on the same trials, so other trials need a copy of its own.

    Attributes:
        blocks: the first call is sent all of the design. Each later one is sent the next so many of its ordinary
            blocks, or again all with None.
        call: how many calls have been made. None outside a run by frames.
        state: the tracker's, after those.
        lost: its flags in the latest one.
    """

    blocks: int | None = None
    call: int | None = None
    state: TrackerState | None = None
    lost: Tensor | None = None

    def __post_init__(self) -> None:
        link = self.simulator
        if link.system.fresh_blocks or link.offsets is not None:
            raise BdrisError(
                f"{self.label} cannot follow new symbols in every block, or frequency offsets. Solve each frame alone, "
                "with data_aided or with tucker and receiver.offsets=true."
            )
        if link.system.subcarriers is not None:
            raise BdrisError(f"{self.label} does not join subcarriers. Drop system.subcarriers, or take wideband.")
        if self.blocks is not None:
            require_count(f"blocks of {self.label}, which are taken from the K,", self.blocks, high=link.system.K)

    def measure(self, batch: Batch, spans: list[Span]) -> Measures:
        if self.call is None:
            raise BdrisError(NEEDS_FRAMES)
        measures = {}
        if self.state is not None:
            first_frame = batch._replace(G=batch.G[:, :1])
            measures["nmse_predicted"] = cascade_nmse(self.state.predict(), first_frame, batch.design)
        measures = super().measure(batch, spans) | measures
        assert self.lost is not None
        self.call += 1
        return measures | {"track_lost": self.lost}

    def cost(self) -> dict[str, Any]:
        """That of this call, which may be sent fewer blocks than the design has."""
        cost, s = super().cost(), self.simulator.system
        if not self.call or self.blocks is None:
            return cost
        K = self.simulator.fixed_design.K
        spared = s.I * (K - self.blocks) * s.T
        energy = cost["energy"] * (1 - spared / cost["slots"])  # at the mean energy of a slot
        return cost | {"K": self.blocks, "slots": cost["slots"] - spared, "energy": round(energy, 2)}

    def verdict(self, simulator: Simulator) -> Verdict | None:
        """No frame need be identifiable alone. The tracker flags what the frames together leave open."""
        return None

    def _estimate(self, batch: Batch) -> tuple[Estimate, Measures]:
        batch = self._as_sent(batch)
        noise_var = batch.noise_var if self.known_noise else None
        arguments = batch.Y, batch.design, batch.pilots, noise_var
        (estimate, self.state), seconds = timed(lambda: self.receiver(*arguments, state=self.state), batch)
        self.lost = estimate.lost
        return estimate, seconds

    def _as_sent(self, batch: Batch) -> Batch:
        """With this call's blocks alone. They have the noise that they have for the other methods."""
        if not self.call or self.blocks is None:
            return batch
        first = (self.call - 1) * self.blocks
        rows = torch.arange(first, first + self.blocks, device=batch.Y.device) % self.simulator.system.K
        design = map_stacks(batch.design, lambda stack, _, axes: stack.index_select(-axes, rows))
        if design.cal_blocks:
            design = amended(design, S_cal=None, cal_blocks=0, groups=design.N, scales=design.N)
        return batch._replace(Y=batch.Y.index_select(-3, rows), design=design)
