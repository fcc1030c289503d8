"""One round of `Wideband`: measure the links, filter them along the subcarriers, and fit the channels to the result."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from bdris_torch.algebra import positive, power
from bdris_torch.fidelity.links import Links
from bdris_torch.receivers.band import Band, Channels, Fit, like_links
from bdris_torch.receivers.band_statistics import Subcarriers, unknowns_of_subcarrier
from bdris_torch.receivers.tucker import Tucker
from bdris_torch.shapes import Numbers
from bdris_torch.system.dimensions import System
from bdris_torch.trees import where

Filter = Callable[[Tensor, Tensor], Tensor]
"""Called with links (trials, F, I, K, M_R, M_T) and the error variance of each. It returns better links."""

UNKNOWN = 1e4
"""The error variance of a link of unit power that was not measured."""
TRACE_OF_RIDGE = 1e-3
"""It keeps a plain sweep finite at an element that an earlier ridge has switched off."""
STRONGEST_SYMBOLS = 4
"""Symbols count with at most so many times the typical energy of their band. Those that were solved from nearly
vanishing links are huge, but are worth no more than any others."""


def refitted(band: Band, fit: Fit, trusted: Subcarriers, smooth: Filter, fitter: Tucker) -> Channels:
    """The channels after one round, in which only the `trusted` subcarriers feed the filter."""
    measured, link_variance = _measured(band, fit, trusted)
    noise = _mean_of_entries(link_variance)

    swept, swept_variance = _swept(band, measured, link_variance, fit.channels, fitter.direct)
    filtered = _filtered(swept, swept_variance, trusted, smooth, band.system.M_T)

    error_share = _error_share(swept - filtered, swept_variance, trusted)
    noise_left = _noise_left(noise, error_share, trusted)
    restored = _share_restored(filtered, noise_left, error_share, trusted)
    target = filtered + like_links(restored) * (measured - swept)

    channels = _fitted(band, fitter, target, noise_left, fit.channels)
    return channels._replace(error_share=error_share, converged=channels.converged | fit.channels.converged)


def unless_worse(joined: Fit, before: Fit, s: System) -> Fit:
    """Keep what a subcarrier had before if joining has cost it more residual than its own overfitting explains.

    Alone, its d unknowns absorbed d noise variances, give or take √d, and a filter gives those back. The allowance is
    three times that mean and five times that deviation, so that only a filter which has harmed the signal is undone.
    """
    d = unknowns_of_subcarrier(s)
    allowance = (3 * d + 5 * math.sqrt(d)) * before.noise
    return where(joined.residual <= before.residual + allowance, joined, before)


def _measured(band: Band, fit: Fit, trusted: Subcarriers) -> tuple[Links, Tensor]:
    """The links as the signal shows them, and the error variance of each: σ² over the energy of its symbols."""
    measured, symbol_energy = band.signal.measured(fit.channels.links, fit.found.symbols)
    symbol_energy = symbol_energy.minimum(STRONGEST_SYMBOLS * trusted.geometric_mean(symbol_energy))
    return measured, (like_links(fit.noise) / symbol_energy).expand(measured.shape)


def _swept(band: Band, measured: Links, variance: Tensor, start: Channels, direct: bool) -> tuple[Links, Tensor]:
    """The links after one plain sweep, and their error variance.

    The sweep keeps only the noise that H and G can follow, which is the share that their unknowns have of all links.
    That lets the filter see weaker echoes.
    """
    s = band.system
    one_sweep = Tucker(layers=1, ridge=TRACE_OF_RIDGE, direct=direct, checks=False)
    swept = _fitted(band, one_sweep, measured, _mean_of_entries(variance), start).links
    share_kept = min(1, unknowns_of_subcarrier(s) / (s.I * s.K * s.M_R * s.M_T))
    return swept, variance * share_kept


def _filtered(links: Links, variance: Tensor, trusted: Subcarriers, smooth: Filter, M_T: int) -> Links:
    """The filter sees links of about unit power, and zeros of a huge variance where nothing was measured."""
    gain = math.sqrt(M_T)
    has_links = like_links(trusted.chosen)
    links = (links * gain).where(has_links, 0)
    variance = (variance * gain**2).where(has_links, UNKNOWN)
    by_band = (-1, trusted.F)
    return smooth(links.unflatten(0, by_band), variance.unflatten(0, by_band)).flatten(0, 1) / gain


def _error_share(removed: Links, variance: Tensor, trusted: Subcarriers) -> Numbers:
    """The share of the error variance that the filter has left: 1 − mean(|removed|² / variance).

    That takes all that it removed to be noise. No filter leaves less than an average over all F subcarriers does.
    """
    share_removed = trusted.mean(_mean_of_entries(power(removed) / variance))
    return (1 - share_removed).clamp(1 / trusted.F, 1)


def _noise_left(noise: Numbers, error_share: Numbers, trusted: Subcarriers) -> Numbers:
    """The noise variance of filtered links: e·(the band's)^(1 − e)·(their own)^e, for the `error_share` e.

    The more the filter has averaged, the more a subcarrier has the band's noise in place of its own.
    """
    return error_share * trusted.geometric_mean(noise) ** (1 - error_share) * noise**error_share


def _share_restored(filtered: Links, noise_left: Numbers, error_share: Numbers, trusted: Subcarriers) -> Numbers:
    """With what amplitude the noise that the sweep took out is put back: √(e·min(1, noise / signal)).

    A ridge takes the signal's power to be that of its input less the noise in all of its entries. Filtered links have
    noise only where H and G can follow it, so at a low SNR a ridge would shrink them too much. At a high SNR next to
    nothing is put back.
    """
    signal = trusted.mean(_mean_of_entries(power(filtered)))
    noise_over_signal = noise_left / positive(signal)
    return (error_share * noise_over_signal.clamp_max(1)).sqrt().where(trusted.chosen, 0)


def _fitted(band: Band, receiver: Tucker, links: Links, noise: Numbers, start: Channels) -> Channels:
    """Links are the signal of M_T slots in which the streams take turns to send a known one. So X is the identity."""
    X = torch.eye(band.system.M_T, dtype=links.dtype, device=links.device)
    return band.channels_of(receiver(links, band.design, X, noise, initial=(start.H, start.G, X)))


def _mean_of_entries(values: Tensor) -> Numbers:
    return values.mean((1, 2, 3, 4))
