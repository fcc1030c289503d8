"""The data term of a `calibrated` design: ordinary blocks, and blocks that see A shifted within each group."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from bdris_torch.algebra import conj, gram, positive, power
from bdris_torch.fidelity.equations import Blocks, Dense, NormalEquations
from bdris_torch.fidelity.factors import Factors, balance, scaled
from bdris_torch.fidelity.gauss_newton import GaussNewtonMatrix
from bdris_torch.fidelity.interface import Conditioning, Fidelity, Operator
from bdris_torch.shapes import FactorA, FactorG, FactorX, Numbers, Pilots, Signal
from bdris_torch.system.design import shift


class Calibrated(NamedTuple):
    """The `Fidelity` that is the sum of the two kinds of blocks."""

    ordinary: Fidelity
    shifted: Fidelity
    groups: int

    @property
    def energy(self) -> Numbers:
        return self.ordinary.energy + self.shifted.energy

    @property
    def blocks(self) -> int:
        return self.ordinary.blocks + self.shifted.blocks

    @property
    def conditioning(self) -> Conditioning:
        return self.ordinary.conditioning

    def start(self, pilots: Pilots, whitening: Tensor | None = None) -> Factors:
        return self.rescaled(self.ordinary.start(pilots, whitening))

    def couple(self, G: FactorG, kept: Any = None) -> tuple[Any, Any]:
        return self.ordinary.couple(G), self.shifted.couple(G)

    def for_A(self, coupled: tuple[Any, Any], A: FactorA, X: FactorX) -> NormalEquations:
        seen = self.shifted.for_A(coupled[1], self._seen(A), X)
        matrix = Dense(self._back(self._back(seen.matrix.full).mT).mT)
        return _sum(
            self.ordinary.for_A(coupled[0], A, X),
            NormalEquations(matrix, self._back(seen.rhs), A, self._back(seen.gradient)),
        )

    def for_X(self, coupled: tuple[Any, Any], A: FactorA, X: FactorX) -> NormalEquations:
        return _sum(self.ordinary.for_X(coupled[0], A, X), self.shifted.for_X(coupled[1], self._seen(A), X))

    def for_G(self, at: Factors, kept: Any = None) -> NormalEquations:
        return _sum(self.ordinary.for_G(at), self.shifted.for_G(at._replace(A=self._seen(at.A))))

    def gauss_newton_matrix(self, at: Factors, known_rows: int) -> GaussNewtonMatrix:
        uu, ug, gg = self.shifted.gauss_newton_matrix(at._replace(A=self._seen(at.A)), known_rows)
        in_A, rest = torch.arange(uu.shape[-1], device=uu.device).tensor_split([at.A[0].numel()])
        back = torch.cat([self._back(in_A.view(at.A.shape[1:])).flatten(), rest])
        ordinary = self.ordinary.gauss_newton_matrix(at, known_rows)
        return GaussNewtonMatrix(ordinary.uu + uu[:, back][..., back], ordinary.ug + ug[:, back], ordinary.gg + gg)

    def rescaled(self, factors: Factors) -> Factors:
        """Turn (A, G) into (A·D, D⁻¹·G) with the diagonal D that explains the calibration blocks."""
        factors = balance(factors, self.ordinary.groups)
        matrix, rhs = self.for_ratios(factors)
        d = _chain(*(x.unflatten(-1, (self.groups, -1)) for x in (matrix.solve(rhs)[0], matrix.diagonal))).flatten(-2)
        return scaled(factors, d)

    def for_ratios(self, at: Factors) -> tuple[Dense, Tensor]:
        """The normal equations for the ratios d_{n+1}/d_n: in those blocks element n sends a_{n+1}·g_nᵀ."""
        seen = self._seen(at.A)
        normal = self.shifted.for_A(self.shifted.couple(at.G), seen, at.X)
        return Dense(normal.matrix.full * gram(seen)), (normal.rhs * conj(seen)).sum(1, keepdim=True)

    def _seen(self, columns: Tensor) -> Tensor:
        return shift(columns, self.groups)

    def _back(self, columns: Tensor) -> Tensor:
        return shift(columns, self.groups, -1)


class CalibratedOperator(NamedTuple):
    """The `Operator` of a calibrated design, whose `first` blocks are the ordinary ones."""

    ordinary: Operator
    shifted: Operator
    groups: int
    first: int

    def fit(self, Y: Signal) -> Calibrated:
        first, last = Y.tensor_split([self.first], dim=2)
        return Calibrated(self.ordinary.fit(first), self.shifted.fit(last), self.groups)

    def signal(self, at: Factors) -> Signal:
        return torch.cat([self.ordinary.signal(at), self.shifted.signal(at._replace(A=shift(at.A, self.groups)))], 2)


def _sum(a: NormalEquations, b: NormalEquations) -> NormalEquations:
    if isinstance(a.matrix, Blocks):
        matrix: Dense | Blocks = Blocks(a.matrix.entries + b.matrix.entries, a.matrix.by_row)
    else:
        matrix = Dense(a.matrix.full + b.matrix.full)
    return NormalEquations(matrix, a.rhs + b.rhs, a.x, a.gradient + b.gradient)


def _chain(ratios: Tensor, precision: Tensor) -> Tensor:
    """Scales with these ratios. Round a group they must multiply to one; the least certain ones give way."""
    size = power(ratios)
    logs = torch.where(size > torch.finfo(size.dtype).eps, ratios, 1).log()
    variance = 1 / positive(precision * size)
    total = logs.sum(-1, keepdim=True)
    gap = torch.complex(total.real, torch.remainder(total.imag + torch.pi, 2 * torch.pi) - torch.pi)
    logs = logs - gap * (variance / variance.sum(-1, keepdim=True))
    log_scales = logs.cumsum(-1) - logs
    return (log_scales - log_scales.real.mean(-1, keepdim=True)).exp()
