"""The work that depends on the design alone. A design on the CPU that all trials share has it done only once."""

import math
from collections.abc import Callable
from typing import NamedTuple
from weakref import WeakKeyDictionary

import torch
from jaxtyping import Bool
from torch import Tensor

from bdris_torch.algebra import energy
from bdris_torch.errors import BdrisError
from bdris_torch.fidelity.correlation import Psi
from bdris_torch.fidelity.inputs import flat, is_same_for_all, is_shared, trials_of
from bdris_torch.fidelity.operators import UnitOperator
from bdris_torch.fidelity.problem import Static
from bdris_torch.modes import by_value, eager, readable
from bdris_torch.system.design import Design

SINGULAR = "S is singular or not finite, so H cannot be recovered from H·S. Check S."
OperatorOf = Callable[[Design], UnitOperator]
Requirements = dict[str, Bool[Tensor, ""]]
"""What must hold of a call's values, each under the message of the error to raise if it does not."""


class Prepared(NamedTuple):
    """A design made ready for signals of one precision and device.

    Attributes:
        design: `flat`.
        regular: whether the static matrix has an inverse.
        operator_of: makes the forward operator of a design.
        shared_operator: the forward operator, if all trials share one. Otherwise each chunk makes its own.
        distinct: whether Ψ is known to have no empty column, and none that is parallel to another.
    """

    design: Design
    static: Static
    regular: Bool[Tensor, ""]
    operator_of: OperatorOf
    shared_operator: UnitOperator | None
    distinct: bool
    same_for_all: bool = True

    def operator(self) -> UnitOperator:
        return self.shared_operator or self.operator_of(self.design)

    def part(self, trials: Tensor | slice) -> "Prepared":
        return self._replace(design=trials_of(self.design, trials))


_CACHE: WeakKeyDictionary[Design, tuple[tuple, Prepared]] = WeakKeyDictionary()


def prepare(
    design: Design, like: Tensor, leading: torch.Size, requirements: Requirements | None, operator_of: OperatorOf
) -> Prepared:
    """Prepare a design for signals like this one, and check it and the `requirements` in one read of the device.

    With None for `requirements` nothing is read. A bad value then fails its trials, and Ψ is not tested for
    orthogonality.
    """
    key = _cache_key(design, like, requirements is None, operator_of)
    if key is None:
        return _prepare(flat(design.to(like), leading), requirements, operator_of)
    known_key, prepared = _CACHE.get(design, (None, None))
    if prepared is not None and known_key == key:
        _check(requirements or {})
        return prepared
    prepared = _prepare(flat(design.to(like), leading), requirements, operator_of)
    _CACHE[design] = key, prepared
    return prepared


def _prepare(design: Design, requirements: Requirements | None, operator_of: OperatorOf) -> Prepared:
    inverse, regular = _inverted(design.S)
    static = Static(design.S, inverse, design.symmetric)
    unit = operator_of(design) if is_shared(design) else None
    if requirements is None:
        return Prepared(design, static, regular, operator_of, unit, distinct=False)

    requirements = requirements | {SINGULAR: regular}
    # Entries of Γ that vanish still have derivatives, so a design that may be asked for them keeps them.
    differentiated = not eager() or (design.requires_grad and torch.is_grad_enabled())
    if unit is None or not isinstance(unit.operator, Psi) or differentiated:
        _check(requirements)
        return Prepared(design, static, regular, operator_of, unit, distinct=False)

    overlap = _check(requirements, unit.operator.overlap())
    if overlap < 16 * torch.finfo(inverse.dtype).eps:
        unit = unit._replace(operator=unit.operator.as_orthogonal())
    return Prepared(design, static, regular, operator_of, unit, distinct=overlap < 0.5**0.5 - 0.01)


@by_value
def _inverted(S: Tensor) -> tuple[Tensor, Bool[Tensor, ""]]:
    """S⁻¹, and whether the condition number ‖S‖·‖S⁻¹‖ leaves it three correct digits."""
    inverse, info = torch.linalg.inv_ex(S)
    limit = len(S) * 1e-3 / torch.finfo(S.dtype).eps
    squared_condition = energy(torch.stack([S, inverse]).detach(), 2).prod()
    return inverse, (info == 0) & (squared_condition < limit**2)


def _check(requirements: Requirements, number: Tensor | None = None) -> float:
    """Raise the error of a requirement that is not met. The same read fetches `number`, or else NaN is returned."""
    values = list(requirements.values())
    if number is not None:
        values.append(number)
    if not values or not readable(values[0]):
        return math.nan
    answers = torch.stack(values).tolist()
    for message, met in zip(requirements, answers, strict=False):
        if not met:
            raise BdrisError(message)
    return math.nan if number is None else answers[-1]


def _cache_key(design: Design, like: Tensor, unchecked: bool, operator_of: OperatorOf) -> tuple | None:
    """All that a preparation depends on, or None if it cannot be kept.

    Only the bytes themselves show every write to a tensor. Those of a GPU cannot be read without waiting for it, so a
    design there is prepared in every call, which is also what a CUDA graph needs.
    """
    if not eager() or not is_same_for_all(design):
        return None
    tensors = [part for part in vars(design).values() if isinstance(part, Tensor)]
    if any(x.requires_grad or not x.is_cpu for x in tensors):
        return None
    contents = [x.numpy(force=True).tobytes() for x in tensors]
    return like.dtype, like.device, unchecked, operator_of, torch.is_inference_mode_enabled(), *contents
