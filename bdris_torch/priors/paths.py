"""Plane waves fitted to the likelihood of a channel, by orthogonal matching pursuit with Newton refinement.

A draw of the channel, flattened into a row x, is modelled as a sum of a few plane waves, the atoms:

    x = Σ gain[p]·a(u[p]),    a(u)[e] = exp(jπ·u·position[e]).

Here u holds the cosines of a path's direction, and position[e] the coordinates of entry e on both arrays. The draws
of a trial share the directions and have gains of their own. The search lowers the cost x·M·xᴴ − 2·Re(x·bᴴ) of the
likelihood (M, b, σ²). It adds the strongest direction on a grid, moves all directions off the grid by Gauss-Newton
steps, and repeats.
"""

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
"""The grid has so many beams for each half-wavelength of an array's width."""

Cosines = Float[Tensor, "trials paths axes"]
"""The direction of each path: its cosines along the axes of the array of a matrix's rows, then of its columns."""


class Array(NamedTuple):
    """An antenna array or a surface. Only the axes along which its elements differ are kept.

    Attributes:
        positions: of the elements, in half-wavelengths from the array's centre.
        grid: the cosines of the beams that the search tries, evenly spaced from −1 to 1 along each axis.
    """

    positions: Float[Tensor, "count axes"]
    grid: Float[Tensor, "points axes"]

    @staticmethod
    def at(positions: Tensor) -> "Array":
        """From positions in half-wavelengths, (count, coordinates)."""
        widths = positions.amax(0) - positions.amin(0)
        centred = positions - positions.mean(0)
        grid = positions.new_zeros(1, 0)
        for width in widths[widths > 0].tolist():
            points = math.ceil(OVERSAMPLING * (width + 1))
            cosines = ((2 * torch.arange(points) + 1) / points - 1).to(grid)
            # Every point so far is combined with every cosine along this axis.
            new_axis = cosines.repeat(len(grid)).unsqueeze(1)
            grid = torch.cat([grid.repeat_interleave(points, 0), new_axis], 1)
        return Array(centred[:, widths > 0], grid)


class Waves(NamedTuple):
    """The best gains for some directions, and where to move those directions next.

    Attributes:
        tangents: the atoms, and then the derivative of each along every axis, so count = paths·(1 + axes).
        products: tangents·M·tangentsᴴ.
        gains: one for each path in each draw.
        step: the Gauss-Newton step on the directions.
        ok: whether the gains could be solved for.
    """

    tangents: Complex[Tensor, "trials count side"]
    products: Complex[Tensor, "trials count count"]
    gains: Complex[Tensor, "trials draws paths"]
    step: Cosines
    ok: Flags

    @property
    def atoms(self) -> Complex[Tensor, "trials paths side"]:
        """The flattened matrix of each path."""
        return self.tangents[:, : self.gains.shape[-1]]


