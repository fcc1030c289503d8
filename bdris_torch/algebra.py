"""Batched complex linear algebra that never raises for one bad matrix and never reads the device.

Unknowns are rows, as in the paper: a model `data ≈ x·V` has the normal equations `x·(V·Vᴴ) = data·Vᴴ`.
"""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from bdris_torch.errors import BdrisError
from bdris_torch.modes import Ways, plain, with_backward


def as_complex(value: object, name: str) -> Tensor:
    """`value` as a complex tensor: double precision stays double, and everything else becomes single."""
    if not isinstance(value, Tensor):
        try:
            if isinstance(value, np.ndarray):  # a copy, in the byte order of this machine
                value = value.astype(value.dtype.newbyteorder("="), order="C")
            value = torch.asarray(value)
        except (TypeError, ValueError, RuntimeError) as error:
            raise BdrisError(f"{name} is a {type(value).__name__}; give a tensor or a numeric array.") from error
    require_capable(value.device)
    double = value.dtype in (torch.float64, torch.complex128)
    return value.to(torch.complex128 if double else torch.complex64)


def is_real(value: object) -> bool:
    """Whether a tensor or an array has a real type."""
    return not value.is_complex() if isinstance(value, Tensor) else not np.iscomplexobj(value)  # type: ignore[arg-type]


def require_capable(device: torch.device) -> None:
    """Refuse a device that torch cannot run this package on."""
    if device.type == "mps":
        raise BdrisError(
            "Apple's MPS device cannot run the receivers: torch has no complex Cholesky factorisation and no double "
            "precision there. Use the CPU, or CUDA."
        )


def conj(x: Tensor) -> Tensor:
    """The conjugate in memory of its own: small matrix products are several times slower on a lazy one."""
    return x.conj_physical() if plain() else x.conj()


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
    """Re⟨x, y⟩ of each trial's matrix, (trials, rows, columns)."""
    return (pairs(x) * pairs(y)).sum((1, 2, 3))


def energy(x: Tensor, axes: int = 1) -> Tensor:
    """Σ|x|² over the last `axes` axes."""
    return _squared_norm(pairs(x).flatten(-axes - 1))


@with_backward(lambda grad, parts: (lambda: parts * (grad + grad).unsqueeze(-1),))
def _squared_norm(parts: Tensor) -> Tensor:
    return torch.linalg.vector_norm(parts, dim=-1).square()


def positive(x: Tensor) -> Tensor:
    """A real divisor kept above zero, far enough for its square to be representable."""
    return x.clamp_min(torch.finfo(x.dtype).tiny ** 0.5)


def gram(x: Tensor) -> Tensor:
    """Products of the columns of x: entry (a, b) is Σ x[:, a]·conj(x[:, b])."""
    return torch.bmm(x.mT, conj(x)) if x.ndim == 3 else x.mT @ conj(x)


def _row_times_backward(grad: Tensor, row: Tensor, matrix: Tensor) -> Ways:
    """Torch's own conjugates the whole matrix, and gives a transposed one a gradient in the wrong order."""
    return (
        lambda: conj(conj(grad).bmm(matrix.mT)),
        lambda: row.mH * grad if matrix.is_contiguous() else (row.conj() * grad.mT).mT,
    )


@with_backward(_row_times_backward)
def row_times(row: Tensor, matrix: Tensor) -> Tensor:
    """row·matrix, for one row (trials, 1, n) and a large matrix (trials, n, m)."""
    return row.bmm(matrix)


def times(fresh: Tensor, other: Tensor) -> Tensor:
    """fresh·other, written over `fresh` unless derivatives need it. That keeps a large product in the cache."""
    return fresh * other if torch.is_grad_enabled() or not plain() else fresh.mul_(other)


def kronecker(X: Tensor, A: Tensor) -> Tensor:
    """X ⊗ A for each trial."""
    return (X[:, :, None, :, None] * A[:, None, :, None, :]).flatten(3).flatten(1, 2)


def khatri_rao(W: Tensor, P: Tensor) -> Tensor:
    """W[k] ⊗ P[k] in each row k, which is the paper's Ψ."""
    return (W.unsqueeze(-1) * P.unsqueeze(-2)).flatten(-2)


def diagonal(matrix: Tensor) -> Tensor:
    """The real diagonal of Hermitian matrices, as rows (..., 1, n)."""
    return matrix.diagonal(dim1=-2, dim2=-1).real.unsqueeze(-2)


def identity_like(matrix: Tensor) -> Tensor:
    """Identity matrices of the same shape."""
    return torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device).expand_as(matrix)


