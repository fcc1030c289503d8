"""What a surface does to a wave in every block, as products that a whole batch of trials can share."""

from typing import NamedTuple

from jaxtyping import Complex, Float
from torch import Tensor

from bdris_torch.algebra import conj, gram, power
from bdris_torch.shapes import FactorG
from bdris_torch.system.structure import between_groups, diagonal_blocks

Vectors = Complex[Tensor, "trials count N"]
Reflected = Complex[Tensor, "trials count K N"]
Links = Complex[Tensor, "trials columns M_R K"]
Weighting = Complex[Tensor, "trials sums K"]
Grams = Complex[Tensor, "trials sums N N"]
Strengths = Float[Tensor, "#trials groups size size"]
"""Σ_k |Θ[k]|², entry by entry, as a block for each group."""
Sums = Complex[Tensor, "#trials sums groups size size"]


class Matrices(NamedTuple):
    """Any matrix Θ[k] in each block.

    Attributes:
        left, right: all Θ[k], and all their transposes, side by side.
        filters: what a start correlates the blocks with, for each of the runs of elements that act together.
        W: the coding matrix.
        same_for_all: whether all trials have this one design.
    """

    left: Complex[Tensor, "#trials N KN"]
    right: Complex[Tensor, "#trials N KN"]
    filters: Complex[Tensor, "#trials K runs size size"]
    W: Complex[Tensor, "#trials K M_T"]
    same_for_all: bool

    @staticmethod
    def of(Theta: Complex[Tensor, "#trials K N N"], W: Tensor, runs: int, *, same_for_all: bool) -> "Matrices":
        filters = conj(diagonal_blocks(Theta, runs))
        if runs < Theta.shape[-1]:  # what all blocks have in common mixes a run's elements, and tells none apart
            filters = filters - filters.mean(1, keepdim=True)
        left, right = (x.transpose(1, 2).flatten(2).contiguous() for x in (Theta, Theta.mT))
        return Matrices(left, right, filters.contiguous(), W, same_for_all)

    @property
    def strengths(self) -> Strengths:
        return power(self.left).unflatten(2, (-1, self.left.shape[1])).sum(2).unsqueeze(1)

    def after(self, rows: Vectors) -> Reflected:
        """a·Θ[k] for each row a."""
        return (rows @ self.left.squeeze(0)).unflatten(-1, (-1, rows.shape[-1]))

    def before(self, columns: Vectors) -> Reflected:
        """Θ[k]·g for each column g."""
        return (columns @ self.right.squeeze(0)).unflatten(-1, (-1, columns.shape[-1]))

    def summed_grams(self, A: Vectors, weights: Weighting) -> Grams:
        """Σ_k weights[k]·gram(A·Θ[k]), for each row of weights."""
        return _summed_grams(self.after(A), weights)

    def links(self, A: Vectors, G: FactorG) -> Links:
        """A·Θ[k]·g for each column g of each frame's G, which is given as a solver holds it."""
        return _links(self, A, G)

    def summed(self, weights: Tensor) -> Sums:
        """Σ_k weights[k]·Θ[k] for each row of weights, as a block for each group. Here all elements are one group."""
        N = self.left.shape[1]
        by_block = self.left.unflatten(2, (-1, N)).transpose(1, 2).flatten(2)
        return (weights @ by_block.squeeze(0)).unflatten(2, (1, N, N))

    def with_code(self, W: Tensor) -> "Recoded":
        """The same surface, with a code for each trial."""
        return Recoded(self, W)

    def isolated(self, runs: int) -> "Matrices":
        """Without the links between so many runs of elements."""
        within = ~between_groups(self.left.shape[1], runs, self.left.device).tile(self.W.shape[1])
        return self._replace(left=self.left * within, right=self.right * within)


class Rotations(NamedTuple):
    """As `Matrices`, for Θ[k] = diag(P[k])."""

    P: Complex[Tensor, "#trials K N"]
    W: Complex[Tensor, "#trials K M_T"]
    same_for_all: bool

    @property
    def filters(self) -> Complex[Tensor, "#trials K N 1 1"]:
        return conj(self.P)[..., None, None]

    @property
    def strengths(self) -> Strengths:
        return power(self.P).sum(1)[..., None, None]

    def after(self, rows: Vectors) -> Reflected:
        return rows.unsqueeze(2) * self.P.unsqueeze(1)

    def before(self, columns: Vectors) -> Reflected:
        return self.after(columns)

    def summed_grams(self, A: Vectors, weights: Weighting) -> Grams:
        outer_products = (self.P.unsqueeze(3) * conj(self.P).unsqueeze(2)).flatten(2)
        summed = weights @ outer_products.squeeze(0)
        return summed.unflatten(2, (A.shape[2], -1)) * gram(A).unsqueeze(1)

    def links(self, A: Vectors, G: FactorG) -> Links:
        trials, M_R, N = A.shape
        cascade = G.reshape(trials, -1, 1, N) * A.unsqueeze(1)
        return (cascade.flatten(1, 2) @ self.P.squeeze(0).mT).unflatten(1, (-1, M_R))

    def summed(self, weights: Tensor) -> Sums:
        return (weights @ self.P.squeeze(0))[..., None, None]

    def with_code(self, W: Tensor) -> "Recoded":
        return Recoded(self, W)


