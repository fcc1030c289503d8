"""A first guess of A from the received blocks alone, for any matrices and whatever symbols each frame carries."""

import torch
from torch import Tensor

from bdris_torch.algebra import conj, diagonal, generic_vector, gram, leading_vector, positive
from bdris_torch.fidelity.reflection import Surface
from bdris_torch.shapes import FactorA, Signal
from bdris_torch.solves import cholesky

POWER_ITERATIONS, SUBSPACE_ITERATIONS = 16, 1
LOADING = 0.05


def spectral_start(Y: Signal, surface: Surface) -> FactorA:
    """Correlate Y with every entry (a, b) of Θ[k] times W[k,m], which gives A[r,a]·G[i,b,m]·X[t,m] and crosstalk.

    Within a run of elements that has rank one, with A on one side. The crosstalk is coloured as Y is, and would
    draw the leading vector to the strongest antennas and symbols, so Y is whitened over both first.
    """
    (trials, I, K, M_R, _), filters, M_T = Y.shape, surface.filters, surface.W.shape[-1]
    runs, size = filters.shape[2:4]
    slots = _symbol_space(Y.flatten(2, 3).flatten(0, 1), M_T).reshape(trials, I * K, M_R, -1)
    white, colour = _whitened(slots.mT.flatten(1, 2), LOADING)
    # Indices: stream m, frame i, slot t, antenna r, block k.
    blocks = white.reshape(trials, 1, I, K, -1).mT * conj(surface.W).mT[:, :, None, None]
    Z = blocks.flatten(1, 3) @ filters.flatten(2).squeeze(0)
    Z = Z.view(trials, -1, M_R, runs, size, size).permute(0, 3, 2, 4, 1, 5).reshape(trials, runs, M_R * size, -1)
    a = leading_vector(Z, POWER_ITERATIONS).view(trials, runs, M_R, size)
    return colour @ a.transpose(1, 2).flatten(2)


def _symbol_space(rows: Tensor, M_T: int) -> Tensor:
    """Rows of T slots as white coordinates in the M_T dimensions that the symbols occupy."""
    T = rows.shape[-1]
    if T > M_T:
        basis = generic_vector(T * M_T, rows).view(T, M_T)
        for _ in range(SUBSPACE_ITERATIONS):
            basis = _whitened(conj(rows.mT @ conj(_whitened(rows @ basis, 1e-4)[0])), 1e-4)[0]
        rows = rows @ basis
    return _whitened(rows, LOADING)[0]


def _whitened(columns: Tensor, loading: float) -> tuple[Tensor, Tensor]:
    """Nearly orthonormal columns, and the lower triangular L with `columns` = those·Lᵀ."""
    products = gram(columns)
    factor, _ = cholesky(products, positive(loading * diagonal(products).mean(-1, keepdim=True)))
    return torch.linalg.solve_triangular(factor.mT, columns, upper=True, left=False), factor
