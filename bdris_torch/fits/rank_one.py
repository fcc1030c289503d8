"""Rank-one fits that split columns λ·a_n·x_mᵀ into their factors."""

import torch
from jaxtyping import Complex
from torch import Tensor

from bdris_torch.algebra import conj, leading_vector
from bdris_torch.fits.factors import Factors, pin
from bdris_torch.shapes import Pilots

ByStream = Complex[Tensor, "trials M_T T I M_R N"]


def by_stream(columns: Complex[Tensor, "trials T I M_R L"], M_T: int) -> ByStream:
    """One entry for each column of Ψ, with the streams brought to the front."""
    return columns.unflatten(-1, (M_T, -1)).movedim(-2, 1).contiguous()


def split(Z: ByStream, pilots: Pilots, steps: int) -> Factors:
    """Fit Z[m,t,i,r,n] ≈ X[t,m]·A[r,n]·G[i,n,m] with `steps` power iterations for each vector.

    x_m comes from all that shares stream m, then a_n from all that shares element n; G takes the scales.
    """
    trials, M_T, T, I, M_R, N = Z.shape
    streams = Z.flatten(3)
    x = leading_vector(streams, steps, torch.nn.functional.pad(pilots.mT, (0, T - pilots.shape[1])))
    elements = (conj(x).unsqueeze(2) @ streams).view(trials, M_T * I, M_R, N).transpose(1, 3).contiguous()
    a = leading_vector(elements, steps)
    g = (conj(a).unsqueeze(2) @ elements).view(trials, N, M_T, I).transpose(1, 3).flatten(2)
    return pin(Factors(a.mT.contiguous(), x.mT, g), pilots)
