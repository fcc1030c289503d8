"""Groups of elements, and what a list of scattering matrices shows of them when a design is made."""

import math
import warnings

import torch
from torch import Tensor

from bdris_torch.algebra import energy, generic_vector, power
from bdris_torch.errors import BdrisError, BdrisWarning, require_count

WEAK = 0.1
"""Groups count as such while the entries between them hold less than this share of the energy."""


def require_groups(N: int, groups: int) -> None:
    """Refuse a number of groups into which N elements do not split evenly."""
    require_count("groups", groups)
    if N % groups:
        raise BdrisError(f"N={N} elements do not split into {groups} groups; give the surface's own number.")


def between_groups(N: int, groups: int, device: torch.device) -> Tensor:
    """Which entries of an N×N matrix join two different groups."""
    group = torch.arange(N, device=device) // (N // groups)
    return group[:, None] != group


def has_groups(S: Tensor, groups: int) -> bool:
    """Whether S joins no elements of different groups."""
    return len(S) % groups == 0 and bool(S[between_groups(len(S), groups, S.device)].abs().sum() < 1e-4)


def diagonal_blocks(matrices: Tensor, groups: int) -> Tensor:
    """Each group's own block of matrices (..., N, N), as (..., groups, size, size)."""
    return matrices.unflatten(-1, (groups, -1)).unflatten(-3, (groups, -1)).diagonal(0, -4, -2).movedim(-1, -3)


def block_diagonal(blocks: Tensor) -> Tensor:
    """The inverse of `diagonal_blocks`, with zeros between the groups."""
    spread = torch.eye(blocks.shape[-3], device=blocks.device)[:, None, :, None]
    return (blocks.unsqueeze(-2) * spread).flatten(-2).flatten(-3, -2)


def papers_form(Theta: Tensor) -> tuple[Tensor, Tensor] | None:
    """P and an invertible S with Theta[k] = S·diag(P[k]) to rounding, if there are any."""
    if Theta.is_meta or not Theta.isfinite().all():
        return None
    columns = Theta.flatten(0, -3).permute(2, 0, 1)
    element = torch.arange(len(columns), device=Theta.device)
    strongest = columns[element, energy(columns).argmax(1)]
    phase = strongest[element, (strongest.abs() > 0.5 * strongest.abs().amax(1, keepdim=True)).byte().argmax(1)].sgn()
    S = strongest.T * phase.conj() * energy(strongest).rsqrt()
    P = (S.conj() * Theta).sum(-2)
    fits = energy((Theta - S * P.unsqueeze(-2)).flatten()) <= _rounding(Theta) * energy(Theta.flatten())
    return (P, S) if fits and torch.linalg.matrix_rank(S) == len(S) else None


@torch.no_grad()
def grouping(Theta: Tensor, claimed: int | None) -> tuple[int, int, int]:
    """The `groups`, `scales` and `parts` of a `Scattering` design with these matrices, (..., K, N, N)."""
    N = Theta.shape[-1]
    if claimed is not None:
        require_groups(N, claimed)
    if Theta.is_meta:
        return claimed or 1, 1, claimed or 1
    lists = Theta.reshape(-1, *Theta.shape[-3:])
    lists = lists[lists.isfinite().flatten(1).all(1)]  # one trial's own matrices can only spoil that trial
    if not lists.any():
        raise BdrisError("Theta is all zero or holds NaN or infinity; give the scattering matrix of each block.")
    between = _shares(lists)
    exact = max(q for q, shares in between.items() if shares.mean() <= _rounding(Theta))
    groups = max(exact, claimed or max(q for q, shares in between.items() if shares.mean() < WEAK))
    if (free := sum(map(_free_scales, diagonal_blocks(lists[0], exact).unbind(1)))) > groups:
        warnings.warn(
            f"These matrices leave {free} scales of H and G open, where {groups} group(s) would leave {groups}, so "
            "the estimate predicts only matrices of the same kind. Number the elements so that each group is one "
            "run of equal length, or add blocks that vary freely. If they are U·diag(p)·Uᵀ, make the design as "
            "Design(P, W, U, symmetric=True).",
            BdrisWarning,
            stacklevel=3,
        )
    scales = math.gcd(exact, groups)
    return groups, scales, weak_parts(lists, scales)


def weak_parts(Theta: Tensor, scales: int) -> int:
    """The most runs, within so many unjoined ones, between which the typical block has only weak entries."""
    return max(q for q, x in _shares(Theta).items() if q == scales or (q % scales == 0 and x.median() < 2 * WEAK))


def _shares(Theta: Tensor) -> dict[int, Tensor]:
    """For each possible number of groups, each block's energy between them over the mean energy of a block."""
    N, strength = Theta.shape[-1], power(Theta).reshape(-1, *Theta.shape[-3:]).sum(0)
    total, counts = strength.sum((1, 2)).mean(), [q for q in range(1, N + 1) if N % q == 0]
    return {q: strength[:, between_groups(N, q, Theta.device)].sum(1) / total for q in counts}


def _free_scales(Theta: Tensor) -> int:
    """Into how many separate parts one change of basis on each side splits all the matrices (K, n, n).

    The eigenvectors of one generic ratio of the matrices give that basis, and another ratio shows the parts.
    """
    from scipy.sparse.csgraph import connected_components

    Theta = Theta.cpu().to(torch.complex128)
    weights = generic_vector(3 * len(Theta), Theta).view(3, -1)
    base, first, second = torch.tensordot(weights, Theta, 1)
    inverse = torch.linalg.pinv(base)
    basis = torch.linalg.eig(first @ inverse).eigenvectors
    joined = (torch.linalg.pinv(basis) @ second @ inverse @ basis).abs()
    return int(connected_components((joined > 1e-4 * joined.diagonal().abs().median()).numpy(), directed=False)[0])


def _rounding(like: Tensor) -> float:
    """The share of the energy that rounding errors can hold."""
    return (16 * torch.finfo(like.dtype).eps) ** 2
