"""One least-squares step, written as a correction to the current value."""

from typing import NamedTuple

import torch
from torch import Tensor

from bdris_torch.algebra import conjugate_gradients, diagonal, inner, pairs, positive, solve_hermitian
from bdris_torch.fits.correlation import Equations


class Inexact(NamedTuple):
    """Take so many conjugate-gradient steps, and over-relax the result by 1 + stretch·crosstalk."""

    steps: int
    stretch: float
    crosstalk: Tensor


class Step:
    """The normal equations of one factor, seen from its current value x.

    Solving for the correction starts conjugate gradients warm, keeps the solver's safety ridge from biasing
    the result, and gives the change in residual energy without subtracting two large numbers.
    """

    def __init__(self, equations: Equations, x: Tensor) -> None:
        self.matrix, self.rhs = equations
        self.x = x
        if self.matrix.is_complex():
            self.gradient = self.rhs.baddbmm(x, self.matrix, alpha=-1)
        else:
            self.gradient = self.rhs - x * self.matrix
        self._ok: Tensor | None = None
        self._unridged: Tensor | None = None
        self._inexact: Inexact | None = None

    @property
    def curvature(self) -> Tensor:
        """The diagonal of the normal matrix, (trials, 1, n)."""
        return diagonal(self.matrix) if self.matrix.is_complex() else self.matrix

    def explained(self) -> Tensor:
        """‖Y‖² less the residual energy at x."""
        return inner(self.x, self.rhs + self.gradient)

    def solve(self, ridge: Tensor | None = None, inexact: Inexact | None = None) -> Tensor:
        """The correction that minimises the residual energy plus ridge·‖x‖²."""
        rhs = self.gradient if ridge is None else self.gradient - ridge * self.x
        if not self.matrix.is_complex():
            correction = rhs * positive(self.matrix if ridge is None else self.matrix + ridge).reciprocal()
        elif inexact is None:
            correction, self._ok = solve_hermitian(self.matrix, rhs, ridge)
        else:
            self._inexact, short = inexact, pairs(conjugate_gradients(self.matrix, rhs, ridge, inexact.steps))
            relaxed = short.addcmul(short, inexact.crosstalk.view(-1, 1, 1, 1), value=inexact.stretch)
            correction = torch.view_as_complex(relaxed)
        self._unridged = correction if ridge is None else None
        return correction

    def take(self, move: Tensor) -> tuple[Tensor, Tensor]:
        """x + move, and the fall in residual energy, which is NaN where `solve` broke down."""
        if move is self._unridged:  # the minimum along it, or a known multiple of that
            gain = inner(move, self.gradient)
            if self._inexact is not None:
                gain = gain.addcmul(gain, self._inexact.crosstalk, value=-self._inexact.stretch)
        else:
            with torch.no_grad():  # the gain only decides when to stop
                gain = inner(move, 2 * self.gradient - self._times(move))
        return self.x + move, gain if self._ok is None else gain.where(self._ok, torch.nan)

    def _times(self, x: Tensor) -> Tensor:
        return torch.bmm(x, self.matrix) if self.matrix.is_complex() else x * self.matrix
