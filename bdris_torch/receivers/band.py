"""The steps by which `Wideband` joins the subcarriers of a trial.

Each subcarrier of each trial is one entry of the first axis here, as it is for a narrowband receiver. Only `_filtered`
and the means over a band see which of them belong together.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from bdris_torch.algebra import energy, normalise, positive, power
from bdris_torch.fidelity.inputs import flat
from bdris_torch.fidelity.links import Links, LinkSignal
from bdris_torch.receivers.estimate import Biased, Estimate
from bdris_torch.receivers.tucker import Tucker
from bdris_torch.shapes import Flags, Numbers
from bdris_torch.solvers.link_detection import Finding, SymbolRule
from bdris_torch.system.design import Design, amended
from bdris_torch.system.dimensions import System, samples
from bdris_torch.system.signal import links, turns
from bdris_torch.trees import where

Filter = Callable[[Tensor, Tensor], Tensor]
"""Called with links (trials, F, I, K, M_R, M_T) and the error variance of each. It returns better links."""

UNKNOWN = 1e4
"""The error variance of a link of unit power that was not measured."""
LEAST_NOISE = 1e-10
"""The noise that is assumed in a signal of unit power that has less. The filter's matrices need some."""
TRACE_OF_RIDGE = 1e-3
"""It keeps a plain sweep finite at an element that an earlier ridge has switched off."""