def cholesky(matrix: Tensor, shift: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """The lower factor of `matrix + diag(shift)`, and whether it exists; the identity where it does not."""
    if shift is not None:
        matrix = _shifted(matrix, shift)
    factor, info = torch.linalg.cholesky_ex(matrix.detach())
    ok = (info == 0) & diagonal(factor).sum((-2, -1)).isfinite()
    if matrix.requires_grad or not plain():  # masking a failed factor afterwards would still give NaN derivatives
        return torch.linalg.cholesky_ex(matrix.where(ok[..., None, None], identity_like(matrix))).L, ok
    return factor.mT.where(ok[..., None, None], identity_like(matrix)).mT, ok


def inverse_factor(factor: Tensor) -> Tensor:
    """The inverse of a Cholesky factor. Its rows are independent errors that add up to the covariance."""
    return torch.linalg.solve_triangular(factor, identity_like(factor), upper=False)


def _shifted(matrix: Tensor, shift: Tensor) -> Tensor:
    if not plain():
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
    if not plain():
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
    past that by the share `excess`. The polynomial is positive everywhere, so every step is downhill.
    """
    if ridge is not None:
        matrix = _shifted(matrix, ridge)
    tiny = torch.finfo(rhs.dtype).tiny ** 0.5
    weights = matrix.diagonal(0, 1, 2).add(tiny).reciprocal().unsqueeze(1)
    direction = rhs * weights
    for coefficient in _INVERSE:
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


def unit(x: Tensor) -> Tensor:
    """Each vector on the last axis scaled to unit norm; zero stays zero."""
    return x * positive(energy(x)).rsqrt().unsqueeze(-1)


def generic_vector(length: int, like: Tensor) -> Tensor:
    """A fixed vector with irrational phases, so that no steering vector or DFT column is orthogonal to it."""
    return (_remembered_vector if plain() else _generic_vector)(length, like.dtype, like.device)


def _generic_vector(length: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    turns = torch.arange(1, length + 1, dtype=torch.float64, device=device).square() * (5**0.5 - 1) / 2
    return phasor(2 * math.pi * turns).to(dtype)


# A later call may record gradients, which a tensor made in inference mode would forbid.
_remembered_vector = lru_cache(maxsize=16)(torch.inference_mode(False)(_generic_vector))


def leading_vector(matrix: Tensor, steps: int, start: Tensor | None = None) -> Tensor:
    """The unit vector u of the best fit `matrix ≈ u·vᵀ`, by power iterations, which differentiate safely.

    `matrix` is (..., rows, columns) and u is (..., rows).
    """
    u = (generic_vector(matrix.shape[-2], matrix) if start is None else start).unsqueeze(-2)
    there, back = conj(matrix), matrix.mT
    both = there @ back if matrix.shape[-2] <= 4 * steps else None  # quicker, unless there are many rows
    for _ in range(steps):
        u = unit(u @ there @ back if both is None else u @ both)
    return u.squeeze(-2)


def largest_eigenvalues(matrix: Tensor, count: int) -> Tensor:
    """Of positive semidefinite matrices, (..., count). Off the CPU, torch's own routine would read the device."""
    return torch.linalg.eigvalsh(matrix)[..., -count:] if matrix.is_cpu else eigenvalues_by_squaring(matrix, count)


def eigenvalues_by_squaring(matrix: Tensor, count: int) -> Tensor:
    """As `largest_eigenvalues`. The 4096th power of a matrix leaves its leading vector, which is then removed."""
    values: list[Tensor] = []
    for _ in range(count):
        raised = matrix
        for _ in range(12):
            raised = raised / positive(diagonal(raised).sum(-1, keepdim=True))
            raised = raised @ raised
        vector = unit(generic_vector(matrix.shape[-1], matrix) @ raised).unsqueeze(-2)
        image = vector @ matrix
        values.insert(0, energy(image) / positive((image * conj(vector)).real.sum(-1)))
        matrix = matrix - conj(image).mT @ image / positive((image * conj(vector)).real.sum(-1, keepdim=True))
    return torch.cat(values, dim=-1)


def normalise(x: Tensor, mean_power: float = 1) -> tuple[Tensor, Tensor, Tensor]:
    """Each trial at the given mean power, what it was divided by, and whether it was finite and not all zero.

    A trial that was not becomes a harmless filler, so that it disturbs neither the others nor their gradients.
    """
    parts, size, limits = pairs(x).flatten(1), math.prod(x.shape[1:]), torch.finfo(x.dtype)
    peak = parts.detach().abs().amax(-1, keepdim=True)
    usable = peak.clamp(limits.tiny, limits.max) == peak
    peak = peak.where(usable, 1)
    parts = parts.where(usable, pairs(generic_vector(size, x)).view(-1)) / peak
    gain = (_squared_norm(parts) / (size * mean_power)).rsqrt()
    return torch.view_as_complex((parts * gain.unsqueeze(1)).view(*x.shape, 2)), peak.view(-1) / gain, usable.view(-1)
