"""Where a run starts.

Under the paper's model Z = C·Γ + noise, where C[(t,i,r),(m,n)] = X[t,m]·A[r,n]·G[i,n,m]. The start estimates C by a
linear filter on Z, and splits that estimate into its factors. The four filters here differ in how they treat the
crosstalk in Γ. Other designs take the `spectral_start`.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from bdris_torch.algebra import conj, diagonal, energy, positive
from bdris_torch.fidelity.correlation import ByStream, Correlation, DenseGamma, by_stream
from bdris_torch.fidelity.factors import Factors, pin, run_energy, scaled
from bdris_torch.fidelity.interface import Fidelity, equations_for
from bdris_torch.fidelity.problem import Problem
from bdris_torch.modes import memoised, outside_transforms
from bdris_torch.solvers.prior_starts import surface_covariances, with_likely_scales
from bdris_torch.solvers.rank_one import split
from bdris_torch.solvers.schedule import InexactAls, Options
from bdris_torch.solvers.spectral import spectral_start
from bdris_torch.solvers.tuning import whitening_weight
from bdris_torch.solves import cholesky, solve_hermitian
from bdris_torch.system.randomness import Random
from bdris_torch.trees import where

POWER_ITERATIONS = 2
LOADING = 1e-3
"""The share of its mean that is added to the diagonal of the cascade's covariance in the LMMSE filter."""


class GivenStart(NamedTuple):
    """The caller's factors and offsets. The factor that is `missing`, if any, is fitted to the other two."""

    factors: Factors
    missing: str = ""
    offsets: Tensor | None = None


class Filtered(NamedTuple):
    """A filtered Z, and the gain that the filter and Γ together have for each column of Ψ, (trials, 1, L)."""

    Z: ByStream
    gains: Tensor


def first_factors(problem: Problem[Any], options: Options, inexact: InexactAls | None = None) -> Factors:
    """The start that these options ask for. `inexact` holds the shortcuts of the run, if it takes any."""
    fidelity, whitening = problem.fidelity, whitening_weight(options.learned)
    if options.start == "random":
        return random_start(problem)
    if options.priors_set_scales:
        return _start_from_priors(problem, options, whitening)
    if not isinstance(fidelity, Correlation):
        return spectral_start(fidelity, problem.pilots, whitening)
    if whitening is not None:
        return power_start(problem, whitening_filter(fidelity, whitening))
    if inexact and options.takes_shortcuts(problem) and isinstance(fidelity.gamma, DenseGamma):
        return power_start(problem, decorrelating_filter(fidelity, fidelity.gamma), inexact.start_iterations)
    return power_start(problem, matched_filter(fidelity))


def given_or(fresh: Factors, given: GivenStart | None, problem: Problem[Fidelity]) -> Factors:
    """The caller's start, in each trial that has a usable one. A failed trial of an earlier estimate has not."""
    if given is None:
        return fresh
    at = given.factors
    if given.missing:
        at = at._replace(**{given.missing: equations_for(given.missing, problem.fidelity, at).minimiser()})
    in_A, in_X, in_G = (energy(factor.detach(), 2) for factor in at)
    usable = (in_A + in_X + in_G).isfinite() & (in_X > 0) & (in_G > 0)
    return pin(where(usable, at, fresh), problem.pilots)


def power_start(problem: Problem[Any], filtered: Filtered, iterations: int = POWER_ITERATIONS) -> Factors:
    """Split the filtered Z by power iterations, undo the filter's gains, and give A and G the same energy."""
    A, X, G = split(filtered.Z, problem.pilots, iterations)
    G = G * filtered.gains.reciprocal()
    N = A.shape[-1]
    in_G = run_energy(G, N, N)  # that of each column of A is one
    return scaled(Factors(A, X, G), positive(in_G) ** 0.25)


def matched_filter(fidelity: Correlation) -> Filtered:
    """Z as it is, which ignores the crosstalk. That is exact for an orthogonal Ψ."""
    return Filtered(fidelity.Z, fidelity.gamma.norms)


def decorrelating_filter(fidelity: Correlation, gamma: DenseGamma) -> Filtered:
    """Z·(2·I − D·Γ), which removes half of the crosstalk. D is the diagonal matrix that brings D·Γ nearest to I.

    Up to its scale, that is one step of Newton's iteration from D towards Γ⁻¹. It saves a run one sweep in four.
    """
    twice = torch.diag(fidelity.Z.new_full(gamma.norms.shape[-1:], 2))
    newton = twice.addcmul(gamma.rough_inverse.mT.to(twice.dtype), gamma.matrix.full, value=-1)
    return Filtered(_times(fidelity, newton), gamma.norms)


