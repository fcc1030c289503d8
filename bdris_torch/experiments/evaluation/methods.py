"""What a Monte Carlo run can compare. Receivers see only Y, the design, the pilots and the noise variance."""

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property, partial
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from bdris_torch.algebra import energy, identity_like, kronecker
from bdris_torch.analysis import metrics
from bdris_torch.analysis.beamforming import precoder, rate, steer
from bdris_torch.analysis.bound import crb, determines_composite
from bdris_torch.analysis.identifiability import Verdict, identify, identify_btals
from bdris_torch.errors import require_count
from bdris_torch.experiments.evaluation.credit import carried_bits
from bdris_torch.experiments.evaluation.measures import (
    Measures,
    bound_over_subcarriers,
    in_parts,
    link_errors,
    numbered,
    over_subcarriers,
)
from bdris_torch.experiments.sites import priors_in
from bdris_torch.experiments.splits import split
from bdris_torch.experiments.unknowns import estimated_by
from bdris_torch.receivers.data_aided import DataAided
from bdris_torch.receivers.estimate import Estimate
from bdris_torch.receivers.hybrid import Hybrid
from bdris_torch.receivers.names import depth, narrowband_of, structure
from bdris_torch.receivers.pilot_assisted import Btals, composite, pilot_signal
from bdris_torch.receivers.tucker import Tucker
from bdris_torch.receivers.zero_forcing import zero_forcing, zero_forcing_by_block
from bdris_torch.system.design import Design, absorb
from bdris_torch.system.designs import CIRCUITS, SYMMETRIC
from bdris_torch.system.dimensions import LIMITS
from bdris_torch.system.pilots import pilot_training
from bdris_torch.system.signal import cascade
from bdris_torch.system.simulator import Batch, Simulator
from bdris_torch.system.structure import diagonal_blocks
from bdris_torch.system.symbols import Constellation
from bdris_torch.system.users import by_user

Result = TypeVar("Result")
SELECTION_TRIALS = 200
SELECTION_BANDS = 24
"""Trials with subcarriers cost more, and vary less."""
ENTRIES_IN_A_PIECE = 1 << 22

log = logging.getLogger(__name__)


@contextmanager
def evaluating(receiver: object) -> Iterator[None]:
    """Dropout and batch normalisation are in eval mode inside the block, and as they were after it."""
    modes = {module: module.training for module in receiver.modules()} if isinstance(receiver, nn.Module) else {}
    if isinstance(receiver, nn.Module):
        receiver.eval()
    try:
        yield
    finally:
        for module, mode in modes.items():
            module.training = mode


def needs_no_rank_test(receiver: object) -> bool:
    """Whether this is TUCKER or `DataAided` with built-in priors on both channels, in place of missing equations.

    `Hybrid` starts from PAKRON, which has no such help.
    """
    receiver = narrowband_of(receiver)
    if not isinstance(receiver, Tucker | DataAided) or isinstance(receiver, Hybrid):
        return False
    return {place for place, _ in priors_in(receiver)} == {"H", "G"}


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

    def measure(self, batch: Batch, index: int = 0, first: int = 0) -> Measures:
        """`batch` holds the trials of the simulator's batch `index`, from the one numbered `first`."""
        raise NotImplementedError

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
        values = []
        trials = SELECTION_TRIALS if source.system.subcarriers is None else SELECTION_BANDS
        for index, first in enumerate(range(0, trials, source.batch_size)):
            batch = source.draw(index, snr_db=snr_db).select(slice(trials - first))
            values.append(method.measure(batch, index).get(name, torch.zeros(1)))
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


