"""How a factor as a solver holds it is shown to a prior or to a user's module.

G, for example, has three layouts:

    held by a solver    (trials, I, M_T·N)     each frame's columns in one row, times Sᵀ in a symmetric design
    shown               (trials, I, N·M_T)     G[i].flatten() of the true channel
    in the manual       (trials, I, N, M_T)    the shape that the documentation gives it

`show` goes from the first to the second, and `hide` back. `adjoint`, the adjoint of `hide`, does for a right-hand side
what `show` does for a value. `to_manual` and `from_manual` only reshape. For H the solver holds A = H·S.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from bdris_torch.algebra import conj
from bdris_torch.fidelity.block_link import turns_of_X
from bdris_torch.fidelity.factors import by_frame, side_by_side
from bdris_torch.fidelity.offsets import slot_turns
from bdris_torch.fidelity.problem import Problem, Static


class ViewOfH(NamedTuple):
    """Shows the rows of H. `shape` is (M_R, N)."""

    static: Static
    shape: tuple[int, int]
    name: str = "H"

    def show(self, rows: Tensor) -> Tensor:
        return rows @ self.static.inverse

    def hide(self, rows: Tensor) -> Tensor:
        return rows @ self.static.S

    def adjoint(self, rows: Tensor) -> Tensor:
        return rows @ conj(self.static.S).mT

    def to_manual(self, rows: Tensor) -> Tensor:
        """Shown rows in the shape that the manual gives the factor."""
        return rows

    def from_manual(self, H: Tensor) -> Tensor:
        return H

    def across_surface(self, covariance: Tensor) -> Tensor:
        """A covariance across the surface, (N, N), as the solver sees it."""
        return conj(self.static.S).mT @ covariance @ self.static.S


class ViewOfG(NamedTuple):
    """Shows one row G[i].flatten() for each frame. `shape` is (N, M_T)."""

    static: Static
    shape: tuple[int, int]
    name: str = "G"

    def show(self, rows: Tensor) -> Tensor:
        return self._by_rows(rows, self.static.inverse)

    def hide(self, rows: Tensor) -> Tensor:
        columns = rows.unflatten(-1, self.shape).mT
        if self.static.symmetric:
            columns = columns @ self.static.S
        return columns.flatten(-2)

    def adjoint(self, rows: Tensor) -> Tensor:
        return self._by_rows(rows, self.static.S.mH)

    def to_manual(self, rows: Tensor) -> Tensor:
        return rows.unflatten(-1, self.shape)

    def from_manual(self, G: Tensor) -> Tensor:
        return G.flatten(-2)

    def across_surface(self, covariance: Tensor) -> Tensor:
        if self.static.symmetric:
            return conj(self.static.S).mT @ covariance @ self.static.S
        return covariance

    def _by_rows(self, rows: Tensor, static: Tensor) -> Tensor:
        columns = rows.unflatten(-1, self.shape[::-1])
        if self.static.symmetric:
            columns = columns @ static
        return columns.mT.flatten(-2)


class ViewOfX(NamedTuple):
    """Shows X without the `turns` that frequency offsets give its slots. Fresh symbols get an axis for the frames."""

    M_T: int
    fresh: bool
    turns: Tensor | None = None
    name: str = "X"

    def show(self, rows: Tensor) -> Tensor:
        """Of X, or of its first rows."""
        if self.turns is None:
            return rows
        return rows * conj(self.turns[:, : rows.shape[1]])

    def hide(self, rows: Tensor) -> Tensor:
        if self.turns is None:
            return rows
        return rows * self.turns

    def adjoint(self, rows: Tensor) -> Tensor:
        return self.show(rows)

    def to_manual(self, rows: Tensor) -> Tensor:
        return by_frame(rows, self.M_T) if self.fresh else rows

    def from_manual(self, X: Tensor) -> Tensor:
        return side_by_side(X) if self.fresh else X


class ViewOfBlocks(NamedTuple):
    """Shows new symbols in every block as (trials, I, K, T, M_T), without the rows that hold their covariance."""

    M_T: int
    K: int
    turns: Tensor | None = None
    name: str = "X"

    def show(self, rows: Tensor) -> Tensor:
        return rows if self.turns is None else rows * conj(self.turns)

    def hide(self, rows: Tensor) -> Tensor:
        return rows if self.turns is None else rows * self.turns

    def adjoint(self, rows: Tensor) -> Tensor:
        return self.show(rows)

    def to_manual(self, rows: Tensor) -> Tensor:
        return rows[:, : -self.M_T].unflatten(2, (self.M_T, -1, self.K)).permute(0, 3, 4, 1, 2)

    def from_manual(self, X: Tensor) -> Tensor:
        return torch.constant_pad_nd(X.permute(0, 3, 4, 1, 2).flatten(2), (0, 0, 0, self.M_T))


ChannelView = ViewOfH | ViewOfG
View = ChannelView | ViewOfX | ViewOfBlocks


def channel_view(name: str, problem: Problem) -> ChannelView:
    """That of "H" or of "G"."""
    s = problem.system
    if name == "H":
        return ViewOfH(problem.static, (s.M_R, s.N))
    return ViewOfG(problem.static, (s.N, s.M_T))


def symbol_view(problem: Problem) -> ViewOfX | ViewOfBlocks:
    s = problem.system
    if s.fresh_blocks:
        return ViewOfBlocks(s.M_T, s.K, None if problem.offsets is None else turns_of_X(problem.offsets, s))
    if problem.offsets is None:
        return ViewOfX(s.M_T, s.fresh_frames)
    return ViewOfX(s.M_T, s.fresh_frames, slot_turns(problem.offsets, s.T).tile(s.streams // s.M_T))
