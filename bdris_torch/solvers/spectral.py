"""The start for a surface with any matrix in each block, whatever symbols each frame carries."""

import torch
from torch import Tensor

from bdris_torch.algebra import (
    conj,
    diagonal,
    energy,
    generic_vector,
    gram,
    identity_like,
    leading_vector,
    positive,
    power,
)
from bdris_torch.fidelity.blockwise import BlockOperator, Blockwise, has_weak_scales, links_of
from bdris_torch.fidelity.factors import Factors, balance, pin, scaled
from bdris_torch.fidelity.surfaces import Matrices, Surface
from bdris_torch.shapes import FactorA, Pilots, Signal
from bdris_torch.solves import cholesky
from bdris_torch.system.structure import between_groups, diagonal_blocks

POWER_ITERATIONS = 16
LOADING = 0.05
"""The share of its mean that is added to the diagonal of a covariance before it is used to whiten."""
RIDGE = 0.5
"""The ridge on the products of X and G, as a share of the mean diagonal of their normal matrix."""


def spectral_start(fidelity: Blockwise, pilots: Pilots, whitening: Tensor | None = None) -> Factors:
    """Find A from the blocks alone, and then X and G given A. A learned `whitening` lowers the ridge on the latter.

    Runs of elements that are only weakly linked are first taken to stand apart, and are then brought into phase.
    """
    operator, surface = fidelity.operator, fidelity.operator.surface
    if not (has_weak_scales(fidelity) and isinstance(surface, Matrices)):
        return _given_A(fidelity, _first_A(fidelity.Y.permute(0, 1, 3, 4, 2), surface), pilots, whitening)
    apart = operator._replace(surface=surface.isolated(operator.parts))
    A = _first_A(fidelity.Y.permute(0, 1, 3, 4, 2), apart.surface)
    at = _given_A(fidelity._replace(operator=apart), A, pilots, whitening)
    return _in_phase(fidelity, at, apart, surface)


def _first_A(Y: Signal, surface: Surface) -> FactorA:
    """Correlate Y with every entry (a, b) of Θ[k] times W[k,m], which gives A[r,a]·G[i,b,m]·X[t,m] and crosstalk.

    Within a run of elements that has rank one, with A on one side. The crosstalk is coloured as Y is, and would
    draw the leading vector to the strongest antennas and symbols, so Y is whitened over both first.
    """
    trials, I, K, M_R, _ = Y.shape
    runs, size = surface.filters.shape[2:4]
    M_T = surface.W.shape[-1]
    slots = _symbol_space(Y.flatten(2, 3).flatten(0, 1), M_T).reshape(trials, I * K, M_R, -1)
    white, colour = _whitened(slots.mT.flatten(1, 2), LOADING)

    # The axes are the stream m, the frame i, the slot t with the antenna r, and the block k.
    decoded = white.reshape(trials, 1, I, K, -1).mT * conj(surface.W).mT[:, :, None, None]
    Z = decoded.flatten(1, 3) @ surface.filters.flatten(2).squeeze(0)
    # For each run, a matrix with a row for each (r, a), and a column for all the other indices.
    Z = Z.view(trials, -1, M_R, runs, size, size).permute(0, 3, 2, 4, 1, 5).reshape(trials, runs, M_R * size, -1)
    a = leading_vector(Z, POWER_ITERATIONS).view(trials, runs, M_R, size)
    return colour @ a.transpose(1, 2).flatten(2)


def _given_A(fidelity: Blockwise, A: FactorA, pilots: Pilots, whitening: Tensor | None) -> Factors:
    """Given A the signal is linear in the products X[t,m]·G[i,n,m], which have rank one for each stream m."""
    operator = fidelity.operator
    trials, I, T, _, _ = fidelity.Y.shape
    M_T, N = operator.surface.W.shape[-1], A.shape[-1]
    matrix, rhs = fidelity.for_products(A)
    ridge = RIDGE * matrix.diagonal.mean(-1, keepdim=True)
    if whitening is not None:
        ridge = ridge / (1 + whitening)
    products, _ = matrix.solve(rhs, ridge)

    # One matrix for each column of X, with a row for each slot, over all frames that carry that column.
    frames = I if operator.fresh else 1
    products = products.reshape(trials, frames, -1, T, M_T, N).permute(0, 1, 4, 3, 2, 5)
    products = products.reshape(trials, frames * M_T, T, -1)
    x = leading_vector(products, 3, torch.nn.functional.pad(pilots.mT, (0, T - pilots.shape[1])))
    G = (conj(x).unsqueeze(2) @ products).view(trials, frames, M_T, I // frames, -1).transpose(2, 3)
    return balance(pin(Factors(A, x.mT, G.reshape(trials, I, -1)), pilots), operator.parts)


def _in_phase(fidelity: Blockwise, at: Factors, apart: BlockOperator, surface: Matrices) -> Factors:
    """Turn the parts so that the links between them explain the residual that they leave when they stand `apart`.

    That residual, correlated with the link from part q to part p, shows the phase of d[p]/d[q]. So the phases d are
    those of the leading eigenvector of the matrix of these correlations.
    """
    A, X, G = at
    trials, _, N = A.shape
    parts, scales = fidelity.operator.parts, fidelity.scales
    residual = fidelity.despread_residual(links_of(apart.sent(G), A), X).unflatten(-1, (fidelity.blocks, -1))
    at_surface = (residual @ conj(A)[:, None, None]) * conj(surface.W).mT[:, None, :, :, None]
    conj_theta = conj(surface.left).unflatten(-1, (-1, N))
    by_entry = torch.einsum("bjka,bakc->bjac", at_surface.flatten(1, 2), conj_theta)
    by_entry = (by_entry * conj(G).view(trials, -1, 1, N)).sum(1)
    by_part = by_entry.view(trials, parts, -1, parts, N // parts).sum((2, 4))

    linked = between_groups(parts, parts, A.device) & ~between_groups(parts, scales, A.device)
    correlations = diagonal_blocks((by_part + conj(by_part).mT) * linked, scales)
    shift = energy(correlations, 2).sqrt()[..., None, None] / 2  # which keeps the most negative eigenvalue from leading
    d = leading_vector(correlations + shift * identity_like(correlations), 8).flatten(1)
    phases = (d / positive(power(d)).sqrt()).where(d.bool(), 1)
    return scaled(at, phases.unsqueeze(1))


def _symbol_space(rows: Tensor, M_T: int) -> Tensor:
    """Rows of T slots as white coordinates in the M_T dimensions that the symbols occupy, by one subspace iteration."""
    T = rows.shape[-1]
    if T > M_T:
        guess = generic_vector(T * M_T, rows).view(T, M_T)
        coordinates, _ = _whitened(rows @ guess, 1e-4)
        basis, _ = _whitened(conj(rows.mT @ conj(coordinates)), 1e-4)
        rows = rows @ basis
    return _whitened(rows, LOADING)[0]


def _whitened(columns: Tensor, loading: float) -> tuple[Tensor, Tensor]:
    """Nearly orthonormal columns, and the lower triangular L with `columns` = those·Lᵀ."""
    products = gram(columns)
    factor, _ = cholesky(products, positive(loading * diagonal(products).mean(-1, keepdim=True)))
    return torch.linalg.solve_triangular(factor.mT, columns, upper=True, left=False), factor
