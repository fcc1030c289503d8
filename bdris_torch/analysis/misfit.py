"""What an estimate and its signal show of a wrong model, or of an answer that the data leave open. No truth is used."""

from dataclasses import replace

import torch
from torch import Tensor

from bdris_torch.algebra import energy, normalise, pairs, power
from bdris_torch.analysis.bound import crb
from bdris_torch.analysis.identifiability import LARGEST_SIDE
from bdris_torch.analysis.link_limits import resolvable_offset
from bdris_torch.analysis.points import point_of
from bdris_torch.fidelity.calibration import Calibrated
from bdris_torch.fidelity.factors import balance
from bdris_torch.fidelity.gauss_newton import gauss_newton_entries
from bdris_torch.fidelity.inputs import as_variance, per_trial
from bdris_torch.fidelity.noise import SpareSlots, most_noise, noise_level, spare_in_blocks, spare_slots
from bdris_torch.fidelity.swamp import in_swamp
from bdris_torch.receivers.estimate import Estimate
from bdris_torch.solves import cholesky, inverse_factor
from bdris_torch.system.design import Design
from bdris_torch.system.dimensions import System, samples, surplus

LARGE_RESIDUAL = 0.2


def with_further_flags(estimate: Estimate, Y: Tensor, design: Design, s: System, noise_given: bool) -> Estimate:
    """The estimate, also marked where the spare slots hide a bad fit, and where calibration leaves the scales loose."""
    if not noise_given:
        estimate = with_hidden_misfits(estimate, Y, s)
    if design.cal_blocks:
        assert estimate.ill_posed is not None
        estimate = replace(estimate, ill_posed=loose_scales(estimate, design, s) | estimate.ill_posed)
    if estimate.offsets is not None:
        assert estimate.ill_posed is not None
        estimate = replace(estimate, ill_posed=beyond_range(estimate, design, s) | estimate.ill_posed)
    return estimate


def with_hidden_misfits(estimate: Estimate, Y: Tensor, s: System) -> Estimate:
    """The estimate, with `bad_fit` also where the spare slots hold signal, and so have overstated the noise."""
    if not float(estimate.residual.detach().max()) > LARGE_RESIDUAL:
        return estimate
    assert estimate.bad_fit is not None
    hidden = has_swapped_axes(Y, estimate, s) | has_new_symbols_in_blocks(Y, estimate, s)
    return replace(estimate, bad_fit=estimate.bad_fit | hidden)


def beyond_range(estimate: Estimate, design: Design, s: System) -> Tensor:
    """Whether some offset is so large that this design might have mistaken it for another."""
    if estimate.offsets is None:
        return torch.zeros_like(estimate.failed)
    return estimate.offsets.abs().amax(-1) * (s.K * s.T) > resolvable_offset(design)


def fits_badly(Y: Tensor, estimate: Estimate, system: System, noise_var: Tensor | float | None) -> Tensor:
    """`bad_fit` for an estimate that came without it."""
    unit, amplitude, _ = normalise(Y.reshape(-1, *Y.shape[-4:]), system.M_T * system.N)
    if noise_var is not None:
        given = per_trial(as_variance(noise_var).to(Y.device), "noise_var", Y.shape[:-4], 0)
        noise_var = (given.sqrt() / amplitude).square()
    limit = noise_level(unit, system, noise_var, torch.finfo(Y.dtype).eps, least_squares=False).limit
    return (estimate.residual > (limit / energy(unit, 4)).view(Y.shape[:-4])) & ~estimate.failed


def has_swapped_axes(Y: Tensor, estimate: Estimate, s: System) -> Tensor:
    """Whether the residual is far more than the noise that the antennas show, if they are taken for the slots.

    They can only overstate it, unless the two axes were swapped. The spare slots then hold signal, and hide a bad fit.
    """
    unit = normalise(Y.reshape(-1, *Y.shape[-4:]))[0]
    spare = spare_slots(unit[..., : 4 * s.M_T + 8].mT, s.M_T, each_frame=True)
    return _far_above(spare, Y, estimate, s)


def has_new_symbols_in_blocks(Y: Tensor, estimate: Estimate, s: System) -> Tensor:
    """Whether the residual is far more than the noise that single blocks show.

    Symbols that change from block to block fill the spare slots of a frame, and hide a bad fit. They also average out,
    so the blocks are looked at only if some trial's data rows are weak beside its known ones.
    """
    known, data = power(estimate.X.detach()).tensor_split([s.pilot_rows], dim=-2)
    if not (data.mean((-2, -1)) < known.mean((-2, -1)) / 3).any():
        return torch.zeros_like(estimate.failed)
    unit = normalise(Y.reshape(-1, *Y.shape[-4:]))[0]
    return _far_above(spare_in_blocks(unit, s.M_T), Y, estimate, s)


