"""Products, norms and leading vectors of batches of complex matrices. Nothing here reads the device."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bdris_torch.errors import BdrisError
from bdris_torch.modes import eager, in_planes, memoised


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
    return x.conj_physical() if eager() else x.conj()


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
    if in_planes():
        return (x * y.conj()).real.sum((1, 2))
    return (pairs(x) * pairs(y)).sum((1, 2, 3))


def energy(x: Tensor, axes: int = 1) -> Tensor:
    """Σ|x|² over the last `axes` axes."""
    if in_planes():
        return power(x).sum(tuple(range(-axes, 0)))
    return _squared_norm(pairs(x).flatten(-axes - 1))


def _squared_norm(parts: Tensor) -> Tensor:
    return torch.linalg.vector_norm(parts, dim=-1).square()


def positive(x: Tensor) -> Tensor:
    """A real divisor kept above zero, far enough for its square to be representable."""
    return x.clamp_min(torch.finfo(x.dtype).tiny ** 0.5)


def gram(x: Tensor) -> Tensor:
    """Products of the columns of x: entry (a, b) is Σ x[:, a]·conj(x[:, b])."""
    return torch.bmm(x.mT, conj(x)) if x.ndim == 3 else x.mT @ conj(x)


def row_times(rows: Tensor, matrix: Tensor) -> Tensor:
    """rows·matrix, for one row or a few, (trials, count, n), and a large matrix (trials, n, m)."""
    if torch.is_grad_enabled() and eager():
        return _RowTimes.apply(rows, matrix)
    return rows.bmm(matrix)


class _RowTimes(torch.autograd.Function):
    """Torch's own backward pass conjugates the whole matrix, and gives a transposed one a gradient in the wrong order
    in memory. Avoiding both saves an eighth of a training step."""

    @staticmethod
    def forward(ctx: Any, rows: Tensor, matrix: Tensor) -> Tensor:
        ctx.save_for_backward(rows, matrix)
        return rows.bmm(matrix)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, Tensor | None]:
        rows, matrix = ctx.saved_tensors
        of_rows = of_matrix = None
        if ctx.needs_input_grad[0]:
            of_rows = conj(conj(grad).bmm(matrix.mT))
        if ctx.needs_input_grad[1] and matrix.is_contiguous():
            of_matrix = _outer_products(conj(rows), grad)
        elif ctx.needs_input_grad[1]:
            of_matrix = _outer_products(grad, conj(rows)).mT
        return of_rows, of_matrix


def _outer_products(x: Tensor, y: Tensor) -> Tensor:
    """xᵀ·y, the sum of the outer products of their rows. For a single row, broadcasting is quicker."""
    if x.shape[1] == 1:
        return x.mT * y
    return x.mT.bmm(y)


def times(fresh: Tensor, other: Tensor) -> Tensor:
    """fresh·other, written over `fresh` unless derivatives need it. That keeps a large product in the cache."""
    return fresh * other if torch.is_grad_enabled() or not eager() else fresh.mul_(other)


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


def unit(x: Tensor) -> Tensor:
    """Each vector on the last axis scaled to unit norm; zero stays zero."""
    return x * positive(energy(x)).rsqrt().unsqueeze(-1)


def generic_vector(length: int, like: Tensor) -> Tensor:
    """A fixed vector with irrational phases, so that no steering vector or DFT column is orthogonal to it."""
    return torch.view_as_complex(_generic_parts(length, like.dtype, like.device).view(length, 2))


@memoised
def _generic_parts(length: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    turns = torch.arange(1, length + 1, dtype=torch.float64, device=device).square() * (5**0.5 - 1) / 2
    return pairs(phasor(2 * math.pi * turns).to(dtype)).view(-1)


def leading_vector(matrix: Tensor, steps: int, start: Tensor | None = None) -> Tensor:
    """The unit vector u of the best fit matrix ≈ u·vᵀ, by power iterations u ← matrix·matrixᴴ·u.

    Unlike a singular value decomposition, these have derivatives where singular values coincide. `matrix` is
    (..., rows, columns), and u and `start` are (..., rows).
    """
    rows = matrix.shape[-2]
    if start is None:
        start = generic_vector(rows, matrix).expand(matrix.shape[:-1])
    u = start.unsqueeze(-2)
    if rows > 4 * (steps - 1):
        for _ in range(steps):
            v = conj(u) @ matrix
            u = unit(conj(v) @ matrix.mT)
        return u.squeeze(-2)

    # With few rows their Gram matrix is quicker. At a trace of one, three steps in a row stay within range.
    products = conj(matrix) @ matrix.mT
    trace = diagonal(products.detach()).sum(-1, keepdim=True)
    products = products * positive(trace).reciprocal()
    for steps_left in reversed(range(steps)):
        u = u @ products
        if steps_left % 3 == 0:
            u = unit(u)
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
    """Scale each trial of x, (trials, ...), so that its entries have the given mean power.

    A trial that is all zero or not finite is replaced by a harmless filler, so that it disturbs neither the other
    trials nor their gradients.

    Returns:
        The scaled x; the amplitude that each trial was divided by, (trials,); and whether it was usable, (trials,).
    """
    size, limits = math.prod(x.shape[1:]), torch.finfo(x.dtype)
    parts = pairs(x).flatten(1)
    peak = parts.detach().abs().amax(-1, keepdim=True)
    usable = peak.clamp(limits.tiny, limits.max) == peak
    peak = peak.where(usable, 1)
    parts = parts.where(usable, _generic_parts(size, x.dtype, x.device))
    parts = parts / peak  # so that the squares neither overflow nor vanish
    gain = (_squared_norm(parts) / (size * mean_power)).rsqrt()
    parts = parts * gain.unsqueeze(1)
    return torch.view_as_complex(parts.view(*x.shape, 2)), peak.view(-1) / gain, usable.view(-1)
