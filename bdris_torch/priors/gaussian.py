"""A Gaussian prior with any covariance."""

import torch
from torch import Tensor

from bdris_torch.algebra import as_complex, conj, gram, power
from bdris_torch.errors import BdrisError

MAX_SIDE = 4096
SMALLEST_VARIANCE = 1e-7


def second_moment(samples: Tensor, held_out: Tensor) -> Tensor:
    """E[x·xᴴ] of flattened matrices, with the diagonal loading under which `held_out` is most likely."""
    x, fresh = (stack.flatten(1).cpu().to(torch.complex128) for stack in (samples, held_out))
    _check_side(x.shape[-1])
    moment = gram(x) / len(x)
    values, vectors = torch.linalg.eigh(moment)
    loadings = torch.logspace(-7, 0, 29, dtype=values.dtype)[:, None]
    variances = (1 - loadings) * values.clamp_min(0) + loadings * values.mean()
    misfit = (power(fresh @ conj(vectors)).mean(0) / variances + variances.log()).sum(-1)
    return vectors * variances[misfit.argmin()] @ vectors.mH


def covariance_root(covariance: Tensor, name: str) -> Tensor:
    """Rows whose white combinations have this covariance, scaled to unit mean power."""
    covariance = as_complex(covariance, name).cpu().to(torch.complex128)
    if covariance.ndim != 2 or covariance.shape[0] != covariance.shape[1]:
        raise BdrisError(f"{name} is {tuple(covariance.shape)}; give a square matrix.")
    _check_side(len(covariance))
    covariance = covariance / covariance.diagonal().real.mean()
    if covariance.isfinite().all() and torch.allclose(covariance, covariance.mH, atol=1e-4):
        values, vectors = torch.linalg.eigh(covariance)
        if values[0] > -1e-4 * values[-1]:
            return (vectors * values.clamp_min(SMALLEST_VARIANCE).sqrt()).mT.contiguous()
    raise BdrisError(f"{name} is not Hermitian and positive semidefinite; give the mean of x·xᴴ.")


def _check_side(side: int) -> None:
    if side > MAX_SIDE:
        raise BdrisError(f"A covariance of side {side} is past the limit of {MAX_SIDE}. Use Tucker(ridge=1).")
