"""Channels and symbols at which the Fisher information is wanted, in double precision and at unit scale."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from bdris_torch.algebra import as_complex, diagonal, gram, normalise
from bdris_torch.errors import BdrisError
from bdris_torch.fidelity.direct import DirectOperator, Overlap, direct_signal, with_direct_path
from bdris_torch.fidelity.factors import Factors, by_frame, side_by_side
from bdris_torch.fidelity.gauss_newton import GaussNewtonMatrix, gauss_newton_entries
from bdris_torch.fidelity.inputs import Sizes, chunks, flat, flat_factors, leading_axes, per_trial, sizes_for, trials_of
from bdris_torch.fidelity.interface import Fidelity
from bdris_torch.fidelity.offsets import absorbed
from bdris_torch.fidelity.operators import amplitude_of, is_usable, operator_of, surface_amplitude_of
from bdris_torch.shapes import Flags, Numbers
from bdris_torch.solves import cholesky
from bdris_torch.system.design import Design, for_link
from bdris_torch.trees import select


class Point(NamedTuple):
    """Factors of unit power and their `flat` design.

    Attributes:
        factors: the data rows of X are replaced by at most M_T rows with the same Gram matrix. Only that interacts
            with the channels, so the work does not grow with T.
        amplitude: what bringing the factors and the design to unit power divided the signal by.
        usable: false where a channel or the design was all zero or not finite. A filler then stands in for it.
        leading: the axes that the trials had.
        system: the sizes as they were. If they count offsets, X and the design have absorbed those.
        D: the direct path at that scale, if it is among the unknowns.
    """

    factors: Factors
    design: Design
    amplitude: Numbers
    usable: Flags
    leading: torch.Size
    system: Sizes
    D: Tensor | None = None

    def chunks(self, user: str) -> Iterator["Point"]:
        """Runs of trials whose Gauss-Newton matrices fit in memory. Names the `user` if one trial's does not."""
        A, X, _ = self.factors
        s = replace(self.system, T=X.shape[1])
        for run in chunks(len(A), 128 * max(gauss_newton_entries(s, user), s.entries), A.device):
            yield self.part(run)

    def part(self, trials: slice) -> "Point":
        factors, amplitude, usable, D = select((self.factors, self.amplitude, self.usable, self.D), trials)
        design = trials_of(self.design, trials)
        return self._replace(factors=factors, design=design, amplitude=amplitude, usable=usable, D=D)

    def fit(self) -> Fidelity:
        return silent_fidelity(self.design, self.factors)

    def operator(self) -> Any:
        """The forward operator of the surface."""
        return operator_of(self.design).operator

    def noiseless_fidelity(self) -> Fidelity:
        """The data fidelity of the signal that this point makes."""
        operator = self.operator()
        Y = operator.signal(self.factors)
        if self.D is None:
            return operator.fidelity(Y)
        return DirectOperator(operator).fidelity(Y + direct_signal(self.D, operator.surface.W, self.factors.X))

    def gauss_newton_matrix(self) -> GaussNewtonMatrix:
        """With any direct path eliminated, and with the scales fixed that the data leave free."""
        fidelity, known = self.fit(), self.system.pilot_rows
        matrix = fidelity.gauss_newton_matrix(self.factors, known)
        if self.D is not None:
            overlap = Overlap.of(self.operator().surface, len(self.D))
            matrix = with_direct_path(matrix, overlap, self.factors, self.D, known)
        return matrix.with_scales_fixed(self.factors.A, fidelity.scales)


