"""Batched solves that never raise for one bad matrix and never read the device.

Unknowns are rows, as in the paper: a model `data ≈ x·V` has the normal equations `x·(V·Vᴴ) = data·Vᴴ`.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from bdris_torch.algebra import conj, diagonal, identity_like, inner, positive
from bdris_torch.modes import eager, in_planes


def cholesky(matrix: Tensor, shift: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """The lower factor of `matrix + diag(shift)`, and whether it exists; the identity where it does not."""
    if shift is not None:
        matrix = _shifted(matrix, shift)
    factor, info = torch.linalg.cholesky_ex(matrix.detach())
    ok = (info == 0) & diagonal(factor).sum((-2, -1)).isfinite()
    if matrix.requires_grad or not eager():  # masking a failed factor afterwards would still give NaN derivatives
        return torch.linalg.cholesky_ex(matrix.where(ok[..., None, None], identity_like(matrix))).L, ok
    return factor.mT.where(ok[..., None, None], identity_like(matrix)).mT, ok


def solve_with_factor(rhs: Tensor, factor: Tensor, *, upper: bool = False) -> Tensor:
    """The columns x, (..., n, m), with L·Lᴴ·x = rhs for a lower Cholesky factor L, or Uᴴ·U·x = rhs for an upper one.

    On CUDA, a batched `cholesky_solve` goes through MAGMA in torch 2.10 and 2.11, and a CUDA graph cannot hold that.
    """
    if rhs.is_cpu:
        return torch.cholesky_solve(rhs, factor, upper=upper)
    lower = factor.mH if upper else factor
    halfway = torch.linalg.solve_triangular(lower, rhs, upper=False)
    return torch.linalg.solve_triangular(lower.mH, halfway, upper=True)


def inverse_factor(factor: Tensor) -> Tensor:
    """The inverse of a Cholesky factor. Its rows are independent errors that add up to the covariance."""
    return torch.linalg.solve_triangular(factor, identity_like(factor), upper=False)


def _shifted(matrix: Tensor, shift: Tensor) -> Tensor:
    if not eager() or in_planes():
        return matrix + shift * identity_like(matrix)
    matrix = matrix.clone()
    matrix.diagonal(0, -2, -1).add_(shift.squeeze(-2))
    return matrix


def regular(factor: Tensor, matrix: Tensor) -> Tensor:
    """Whether every pivot of a Cholesky factor stands well clear of the rounding errors in its matrix."""
    floor = torch.finfo(factor.real.dtype).eps ** 0.7
    return (diagonal(factor).square() > floor * diagonal(matrix)).flatten(-2).all(-1)


def solve_hermitian(matrix: Tensor, rhs: Tensor, ridge: Tensor | float | None = None) -> tuple[Tensor, Tensor]:
    """Solve `x·(matrix + ridge·I) = rhs` for positive semidefinite matrices (..., n, n).

    The diagonal is raised by a few rounding errors of its own size, so a singular matrix has a solution too.
    Returns x, and whether each matrix could be factorised; x is zero where it could not.
    """
    if not eager():
        return _solve_in_any_mode(matrix, ridge, rhs)
    if torch.is_grad_enabled():
        return _ReusedFactor.apply(matrix, ridge, rhs)
    factor = _factorise(matrix, ridge)
    return _substitute(factor, rhs), factor.ok


def rounding_shift(entries: Tensor) -> Tensor:
    """What a solve adds to a diagonal with these entries, (..., 1, n), besides any ridge."""
    return positive(entries * (4 * math.sqrt(entries.shape[-1]) * torch.finfo(entries.dtype).eps))


class _Factor(NamedTuple):
    """An upper Cholesky factor, whether it exists, and the opposite of that as a mask (..., 1, 1)."""

    upper: Tensor
    ok: Tensor
    failed: Tensor


def _factorise(matrix: Tensor, ridge: Tensor | float | None) -> _Factor:
    # The transpose is the conjugate, which suits unknowns in rows, and is already in LAPACK's column order.
    shifted = matrix.mT.clone()
    entries = diagonal(shifted)
    shift = rounding_shift(entries)
    if ridge is not None:
        shift = shift + ridge
    if in_planes():
        shifted = _shifted(shifted, shift)
    else:
        entries += shift
    upper, info = torch.linalg.cholesky_ex(shifted, upper=True)
    return _Factor(upper, info.logical_not(), info.bool().view(*info.shape, 1, 1))


def _substitute(factor: _Factor, rhs: Tensor) -> Tensor:
    return solve_with_factor(rhs.mT, factor.upper, upper=True).mT.masked_fill_(factor.failed, 0)


def _solve_in_any_mode(matrix: Tensor, ridge: Tensor | float | None, rhs: Tensor) -> tuple[Tensor, Tensor]:
    """Torch's own operations alone, which have derivatives of every order and can be traced."""
    rounding = rounding_shift(diagonal(matrix.detach()))
    factor, ok = cholesky(matrix.mT, rounding if ridge is None else rounding + ridge)
    return solve_with_factor(rhs.mT, factor).mT.where(ok.view(*ok.shape, 1, 1), 0), ok


