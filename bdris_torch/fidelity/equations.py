"""The normal equations x·matrix = rhs of one factor, and the shapes that their matrix can have.

The unknowns are rows, as in the paper, and all rows of a factor share the matrix. A `ridge` is one number for each
trial, (trials, 1, 1), that is added to the diagonal.
"""

from typing import NamedTuple, Protocol, runtime_checkable

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from bdris_torch.algebra import diagonal, gram, identity_like, inner, positive, power, times
from bdris_torch.fidelity.factors import by_frame, side_by_side
from bdris_torch.shapes import Flags, Numbers, Rows, Weights
from bdris_torch.solves import preconditioned_step, solve_hermitian
from bdris_torch.system.structure import block_diagonal


class Dense(NamedTuple):
    """A positive semidefinite matrix for each trial."""

    entries: Complex[Tensor, "#trials n n"]

    @property
    def diagonal(self) -> Float[Tensor, "trials 1 n"]:
        return diagonal(self.entries)

    @property
    def full(self) -> Complex[Tensor, "trials n n"]:
        """All its entries, whatever its shape."""
        return self.entries

    def apply(self, x: Rows) -> Rows:
        """x·matrix."""
        return x @ self.entries

    def remainder(self, rhs: Rows, x: Rows) -> Rows:
        """rhs − x·matrix."""
        return rhs.baddbmm(x, self.entries, alpha=-1)

    def solve(self, rhs: Rows, ridge: Weights | None = None) -> tuple[Rows, Flags]:
        """rhs·(matrix + ridge·I)⁻¹, and whether the matrix could be factorised."""
        return solve_hermitian(self.entries, rhs, ridge)

    def step(self, rhs: Rows, ridge: Weights | None, over_relaxation: Weights) -> tuple[Rows, Numbers | None]:
        """A `preconditioned_step` in place of `solve`, and the decrease of the quadratic if the step gives it."""
        return preconditioned_step(self.entries, rhs, ridge, over_relaxation)

    def inverse(self, ridge: Weights | None = None) -> "Dense":
        """(matrix + ridge·I)⁻¹."""
        return Dense(self.solve(identity_like(self.entries), ridge)[0])

    def weighted_by(self, rows: Rows) -> "Dense":
        """matrix ∘ gram(rows), the elementwise product."""
        return Dense(times(gram(rows), self.entries))


class Diagonal(NamedTuple):
    """As `Dense`, for the diagonal matrices that an orthogonal Ψ gives."""

    entries: Float[Tensor, "#trials 1 n"]

    @property
    def diagonal(self) -> Float[Tensor, "trials 1 n"]:
        return self.entries

    @property
    def full(self) -> Complex[Tensor, "trials n n"]:
        entries = torch.complex(self.entries, torch.zeros_like(self.entries))
        return entries[:, 0].diag_embed()

    def apply(self, x: Rows) -> Rows:
        return x * self.entries

    def remainder(self, rhs: Rows, x: Rows) -> Rows:
        return rhs - self.apply(x)

    def solve(self, rhs: Rows, ridge: Weights | None = None) -> tuple[Rows, bool]:
        return self.inverse(ridge).apply(rhs), True

    def step(self, rhs: Rows, ridge: Weights | None, over_relaxation: Weights) -> tuple[Rows, Numbers | None]:
        """The exact solution, since it is only a division."""
        return self.inverse(ridge).apply(rhs), None

    def inverse(self, ridge: Weights | None = None) -> "Diagonal":
        entries = self.entries if ridge is None else self.entries + ridge
        return Diagonal(positive(entries).reciprocal())

    def weighted_by(self, rows: Rows) -> "Diagonal":
        return Diagonal(power(rows).sum(1, keepdim=True) * self.entries)