class Groups(NamedTuple):
    """As `Matrices`, for Θ[k] that join no two groups of elements. Each group has its own blocks, and no zeros."""

    left: Complex[Tensor, "#trials groups size K_size"]
    right: Complex[Tensor, "#trials groups size K_size"]
    filters: Complex[Tensor, "#trials K groups size size"]
    strengths: Strengths
    W: Complex[Tensor, "#trials K M_T"]
    same_for_all: bool

    @staticmethod
    def of(blocks: Complex[Tensor, "#trials K groups size size"], W: Tensor, *, same_for_all: bool) -> "Groups":
        left, right = (x.permute(0, 2, 3, 1, 4).flatten(3) for x in (blocks, blocks.mT))
        filters = conj(blocks - blocks.mean(1, keepdim=True))
        return Groups(left, right, filters, power(blocks).sum(1), W, same_for_all)

    def after(self, rows: Vectors) -> Reflected:
        # The blocks come first in memory, which is how the equations for G read them.
        return _by_group(rows, self.left).permute(0, 3, 2, 1, 4).flatten(3).transpose(1, 2)

    def before(self, columns: Vectors) -> Reflected:
        return _by_group(columns, self.right).permute(0, 2, 3, 1, 4).flatten(3)

    def summed_grams(self, A: Vectors, weights: Weighting) -> Grams:
        return _summed_grams(self.after(A), weights)

    def links(self, A: Vectors, G: FactorG) -> Links:
        return _links(self, A, G)

    def summed(self, weights: Tensor) -> Sums:
        size = self.left.shape[2]
        sums = weights[:, None, None] @ self.left.unflatten(3, (-1, size))
        return sums.permute(0, 3, 1, 2, 4)

    def with_code(self, W: Tensor) -> "Recoded":
        return Recoded(self, W)


def code_products(W: Complex[Tensor, "#trials K M_T"]) -> Complex[Tensor, "#trials pairs K"]:
    """W[k,m]·conj(W[k,p]), with a row for each pair of streams (m, p)."""
    codes = W.mT
    return (codes.unsqueeze(2) * conj(codes).unsqueeze(1)).flatten(1, 2)


def _links(surface: Matrices | Groups, A: Vectors, G: FactorG) -> Links:
    reflected = surface.before(G.reshape(len(G), -1, A.shape[2]))
    return (reflected @ A.mT.unsqueeze(1)).mT.contiguous()


def _by_group(rows: Vectors, side_by_side: Tensor) -> Complex[Tensor, "trials groups count K size"]:
    """Each group's part of each row, times that group's block of every Θ[k]."""
    groups, size = side_by_side.shape[1:3]
    parts = rows.unflatten(2, (groups, size)).transpose(1, 2)
    return (parts @ side_by_side).unflatten(3, (-1, size))


def _summed_grams(seen: Reflected, weights: Weighting) -> Grams:
    grams = gram(seen.transpose(1, 2))
    return (weights @ grams.flatten(2)).unflatten(2, grams.shape[2:])


class Recoded(NamedTuple):
    """A surface that all trials may share, with a code W that is each trial's own. It does what that surface does."""

    surface: Matrices | Rotations | Groups
    W: Complex[Tensor, "trials K M_T"]

    @property
    def filters(self) -> Tensor:
        return self.surface.filters

    def after(self, rows: Vectors) -> Reflected:
        return self.surface.after(rows)

    def before(self, columns: Vectors) -> Reflected:
        return self.surface.before(columns)

    def summed_grams(self, A: Vectors, weights: Weighting) -> Grams:
        return self.surface.summed_grams(A, weights)

    def links(self, A: Vectors, G: FactorG) -> Links:
        return self.surface.links(A, G)

    def summed(self, weights: Tensor) -> Sums:
        return self.surface.summed(weights)

    def with_code(self, W: Tensor) -> "Recoded":
        return Recoded(self.surface, W)


Surface = Matrices | Rotations | Groups | Recoded


def uncoded(surface: Surface) -> Matrices | Rotations | Groups:
    """The surface itself, whatever code it has been given since."""
    return surface.surface if isinstance(surface, Recoded) else surface