class Channels(NamedTuple):
    """The channels of each subcarrier, at the scale of a signal of unit power.

    Attributes:
        links: those that they make, with the shrinking of a ridge or of priors undone.
        noise_gain: their error variance over that of a fit to this subcarrier alone.
    """

    H: Tensor
    G: Tensor
    D: Tensor | None
    links: Links
    noise_gain: Numbers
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
        used: whether a subcarrier carries a signal.
        offsets: the median over the band of those that each subcarrier gave, or None.
    """

    def __init__(self, Y: Tensor, design: Design, first: Estimate, system: System, noise_given: bool) -> None:
        self.F, self.system = Y.shape[-5], system
        self.design = amended(flat(design.to(Y), Y.shape[:-4]), fresh_symbols=False)

        Y = Y.reshape(-1, *Y.shape[-4:]).where(~first.failed.view(-1, 1, 1, 1, 1), 0)
        Y, amplitude, _ = normalise(Y.unflatten(0, (-1, self.F)))
        Y, self.amplitude = Y.flatten(0, 1), amplitude.repeat_interleave(self.F)
        self.energy = energy(Y, 4)

        self.given_noise = None
        if noise_given:
            self.given_noise = (first.noise_var / self.amplitude.double().square()).to(self.energy)
        self.first_noise = self._noise(first.residual * self.energy, 1.0, ~first.failed)
        self.used = ~first.failed & ~self._holds_only_noise(~first.failed)

        self.offsets = self._common_offsets(first.offsets)
        turning = None if self.offsets is None else turns(self.offsets, system.K, system.T).unsqueeze(1)
        self.signal = LinkSignal(Y, _repeats(system), turning)
        X = first.X
        while X.ndim < 5:
            X = X.unsqueeze(-3)
        self.known = X[..., : system.pilot_rows, :]

    @property
    def channel_unknowns(self) -> int:
        """Complex numbers in the channels of one subcarrier."""
        if self.system.fresh_blocks:  # whose symbols are detected, and are not counted as unknowns
            return self.system.unknowns
        return self.system.unknowns - self.system.data_symbols

    def at_unit_scale(self, first: Estimate) -> Channels:
        """The channels of the estimate of each subcarrier alone."""
        scale = self.amplitude.rsqrt().view(-1, 1, 1)
        D = first.D
        if D is not None:
            D = D / self.amplitude.view(-1, 1, 1, 1)
        return self._channels(first, first.H * scale, first.G * scale.unsqueeze(1), D)

    def detected(self, channels: Channels, rule: SymbolRule, noise: Numbers) -> Fit:
        """Find the symbols. To the `rule`, the errors of the channels are more noise."""
        s = self.system
        # The known rows alone fix each stream's scale, so its error is the largest share where the blocks repeat X.
        of_the_scale = 0 if s.fresh_blocks else 1 / s.pilot_rows
        channel_error = channels.noise_gain * (self.channel_unknowns / samples(s) + of_the_scale)
        found = rule(self.signal.for_symbols(channels.links), self.known, noise * (1 + channel_error))
        residual = self.signal.residual(channels.links, found.symbols)
        return Fit(channels, found, residual, self._noise(residual, channels.noise_gain, self.used))

    def refitted(self, fit: Fit, trusted: Flags, smooth: Filter, fitter: Tucker) -> Channels:
        """One round: measure the links, filter those of the `trusted` subcarriers, and fit the channels to them.

        One plain sweep comes before the filter. It keeps only the share of the noise that H and G can follow, so that
        the filter can see weaker echoes.
        """
        s = self.system
        measured, symbol_energy = self.signal.measured(fit.channels.links, fit.found.symbols)
        # Symbols that were solved from nearly vanishing links are huge, but are worth no more than any others.
        symbol_energy = symbol_energy.minimum(4 * self._typical(symbol_energy, trusted))
        noise = (_each(fit.noise) / symbol_energy).expand(measured.shape)

        one_sweep = Tucker(layers=1, ridge=TRACE_OF_RIDGE, direct=fitter.direct, checks=False)
        swept = self._fitted(one_sweep, measured, _mean_of_entries(noise), fit.channels).links
        variance = noise * min(1, self.channel_unknowns / (s.I * s.K * s.M_R * s.M_T))
        filtered = self._filtered(swept, variance, trusted, smooth)

        # What a filter has taken out is noise, so the rest of the noise is still there.
        removed = _mean_of_entries(power(swept - filtered) / variance)
        noise_gain = (1 - self.mean(removed, trusted)).clamp(1 / self.F, 1)
        left = self._noise_left(_mean_of_entries(noise), noise_gain, trusted)

        # A ridge takes the signal's power to be that of its input less the noise. So where the noise that is left is
        # not far below the signal, that which the sweep took out returns at the same level.
        noise_over_signal = left / positive(self.mean(_mean_of_entries(power(filtered)), trusted))
        returning = (noise_gain * noise_over_signal.clamp_max(1)).sqrt().where(trusted, 0)
        channels = self._fitted(fitter, filtered + _each(returning) * (measured - swept), left, fit.channels)
        return channels._replace(noise_gain=noise_gain, converged=channels.converged | fit.channels.converged)

    def _noise_left(self, noise: Numbers, noise_gain: Numbers, among: Flags) -> Numbers:
        """After a filter. The more that has averaged, the more a subcarrier has the band's noise for its own."""
        return noise_gain * self._typical(noise, among) ** (1 - noise_gain) * noise**noise_gain

    def unless_worse(self, joined: Fit, before: Fit) -> Fit:
        """Keep what a subcarrier had before if joining has cost it more residual than its own overfitting explains."""
        d = self.channel_unknowns
        allowance = (3 * d + 5 * math.sqrt(d)) * before.noise
        return where(joined.residual <= before.residual + allowance, joined, before)

    def trusted(self, bad_fit: Flags) -> Flags:
        """The subcarriers that are used and fit well. If most fit badly, those that do not are no better."""
        is_rare = self.mean(bad_fit.to(self.energy), self.used) < 0.5
        return self.used & ~(bad_fit & is_rare)

    def _filtered(self, measured: Links, variance: Tensor, trusted: Flags, smooth: Filter) -> Links:
        """The filter sees links of about unit power, and zeros of a huge variance where nothing was measured."""
        gain, has_links = math.sqrt(self.system.M_T), trusted.view(-1, 1, 1, 1, 1)
        measured = (measured * gain).where(has_links, 0)
        variance = (variance * gain**2).where(has_links, UNKNOWN)
        return smooth(measured.unflatten(0, (-1, self.F)), variance.unflatten(0, (-1, self.F))).flatten(0, 1) / gain

    def _fitted(self, receiver: Tucker, links: Links, noise: Numbers, start: Channels) -> Channels:
        """Links are the signal of M_T slots in which the streams take turns to send a known one."""
        ones = torch.eye(self.system.M_T, dtype=links.dtype, device=links.device)
        estimate = receiver(links, self.design, ones, noise, initial=(start.H, start.G, ones))
        return self._channels(estimate, estimate.H, estimate.G, estimate.D)

    def _channels(self, estimate: Estimate, H: Tensor, G: Tensor, D: Tensor | None) -> Channels:
        through = links(H, G, self.design)
        if D is not None:
            through = through + D.unsqueeze(2)
        coded = through * self.design.W[..., None, :, None, :]
        if isinstance(estimate, Biased):
            coded = coded / estimate.shrinkage.to(self.energy).view(-1, 1, 1, 1, 1)
        return Channels(H, G, D, coded, torch.ones_like(self.energy), estimate.converged)

    def implied_noise(self, residual: Numbers, noise_gain: Numbers | float) -> Numbers:
        """The noise variance that a residual implies. A fit absorbs one variance for each unknown that is free."""
        s, d = self.system, self.channel_unknowns
        absorbed = s.unknowns - d + noise_gain * d
        return residual / (samples(s) - absorbed + torch.zeros_like(residual)).clamp_min(samples(s) / 4)

    def _noise(self, residual: Numbers, noise_gain: Numbers | float, among: Flags) -> Numbers:
        """The noise variance to assume. It is more than the given one where the fit is poor, or an interferer sits."""
        implied = self.implied_noise(residual, noise_gain).clamp_min(LEAST_NOISE)
        if self.given_noise is not None:
            return implied.maximum(self.given_noise)
        # One subcarrier can show too little noise by chance, so the band's is a floor.
        typical = self._typical(implied, among)
        return implied.maximum(typical.minimum(2 * implied))

    def _holds_only_noise(self, among: Flags) -> Flags:
        """Whether a subcarrier has no more energy than noise has, in a band that clearly has more."""
        count = samples(self.system)
        mean_energy = self.mean(self.energy, among)
        # A fit to noise alone absorbs more than its share, so the noise is read from the stronger subcarriers.
        is_strong = among & (self.energy >= self._typical(self.energy, among))
        of_noise = count * self._typical(self.first_noise, is_strong)
        deviation = of_noise / math.sqrt(count)
        own_signal, mean_signal = self.energy - of_noise, mean_energy - of_noise
        is_silent = (own_signal < 5 * deviation) & (own_signal < 0.15 * mean_signal) & (mean_signal > 8 * deviation)
        return is_silent & (self.energy < 2 * count * self.first_noise)  # and the fit has found nothing in it

    def _common_offsets(self, offsets: Tensor | None) -> Tensor | None:
        """A user's oscillator turns all its subcarriers alike. The median ignores those that were lost."""
        if offsets is None:
            return None
        used = self.used.view(-1, self.F, 1)
        ordered = offsets.unflatten(0, (-1, self.F)).where(used, torch.inf).sort(1).values
        middle = (used.sum(1, keepdim=True) // 2).expand(-1, -1, offsets.shape[1])
        return ordered.gather(1, middle).squeeze(1).nan_to_num(posinf=0).repeat_interleave(self.F, 0)

    def mean(self, values: Tensor, among: Flags) -> Tensor:
        """For each subcarrier, the mean over some subcarriers of its band. Further axes are kept."""
        among = among.view(-1, self.F, *[1] * (values.ndim - 1))
        total = values.unflatten(0, (-1, self.F)).where(among, 0).sum(1)
        return (total / positive(among.sum(1).to(total))).repeat_interleave(self.F, 0)

    def _typical(self, values: Tensor, among: Flags) -> Tensor:
        """Likewise the geometric mean, which a few huge values hardly move."""
        return self.mean(positive(values).log(), among).exp()


def _each(values: Numbers) -> Tensor:
    """One number for each subcarrier, with the axes of its links."""
    return values.view(-1, 1, 1, 1, 1)


def _mean_of_entries(values: Tensor) -> Numbers:
    return values.mean((1, 2, 3, 4))


def _repeats(s: System) -> tuple[int, ...]:
    """The axes of a `LinkSignal` along which the symbols of this system repeat."""
    if s.fresh_blocks:
        return ()
    if s.fresh_frames:
        return (-3,)
    return (-3, -4)
