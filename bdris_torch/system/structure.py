"""Groups of elements, and what a list of scattering matrices shows of them when a design is made."""

import math
import warnings
from typing import NamedTuple

import torch
from torch import Tensor

from bdris_torch.algebra import conj, energy, generic_vector, pairs, power, unit
from bdris_torch.errors import BdrisError, BdrisWarning, require_count

WEAK = 0.1
"""Groups count as such while the entries between them hold less than this share of the energy."""
NEGLIGIBLE = 3e-8
"""A misfit of this share of the energy, −75 dB, counts as none. Five significant digits leave less."""
COARSEST_ROUNDING = 1e-4
"""No larger misfit is put down to rounding. Two decimals leave about this much in a group of four."""
NEARLY = 1e-2
"""Matrices that are this close to the paper's form determine the scales of the elements only at a high SNR."""
LARGEST_SEARCHED_GROUP = 256
"""Larger groups are not searched for parts that a change of basis separates, since that work grows with n³."""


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


def is_invertible(S: Tensor) -> bool:
    """Whether S, (N, N), has full rank. A multiple of a unitary matrix, the usual case, needs no factorisation."""
    probe = unit(generic_vector(len(S), S))
    returned = unit(S.mH @ (S @ probe))
    if energy(returned - probe) < 1e-10:
        return True
    return bool(torch.linalg.matrix_rank(S) == len(S))


@torch.no_grad()
def rounding_share(Theta: Tensor) -> float:
    """The most that rounding can have changed these matrices, as a share of their energy.

    The values show how they were stored, whatever their dtype is now: they may all fit single precision, or all be
    multiples of 10⁻ᵈ. Each complex entry then errs by at most 10⁻²ᵈ/2 in energy.
    """
    if Theta.is_meta:
        return _precision_share(Theta.dtype)
    entries = Theta.flatten()[: 1 << 20]  # enough to tell
    entries = entries[entries.isfinite()].to(torch.complex128)
    is_single = torch.equal(entries.to(torch.complex64).to(entries), entries)
    share = _precision_share(torch.complex64 if is_single else torch.complex128)

    parts = pairs(entries)
    for decimals in range(1, 6):
        steps = parts * 10**decimals
        if ((steps - steps.round()).abs() <= 2e-7 * steps.abs()).all():
            if decimals == 1:  # such as 0, ±1 and ±0.5, which are exact
                return share
            return max(share, 10 ** (-2 * decimals) / 2 / float(power(entries).mean()))
    return share


class PapersForm(NamedTuple):
    """The matrices S·diag(P[k]) that lie nearest to some given ones.

    Attributes:
        P: (..., K, N).
        S: (N, N), with columns of unit norm.
        misfit: Σ‖Theta[k] − S·diag(P[k])‖² over Σ‖Theta[k]‖².
    """

    P: Tensor
    S: Tensor
    misfit: float

    def is_exact(self, rounding: float) -> bool:
        """Whether the misfit is no more than rounding errors of this share of the energy explain."""
        return self.misfit <= max(NEGLIGIBLE, min(rounding, COARSEST_ROUNDING))

    def warn_of_weak_scales(self) -> None:
        """Tell a user whose matrices are not taken for the paper's form although they nearly have it."""
        warnings.warn(
            f"These matrices have the form S·diag(p) but for {10 * math.log10(self.misfit):.0f} dB of their energy. "
            "That form leaves a scale open for each element, so H and G are determined only at a very high SNR, and "
            "cannot steer otherwise. If the difference is rounding or an error of measurement, make the design as "
            "Design(P, W, S). If it is coupling, apply a Hardware to that design.",
            BdrisWarning,
            stacklevel=3,
        )


def nearest_papers_form(Theta: Tensor) -> PapersForm | None:
    """P and an invertible S with Theta[k] ≈ S·diag(P[k]), for Theta (..., K, N, N). None if none come close.

    Column n of every block is then a multiple of S[:, n]. The strongest such column is the first guess, and one
    step of alternating least squares averages out its rounding errors.
    """
    if Theta.is_meta or not Theta.isfinite().all():
        return None
    blocks = Theta.flatten(0, -3)
    elements = torch.arange(Theta.shape[-1], device=Theta.device)
    strongest_block = power(blocks).sum(1).argmax(0)
    columns = blocks[strongest_block, :, elements]  # one in each row

    # By convention the first large entry of each column of S is real and positive.
    is_large = columns.abs() > 0.5 * columns.abs().amax(1, keepdim=True)
    phases = columns[elements, is_large.byte().argmax(1)].sgn()
    S = columns.T * phases.conj() * energy(columns).rsqrt()
    form = _fitted_to(Theta, S)
    if not form.misfit <= 2 * NEARLY:  # the first guess can double the misfit
        return None
    if form.misfit > _precision_share(Theta.dtype):
        S = (blocks * form.P.flatten(0, -2).conj().unsqueeze(1)).sum(0)
        form = _fitted_to(Theta, S * energy(S.T).rsqrt())
    if form.misfit <= NEARLY and is_invertible(form.S):
        return form
    return None


def _fitted_to(Theta: Tensor, S: Tensor) -> PapersForm:
    """The least-squares P for an S whose columns have unit norm."""
    P = (S.conj() * Theta).sum(-2)
    difference = Theta - S * P.unsqueeze(-2)
    return PapersForm(P, S, float(energy(difference.flatten()) / energy(Theta.flatten())))