def whitening_filter(fidelity: Correlation, weight: Tensor) -> Filtered:
    """Z·(I + weight·Γ/K)⁻¹, whose weight is learned. Zero gives the matched filter, to the last bit."""
    gamma, norms = fidelity.gamma.matrix.full, fidelity.gamma.norms
    removed = weight * solve_hermitian(weight * gamma, gamma, fidelity.blocks)[0]
    gains = norms - (gamma * removed.mT).real.sum(-1).view(norms.shape)
    return Filtered(fidelity.Z - _times(fidelity, removed), positive(gains))


def lmmse_filter(problem: Problem[Correlation], root: Tensor) -> Filtered:
    """Z·F·(Fᴴ·Γ·F + σ²·I)⁻¹·Fᴴ, the best linear estimate of a C with the covariance root·rootᴴ over the elements.

    F holds `root` once for each stream. With fewer blocks than columns of Ψ, a matched filter leaves the streams
    mixed, and on a channel of nearly rank one the sweeps hardly part them. The cascade of such a channel has few
    dimensions, so this filter can. That gains up to 5 dB.
    """
    fidelity, M_T = problem.fidelity, problem.system.M_T
    F = torch.block_diag(*[root] * M_T)
    adjoint = conj(F).mT
    columns = fidelity.columns
    matrix = (adjoint @ fidelity.gamma.matrix.full @ F).expand(len(columns), -1, -1)
    white, _ = solve_hermitian(matrix, columns.flatten(1, 3) @ F, problem.first_noise().view(-1, 1, 1))
    return Filtered(by_stream((white @ adjoint).view(columns.shape), M_T), torch.ones_like(fidelity.gamma.norms))


def random_start(problem: Problem[Any], draw: int = 0) -> Factors:
    """The paper's start. Each `draw` is the same for all trials, so that a result does not depend on its batch."""
    s, like = problem.system, problem.pilots
    trials = len(like)
    X, G = _random_draw(draw, (s.T, s.streams), (s.I, s.M_T * s.N), like.dtype, like.device)
    A = like.new_zeros(trials, s.M_R, s.N)
    return pin(Factors(A, X.expand(trials, -1, -1), G.expand(trials, -1, -1)), problem.pilots)


def _start_from_priors(problem: Problem[Any], options: Options, whitening: Tensor | None) -> Factors:
    """With the filter and the free scales that suit the priors of the first layer."""
    of_A, of_G = surface_covariances(problem, options.prior("H", 0), options.prior("G", 0))
    if isinstance(problem.fidelity, Correlation):
        covariance = of_A * of_G
        loading = LOADING if whitening is None else LOADING * (1 + whitening) ** 3
        root, _ = cholesky(covariance, loading * diagonal(covariance).mean(-1, keepdim=True))
        at = power_start(problem, lmmse_filter(problem, root))
    else:
        at = spectral_start(problem.fidelity, problem.pilots, whitening)
    return with_likely_scales(at, of_A, of_G, problem.fidelity.scales)


def _times(fidelity: Correlation, matrix: Tensor) -> ByStream:
    """Z times a matrix (trials, L, L) over the columns of Ψ."""
    columns = fidelity.columns
    product = columns.flatten(1, 3) @ matrix.squeeze(0)
    return by_stream(product.view(columns.shape), fidelity.Z.shape[1])


@torch.compiler.assume_constant_result
def _random_draw(
    draw: int, of_X: tuple[int, int], of_G: tuple[int, int], dtype: torch.dtype, device: torch.device
) -> tuple[Tensor, Tensor]:
    with outside_transforms():
        return _drawn_once(draw, of_X, of_G, dtype, device)


@memoised
def _drawn_once(
    draw: int, of_X: tuple[int, int], of_G: tuple[int, int], dtype: torch.dtype, device: torch.device
) -> tuple[Tensor, Tensor]:
    """Kept on the device, so that a later call copies nothing from the CPU."""
    random = Random("start", draw) if draw else Random("start")
    X = random.normal(*of_X)
    G = random.normal(*of_G)
    return X.to(device, dtype), G.to(device, dtype)
