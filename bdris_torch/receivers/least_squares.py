"""One least-squares step, written as a correction to the current value."""

import torch
from torch import Tensor

from bdris_torch.algebra import conjugate_gradients, diagonal, inner, positive, solve_hermitian
from bdris_torch.receivers.correlation import Equations

CG_STEPS = 3


class Step:
    """The normal equations of one factor, seen from its current value x.

    Solving for the correction starts conjugate gradients warm, keeps the solver's safety ridge from biasing
    the result, and gives the change in residual energy without subtracting two large numbers.
    """

    def __init__(self, equations: Equations, x: Tensor) -> None:
        self.matrix, self.rhs = equations
        self.x = x
        self.gradient = self.rhs - self._times(x)
        self._ok: Tensor | None = None
        self._unridged: Tensor | None = None
        self._relaxation: Tensor | float = 1.0

    @property
    def curvature(self) -> Tensor:
        """The diagonal of the normal matrix, (trials, 1, n)."""
        return diagonal(self.matrix) if self.matrix.is_complex() else self.matrix

    def explained(self) -> Tensor:
        """‖Y‖² less the residual energy at x."""
        return inner(self.x, self.rhs + self.gradient)

    def solve(self, ridge: Tensor | None = None, relaxation: Tensor | None = None) -> Tensor:
        """The correction that minimises the residual energy plus ridge·‖x‖².

        With a `relaxation` (trials,), a few conjugate-gradient steps approach it, and it is stretched by that.
        """
        rhs = self.gradient if ridge is None else self.gradient - ridge * self.x
        shift = 0.0 if ridge is None else ridge
        if not self.matrix.is_complex():
            correction = rhs * positive(self.matrix + shift).reciprocal()
        elif relaxation is None:
            correction, self._ok = solve_hermitian(self.matrix, rhs, shift)
        else:
            correction = conjugate_gradients(self.matrix, rhs, shift, CG_STEPS) * relaxation[:, None, None]
            self._relaxation = relaxation
        self._unridged = correction if ridge is None else None
        return correction

    def take(self, move: Tensor) -> tuple[Tensor, Tensor]:
        """x + move, and the fall in residual energy: without a gradient, and NaN where `solve` broke down."""
        with torch.no_grad():
            if move is self._unridged:  # a known multiple of the way to the minimum along it
                gain = (2 - self._relaxation) * inner(move, self.gradient)
            else:
                gain = inner(move, 2 * self.gradient - self._times(move))
        return self.x + move, gain if self._ok is None else torch.where(self._ok, gain, torch.nan)

    def _times(self, x: Tensor) -> Tensor:
        return x @ self.matrix if self.matrix.is_complex() else x * self.matrix
