"""Batched complex linear algebra that never raises for one bad matrix and never reads the device.

Unknowns are rows, as in the paper: a model `data ≈ x·V` has the normal equations `x·(V·Vᴴ) = data·Vᴴ`.
"""

import math
from typing import Any

import torch
from torch import Tensor

from bdris_torch.errors import BdrisError


def as_complex(value: object, name: str) -> Tensor:
    """`value` as a complex tensor: double precision stays double, and everything else becomes single."""
    if not isinstance(value, Tensor):
        try:
            value = torch.asarray(value.copy() if hasattr(value, "copy") else value)
        except (TypeError, ValueError, RuntimeError) as error:
            raise BdrisError(f"{name} is a {type(value).__name__}; give a tensor or a numeric array.") from error
    double = value.dtype in (torch.float64, torch.complex128)
    return value.to(torch.complex128 if double else torch.complex64)


def widest(like: Tensor) -> torch.dtype:
    """complex128, unless the device has no double precision."""
    return torch.complex64 if like.device.type == "mps" else torch.complex128


def conj(x: Tensor) -> Tensor:
    """The conjugate in memory of its own: small matrix products are several times slower on a lazy one."""
    return x.conj().resolve_conj()


def pairs(x: Tensor) -> Tensor:
    """Real and imaginary parts on a last axis of length two, without a copy where possible."""
    return torch.view_as_real(x.resolve_conj())


def phasor(angle: Tensor) -> Tensor:
    """e^(j·angle)."""
    return torch.complex(angle.cos(), angle.sin())


def power(x: Tensor) -> Tensor:
    """|x|², entry by entry."""
    return (x * x.conj()).real


def inner(x: Tensor, y: Tensor) -> Tensor:
    """Re⟨x, y⟩ over all axes but the first."""
    return (pairs(x) * pairs(y)).flatten(1).sum(-1)


def energy(x: Tensor, axes: int = 1) -> Tensor:
    """Σ|x|² over the last `axes` axes."""
    return torch.linalg.vector_norm(pairs(x).flatten(-axes - 1), dim=-1).square()


def positive(x: Tensor) -> Tensor:
    """A real divisor kept above zero, far enough for its square to be representable."""
    return x.clamp_min(torch.finfo(x.dtype).tiny ** 0.5)


def gram(x: Tensor) -> Tensor:
    """Products of the columns of x: entry (a, b) is Σ x[:, a]·conj(x[:, b])."""
    return x.mT @ conj(x)


def diagonal(matrix: Tensor) -> Tensor:
    """The real diagonal of Hermitian matrices, as rows (..., 1, n)."""
    return matrix.diagonal(dim1=-2, dim2=-1).real.unsqueeze(-2)


def cholesky(matrix: Tensor, shift: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """The lower factor of `matrix + diag(shift)`, and whether it exists; the identity where it does not."""
    if shift is not None:
        matrix = matrix.clone()
        matrix.diagonal(dim1=-2, dim2=-1).add_(shift.squeeze(-2))
    factor, info = torch.linalg.cholesky_ex(matrix)
    ok = (info == 0) & diagonal(factor).sum((-2, -1)).isfinite()
    identity = torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)
    return torch.where(ok[..., None, None], factor.mT, identity).mT, ok


def regular(factor: Tensor, matrix: Tensor) -> Tensor:
    """Whether every pivot of a Cholesky factor stands well clear of the rounding errors in its matrix."""
    floor = torch.finfo(factor.real.dtype).eps ** 0.7
    return (diagonal(factor).square() > floor * diagonal(matrix)).flatten(-2).all(-1)


class _HermitianSolve(torch.autograd.Function):
    """The backward pass reuses the factor, and gives zero, not NaN, for a matrix that had none."""

    @staticmethod
    def forward(ctx: Any, matrix: Tensor, shift: Tensor, rhs: Tensor) -> tuple[Tensor, Tensor]:
        # The transpose is the conjugate, and is already in LAPACK's column order.
        factor, ok = cholesky(matrix.mT, shift)
        x = torch.cholesky_solve(rhs.mT, factor).mT * ok[..., None, None]
        ctx.save_for_backward(factor, x, ok)
        ctx.mark_non_differentiable(ok)
        return x, ok

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, grad: Tensor, _: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        factor, x, ok = ctx.saved_tensors
        grad_rhs = torch.cholesky_solve(grad.mT, factor).mT * ok[..., None, None]
        grad_matrix = conj(-x).mT @ grad_rhs
        return grad_matrix, diagonal(grad_matrix), grad_rhs


def solve_hermitian(matrix: Tensor, rhs: Tensor, ridge: Tensor | float = 0.0) -> tuple[Tensor, Tensor]:
    """Solve `x·(matrix + ridge·I) = rhs` for positive semidefinite matrices (..., n, n).

    The diagonal is raised by a few rounding errors of its own size, so a singular matrix has a solution too.
    Returns x, and whether each matrix could be factorised; x is zero where it could not.
    """
    entries = diagonal(matrix)
    rounding = 4 * math.sqrt(matrix.shape[-1]) * torch.finfo(entries.dtype).eps
    return _HermitianSolve.apply(matrix, positive(rounding * entries) + ridge, rhs)


def conjugate_gradients(matrix: Tensor, rhs: Tensor, ridge: Tensor | float, steps: int) -> Tensor:
    """Approach the solution of `x·(matrix + ridge·I) = rhs` from zero, preconditioned by the diagonal."""

    def dot(a: Tensor, b: Tensor) -> Tensor:
        return inner(a, b)[:, None, None]

    weights = (1 / positive(diagonal(matrix) + ridge)).to(rhs.dtype)
    x, direction = rhs.new_zeros(()), rhs * weights
    size = dot(rhs, direction)
    for remaining in reversed(range(steps)):
        image = direction @ matrix
        if isinstance(ridge, Tensor) or ridge:
            image = image + ridge * direction
        length = size / positive(dot(direction, image))
        x = x + length * direction
        if remaining:
            rhs = rhs - length * image
            scaled, previous = rhs * weights, size
            size = dot(rhs, scaled)
            direction = scaled + size / positive(previous) * direction
    return x


def unit(x: Tensor) -> Tensor:
    """Each vector on the last axis scaled to unit norm; zero stays zero."""
    return x * positive(energy(x)).rsqrt().unsqueeze(-1)


def generic_vector(length: int, like: Tensor) -> Tensor:
    """A fixed vector with irrational phases, so that no steering vector or DFT column is orthogonal to it."""
    turns = torch.arange(1, length + 1, device=like.device).to(like.real.dtype).square() * (5**0.5 - 1) / 2
    return phasor(2 * math.pi * turns)


def leading_vector(matrix: Tensor, steps: int, start: Tensor | None = None) -> Tensor:
    """The unit vector u of the best fit `matrix ≈ u·vᵀ`, by power iterations, which differentiate safely.

    `matrix` is (..., rows, columns) and u is (..., rows).
    """
    u = (generic_vector(matrix.shape[-2], matrix) if start is None else start).unsqueeze(-2)
    for _ in range(steps):
        u = unit(conj(conj(u) @ matrix) @ matrix.mT)
    return u.squeeze(-2)
