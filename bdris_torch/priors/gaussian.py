"""A Gaussian prior, with its covariance held whole, in low rank or as a Kronecker product."""

import numpy as np
import torch
from torch import Tensor

from bdris_torch.algebra import as_complex, energy, gram
from bdris_torch.errors import BdrisError, require_count
from bdris_torch.priors.base import Samples
from bdris_torch.priors.components import Components
from bdris_torch.priors.density import Density
from bdris_torch.priors.fitting import LOWEST_FLOOR, check_components, check_side, fit_components, second_moment
from bdris_torch.priors.kronecker import Kronecker

SMALLEST_VARIANCE = 1e-7
"""No direction of a whole covariance has less variance, so that it can be inverted. The mean variance is one."""


class GaussianPrior(Density):
    """A zero-mean Gaussian prior for H, or for each frame's G.

    A step with the whole covariance of H costs (M_R·N)³. Either of the two other forms brings that down to N³.

    >>> import bdris_torch as bd
    >>> known = bd.Simulator(channel=bd.Geometric(), split="train")[0]
    >>> priors = {"H": bd.GaussianPrior(kronecker=True).fit(known.H), "G": bd.GaussianPrior(rank=8).fit(known.G)}
    >>> receiver = bd.Tucker(priors=priors)

    Args:
        covariance: E[x·xᴴ] for x = H.flatten(), (M_R·N, M_R·N), or for one frame's G.flatten(), (N·M_T, N·M_T).
            Its overall scale does not matter. A tuple of two matrices stands for their Kronecker product: the
            antennas' and then the surface's for H, the other way round for G. Leave it out to call `fit` later.
        rank: keep so many of the strongest directions, and one white variance for all the others.
        kronecker: have `fit` find a Kronecker product.
        trainable: make the variances parameters, so that training can move them on from the fit.
    """

    floor: Tensor
    left_root: Tensor

    def __init__(
        self,
        covariance: Tensor | tuple[Tensor, Tensor] | None = None,
        *,
        rank: int | None = None,
        kronecker: bool = False,
        trainable: bool = False,
    ) -> None:
        super().__init__(trainable)
        self.rank = rank
        self.kronecker = bool(kronecker) or isinstance(covariance, tuple)
        if rank is not None:
            require_count("rank", rank)
            self.register_buffer("floor", torch.empty(0))
        if self.kronecker:
            if rank is not None:
                raise BdrisError("A GaussianPrior is held in low rank or as a Kronecker product. Give one of the two.")
            self.register_buffer("left_root", torch.empty(0))
        if covariance is not None:
            self._take(covariance)

    @property
    def side(self) -> int:
        if self.kronecker:
            return len(self.left_root) * self.root.shape[-2]
        return self.root.shape[-2]

    def distribution(self) -> Components | Kronecker:
        root, floor = self._trained(self.floor if self.rank else None)
        if self.kronecker:
            return Kronecker(torch.view_as_complex(self.left_root), root)
        return Components(root.unsqueeze(0), floor, self.root.new_zeros(1))

    def strongest(self) -> Tensor:
        """The flattened direction of the largest variance, (side,)."""
        distribution = self.distribution()
        if isinstance(distribution, Kronecker):
            return torch.kron(distribution.left[-1], distribution.right[-1])
        root = distribution.roots[0]
        return root.index_select(0, energy(root).argmax().view(1))[0]  # plain indexing would read the device

    def _require_room(self, count: int, rows: int, columns: int) -> None:
        if self.rank:
            check_components(1, self.rank, count, rows * columns)
        elif self.kronecker:
            check_side(max(rows, columns), "Give the GaussianPrior a rank in place of kronecker=True.")
        else:
            check_side(rows * columns)

    def learn_from(self, samples: Samples) -> None:
        train, held_out = samples.train, samples.held_out
        if self.rank:
            roots, floor, _ = fit_components(samples, 1, self.rank)
            assert floor is not None
            self._hold(roots[0], floor=floor)
        elif self.kronecker:
            of_columns = second_moment(train.mT.flatten(0, 1), held_out.mT.flatten(0, 1))
            of_rows = second_moment(train.flatten(0, 1), held_out.flatten(0, 1))
            self._take((of_columns, of_rows))
        elif samples.noise is None:
            self._take(second_moment(train, held_out))
        else:  # the fit of low rank knows how to take the noise off, so it is used at the highest rank
            side = train[0].numel()
            check_side(side)
            roots, floor, _ = fit_components(samples, 1, side - 1)
            assert floor is not None
            self._take(gram(roots[0]) + floor * torch.eye(side))

    def check(self, name: str, shape: tuple[int, int]) -> None:
        super().check(name, shape)
        if self.kronecker and len(self.left_root) != shape[0]:
            raise BdrisError(
                f"The covariances for {name} have sides {len(self.left_root)} and {len(self.root)}, but {name} is "
                f"{shape[0]}×{shape[1]}. Give them in that order."
            )

    def _take(self, covariance: Tensor | tuple[Tensor, Tensor]) -> None:
        """Store a covariance in this prior's form: as two roots, in low rank, or whole."""
        if self.kronecker:
            if not isinstance(covariance, tuple) or len(covariance) != 2:
                raise BdrisError("Give a Kronecker product as a tuple of its two matrices, or fit it to samples.")
            left, right = (covariance_root(part, "A factor of the covariance") for part in covariance)
            self._hold(right, left_root=left)
        elif self.rank:
            root, floor = _in_low_rank(covariance_root(covariance, "The covariance"), self.rank)
            self._hold(root, floor=floor)
        else:
            self._hold(covariance_root(covariance, "The covariance"))


def covariance_root(covariance: object, name: str) -> Tensor:
    """A root R, (side, side), such that x = w·R has this covariance for white w, scaled to unit mean power.

    The rows of R are the eigenvectors times the roots of their eigenvalues, weakest first.
    """
    if not isinstance(covariance, Tensor | np.ndarray):
        covariance = as_complex(covariance, name)
    if covariance.ndim != 2 or covariance.shape[0] != covariance.shape[1] or not len(covariance):
        raise BdrisError(f"{name} is {tuple(covariance.shape)}; give a square matrix.")
    check_side(len(covariance), "Leave it out, and fit GaussianPrior(rank=...) to samples, which never forms it.")
    covariance = as_complex(covariance, name).detach().cpu().to(torch.complex128)
    covariance = covariance / covariance.diagonal().real.mean()
    if covariance.isfinite().all() and torch.allclose(covariance, covariance.mH, atol=1e-4):
        values, vectors = torch.linalg.eigh(covariance)
        if values[0] > -1e-4 * values[-1]:
            return (vectors * values.clamp_min(SMALLEST_VARIANCE).sqrt()).mT.contiguous()
    raise BdrisError(f"{name} is not Hermitian and positive semidefinite; give the mean of x·xᴴ.")


def _in_low_rank(root: Tensor, rank: int) -> tuple[Tensor, Tensor]:
    """The strongest rows of a `covariance_root` above a floor, which is the mean variance of the others."""
    variances = energy(root)
    dropped = max(1, len(root) - rank)
    floor = variances[:dropped].mean().clamp_min(LOWEST_FLOOR)
    share_above_floor = (1 - floor / variances).clamp_min(0)
    above_floor = root * share_above_floor.sqrt().unsqueeze(1)
    return above_floor[-rank:], floor
