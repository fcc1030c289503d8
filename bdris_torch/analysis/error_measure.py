"""How small errors of A and G add up to the NMSE of the cascade or of the composite channel.

An error (dA, dG) changes the product of a group's A and G by dA·G + A·dG, whose energy is

    ‖dA‖²·‖G‖² + ‖A‖²·‖dG‖² + 2·Re ⟨dA, A⟩·⟨G, dG⟩.

The cascade has each element as a group of its own. The composite channel has H and the true G in the place of A and G.
"""

from typing import NamedTuple

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from bdris_torch.algebra import conj, power
from bdris_torch.fidelity.factors import Factors
from bdris_torch.system.design import Design


class Errors(NamedTuple):
    """Some errors of both channels, for each trial."""

    A: Complex[Tensor, "trials count M_R N"]
    G: Complex[Tensor, "trials count I M_T N"]


class Measure(NamedTuple):
    """Which NMSE is meant. Both are as in `crb`."""

    groups: int | None = None
    users: int | None = None


class ErrorMeasure:
    """A `Measure` at the true factors of some trials. It gives each group's share of each user's NMSE."""

    def __init__(self, measure: Measure, at: Factors, design: Design) -> None:
        self.groups, self.users = measure.groups or design.N, measure.users or 1
        self._to_H = torch.linalg.inv_ex(design.S).inverse if measure.groups else None
        self._to_G = self._to_H if design.symmetric else None
        self.truth = self._without_static(Errors(at.A.unsqueeze(1), at.streams.unsqueeze(1)))
        in_A, in_G = self._of_A(power(self.truth.A)), self._of_G(power(self.truth.G))
        self._total = (in_A * in_G).sum(-1, keepdim=True)
        self._in_A, self._in_G = in_A, in_G

    def of(self, errors: Errors) -> Float[Tensor, "trials count users groups"]:
        """What each of these errors costs."""
        errors = self._without_static(errors)
        in_A, in_G = self._of_A(power(errors.A)), self._of_G(power(errors.G))
        return self._weighted(in_A, in_G, 2 * self._in_both(errors, errors))

    def of_G_alone(
        self, dG: Complex[Tensor, "trials count frames M_T N"]
    ) -> Float[Tensor, "trials count users groups"]:
        """Likewise for errors that leave A as it is."""
        return self._in_A * self._of_G(power(_times(dG, self._to_G))) / self._total

    def between(self, first: Errors, second: Errors) -> Float[Tensor, "trials count users groups"]:
        """The real inner product that belongs to that cost, so that `between(e, e)` is `of(e)`."""
        first, second = self._without_static(first), self._without_static(second)
        in_A = self._of_A(conj(first.A) * second.A).real
        in_G = self._of_G(conj(first.G) * second.G).real
        return self._weighted(in_A, in_G, self._in_both(first, second) + self._in_both(second, first))

    def _weighted(self, in_A: Tensor, in_G: Tensor, in_both: Tensor) -> Tensor:
        return (in_A * self._in_G + self._in_A * in_G + in_both) / self._total

    def _in_both(self, first: Errors, second: Errors) -> Tensor:
        """Re ⟨dA, A⟩·⟨G, dG⟩, with the dA of the first and the dG of the second."""
        return (self._of_A(first.A * conj(self.truth.A)) * self._of_G(conj(second.G) * self.truth.G)).real

    def _without_static(self, errors: Errors) -> Errors:
        """Without the static matrices that the receivers fold into the channels, if the measure wants that."""
        return Errors(_times(errors.A, self._to_H), _times(errors.G, self._to_G))

    def _of_A(self, x: Tensor) -> Tensor:
        """Summed over the antennas and within each group, (..., 1, groups)."""
        return x.sum(-2, keepdim=True).unflatten(-1, (self.groups, -1)).sum(-1)

    def _of_G(self, x: Tensor) -> Tensor:
        """Summed over the frames and within each user and each group, (..., users, groups)."""
        by_user = x.sum(-3).unflatten(-2, (self.users, -1)).sum(-2)
        return by_user.unflatten(-1, (self.groups, -1)).sum(-1)


def _times(rows: Tensor, matrix: Tensor | None) -> Tensor:
    return rows if matrix is None else rows @ matrix
