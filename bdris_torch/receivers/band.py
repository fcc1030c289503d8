"""The signal whose subcarriers `Wideband` joins, and the channels and symbols that are fitted to it.

Each subcarrier of each trial is one entry of the first axis, as it is for a narrowband receiver.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from bdris_torch.algebra import energy, normalise
from bdris_torch.fidelity.inputs import flat
from bdris_torch.fidelity.links import Links, LinkSignal
from bdris_torch.receivers.band_statistics import BandNoise, Subcarriers, holds_only_noise, unknowns_of_subcarrier
from bdris_torch.receivers.estimate import Biased, Estimate
from bdris_torch.shapes import Flags, Numbers
from bdris_torch.solvers.link_detection import Finding, SymbolRule
from bdris_torch.system.design import Design, amended
from bdris_torch.system.dimensions import System, samples
from bdris_torch.system.signal import links, turns


class Channels(NamedTuple):
    """The channels of each subcarrier, at the scale of a signal of unit power.

    Attributes:
        links: those that they make, with the shrinking of a ridge or of priors undone.
        error_share: their error variance over that of a fit to this subcarrier alone. A filter brings it below one.
    """

    H: Tensor
    G: Tensor
    D: Tensor | None
    links: Links
    error_share: Numbers
    converged: Flags


class Fit(NamedTuple):
    """Channels, the symbols that they give, and the residual energy and the noise variance that both leave."""

    channels: Channels
    found: Finding
    residual: Numbers
    noise: Numbers


class Band:
    """All that stays the same while the subcarriers of some trials are joined.

    Args:
        Y: (..., F, I, K, M_R, T).
        design: as the caller gave it.
        first: the estimate of each subcarrier alone, with one leading axis.
        system: the sizes of one subcarrier.
        noise_given: whether the noise variance of that estimate is the caller's.

    Attributes:
        amplitude: what the signal was divided by, to give each band unit power.
        energy: ‖Y‖² of each subcarrier at that scale.
        first_noise: the noise variance that the first estimate has left.
        used: the subcarriers that carry a signal.
        offsets: the frequency offsets of the band, or None.
        known: the known rows of X, (subcarriers, frames, blocks, rows, M_T).
    """

    def __init__(self, Y: Tensor, design: Design, first: Estimate, system: System, noise_given: bool) -> None:
        self.F = Y.shape[-5]
        self.system = system
        self.design = amended(flat(design.to(Y), Y.shape[:-4]), fresh_symbols=False)

        Y = Y.reshape(-1, *Y.shape[-4:]).where(like_links(~first.failed), 0)
        by_band, amplitude, _ = normalise(Y.unflatten(0, (-1, self.F)))
        Y = by_band.flatten(0, 1)
        self.amplitude = amplitude.repeat_interleave(self.F)
        self.energy = energy(Y, 4)

        given_noise = None
        if noise_given:
            given_noise = (first.noise_var / self.amplitude.double().square()).to(self.energy)
        self.noise = BandNoise(system, given_noise)
        solved = Subcarriers(~first.failed, self.F)
        self.first_noise = self.noise.assumed(first.residual * self.energy, 1.0, solved)
        self.used = solved.only(~holds_only_noise(self.energy, self.first_noise, solved, system))

        self.offsets = None
        turning = None
        if first.offsets is not None:
            # A user's oscillator turns all its subcarriers alike. The median ignores those that were lost.
            self.offsets = self.used.median(first.offsets)
            turning = turns(self.offsets, system.K, system.T).unsqueeze(1)
        self.signal = LinkSignal(Y, _repeating_axes(system), turning)

        X = first.X
        while X.ndim < 5:
            X = X.unsqueeze(-3)
        self.known = X[..., : system.pilot_rows, :]

    def first_channels(self, first: Estimate) -> Channels:
        """Those of the estimate of each subcarrier alone, which is in the caller's units."""
        scale = self.amplitude.rsqrt().view(-1, 1, 1)
        D = first.D
        if D is not None:
            D = D / self.amplitude.view(-1, 1, 1, 1)
        return self._with_links(first, first.H * scale, first.G * scale.unsqueeze(1), D)

    def channels_of(self, estimate: Estimate) -> Channels:
        """Those of an estimate at the scale of this band."""
        return self._with_links(estimate, estimate.H, estimate.G, estimate.D)

    def detected(self, channels: Channels, rule: SymbolRule, noise: Numbers) -> Fit:
        """Find the symbols. To the `rule`, the errors of the channels are more noise.

        Channels with d unknowns, fitted to n samples, err by σ²·d/n in each sample. Where the blocks repeat X, the
        known rows alone fix each stream's scale, and that adds σ²/rows.
        """
        s = self.system
        channel_error = unknowns_of_subcarrier(s) / samples(s)
        if not s.fresh_blocks:
            channel_error += 1 / s.pilot_rows
        assumed = noise * (1 + channels.error_share * channel_error)
        found = rule(self.signal.for_symbols(channels.links), self.known, assumed)
        residual = self.signal.residual(channels.links, found.symbols)
        return Fit(channels, found, residual, self.noise.assumed(residual, channels.error_share, self.used))

    def trusted(self, bad_fit: Flags) -> Subcarriers:
        """The subcarriers that are used and fit well. If most fit badly, those that do not are no better."""
        is_rare = self.used.mean(bad_fit.to(self.energy)) < 0.5
        return self.used.only(~(bad_fit & is_rare))

    def _with_links(self, estimate: Estimate, H: Tensor, G: Tensor, D: Tensor | None) -> Channels:
        through = links(H, G, self.design)
        if D is not None:
            through = through + D.unsqueeze(2)
        coded = through * self.design.W[..., None, :, None, :]
        if isinstance(estimate, Biased):
            coded = coded / like_links(estimate.shrinkage.to(self.energy))
        return Channels(H, G, D, coded, torch.ones_like(self.energy), estimate.converged)


def like_links(values: Tensor) -> Tensor:
    """One value for each subcarrier, with the axes of its links."""
    return values.view(-1, 1, 1, 1, 1)


def _repeating_axes(s: System) -> tuple[int, ...]:
    """The axes of a `LinkSignal` along which the symbols of this system repeat."""
    if s.fresh_blocks:
        return ()
    if s.fresh_frames:
        return (-3,)
    return (-3, -4)
