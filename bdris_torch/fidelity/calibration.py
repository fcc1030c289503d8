"""The data fidelity of a `calibrated` design: the sum of that of its ordinary blocks and that of its last few.

In those last blocks the columns of A are shifted by one place within each group, so element n sends a[n+1]·g[n]ᵀ. A
free scale d[n] of each element then shows as the ratio d[n+1]/d[n], which leaves one scale for each group.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from bdris_torch.algebra import conj, gram, positive, power
from bdris_torch.fidelity.equations import ByFrame, Dense, Matrix, NormalEquations
from bdris_torch.fidelity.factors import Factors, balance, scaled
from bdris_torch.fidelity.gauss_newton import GaussNewtonMatrix
from bdris_torch.fidelity.interface import Conditioning, Fidelity, Operator, equations_for
from bdris_torch.fidelity.problem import Problem
from bdris_torch.shapes import FactorG, Numbers, Signal
from bdris_torch.system.design import shift


class Calibrated(NamedTuple):
    """The `Fidelity` of both kinds of block. `scales` is the number of groups."""

    ordinary: Fidelity
    shifted: Fidelity
    scales: int

    @property
    def energy(self) -> Numbers:
        return self.ordinary.energy + self.shifted.energy

    @property
    def blocks(self) -> int:
        return self.ordinary.blocks + self.shifted.blocks

    @property
    def conditioning(self) -> Conditioning:
        return self.ordinary.conditioning

    def products(self, G: FactorG) -> tuple[Any, Any]:
        return self.ordinary.products(G), self.shifted.products(G)

    def for_A(self, at: Factors, of_G: tuple[Any, Any]) -> NormalEquations:
        """The calibration blocks give equations for the shifted A, whose rows and columns are shifted back."""
        seen = self.shifted.for_A(self._shifted(at), of_G[1])
        matrix = Dense(self._back(self._back(seen.matrix.full).mT).mT)
        unshifted = NormalEquations(matrix, self._back(seen.rhs), seen.constant, at.A, self._back(seen.descent))
        return _sum(self.ordinary.for_A(at, of_G[0]), unshifted)

    def for_X(self, at: Factors, of_G: tuple[Any, Any]) -> NormalEquations:
        return _sum(self.ordinary.for_X(at, of_G[0]), self.shifted.for_X(self._shifted(at), of_G[1]))

    def for_G(self, at: Factors) -> NormalEquations:
        return _sum(self.ordinary.for_G(at), self.shifted.for_G(self._shifted(at)))

    def gauss_newton_matrix(self, at: Factors, known_rows: int) -> GaussNewtonMatrix:
        ordinary = self.ordinary.gauss_newton_matrix(at, known_rows)
        uu, ug, gg = self.shifted.gauss_newton_matrix(self._shifted(at), known_rows)
        in_A, in_X = torch.arange(uu.shape[-1], device=uu.device).tensor_split([at.A[0].numel()])
        order = torch.cat([self._back(in_A.view(at.A.shape[1:])).flatten(), in_X])
        return GaussNewtonMatrix(ordinary.uu + uu[:, order][..., order], ordinary.ug + ug[:, order], ordinary.gg + gg)

    def for_ratios(self, at: Factors) -> tuple[Dense, Tensor]:
        """The matrix and the right-hand side for the ratios d[n+1]/d[n], in which the calibration blocks are linear."""
        seen = self._shifted(at)
        equations = equations_for("A", self.shifted, seen)
        matrix = Dense(equations.matrix.full * gram(seen.A))
        return matrix, (equations.rhs * conj(seen.A)).sum(1, keepdim=True)

    def with_scales_found(self, factors: Factors) -> Factors:
        """Turn a fit to the ordinary blocks into (A·D, X, D⁻¹·G), with the diagonal D that explains the others."""
        factors = balance(factors, self.ordinary.scales)
        matrix, rhs = self.for_ratios(factors)
        ratios = matrix.solve(rhs)[0].unflatten(-1, (self.scales, -1))
        precision = matrix.diagonal.unflatten(-1, (self.scales, -1))
        return scaled(factors, _scales_from(ratios, precision).flatten(-2))

    def _shifted(self, at: Factors) -> Factors:
        return at._replace(A=shift(at.A, self.scales))

    def _back(self, columns: Tensor) -> Tensor:
        return shift(columns, self.scales, -1)


class CalibratedOperator(NamedTuple):
    """The `Operator` of a calibrated design, whose first blocks are the ordinary ones."""

    ordinary: Operator
    shifted: Operator
    groups: int
    ordinary_blocks: int

    def fidelity(self, Y: Signal) -> Calibrated:
        first, last = Y.tensor_split([self.ordinary_blocks], dim=2)
        return Calibrated(self.ordinary.fidelity(first), self.shifted.fidelity(last), self.groups)

    def signal(self, at: Factors) -> Signal:
        shifted = at._replace(A=shift(at.A, self.groups))
        return torch.cat([self.ordinary.signal(at), self.shifted.signal(shifted)], dim=2)


def without_calibration(problem: Problem[Any]) -> Problem[Any]:
    """The problem of the ordinary blocks alone, which every receiver solves first."""
    if isinstance(problem.fidelity, Calibrated):
        return problem.with_fidelity(problem.fidelity.ordinary)
    return problem


def _sum(a: NormalEquations, b: NormalEquations) -> NormalEquations:
    matrix: Matrix
    if isinstance(a.matrix, ByFrame):
        assert isinstance(b.matrix, ByFrame)
        matrix = ByFrame(a.matrix.entries + b.matrix.entries, a.matrix.by_row)
    else:
        matrix = Dense(a.matrix.full + b.matrix.full)
    return NormalEquations(matrix, a.rhs + b.rhs, a.constant + b.constant, a.value, a.descent + b.descent)


def _scales_from(ratios: Tensor, precision: Tensor) -> Tensor:
    """Scales d with d[n+1]/d[n] ≈ ratios[n] within each group, all as (trials, 1, groups, size).

    Round a group the ratios must multiply to one, so their logarithms must add up to zero. The gap is shared among
    them in proportion to their variances.
    """
    size = power(ratios)
    logs = torch.where(size > torch.finfo(size.dtype).eps, ratios, 1).log()
    total = logs.sum(-1, keepdim=True)
    wrapped_phase = torch.remainder(total.imag + torch.pi, 2 * torch.pi) - torch.pi
    gap = torch.complex(total.real, wrapped_phase)
    variance = 1 / positive(precision * size)
    logs = logs - gap * (variance / variance.sum(-1, keepdim=True))
    log_scales = logs.cumsum(-1) - logs
    return (log_scales - log_scales.real.mean(-1, keepdim=True)).exp()
