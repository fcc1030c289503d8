"""The closed form of the paper's Remark 2."""

import torch
from torch import Tensor

from bdris_torch.algebra import cholesky, conj, positive, regular, widest
from bdris_torch.errors import BdrisError
from bdris_torch.fits.correlation import to_streams
from bdris_torch.receivers.base import Receiver, Solution
from bdris_torch.solvers.problem import Problem
from bdris_torch.solvers.start import balance, split
from bdris_torch.system.design import Design
from bdris_torch.system.dimensions import System

SPLIT_ITERATIONS = 6


class ClosedForm(Receiver):
    """Invert Ψ, then take rank-one fits. Needs K ≥ M_T·N, and amplifies noise unless Ψ is well conditioned.

    It works in double precision inside. A trial whose Ψ is singular is flagged as failed.
    """

    def _check(self, system: System, design: Design) -> None:
        if system.K < system.M_T * system.N:
            raise BdrisError(
                f"The closed form needs K ≥ M_T·N = {system.M_T * system.N}, but K={system.K}. Raise K, or use Tucker."
            )

    def _precision(self, Y: Tensor) -> torch.dtype:
        # Γ has the square of Ψ's condition number, which is too much for single precision.
        return widest(Y)

    def _solve(self, problem: Problem) -> Solution:
        run, s = problem.blocks[0], problem.system
        failed = torch.zeros_like(run.energy, dtype=torch.bool)
        if run.gram.is_complex():
            matrix, Z = run.joint(run.gram), run.Z.movedim(1, -2).flatten(-2)
            factor, ok = cholesky(conj(matrix))
            columns = torch.cholesky_solve(Z.flatten(1, 3).mT, factor).mT
            separated, failed = (
                to_streams(columns.reshape(Z.shape), s.M_T),
                failed | ~(ok & regular(factor, matrix)),
            )
        else:
            separated = run.Z * positive(run.gram).reciprocal()[:, :, None, None, None]
        factors = balance(split(separated, problem.pilots, SPLIT_ITERATIONS))
        return Solution(factors, torch.zeros_like(failed, dtype=torch.long), ~failed, failed)
