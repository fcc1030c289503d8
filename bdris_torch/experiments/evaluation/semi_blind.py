"""A semi-blind receiver as a method. It sees only Y, the design, the pilots and the noise variance."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

from torch import nn

from bdris_torch.algebra import kronecker
from bdris_torch.analysis import metrics
from bdris_torch.analysis.bound import determines_composite
from bdris_torch.analysis.identifiability import Verdict, identify
from bdris_torch.experiments.evaluation.calls import batches_that_fit
from bdris_torch.experiments.evaluation.credit import carried_bits
from bdris_torch.experiments.evaluation.measures import (
    Measures,
    in_parts,
    link_errors,
    over_subcarriers,
)
from bdris_torch.experiments.evaluation.methods import Method
from bdris_torch.experiments.evaluation.spans import Span
from bdris_torch.experiments.sites import priors_in
from bdris_torch.experiments.unknowns import estimated_by
from bdris_torch.receivers.data_aided import DataAided
from bdris_torch.receivers.estimate import Estimate
from bdris_torch.receivers.hybrid import Hybrid
from bdris_torch.receivers.names import depth, narrowband_of, structure
from bdris_torch.receivers.tucker import Tucker
from bdris_torch.system.designs import CIRCUITS, SYMMETRIC
from bdris_torch.system.simulator import Batch, Simulator, has_direct_path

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


def _is_built_in(receiver: object) -> bool:
    """Whether the receiver's class is one of this package's. It may still hold a user's priors or updates."""
    classes = type(receiver), type(narrowband_of(receiver))
    return all(kind.__module__.startswith("bdris_torch.receivers.") for kind in classes)


@dataclass(eq=False)
class SemiBlind(Method):
    """`side_information` hands PAKRON the true first row of Ω, for its stage II as printed."""

    receiver: nn.Module
    known_noise: bool = True
    side_information: bool = False

    @property
    def uses_truth(self) -> bool:
        return self.side_information

    def measure(self, batch: Batch, spans: list[Span]) -> Measures:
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
            rates["training_rate"] = carried_bits(estimate, batch.X, s, spans) * self.worth_of_a_bit()
            rates["net_rate"] = rates["net_rate"] + rates["training_rate"]
        return measures | seconds | errors | rates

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
