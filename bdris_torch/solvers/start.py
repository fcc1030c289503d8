"""Rank-one fits that split columns λ·a_n·x_mᵀ into their factors."""

import torch
from torch import Tensor

from bdris_torch.algebra import conj, leading_vector, positive, power
from bdris_torch.receivers.inputs import Factors
from bdris_torch.solvers.problem import Problem

START_ITERATIONS = 2


def first_guess(problem: Problem, whitening: Tensor | None = None) -> Factors:
    """The caller's start if there is one, or else the split of the matched filter's output, whitened if asked."""
    if problem.initial is not None:
        return pin(problem.initial, problem.pilots)
    run = problem.blocks[0]
    Z, norms = (run.Z, run.norms) if whitening is None else run.whitened(whitening)
    A, X, G = split(Z, problem.pilots, START_ITERATIONS)
    return balance(Factors(A, X, G * positive(norms).reciprocal().flatten(1).unsqueeze(1)))


def split(Z: Tensor, pilots: Tensor, steps: int) -> Factors:
    """Fit Z[m,t,i,r,n] ≈ X[t,m]·A[r,n]·G[i,n,m] with `steps` power iterations for each vector.

    x_m comes from all that shares stream m, then a_n from all that shares element n; G takes the scales.
    """
    trials, M_T, T, I, M_R, N = Z.shape
    by_stream = Z.flatten(3)
    known = torch.nn.functional.pad(pilots.mT, (0, T - pilots.shape[1]))
    x = leading_vector(by_stream, steps, known)
    by_element = (conj(x).unsqueeze(2) @ by_stream).view(trials, M_T * I, M_R, N).transpose(1, 3).contiguous()
    a = leading_vector(by_element, steps)
    g = (conj(a).unsqueeze(2) @ by_element).view(trials, N, M_T, I).transpose(1, 3).flatten(2)
    return pin(Factors(a.mT.contiguous(), x.mT, g), pilots)


def reference(X: Tensor, pilots: Tensor) -> Tensor:
    """The scale of each stream that the known rows of X show, (trials, 1, M_T)."""
    if pilots.shape[1] == 1:
        scale = X.narrow(1, 0, 1) / pilots
    else:
        scale = (X[:, : pilots.shape[1]] * conj(pilots)).sum(1, keepdim=True) / power(pilots).sum(1, keepdim=True)
    return scale.where(scale.bool(), 1)


def pin(factors: Factors, pilots: Tensor) -> Factors:
    """Move each stream's scale from X into G, so that the known rows of X are the pilots."""
    (A, X, G), (trials, _, M_T) = factors, factors.X.shape
    scale = reference(X, pilots)
    X = X / scale
    X.narrow(1, 0, pilots.shape[1]).copy_(pilots)
    return Factors(A, X, (G.reshape(trials, G.shape[1], M_T, -1) * scale.unsqueeze(-1)).flatten(2))


def balance(factors: Factors, groups: int = 0) -> Factors:
    """Share each element's scale (each group's, if given) evenly between A and G, as a ridge on both would."""
    A, X, _ = factors
    G, N = factors.streams, A.shape[-1]
    size = N // (groups or N)
    in_G, in_A = (x.view(len(A), 1, -1, size).sum(-1) for x in (power(G).sum((1, 2)), power(A).sum(1)))
    scale = (positive(in_G).sqrt() / positive(in_A).sqrt()).sqrt().repeat_interleave(size, -1)
    return Factors(A * scale, X, (G * scale.reciprocal().unsqueeze(1)).flatten(2))
