"""How a run starts, and which solver it takes, on a link with a direct path or with frequency offsets."""

from typing import Any

import torch
from torch import Tensor

from bdris_torch.algebra import conj, diagonal, gram
from bdris_torch.fidelity.direct import DirectOperator, WithDirectPath
from bdris_torch.fidelity.factors import Factors, pin
from bdris_torch.fidelity.interface import equations_for
from bdris_torch.fidelity.offsets import Offsets, UnknownOffsets, turned
from bdris_torch.fidelity.problem import Problem
from bdris_torch.shapes import Signal
from bdris_torch.solvers.loop import Loop, Solution, Solver
from bdris_torch.solvers.offsets import WithOffsets
from bdris_torch.solvers.schedule import InexactAls, Options
from bdris_torch.solvers.starts import GivenStart, first_factors, given_or
from bdris_torch.solvers.stopping import Budget
from bdris_torch.solvers.views import symbol_view
from bdris_torch.solves import cholesky

DEGREE = 3
"""Over a frame, a polynomial of this degree follows a turn of up to ±π radians to within −35 dB."""
SYMBOL_STEPS = 2


def start_of(problem: Problem[Any], options: Options, inexact: InexactAls | None, given: GivenStart | None) -> Factors:
    """The factors to start from, on any link: the caller's, or else those that the options ask for.

    The usual starts know neither offsets nor a direct path. So they take the offsets to be zero, and see the signal
    without the part in which a direct path can lie.
    """
    fidelity = problem.fidelity
    if isinstance(fidelity, UnknownOffsets):
        fresh = first_factors(_surface_only(problem, fidelity.operator, fidelity.Y), options, inexact)
        if given is None:
            return fresh
        now = turned(problem, first_offsets(problem, given))
        X = symbol_view(now).hide(given.factors.X)
        return given_or(fresh, given._replace(factors=given.factors._replace(X=X)), now)
    if isinstance(fidelity, WithDirectPath):
        fresh = first_factors(_surface_only(problem, DirectOperator(fidelity.operator), fidelity.Y), options, inexact)
        # A strong direct path magnifies the errors of X, but also shows X far better than the surface does.
        for _ in range(SYMBOL_STEPS):
            fresh = pin(fresh._replace(X=equations_for("X", fidelity, fresh).minimiser()), problem.pilots)
        return given_or(fresh, given, problem)
    return given_or(first_factors(problem, options, inexact), given, problem)


def run_on_link(
    loop: Loop, solver: Solver, problem: Problem[Any], start: Factors, given: GivenStart | None, budget: Budget
) -> Solution:
    """`loop.run`, with steps on the offsets if they are unknown. The solution then has the problem that they give."""
    if not isinstance(problem.fidelity, UnknownOffsets):
        return loop.run(solver, problem, start, budget)
    solution = loop.run(WithOffsets(solver, first_offsets(problem, given)), problem, start, budget)
    return solution._replace(problem=turned(problem, solution.state.offsets.nan_to_num(0, 0, 0)))


def first_offsets(problem: Problem[Any], given: GivenStart | None) -> Offsets:
    """Those of the caller's start, or else zero."""
    if given is not None and given.offsets is not None:
        return given.offsets
    return problem.pilots.real.new_zeros(len(problem.pilots), problem.system.M_T)


def direct_basis(W: Tensor, with_offsets: bool) -> Tensor:
    """Nearly orthonormal columns, (trials, K, count), that span all that a direct path can do over the blocks.

    Without offsets that is the span of W. With them it is that of W times polynomials in k, of the highest degree
    up to `DEGREE` that leaves half of the K dimensions to the surface.
    """
    _, K, M_T = W.shape
    degree = min(DEGREE, K // (2 * M_T) - 1) if with_offsets else 0
    position = torch.linspace(-1, 1, K, dtype=W.real.dtype, device=W.device).unsqueeze(1)
    columns = torch.cat([W * position**power for power in range(max(degree, 0) + 1)], dim=2)
    products = gram(columns)
    factor, _ = cholesky(products, 1e-5 * diagonal(products))  # the columns of neighbouring codes overlap
    return torch.linalg.solve_triangular(factor.mT, columns, upper=True, left=False)


def in_basis(Y: Signal, basis: Tensor) -> Tensor:
    """The coefficients of Y along a `direct_basis`, (trials, I, count, M_R·T)."""
    return conj(basis).mT.unsqueeze(1) @ Y.flatten(3)


def _surface_only(problem: Problem[Any], operator: Any, Y: Signal) -> Problem[Any]:
    """The problem with neither offsets nor a direct path that comes nearest."""
    if not isinstance(operator, DirectOperator):
        return problem.with_fidelity(operator.fidelity(Y))
    basis = direct_basis(operator.surface.W, isinstance(problem.fidelity, UnknownOffsets))
    direct_part = basis.unsqueeze(1) @ in_basis(Y, basis)
    return problem.with_fidelity(operator.reflected.fidelity(Y - direct_part.view(Y.shape)))
