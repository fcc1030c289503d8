"""The methods that a semi-blind receiver is held against: those that send pilots, and those that know the truth."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor, nn

from bdris_torch.algebra import identity_like
from bdris_torch.analysis import metrics
from bdris_torch.analysis.bound import bounds, determines_composite
from bdris_torch.analysis.error_measure import Measure
from bdris_torch.analysis.identifiability import Verdict, identify_btals
from bdris_torch.experiments.evaluation.calls import batches_that_fit
from bdris_torch.experiments.evaluation.measures import (
    Measures,
    bound_over_subcarriers,
    detection_errors,
    in_parts,
    numbered,
    timed,
)
from bdris_torch.experiments.evaluation.methods import Method
from bdris_torch.experiments.evaluation.spans import Span
from bdris_torch.experiments.evaluation.steering import Knowledge
from bdris_torch.receivers.pilot_assisted import Btals, composite, pilot_signal
from bdris_torch.receivers.zero_forcing import zero_forcing, zero_forcing_by_block
from bdris_torch.system.design import Design
from bdris_torch.system.pilots import pilot_training
from bdris_torch.system.signal import cascade
from bdris_torch.system.simulator import Batch, Simulator
from bdris_torch.system.structure import diagonal_blocks
from bdris_torch.system.users import by_user

ENTRIES_IN_A_PIECE = {"cpu": 1 << 22, "other": 1 << 25}
"""A pilot-assisted receiver is given so few trials at a time that their largest arrays hold about so many numbers."""


@dataclass(eq=False)
class PilotAssisted(Method):
    """Each frame is trained alone. A block is `block_slots` slots of DFT pilots, as strong as the data symbols."""

    receiver: nn.Module
    blocks: int

    @property
    def uses_truth(self) -> bool:
        return False

    @property
    def block_slots(self) -> int:
        """M_T, unless a setting of the surface must last longer."""
        M_T = self.simulator.system.M_T
        if self.steering is None or self.steering.setting_slots is None:
            return M_T
        return max(M_T, self.steering.setting_slots)

    @cached_property
    def training(self) -> Tensor:
        link = self.simulator
        return pilot_training(link.system, self.blocks, link.seed).to(link.device, link.dtype)

    @property
    def entries(self) -> int:
        """The numbers in one trial's composite channel, and in its signal or in the receiver's products."""
        s = self.simulator.system
        composite_channel = s.I * s.N * s.M_R * s.M_T * s.N // s.Q
        return composite_channel + s.I * self.blocks * max(s.N * s.M_R, s.N * s.M_T, s.M_R * s.M_T)

    def batches_in_a_call(self) -> int:
        return batches_that_fit(self.simulator, max(self.simulator.entries, self.entries))

    def measure(self, batch: Batch, spans: list[Span]) -> Measures:
        noise = torch.cat([self._noise(span) for span in spans])
        size = max(1, ENTRIES_IN_A_PIECE["cpu" if noise.is_cpu else "other"] // self.entries)
        pieces = [slice(start, start + size) for start in range(0, len(noise), size)]
        parts = [self._measure(batch.select(piece), noise[piece]) for piece in pieces]
        return {name: torch.cat([part[name] for part in parts]) for name in parts[0]}

    def _noise(self, span: Span) -> Tensor:
        """It is drawn for the whole batch, so that a trial's noise does not depend on how many trials are kept."""
        link, s = self.simulator, self.simulator.system
        random = link.random(span.batch).stream("pilot noise")
        return random.normal(link.batch_size, s.I, self.blocks, s.M_R, s.M_T)[span.start : span.stop]

    def _measure(self, batch: Batch, noise: Tensor) -> Measures:
        s = self.simulator.system
        H = batch.H.unsqueeze(1)  # the same in every frame
        deviation = (batch.noise_var / self.block_slots).sqrt().view(-1, 1, 1, 1, 1)
        Y = pilot_signal(H, batch.G, self.training) + deviation * noise
        estimate, seconds = timed(lambda: self.receiver(Y, self.training), batch)
        error = metrics.nmse(estimate.composite, composite(H, batch.G, s.Q), 6)
        paths = _cascade_of(estimate.composite, batch.design, s.Q)
        true = cascade(batch.H, batch.G, batch.design)

        def in_runs(count: int) -> Tensor:
            return metrics.nmse(by_user(paths, count).movedim(-2, 1), by_user(true, count).movedim(-2, 1), 4)

        measures = {
            "nmse_cascade": metrics.nmse(paths, true, 4),
            **in_parts("nmse_cascade", s, in_runs),
            "nmse_composite": error,
            "nmse_composite_aligned": error,
            "iterations": estimate.iterations.float().mean(-1),
            "unconverged": ~estimate.converged.all(-1),
            **seconds,
        }
        if estimate.H is not None:  # least squares gives only the composite channel
            measures |= self._rates(Knowledge(estimate.H[:, -1], estimate.G, None, s.Q), batch)
        return measures

    def verdict(self, simulator: Simulator) -> Verdict | None:
        return identify_btals(simulator.system, self.blocks) if isinstance(self.receiver, Btals) else None

    def cost(self) -> dict[str, Any]:
        s = self.simulator.system
        slots = s.I * self.blocks * self.block_slots
        return {"slots": slots, "energy": float(slots * s.M_T), "data_symbols": 0}


