"""Batched solves that never raise for one bad matrix and never read the device.

Unknowns are rows, as in the paper: a model `data ≈ x·V` has the normal equations `x·(V·Vᴴ) = data·Vᴴ`.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from bdris_torch.algebra import conj, diagonal, identity_like, positive
from bdris_torch.modes import eager


def cholesky(matrix: Tensor, shift: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """The lower factor of `matrix + diag(shift)`, and whether it exists; the identity where it does not."""
    if shift is not None:
        matrix = _shifted(matrix, shift)
    factor, info = torch.linalg.cholesky_ex(matrix.detach())
    ok = (info == 0) & diagonal(factor).sum((-2, -1)).isfinite()
    if matrix.requires_grad or not eager():  # masking a failed factor afterwards would still give NaN derivatives
        return torch.linalg.cholesky_ex(matrix.where(ok[..., None, None], identity_like(matrix))).L, ok
    return factor.mT.where(ok[..., None, None], identity_like(matrix)).mT, ok


def inverse_factor(factor: Tensor) -> Tensor:
    """The inverse of a Cholesky factor. Its rows are independent errors that add up to the covariance."""
    return torch.linalg.solve_triangular(factor, identity_like(factor), upper=False)


def _shifted(matrix: Tensor, shift: Tensor) -> Tensor:
    if not eager():
        return matrix + shift * identity_like(matrix)
    matrix = matrix.clone()
    matrix.diagonal(0, -2, -1).add_(shift.squeeze(-2))
    return matrix


def regular(factor: Tensor, matrix: Tensor) -> Tensor:
    """Whether every pivot of a Cholesky factor stands well clear of the rounding errors in its matrix."""
    floor = torch.finfo(factor.real.dtype).eps ** 0.7
    return (diagonal(factor).square() > floor * diagonal(matrix)).flatten(-2).all(-1)


def solve_hermitian(
    matrix: Tensor, rhs: Tensor, ridge: Tensor | float | None = None, start: tuple[Tensor, Tensor] | None = None
) -> tuple[Tensor, Tensor]:
    """Solve `x·(matrix + ridge·I) = rhs` for positive semidefinite matrices (..., n, n).

    The diagonal is raised by a few rounding errors of its own size, so a singular matrix has a solution too.
    Returns x, and whether each matrix could be factorised; x is zero where it could not. A `start` is some x₀ with its
    `rhs − x₀·matrix`, and then the move x − x₀ is returned in place of x.
    """
    origin, left = start or (None, rhs)
    if not eager():
        return _solve_in_any_mode(matrix, ridge, slope_at(origin, left, ridge))
    if torch.is_grad_enabled():
        return _ReusedFactor.apply(matrix, ridge, rhs, origin, left.detach())
    factor = _factorise(matrix, ridge)
    return _substitute(factor, slope_at(origin, left, ridge)), factor.ok


def slope_at(x: Tensor | None, left: Tensor, ridge: Tensor | float | None) -> Tensor:
    """`rhs − x·(matrix + ridge·I)`, from what x leaves without the ridge."""
    return left if ridge is None or x is None else left - ridge * x


def _rounding(entries: Tensor) -> Tensor:
    """What a solve adds to a diagonal with these entries, (..., 1, n), besides any ridge."""
    return positive(entries * (4 * math.sqrt(entries.shape[-1]) * torch.finfo(entries.dtype).eps))


class _Factor(NamedTuple):
    upper: Tensor
    ok: Tensor
    failed: Tensor
    rounding: Tensor


def _factorise(matrix: Tensor, ridge: Tensor | float | None) -> _Factor:
    # The transpose is the conjugate, which suits unknowns in rows, and is already in LAPACK's column order.
    shifted = matrix.mT.clone()
    entries = diagonal(shifted)
    rounding = _rounding(entries)
    entries += rounding if ridge is None else rounding + ridge
    upper, info = torch.linalg.cholesky_ex(shifted, upper=True)
    return _Factor(upper, info.logical_not(), info.bool().view(*info.shape, 1, 1), rounding)


def _substitute(factor: _Factor, rhs: Tensor) -> Tensor:
    return torch.cholesky_solve(rhs.mT, factor.upper, upper=True).mT.masked_fill_(factor.failed, 0)


def _solve_in_any_mode(matrix: Tensor, ridge: Tensor | float | None, rhs: Tensor) -> tuple[Tensor, Tensor]:
    """Torch's own operations alone, which have derivatives of every order and can be traced."""
    rounding = _rounding(diagonal(matrix.detach()))
    factor, ok = cholesky(matrix.mT, rounding if ridge is None else rounding + ridge)
    return torch.cholesky_solve(rhs.mT, factor).mT.where(ok.view(*ok.shape, 1, 1), 0), ok


