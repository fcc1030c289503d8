"""The error variance of each data symbol of an estimate, read from the Fisher information. No truth is used."""

import torch
from torch import Tensor

from bdris_torch.algebra import diagonal, inner, positive, power
from bdris_torch.analysis.points import Point
from bdris_torch.fidelity.factors import by_frame
from bdris_torch.fidelity.interface import equations_for
from bdris_torch.fidelity.offsets import slot_turns
from bdris_torch.receivers.estimate import Biased, Estimate, Tracked
from bdris_torch.solves import cholesky, inverse_factor


def symbol_variance(estimate: Estimate, point: Point) -> Tensor:
    """The error variance of each data symbol, (..., T − pilot_rows, M_T); infinite where it is undetermined."""
    system, pilot_rows = point.system, point.system.pilot_rows
    shape = estimate.X[..., pilot_rows:, :].shape
    if isinstance(estimate, Tracked):
        return _variance_on_a_track(estimate, point)
    parts = [_unit_noise_errors(part, isinstance(estimate, Biased)) for part in point.chunks("Soft output")]
    errors, alone, fitted = (torch.cat(part) for part in zip(*parts, strict=True))
    X, errors, alone = (by_frame(x, system.M_T) for x in (point.factors.X, errors, alone))
    pilots, core = X.tensor_split([pilot_rows], dim=2)
    data = estimate.X[..., pilot_rows:, :].reshape(*core.shape[:2], -1, system.M_T).to(core)
    if estimate.offsets is not None:  # as the point holds them
        data = data * slot_turns(estimate.offsets.reshape(-1, 1, system.M_T).double(), system.T)[:, :, pilot_rows:]
    if data.shape == core.shape:
        variance = power(errors).sum(1)
    else:  # data = span·core. Errors outside that span do not interact with the channels.
        span = torch.linalg.solve_triangular(core, data, upper=True, left=False)
        outside = (1 - power(span).sum(-1, keepdim=True)).clamp_min(0)
        variance = power(span.unsqueeze(1) @ errors).sum(1) + outside * alone
    noise = estimate.noise_var.flatten() / point.amplitude.square()
    freedom = torch.ones_like(noise)
    if isinstance(estimate, Biased):
        noise, freedom = noise * estimate.shrinkage.flatten().square(), estimate.freedom.flatten()
        # Priors remove most of what the errors of the channels add to those of the row itself and of the pilots.
        least = alone * (1 + power(data) / positive(power(pilots).sum(2, keepdim=True)))
        variance = least.lerp(variance.maximum(least), freedom.to(least).view(-1, 1, 1, 1) ** 2)
    # The fit has absorbed one noise variance for each unknown, which makes it look stronger than it is.
    signal_share = (1 - system.unknowns * freedom.sqrt() * noise / positive(fitted)).clamp_min(0.05)
    variance = variance * (noise / signal_share.square()).view(-1, 1, 1, 1)
    variance = torch.where(estimate.failed.view(-1, 1, 1, 1), torch.inf, variance)
    return variance.nan_to_num(torch.inf, torch.inf).reshape(shape).to(estimate.X.real)


def _variance_on_a_track(estimate: Tracked, point: Point) -> Tensor:
    """One frame does not tell what a tracker knows of the channels. So they count as known but for a stream's scale.

    That is taken to rest on the known rows alone. A track knows it better, so these variances are cautious.
    """
    s = point.system
    matrix = equations_for("X", point.noiseless_fidelity(), point.factors).matrix
    noise = estimate.noise_var.flatten() / point.amplitude.square()
    alone = by_frame(matrix.inverse().diagonal * noise.view(-1, 1, 1), s.M_T)
    X = estimate.X.reshape(*alone.shape[:2], -1, s.M_T)
    pilots, data = X.tensor_split([s.pilot_rows], dim=2)
    variance = alone * (1 + power(data) / positive(power(pilots).sum(2, keepdim=True)))
    is_unknown = estimate.failed | ~estimate.converged
    variance = variance.masked_fill(is_unknown.view(-1, 1, 1, 1), torch.inf)
    return variance.reshape(estimate.X[..., s.pilot_rows :, :].shape).to(estimate.X.real)


def _unit_noise_errors(point: Point, biased: bool) -> tuple[Tensor, Tensor, Tensor]:
    """Independent errors of the data rows, a row's variances if the channels were known, and the fitted energy."""
    _, X, G = point.factors
    matrix, streams = point.gauss_newton_matrix(), point.system.streams
    if biased:  # what held the fit back has also settled any direction that the data leave open
        factorised = matrix.eliminate(1e-6 * diagonal(matrix.uu), 1e-6 * diagonal(matrix.gg))
    else:
        factorised = matrix.eliminate()
    # X comes last, so the trailing block of the Cholesky factor belongs to its marginal.
    symbols = (X.shape[1] - point.system.pilot_rows) * streams
    errors = inverse_factor(factorised.u_factor[:, -symbols:, -symbols:]).unflatten(-1, (-1, streams))

    if point.D is None:
        of_one_row = matrix.uu[:, -streams:, -streams:]
        applied = G @ matrix.gg if matrix.gg.ndim == 3 else (G.unsqueeze(2) @ matrix.gg).squeeze(2)
        fitted_energy = inner(applied, G)
    else:  # that matrix takes the direct path as unknown, and leaves out its energy
        fidelity = point.noiseless_fidelity()
        of_one_row, fitted_energy = equations_for("X", fidelity, point.factors).matrix.full, fidelity.energy
    factor, ok = cholesky(of_one_row)
    errors = errors.where((factorised.ok & ok).view(-1, 1, 1, 1), torch.nan)
    return errors, power(inverse_factor(factor)).sum(1, keepdim=True), fitted_energy
