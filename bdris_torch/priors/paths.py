"""Plane waves fitted to a step's normal equations: found on a grid one by one, and refined off it together."""

import math
from typing import NamedTuple

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from bdris_torch.algebra import conj, diagonal, phasor, positive, power
from bdris_torch.priors.base import Likelihood
from bdris_torch.shapes import Flags
from bdris_torch.solves import solve_hermitian

OVERSAMPLING = 2

Cosines = Float[Tensor, "trials paths axes"]
"""The direction of each path: its cosines along the axes of the array of a matrix's rows, then of its columns."""


class Array(NamedTuple):
    """Where an array's elements are, from its centre and along the axes on which they differ, and a grid of beams."""

    positions: Float[Tensor, "count axes"]
    grid: Float[Tensor, "points axes"]

    @staticmethod
    def at(positions: Tensor) -> "Array":
        """From positions in half-wavelengths."""
        extents = positions.amax(0) - positions.amin(0)
        positions, grid = (positions - positions.mean(0))[:, extents > 0], positions.new_zeros(1, 0)
        for extent in extents[extents > 0].tolist():
            points = math.ceil(OVERSAMPLING * (extent + 1))
            cosines = ((2 * torch.arange(points) + 1) / points - 1).to(grid).repeat(len(grid))
            grid = torch.cat([grid.repeat_interleave(points, 0), cosines.unsqueeze(1)], 1)
        return Array(positions, grid)


class Waves(NamedTuple):
    """The best gains for some directions.

    Attributes:
        tangents: each path's flattened matrix, and then its derivatives along every axis.
        products: the normal matrix of those.
        gains: one for each path in each draw.
    """

    tangents: Complex[Tensor, "trials count side"]
    products: Complex[Tensor, "trials count count"]
    gains: Complex[Tensor, "trials draws paths"]
    step: Cosines
    ok: Flags

    @property
    def atoms(self) -> Complex[Tensor, "trials paths side"]:
        return self.tangents[:, : self.gains.shape[-1]]


class Search:
    """For the paths that a trial's draws share, each draw with gains of its own."""

    def __init__(self, likelihood: Likelihood, arrays: tuple[Array, Array], paths: int) -> None:
        self.likelihood, self.paths, like = likelihood, paths, likelihood.rhs
        rows, columns = (math.pi * array.positions for array in arrays)
        self.phases = torch.cat([rows.repeat_interleave(len(columns), 0), columns.repeat(len(rows), 1)], 1).mT
        self.grids = [array.grid for array in arrays]
        self.beams = [_waves(-grid, side.mT) for grid, side in zip(self.grids, (rows, columns), strict=True)]
        self.rhs = like.reshape(len(like), -1, self.phases.shape[1])

    def run(self, threshold: Tensor | float) -> Waves:
        """Paths whose energy is below `threshold` noise variances are faded out, and the others refitted."""
        noise, cosines = self.likelihood.noise, self.rhs.real.new_zeros(len(self.rhs), 0, len(self.phases))
        residual, ridge = self.rhs, noise * self.paths
        for _ in range(self.paths):
            cosines = torch.cat([cosines, self._strongest(residual)], 1)
            cosines, waves = self._refined(cosines, ridge)
            cosines, residual = cosines + waves.step, self.rhs - self._seen(waves.gains @ waves.atoms)
        cosines, waves = self._refined(cosines, ridge)
        weights = diagonal(waves.products)[..., : self.paths]
        excess = power(waves.gains).sum(1, keepdim=True) * weights / positive(noise) - threshold
        return self._refined(cosines + waves.step, ridge + weights * (-excess.clamp(-30, 30)).exp())[1]

    def _refined(self, cosines: Cosines, ridge: Tensor) -> tuple[Cosines, Waves]:
        cosines = cosines + self._fit(cosines, ridge).step
        return cosines, self._fit(cosines, ridge)

    def _strongest(self, residual: Tensor) -> Tensor:
        left, right = self.beams
        spectrum = power((residual.detach().unflatten(-1, self.likelihood.shape) @ right.mT).mT @ left.mT).sum(1)
        best = spectrum.flatten(1).argmax(1)
        return torch.cat([self.grids[0][best % len(left)], self.grids[1][best // len(left)]], 1).unsqueeze(1)

    def _seen(self, draws: Tensor) -> Tensor:
        """Flattened matrices times the normal matrix."""
        matrix = self.likelihood.matrix
        return (draws.reshape(len(draws), -1, matrix.shape[-1]) @ matrix).view(draws.shape)

    def _fit(self, cosines: Cosines, ridge: Tensor) -> Waves:
        """Solve for the gains, and eliminate them from a Gauss-Newton step on the directions."""
        (trials, paths, axes), noise = cosines.shape, self.likelihood.noise
        atoms = _waves(cosines, self.phases)
        tangents = torch.cat([atoms, (atoms.unsqueeze(2) * (1j * self.phases)).flatten(1, 2)], 1)
        matched = conj(tangents).mT
        products, rhs = self._seen(tangents) @ matched, self.rhs @ matched
        own, mixed = products[:, :paths, :paths], products[:, :paths, paths:]
        both = torch.cat([rhs[..., :paths], products[:, paths:, :paths]], 1)
        solved, ok = solve_hermitian(own, both, ridge)
        gains, dragged = solved.tensor_split([rhs.shape[1]], 1)
        weights = gains.repeat_interleave(axes, -1)
        curvature = ((products[:, paths:, paths:] - dragged @ mixed) * (weights.mT @ conj(weights))).real
        slope = ((rhs[..., paths:] - gains @ mixed) * conj(weights)).real.sum(1, keepdim=True)
        # No direction moves by more than about the spacing of the grid.
        spread = self.phases.square().mean(1).repeat(paths)
        step = solve_hermitian(curvature, slope, positive(noise * spread + 1e-3 * diagonal(curvature)))[0]
        step = step * (1 + 2 * step.square() * spread).rsqrt()
        return Waves(tangents, products, gains, step.view(trials, paths, axes), ok)


def _waves(cosines: Tensor, phases: Tensor) -> Tensor:
    # No matrix product, which autocast would round to half precision.
    return phasor((cosines.unsqueeze(-1) * phases).sum(-2))
