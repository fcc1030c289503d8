"""Rank-one fits that split columns λ·a_n·x_mᵀ into their factors."""

import torch
from jaxtyping import Complex
from torch import Tensor

from bdris_torch.algebra import conj, leading_vector, row_times
from bdris_torch.fidelity.factors import Factors, pin
from bdris_torch.shapes import Pilots

ByStream = Complex[Tensor, "trials M_T T I M_R N"]


def by_stream(columns: Complex[Tensor, "trials T I M_R L"], M_T: int) -> ByStream:
    """One entry for each column of Ψ, with the streams brought to the front."""
    return columns.unflatten(-1, (M_T, -1)).movedim(-2, 1).contiguous()


def split(Z: ByStream, pilots: Pilots, steps: int) -> Factors:
    """Fit Z[m,t,i,r,n] ≈ X[t,m]·A[r,n]·G[i,n,m] with `steps` power iterations for each vector.

    x_m comes from all that shares stream m, then a_n from all that shares element n; G takes the scales, and
    leaves the columns of A with unit norm.
    """
    trials, M_T, T, I, M_R, N = Z.shape
    streams, known = Z.reshape(trials * M_T, T, -1), torch.constant_pad_nd(pilots.mT, (0, T - pilots.shape[1]))
    x = leading_vector(streams, steps, known.reshape(-1, T))
    elements = (
        row_times(conj(x).unsqueeze(1), streams).view(trials, -1, M_R, N).transpose(1, 3).flatten(0, 1).contiguous()
    )
    a = leading_vector(elements, steps)
    g = conj(a).unsqueeze(1).bmm(elements).view(trials, N, M_T, I).transpose(1, 3).flatten(2)
    return pin(Factors(a.view(trials, N, M_R).mT.contiguous(), x.view(trials, M_T, T).mT, g), pilots)