class _ReusedFactor(torch.autograd.Function):
    """A solve whose backward pass reuses the factor, which is much quicker than differentiating through it."""

    @staticmethod
    def forward(
        ctx: Any, matrix: Tensor, ridge: Tensor | float | None, rhs: Tensor, origin: Tensor | None, left: Tensor
    ) -> tuple[Tensor, Tensor]:
        factor = _factorise(matrix, ridge)
        move = _substitute(factor, slope_at(origin, left, ridge))
        ctx.save_for_backward(matrix, origin, move, *factor)
        ctx.mark_non_differentiable(factor.ok)
        ctx.set_materialize_grads(False)
        ctx.ridge = ridge
        return move, factor.ok

    @staticmethod
    def backward(ctx: Any, grad: Tensor | None, _: None) -> tuple[Tensor | None, ...]:
        if grad is None:
            return (None,) * 5
        matrix, origin, move, *parts = ctx.saved_tensors
        factor = _Factor(*parts)
        if torch.is_grad_enabled():  # a backward pass that is itself recorded must know how the factor came about
            of_rhs = _solve_in_any_mode(matrix, ctx.ridge, grad)[0]
        else:
            of_rhs = _substitute(factor, grad)
        of_matrix = conj(-move if origin is None else -(origin + move)).mT @ of_rhs
        of_origin = of_rhs * factor.rounding - grad if ctx.needs_input_grad[3] else None
        return of_matrix, diagonal(of_matrix) if ctx.needs_input_grad[1] else None, of_rhs, of_origin, None


def descend(matrix: Tensor, rhs: Tensor, ridge: Tensor | None, excess: Tensor) -> tuple[Tensor, Tensor]:
    """A cheap step towards the solution of `x·(matrix + ridge·I) = rhs`, and the fall of the quadratic that it brings.

    A fixed polynomial in the matrix stands for its inverse. The step goes along the result to the lowest point, and
    past that by the share `excess`. The polynomial never changes its sign, so every step is downhill.
    """
    if ridge is not None:
        matrix = _shifted(matrix, ridge)
    tiny = torch.finfo(rhs.dtype).tiny ** 0.5
    weights = matrix.diagonal(0, 1, 2).add(tiny).reciprocal().unsqueeze(1)
    direction = rhs * weights
    for coefficient in _INVERSE if matrix.shape[-1] > 2 else (-2,):  # 2 − λ is exact for a side of two
        direction = rhs.baddbmm(direction, matrix, beta=coefficient) * weights
    along = _as_row(direction)
    slope = along.bmm(_as_row(rhs).mT)
    lowest = slope / along.bmm(_as_row(direction.bmm(matrix)).mT).clamp_min(tiny)
    length = lowest.addcmul(lowest, excess)
    return direction * length, (slope * length.addcmul(length, excess, value=-1)).view(-1)


def _as_row(x: Tensor) -> Tensor:
    return torch.view_as_real(x).reshape(x.shape[0], 1, -1)


def _chebyshev_inverse(lowest: float, highest: float) -> tuple[float, float]:
    """(b, c) such that λ² + b·λ + c is closest to a multiple of 1/λ, for eigenvalues λ in this range."""
    centre, radius = (highest + lowest) / 2, (highest - lowest) / 2
    return -3 * centre, 3 * centre**2 - 0.75 * radius**2


_INVERSE = _chebyshev_inverse(0.28, 2.6)  # where those of a normal matrix with a unit diagonal lie, if K ≥ M_T·N
