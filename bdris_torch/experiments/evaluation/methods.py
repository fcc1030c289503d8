"""What every method of a Monte Carlo comparison has: a label, a link, its measures, and its cost in slots."""

import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from typing import Any, TypeVar

import torch
from torch import Tensor

from bdris_torch.algebra import energy
from bdris_torch.analysis import metrics
from bdris_torch.analysis.beamforming import precoder, rate, steer
from bdris_torch.analysis.identifiability import Verdict
from bdris_torch.errors import require_count
from bdris_torch.experiments.evaluation.calls import batches_that_fit, in_large_calls, of_each_span
from bdris_torch.experiments.evaluation.measures import (
    Measures,
    in_parts,
)
from bdris_torch.experiments.evaluation.spans import Draws, Span, first_trials
from bdris_torch.experiments.splits import split
from bdris_torch.system.design import Design, absorb
from bdris_torch.system.dimensions import LIMITS
from bdris_torch.system.simulator import Batch, Simulator
from bdris_torch.system.symbols import Constellation
from bdris_torch.system.users import by_user

Result = TypeVar("Result")
SELECTION_TRIALS = 200
SELECTION_BANDS = 24
"""Trials with subcarriers cost more, and vary less."""


@dataclass(frozen=True)
class Steering:
    """The data phase, and what the net rate counts.

    Attributes:
        coherence_slots: how long a frame's channel lasts, its training included.
        setting_slots: how long a setting of the surface must last. Any shorter block is lengthened to that.
        credit: whether the net rate counts the data that training carries. By default it does so only for new symbols
            in every block.
    """

    coherence_slots: int = 2000
    reciprocal: bool = False
    water_filling: bool = False
    setting_slots: int | None = None
    credit: bool | None = None

    def __post_init__(self) -> None:
        if self.setting_slots is not None:
            require_count("rate.setting_slots", self.setting_slots, high=LIMITS["T"])
        require_count("rate.coherence_slots", self.coherence_slots)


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
        energy_of_a_slot = float(energy(design.W, 2).mean()) + off_blocks * s.M_T  # summed over the blocks
        F = s.subcarriers or 1
        return {
            "slots": s.I * (design.K + off_blocks) * s.T,
            "energy": round(F * s.I * s.T * energy_of_a_slot, 2),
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
        return 1 / (s.I * steering.coherence_slots * (s.subcarriers or 1)) if is_credited else 0

    def highest_net_rate(self, perfect: float) -> float:
        """That of a method which steers to this rate, and loses none of the data in its training."""
        bits = self.cost()["data_symbols"] * Constellation(self.simulator.system.modulation).bits
        return perfect * self.share_left() + bits * self.worth_of_a_bit()

    def _timed(self, work: Callable[[], Result], batch: Batch) -> tuple[Result, Measures]:
        def now() -> float:
            if batch.Y.device.type != "cpu":
                torch.accelerator.synchronize(batch.Y.device)
            return time.perf_counter()

        start = now()
        result = work()
        trials = len(batch.Y)
        return result, {"seconds": torch.full((trials,), (now() - start) / trials)}

    def _errors(self, X: Tensor, batch: Batch, failed: Tensor | None = None) -> Measures:
        """The wrong symbols and bits of each trial, in all, of each stream and of each user.

        A failed trial has all its symbols wrong, and half its bits.
        """
        s = self.simulator.system
        symbols = s.data_symbols // s.M_T  # in one stream
        if not symbols:
            return {}
        if_failed = {"symbol_errors": symbols, "bit_errors": symbols * Constellation(s.modulation).bits / 2}
        counts = metrics.symbol_errors(X, batch.X, s.modulation, s.pilot_rows, users=s.M_T)
        measures: Measures = {}
        for name, count in zip(if_failed, counts, strict=True):
            # Sum over the frames and blocks that have their own symbols, and then over any subcarriers.
            wrong = count.reshape(len(X), s.subcarriers or 1, -1, s.M_T).sum(2)
            if failed is not None:
                wrong = torch.where(failed.view(len(X), -1, 1), if_failed[name], wrong)
            wrong = wrong.sum(1)
            measures[name] = wrong.sum(-1)
            measures |= in_parts(name, s, partial(_sums_of_runs, wrong))
        return measures

    def _rates(
        self, H: Tensor, G: Tensor, D: Tensor | None, groups: int, batch: Batch, within: Design | None = None
    ) -> Measures:
        """Steer the last frame by this H, G and D, and give the sum rate of the true link through ideal hardware.

        An estimate that predicts the link only for matrices like those of its design stays `within` them. All
        subcarriers get one setting.
        """
        if self.steering is None:
            return {}
        G, true_G = G.select(-3, -1), batch.G.select(-3, -1)
        true_D = None if batch.D is None else batch.D.select(-3, -1)
        noise, band = batch.noise_var, batch.frequencies is not None
        known: dict[str, Any] = {"D": None if D is None else D.select(-3, -1), "users": self.simulator.system.users}
        options = known | {"reciprocal": self.steering.reciprocal, "water_filling": self.steering.water_filling}
        options["band"] = band
        if within is None:
            scattering = steer(H, G, groups, noise, **options)
        else:
            scattering = within.S @ steer(*absorb(within, H, G), within.groups, noise, **options)
            if within.symmetric:
                scattering = scattering @ within.S.mT
        if band:
            scattering = scattering.unsqueeze(-3)
        if self.steering.water_filling:
            F = precoder(H, G, scattering, noise, **known)
            true_G = true_G @ F
            true_D = None if true_D is None else true_D @ F
        achieved = rate(batch.H, true_G, scattering, noise, D=true_D, band=band)
        return {"rate": achieved, "net_rate": achieved * self.share_left()}


def _sums_of_runs(by_stream: Tensor, count: int) -> Tensor:
    return by_user(by_stream, count).sum(-1)
