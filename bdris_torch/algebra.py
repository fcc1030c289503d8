"""Batched complex linear algebra that never raises for one bad matrix and never reads the device.

Unknowns are rows, as in the paper: a model `data ≈ x·V` has the normal equations `x·(V·Vᴴ) = data·Vᴴ`.
"""

import math
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bdris_torch.errors import BdrisError
from bdris_torch.modes import plain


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
    return torch.linalg.vector_norm(pairs(x).flatten(-axes - 1), dim=-1).square()


def positive(x: Tensor) -> Tensor:
    """A real divisor kept above zero, far enough for its square to be representable."""
    return x.clamp_min(torch.finfo(x.dtype).tiny ** 0.5)


def gram(x: Tensor) -> Tensor:
    """Products of the columns of x: entry (a, b) is Σ x[:, a]·conj(x[:, b])."""
    return torch.bmm(x.mT, conj(x)) if x.ndim == 3 else x.mT @ conj(x)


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


def solve_hermitian(matrix: Tensor, rhs: Tensor, ridge: Tensor | float | None = None) -> tuple[Tensor, Tensor]:
    """Solve `x·(matrix + ridge·I) = rhs` for positive semidefinite matrices (..., n, n).

    The diagonal is raised by a few rounding errors of its own size, so a singular matrix has a solution too.
    Returns x, and whether each matrix could be factorised; x is zero where it could not.
    """
    if not plain():
        return _solve_in_any_mode(matrix, ridge, rhs)
    if torch.is_grad_enabled():
        return _ReusedFactor.apply(matrix, ridge, rhs)
    factor, ok = _factorise(matrix, ridge)
    return _substitute(factor, ok, rhs), ok


def _safety(entries: Tensor, ridge: Tensor | float | None) -> Tensor:
    """What a solve adds to a diagonal with these entries, (..., 1, n)."""
    rounding = positive(entries * (4 * math.sqrt(entries.shape[-1]) * torch.finfo(entries.dtype).eps))
    return rounding if ridge is None else rounding + ridge


def _factorise(matrix: Tensor, ridge: Tensor | float | None) -> tuple[Tensor, Tensor]:
    # The transpose is the conjugate, which suits unknowns in rows, and is already in LAPACK's column order.
    shifted = matrix.mT.clone()
    entries = diagonal(shifted)
    entries += _safety(entries, ridge)
    factor, info = torch.linalg.cholesky_ex(shifted)
    return factor, info.logical_not()


def _substitute(factor: Tensor, ok: Tensor, rhs: Tensor) -> Tensor:
    return torch.cholesky_solve(rhs.mT, factor).mT.where(ok.view(*ok.shape, 1, 1), 0)


def _solve_in_any_mode(matrix: Tensor, ridge: Tensor | float | None, rhs: Tensor) -> tuple[Tensor, Tensor]:
    """Torch's own operations alone, which have derivatives of every order and can be traced."""
    factor, ok = cholesky(matrix.mT, _safety(diagonal(matrix.detach()), ridge))
    return _substitute(factor, ok, rhs), ok


class _ReusedFactor(torch.autograd.Function):
    """A solve whose backward pass reuses the factor, which is much quicker than differentiating through it."""

    @staticmethod
    def forward(ctx: Any, matrix: Tensor, ridge: Tensor | float | None, rhs: Tensor) -> tuple[Tensor, Tensor]:
        factor, ok = _factorise(matrix, ridge)
        x = _substitute(factor, ok, rhs)
        ctx.save_for_backward(matrix, factor, ok, x)
        ctx.mark_non_differentiable(ok)
        ctx.set_materialize_grads(False)
        ctx.ridge = ridge
        return x, ok

    @staticmethod
    def backward(ctx: Any, grad: Tensor | None, _: None) -> tuple[Tensor | None, ...]:
        if grad is None:
            return None, None, None
        matrix, factor, ok, x = ctx.saved_tensors
        if torch.is_grad_enabled():  # a backward pass that is itself recorded must know how the factor came about
            grad_rhs = _solve_in_any_mode(matrix, ctx.ridge, grad)[0]
        else:
            grad_rhs = _substitute(factor, ok, grad)
        grad_matrix = conj(-x).mT @ grad_rhs
        return grad_matrix, diagonal(grad_matrix) if ctx.needs_input_grad[1] else None, grad_rhs


def descend(matrix: Tensor, rhs: Tensor, ridge: Tensor | None, excess: Tensor) -> tuple[Tensor, Tensor]:
    """A cheap step towards the solution of `x·(matrix + ridge·I) = rhs`, and the fall of the quadratic that it brings.

    A fixed polynomial in the matrix stands for its inverse. The step goes along the result to the lowest point, and
    past that by the share `excess`. The polynomial is positive everywhere, so every step is downhill.
    """
    if ridge is not None:
        matrix = _shifted(matrix, ridge)
    weights = positive(matrix.diagonal(0, 1, 2).real).reciprocal().to(rhs.dtype).unsqueeze(1)
    direction = rhs * weights
    for coefficient in _INVERSE:
        direction = rhs.baddbmm(direction, matrix, beta=coefficient) * weights
    along = torch.view_as_real(direction)
    slope = (along * pairs(rhs)).sum((1, 2, 3))
    lowest = slope / positive((along * torch.view_as_real(direction.bmm(matrix))).sum((1, 2, 3)))
    length = lowest.addcmul(lowest, excess)
    return torch.view_as_complex(along * length.view(-1, 1, 1, 1)), slope * length * (1 - excess)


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
    for _ in range(steps):
        u = unit(conj(conj(u) @ matrix) @ matrix.mT)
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
    rest = torch.linalg.vector_norm(parts, dim=-1, keepdim=True) / math.sqrt(size * mean_power)
    return torch.view_as_complex((parts / rest).view(*x.shape, 2)), (peak * rest).view(-1), usable.view(-1)
