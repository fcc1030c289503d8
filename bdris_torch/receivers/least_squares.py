"""One least-squares step, written as a correction to the current value."""

import torch
from torch import Tensor

from bdris_torch.algebra import conjugate_gradients, diagonal, inner, positive, solve_hermitian
from bdris_torch.receivers.correlation import Equations


class Step:
    """The normal equations of one factor, seen from its current value x.

    Solving for the correction starts conjugate gradients warm, keeps the solver's safety ridge from biasing
    the result, and gives the change in residual energy without subtracting two large numbers.
    """

    def __init__(self, equations: Equations, x: Tensor) -> None:
        self.matrix, self.rhs = equations
        self.x = x
        self.gradient = self.rhs - self._times(x)
        self.ok: Tensor | None = None

    @property
    def curvature(self) -> Tensor:
        """The diagonal of the normal matrix, (trials, 1, n)."""
        return diagonal(self.matrix) if self.matrix.is_complex() else self.matrix

    def explained(self) -> Tensor:
        """‖Y‖² less the residual energy at x."""
        return inner(self.x, self.rhs + self.gradient)

    def solve(self, ridge: Tensor | None = None, cg_steps: int = 0) -> Tensor:
        """The correction that minimises the residual energy plus ridge·‖x‖²; exact unless `cg_steps` is given."""
        rhs = self.gradient if ridge is None else self.gradient - ridge * self.x
        shift = 0.0 if ridge is None else ridge
        if not self.matrix.is_complex():
            return rhs * positive(self.matrix + shift).reciprocal()
        if cg_steps:
            return conjugate_gradients(self.matrix, rhs, shift, cg_steps)
        correction, self.ok = solve_hermitian(self.matrix, rhs, shift)
        return correction

    def gain(self, move: Tensor) -> Tensor:
        """The fall in residual energy from x to x + move; NaN where `solve` broke down."""
        gain = inner(move, 2 * self.gradient - self._times(move))
        return gain if self.ok is None else torch.where(self.ok, gain, torch.nan)

    def _times(self, x: Tensor) -> Tensor:
        return x @ self.matrix if self.matrix.is_complex() else x * self.matrix
