"""The rule that takes the place of an exact solve on a large link."""

from dataclasses import dataclass
from typing import Any

from bdris_torch.fidelity.equations import Implicit, NormalEquations, conjugate_gradients
from bdris_torch.solvers.sweep import Context, Update
from bdris_torch.solvers.updates import NO_RIDGE, Ridge

STEPS = 4
"""From the second layer on, twice as many steps gain under 0.3 dB, also if H has a low rank."""


@dataclass(frozen=True)
class ConjugateGradients:
    """As `LeastSquares`, for a channel whose matrix is `Implicit`: `STEPS` steps from its present value."""

    ridge: Ridge = NO_RIDGE

    def __call__(self, equations: NormalEquations, context: Context, state: Any) -> Update:
        assert isinstance(equations.matrix, Implicit)
        ridge = self.ridge.weight(context)
        change = conjugate_gradients(equations.matrix.product, equations.descent_with(ridge), ridge, STEPS)
        return Update(equations, change)
