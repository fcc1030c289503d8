"""Reasons to doubt an estimate, beyond its noise. No truth is used."""

import torch
from torch import Tensor

from bdris_torch.algebra import cholesky, energy, inverse_factor, normalise, power
from bdris_torch.analysis.bound import crb
from bdris_torch.analysis.identifiability import LARGEST_SIDE
from bdris_torch.analysis.points import point_at
from bdris_torch.fits.calibration import Calibrated
from bdris_torch.fits.curvature import curvature_entries
from bdris_torch.fits.factors import balance
from bdris_torch.fits.noise import spare_noise
from bdris_torch.receivers.estimate import Estimate
from bdris_torch.system.design import Design
from bdris_torch.system.dimensions import System

NEGLIGIBLE, LARGE = 1e-4, 0.25


def fits_badly(Y: Tensor, estimate: Estimate, noise_var: Tensor | None) -> Tensor:
    """For each trial, whether the residual is more than noise can explain.

    The noise level is the one given. Otherwise it is read from the slots beyond the M_T dimensions that the
    symbols occupy, and a residual above a quarter of the energy counts as bad whatever they show.
    """
    leading, M_T = Y.shape[:-4], estimate.X.shape[-1]
    Y, amplitude, _ = normalise(Y.reshape(-1, *Y.shape[-4:]))
    residual = estimate.residual.flatten().cpu()
    if noise_var is not None:
        share = noise_var.cpu().double().expand(leading).flatten() / amplitude.cpu().double().square()
        bad = residual > 1.5 * share * (1 + 5 / Y[0].numel() ** 0.5)
    else:
        bad = residual > LARGE
        # Either axis can only overstate the noise. The antennas' axis shows it when the two were swapped.
        for share, count in filter(None, (spare_noise(Y, M_T), spare_noise(Y.mT, M_T))):
            bad = bad | (residual > 2 * share.cpu() * (1 + 8 / count**0.5))
    return (bad & (residual > NEGLIGIBLE) & ~estimate.failed.flatten().cpu()).reshape(leading)


def implied_noise(Y: Tensor, estimate: Estimate, system: System) -> Tensor:
    """The noise variance that each trial's residual implies, whatever the receiver was told."""
    entries = system.I * system.K * system.M_R * system.T
    amplitude = normalise(Y.reshape(-1, *Y.shape[-4:]))[1].view(Y.shape[:-4]).to(estimate.noise_var)
    return estimate.residual * amplitude.square() * entries / max(1, entries - system.unknowns)


def misses_alphabet(estimate: Estimate, decided: Tensor, entries: int) -> bool:
    """Whether the typical trial's symbols lie much further from their decisions than its noise explains.

    `entries` is I·K·M_R, the number of received values that carry each row of X.
    """
    good, M_T = ~estimate.failed, estimate.X.shape[-1]
    expected = 2 * M_T / entries * estimate.residual / (1 - estimate.residual)
    distance = power(estimate.X - decided).reshape(*good.shape, -1).mean(-1)
    return bool((distance / (20 * expected + NEGLIGIBLE))[good].median() > 1)


def ill_posed(estimate: Estimate, design: Design, system: System) -> Tensor:
    """For each trial, whether its own channels leave the answer open although the model fits.

    That is so where the bound at the estimate, or the error of the calibration's ratios, is large, and far
    larger than the noise level alone would make it. A line of sight with few blocks is the usual cause.
    """
    s, unexplained = system, estimate.residual / (1 - estimate.residual)
    ideal = unexplained * s.unknowns / max(1, s.I * s.K * s.M_R * s.T - s.unknowns)
    if curvature_entries(s) > LARGEST_SIDE**2:
        return torch.zeros_like(estimate.failed)
    bound = crb(estimate.H, estimate.G, estimate.X, design, estimate.noise_var, pilot_rows=s.pilot_rows)
    open_ended = bound > _limit(ideal)
    point = point_at(estimate.H, estimate.G, estimate.X, design, s.pilot_rows)
    if design.cal_blocks and isinstance(fit := point.fit(), Calibrated):
        factor, ok = cholesky(fit.for_ratios(balance(point.factors, s.N))[0].full)
        errors = energy(inverse_factor(factor), 2) / s.N * estimate.noise_var.flatten() / point.amplitude.square()
        usual = ideal * s.K / design.cal_blocks
        open_ended = open_ended | ~ok.view(point.leading) | (errors.view(point.leading) > _limit(usual))
    return open_ended & ~estimate.failed


def _limit(usual: Tensor) -> Tensor:
    """An error counts if it is 10 dB above the usual and above −10 dB, or 20 dB above it and above −20 dB."""
    return torch.minimum((10 * usual).clamp_min(0.1), (100 * usual).clamp_min(0.01))
