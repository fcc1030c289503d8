"""The normal equations x·matrix = rhs of one factor, solved for a move from its current value."""

from typing import NamedTuple

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from bdris_torch.algebra import conjugate_gradients, diagonal, identity_like, inner, pairs, positive, solve_hermitian
from bdris_torch.shapes import Flags, Numbers, Rows, Weights


class Dense(NamedTuple):
    """A positive semidefinite matrix for each trial."""

    entries: Complex[Tensor, "#trials n n"]

    @property
    def diagonal(self) -> Float[Tensor, "trials 1 n"]:
        return diagonal(self.entries)

    @property
    def full(self) -> Complex[Tensor, "trials n n"]:
        return self.entries

    def less(self, rhs: Rows, x: Rows) -> Rows:
        """rhs − x·matrix."""
        return rhs.baddbmm(x, self.entries, alpha=-1)

    def solve(self, rhs: Rows, ridge: Weights | None = None) -> tuple[Rows, Flags]:
        """rhs·(matrix + ridge·I)⁻¹, and whether that worked."""
        return solve_hermitian(self.entries, rhs, ridge)

    def inverse(self, ridge: Weights | None = None) -> "Dense":
        return Dense(self.solve(identity_like(self.entries), ridge)[0])


class Diagonal(NamedTuple):
    """As `Dense`, for the diagonal matrices that an orthogonal Ψ gives."""

    entries: Float[Tensor, "#trials 1 n"]

    @property
    def diagonal(self) -> Float[Tensor, "trials 1 n"]:
        return self.entries

    @property
    def full(self) -> Complex[Tensor, "trials n n"]:
        return torch.complex(self.entries, torch.zeros_like(self.entries))[:, 0].diag_embed()

    def less(self, rhs: Rows, x: Rows) -> Rows:
        return rhs - x * self.entries

    def solve(self, rhs: Rows, ridge: Weights | None = None) -> tuple[Rows, bool]:
        return rhs * self.inverse(ridge).entries, True

    def inverse(self, ridge: Weights | None = None) -> "Diagonal":
        return Diagonal(positive(self.entries if ridge is None else self.entries + ridge).reciprocal())


Matrix = Dense | Diagonal


class Move(NamedTuple):
    """A change of one factor, the fall in residual energy that it brings, and whether its solve worked."""

    delta: Rows
    fall: Numbers
    ok: Flags | bool


class Inexact(NamedTuple):
    """Take so many conjugate-gradient steps in place of a solve, and go past their result by the share `excess`."""

    steps: int
    excess: Numbers


class Normal(NamedTuple):
    """One factor's equations, seen from its current value x; `gradient` is rhs − x·matrix.

    Solving for a move starts conjugate gradients warm, keeps the solver's safety ridge from biasing the result,
    and gives the fall in residual energy without subtracting two large numbers.
    """

    matrix: Matrix
    rhs: Rows
    x: Rows
    gradient: Rows

    @staticmethod
    def of(matrix: Matrix, rhs: Rows, x: Rows) -> "Normal":
        return Normal(matrix, rhs, x, matrix.less(rhs, x))

    def explained(self) -> Numbers:
        """‖Y‖² less the residual energy at x."""
        return inner(self.x, self.rhs + self.gradient)

    def solve(self, ridge: Weights | None = None, inexact: Inexact | None = None) -> Move:
        """The move that minimises the residual energy plus ridge·‖x‖²."""
        slope = self.gradient if ridge is None else self.gradient - ridge * self.x
        if inexact is None or isinstance(self.matrix, Diagonal):
            delta, ok = self.matrix.solve(slope, ridge)
            return Move(delta, inner(delta, slope), ok) if ridge is None else self.move(delta, ok)
        short = pairs(conjugate_gradients(self.matrix.entries, slope, ridge, inexact.steps))
        delta = torch.view_as_complex(short.addcmul(short, inexact.excess.view(-1, 1, 1, 1)))
        if ridge is not None:
            return self.move(delta, True)
        fall = inner(delta, slope)
        return Move(delta, fall.addcmul(fall, inexact.excess, value=-1), True)

    def move(self, delta: Rows, ok: Flags | bool) -> Move:
        """Any other move. Its fall only decides when to stop, so no gradient is kept for it."""
        with torch.no_grad():
            fall = inner(delta, self.matrix.less(2 * self.gradient, delta))
        return Move(delta, fall, ok)