class ByFrame(NamedTuple):
    """As `Dense`, with a matrix of its own for each frame. Fresh symbols give such equations.

    Attributes:
        by_row: whether a frame is one row of the unknown, as in G, or M_T of its columns, as in X.
    """

    entries: Complex[Tensor, "trials I n n"]
    by_row: bool

    @property
    def diagonal(self) -> Float[Tensor, "trials rows columns"]:
        return self._joined(diagonal(self.entries))

    @property
    def full(self) -> Tensor:
        """(trials, I, n, n) if `by_row`, and otherwise one block-diagonal matrix."""
        if self.by_row:
            return self.entries
        return block_diagonal(self.entries)

    def apply(self, x: Rows) -> Rows:
        return self._joined(self._split(x) @ self.entries)

    def remainder(self, rhs: Rows, x: Rows) -> Rows:
        return rhs - self.apply(x)

    def solve(self, rhs: Rows, ridge: Weights | None = None) -> tuple[Rows, Flags]:
        x, ok = solve_hermitian(self.entries, self._split(rhs), _for_frames(ridge))
        return self._joined(x), ok.all(1)

    def step(self, rhs: Rows, ridge: Weights | None, over_relaxation: Weights) -> tuple[Rows, Numbers | None]:
        """Each frame steps as if it were a trial of its own."""
        trials, frames = self.entries.shape[:2]
        if ridge is not None:
            ridge = ridge.expand(trials, frames, 1).reshape(-1, 1, 1)
        over_relaxation = over_relaxation.expand(trials, frames, 1).reshape(-1, 1, 1)
        matrices, rhs = self.entries.flatten(0, 1), self._split(rhs).flatten(0, 1)
        x, decrease = preconditioned_step(matrices, rhs, ridge, over_relaxation)
        return self._joined(x.unflatten(0, (trials, frames))), decrease.view(trials, frames).sum(1)

    def inverse(self, ridge: Weights | None = None) -> "ByFrame":
        inverse, _ = solve_hermitian(self.entries, identity_like(self.entries), _for_frames(ridge))
        return self._replace(entries=inverse)

    def weighted_by(self, rows: Rows) -> "ByFrame":
        return self._replace(entries=gram(self._split(rows)) * self.entries)

    def _split(self, x: Tensor) -> Tensor:
        """The unknown with an axis for the frames, (trials, I, rows, n)."""
        if self.by_row:
            return x.unsqueeze(2)
        return by_frame(x, self.entries.shape[-1])

    def _joined(self, x: Tensor) -> Tensor:
        """The inverse of `_split`."""
        if self.by_row:
            return x.squeeze(2)
        return side_by_side(x)


def _for_frames(ridge: Weights | None) -> Tensor | None:
    return None if ridge is None else ridge.unsqueeze(1)


@runtime_checkable
class Product(Protocol):
    """A normal matrix as a linear map."""

    def apply(self, x: Rows) -> Rows:
        """x·matrix."""

    def quadratic(self, x: Rows) -> Numbers:
        """⟨x, x·matrix⟩, which takes half the work of `apply`."""

    def rough_diagonal(self) -> Tensor:
        """The diagonal, or something near it that is quicker to find."""

    def formed(self) -> Dense | ByFrame:
        """The matrix itself."""


class Implicit(NamedTuple):
    """As `Dense`, for a matrix that is much quicker to apply than to form. `apply` and `step` leave it unformed."""

    product: Product

    @property
    def diagonal(self) -> Tensor:
        return self.product.formed().diagonal

    @property
    def full(self) -> Tensor:
        return self.product.formed().full

    def apply(self, x: Rows) -> Rows:
        return self.product.apply(x)

    def remainder(self, rhs: Rows, x: Rows) -> Rows:
        return rhs - self.apply(x)

    def solve(self, rhs: Rows, ridge: Weights | None = None) -> tuple[Rows, Flags]:
        return self.product.formed().solve(rhs, ridge)

    def step(self, rhs: Rows, ridge: Weights | None, over_relaxation: Weights) -> tuple[Rows, Numbers | None]:
        """Two steps of `conjugate_gradients`. One leaves a run twice as many sweeps, and a third saves none."""
        x = conjugate_gradients(self.product, rhs, ridge, steps=2)
        return x * (1 + over_relaxation), inner(x, rhs) * (1 - over_relaxation.square()).flatten()

    def inverse(self, ridge: Weights | None = None) -> Dense | ByFrame:
        return self.product.formed().inverse(ridge)

    def weighted_by(self, rows: Rows) -> Dense | ByFrame:
        return self.product.formed().weighted_by(rows)


def conjugate_gradients(product: Product, rhs: Rows, ridge: Weights | None, steps: int) -> Rows:
    """So many steps from zero towards the x with x·(matrix + ridge·I) = rhs, with the diagonal as the preconditioner.

    Their number is fixed, so nothing is read from the device. The quadratic ⟨x, x·(matrix + ridge·I)⟩ − 2·Re⟨x, rhs⟩
    ends at −Re⟨x, rhs⟩.
    """
    if ridge is None:
        ridge = rhs.real.new_zeros(len(rhs), 1, 1)
    preconditioner = positive(product.rough_diagonal() + ridge).reciprocal()
    x, remainder = torch.zeros_like(rhs), rhs
    direction = remainder * preconditioner
    slope = inner(direction, remainder)
    for _ in range(steps - 1):
        applied = product.apply(direction) + ridge * direction
        length = _ratio(slope, inner(direction, applied))
        x = x + length * direction
        remainder = remainder - length * applied

        steepest = remainder * preconditioner
        earlier_slope, slope = slope, inner(steepest, remainder)
        direction = steepest + _ratio(slope, earlier_slope) * direction

    # The last step leaves no remainder to find, so the curvature alone will do.
    curvature = product.quadratic(direction) + inner(direction, ridge * direction)
    return x + _ratio(slope, curvature) * direction


