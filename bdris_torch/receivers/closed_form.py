"""The closed-form receiver."""

from bdris_torch.errors import BdrisError
from bdris_torch.fidelity.problem import Problem
from bdris_torch.receivers.base import Receiver, require_papers_model
from bdris_torch.receivers.boundary import Call, Hints, Plan
from bdris_torch.receivers.estimate import Approximate
from bdris_torch.solvers.closed_form import closed_form
from bdris_torch.solvers.loop import Solution
from bdris_torch.solvers.orders import calibrated, ordinary


class ClosedForm(Receiver):
    """The paper's Remark 2: invert Ψ, then take rank-one fits.

    It needs K ≥ M_T·N, and amplifies noise unless Ψ is well conditioned. A trial whose Ψ is singular is flagged as
    failed. It works in double precision, because ΨᴴΨ has the square of Ψ's condition number.

    Args:
        memory_mb: the working memory of a chunk of trials.
        checks: refuse bad values of S, the pilots and the noise variance, which takes one read from the device.
    """

    def __init__(self, *, memory_mb: float | None = None, checks: bool = True) -> None:
        super().__init__(memory_mb, checks)

    def _plan(self, call: Call) -> Plan:
        require_papers_model(call.design, "The closed form")
        s, K = call.system, call.design.K - call.design.cal_blocks
        if K < s.M_T * s.N:
            raise BdrisError(f"The closed form needs K ≥ M_T·N = {s.M_T * s.N}, but K={K}. Raise K, or use Tucker.")

        def solve(problem: Problem, _: Hints) -> Solution:
            return calibrated(problem, closed_form(ordinary(problem)))

        return Plan(solve, 8 * s.entries, double=True, kind=Approximate)
