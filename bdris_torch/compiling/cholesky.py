"""Rules for the Cholesky factors of tiny matrices, such as that of the streams. They are written out entry by entry.

A call of LAPACK costs far more than their arithmetic. Larger matrices are left to it, or compiling would take too long.
"""

from typing import Any

import torch
from torch import Tensor

from bdris_torch.compiling.planes import Planes, aten, conjugate, multiply, stack, stored, subtract, transposed

LARGEST_WRITTEN_OUT = 4


def factorise(matrix: Planes, upper: bool = False, check_errors: bool = False) -> Any:
    """As `torch.linalg.cholesky_ex`: L[i,j] = (matrix[i,j] − Σ_{k<j} L[i,k]·conj(L[j,k])) / L[j,j]."""
    n = matrix.re.shape[-1]
    if n > LARGEST_WRITTEN_OUT or check_errors:
        return NotImplemented
    if upper:
        matrix = _adjoint(matrix)
    zero = torch.zeros_like(matrix.re[..., 0, 0])
    L = [[Planes(zero, zero)] * n for _ in range(n)]
    first_bad_pivot = torch.zeros_like(zero, dtype=torch.int32)
    for j in range(n):
        for i in range(j, n):
            rest = Planes(matrix.re[..., i, j], matrix.im[..., i, j])
            for k in range(j):
                rest = subtract(rest, multiply(L[i][k], conjugate(L[j][k])))
            if i == j:
                first_bad_pivot = first_bad_pivot.masked_fill(~(rest.re > 0) & (first_bad_pivot == 0), j + 1)
                L[j][j] = Planes(stored(rest.re.sqrt()), zero)
            else:
                L[i][j] = stored(multiply(rest, L[j][j].re.reciprocal()))
    factor = stack([stack(row, -1) for row in L], -2)
    return (_adjoint(factor) if upper else factor), first_bad_pivot


def solve(rhs: Planes, factor: Planes, upper: bool = False) -> Any:
    """As `torch.cholesky_solve`: the x with L·Lᴴ·x = rhs, by substituting forwards and then backwards."""
    n = factor.re.shape[-1]
    if n > LARGEST_WRITTEN_OUT:
        return NotImplemented
    L = _adjoint(factor) if upper else factor
    rows = [Planes(rhs.re[..., i, :], rhs.im[..., i, :]) for i in range(n)]
    for matrix, order in ((L, range(n)), (_adjoint(L), range(n)[::-1])):
        for done, i in enumerate(order):
            row = rows[i]
            for k in order[:done]:
                row = subtract(row, multiply(_entry(matrix, i, k), rows[k]))
            pivot: Tensor = _entry(matrix, i, i).re
            rows[i] = stored(multiply(row, pivot.reciprocal()))
    return stack(rows, -2)


def _entry(matrix: Planes, i: int, j: int) -> Planes:
    """(..., 1), to multiply a row with."""
    return Planes(matrix.re[..., i, j, None], matrix.im[..., i, j, None])


def _adjoint(matrix: Planes) -> Planes:
    return conjugate(transposed(matrix))


RULES = {aten.linalg_cholesky_ex.default: factorise, aten.cholesky_solve.default: solve}
