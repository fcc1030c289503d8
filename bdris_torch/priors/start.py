"""A first guess that uses what the priors know."""

import torch
from torch import Tensor, nn

from bdris_torch.algebra import conj, diagonal, identity_like
from bdris_torch.fidelity.correlation import START_ITERATIONS, Correlation
from bdris_torch.fidelity.factors import Factors
from bdris_torch.fidelity.interface import Fidelity
from bdris_torch.fidelity.problem import Problem
from bdris_torch.fidelity.rank_one import by_stream, split
from bdris_torch.priors.base import Prior
from bdris_torch.priors.scales import with_first_scales
from bdris_torch.priors.views import to_unit_power, view_of
from bdris_torch.solves import cholesky, solve_hermitian

LOADING = 1e-3


def informed_start(
    problem: Problem[Fidelity], for_H: nn.Module | None, for_G: nn.Module | None, whitening: Tensor | None
) -> Factors:
    """Filter the signal by the covariance of the cascade, split it into factors, and choose their free scales.

    With fewer blocks than columns of Ψ, a matched filter leaves the streams mixed, and on a channel of nearly rank
    one the sweeps hardly part them. The cascade of such a channel has few dimensions, so this filter can.
    """
    fit, (of_A, of_G) = problem.fit, (_across_surface(problem, *pair) for pair in (("H", for_H), ("G", for_G)))
    if isinstance(fit, Correlation):
        cascade = of_A * of_G
        loading = LOADING * (1 if whitening is None else (1 + whitening) ** 3)
        at = _filtered(problem, fit, cholesky(cascade, loading * diagonal(cascade).mean(-1, keepdim=True))[0])
    else:
        at = fit.start(problem.pilots, whitening)
    if fit.groups > 1:
        at = with_first_scales(at, of_A, of_G, fit.groups)
    A, amplitude = to_unit_power(at.A)
    return Factors(A, at.X, at.G * amplitude)


def _filtered(problem: Problem[Fidelity], fit: Correlation, factor: Tensor) -> Factors:
    """The linear estimate of least error of X[t,m]·A[r,n]·G[i,n,m], whose covariance over n is factor·factorᴴ."""
    M_T, columns = problem.system.M_T, fit.columns
    noise = problem.noise(fit.energy / 10, 0).variance  # a tenth of the energy, if nothing better is known
    colour = torch.block_diag(*[factor] * M_T)
    root = conj(colour).mT
    matrix = (root @ fit.gamma.matrix.full @ colour).expand(len(columns), -1, -1)
    white = solve_hermitian(matrix, columns.flatten(1, 3) @ colour, noise.view(-1, 1, 1))[0]
    return split(by_stream((white @ root).view(columns.shape), M_T), problem.pilots, START_ITERATIONS)


def _across_surface(problem: Problem[Fidelity], name: str, prior: nn.Module | None) -> Tensor:
    view, S = view_of(name, problem), problem.static.S
    known = prior.across_surface(name, view.shape) if isinstance(prior, Prior) else None
    if known is None:
        return identity_like(S)
    known = view.across_surface(known.to(S))
    return known / diagonal(known).mean()
