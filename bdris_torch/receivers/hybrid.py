"""PAKRON as the start of TUCKER, as the paper's conclusion suggests."""

from collections.abc import Sequence
from typing import Any

from bdris_torch.errors import BdrisError
from bdris_torch.fidelity.problem import Problem
from bdris_torch.priors.names import Priors
from bdris_torch.receivers.base import plan_of
from bdris_torch.receivers.boundary import Call, Hints, Plan
from bdris_torch.receivers.pakron import Pakron
from bdris_torch.receivers.tucker import Tucker
from bdris_torch.solvers.loop import Solution
from bdris_torch.solvers.orders import ordinary


class Hybrid(Tucker):
    """A classical `Pakron` run gives `Tucker` its start. `iterations` counts the sweeps of both.

    Args:
        layers: run exactly this many sweeps of each of the two. None runs each until it converges.
        priors: modules for TUCKER's sweeps, as in `Tucker`.
        learn: any of "step", "ridge", "momentum" and "decisions", for TUCKER's sweeps.
        shared: learn one set of these values for all layers, in place of one for each.
        ridge: on the channels in both, in units of the noise variance.
        start: PAKRON's start, "power" or "random".
        exact: run the paper's plain algorithms.
        decide: use the alphabet after the sweeps, as in `Tucker`.
        modulation: the alphabet, for `decide` and "decisions".
        tol: the stopping rule of each run to convergence, as in `Tucker`.
        max_sweeps: where each of the two stops a trial that has not converged.
        backward_layers: differentiate through only the last so many of the `layers`.
        memory_mb: the working memory of a chunk of trials.
        checks: refuse bad values of S, the pilots and the noise variance, which takes one read from the device.
    """

    def __init__(
        self,
        *,
        layers: int | None = None,
        priors: Priors = None,
        learn: Sequence[str] = (),
        shared: bool = False,
        ridge: float = 0.0,
        start: str = "power",
        exact: bool = False,
        decide: bool = False,
        modulation: str = "64psk",
        tol: float = 1e-6,
        max_sweeps: int = 1000,
        backward_layers: int | None = None,
        memory_mb: float | None = None,
        checks: bool = True,
    ) -> None:
        both: dict[str, Any] = {"layers": layers, "ridge": ridge, "start": start, "exact": exact, "tol": tol}
        both |= {"max_sweeps": max_sweeps, "backward_layers": backward_layers, "memory_mb": memory_mb}
        own: dict[str, Any] = {"priors": priors, "learn": learn, "shared": shared, "decide": decide}
        super().__init__(modulation=modulation, checks=checks, **own, **both)
        if "start" in self.learn:
            raise BdrisError("Hybrid starts from PAKRON, so it has no start to learn. Drop start from learn.")
        self.pakron = Pakron(**both)

    def _plan(self, call: Call) -> Plan:
        first, second = plan_of(self.pakron, call), super()._plan(call)

        def solve(problem: Problem, hints: Hints) -> Solution:
            start = first.solve(ordinary(problem), hints)
            return start.followed_by(second.solve(problem, hints._replace(initial=start.factors)))

        return second._replace(solve=solve, entries=max(first.entries, second.entries))