class Search:
    """The search for the paths of one likelihood.

    Args:
        likelihood: of H or of G.
        arrays: those of a draw's rows and of its columns.
        paths: how many to look for.

    Attributes:
        phases: π times the position of each entry of a flattened draw, (axes, side).
        beams: for each of the two arrays, the conjugate response to each direction of its grid, (points, count).
        rhs: b with one row for each draw, (trials, draws, side).
    """

    def __init__(self, likelihood: Likelihood, arrays: tuple[Array, Array], paths: int) -> None:
        self.likelihood = likelihood
        self.paths = paths
        rows, columns = (math.pi * array.positions for array in arrays)
        self.phases = torch.cat([rows.repeat_interleave(len(columns), 0), columns.repeat(len(rows), 1)], 1).mT
        self.grids = [array.grid for array in arrays]
        self.beams = [_plane_waves(-self.grids[0], rows.mT), _plane_waves(-self.grids[1], columns.mT)]
        self.rhs = likelihood.rhs.reshape(len(likelihood.rhs), -1, self.phases.shape[1])

    def run(self, threshold: Tensor | float) -> Waves:
        """Find the paths. Those whose energy is below `threshold` noise variances are faded out."""
        noise = self.likelihood.noise
        ridge = noise * self.paths  # each gain has the prior variance 1/paths
        cosines = self.rhs.real.new_zeros(len(self.rhs), 0, len(self.phases))
        residual = self.rhs
        for _ in range(self.paths):
            cosines = torch.cat([cosines, self._strongest_on_grid(residual)], 1)
            cosines, waves = self._refined(cosines, ridge)
            cosines = cosines + waves.step
            residual = self.rhs - self._times_matrix(waves.gains @ waves.atoms)
        cosines, waves = self._refined(cosines, ridge)

        # A soft threshold, which has a gradient: a path's ridge grows exponentially as its energy falls short.
        atom_energies = diagonal(waves.products)[..., : self.paths]
        margin = power(waves.gains).sum(1, keepdim=True) * atom_energies / positive(noise) - threshold
        fading = atom_energies * (-margin.clamp(-30, 30)).exp()
        _, waves = self._refined(cosines + waves.step, ridge + fading)
        return waves

    def _refined(self, cosines: Cosines, ridge: Tensor) -> tuple[Cosines, Waves]:
        """The directions after one Gauss-Newton step, and the fit there."""
        cosines = cosines + self._fit(cosines, ridge).step
        return cosines, self._fit(cosines, ridge)

    def _strongest_on_grid(self, residual: Tensor) -> Tensor:
        """The cosines (trials, 1, axes) of the pair of beams that sees most of the residual (trials, draws, side)."""
        row_beams, column_beams = self.beams
        matrices = residual.detach().unflatten(-1, self.likelihood.shape)
        spectrum = power((matrices @ column_beams.mT).mT @ row_beams.mT).sum(1)  # (trials, column beams, row beams)
        best = spectrum.flatten(1).argmax(1)
        of_rows = self.grids[0][best % len(row_beams)]
        of_columns = self.grids[1][best // len(row_beams)]
        return torch.cat([of_rows, of_columns], 1).unsqueeze(1)

    def _times_matrix(self, draws: Tensor) -> Tensor:
        """x·M for flattened draws x, (trials, count, side)."""
        matrix = self.likelihood.matrix
        return (draws.reshape(len(draws), -1, matrix.shape[-1]) @ matrix).view(draws.shape)

    def _fit(self, cosines: Cosines, ridge: Tensor) -> Waves:
        """Solve for the gains, and eliminate them from a Gauss-Newton step on the directions (variable projection).

        With the atoms A and their derivatives D, the gains are g = b·Aᴴ·(A·M·Aᴴ + ridge)⁻¹. The Gauss-Newton matrix
        of the directions is the Schur complement D·M·Dᴴ − D·M·Aᴴ·(A·M·Aᴴ + ridge)⁻¹·A·M·Dᴴ, weighted by the gains.
        """
        trials, paths, axes = cosines.shape
        atoms = _plane_waves(cosines, self.phases)
        derivatives = (atoms.unsqueeze(2) * (1j * self.phases)).flatten(1, 2)
        tangents = torch.cat([atoms, derivatives], 1)
        adjoint = conj(tangents).mT
        products = self._times_matrix(tangents) @ adjoint
        rhs = self.rhs @ adjoint
        AMA, AMD = products[:, :paths, :paths], products[:, :paths, paths:]
        DMA, DMD = products[:, paths:, :paths], products[:, paths:, paths:]
        bA, bD = rhs[..., :paths], rhs[..., paths:]

        # One solve gives the gains, and how they follow a change of the directions.
        solved, ok = solve_hermitian(AMA, torch.cat([bA, DMA], 1), ridge)
        gains, following = solved.tensor_split([rhs.shape[1]], 1)
        gain_by_axis = gains.repeat_interleave(axes, -1)
        gauss_newton = ((DMD - following @ AMD) * (gain_by_axis.mT @ conj(gain_by_axis))).real
        descent = ((bD - gains @ AMD) * conj(gain_by_axis)).real.sum(1, keepdim=True)
        step = self._damped_step(gauss_newton, descent)
        return Waves(tangents, products, gains, step.view(trials, paths, axes), ok)

    def _damped_step(self, gauss_newton: Tensor, descent: Tensor) -> Tensor:
        """descent·(gauss_newton + damping)⁻¹, (trials, 1, paths·axes), limited to about the spacing of the grid."""
        paths = descent.shape[-1] // max(1, len(self.phases))
        aperture = self.phases.square().mean(1).repeat(paths)  # mean squared phase per unit cosine, along each axis
        damping = positive(self.likelihood.noise * aperture + 1e-3 * diagonal(gauss_newton))
        step, _ = solve_hermitian(gauss_newton, descent, damping)
        return step * (1 + 2 * step.square() * aperture).rsqrt()


def _plane_waves(cosines: Tensor, phases: Tensor) -> Tensor:
    """exp(j·cosines·phases) for cosines (..., axes) and phases (axes, entries), as (..., entries)."""
    # No matrix product, which autocast would round to half precision.
    return phasor((cosines.unsqueeze(-1) * phases).sum(-2))
