"""The closed-form receiver."""

from typing import Any

import torch

from bdris_torch.errors import BdrisError
from bdris_torch.fidelity.calibration import without_calibration
from bdris_torch.fidelity.problem import Problem
from bdris_torch.receivers.arguments import Hints
from bdris_torch.receivers.base import Receiver, refuse_link, require_papers_model
from bdris_torch.receivers.boundary import Plan
from bdris_torch.receivers.estimate import Approximate
from bdris_torch.solvers.closed_form import closed_form, with_calibration
from bdris_torch.solvers.loop import Solution
from bdris_torch.system.design import Design
from bdris_torch.system.dimensions import System


class ClosedForm(Receiver):
    """The paper's Remark 2: invert Ψ, then take rank-one fits.

    It needs K ≥ M_T·N, and amplifies noise unless Ψ is well conditioned. A trial whose Ψ is singular is flagged as
    failed. It works in double precision, because ΨᴴΨ has the square of Ψ's condition number.

    Args:
        direct, offsets: refused, with the names of the receivers that estimate those.
        memory_mb: the working memory of a chunk of trials.
        checks: refuse bad values of S, the pilots and the noise variance, which takes one read from the device.
    """

    _precision = torch.complex128

    def __init__(
        self, *, memory_mb: float | None = None, checks: bool = True, direct: bool = False, offsets: bool = False
    ) -> None:
        refuse_link("The closed form", direct, offsets)
        super().__init__(memory_mb, checks)

    def _solve(self, problem: Problem[Any], hints: Hints) -> Solution:
        return with_calibration(problem, closed_form(without_calibration(problem)))

    def _plan(self, system: System, design: Design) -> Plan:
        require_papers_model(design, "The closed form")
        K, columns = design.K - design.cal_blocks, system.M_T * system.N
        if K < columns:
            raise BdrisError(f"The closed form needs K ≥ M_T·N = {columns}, but K={K}. Raise K, or use Tucker.")
        return Plan(self._solve, 8 * system.entries, Approximate)
