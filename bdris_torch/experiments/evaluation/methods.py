"""What every method of a Monte Carlo comparison has: a label, a link, its measures, and its cost in slots."""

from collections.abc import Iterable, Iterator
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from typing import Any

import torch

from bdris_torch.algebra import energy
from bdris_torch.analysis.identifiability import Verdict
from bdris_torch.experiments.evaluation.calls import batches_that_fit, in_large_calls, of_each_span
from bdris_torch.experiments.evaluation.measures import Measures
from bdris_torch.experiments.evaluation.spans import Draws, Span, first_trials
from bdris_torch.experiments.evaluation.steering import Knowledge, Steering, steered_rate
from bdris_torch.experiments.splits import split
from bdris_torch.system.simulator import Batch, Simulator
from bdris_torch.system.symbols import Constellation

SELECTION_TRIALS = 200
SELECTION_BANDS = 24
"""Trials with subcarriers cost more, and vary less."""


@dataclass(eq=False)
class Method:
    """One curve. `measure` judges a batch of `simulator`'s trials; each name that it returns becomes a column.

    Attributes:
        recipe: for a rival, the receiver and the options that it was given to match another.
        is_replayable: whether every release gives the same results for it. One that is fitted or tuned to the
            channels in each run may do better in a later release.
    """

    label: str
    simulator: Simulator
    design_name: str
    _: KW_ONLY
    steering: Steering | None = None
    recipe: str = ""
    is_replayable: bool = True

    @property
    def uses_truth(self) -> bool:
        """Whether it is given something that a real receiver lacks."""
        return True

    def measure(self, batch: Batch, spans: list[Span]) -> Measures:
        """One number for each trial of `batch`, by name. `spans` says which of the simulator's trials those are."""
        raise NotImplementedError

    def batches_in_a_call(self) -> int:
        """How many of the simulator's batches `measure` may be given as one."""
        return batches_that_fit(self.simulator, self.simulator.entries)

    def run(
        self, spans: Iterable[Span], draws: Draws, *, may_stop_early: bool = False
    ) -> Iterator[tuple[Span, Measures]]:
        """Each span with its measures, which are on the CPU. `in_large_calls` describes the order of the work."""
        call = partial(self._call, draws)
        return in_large_calls(call, spans, self.batches_in_a_call(), may_stop_early=may_stop_early)

    def _call(self, draws: Draws, spans: list[Span]) -> list[Measures]:
        batch = draws.batch(self.simulator, spans)
        return of_each_span(self.measure(batch, spans), spans)

    def at(self, snr_db: float) -> "Method":
        """The method as it runs at this SNR."""
        return self

    def verdict(self, simulator: Simulator) -> Verdict | None:
        """Whether this method could be identified on that link; None where the question does not arise."""
        return None

    def is_identifiable(self) -> bool:
        verdict = self.verdict(self.simulator)
        return verdict is None or verdict.identifiable

    def validated(self, name: str, snr_db: float) -> float:
        """The mean of one measure over the validation trials."""
        source = split(self.simulator, "validation")
        method = replace(self, simulator=source)
        trials = SELECTION_TRIALS if source.system.subcarriers is None else SELECTION_BANDS
        measured = method.run(first_trials(trials, source.batch_size), Draws(snr_db))
        values = [measures.get(name, torch.zeros(1)) for _, measures in measured]
        return float(torch.cat(values).mean())

    def cost(self) -> dict[str, Any]:
        """Over all frames of a trial: symbol slots, transmit energy, and the data symbols that they carried.

        The blocks in which the surface is off, to measure a direct path, count too. Subcarriers share their slots.
        """
        s, design = self.simulator.system, self.simulator.fixed_design
        direct = self.simulator.direct_link
        off_blocks = direct.off_blocks if direct else 0
        energy_of_a_row = float(energy(design.W, 2).mean()) + off_blocks * s.M_T  # one row of X, in all blocks
        F = s.subcarriers or 1
        return {
            "slots": s.I * (design.K + off_blocks) * s.T,
            "energy": round(F * s.I * s.T * energy_of_a_row, 2),
            "data_symbols": F * s.data_symbols,
        }

    def share_left(self) -> float:
        """The share of a frame's coherence time that its training leaves for the data phase."""
        coherence_slots = (self.steering or Steering()).coherence_slots
        training_slots = self.cost()["slots"] / self.simulator.system.I
        return max(0, 1 - training_slots / coherence_slots)

    def worth_of_a_bit(self) -> float:
        """What each bit that a trial's training carries adds to the net rate."""
        s, steering = self.simulator.system, self.steering
        if steering is None or self.cost()["slots"] > s.I * steering.coherence_slots:
            return 0
        is_credited = s.fresh_blocks if steering.credit is None else steering.credit
        if not is_credited:
            return 0
        channel_uses = s.I * steering.coherence_slots * (s.subcarriers or 1)
        return 1 / channel_uses

    def highest_net_rate(self, perfect: float) -> float:
        """Its net rate if it steered to the `perfect` rate, and lost none of the data that its training carries."""
        bits = self.cost()["data_symbols"] * Constellation(self.simulator.system.modulation).bits
        return perfect * self.share_left() + bits * self.worth_of_a_bit()

    def _rates(self, known: Knowledge, batch: Batch) -> Measures:
        """The rate of a surface that is steered by what is known, and that rate net of the time for training."""
        if self.steering is None:
            return {}
        rate = steered_rate(known, batch, self.steering, self.simulator.system.users)
        return {"rate": rate, "net_rate": rate * self.share_left()}
