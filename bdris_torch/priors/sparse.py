"""A prior of few paths in angle."""

import math
from collections.abc import Sequence
from functools import lru_cache, partial

import torch
from torch import Tensor, nn

from bdris_torch.algebra import conj, diagonal, positive
from bdris_torch.errors import BdrisError, require_count
from bdris_torch.priors.base import Likelihood, Posterior, Prior, Samples, surface_moment
from bdris_torch.priors.paths import Array, Search
from bdris_torch.solves import solve_hermitian
from bdris_torch.system.arrays import line, plane

Positions = tuple[tuple[float, ...], ...]
MOST_BEAMS = 1 << 16
MOST_BEAM_PAIRS = 1 << 26
"""The limits on the grid of one array, and on the grids of both together."""


class SparsePrior(Prior):
    """H, or G, is a sum of a few plane waves from any directions. The frames of G share their directions.

    A step finds the paths one by one on a grid, refines all their directions off it by Gauss-Newton, and fades out
    any that noise alone could explain. It needs no samples. `fit` only teaches it where paths tend to lie, which
    gives a better start under designs that leave each element's scale free.

    >>> import bdris_torch as bd
    >>> receiver = bd.Tucker(layers=4, priors={"H": bd.SparsePrior(paths=3), "G": bd.SparsePrior(paths=3)})

    Args:
        paths: the most that it looks for.
        surface: the position of each element in half-wavelengths, (N, 1 to 3 coordinates). By default that of the
            channel models: a plane as nearly square as N allows, numbered along its rows.
        antennas: likewise for the receiver's antennas (H) or the sender's (G). By default a line. With several users
            give those of one user, such as [[0]] for a single antenna, or `fit` it to single users. Each user then
            has `paths` of its own.
        trainable: make the threshold for keeping a path a parameter.
    """

    moments: Tensor

    def __init__(
        self,
        paths: int = 3,
        *,
        surface: Tensor | Sequence[Sequence[float]] | None = None,
        antennas: Tensor | Sequence[Sequence[float]] | None = None,
        trainable: bool = False,
    ) -> None:
        super().__init__()
        require_count("paths", paths, high=64)
        self.paths, self.trainable = paths, bool(trainable)
        self.surface, self.antennas = _positions(surface, "surface"), _positions(antennas, "antennas")
        if _beam_count(self.surface) * _beam_count(self.antennas) > MOST_BEAM_PAIRS:
            raise BdrisError(
                f"surface and antennas are so wide that the search passes its limit of {MOST_BEAM_PAIRS:.2g} pairs of "
                "beams. Check that their positions are in half-wavelengths."
            )
        self.register_buffer("moments", torch.empty(0))
        self.threshold = nn.Parameter(torch.zeros(())) if trainable else None

    @property
    def fitted(self) -> bool:
        return self.moments.numel() > 0

    def learn_from(self, samples: Samples) -> None:
        """Keep the covariance between the rows and that between the columns: either may turn out to be the surface."""
        train = samples.train
        between_rows = surface_moment(train, "G") / len(train)
        between_columns = surface_moment(train, "H") / len(train)
        self._store(moments=torch.block_diag(between_rows, between_columns))

    def across_surface(self, name: str, shape: tuple[int, int]) -> Tensor | None:
        if not self.fitted:
            return None
        moments, rows = torch.view_as_complex(self.moments), shape[0]
        if name == "H":
            return moments[rows:, rows:]
        return moments[:rows, :rows]

    def _antennas_of_user(self, N: int) -> int | None:
        if self.fitted:
            return max(0, len(self.moments) - N)
        if self.antennas is not None:
            return len(self.antennas)
        return None

    def check(self, name: str, shape: tuple[int, int]) -> None:
        super().check(name, shape)
        counts = _antennas_and_elements(name, shape)
        for kind, count in zip(("antennas", "surface"), counts, strict=True):
            if (given := getattr(self, kind)) and len(given) != count:
                raise BdrisError(
                    f"The SparsePrior for {name} has {len(given)} positions in {kind}, but the signal has {count}. "
                    "Give one for each."
                )
        if self.fitted and len(self.moments) != sum(shape):
            raise BdrisError(f"The SparsePrior for {name} was not fitted to {shape[0]}×{shape[1]} matrices. Refit it.")

    def posterior(self, likelihood: Likelihood) -> Posterior:
        M, N = _antennas_and_elements(likelihood.name, likelihood.shape)
        dtype, device = likelihood.noise.dtype, likelihood.noise.device
        antennas = _array(self.antennas, M, False, dtype, device)
        surface = _array(self.surface, N, True, dtype, device)

        # The strongest beam of noise alone seldom has more than this energy, in noise variances.
        draws = likelihood.rhs[0].numel() // (M * N)
        threshold: Tensor | float = math.log(len(antennas.grid) * len(surface.grid)) + 1.5 * draws + 0.5
        if self.threshold is not None:
            threshold = threshold * self.threshold.exp().to(likelihood.noise)

        arrays = (antennas, surface) if likelihood.name == "H" else (surface, antennas)
        waves = Search(likelihood, arrays, self.paths).run(threshold)
        mean = (waves.gains @ waves.atoms).view(likelihood.rhs.shape)
        return Posterior(mean, waves.ok, None, partial(_whitened, waves.tangents, likelihood))