@dataclass(eq=False)
class SemiBlind(Method):
    """`side_information` hands PAKRON the true first row of Ω, for its stage II as printed."""

    receiver: nn.Module
    known_noise: bool = True
    side_information: bool = False

    @property
    def uses_truth(self) -> bool:
        return self.side_information

    def measure(self, batch: Batch, index: int = 0, first: int = 0) -> Measures:
        estimate, seconds = self._estimate(batch)
        design, s = batch.design, self.simulator.system
        Q = s.Q
        aligned = metrics.align(estimate, batch, design)
        all_failed = ~over_subcarriers(~estimate.failed)
        measures = {
            "nmse_cascade": metrics.cascade_nmse(estimate, batch, design),
            **in_parts("nmse_cascade", s, lambda count: metrics.cascade_nmse(estimate, batch, design, users=count)),
            "nmse_h": metrics.nmse(aligned.H, batch.H, batch.H.ndim - 1).where(~all_failed, 1),
            "nmse_g": metrics.nmse(aligned.G, batch.G, batch.G.ndim - 1),
            "nmse_composite": metrics.composite_nmse(estimate, batch, Q),
            "nmse_composite_aligned": metrics.composite_nmse(aligned, batch, Q),
            **link_errors(estimate, batch),
            "iterations": over_subcarriers(estimate.iterations),
        }
        if depth(self.receiver) is None:
            measures["unconverged"] = over_subcarriers(~estimate.converged)
        for name in ("failed", "bad_fit", "ill_posed", "rescued"):
            if getattr(estimate, name, None) is not None:  # a user's own estimate may lack the last three
                measures[name] = over_subcarriers(getattr(estimate, name))
        within = None if determines_composite(design, Q) else design
        errors = self._errors(estimate.X, batch, estimate.failed)
        rates = self._rates(estimate.H, estimate.G, getattr(estimate, "D", None), Q, batch, within)
        if self.worth_of_a_bit() and s.data_symbols:
            rates["training_rate"] = carried_bits(estimate, batch.X, s) * self.worth_of_a_bit()
            rates["net_rate"] = rates["net_rate"] + rates["training_rate"]
        return measures | seconds | errors | rates

    def _estimate(self, batch: Batch) -> tuple[Estimate, Measures]:
        """What the receiver makes of a batch, and the seconds that this took."""
        noise_var = batch.noise_var if self.known_noise else None
        side = {}
        if self.side_information:  # Ω = X ⊗ H·S
            X, A = (x[..., :1, :].flatten(0, -3) for x in (batch.X, batch.H @ batch.design.S))
            side["omega_row"] = kronecker(X, A).view(*batch.H.shape[:-2], -1)
        with evaluating(self.receiver):
            return self._timed(lambda: self.receiver(batch.Y, batch.design, batch.pilots, noise_var, **side), batch)

    def verdict(self, simulator: Simulator) -> Verdict | None:
        if needs_no_rank_test(self.receiver):
            return None
        unknowns: dict[str, Any] = estimated_by(self.receiver)
        return identify(structure(self.receiver), simulator.system, simulator.told(), simulator.channel, **unknowns)