def _ratio(numerator: Numbers, denominator: Numbers) -> Weights:
    return (numerator / positive(denominator)).view(-1, 1, 1)


Matrix = Dense | Diagonal | ByFrame | Implicit
Left = Complex[Tensor, "trials frames n rank"]
Right = Complex[Tensor, "trials frames rank n"]


def lowered(matrix: Matrix, left: Left, right: Right) -> Matrix:
    """matrix − left·right. The axis of the frames has length one unless each frame has a matrix of its own."""
    if isinstance(matrix, Implicit):
        return Implicit(Lowered(matrix.product, left, right))
    return _less(matrix, left @ right)


def _less(matrix: Dense | Diagonal | ByFrame, removed: Tensor) -> Dense | ByFrame:
    if isinstance(matrix, ByFrame):
        return matrix._replace(entries=matrix.entries - removed)
    return Dense(matrix.full - removed.squeeze(1))


class Lowered(NamedTuple):
    """The `Product` of a matrix less left·right, which has a low rank."""

    whole: Product
    left: Left
    right: Right

    def apply(self, x: Rows) -> Rows:
        return self.whole.apply(x) - self._removed(x)

    def quadratic(self, x: Rows) -> Numbers:
        return self.whole.quadratic(x) - inner(x, self._removed(x))

    def rough_diagonal(self) -> Tensor:
        return self.whole.rough_diagonal()

    def formed(self) -> Dense | ByFrame:
        return _less(self.whole.formed(), self.left @ self.right)

    def _removed(self, x: Rows) -> Rows:
        frames = x.unflatten(1, (self.left.shape[1], -1))
        return (frames @ self.left @ self.right).flatten(1, 2)


class NormalEquations(NamedTuple):
    """The residual energy as a function of one factor x, while the others are held:

        E(x) = constant − 2·Re⟨x, rhs⟩ + ⟨x, x·matrix⟩.

    They are solved for a change of x, not for x itself. An inexact solve then starts from the present value, and the
    decrease of E follows without subtracting two large numbers.

    Attributes:
        constant: E(0), which is ‖Y‖².
        value: x as it is now.
        descent: rhs − value·matrix, the direction of steepest descent. It is zero at the least-squares solution.
    """

    matrix: Matrix
    rhs: Rows
    constant: Numbers
    value: Rows
    descent: Rows

    @staticmethod
    def of(matrix: Matrix, rhs: Rows, constant: Numbers, value: Rows) -> "NormalEquations":
        return NormalEquations(matrix, rhs, constant, value, matrix.remainder(rhs, value))

    def explained(self) -> Numbers:
        """E(0) − E(value)."""
        return inner(self.value, self.rhs + self.descent)

    def fitted(self) -> Numbers:
        """⟨value, value·matrix⟩, the energy of the fitted signal."""
        return inner(self.value, self.rhs - self.descent)

    def residual(self) -> Numbers:
        """E(value). It is a difference, and so no more exact than a few rounding errors of ‖Y‖²."""
        rounding = torch.finfo(self.constant.dtype).eps * self.constant
        return (self.constant - self.explained()).clamp_min(rounding)

    def decrease(self, change: Rows) -> Numbers:
        """E(value) − E(value + change)."""
        return inner(change, self.descent + self.matrix.remainder(self.descent, change))

    def descent_with(self, ridge: Weights | None) -> Rows:
        """The `descent` of E(x) + ridge·‖x‖²."""
        if ridge is None:
            return self.descent
        return self.descent - ridge * self.value

    def solve(self, ridge: Weights | None = None) -> tuple[Rows, Flags | bool]:
        """The change of x that minimises E(x) + ridge·‖x‖², and whether the solve worked."""
        return self.matrix.solve(self.descent_with(ridge), ridge)

    def minimiser(self, ridge: Weights | None = None) -> Rows:
        """x after that change."""
        return self.value + self.solve(ridge)[0]