def _far_above(spare: SpareSlots | None, Y: Tensor, estimate: Estimate, s: System) -> Tensor:
    """Whether the residual is large, and twice what this noise explains. It was measured on Y at unit power."""
    if spare is None:
        return torch.zeros_like(estimate.failed)
    most = most_noise(samples(s), measured_on=spare.numbers) / samples(s)
    limit = 2 * most * spare.variance.view(Y.shape[:-4])
    return (estimate.residual > limit.clamp_min(LARGE_RESIDUAL)) & ~estimate.failed


def implied_noise(Y: Tensor, estimate: Estimate, system: System) -> Tensor:
    """The noise variance that each trial's residual implies, whatever the receiver was told."""
    total = torch.linalg.vector_norm(pairs(Y).flatten(-5), dim=-1, dtype=torch.float64).square()
    return estimate.residual * total / surplus(system)


@torch.no_grad()
def ill_posed(estimate: Estimate, design: Design, s: System) -> Tensor:
    """For each trial, whether its own channels leave the answer open although the model fits.

    That is so where the bound at the estimate is large, and far larger than the noise level alone would make it. A
    line of sight with few blocks is the usual cause.
    """
    if gauss_newton_entries(s) > LARGEST_SIDE**2:
        return torch.zeros_like(estimate.failed)
    point = point_of(estimate, design, s.pilot_rows)
    fidelity = point.noiseless_fidelity()
    noise = _noise(estimate, fidelity.energy * point.amplitude**2, s)
    H, G, X, D, offsets = estimate.H, estimate.G, estimate.X, estimate.D, estimate.offsets
    bound = crb(H, G, X, design, noise, pilot_rows=s.pilot_rows, D=D, offsets=offsets)
    usual = _usual_error(estimate, s)
    if D is not None:  # the channels are seen in the surface's share of the signal alone
        usual = usual * (fidelity.energy / fidelity.for_G(point.factors).fitted()).view(point.leading)
    # In a swamp the noise in the estimate passes for curvature, which holds its bound down to about 1 / (N·M_R).
    level = in_swamp(fidelity, point.factors, s).view(point.leading)
    open_ended = (bound > _limit(usual)) | level & (bound > (4 * usual).clamp_min(1.6 / (s.N * s.M_R)))
    return open_ended & ~estimate.failed


@torch.no_grad()
def loose_scales(estimate: Estimate, design: Design, s: System) -> Tensor:
    """As `ill_posed`, for the ratios of scales that calibration blocks are there to fix, on a link with no more."""
    if not design.cal_blocks or estimate.D is not None or estimate.offsets is not None:
        return torch.zeros_like(estimate.failed)
    point = point_of(estimate, design, s.pilot_rows)
    fit = point.noiseless_fidelity()
    assert isinstance(fit, Calibrated)
    factor, ok = cholesky(fit.for_ratios(balance(point.factors, s.N))[0].full)
    noise = _noise(estimate, fit.energy, s)
    errors = (energy(inverse_factor(factor), 2) / s.N).where(ok, torch.inf).view(point.leading) * noise
    return (errors > _limit(_usual_error(estimate, s) * s.K / design.cal_blocks)) & ~estimate.failed


def _noise(estimate: Estimate, fitted: Tensor, s: System) -> Tensor:
    """The noise variance that the residual implies, where the fitted signal has this energy."""
    return fitted.view(estimate.residual.shape) * over_explained(estimate) / surplus(s)


def _usual_error(estimate: Estimate, s: System) -> Tensor:
    """The NMSE that this noise level causes under an orthogonal design."""
    return over_explained(estimate) * s.unknowns / surplus(s)


def over_explained(estimate: Estimate) -> Tensor:
    """The residual over what the fit explains. PAKRON's split can leave a residual that is larger than the signal."""
    return estimate.residual / (1 - estimate.residual).clamp_min(1e-3)


def _limit(usual: Tensor) -> Tensor:
    """An error counts if it is 10 dB above the usual and above −10 dB, or 20 dB above it and above −20 dB."""
    return torch.minimum((10 * usual).clamp_min(0.1), (100 * usual).clamp_min(0.01))
