"""Using what is known of the data symbols within a sweep: their alphabet, or a user's network."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor, nn

from bdris_torch.algebra import positive, power
from bdris_torch.fidelity.equations import NormalEquations
from bdris_torch.fidelity.factors import reference
from bdris_torch.shapes import FactorX
from bdris_torch.solvers.denoisers import correction_by
from bdris_torch.solvers.sweep import Context, Update, Updater
from bdris_torch.solvers.views import symbol_view
from bdris_torch.system.symbols import Constellation


class SoftDecisions(NamedTuple):
    """Move each symbol x by weight·(E[s | x] − x), with s from the alphabet and x's variance times `temperature`."""

    alphabet: Constellation
    weight: Tensor
    temperature: Tensor

    def correction(self, data: Tensor, variance: Tensor) -> Tensor:
        variance = variance * self.temperature + torch.finfo(variance.dtype).eps
        return self.weight * (self.alphabet.soft_decide(data, variance) - data)


class SymbolPrior(NamedTuple):
    """Soft decisions and then a network, either of which may be missing. Both see X at the scale of the pilots."""

    decisions: SoftDecisions | None = None
    net: nn.Module | None = None

    @property
    def is_empty(self) -> bool:
        return self.decisions is None and self.net is None

    def correction(self, X: FactorX, strength: Float[Tensor, "trials 1 streams"], context: Context) -> FactorX:
        """What they add to X, which is zero in the known rows.

        An entry of X has the variance σ²/strength. Dividing by the scale that the pilots show adds their error to it.
        """
        view = symbol_view(context.problem)
        X, pilots = view.show(X), view.show(context.problem.pilots)
        known = pilots.shape[1]
        scale = reference(X, pilots)
        data = X[:, known:] * scale.reciprocal()
        with_pilots = 1 + power(pilots).sum(1, keepdim=True).reciprocal()
        variance = context.noise.larger.view(-1, 1, 1) * with_pilots / (positive(strength) * scale.abs().square())

        if self.decisions is None:
            correction = torch.zeros_like(data)
        else:
            correction = self.decisions.correction(data, variance)
        if self.net is not None:
            estimate = torch.cat([pilots, data + correction], dim=1)
            variances = torch.cat([torch.zeros_like(pilots.real), variance.expand(data.shape)], dim=1)
            estimate, variances = view.to_manual(estimate), view.to_manual(variances)
            further = correction_by(self.net, "X", estimate, variances, context.problem.precision)
            correction = correction + view.from_manual(further)[:, known:]
        return view.hide(torch.constant_pad_nd(correction * scale, (0, 0, known, 0)))


@dataclass(frozen=True)
class WithSymbolPrior:
    """Correct the X of the inner rule by a `SymbolPrior`. The X from before is remembered, to be returned."""

    inner: Updater
    prior: SymbolPrior

    def __call__(self, equations: NormalEquations, context: Context, state: Any) -> Update:
        update = self.inner(equations, context, state)
        undecided = update.value
        correction = self.prior.correction(undecided, equations.matrix.diagonal, context)
        update = update.with_change(update.change + correction)
        return update._replace(memory=update.memory._replace(undecided=undecided))