def _whitened(tangents: Tensor, likelihood: Likelihood, draws: Tensor, inflation: Tensor) -> Tensor:
    """`Posterior.whiten` for a Gaussian that stands in for the prior near the paths that were found.

    It has unit variance in the span of the `tangents`, (trials, count, side), which small changes of the paths' gains
    and directions can reach. Outside it has only the error variance of a least-squares estimate, and the inflation.
    """
    side = tangents.shape[-1]
    adjoint = conj(tangents).mT
    coefficients, _ = solve_hermitian(tangents @ adjoint, draws.flatten(1, 2) @ adjoint, 1e-3 * side)
    inside = (coefficients @ tangents).view(draws.shape)
    error_variance = likelihood.noise / positive(diagonal(likelihood.matrix).mean(-1, keepdim=True))
    outside_variance = inflation + error_variance.unsqueeze(1) + 1e-6
    return inside + (draws - inside) * outside_variance.rsqrt()


def _antennas_and_elements(name: str, shape: tuple[int, int]) -> tuple[int, int]:
    """H is (antennas, elements), and G is (elements, antennas)."""
    rows, columns = shape
    if name == "H":
        return rows, columns
    return columns, rows


def _positions(given: object, name: str) -> Positions | None:
    """Checked positions as tuples, which a cache and a saved model can hold."""
    if given is None:
        return None
    try:
        positions = torch.as_tensor(given, dtype=torch.float64).cpu()
    except (TypeError, ValueError, RuntimeError):
        positions = torch.empty(0)
    if positions.ndim != 2 or not len(positions) or not 1 <= positions.shape[1] <= 3 or not positions.isfinite().all():
        raise BdrisError(
            f"{name} must hold one row of 1 to 3 finite coordinates for each element, in half-wavelengths."
        )
    as_tuples = tuple(map(tuple, positions.tolist()))
    if _beam_count(as_tuples) > MOST_BEAMS:
        raise BdrisError(f"{name} is too wide to search. Check that its positions are in half-wavelengths.")
    return as_tuples


def _beam_count(positions: Positions | None) -> float:
    """About how many beams the search tries on an array: two for each half-wavelength, along each of its axes."""
    if positions is None:
        return 1
    return math.prod(2 * (max(axis) - min(axis)) + 1 for axis in zip(*positions, strict=True))


@torch.compiler.assume_constant_result
@lru_cache(maxsize=16)
@torch.inference_mode(False)  # a later call may record gradients
def _array(positions: Positions | None, count: int, planar: bool, dtype: torch.dtype, device: torch.device) -> Array:
    """The array at these positions. Without any, `count` elements on the channel models' plane or line."""
    if positions is not None:
        array = Array.at(torch.tensor(positions, dtype=torch.float64))
    elif planar:
        array = Array.at(plane(count))
    else:
        array = Array.at(line(count))
    return Array(array.positions.to(device, dtype), array.grid.to(device, dtype))
