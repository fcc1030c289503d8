"""A Wiener filter along the subcarriers, which finds its own power-delay profile.

A channel is a sum of paths, so its response over equally spaced subcarriers has the covariance

    R[f,g] = Σ_d p[d]·e^(−2πj·(f − g)·d / D),

where p[d] is the power that arrives with the delay d / (D·spacing). The D delays fill the whole period 1 / spacing.
So the spacing need not be known, and no echo is too late, and no timing offset too large, to lie on the grid.

All tensors of the private functions are in double precision, and have one matrix for each window on their first axis.
"""

import math
from dataclasses import dataclass

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from bdris_torch.algebra import conj, diagonal, phasor, positive
from bdris_torch.fidelity.inputs import chunks
from bdris_torch.modes import memoised
from bdris_torch.solves import cholesky, inverse_factor, solve_with_factor

OVERSAMPLING = 8
"""Delays on the grid for each subcarrier. A path between two of them costs 0.3 dB at 2, and nothing at 8."""
FEWEST_DELAYS = 512
"""Few subcarriers still measure the delay of a strong path finely."""
PROFILE_STEPS = 20
"""Twice as many gain less than 0.1 dB."""
THRESHOLD = 4.0
"""A delay gets power only if it exceeds the noise by the share THRESHOLD / √entries. That gains up to 1 dB."""

Responses = Complex[Tensor, "windows subcarriers entries"]
Variances = Float[Tensor, "windows subcarriers"]
Matrices = Complex[Tensor, "windows subcarriers subcarriers"]
Profiles = Float[Tensor, "windows delays"]


@dataclass(frozen=True)
class DelayFilter:
    """Filter noisy links, (trials, F, I, K, M_R, M_T), whose entries have the error variances given.

    Each stream of each frame has its own profile, since users differ in their paths and their timing. Its K·M_R
    entries share it. A long band is cut into overlapping windows, so that the cost grows in proportion to F.

    Attributes:
        window: how many subcarriers are filtered together.
    """

    window: int

    def __call__(self, links: Tensor, variance: Tensor) -> Tensor:
        trials, F, I, K, M_R, M_T = links.shape
        responses = links.permute(0, 2, 5, 1, 3, 4).reshape(-1, F, K * M_R)
        variances = variance.mean((3, 4)).permute(0, 2, 3, 1).reshape(-1, F)
        filtered = self._window_by_window(responses, variances)
        return filtered.view(trials, I, M_T, F, K, M_R).permute(0, 3, 1, 4, 5, 2)

    def _window_by_window(self, responses: Tensor, variances: Tensor) -> Tensor:
        """Where two windows overlap, each counts the more, the further the subcarrier is from its edge."""
        _, F, entries = responses.shape
        size = min(self.window, F)
        windows = [slice(first, first + size) for first in _window_starts(F, size)]
        cut_responses = torch.cat([responses[:, window] for window in windows])
        cut_variances = torch.cat([variances[:, window] for window in windows])

        bytes_each = 16 * size * (8 * size + 4 * entries)
        runs = chunks(len(cut_responses), bytes_each, responses.device)
        filtered = torch.cat([wiener(cut_responses[run], cut_variances[run]) for run in runs])

        place = torch.arange(size, dtype=variances.dtype, device=variances.device).unsqueeze(1)
        taper = torch.minimum(place + 1, size - place)
        total, weight = torch.zeros_like(responses), taper.new_zeros(F, 1)
        for window, part in zip(windows, filtered.chunk(len(windows)), strict=True):
            total[:, window] += taper * part
            weight[window] += taper
        return total / weight


def wiener(responses: Responses, variances: Variances) -> Responses:
    """R·(R + diag(variances))⁻¹·responses, divided by the mean gain that this gives the signal.

    The division leaves any shrinking to the ridge or the priors of the fit that follows. Without it, independent
    subcarriers would be shrunk twice.
    """
    x, noise = responses.to(torch.complex128), variances.double().unsqueeze(1)
    R = _covariance(_profile(x, noise), x.shape[1])
    factor, _ = cholesky(R, noise)
    gains = conj(solve_with_factor(R, factor)).mT

    # A subcarrier that carries no signal says nothing about the gain, so each counts by its precision.
    passed = (gains * R.mT).real.sum(2).unsqueeze(1)
    mean_gain = (passed / noise).sum(2, keepdim=True) / positive((diagonal(R) / noise).sum(2, keepdim=True))
    return (gains @ x / mean_gain.clamp_min(0.1)).to(responses.dtype)


def _profile(x: Responses, noise: Float[Tensor, "windows 1 subcarriers"]) -> Profiles:
    """The most likely profile, by the fixed-point steps of sparse Bayesian learning:

        p[d] ← p[d]·(aᴴ·C⁻¹·S·C⁻¹·a) / (aᴴ·C⁻¹·a).

    a is the response of delay d, S the sample covariance of x, and C = R + diag(noise) the one that p predicts.
    """
    _, size, entries = x.shape
    sample = x @ conj(x).mT / entries
    # A root of S keeps the digits that C⁻¹·S·C⁻¹ would lose at high SNR.
    root, _ = cholesky(sample, 1e-2 * noise)
    # The power that noise shows at one delay varies by chance, the less the more entries there are.
    raised_noise = noise * (1 + THRESHOLD / math.sqrt(entries))

    periodogram = _spectrum(sample).relu()
    profile = periodogram / (size * periodogram.shape[1])
    for _ in range(PROFILE_STEPS):
        factor, _ = cholesky(_covariance(profile, size), raised_noise)
        whitening = inverse_factor(factor)
        inverse = whitening.mH @ whitening
        weighted = inverse @ root
        profile = profile * _spectrum(weighted @ weighted.mH).relu() / positive(_spectrum(inverse))
    return profile


def _covariance(profile: Profiles, size: int) -> Matrices:
    """The Toeplitz matrix R of a profile."""
    by_lag = torch.view_as_complex((profile @ _waves(size, profile.device).mT).unflatten(1, (-1, 2)))
    return by_lag.unfold(1, size, 1).flip(2)


def _spectrum(matrix: Matrices) -> Profiles:
    """aᴴ·matrix·a for the response a of each delay. It depends only on the sums along the diagonals."""
    size = matrix.shape[1]
    # Rows that are padded, and then read with a length that is one less, have each diagonal in one column.
    padded = torch.constant_pad_nd(matrix.flip(2), (0, size)).flatten(1)
    by_lag = padded[:, :-size].unflatten(1, (size, -1)).sum(1)
    return torch.view_as_real(by_lag).flatten(1) @ _waves(size, matrix.device)


@memoised
def _waves(size: int, device: torch.device) -> Float[Tensor, "lag_parts delays"]:
    """e^(−2πj·lag·d / D) for the lags from 1 − size to size − 1. Each lag has a real and an imaginary row."""
    delays = max(OVERSAMPLING * size, FEWEST_DELAYS)
    lags = torch.arange(1 - size, size, dtype=torch.float64, device=device)
    waves = phasor(lags.outer(torch.arange(delays, dtype=torch.float64, device=device)) * (-2 * math.pi / delays))
    return torch.stack([waves.real, waves.imag], dim=1).flatten(0, 1)


def _window_starts(F: int, size: int) -> list[int]:
    """Evenly spread, so that neighbours overlap by at least a quarter."""
    steps = math.ceil((F - size) / (size - size // 4))
    if not steps:
        return [0]
    return [round(step * (F - size) / steps) for step in range(steps + 1)]
