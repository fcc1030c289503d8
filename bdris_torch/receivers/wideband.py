"""The receiver that joins the subcarriers of a trial."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from bdris_torch.algebra import as_complex
from bdris_torch.errors import (
    BdrisError,
    BdrisWarning,
    NoiseVarianceWarning,
    TrialWarning,
    require_count,
)
from bdris_torch.receivers.arguments import Call
from bdris_torch.receivers.band import Band, Fit
from bdris_torch.receivers.band_estimate import diagnose_band, estimate_of
from bdris_torch.receivers.band_round import Filter, refitted, unless_worse
from bdris_torch.receivers.base import warn
from bdris_torch.receivers.data_aided import DataAided
from bdris_torch.receivers.estimate import Estimate
from bdris_torch.receivers.modules import OneModule, as_module, by_layer
from bdris_torch.receivers.tucker import Tucker
from bdris_torch.solvers.delay_filter import DelayFilter
from bdris_torch.solvers.denoisers import correction_by
from bdris_torch.solvers.detectors import detector_for
from bdris_torch.solvers.link_detection import JointlyDetected, SoftlyDecided, SymbolRule, Unconstrained
from bdris_torch.system.design import Design


class Wideband(nn.Module):
    """Join the subcarriers of each trial, which are the last leading axis of Y, around a narrowband receiver.

    That receiver first solves each subcarrier alone. Each round then measures the links H·Θ[k]·G[i] with the symbols
    as they stand, filters them along the subcarriers, fits the channels to the result, and finds the symbols again.
    The filter is a Wiener filter for each trial's own power-delay profile, which it finds in the signal. It needs
    neither training nor the spacing, only subcarriers that are evenly spaced and in order. Keep those that carry
    nothing in their places: whether they hold zeros or noise, they are left out and marked as `failed`.

    >>> import bdris_torch as bd
    >>> system = bd.System(subcarriers=16, spacing_hz=120e3)
    >>> batch = bd.Simulator(system, "dft", bd.Rayleigh(delay_spread_s=50e-9), batch_size=2)[0]
    >>> bd.Wideband(bd.Tucker(ridge=1))(batch.Y, batch.design).G.shape
    torch.Size([2, 16, 2, 16, 2])

    Args:
        receiver: a `Tucker` or a `DataAided`. Its ridge, its priors and updates of the channels, its direct path and
            its `layers` also serve each later fit, and what it has learned of step sizes serves only the first. The
            alphabet is used by `DataAided`, and by `Tucker` with `decide`. With `layers` the whole is differentiable,
            and never reads the device.
        rounds: how often to filter.
        window: how many neighbours the filter joins. Its time for each subcarrier grows as the square of this.
        filter: a module in the place of the Wiener filter, or the name of a registered prior. It is called as
            `net(links, variance)`, both (trials, F, I, K, M_R, M_T), and returns better links. They include the code
            W[k] and have about unit power. An unused subcarrier has zeros with a variance of 10⁴.
    """

    def __init__(
        self, receiver: Tucker | DataAided, *, rounds: int = 2, window: int = 64, filter: OneModule = None
    ) -> None:
        super().__init__()
        if not isinstance(receiver, Tucker | DataAided):
            raise BdrisError(
                f"Wideband fits the channels with TUCKER's sweep, so it cannot go round a {type(receiver).__name__}. "
                "Give an instance of Tucker or DataAided, as in bd.Wideband(bd.Tucker(ridge=1))."
            )
        require_count("rounds", rounds, high=1000)
        require_count("window", window, low=2, high=1024)
        self.receiver, self.rounds, self.window = receiver, rounds, window
        self.filter = None if filter is None else as_module("prior", "the links", filter)

    @property
    def checks(self) -> bool:
        """That of the receiver inside."""
        return self.receiver.checks

    @checks.setter
    def checks(self, value: bool) -> None:
        self.receiver.checks = value

    def forward(
        self,
        Y: Tensor,
        design: Design,
        pilots: Tensor | None = None,
        noise_var: Tensor | float | None = None,
        *,
        initial: Estimate | tuple[Tensor | None, Tensor | None, Tensor | None] | None = None,
        prior_llr: Tensor | None = None,
    ) -> Estimate:
        """Estimate channels and symbols. Each field of the estimate has the axis of the subcarriers, as Y has.

        Args:
            Y: the received signal, (..., F, I, K, M_R, T).
            design: what the surface and the transmitter did. Leading axes of (F,) give each subcarrier its own
                matrices, and (trials, 1) each trial.
            pilots: the known first rows of X, (rows, M_T), or (F, rows, M_T). One row of ones by default.
            noise_var: of an entry of Y: one number, (F,), (trials, 1) or (trials, F). Estimated by default.
            initial: where the receiver of each subcarrier starts.
            prior_llr: a decoder's ratios for `DataAided`, with the axis of the subcarriers.
        """
        signal = as_complex(Y, "Y")
        if signal.ndim < 5:
            raise BdrisError(
                f"Y is {tuple(signal.shape)}, which has no axis of subcarriers. Give (..., F, I, K, M_R, T), as a "
                "System with subcarriers makes it, or use the narrowband receiver alone."
            )
        keywords: dict[str, Any] = {"initial": initial}
        if prior_llr is not None:
            if not isinstance(self.receiver, DataAided):
                raise BdrisError("Only DataAided detects with a decoder's ratios. Drop prior_llr.")
            keywords["prior_llr"] = prior_llr
        with self._only_warnings_of_the_call():
            first = self.receiver(Y, design, pilots, noise_var, **keywords)
        leading = signal.shape[:-4]
        first = _reshaped(first, len(leading), (leading.numel(),))

        call = Call(signal, design, pilots, noise_var, None, prior_llr=prior_llr)
        band = Band(signal, design, first, self.receiver._sizes(call), noise_given=noise_var is not None)
        estimate = estimate_of(band, self._joined(band, first, call), first)
        if self._judges:
            warn(diagnose_band(estimate, band.F))
        return _reshaped(estimate, 1, leading)

    def _joined(self, band: Band, first: Estimate, call: Call) -> Fit:
        """The rounds. In the first, a subcarrier that was lost takes its links from its neighbours."""
        assert first.bad_fit is not None
        smooth, fitter, rule = self._filter(), self._fitter(), self._rule(band, call)
        fit = band.detected(band.first_channels(first), rule, band.first_noise)
        trusted = band.trusted(first.bad_fit)
        for _ in range(self.rounds):
            with self._without_warnings():
                channels = refitted(band, fit, trusted, smooth, fitter)
            joined = band.detected(channels, rule, fit.noise)
            if self.filter is None:
                fit = unless_worse(joined, fit, band.system)
            else:  # a network whose poor first answers were thrown away would never learn
                fit = joined
            trusted = band.used
        return band.detected(fit.channels, self._rule(band, call, last=True), fit.noise)

    def _filter(self) -> Filter:
        if self.filter is not None:
            return partial(_through_network, self.filter)
        return DelayFilter(self.window)

    def _fitter(self) -> Tucker:
        """The receiver that fits the channels to links, where there are no symbols to find.

        It stops sooner than the one inside, since the residual of filtered links understates their error.
        """
        inner = self.receiver
        return Tucker(
            layers=inner.layers,
            direct=inner.direct,
            priors=_of_the_channels(inner.priors, inner.layers),
            updates=_of_the_channels(inner.updates, inner.layers),
            ridge=inner.ridge,
            exact=inner.exact,
            tol=min(30 * inner.tol, 0.1),
            max_sweeps=min(inner.max_sweeps, 150),
            rescue=inner.rescue,
            backward_layers=inner.backward_layers,
            memory_mb=inner.memory_mb,
            checks=inner.checks and inner.layers is None,
        )

    def _rule(self, band: Band, call: Call, *, last: bool = False) -> SymbolRule:
        inner, s = self.receiver, band.system
        if isinstance(inner, DataAided):
            priors = None if call.prior_llr is None else inner._bit_priors(call, s).to(band.energy)
            return JointlyDetected(detector_for(inner.detector, inner.modulation, s.M_T, last=last), priors)
        if inner.decide and s.pilot_rows < s.T:
            return SoftlyDecided(inner.modulation)
        return Unconstrained()

    @property
    def _judges(self) -> bool:
        """Whether the receiver inside warns of doubtful trials."""
        return self.receiver._converges and self.checks

    @contextmanager
    def _only_warnings_of_the_call(self) -> Iterator[None]:
        """Hold back the warnings of single subcarriers, which may be unused, or be mended by their neighbours."""
        if not self._judges:
            yield
            return
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            yield
        for found in caught:
            if not issubclass(found.category, TrialWarning) or found.category is NoiseVarianceWarning:
                warnings.warn(found.message, stacklevel=3)

    @contextmanager
    def _without_warnings(self) -> Iterator[None]:
        """A fit to links could only repeat what was said of the design, or judge a signal that nobody received."""
        if torch.compiler.is_compiling():
            yield
            return
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", BdrisWarning)
            yield


def _of_the_channels(modules: nn.ModuleDict, layers: int | None) -> dict[str, Any]:
    """A receiver's priors or updates without those of X. A list is made as long as `layers`, as `truncated` needs."""
    chosen: dict[str, Any] = {}
    for place, row in by_layer(modules).items():
        if place == "X":
            continue
        if len(row) == 1:
            chosen[place] = row[0]
        elif layers:
            chosen[place] = [row[min(index, len(row) - 1)] for index in range(layers)]
    return chosen


def _through_network(net: nn.Module, links: Tensor, variance: Tensor) -> Tensor:
    return links + correction_by(net, "the links", links, variance)


def _reshaped(estimate: Estimate, old_axes: int, leading: tuple[int, ...]) -> Estimate:
    """The estimate with other leading axes in the place of so many."""
    return type(estimate)(**{name: x.reshape(*leading, *x.shape[old_axes:]) for name, x in vars(estimate).items()})
