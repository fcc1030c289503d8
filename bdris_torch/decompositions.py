"""Torch's decompositions of a batch of matrices, in slices that a GPU accepts.

cuSOLVER's batched eigensolver is reported to fail near 31,000 matrices, and its workspace grows with their number. Use
these wherever the batch grows with the number of trials. Each makes the CPU wait for a GPU.
"""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

MATRICES_IN_A_SLICE = 8192


def eigh(matrices: Tensor) -> Sequence[Tensor]:
    """The rising eigenvalues λ, (..., n), and the vectors V of Hermitian matrices V·diag(λ)·Vᴴ, (..., n, n)."""
    return _in_slices(torch.linalg.eigh, matrices)


def qr(matrices: Tensor) -> Sequence[Tensor]:
    """The unitary Q and the upper triangular R of square matrices Q·R, each (..., n, n)."""
    return _in_slices(torch.linalg.qr, matrices)


def svd(matrices: Tensor) -> Sequence[Tensor]:
    """U, the singular values σ, (..., n), and Vᴴ of square matrices U·diag(σ)·Vᴴ, (..., n, n)."""
    return _in_slices(torch.linalg.svd, matrices)


def _in_slices(decompose: Callable[[Tensor], Sequence[Tensor]], matrices: Tensor) -> Sequence[Tensor]:
    leading = matrices.shape[:-2]
    if matrices.is_cpu or math.prod(leading) <= MATRICES_IN_A_SLICE:
        return decompose(matrices)
    slices = matrices.flatten(0, -3).split(MATRICES_IN_A_SLICE)
    results = [decompose(part) for part in slices]
    factors = []
    for parts in zip(*results, strict=True):
        factors.append(torch.cat(parts).unflatten(0, leading))
    return factors
