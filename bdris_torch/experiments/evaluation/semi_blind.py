"""A semi-blind receiver as a method. It sees only Y, the design, the pilots and the noise variance."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor, nn

from bdris_torch.algebra import kronecker
from bdris_torch.analysis import metrics
from bdris_torch.analysis.bound import determines_composite
from bdris_torch.analysis.identifiability import Verdict, identify
from bdris_torch.experiments.evaluation.calls import batches_that_fit
from bdris_torch.experiments.evaluation.credit import carried_bits
from bdris_torch.experiments.evaluation.measures import (
    Measures,
    detection_errors,
    in_parts,
    link_errors,
    over_subcarriers,
    timed,
)
from bdris_torch.experiments.evaluation.methods import Method
from bdris_torch.experiments.evaluation.spans import Span
from bdris_torch.experiments.evaluation.steering import Knowledge
from bdris_torch.experiments.sites import priors_in
from bdris_torch.experiments.unknowns import estimated_by
from bdris_torch.receivers.data_aided import DataAided
from bdris_torch.receivers.estimate import Estimate
from bdris_torch.receivers.hybrid import Hybrid
from bdris_torch.receivers.names import depth, narrowband_of, structure
from bdris_torch.receivers.tucker import Tucker
from bdris_torch.system.designs import CIRCUITS, SYMMETRIC
from bdris_torch.system.dimensions import System
from bdris_torch.system.simulator import Batch, Simulator, has_direct_path

log = logging.getLogger(__name__)


@contextmanager
def evaluating(receiver: object) -> Iterator[None]:
    """Dropout and batch normalisation are in eval mode inside the block, and as they were after it."""
    modes = {}
    if isinstance(receiver, nn.Module):
        modes = {module: module.training for module in receiver.modules()}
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


def _is_built_in(receiver: object) -> bool:
    """Whether the receiver's class is one of this package's. It may still hold a user's priors or updates."""
    classes = type(receiver), type(narrowband_of(receiver))
    return all(kind.__module__.startswith("bdris_torch.receivers.") for kind in classes)


def _first_row_of_omega(batch: Batch) -> Tensor:
    """The TRUE first row of Ω = X ⊗ (H·S), (trials, M_T·N)."""
    row_of_X = batch.X[..., :1, :].flatten(0, -3)
    row_of_A = (batch.H @ batch.design.S)[..., :1, :].flatten(0, -3)
    return kronecker(row_of_X, row_of_A).view(*batch.H.shape[:-2], -1)


def _channel_errors(estimate: Estimate, batch: Batch, s: System) -> Measures:
    """The NMSE of the cascaded and the composite channel, and of H and G once the truth has fixed their scales."""
    design = batch.design
    aligned = metrics.align(estimate, batch, design)
    has_answer = over_subcarriers(~estimate.failed)
    return {
        "nmse_cascade": metrics.cascade_nmse(estimate, batch, design),
        **in_parts("nmse_cascade", s, lambda count: metrics.cascade_nmse(estimate, batch, design, users=count)),
        "nmse_h": metrics.nmse(aligned.H, batch.H, batch.H.ndim - 1).where(has_answer, 1),
        "nmse_g": metrics.nmse(aligned.G, batch.G, batch.G.ndim - 1),
        "nmse_composite": metrics.composite_nmse(estimate, batch, s.Q),
        "nmse_composite_aligned": metrics.composite_nmse(aligned, batch, s.Q),
    }


@dataclass(eq=False)
class SemiBlind(Method):
    """A receiver that is called as `receiver(Y, design, pilots, noise_var)`.

    Attributes:
        known_noise: whether it is told the noise variance.
        side_information: whether it is also given the true first row of Ω, as PAKRON's stage II is in the paper.
    """

    receiver: nn.Module
    known_noise: bool = True
    side_information: bool = False

    @property
    def uses_truth(self) -> bool:
        return self.side_information

    def measure(self, batch: Batch, spans: list[Span]) -> Measures:
        estimate, seconds = self._estimate(batch)
        s = self.simulator.system
        return {
            **_channel_errors(estimate, batch, s),
            **link_errors(estimate, batch),
            **self._status(estimate),
            **seconds,
            **detection_errors(estimate.X, batch, s, estimate.failed),
            **self._credited_rates(estimate, batch, spans),
        }

    def batches_in_a_call(self) -> int:
        """A user's own receiver gets each batch alone, since what it makes of one trial may depend on the others."""
        if not _is_built_in(self.receiver):
            return 1
        memory_mb = getattr(narrowband_of(self.receiver), "memory_mb", None)
        return batches_that_fit(self.simulator, self.simulator.entries, memory_mb)

    def _estimate(self, batch: Batch) -> tuple[Estimate, Measures]:
        """What the receiver makes of a batch, and the seconds that this took."""
        noise_var = batch.noise_var if self.known_noise else None
        side = {}
        if self.side_information:
            side["omega_row"] = _first_row_of_omega(batch)
        with evaluating(self.receiver):
            return timed(lambda: self.receiver(batch.Y, batch.design, batch.pilots, noise_var, **side), batch)

    def _status(self, estimate: Estimate) -> Measures:
        """The sweeps and the flags of each trial."""
        measures = {"iterations": over_subcarriers(estimate.iterations)}
        if depth(self.receiver) is None:
            measures["unconverged"] = over_subcarriers(~estimate.converged)
        for name in ("failed", "bad_fit", "ill_posed", "rescued"):
            if getattr(estimate, name, None) is not None:  # a user's own estimate may lack the last three
                measures[name] = over_subcarriers(getattr(estimate, name))
        return measures

    def _credited_rates(self, estimate: Estimate, batch: Batch, spans: list[Span]) -> Measures:
        """The rates of steering by the estimate. The net rate may also count the data that the training carried."""
        s = self.simulator.system
        within = None if determines_composite(batch.design, s.Q) else batch.design
        known = Knowledge(estimate.H, estimate.G, getattr(estimate, "D", None), s.Q, within)
        rates = self._rates(known, batch)
        worth = self.worth_of_a_bit()
        if worth and s.data_symbols:
            rates["training_rate"] = worth * carried_bits(estimate, batch.X, s, spans)
            rates["net_rate"] = rates["net_rate"] + rates["training_rate"]
        return rates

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
        if has_direct_path(self.simulator):  # whose twin is the first element of chirp and of dft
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
