"""Rank-one fits that split an array of products X[t,m]·A[r,n]·G[i,n,m] into its factors."""

import torch

from bdris_torch.algebra import conj, leading_vector, row_times
from bdris_torch.fidelity.correlation import ByStream
from bdris_torch.fidelity.factors import Factors, pin
from bdris_torch.shapes import Pilots


def split(Z: ByStream, pilots: Pilots, iterations: int) -> Factors:
    """Fit Z[m,t,i,r,n] ≈ X[t,m]·A[r,n]·G[i,n,m], with so many power iterations for each vector.

    The columns of the resulting A have unit norm, so G carries the scales.
    """
    trials, M_T, T, I, M_R, N = Z.shape

    # All entries of stream m form a matrix of rank one, with column m of X on its left. The pilots start the search.
    by_stream = Z.reshape(trials * M_T, T, -1)
    known = torch.constant_pad_nd(pilots.mT, (0, T - pilots.shape[1]))
    x = leading_vector(by_stream, iterations, known.reshape(-1, T))
    cascade = row_times(conj(x).unsqueeze(1), by_stream).view(trials, M_T * I, M_R, N)

    # What is left of element n has rank one too, with column n of A on its left and G on its right.
    by_element = cascade.transpose(1, 3).flatten(0, 1).contiguous()
    a = leading_vector(by_element, iterations)
    g = conj(a).unsqueeze(1).bmm(by_element)

    A = a.view(trials, N, M_R).mT.contiguous()
    X = x.view(trials, M_T, T).mT
    G = g.view(trials, N, M_T, I).transpose(1, 3).flatten(2)
    return pin(Factors(A, X, G), pilots)
