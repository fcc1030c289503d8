"""The rules by which a factor is updated: two ways to solve its normal equations, and rules that wrap another.

    LeastSquares()                                              the paper's update of a channel
    KnownRows(LeastSquares())                                   the paper's update of the symbols
    Momentum(Relaxed(LeastSquares(Ridge(1.0)), α), "G", β)      that of G in a layer of an unfolded network

More rules stand in `bayes.py`, `denoisers.py`, `symbols.py` and `custom.py`.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from bdris_torch.algebra import conj
from bdris_torch.fidelity.equations import NormalEquations
from bdris_torch.shapes import Weights
from bdris_torch.solvers.sweep import Context, Update, Updater


class Ridge(NamedTuple):
    """The weight λ of a penalty λ·‖x‖² on a channel:

        λ = on_noise·σ²/v + on_model_error·max(0, σ̂² − σ²).

    σ² is the noise variance, v the variance of an entry of the channel, and σ̂² the variance that the residual implies.
    on_noise = 1 is a white Gaussian prior. The second term, which only a learned ridge has, holds back a trial that is
    still far from its answer. None leaves a term out.
    """

    on_noise: Tensor | float | None = None
    on_model_error: Tensor | None = None

    def weight(self, context: Context) -> Weights | None:
        if self.on_noise is None:
            return None
        weight = self.on_noise * context.channel_ridge
        if self.on_model_error is None:
            return weight
        return weight.addcmul(self.on_model_error, context.noise.model_error.view(-1, 1, 1))


NO_RIDGE = Ridge()


@dataclass(frozen=True)
class LeastSquares:
    """The exact solve: x = rhs·(matrix + λ·I)⁻¹, which minimises the residual energy plus the ridge's penalty."""

    ridge: Ridge = NO_RIDGE

    def __call__(self, equations: NormalEquations, context: Context, state: Any) -> Update:
        change, ok = equations.solve(self.ridge.weight(context))
        return Update(equations, change, ok)


@dataclass(frozen=True)
class InexactSolve:
    """An inexact solve: one `preconditioned_step` from the present value, which factorises nothing.

    With K ≥ M_T·N the normal matrices are nearly diagonal, and this step gains nearly all that the exact solve would.
    It makes a run of the paper's setup about twice as fast.

    Attributes:
        over_relaxation: the step goes past the lowest point by this share, times the design's crosstalk. That
            anticipates how the other factors will respond, which they do the more, the more crosstalk couples them.
    """

    ridge: Ridge = NO_RIDGE
    over_relaxation: float = 0.0

    def __call__(self, equations: NormalEquations, context: Context, state: Any) -> Update:
        ridge = self.ridge.weight(context)
        over_relaxation = context.problem.fidelity.conditioning.crosstalk * self.over_relaxation
        change, decrease = equations.matrix.step(equations.descent_with(ridge), ridge, over_relaxation)
        if ridge is not None:  # that decrease includes the penalty's
            return Update(equations, change)
        return Update(equations, change, known_decrease=decrease)


@dataclass(frozen=True)
class KnownRows:
    """Solve for X such that its known rows stay the pilots times one scale c[m] for each stream.

    One known row is no constraint, since the scales are free. With more, the data rows keep their equations, and the
    scales have the matrix ∘ gram(pilots) and the right-hand side Σ_t rhs[t]·conj(pilots[t]).
    """

    inner: Updater

    def __call__(self, equations: NormalEquations, context: Context, state: Any) -> Update:
        pilots = context.problem.pilots
        known = pilots.shape[1]
        if known == 1:
            return self.inner(equations, context, state)

        matrix, rhs, constant, X, descent = equations
        for_data = NormalEquations(matrix, rhs[:, known:], constant, X[:, known:], descent[:, known:])
        data = self.inner(for_data, context, state)

        # The known rows are the pilots now, so these equations are for c − 1, which starts at zero.
        of_scales = (descent[:, :known] * conj(pilots)).sum(1, keepdim=True)
        zero = torch.zeros_like(of_scales)
        scales = self.inner(
            NormalEquations(matrix.weighted_by(pilots), of_scales, constant, zero, of_scales), context, state
        )
        return Update(equations, torch.cat([scales.change * pilots, data.change], dim=1), data.ok)


@dataclass(frozen=True)
class Relaxed:
    """A step size α, which may be learned: x ← x + α·(x̂ − x), where x̂ is what the inner rule gives."""

    inner: Updater
    step: Tensor | float

    def __call__(self, equations: NormalEquations, context: Context, state: Any) -> Update:
        update = self.inner(equations, context, state)
        return update.with_change(update.change * self.step)


@dataclass(frozen=True)
class Momentum:
    """A learned momentum β: the change is that of the inner rule, plus β times this factor's change a sweep ago."""

    inner: Updater
    factor: str
    weight: Tensor

    def __call__(self, equations: NormalEquations, context: Context, state: Any) -> Update:
        update = self.inner(equations, context, state)
        previous = getattr(state.memory, self.factor).change
        if previous is not None:
            update = update.with_change(update.change.addcmul(previous, self.weight))
        return update._replace(memory=update.memory._replace(change=update.change))
