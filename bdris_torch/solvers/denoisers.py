"""Any module as a prior, in the manner of plug-and-play: `net(estimate, variance)` returns a better estimate.

The receiver applies only the difference between what the module returns and what it was given, so an identity
leaves the classical algorithm as it is, to the last bit.
"""

import inspect
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from bdris_torch.algebra import conj, diagonal, positive, power
from bdris_torch.fidelity.equations import NormalEquations
from bdris_torch.fidelity.factors import Factors, to_unit_power
from bdris_torch.solvers.custom import call_module
from bdris_torch.solvers.joint import JointUpdate
from bdris_torch.solvers.sweep import Context, Update, Updater
from bdris_torch.solvers.updates import Ridge
from bdris_torch.solvers.views import channel_view


@dataclass(frozen=True)
class Denoised:
    """Pass what the inner rule gives for "H" or "G" through a network.

    The network is told the error variance of each entry, which is the diagonal of σ²·(matrix + λ·I)⁻¹. That takes the
    other factors to be right.
    """

    inner: Updater
    channel: str
    net: nn.Module
    ridge: Ridge

    def __call__(self, equations: NormalEquations, context: Context, state: Any) -> Update:
        update = self.inner(equations, context, state)
        view = channel_view(self.channel, context.problem)
        estimate = view.show(update.value)

        covariance = equations.matrix.inverse(self.ridge.weight(context)).full
        covariance = view.show(conj(view.show(covariance)).mT)
        variance = diagonal(covariance).flatten(1, -2) * context.noise.larger[:, None, None]
        variance = variance.expand(estimate.shape)

        estimate, variance = view.to_manual(estimate), view.to_manual(variance)
        correction = correction_at_unit_power(self.net, self.channel, estimate, variance, context.problem.precision)
        return update.with_change(update.change + view.hide(view.from_manual(correction)))


@dataclass(frozen=True)
class DenoisedCascade:
    """A joint step: pass the cascade A[r,n]·G[i,n,m] through a network, and fit A and then G to the result.

    The variance of an entry is var(A)·|G|² + |A|²·var(G).
    """

    net: nn.Module
    ridge_on_A: Ridge
    ridge_on_G: Ridge

    def __call__(self, at: Factors, context: Context, a: Update, g: Update) -> JointUpdate:
        # Everything is brought to the axes of the cascade, (trials, I, M_R, N, M_T).
        N = at.A.shape[-1]
        A = at.A[:, None, :, :, None]
        G = at.streams.mT.unsqueeze(2)
        A_variance = _variance(a, self.ridge_on_A, context)[:, None, :, :, None]
        G_variance = _variance(g, self.ridge_on_G, context).unflatten(-1, (-1, N)).mT.unsqueeze(2)
        variance = A_variance * power(G) + power(A) * G_variance
        correction = correction_at_unit_power(self.net, "cascade", A * G, variance, context.problem.precision)

        change_of_A = _best_multiple(G, correction, axes=(1, 4))
        A = A + change_of_A
        G = G + _best_multiple(A, correction - change_of_A * G, axes=(2,))
        return JointUpdate(Factors(A.view(at.A.shape), at.X, G.squeeze(2).mT.flatten(2)))


def correction_by(
    net: nn.Module, name: str, estimate: Tensor, variance: Tensor, precision: torch.dtype | None = None
) -> Tensor:
    """What the network adds to an estimate. It is given a copy in this precision, in case it works in place."""
    given = estimate.to(precision or estimate.dtype)
    arguments = [given.clone()]
    if _takes_variance(type(net)):
        arguments.append(variance.to(given.real.dtype))
    better = call_module(net, f"prior for {name}", "net(estimate, variance)", given, *arguments)
    return (better - given).to(estimate.dtype)


def correction_at_unit_power(
    net: nn.Module, name: str, estimate: Tensor, variance: Tensor, precision: torch.dtype | None = None
) -> Tensor:
    """As `correction_by`, but the network sees each trial with entries of unit mean power."""
    estimate, amplitude = to_unit_power(estimate)
    variance = variance.clamp_min(0) / amplitude.square()
    return correction_by(net, name, estimate, variance, precision) * amplitude


def _variance(update: Update, ridge: Ridge, context: Context) -> Tensor:
    """The error variance of each entry in a row of this factor, if the other factors were right."""
    inverse = update.equations.matrix.inverse(ridge.weight(context))
    return inverse.diagonal * context.noise.larger[:, None, None]


def _best_multiple(x: Tensor, target: Tensor, axes: tuple[int, ...]) -> Tensor:
    """The c that minimises Σ |target − c·x|² over these axes."""
    return (target * conj(x)).sum(axes, keepdim=True) / positive(power(x).sum(axes, keepdim=True))


@torch.compiler.assume_constant_result
def _takes_variance(kind: type[nn.Module]) -> bool:
    """A module of one argument, such as `nn.Sequential`, is given the estimate alone."""
    parameters = list(inspect.signature(kind.forward).parameters.values())
    return len(parameters) != 2 or parameters[1].kind == inspect.Parameter.VAR_POSITIONAL