class _ReusedFactor(torch.autograd.Function):
    """A solve x = rhs·M⁻¹ whose backward pass reuses the Cholesky factor of M.

    The gradient of rhs is grad·M⁻¹, and that of M is −xᴴ times it. That is much quicker than differentiating
    through the factorisation.
    """

    @staticmethod
    def forward(ctx: Any, matrix: Tensor, ridge: Tensor | float | None, rhs: Tensor) -> tuple[Tensor, Tensor]:
        factor = _factorise(matrix, ridge)
        x = _substitute(factor, rhs)
        ctx.save_for_backward(matrix, x, *factor)
        ctx.mark_non_differentiable(factor.ok)
        ctx.set_materialize_grads(False)
        ctx.ridge = ridge
        return x, factor.ok

    @staticmethod
    def backward(ctx: Any, grad: Tensor | None, _: None) -> tuple[Tensor | None, ...]:
        if grad is None:
            return None, None, None
        matrix, x, *parts = ctx.saved_tensors
        if torch.is_grad_enabled():  # a backward pass that is itself recorded must know how the factor came about
            of_rhs = _solve_in_any_mode(matrix, ctx.ridge, grad)[0]
        else:
            of_rhs = _substitute(_Factor(*parts), grad)
        of_matrix = conj(-x).mT @ of_rhs
        of_ridge = diagonal(of_matrix) if ctx.needs_input_grad[1] else None
        return of_matrix, of_ridge, of_rhs


def preconditioned_step(
    matrix: Tensor, rhs: Tensor, ridge: Tensor | None, over_relaxation: Tensor
) -> tuple[Tensor, Tensor]:
    """One step from zero towards the solution of x·M = rhs, where M = matrix + ridge·I. Nothing is factorised.

    With D the diagonal of M, the direction is d = rhs·D⁻¹·p(M·D⁻¹) for a fixed polynomial p(λ) ≈ c/λ. The step goes to
    the lowest point of the quadratic ⟨x, x·M⟩ − 2·Re⟨x, rhs⟩ along d, and then somewhat past it:

        x = (1 + over_relaxation)·d·Re⟨d, rhs⟩ / ⟨d, d·M⟩.

    The factor c cancels in that, whatever its sign, and no step goes uphill.

    Args:
        matrix: (trials, n, n).
        rhs: (trials, rows, n).
        ridge: (trials, 1, 1).
        over_relaxation: from 0 to 1, (trials, 1, 1).

    Returns:
        x, and the decrease of the quadratic, (trials,).
    """
    if ridge is not None:
        matrix = _shifted(matrix, ridge)
    tiny = torch.finfo(rhs.dtype).tiny ** 0.5
    inverse_diagonal = matrix.diagonal(0, 1, 2).add(tiny).reciprocal().unsqueeze(1)
    coefficients = _QUADRATIC if matrix.shape[-1] > 2 else _LINEAR
    direction = rhs * inverse_diagonal
    for coefficient in coefficients:  # Horner's scheme
        direction = rhs.baddbmm(direction, matrix, beta=coefficient) * inverse_diagonal

    slope, curvature = _inner_products(direction, rhs, direction.bmm(matrix))
    best_length = slope / curvature.clamp_min(tiny)
    length = best_length.addcmul(best_length, over_relaxation)
    decrease = slope * length.addcmul(length, over_relaxation, value=-1)
    return direction * length, decrease.view(-1)


def _inner_products(x: Tensor, y: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
    """Re⟨x, y⟩ and Re⟨x, z⟩ of each trial, (trials, 1, 1)."""
    if in_planes():
        return inner(x, y).view(-1, 1, 1), inner(x, z).view(-1, 1, 1)
    # With each trial as one row or column of real numbers, each is a matrix product.
    trials, numbers = len(x), 2 * x.shape[1] * x.shape[2]
    row = torch.view_as_real(x).reshape(trials, 1, numbers)
    with_y = row.bmm(torch.view_as_real(y).reshape(trials, numbers, 1))
    with_z = row.bmm(torch.view_as_real(z).view(trials, numbers, 1))
    return with_y, with_z


def _chebyshev_inverse(lowest: float, highest: float) -> tuple[float, float]:
    """(b, c) such that λ² + b·λ + c is closest to a multiple of 1/λ, for eigenvalues λ in this range."""
    centre, radius = (highest + lowest) / 2, (highest - lowest) / 2
    return -3 * centre, 3 * centre**2 - 0.75 * radius**2


_QUADRATIC = _chebyshev_inverse(0.28, 2.6)  # where those of a normal matrix with a unit diagonal lie, if K ≥ M_T·N
_LINEAR = (-2.0,)  # λ − 2 is a multiple of 1/λ at both eigenvalues of a 2×2 matrix with a unit diagonal
