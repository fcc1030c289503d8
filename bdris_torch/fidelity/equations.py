"""The normal equations x·matrix = rhs of one factor, solved for a move from its current value."""

from typing import Any, NamedTuple

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from bdris_torch.algebra import diagonal, identity_like, inner, positive
from bdris_torch.fidelity.factors import by_frame, side_by_side
from bdris_torch.shapes import Flags, Numbers, Rows, Weights
from bdris_torch.solves import descend, slope_at, solve_hermitian
from bdris_torch.system.structure import block_diagonal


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


class Blocks(NamedTuple):
    """As `Dense`, with a matrix of its own for each frame: for a row of G (`by_row`), or for some columns of X."""

    entries: Complex[Tensor, "trials I n n"]
    by_row: bool

    @property
    def diagonal(self) -> Float[Tensor, "trials rows columns"]:
        return self._joined(diagonal(self.entries))

    @property
    def full(self) -> Tensor:
        """(trials, I, n, n) if `by_row`."""
        return self.entries if self.by_row else block_diagonal(self.entries)

    def less(self, rhs: Rows, x: Rows) -> Rows:
        return rhs - self._joined(self._split(x) @ self.entries)

    def solve(self, rhs: Rows, ridge: Weights | None = None) -> tuple[Rows, Flags]:
        x, ok = solve_hermitian(self.entries, self._split(rhs), None if ridge is None else ridge.unsqueeze(1))
        return self._joined(x), ok.all(1)

    def inverse(self, ridge: Weights | None = None) -> "Blocks":
        ridge = None if ridge is None else ridge.unsqueeze(1)
        return Blocks(solve_hermitian(self.entries, identity_like(self.entries), ridge)[0], self.by_row)

    def _split(self, x: Tensor) -> Tensor:
        return x.unsqueeze(2) if self.by_row else by_frame(x, self.entries.shape[-1])

    def _joined(self, x: Tensor) -> Tensor:
        return x.squeeze(2) if self.by_row else side_by_side(x)


Matrix = Dense | Diagonal | Blocks


class Move(NamedTuple):
    """A change of the factor of these equations, whether its solve worked, and its `fall` if the solve gave that.

    One that is `lowest` ends at the least-squares solution.
    """

    normal: "NormalEquations"
    delta: Rows
    ok: Flags | bool
    known_fall: Numbers | None = None
    lowest: bool = False

    @property
    def x(self) -> Rows:
        """The factor after the move."""
        return self.normal.x + self.delta

    @property
    def fall(self) -> Numbers:
        """In the residual energy."""
        if self.known_fall is not None:
            return self.known_fall
        gradient = self.normal.gradient
        return inner(self.delta, gradient if self.lowest else self.normal.matrix.less(2 * gradient, self.delta))

    def instead(self, delta: Rows) -> "Move":
        return Move(self.normal, delta, self.ok)


class NormalEquations(NamedTuple):
    """One factor's equations, seen from its current value x; `gradient` is rhs − x·matrix.

    Solving for a move starts an inexact solve warm, keeps the solver's safety ridge from biasing the result,
    and gives the fall in residual energy without subtracting two large numbers. `kept` is work behind these equations
    that the next ones of a sweep can use again: on A for those of G, and on X for those of A.
    """

    matrix: Matrix
    rhs: Rows
    x: Rows
    gradient: Rows
    kept: Any = None

    @staticmethod
    def of(matrix: Matrix, rhs: Rows, x: Rows, kept: Any = None) -> "NormalEquations":
        return NormalEquations(matrix, rhs, x, matrix.less(rhs, x), kept)

    def explained(self) -> Numbers:
        """‖Y‖² less the residual energy at x."""
        return inner(self.x, self.rhs + self.gradient)

    def solve(self, ridge: Weights | None = None, excess: Weights | None = None) -> Move:
        """The move that minimises the residual energy plus ridge·‖x‖². With an `excess`, `descend` stands in for it."""
        if not isinstance(self.matrix, Dense):
            delta, ok = self.matrix.solve(slope_at(self.x, self.gradient, ridge), ridge)
        elif excess is None:
            delta, ok = solve_hermitian(self.matrix.entries, self.rhs, ridge, (self.x, self.gradient))
        else:
            delta, fall = descend(self.matrix.entries, slope_at(self.x, self.gradient, ridge), ridge, excess)
            return Move(self, delta, True, fall if ridge is None else None)
        return Move(self, delta, ok, lowest=ridge is None)
