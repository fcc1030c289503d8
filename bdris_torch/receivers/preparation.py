"""The work that depends on the design alone. A design that all trials share has it done once."""

from typing import NamedTuple
from weakref import WeakKeyDictionary

import torch
from jaxtyping import Bool
from torch import Tensor

from bdris_torch.algebra import energy
from bdris_torch.errors import BdrisError
from bdris_torch.fits.correlation import Psi
from bdris_torch.fits.inputs import contents, flat, is_same_for_all, is_shared
from bdris_torch.fits.kinds import UnitCode, code_of
from bdris_torch.fits.problem import Static
from bdris_torch.modes import plain, readable
from bdris_torch.system.design import Design

SINGULAR = "S is singular or not finite, so H cannot be recovered from H·S. Check S."
Demands = dict[str, Bool[Tensor, ""]]
"""What must hold of a call's values, under the error to raise if it does not."""


class Prepared(NamedTuple):
    """A `flat` design, its static matrix and whether that has an inverse, and its code if all trials share one."""

    design: Design
    static: Static
    regular: Bool[Tensor, ""]
    code: UnitCode | None


_REMEMBERED: WeakKeyDictionary[Design, tuple[tuple, Prepared]] = WeakKeyDictionary()


def prepare(design: Design, like: Tensor, leading: torch.Size, demands: Demands | None) -> Prepared:
    """Prepare a design for signals like this one, and check it and the `demands` in a single read of the device.

    With None for `demands` nothing is read: a bad value then fails its trials, and Ψ is not tested for orthogonality.
    """
    key = _fingerprint(design, like, demands is None)
    if key and design in _REMEMBERED and _REMEMBERED[design][0] == key:
        _read(demands or {})
        return _REMEMBERED[design][1]
    converted = flat(design.to(like), leading)
    S, code = converted.S, code_of(converted) if is_shared(converted) else None
    inverse, info = torch.linalg.inv_ex(S)
    limit = len(S) * 1e-3 / torch.finfo(S.dtype).eps
    regular = (info == 0) & (energy(S.detach(), 2) * energy(inverse.detach(), 2) < limit**2)
    if demands is not None:
        # Entries of Γ that vanish still have derivatives, so a design that may be asked for them keeps them.
        psi = code.code if code and plain() and not (design.requires_grad and torch.is_grad_enabled()) else None
        question = psi.is_orthogonal() if isinstance(psi, Psi) and design.K >= design.M_T * design.N else None
        if _read(demands | {SINGULAR: regular}, question) and code and isinstance(psi, Psi):
            code = code._replace(code=psi.as_orthogonal())
    prepared = Prepared(converted, Static(S, inverse, design.symmetric), regular, code)
    if key and code:
        _REMEMBERED[design] = key, prepared
    return prepared


def _read(demands: Demands, question: Tensor | None = None) -> bool:
    """Raise the error of a demand that is not met, and return the answer to the question."""
    flags = [*demands.values(), *([] if question is None else [question])]
    if not flags or not readable(flags[0]):
        return False
    answers = torch.stack(flags).tolist()
    for message, met in zip(demands, answers, strict=False):
        if not met:
            raise BdrisError(message)
    return question is not None and answers[-1]


def _fingerprint(design: Design, like: Tensor, unchecked: bool) -> tuple:
    """All that a preparation depends on. Empty if it cannot be kept."""
    if not plain() or design.requires_grad or not is_same_for_all(design) or (held := contents(design)) is None:
        return ()
    return like.dtype, like.device, unchecked, torch.is_inference_mode_enabled(), *held
