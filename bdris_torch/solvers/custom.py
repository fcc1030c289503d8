"""A user's own module as the update of a factor."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from bdris_torch.algebra import conj, power
from bdris_torch.errors import BdrisError
from bdris_torch.fidelity.equations import NormalEquations
from bdris_torch.solvers.sweep import Context, Update, Updater
from bdris_torch.solvers.views import View, channel_view, symbol_view


class Equations:
    """The normal equations of one factor while the other two are held. A module in `updates` is called with these.

    As a function of this factor x, the residual energy is

        E(x) = const − 2·Re⟨x, rhs⟩ + ⟨x, apply(x)⟩,

    so `rhs − apply(x)` points downhill, and is zero at the least-squares solution. The module returns the factor's new
    value, a complex tensor with the shape of `value`:

    - H is (trials, M_R, N).
    - G is (trials, I, N, M_T).
    - X is (trials, T, M_T), or (trials, I, T, M_T) with fresh symbols. Afterwards each stream is divided by the scale
      that its known rows show, and those rows are set to the pilots.

    E is the residual energy alone: a ridge or a prior acts only through `solve`. The matrix acts on each row of H, on
    each frame of G and on each slot of X separately.

    Everything has the precision of Y, and is in the receiver's own units. It scales each trial so that P and W have
    entries of unit power and Y of power M_T·N, whatever their units were. The receiver makes these objects; you do not.

    >>> import torch
    >>> import bdris_torch as bd
    >>> class HalfWay(torch.nn.Module):
    ...     def forward(self, equations):
    ...         return (equations.value + equations.solve()) / 2
    >>> receiver = bd.Tucker(layers=5, updates={"G": HalfWay()})

    Attributes:
        value: the factor as it is now.
        rhs: the right-hand side, with the shape of `value`.
    """

    def __init__(self, equations: NormalEquations, view: View, built_in: Updater, context: Context, state: Any) -> None:
        self._equations, self._view, self._built_in = equations, view, built_in
        self._context, self._state = context, state
        self._precision = context.problem.precision or equations.value.dtype
        self._built_in_update: Update | None = None
        self.value = self._for_the_module(view.show(equations.value))
        self.rhs = self._for_the_module(view.adjoint(equations.rhs))
        self._shape = self.value.shape

    @property
    def noise_var(self) -> Tensor:
        """The noise variance of an entry of Y, (trials,), in the same units.

        It is the one given to the receiver, or else that of the spare slots, or else that which the residual implies.
        """
        problem = self._context.problem
        variance = problem.noise_var
        if variance is None:
            variance = problem.measured_noise
        if variance is None:
            variance = self._context.noise.variance
        return variance.to(self.rhs.real.dtype, copy=True)

    def apply(self, x: Tensor) -> Tensor:
        """The normal matrix applied to x, which has the shape of `value`. This costs one matrix product."""
        if not isinstance(x, Tensor) or x.shape != self._shape:
            found = tuple(x.shape) if isinstance(x, Tensor) else f"a {type(x).__name__}"
            raise BdrisError(f"apply was given {found}; give a tensor of the shape of value, {tuple(self._shape)}.")
        product = self._equations.matrix.apply(self._for_the_solver(x))
        return self._for_the_module(self._view.adjoint(product))

    def solve(self) -> Tensor:
        """The value that the receiver would choose without your module. Nothing is solved unless you call this.

        That is the least-squares solution, under the receiver's ridge and priors if it has any. In the first sweeps
        of a run to convergence with K ≥ M_T·N it is the inexact solve that stands in for that, unless `exact=True`.
        """
        if self._built_in_update is None:
            self._built_in_update = self._built_in(self._equations, self._context, self._state)
        return self._for_the_module(self._view.show(self._built_in_update.value))

    def _update_to(self, value: Tensor) -> Update:
        """The update that ends at this value.

        It is found as a correction of the built-in update if the module asked for that, and else of no change at all.
        A module that returns `solve()` has a correction of zero, and so gives the built-in update to the last bit.
        """
        update = self._built_in_update or Update(self._equations, torch.zeros_like(self._equations.value))
        correction = self._for_the_solver(value - self._for_the_module(self._view.show(update.value)))
        if self._view.name == "X":
            correction = _keeping_known_rows(correction, self._context.problem.pilots)
        return update.with_change(update.change + correction)

    def _for_the_module(self, rows: Tensor) -> Tensor:
        """A copy, which the module may overwrite, in the shape and the precision that the caller knows."""
        return self._view.to_manual(rows).to(self._precision, copy=True)

    def _for_the_solver(self, x: Tensor) -> Tensor:
        return self._view.hide(self._view.from_manual(x.to(self._equations.value.dtype)))


@dataclass(frozen=True)
class Custom:
    """The update of "H", "X" or "G" by a user's module. The `inner` rule runs only if the module asks for it."""

    inner: Updater
    name: str
    module: nn.Module

    def __call__(self, equations: NormalEquations, context: Context, state: Any) -> Update:
        problem = context.problem
        view = symbol_view(problem) if self.name == "X" else channel_view(self.name, problem)
        given = Equations(equations, view, self.inner, context, state)
        value = call_module(self.module, f"update of {self.name}", "update(equations)", given.value, given)
        return given._update_to(value)


class IterativeSolve(nn.Module):
    """Stands for the name "iterative" in `updates`. The schedule puts an `InexactSolve` in its place."""


def _keeping_known_rows(change: Tensor, pilots: Tensor) -> Tensor:
    """The nearest change of X under which its known rows stay the pilots times one scale for each stream."""
    known = pilots.shape[1]
    if known == 1:
        return change
    scale = (change[:, :known] * conj(pilots)).sum(1, keepdim=True) / power(pilots).sum(1, keepdim=True)
    return torch.cat([scale * pilots, change[:, known:]], dim=1)


def call_module(module: nn.Module, role: str, call: str, like: Tensor, *arguments: object) -> Tensor:
    """Call a user's module, and explain what went wrong unless it returns a complex tensor `like` this one.

    Args:
        role: as in "prior for G".
        call: how it is called, for the message.
    """
    who = f"The {role}, a {type(module).__name__},"
    given = f"a {like.dtype} estimate of shape {tuple(like.shape)}, trials first"
    try:
        result = module(*arguments)
    except torch.OutOfMemoryError:
        raise
    except (RuntimeError, TypeError, IndexError, ValueError, AttributeError) as error:
        raise BdrisError(
            f"{who} failed when called as {call} with {given}. Make it accept that. Its own error was: {error}"
        ) from error
    if not isinstance(result, Tensor):
        found = f"a {type(result).__name__}"
    elif result.shape != like.shape or not result.is_complex():
        found = f"{result.dtype} {tuple(result.shape)}"
    else:
        return result.to(like.dtype)
    raise BdrisError(
        f"{who} was given {given}, and returned {found}. Make it return a complex tensor of the same shape."
    )
