"""PAKRON as the start of TUCKER, as the paper's conclusion suggests."""

from collections.abc import Sequence
from typing import Any

from bdris_torch.errors import BdrisError
from bdris_torch.fidelity.calibration import without_calibration
from bdris_torch.fidelity.inputs import Sizes
from bdris_torch.fidelity.problem import Problem
from bdris_torch.receivers.arguments import Hints
from bdris_torch.receivers.base import refuse_link, require_papers_model
from bdris_torch.receivers.boundary import Plan
from bdris_torch.receivers.modules import Modules
from bdris_torch.receivers.pakron import Pakron
from bdris_torch.receivers.restart import Rescue
from bdris_torch.receivers.tucker import Tucker
from bdris_torch.solvers.loop import Solution
from bdris_torch.solvers.starts import GivenStart
from bdris_torch.system.design import Design


class Hybrid(Tucker):
    """A classical `Pakron` run gives `Tucker` its start. `iterations` counts the sweeps of both.

    Args:
        layers: run exactly this many sweeps of each of the two. None runs each until it converges.
        priors: modules for TUCKER's sweeps, as in `Tucker`.
        updates: modules for TUCKER's sweeps, as in `Tucker`.
        learn: any of "step", "ridge", "momentum" and "decisions", for TUCKER's sweeps.
        shared: learn one set of these values for all layers, in place of one for each.
        ridge: on the channels in both, in units of the noise variance.
        start: PAKRON's start, "power" or "random".
        exact: run the paper's plain algorithms.
        decide: use the alphabet after the sweeps, as in `Tucker`.
        modulation: the alphabet, for `decide` and "decisions".
        tol: the stopping rule of each run to convergence, as in `Tucker`.
        max_sweeps: the most sweeps of each of the two. A rescue has what both leave.
        rescue: let a run to convergence restart the trials that it has lost, as in `Tucker`.
        backward_layers: differentiate through only the last so many of the `layers`.
        direct, offsets: refused, with the names of the receivers that estimate those.
        memory_mb: the working memory of a chunk of trials.
        checks: refuse bad values, and warn of doubtful trials, as in `Tucker`.
    """

    def __init__(
        self,
        *,
        layers: int | None = None,
        priors: Modules = None,
        updates: Modules = None,
        learn: Sequence[str] = (),
        shared: bool = False,
        ridge: float = 0.0,
        start: str = "power",
        exact: bool = False,
        decide: bool = False,
        modulation: str = "64psk",
        tol: float = 1e-6,
        max_sweeps: int = 1000,
        rescue: bool = True,
        backward_layers: int | None = None,
        memory_mb: float | None = None,
        checks: bool = True,
        direct: bool = False,
        offsets: bool = False,
    ) -> None:
        refuse_link("Hybrid, which starts with PAKRON,", direct, offsets)
        both: dict[str, Any] = {"layers": layers, "ridge": ridge, "start": start, "exact": exact, "tol": tol}
        both |= {"max_sweeps": max_sweeps, "backward_layers": backward_layers, "memory_mb": memory_mb}
        own: dict[str, Any] = {"priors": priors, "updates": updates, "learn": learn, "shared": shared, "decide": decide}
        super().__init__(modulation=modulation, rescue=rescue, checks=checks, **own, **both)
        if "start" in self.learn:
            raise BdrisError("Hybrid starts from PAKRON, so it has no start to learn. Drop start from learn.")
        self.pakron = Pakron(**both)

    def _solve_both(self, problem: Problem[Any], hints: Hints) -> Solution:
        first = self.pakron._solve(without_calibration(problem), Hints(hints.initial))
        return first.followed_by(self._solve(problem, hints._replace(initial=GivenStart(first.factors))))

    def _plan(self, system: Sizes, design: Design) -> Plan:
        require_papers_model(design, "PAKRON")
        plan = super()._plan(system, design)
        if isinstance(plan.rescue, Rescue):  # which ends with TUCKER's sweeps alone
            plan = plan._replace(rescue=plan.rescue._replace(sweeps=plan.rescue.sweeps + self.max_sweeps))
        return plan._replace(solve=self._solve_both, entries=max(plan.entries, Pakron._entries(system)))
