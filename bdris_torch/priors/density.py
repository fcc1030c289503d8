"""What the Gaussian prior and the mixture share."""

import torch
from torch import Tensor, nn

from bdris_torch.algebra import conj
from bdris_torch.errors import BdrisError
from bdris_torch.priors.base import Likelihood, Posterior, Prior
from bdris_torch.priors.components import Components, rounding_of
from bdris_torch.priors.kronecker import Kronecker
from bdris_torch.solves import cholesky
from bdris_torch.system.randomness import Random


class Density(Prior):
    """A prior that is a distribution of flattened matrices, so that channels can also be drawn from it.

    Attributes:
        root: the strong directions of the covariance, each as long as the standard deviation along it. Real and
            imaginary parts lie on the last axis, (..., rank, side, 2).
        gains: only if it is trainable. The logarithm of a factor on the standard deviation along each direction of
            `root`, and last on that of the floor.
    """

    root: Tensor

    def __init__(self, trainable: bool) -> None:
        super().__init__()
        self.trainable = bool(trainable)
        self.register_buffer("root", torch.empty(0))
        if trainable:
            self.gains = nn.Parameter(torch.empty(0))

    @property
    def fitted(self) -> bool:
        return self.root.numel() > 0

    @property
    def side(self) -> int:
        """The entries of one draw: M_R·N for H, and N·M_T for G."""
        return self.root.shape[-2]

    def distribution(self) -> Components | Kronecker:
        """The fitted distribution, with the variances that training has moved."""
        raise NotImplementedError

    def posterior(self, likelihood: Likelihood) -> Posterior:
        return self.distribution().to(likelihood.rhs).posterior(likelihood)

    def across_surface(self, name: str, shape: tuple[int, int]) -> Tensor:
        return self.distribution().across_surface(name, shape)

    def _covariance_root(self) -> Tensor:
        covariance = self.distribution().covariance()
        factor, _ = cholesky(covariance, rounding_of(covariance))
        return conj(factor).mT

    def _antennas_of_user(self, N: int) -> int | None:
        if not self.fitted or self.side % N:
            return None
        return self.side // N

    def sample(self, count: int, random: Random) -> Tensor:
        """Flattened draws, (count, side)."""
        return self.distribution().sample(count, random)

    def check(self, name: str, shape: tuple[int, int]) -> None:
        super().check(name, shape)
        if not self.fitted:
            raise BdrisError(
                f"The {type(self).__name__} for {name} knows no channels yet. Call its fit with samples of {name}, "
                "or let bdris train or bd.train fit it."
            )
        if self.side != shape[0] * shape[1]:
            raise BdrisError(
                f"The covariance of {name} has side {self.side}, but this signal's {name} is {shape[0]}×{shape[1]}"
                f" and needs {shape[0] * shape[1]}. Give covariances of these channels, or for G those of one user."
            )

    def _hold(self, root: Tensor, **others: Tensor) -> None:
        """Store a new fit, and forget what was trained on top of the last."""
        self._store(root=root, **others)
        if self.trainable:
            directions = root[..., 0].numel()
            self._store(gains=torch.zeros(directions + 1))

    def _trained(self, floor: Tensor | None = None) -> tuple[Tensor, Tensor | None]:
        """The complex root and the floor, each times its learned factor."""
        root = torch.view_as_complex(self.root)
        if not self.trainable:
            return root, floor
        factors = self.gains.exp()
        root = root * factors[:-1].view(*root.shape[:-1], 1)
        if floor is None:
            return root, None
        return root, floor * factors[-1].square()