def point_at(
    H: Tensor,
    G: Tensor,
    X: Tensor,
    design: Design,
    pilot_rows: int,
    D: Tensor | None = None,
    offsets: Tensor | None = None,
) -> Point:
    """The `Point` of channels, symbols, and perhaps a direct path and offsets, that have the shapes of a `Batch`."""
    H, G, X = as_complex(H, "H"), as_complex(G, "G"), as_complex(X, "X")
    X_axes = 3 if design.fresh_symbols else 2
    _check_shapes(H, G, X, design, X_axes)
    design = for_link(design, D is not None, offsets is not None)
    sizes = {"M_R": H.shape[-2], "I": G.shape[-3], "T": X.shape[-2], "pilot_rows": pilot_rows}
    system = sizes_for(design, **sizes, direct=D is not None, offsets=offsets is not None)
    if offsets is not None:
        offsets = _ending_in(offsets, "offsets", (design.M_T,)).real
        X, design = absorbed(offsets, X.to(H.device, torch.complex128), design)

    shapes = [H.shape[:-2], G.shape[:-3], X.shape[:-X_axes], *leading_axes(design)]
    leading = sorted(shapes, key=lambda shape: (math.prod(shape), len(shape)))[-1]
    design = flat(design.to(H.device, torch.complex128), leading)
    A, X, G = flat_factors((H, G, X), design, system, leading, "")
    A, A_amplitude, A_usable = normalise(A)
    G, G_amplitude, G_usable = normalise(G)
    if system.T - pilot_rows > design.M_T:
        data = _same_gram(by_frame(X[:, pilot_rows:], design.M_T))
        X = torch.cat([X[:, :pilot_rows], side_by_side(data)], dim=1)
    if D is not None:
        D = per_trial(_ending_in(D, "D", (system.I, system.M_R, system.M_T)).to(A), "D", leading, 3)
        D = D / (A_amplitude * G_amplitude * surface_amplitude_of(design)).view(-1, 1, 1, 1)
    amplitude = A_amplitude * G_amplitude * amplitude_of(design)
    usable = A_usable & G_usable & is_usable(design)
    return Point(Factors(A, X, G), design, amplitude, usable, leading, system, D)


def point_of(estimate: Any, design: Design, pilot_rows: int) -> Point:
    """The `Point` of an estimate."""
    return point_at(estimate.H, estimate.G, estimate.X, design, pilot_rows, estimate.D, estimate.offsets)


def _check_shapes(H: Tensor, G: Tensor, X: Tensor, design: Design, X_axes: int) -> None:
    N, M_T = design.N, design.M_T
    if has_symbols_of_blocks(G, X, design):
        raise BdrisError(
            f"X is {tuple(X.shape)}, so every block has its own symbols. Only the estimate that DataAided returned has "
            "likelihood ratios for those."
        )
    has_axes = H.ndim >= 2 and G.ndim >= 3 and X.ndim >= X_axes
    if not has_axes or (H.shape[-1], *G.shape[-2:], X.shape[-1]) != (N, N, M_T, M_T):
        frames = "I, " if design.fresh_symbols else ""
        raise BdrisError(
            f"H, G and X are {tuple(H.shape)}, {tuple(G.shape)} and {tuple(X.shape)}; for this design they "
            f"must be (..., M_R, {N}), (..., I, {N}, {M_T}) and (..., {frames}T, {M_T})."
        )


def _ending_in(value: Tensor, name: str, shape: tuple[int, ...]) -> Tensor:
    value = as_complex(value, name)
    if value.shape[-len(shape) :] != shape:
        raise BdrisError(f"{name} is {tuple(value.shape)}; for this link it must end in {shape}.")
    return value


def has_symbols_of_blocks(G: Tensor, X: Tensor, design: Design) -> bool:
    """Whether X is (..., I, K, T, M_T), beside a G of (..., I, N, M_T)."""
    G, X = as_complex(G, "G"), as_complex(X, "X")
    return G.ndim >= 3 and X.ndim == G.ndim + 1 and X.shape[-4:-2] == (G.shape[-3], design.K)


def silent_fidelity(design: Design, at: Factors) -> Fidelity:
    """The data fidelity of a Y that is zero, for all that depends on the design alone."""
    (trials, I, _), M_R, T = at.G.shape, at.A.shape[1], at.X.shape[1]
    return operator_of(design).operator.fidelity(at.A.new_zeros(trials, I, design.K, M_R, T))


def _same_gram(rows: Tensor) -> Tensor:
    """A square matrix with the Gram matrix of these rows, raised by a rounding error so that it has a root."""
    products = gram(rows)
    rounding = 1e-14 * diagonal(products) + 1e-100
    return cholesky(products, rounding)[0].mT
