"""The closed form of the paper's Remark 2: invert Ψ, then take rank-one fits."""

import torch

from bdris_torch.algebra import conj
from bdris_torch.fidelity.correlation import Correlation
from bdris_torch.fidelity.equations import Diagonal
from bdris_torch.fidelity.factors import balance
from bdris_torch.fidelity.problem import Problem
from bdris_torch.fidelity.rank_one import by_stream, split
from bdris_torch.solvers.loop import Solution
from bdris_torch.solves import cholesky, regular

SPLIT_ITERATIONS = 6


def closed_form(problem: Problem[Correlation]) -> Solution:
    fit, s, gamma, ok = problem.fit, problem.system, problem.fit.gamma.matrix, problem.usable
    if isinstance(gamma, Diagonal):
        separated = fit.Z * gamma.inverse().entries.view(-1, s.M_T, 1, 1, 1, s.N)
    else:
        (factor, exists), columns = cholesky(conj(gamma.entries)), fit.columns
        separated = by_stream(torch.cholesky_solve(columns.flatten(1, 3).mT, factor).mT.reshape(columns.shape), s.M_T)
        ok = ok & exists & regular(factor, gamma.entries)
    factors = balance(split(separated, problem.pilots, SPLIT_ITERATIONS), s.N)
    return Solution(factors, torch.zeros_like(ok, dtype=torch.long), ok, ~ok)
