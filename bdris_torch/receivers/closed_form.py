"""The closed form of the paper's Remark 2."""

import torch

from bdris_torch.algebra import positive, solve_hermitian
from bdris_torch.errors import BdrisError
from bdris_torch.receivers.base import Receiver, Solution
from bdris_torch.receivers.correlation import to_streams
from bdris_torch.receivers.factoring import split
from bdris_torch.receivers.problem import Problem
from bdris_torch.system.design import Design
from bdris_torch.system.dimensions import System

SPLIT_ITERATIONS = 6


class ClosedForm(Receiver):
    """Invert Ψ, then take rank-one fits. Needs K ≥ M_T·N, and amplifies noise unless Ψ is well conditioned."""

    def _check(self, system: System, design: Design) -> None:
        if system.K < system.M_T * system.N:
            raise BdrisError(
                f"The closed form needs K ≥ M_T·N = {system.M_T * system.N}, but K={system.K}. "
                "Raise K, or use Tucker."
            )

    def _solve(self, problem: Problem) -> Solution:
        run, s = problem.blocks[0], problem.system
        never = torch.zeros_like(run.energy, dtype=torch.bool)
        if run.gram.is_complex():
            # Γ has the square of Ψ's condition number, which is too much for single precision.
            wide = run.Z.dtype if run.Z.device.type == "mps" else torch.complex128
            Z = run.Z.movedim(1, -2).flatten(-2).to(wide)
            matrix = run.joint(run.gram).to(wide)
            columns, ok = solve_hermitian(matrix, Z.flatten(1, 3))
            separated, failed = to_streams(columns.view(Z.shape).to(run.Z.dtype), s.M_T), never | ~ok
        else:
            separated, failed = run.Z * positive(run.gram).reciprocal()[:, :, None, None, None], never
        return Solution(split(separated, problem.pilots, SPLIT_ITERATIONS), never.long(), ~failed, failed)