def _cascade_of(composite_channel: Tensor, design: Design, groups: int) -> Tensor:
    """The cascaded channel (H·S)[r,n]·G[i,n,m], which a semi-blind receiver estimates, from the composite one.

    The composite channel holds H[r,a]·G[i,b,m] for all elements a and b of one group. A symmetric design has Sᵀ·G
    for G. The result is (trials, I, M_R, N, M_T).
    """
    left = diagonal_blocks(design.S, groups)
    right = left if design.symmetric else diagonal_blocks(identity_like(design.S), groups)
    return torch.einsum("xiqrabm,qan,qbn->xirqnm", composite_channel, left, right).flatten(3, 4)


class ZeroForcing(Method):
    """Symbols detected with the TRUE channels, direct path and offsets."""

    def measure(self, batch: Batch, spans: list[Span]) -> Measures:
        truth = batch.H, batch.G, batch.D, batch.offsets
        solve = zero_forcing_by_block if self.simulator.system.fresh_blocks else zero_forcing
        X, seconds = timed(lambda: solve(batch.Y, batch.design, *truth), batch)
        return detection_errors(X, batch, self.simulator.system) | seconds


class Bound(Method):
    """The Cramér-Rao bound at the TRUE channels and symbols, for the hardware that the receivers are told.

    A direct path and offsets that the link has count as unknown. New symbols in every block count as all known.
    It is the bound of each subcarrier alone, which a receiver that joins them can beat.
    """

    def measure(self, batch: Batch, spans: list[Span]) -> Measures:
        s = self.simulator.system
        rows = s.T if s.fresh_blocks else len(batch.pilots)
        truth = batch.H, batch.G, batch.X, batch.design, batch.noise_var
        wanted = {"cascade": Measure()}
        if s.users > 1:
            wanted["users"] = Measure(users=s.users)
        if batch.design.groups < batch.design.N and determines_composite(batch.design, s.Q) and not s.subcarriers:
            wanted["composite"] = Measure(groups=s.Q)
        all_at_once = partial(bounds, *truth, list(wanted.values()), rows, batch.D, batch.offsets)
        results, seconds = timed(all_at_once, batch)
        found = dict(zip(wanted, results, strict=True))

        measures = {"nmse_cascade": bound_over_subcarriers(found["cascade"], batch), **seconds}
        if "users" in found:
            measures |= numbered("nmse_cascade", "user", bound_over_subcarriers(found["users"], batch))
        if "composite" in found:
            measures["nmse_composite"] = found["composite"]
        return measures


@dataclass(eq=False)
class Perfect(Method):
    """A surface of so many groups, steered by the TRUE channels at no cost."""

    groups: int

    def measure(self, batch: Batch, spans: list[Span]) -> Measures:
        return self._rates(Knowledge(batch.H, batch.G, batch.D, self.groups), batch)

    def cost(self) -> dict[str, Any]:
        return {"slots": 0, "energy": 0.0, "data_symbols": 0}
