"""Fix the scales within each group from the calibration blocks, using no truth."""

import torch
from torch import Tensor

from bdris_torch.algebra import conj, diagonal, gram, positive, power, solve_hermitian
from bdris_torch.fits.correlation import Correlation, Equations
from bdris_torch.receivers.inputs import Factors
from bdris_torch.solvers.start import balance


def calibrate(factors: Factors, run: Correlation) -> Factors:
    """Turn (A, G) into (A·D, D⁻¹·G) with the diagonal D that explains the calibration blocks.

    There element n sends a_{n+1}·g_nᵀ, so their signal is linear in the ratios d_{n+1}/d_n.
    """
    A, X, _ = factors = balance(factors)
    matrix, rhs = ratio_equations(factors, run)
    ratios, _ = solve_hermitian(matrix, rhs)
    d = _chain(ratios.unflatten(-1, (run.groups, -1)), diagonal(matrix).unflatten(-1, (run.groups, -1)))
    return Factors(A * d.flatten(-2), X, (factors.streams / d.flatten(-2).unsqueeze(1)).flatten(2))


def ratio_equations(at: Factors, run: Correlation) -> Equations:
    """The normal equations for one factor on each column of the shifted A."""
    matrix, rhs = run._replace(groups=0).for_A(run.couple(at.G), at.X)
    seen = run.seen(at.A)
    return Equations(matrix * gram(seen), (rhs * conj(seen)).sum(1, keepdim=True))


def _chain(ratios: Tensor, precision: Tensor) -> Tensor:
    """Scales with these ratios. Round a group they must multiply to one; the least certain ones give way."""
    size = power(ratios)
    logs = torch.where(size > torch.finfo(size.dtype).eps, ratios, 1).log()
    variance = 1 / positive(precision * size)
    total = logs.sum(-1, keepdim=True)
    gap = torch.complex(total.real, torch.remainder(total.imag + torch.pi, 2 * torch.pi) - torch.pi)
    logs = logs - gap * (variance / variance.sum(-1, keepdim=True))
    log_scales = logs.cumsum(-1) - logs
    return (log_scales - log_scales.real.mean(-1, keepdim=True)).exp()
