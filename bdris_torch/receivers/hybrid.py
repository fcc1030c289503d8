"""PAKRON as the start of TUCKER, as the paper's conclusion suggests."""

from typing import Any

from bdris_torch.errors import BdrisError
from bdris_torch.receivers.base import Solution
from bdris_torch.receivers.pakron import Pakron
from bdris_torch.receivers.tucker import Tucker
from bdris_torch.solvers.problem import Problem


class Hybrid(Tucker):
    """A classical `Pakron` run gives `Tucker` its start. `iterations` counts the sweeps of both.

    Takes `Tucker`'s arguments; the start, ridge, depth and stopping rule apply to each of the two.
    """

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        if "start" in self.learn:
            raise BdrisError("Hybrid starts from PAKRON, so it has no start to learn. Drop start from learn.")
        self.pakron = Pakron(**{**options, "learn": ()})

    def _solve(self, problem: Problem) -> Solution:
        start = self.pakron._solve(problem)
        return start.followed_by(self._iterate(problem, start.factors))
