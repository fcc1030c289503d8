"""What a design can tell of a direct path and of frequency offsets."""

import math

import torch
from torch import Tensor

from bdris_torch.algebra import conj, energy, gram, khatri_rao, phasor, positive, power, unit
from bdris_torch.errors import BdrisError
from bdris_torch.modes import readable
from bdris_torch.solves import solve_hermitian
from bdris_torch.system.design import Design, Scattering

TWIN = 1e-3
"""A path is the direct path's twin if less than this share of its energy tells the two apart."""
ALIKE = 0.98
"""Two columns of Ψ count as alike if their squared correlation is above this."""
SHIFTS = 32
"""So many shifts of up to 2π radians a frame are tried."""


@torch.no_grad()
def twin_of_direct_path(design: Design) -> str:
    """Why the first trial's design cannot tell some element from a direct path, or nothing if it can."""
    W = _first(design.W, 2)
    if isinstance(design, Scattering):
        settings = _first(design.core, 3)  # what leaves element n is its row of Θ[k]
    else:
        settings = _first(design.P, 2).unsqueeze(2)
    K, N, _ = settings.shape
    paths = (W[:, :, None, None] * settings.unsqueeze(1)).flatten(1).mT
    matched = paths @ conj(W)
    explained = (solve_hermitian(gram(W), matched)[0] * conj(matched)).real.sum(1)
    total = energy(paths).view(design.M_T, N, -1).sum(2)
    twins = (total - explained.view(design.M_T, N, -1).sum(2) < TWIN * total).any(0).nonzero()
    if not len(twins):
        return ""
    return f"over these K={K} blocks, element {int(twins[0])} (counting from 0) acts just as a direct path does"


def require_no_twin(design: Design) -> None:
    """Refuse a design under which a direct path cannot be estimated. Nothing is read where torch forbids that."""
    if readable(design.W) and (reason := twin_of_direct_path(design)):
        raise BdrisError(
            f"This design cannot tell the surface from a direct path: {reason}, as the constant first column of P does "
            "in dft and chirp. Use dft_direct, which is orthogonal, or random_fixed or reciprocal."
        )


@torch.no_grad()
def resolvable_offset(design: Design) -> float:
    """The largest offset, in radians a frame, that the first trial's design is sure to tell from every other.

    An offset can turn one column of Ψ into another, and so pass for a change of the channels. The limit is half of
    the least such offset, and never more than π, at which the codes W of the named designs turn into each other.
    """
    W = _first(design.W, 2)
    psi = W if isinstance(design, Scattering) else khatri_rao(W, _first(design.P, 2))
    K, columns = psi.shape
    psi = unit(psi.mT)
    probes = torch.arange(0, columns, columns // design.M_T, device=W.device)  # each stream's first column
    shifts = torch.arange(1, SHIFTS, dtype=torch.float64, device=W.device) * (2 * math.pi / SHIFTS)
    shifts = torch.cat([shifts, -shifts])
    turns = phasor(shifts.unsqueeze(1) * torch.arange(K, device=W.device) / K)
    likeness = power((turns.unsqueeze(1) * psi[probes]) @ conj(psi).mT)
    is_other = torch.arange(columns, device=W.device) != probes.unsqueeze(1)
    # A column is still rather like itself after a small shift, so only the peak of its likeness to another counts.
    best, at = (likeness * is_other).max(0)
    aliases = shifts[at].abs().where((best > ALIKE) & (shifts[at].abs() < shifts[SHIFTS - 2]), 2 * math.pi)
    return float(positive(aliases.min())) / 2


def _first(stack: Tensor, axes: int) -> Tensor:
    return stack.detach().reshape(-1, *stack.shape[-axes:])[0].to(torch.complex128)
