"""Bit log-likelihood ratios for a channel decoder. No truth is used."""

import warnings

import torch
from torch import Tensor

from bdris_torch.algebra import positive, power
from bdris_torch.analysis.metrics import require_fields
from bdris_torch.analysis.points import Point, point_of
from bdris_torch.analysis.symbol_variance import symbol_variance
from bdris_torch.errors import BdrisError, TrialWarning, require_count
from bdris_torch.fidelity.swamp import in_swamp, may_have_swamp
from bdris_torch.modes import readable
from bdris_torch.receivers.estimate import Approximate, Decided, Detected, Estimate, Joined, Tracked
from bdris_torch.solvers.alphabet import gains_of
from bdris_torch.system.design import Design
from bdris_torch.system.symbols import Constellation, serial_number


def llr(estimate: Estimate, design: Design, modulation: str, *, pilot_rows: int = 1) -> Tensor:
    """ln P(bit = 0) − ln P(bit = 1) for each data bit, (..., T − pilot_rows, M_T, bits).

    With fresh symbols the axis of the I frames comes before that of the slots, as in `estimate.X`.

    Positive means zero, and the most significant bit of a `Constellation` label comes first. Each symbol's
    error variance is read from the Fisher information, so it includes the error of the reference phase that
    the pilots give, and of the channels. Symbols of one stream share that error; these ratios treat each
    alone. They allow for a ridge, priors, `decide`, a direct path and offsets, and assume a fit that has converged
    and that noise explains. A failed trial has ratios of zero.

    An estimate of `DataAided` has the axes of the frames and the blocks before that of the slots. Its ratios are those
    of its detector. They are extrinsic: any `prior_llr` of the bit itself has been taken out.
    """
    require_fields("estimate", estimate, "X", "noise_var")
    require_count("pilot_rows, which must leave a row of data,", pilot_rows, high=estimate.X.shape[-2] - 1)
    if isinstance(estimate, Detected):
        return _of_the_detector(estimate, modulation, pilot_rows)
    alphabet, data = Constellation(modulation), estimate.X[..., pilot_rows:, :]
    if isinstance(estimate, Joined):
        variance = _of_joined_subcarriers(estimate, pilot_rows)
    else:
        point = point_of(estimate, design, pilot_rows)
        variance = symbol_variance(estimate, point)
        _warn_of(estimate, None if isinstance(estimate, Tracked) else point)
    if isinstance(estimate, Decided):
        scores = _over_all_gains(estimate, alphabet, pilot_rows, variance)
        scores = scores.masked_fill(variance.isinf().unsqueeze(-1), 0)
    else:
        scores = alphabet.log_likelihoods(data, variance.clamp_min(torch.finfo(variance.dtype).eps ** 2))
    # A label's bits are the indices of its score in a 2×2×…×2 array.
    ratios = []
    for bit in range(alphabet.bits):
        zero, one = scores.unflatten(-1, (1 << bit, 2, -1)).logsumexp((-3, -1)).unbind(-1)
        ratios.append(zero - one)
    return torch.stack(ratios, dim=-1)


def _of_joined_subcarriers(estimate: Joined, pilot_rows: int) -> Tensor:
    """The variances that `Wideband` has left in its estimate. Those of an unused subcarrier are infinite."""
    variance = estimate.symbol_variance
    _require_pilot_rows(pilot_rows, estimate.X.shape[-2] - variance.shape[-2])
    return variance.masked_fill(variance == 0, torch.inf)


def _of_the_detector(estimate: Detected, modulation: str, pilot_rows: int) -> Tensor:
    _require_pilot_rows(pilot_rows, estimate.X.shape[-2] - estimate.llr.shape[-3])
    if readable(estimate.alphabet) and (estimate.alphabet != serial_number(Constellation(modulation))).any():
        raise BdrisError(
            f"The receiver that made this estimate detected another alphabet than {modulation}, or other bit labels. "
            "Give DataAided and llr the same modulation."
        )
    _warn_of(estimate, None)
    if count := _count(estimate.ill_posed):
        message = f"The likelihood ratios of {count} trial(s) may be too sure; `ill_posed` marks them."
        warnings.warn(message, TrialWarning, stacklevel=3)
    return estimate.llr


def _require_pilot_rows(given: int, rows: int) -> None:
    if given != rows:
        raise BdrisError(f"pilot_rows is {given}, but this estimate was made with {rows}. Give pilot_rows={rows}.")


def _count(flags: Tensor | None) -> int:
    """How many trials have a flag. Zero if the estimate lacks it, or if it cannot be read, as under vmap."""
    if flags is None or not readable(flags):
        return 0
    return int(flags.sum())


def _warn_of(estimate: Estimate, point: Point | None) -> None:
    if isinstance(estimate, Approximate):
        reason = "PAKRON and the closed form err more than a least-squares fit does. Use Tucker, Hybrid or GaussNewton"
    elif count := _count(estimate.bad_fit):
        reason = f"noise does not explain the residual of {count} trial(s), which `bad_fit` marks"
    elif point is not None and readable(estimate.X) and (share := _share_in_swamp(point)) > 0.05:
        reason = (
            f"in {share:.0%} of the trials the streams can be mixed at little cost, as with few blocks and a channel "
            "of low rank. Some fits are then wrong in a way that the ratios cannot show. Use more blocks"
        )
    else:
        return
    warnings.warn(f"These likelihood ratios may be too sure: {reason}.", TrialWarning, stacklevel=3)


@torch.no_grad()
def _share_in_swamp(point: Point) -> float:
    if not may_have_swamp(point.design.K, point.system):
        return 0
    flags = [in_swamp(part.noiseless_fidelity(), part.factors, part.system) for part in point.chunks("Soft output")]
    return float(torch.cat(flags).double().mean())


def _over_all_gains(estimate: Decided, alphabet: Constellation, known: int, variance: Tensor) -> Tensor:
    """The log-probability of each symbol, summed over the gains that its stream's reference may have."""
    pilots, data = estimate.X.tensor_split([known], dim=-2)
    own = variance / (1 + power(data) / positive(power(pilots).sum(-2, keepdim=True)))  # without the pilots' error
    as_pinned = torch.cat([pilots, data * estimate.reference], -2)
    gains = gains_of(alphabet, as_pinned, known, own * power(estimate.reference))
    total = None
    size = estimate.reference.abs()  # which many rows leave in no doubt
    sizes = gains.sizes(size) if data.shape[-2] < 32 else [size]
    for gain in torch.cat([gains.phases(one) for one in sizes]):
        scores = gains.scores(gain)
        evidence = scores.logsumexp(-1)
        scores = scores + (evidence.sum(-2, keepdim=True) - evidence + gains.from_pilots(gain)).unsqueeze(-1)
        total = scores if total is None else total.logaddexp(scores)
    assert total is not None
    return total