@torch.no_grad()
def grouping(Theta: Tensor, claimed: int | None, rounding: float) -> tuple[int, int, int]:
    """The `groups`, `scales` and `parts` of a `Scattering` design.

    Args:
        Theta: its matrices, (..., K, N, N).
        claimed: the number of groups, if the user gave it.
        rounding: the `rounding_share` of the matrices as they were given.
    """
    N = Theta.shape[-1]
    if claimed is not None:
        require_groups(N, claimed)
    if Theta.is_meta:
        return claimed or 1, 1, claimed or 1
    trials = Theta.reshape(-1, *Theta.shape[-3:])
    trials = trials[trials.isfinite().flatten(1).all(1)]  # one trial's own matrices can only spoil that trial
    if not trials.any():
        raise BdrisError("Theta is all zero or holds NaN or infinity; give the scattering matrix of each block.")

    between = _shares_between_groups(trials)
    unjoined = max(q for q, shares in between.items() if shares.mean() <= _precision_share(Theta.dtype))
    weakly_joined = max(q for q, shares in between.items() if shares.mean() < WEAK)
    groups = max(unjoined, claimed or weakly_joined)
    free = sum(_free_scales(group, rounding) for group in diagonal_blocks(trials[0], unjoined).unbind(1))
    if free > groups:
        warnings.warn(
            f"These matrices leave {free} scales of H and G open, where {groups} group(s) would leave {groups}, so "
            "the estimate predicts only matrices of the same kind. Number the elements so that each group is one "
            "run of equal length, or add blocks that vary freely. If they are U·diag(p)·Uᵀ, make the design as "
            "Design(P, W, U, symmetric=True).",
            BdrisWarning,
            stacklevel=3,
        )
    scales = math.gcd(unjoined, groups)
    return groups, scales, _most_weak_parts(between, scales)


def weak_parts(Theta: Tensor, scales: int) -> int:
    """The most runs of elements that the typical block of Theta, (..., K, N, N), joins only by weak entries.

    They subdivide the `scales` groups that no entry joins.
    """
    return _most_weak_parts(_shares_between_groups(Theta), scales)


def _most_weak_parts(between: dict[int, Tensor], scales: int) -> int:
    counts = [q for q, shares in between.items() if q % scales == 0 and shares.median() < 2 * WEAK]
    return max([scales, *counts])


def _shares_between_groups(Theta: Tensor) -> dict[int, Tensor]:
    """For each number of groups that divides N, each block's energy between them over a block's mean energy, (K,)."""
    K, N = Theta.shape[-3:-1]
    strength = power(Theta).reshape(-1, K, N, N).sum(0)
    mean_energy = strength.sum((1, 2)).mean()
    shares = {}
    for q in range(1, N + 1):
        if N % q == 0:
            by_pair = strength.view(K, q, N // q, N).sum(2).view(K, q, q, N // q).sum(3)
            by_pair.diagonal(dim1=1, dim2=2).zero_()
            shares[q] = by_pair.sum((1, 2)) / mean_energy
    return shares


def _free_scales(Theta: Tensor, rounding: float) -> int:
    """How many scales the matrices of one group, (K, n, n), leave open.

    That is the number of parts into which one change of basis on each side splits them all: U⁻¹·Theta[k]·V⁻¹ is
    then block diagonal. Take three generic mixtures M₀, M₁ and M₂ of the matrices. The eigenvectors of M₁·M₀⁻¹ give
    U, and the entries of U⁻¹·M₂·M₀⁻¹·U that exceed the rounding errors show which of them belong together.
    """
    from scipy.sparse.csgraph import connected_components

    Theta = Theta.cpu().to(torch.complex128)
    K, n = Theta.shape[:2]
    if n == 1 or _is_diagonal_in_some_basis(Theta, rounding):
        return n
    if n > LARGEST_SEARCHED_GROUP:
        return 1
    base, first, second = torch.tensordot(generic_vector(3 * K, Theta).view(3, K), Theta, 1)
    inverse = torch.linalg.pinv(base)
    basis = torch.linalg.eig(first @ inverse).eigenvectors
    joined = (torch.linalg.pinv(basis) @ second @ inverse @ basis).abs()
    tolerance = 1e-4
    if n >= 4:  # a smaller group has so few entries that all might fall below a looser one by chance
        tolerance = min(max(tolerance, 30 * math.sqrt(rounding)), 0.05)
    is_joined = joined > tolerance * joined.diagonal().abs().median()
    return int(connected_components(is_joined.numpy(), directed=False)[0])


def _is_diagonal_in_some_basis(Theta: Tensor, rounding: float) -> bool:
    """Whether Theta[k] = U·diag(p[k])·V for unitary U and V, to rounding. Theta is (K, n, n).

    For any mixtures M of such matrices, M₀·M₁ᴴ and M₂·M₃ᴴ commute. One vector tests that, in O(K·n²).
    """
    K, n = Theta.shape[:2]
    w0, w1, w2, w3 = generic_vector(4 * K, Theta).view(4, K)

    def product(left: Tensor, right: Tensor, x: Tensor) -> Tensor:
        """M_left·M_rightᴴ·x for the mixtures of these weights, which are never formed."""
        after_adjoint = conj(right @ (conj(x) @ Theta))
        return left @ (Theta @ after_adjoint)

    probe = generic_vector(n, Theta)
    one_order = product(w0, w1, product(w2, w3, probe))
    other_order = product(w2, w3, product(w0, w1, probe))
    tolerance = max(NEGLIGIBLE, 10 * min(rounding, COARSEST_ROUNDING))
    return bool(energy(one_order - other_order) <= tolerance * energy(one_order))


def _precision_share(dtype: torch.dtype) -> float:
    """The share of the energy that the errors of arithmetic in this precision can hold."""
    return (16 * torch.finfo(dtype).eps) ** 2
