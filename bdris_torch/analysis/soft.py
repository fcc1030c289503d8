"""Bit log-likelihood ratios for a channel decoder. No truth is used."""

from dataclasses import replace

import torch
from torch import Tensor

from bdris_torch.algebra import cholesky, inner, positive, power
from bdris_torch.analysis.bound import chunk_size, flatten, inverse_factor
from bdris_torch.errors import require_count
from bdris_torch.fits.curvature import Curvature, Run, runs_of
from bdris_torch.receivers.estimate import Estimate
from bdris_torch.receivers.inputs import Factors, normalise
from bdris_torch.system.design import Design, amended
from bdris_torch.system.symbols import Constellation
from bdris_torch.trees import select


def llr(estimate: Estimate, design: Design, modulation: str, *, pilot_rows: int = 1) -> Tensor:
    """ln P(bit = 0) − ln P(bit = 1) for each data bit, (..., T − pilot_rows, M_T, bits).

    Positive means zero, and the most significant bit of a `Constellation` label comes first. Each symbol's
    error variance is read from the curvature of the fit, so it includes the error of the reference phase that
    the pilots give, and of the channels. Symbols of one stream share that error; these ratios treat each
    alone. They assume a converged least-squares fit. A failed trial has ratios of zero.
    """
    require_count("pilot_rows, which must leave a row of data,", pilot_rows, high=estimate.X.shape[-2] - 1)
    alphabet, data = Constellation(modulation), estimate.X[..., pilot_rows:, :]
    variance = symbol_variance(estimate, design, pilot_rows)
    scores = alphabet.log_likelihoods(data, variance.clamp_min(torch.finfo(variance.dtype).eps ** 2))
    # A label's bits are the indices of its score in a 2×2×…×2 array.
    ratios = []
    for bit in range(alphabet.bits):
        zero, one = scores.unflatten(-1, (1 << bit, 2, -1)).logsumexp((-3, -1)).unbind(-1)
        ratios.append(zero - one)
    return torch.stack(ratios, dim=-1)


def symbol_variance(estimate: Estimate, design: Design, pilot_rows: int) -> Tensor:
    """The error variance of each data symbol, (..., T − pilot_rows, M_T); infinite where it is undetermined."""
    factors, design, leading, system = flatten(estimate.H, estimate.G, estimate.X, design, pilot_rows)
    (A, A_size, _), (G, G_size, _) = normalise(factors.A), normalise(factors.G)
    # Only the data rows' own M_T-dimensional span interacts with the channels, however many rows there are.
    span, core = torch.linalg.qr(factors.X[:, pilot_rows:])
    factors = Factors(A, torch.cat([factors.X[:, :pilot_rows], core], dim=1), G)
    size = chunk_size(replace(system, T=min(system.T, pilot_rows + system.M_T)), "Soft output", A.device)
    parts = []
    for first in range(0, len(A), size):
        at, rows, P, W = select((factors, span, design.P, design.W), slice(first, first + size))
        parts.append(_unit_noise_variance(at, rows, runs_of(amended(design, P=P, W=W)), pilot_rows))
    variance, fitted = (torch.cat(part) for part in zip(*parts, strict=True))
    noise = estimate.noise_var.flatten() / (A_size * G_size).square()
    # The fit has absorbed one noise variance for each unknown, which makes it look stronger than it is.
    signal_share = (1 - system.unknowns * noise / positive(fitted)).clamp_min(0.05)
    variance = variance * (noise / signal_share.square())[:, None, None]
    variance = torch.where(estimate.failed.view(-1, 1, 1), torch.inf, variance)
    return variance.nan_to_num(torch.inf, torch.inf).reshape(*leading, *variance.shape[1:]).to(estimate.X.real)


def _unit_noise_variance(at: Factors, span: Tensor, runs: list[Run], pilot_rows: int) -> tuple[Tensor, Tensor]:
    """The variances, and the energy of the fitted signal."""
    rank, M_T = span.shape[-1], at.X.shape[-1]
    curvature = Curvature.at(at, runs, pilot_rows).with_scales_fixed(at.A, groups=runs[-1][1])
    system, symbols = curvature.eliminate(), rank * M_T
    # X comes last, so the trailing block of the Cholesky factor belongs to its marginal.
    errors = inverse_factor(system.u_factor[:, -symbols:, -symbols:]).unflatten(-1, (rank, M_T))
    inside = power(span.unsqueeze(1) @ errors).sum(1)
    alone, ok = cholesky(curvature.uu[:, -M_T:, -M_T:])
    outside = (1 - power(span).sum(-1, keepdim=True)).clamp_min(0) * power(inverse_factor(alone)).sum(1, keepdim=True)
    return torch.where((system.ok & ok)[:, None, None], inside + outside, torch.inf), inner(at.G @ curvature.gg, at.G)
