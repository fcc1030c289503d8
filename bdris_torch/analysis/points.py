"""Channels and symbols at which the curvature of the fit is wanted, in double precision and at unit scale."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from bdris_torch.algebra import as_complex, diagonal, gram, normalise
from bdris_torch.errors import BdrisError
from bdris_torch.fidelity.factors import Factors, by_frame, side_by_side
from bdris_torch.fidelity.gauss_newton import GaussNewtonMatrix, gauss_newton_entries
from bdris_torch.fidelity.inputs import chunks, flat, flat_factors, leading_axes, sizes_for, trials_of
from bdris_torch.fidelity.interface import Fidelity
from bdris_torch.fidelity.operators import amplitude_of, operator_of
from bdris_torch.shapes import Numbers
from bdris_torch.solves import cholesky
from bdris_torch.system.design import Design
from bdris_torch.system.dimensions import System
from bdris_torch.trees import select


class Point(NamedTuple):
    """Factors of unit power and their `flat` design.

    Attributes:
        factors: the data rows of X are replaced by at most M_T rows with the same Gram matrix. Only that interacts
            with the channels, so the work does not grow with T.
        amplitude: what bringing the factors and the design to unit power divided the signal by.
        leading: the axes that the trials had.
        system: the sizes as they were.
    """

    factors: Factors
    design: Design
    amplitude: Numbers
    leading: torch.Size
    system: System

    def chunks(self, user: str) -> Iterator["Point"]:
        """Runs of trials whose curvature fits in memory. Names the `user` if one trial's does not."""
        A, X, _ = self.factors
        s = replace(self.system, T=X.shape[1])
        for run in chunks(len(A), 128 * max(gauss_newton_entries(s, user), s.entries), A.device):
            factors, amplitude = select((self.factors, self.amplitude), run)
            yield self._replace(factors=factors, design=trials_of(self.design, run), amplitude=amplitude)

    def fit(self) -> Fidelity:
        return silent_fidelity(self.design, self.factors)

    def noiseless_fidelity(self) -> Fidelity:
        """The data term of the signal that these factors make."""
        operator = operator_of(self.design).operator
        return operator.fidelity(operator.signal(self.factors))

    def gauss_newton_matrix(self) -> GaussNewtonMatrix:
        """With the scales fixed that the data leave free."""
        fit = self.fit()
        return fit.gauss_newton_matrix(self.factors, self.system.pilot_rows).with_scales_fixed(
            self.factors.A, fit.scales
        )


def point_at(H: Tensor, G: Tensor, X: Tensor, design: Design, pilot_rows: int) -> Point:
    """The `Point` of channels and symbols that have the shapes of a `Batch`."""
    H, G, X, N, M_T = as_complex(H, "H"), as_complex(G, "G"), as_complex(X, "X"), design.N, design.M_T
    if has_symbols_of_blocks(G, X, design):
        raise BdrisError(
            f"X is {tuple(X.shape)}, so every block has its own symbols. Only the estimate that DataAided returned has "
            "likelihood ratios for those."
        )
    X_axes = 3 if design.fresh_symbols else 2
    has_axes = H.ndim >= 2 and G.ndim >= 3 and X.ndim >= X_axes
    if not has_axes or (H.shape[-1], *G.shape[-2:], X.shape[-1]) != (N, N, M_T, M_T):
        raise BdrisError(
            f"H, G and X are {tuple(H.shape)}, {tuple(G.shape)} and {tuple(X.shape)}; for this design they "
            f"must be (..., M_R, {N}), (..., I, {N}, {M_T}) and (..., {'I, ' * design.fresh_symbols}T, {M_T})."
        )
    system = sizes_for(design, M_R=H.shape[-2], I=G.shape[-3], T=X.shape[-2], pilot_rows=pilot_rows)
    shapes = [H.shape[:-2], G.shape[:-3], X.shape[:-X_axes], *leading_axes(design)]
    leading = sorted(shapes, key=lambda shape: (math.prod(shape), len(shape)))[-1]
    design = flat(design.to(H.device, torch.complex128), leading)
    A, X, G = flat_factors((H, G, X), design, system, leading, "")
    (A, A_amplitude, _), (G, G_amplitude, _) = normalise(A), normalise(G)
    if system.T - pilot_rows > M_T:
        X = torch.cat([X[:, :pilot_rows], side_by_side(_same_gram(by_frame(X[:, pilot_rows:], M_T)))], dim=1)
    return Point(Factors(A, X, G), design, A_amplitude * G_amplitude * amplitude_of(design), leading, system)


def has_symbols_of_blocks(G: Tensor, X: Tensor, design: Design) -> bool:
    """Whether X is (..., I, K, T, M_T), beside a G of (..., I, N, M_T)."""
    G, X = as_complex(G, "G"), as_complex(X, "X")
    return G.ndim >= 3 and X.ndim == G.ndim + 1 and X.shape[-4:-2] == (G.shape[-3], design.K)


def silent_fidelity(design: Design, at: Factors) -> Fidelity:
    """The data term of a Y that is zero, for all that depends on the design alone."""
    (trials, I, _), M_R, T = at.G.shape, at.A.shape[1], at.X.shape[1]
    return operator_of(design).operator.fidelity(at.A.new_zeros(trials, I, design.K, M_R, T))


def _same_gram(rows: Tensor) -> Tensor:
    """A square matrix with the Gram matrix of these rows, raised by a rounding error so that it has a root."""
    products = gram(rows)
    rounding = 1e-14 * diagonal(products) + 1e-100
    return cholesky(products, rounding)[0].mT
