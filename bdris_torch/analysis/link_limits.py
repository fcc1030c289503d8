"""What a design can tell of a direct path and of frequency offsets."""

import math

import torch
from torch import Tensor

from bdris_torch.algebra import conj, gram, khatri_rao, phasor, positive, power, unit
from bdris_torch.fidelity.surfaces import code_products
from bdris_torch.solves import solve_hermitian
from bdris_torch.system.design import Design, Scattering, group_blocks

TWIN = 1e-3
"""A path is the direct path's twin if less than this share of its energy tells the two apart."""
HAS_TWIN = (
    "This design cannot tell the surface from a direct path: some element acts just as one does, like the first in dft "
    "and chirp, whose phase never changes. Use dft_direct, which is orthogonal, or random_fixed or reciprocal."
)
ALIKE = 0.98
"""Two columns of Ψ count as alike if their squared correlation is above this."""
SHIFTS = 32
"""So many shifts of up to 2π radians a frame are tried."""


@torch.no_grad()
def twins_of_direct_path(design: Design) -> Tensor:
    """For each element, whether the first trial's design cannot tell its path from a direct one, (N,).

    That is so if, for some stream, W[k,m] times the element's setting lies in the span of W's columns.
    """
    W = _first(design.W, 2)
    settings = _first(group_blocks(design), 4).flatten(1)  # an element's setting is its row of Θ[k]
    M_T, N = design.M_T, design.N
    matched = (code_products(W.unsqueeze(0)) @ settings).view(M_T, M_T, -1).mT.flatten(0, 1)
    in_span = (solve_hermitian(gram(W), matched)[0] * conj(matched)).real.sum(1).view(M_T, N, -1).sum(2)
    whole = (power(W).mT @ power(settings)).view(M_T, N, -1).sum(2)
    return (whole - in_span < TWIN * whole).any(0)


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
