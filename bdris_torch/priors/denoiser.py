"""Any module as a prior: `net(estimate, variance)` returns a better estimate.

The receiver applies only the difference between what the module returns and what it was given, so an identity
leaves the classical algorithm as it is, to the last bit.
"""

import inspect

import torch
from jaxtyping import Complex, Float
from torch import Tensor, nn

from bdris_torch.algebra import conj, diagonal, positive, power
from bdris_torch.errors import BdrisError
from bdris_torch.fidelity.equations import Matrix
from bdris_torch.fidelity.factors import Factors
from bdris_torch.priors.views import View, to_unit_power
from bdris_torch.shapes import Numbers, Rows

Cascade = Complex[Tensor, "trials I M_R N M_T"]


def change_by(net: nn.Module, name: str, estimate: Tensor, variance: Tensor) -> Tensor:
    """What the module adds to an estimate."""
    given = f"a {estimate.dtype} estimate of shape {tuple(estimate.shape)}, trials first"
    try:  # on a copy, in case the module works in place
        better = net(estimate.clone(), variance) if _takes_variance(type(net)) else net(estimate.clone())
    except torch.OutOfMemoryError:
        raise
    except (RuntimeError, TypeError, IndexError, ValueError) as error:
        raise BdrisError(
            f"The prior for {name}, a {type(net).__name__}, failed when called as net(estimate, variance) with "
            f"{given}. Make it accept that. Its own error was: {error}"
        ) from error
    if not isinstance(better, Tensor) or better.shape != estimate.shape or not better.is_complex():
        found = f"{better.dtype} {tuple(better.shape)}" if isinstance(better, Tensor) else f"a {type(better).__name__}"
        raise BdrisError(
            f"The prior for {name}, a {type(net).__name__}, was given {given}, and returned {found}. "
            "Make it return a complex tensor of the same shape."
        )
    return better.to(estimate.dtype) - estimate


def channel_change(net: nn.Module, view: View, rows: Rows, covariance: Matrix, noise: Numbers) -> Rows:
    """What the module adds to the rows of a channel, whose errors have `covariance` times the noise variance."""
    variance = diagonal(view.show(conj(view.show(covariance.full)).mT))
    variance = variance.flatten(1, -2) * noise[:, None, None]
    estimate, variance = (view.as_in_manual(x) for x in (view.show(rows), variance.expand(rows.shape)))
    return view.hide(_at_unit_power(net, view.name, estimate, variance).reshape(rows.shape))


def cascade_change(net: nn.Module, cascade: Cascade, variance: Float[Tensor, "trials I M_R N M_T"]) -> Cascade:
    return _at_unit_power(net, "cascade", cascade, variance)


def with_better_cascade(net: nn.Module, at: Factors, A_variance: Tensor, G_variance: Tensor) -> Factors:
    """Denoise the cascade, and refit A and then G to the result. The variances are those of one row of each."""
    A, G, N = at.A[:, None, :, :, None], at.streams.mT.unsqueeze(2), at.A.shape[-1]
    A_variance, G_variance = A_variance[:, None, :, :, None], G_variance.unflatten(-1, (-1, N)).mT.unsqueeze(2)
    change = cascade_change(net, A * G, A_variance * power(G) + power(A) * G_variance)
    move_A = (change * conj(G)).sum((1, 4), keepdim=True) / positive(power(G).sum((1, 4), keepdim=True))
    A = A + move_A
    G = G + ((change - move_A * G) * conj(A)).sum(2, keepdim=True) / positive(power(A).sum(2, keepdim=True))
    return Factors(A.view(at.A.shape), at.X, G.squeeze(2).mT.flatten(2))


def _at_unit_power(net: nn.Module, name: str, estimate: Tensor, variance: Tensor) -> Tensor:
    estimate, amplitude = to_unit_power(estimate)
    return change_by(net, name, estimate, variance.clamp_min(0) / amplitude.square()) * amplitude


@torch.compiler.assume_constant_result
def _takes_variance(kind: type[nn.Module]) -> bool:
    """A module of one argument, such as `nn.Sequential`, is given the estimate alone."""
    parameters = list(inspect.signature(kind.forward).parameters.values())
    return len(parameters) != 2 or parameters[1].kind == inspect.Parameter.VAR_POSITIONAL
