"""How the channels that a solver holds are shown to a prior."""

from typing import NamedTuple

from torch import Tensor

from bdris_torch.algebra import conj, positive, power
from bdris_torch.fidelity.problem import Problem, Static


class ViewOfH(NamedTuple):
    """Turns the rows of A = H·S, which a solver holds, into those of H, which a prior sees."""

    static: Static
    shape: tuple[int, int]
    name: str = "H"

    def show(self, rows: Tensor) -> Tensor:
        return rows @ self.static.inverse

    def hide(self, rows: Tensor) -> Tensor:
        return rows @ self.static.S

    def adjoint(self, rows: Tensor) -> Tensor:
        """The adjoint of `hide`, which carries equations over."""
        return rows @ conj(self.static.S).mT

    def as_in_manual(self, rows: Tensor) -> Tensor:
        return rows

    def across_surface(self, covariance: Tensor) -> Tensor:
        """A covariance across the surface, (N, N), as the solver sees it."""
        return conj(self.static.S).mT @ covariance @ self.static.S


class ViewOfG(NamedTuple):
    """As `ViewOfH`. A solver holds each G[i] by columns, times Sᵀ in a symmetric design; a prior sees its rows."""

    static: Static
    shape: tuple[int, int]
    name: str = "G"

    def show(self, rows: Tensor) -> Tensor:
        return self._by_rows(rows, self.static.inverse)

    def hide(self, rows: Tensor) -> Tensor:
        columns = rows.unflatten(-1, self.shape).mT
        return (columns @ self.static.S if self.static.symmetric else columns).flatten(-2)

    def adjoint(self, rows: Tensor) -> Tensor:
        return self._by_rows(rows, self.static.S.mH)

    def as_in_manual(self, rows: Tensor) -> Tensor:
        return rows.unflatten(-1, self.shape)

    def across_surface(self, covariance: Tensor) -> Tensor:
        return conj(self.static.S).mT @ covariance @ self.static.S if self.static.symmetric else covariance

    def _by_rows(self, rows: Tensor, static: Tensor) -> Tensor:
        columns = rows.unflatten(-1, self.shape[::-1])
        return (columns @ static if self.static.symmetric else columns).mT.flatten(-2)


View = ViewOfH | ViewOfG


def view_of(name: str, problem: Problem) -> View:
    s = problem.system
    return ViewOfH(problem.static, (s.M_R, s.N)) if name == "H" else ViewOfG(problem.static, (s.N, s.M_T))


def to_unit_power(x: Tensor) -> tuple[Tensor, Tensor]:
    """Each trial's x with entries of unit mean power, and the amplitude that they had."""
    amplitude = positive(power(x).mean(tuple(range(1, x.ndim)), keepdim=True)).sqrt()
    return x * amplitude.reciprocal(), amplitude
