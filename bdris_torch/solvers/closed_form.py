"""The closed form of the paper's Remark 2."""

from typing import Any

import torch

from bdris_torch.algebra import conj
from bdris_torch.fidelity.calibration import Calibrated
from bdris_torch.fidelity.correlation import Correlation, by_stream
from bdris_torch.fidelity.equations import Diagonal
from bdris_torch.fidelity.factors import balance
from bdris_torch.fidelity.problem import Problem
from bdris_torch.solvers.loop import Solution
from bdris_torch.solvers.rank_one import split
from bdris_torch.solves import cholesky, regular, solve_with_factor

SPLIT_ITERATIONS = 6


def closed_form(problem: Problem[Correlation]) -> Solution:
    """Z·Γ⁻¹ is X[t,m]·A[r,n]·G[i,n,m] plus noise, so split that. A trial whose Γ is singular has failed."""
    fidelity, s, ok = problem.fidelity, problem.system, problem.usable
    gamma = fidelity.gamma.matrix
    if isinstance(gamma, Diagonal):
        separated = fidelity.Z * gamma.inverse().entries.view(-1, s.M_T, 1, 1, 1, s.N)
    else:
        factor, exists = cholesky(conj(gamma.entries))
        columns = fidelity.columns
        solved = solve_with_factor(columns.flatten(1, 3).mT, factor).mT
        separated = by_stream(solved.reshape(columns.shape), s.M_T)
        ok = ok & exists & regular(factor, gamma.entries)
    factors = balance(split(separated, problem.pilots, SPLIT_ITERATIONS), s.N)
    return Solution(factors, torch.zeros_like(ok, dtype=torch.long), ok, ~ok)


def with_calibration(problem: Problem[Any], solution: Solution) -> Solution:
    """A solution for the ordinary blocks, with the scales that any calibration blocks give. Nothing is fitted again."""
    if not isinstance(problem.fidelity, Calibrated):
        return solution
    return solution._replace(factors=problem.fidelity.with_scales_found(solution.factors))