class AtItsBest(SemiBlind):
    """A receiver that takes, at each SNR, the closed-form design on which it validates best."""

    def at(self, snr_db: float) -> Method:
        s, plainest = self.simulator.system, str(self.simulator.design)
        if plainest in CIRCUITS:  # which have no closed form
            return self
        if self.simulator.has_direct_path:  # whose twin is the first element of chirp and of dft
            kinds = ["random"]
            if s.K >= s.M_T * (s.N + 1):
                kinds.append("dft_direct")
        else:
            kinds = ["chirp", "random"]
            if s.K >= s.M_T * s.N:
                kinds.append("dft")
        prefix = "symmetric_" if plainest in SYMMETRIC else ""
        names = [prefix + kind for kind in kinds]
        candidates = {name: replace(self, simulator=replace(self.simulator, design=name)) for name in names}
        best = min(names, key=lambda name: candidates[name].validated("nmse_cascade", snr_db))
        log.info(f"At {snr_db:g} dB the best closed-form design for '{self.label}' is {best}.")
        return candidates[best]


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
        return max(self.simulator.system.M_T, (self.steering or Steering()).setting_slots or 1)

    @cached_property
    def training(self) -> Tensor:
        link = self.simulator
        return pilot_training(link.system, self.blocks, link.seed).to(link.device, link.dtype)

    def measure(self, batch: Batch, index: int = 0, first: int = 0) -> Measures:
        s, random = self.simulator.system, self.simulator.random(index).stream("pilot noise")
        entries = s.I * s.N * (s.M_R * s.M_T * s.N // s.Q + self.blocks * max(s.M_R, s.M_T))  # of one trial
        size = max(1, ENTRIES_IN_A_PIECE // entries)
        # Drawn for the whole batch, so that a trial's noise does not depend on how many trials are kept.
        noise = random.normal(self.simulator.batch_size, s.I, self.blocks, s.M_R, s.M_T)[first:][: len(batch.Y)]
        pieces = [slice(start, start + size) for start in range(0, len(noise), size)]
        parts = [self._measure(batch.select(piece), noise[piece]) for piece in pieces]
        return {name: torch.cat([part[name] for part in parts]) for name in parts[0]}

    def _measure(self, batch: Batch, noise: Tensor) -> Measures:
        s, H, S = self.simulator.system, batch.H.unsqueeze(1), batch.design.S
        deviation = (batch.noise_var / self.block_slots).sqrt().view(-1, 1, 1, 1, 1)
        Y = pilot_signal(H, batch.G, self.training) + deviation * noise
        estimate, seconds = self._timed(lambda: self.receiver(Y, self.training), batch)
        error = metrics.nmse(estimate.composite, composite(H, batch.G, s.Q), 6)
        # The cascade through each column of S, which a semi-blind receiver estimates, follows from the composite.
        left = diagonal_blocks(S, s.Q)
        right = left if batch.design.symmetric else diagonal_blocks(identity_like(S), s.Q)
        paths = torch.einsum("xiqrabm,qan,qbn->xirqnm", estimate.composite, left, right).flatten(3, 4)
        true = cascade(batch.H, batch.G, batch.design)

        def in_runs(count: int) -> Tensor:
            return metrics.nmse(by_user(paths, count).movedim(-2, 1), by_user(true, count).movedim(-2, 1), 4)

        return {
            "nmse_cascade": metrics.nmse(paths, true, 4),
            **in_parts("nmse_cascade", s, in_runs),
            "nmse_composite": error,
            "nmse_composite_aligned": error,
            "iterations": estimate.iterations.float().mean(-1),
            "unconverged": ~estimate.converged.all(-1),
            **seconds,
            **({} if estimate.H is None else self._rates(estimate.H[:, -1], estimate.G, None, s.Q, batch)),
        }

    def verdict(self, simulator: Simulator) -> Verdict | None:
        return identify_btals(simulator.system, self.blocks) if isinstance(self.receiver, Btals) else None

    def cost(self) -> dict[str, Any]:
        s = self.simulator.system
        slots = s.I * self.blocks * self.block_slots
        return {"slots": slots, "energy": float(slots * s.M_T), "data_symbols": 0}


class ZeroForcing(Method):
    """Symbols detected with the TRUE channels, direct path and offsets."""

    def measure(self, batch: Batch, index: int = 0, first: int = 0) -> Measures:
        truth = batch.H, batch.G, batch.D, batch.offsets
        solve = zero_forcing_by_block if self.simulator.system.fresh_blocks else zero_forcing
        X, seconds = self._timed(lambda: solve(batch.Y, batch.design, *truth), batch)
        return self._errors(X, batch) | seconds


class Bound(Method):
    """The Cramér-Rao bound at the TRUE channels and symbols, for the hardware that the receivers are told.

    A direct path and offsets that the link has count as unknown. New symbols in every block count as all known.
    It is the bound of each subcarrier alone, which a receiver that joins them can beat.
    """

    def measure(self, batch: Batch, index: int = 0, first: int = 0) -> Measures:
        s = self.simulator.system
        rows = s.T if s.fresh_blocks else len(batch.pilots)
        truth = batch.H, batch.G, batch.X, batch.design, batch.noise_var
        bound = partial(crb, *truth, pilot_rows=rows, D=batch.D, offsets=batch.offsets)
        of_cascade, seconds = self._timed(bound, batch)
        measures = {"nmse_cascade": bound_over_subcarriers(of_cascade, batch), **seconds}
        if s.users > 1:
            measures |= numbered("nmse_cascade", "user", bound_over_subcarriers(bound(users=s.users), batch))
        if batch.design.groups < batch.design.N and determines_composite(batch.design, s.Q) and not s.subcarriers:
            measures["nmse_composite"] = bound(groups=s.Q)
        return measures


@dataclass(eq=False)
class Perfect(Method):
    """A surface of so many groups, steered by the TRUE channels at no cost."""

    groups: int

    def measure(self, batch: Batch, index: int = 0, first: int = 0) -> Measures:
        return self._rates(batch.H, batch.G, batch.D, self.groups, batch)

    def cost(self) -> dict[str, Any]:
        return {"slots": 0, "energy": 0.0, "data_symbols": 0}


def _sums_of_runs(by_stream: Tensor, count: int) -> Tensor:
    return by_user(by_stream, count).sum(-1)
