"""What `Wideband` returns: the fit in the caller's units, the status of each subcarrier, and the warnings."""

from typing import Any

import torch
from torch import Tensor

from bdris_torch.algebra import positive
from bdris_torch.analysis.diagnostics import CAUSES
from bdris_torch.errors import MisfitWarning, TrialWarning
from bdris_torch.fidelity.noise import GIVEN_TOLERANCE, most_noise
from bdris_torch.receivers.band import Band, Fit
from bdris_torch.receivers.band_statistics import LEAST_NOISE
from bdris_torch.receivers.estimate import Detected, Estimate, Joined
from bdris_torch.shapes import Flags
from bdris_torch.system.dimensions import samples


def estimate_of(band: Band, fit: Fit, first: Estimate) -> Estimate:
    """The estimate, with one leading axis. An unused subcarrier has failed, and has zeros.

    Args:
        first: the estimate of each subcarrier alone.
    """
    assert first.bad_fit is not None
    used = band.used.chosen
    fields: dict[str, Any] = {}
    for name, values in _in_callers_units(band, fit, first).items():
        fields[name] = values.where(used.view(-1, *[1] * (values.ndim - 1)), 0)
    fields |= {
        "iterations": first.iterations,
        "converged": fit.channels.converged & used,
        "failed": ~used,
        "residual": (fit.residual / positive(band.energy)).where(used, 1),
        "bad_fit": _fits_badly(band, fit, first.bad_fit) & used,
        "rescued": first.rescued,
        "ill_posed": first.ill_posed,
    }
    if isinstance(first, Detected):
        return Detected(**fields, alphabet=first.alphabet)
    return Joined(**fields)


def diagnose_band(estimate: Estimate, F: int) -> list[Warning]:
    """The reasons to distrust an `estimate_of` bands. Unused subcarriers are none, unless a trial has no other."""
    assert estimate.bad_fit is not None
    assert estimate.ill_posed is not None
    is_used = ~estimate.failed
    is_empty = estimate.failed.view(-1, F).all(1)
    flags = (is_used, is_empty, is_used & ~estimate.converged, estimate.bad_fit, is_used & estimate.ill_posed)
    used, empty, unfinished, misfits, undetermined = torch.stack([flag.sum() for flag in flags]).tolist()

    found: list[Warning] = []
    if empty:
        found.append(TrialWarning(f"{empty} trial(s) are all zero or not finite; `failed` marks their subcarriers."))
    if unfinished:
        message = f"{unfinished} subcarrier(s) did not converge; see `converged`. Raise max_sweeps, or add blocks."
        found.append(TrialWarning(message))
    if misfits:
        message = f"The model fits {misfits} of {used} subcarrier(s) badly, and `bad_fit` marks them. "
        found.append(MisfitWarning(message + CAUSES))
    if undetermined:
        message = f"{undetermined} subcarrier(s) are poorly determined however well they fit; `ill_posed` marks them."
        found.append(TrialWarning(message + " Use more blocks, more pilot rows or a prior."))
    return found


def _in_callers_units(band: Band, fit: Fit, first: Estimate) -> dict[str, Tensor]:
    """The fields that hold what was estimated, in the shapes that the `first` estimate has."""
    channels = fit.channels
    root = band.amplitude.sqrt().view(-1, 1, 1)
    fields = {"H": channels.H * root, "G": channels.G * root.unsqueeze(1), "X": fit.found.X.reshape(first.X.shape)}
    if channels.D is not None:
        fields["D"] = channels.D * band.amplitude.view(-1, 1, 1, 1)
    if band.offsets is not None:
        fields["offsets"] = band.offsets

    if isinstance(first, Detected):
        fields["llr"] = fit.found.reliability
    else:
        data = first.X[..., band.system.pilot_rows :, :]
        fields["symbol_variance"] = fit.found.reliability.reshape(data.shape)

    if band.noise.given is None:
        implied = band.noise.implied(fit.residual, channels.error_share)
        fields["noise_var"] = implied.double() * band.amplitude.double().square()
    else:
        fields["noise_var"] = first.noise_var
    return fields


def _fits_badly(band: Band, fit: Fit, badly_alone: Flags) -> Flags:
    """Whether the residual is more than noise explains."""
    count = samples(band.system)
    rounding = count * max(LEAST_NOISE, 30 * torch.finfo(fit.residual.dtype).eps)
    most_variances = GIVEN_TOLERANCE * most_noise(count)
    if band.noise.given is not None:
        return fit.residual > band.noise.given * (band.design.noise_gain * most_variances) + rounding
    # The subcarriers that fitted well alone show the noise. If there are none, joining has not mended that.
    noise = band.used.only(~badly_alone).mean(band.first_noise)
    return badly_alone & (fit.residual > noise * most_variances + rounding)
