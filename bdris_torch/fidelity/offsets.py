"""A signal whose streams have frequency offsets: slot t of block k is turned by e^(j·ω[m]·(k·T + t)).

That turn is a product of one for the block and one for the slot, so for given offsets ω the model is the usual one,

    W′[k,m] = W[k,m]·e^(j·ω[m]·k·T),    X′[t,m] = X[t,m]·e^(j·ω[m]·t).

A solver holds X′ in place of X. Only what needs the alphabet turns it back, through the `ViewOfX`.
"""

from typing import Any, NamedTuple

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from bdris_torch.algebra import energy, phasor
from bdris_torch.fidelity.interface import Conditioning
from bdris_torch.fidelity.problem import Problem
from bdris_torch.fidelity.surfaces import Surface
from bdris_torch.shapes import Numbers, Signal
from bdris_torch.system.design import Design, amended

Offsets = Float[Tensor, "trials M_T"]
"""In radians a slot."""


class UnknownOffsets(NamedTuple):
    """Stands for the data fidelity while the offsets are open. `turned` makes the fidelity for any value of them.

    Attributes:
        operator: the forward operator without offsets.
        by_slot: Y in the order in which the step on the offsets reads it.
    """

    operator: Any
    Y: Signal
    by_slot: Complex[Tensor, "trials I T M_R K"]
    energy: Numbers

    @property
    def blocks(self) -> int:
        return self.Y.shape[2]

    @property
    def conditioning(self) -> Conditioning:
        raise NotImplementedError("It depends on the offsets, so ask the fidelity that `turned` makes.")


class OffsetOperator(NamedTuple):
    """The `Operator` of such a signal."""

    unturned: Any

    @property
    def surface(self) -> Surface:
        return self.unturned.surface

    def fidelity(self, Y: Signal) -> UnknownOffsets:
        return UnknownOffsets(self.unturned, Y, Y.permute(0, 1, 4, 3, 2).contiguous(), energy(Y, 4))


def turned(problem: Problem[UnknownOffsets], offsets: Offsets) -> Problem[Any]:
    """The problem of W′ and X′ under these offsets, which any solver takes."""
    operator, s = problem.fidelity.operator, problem.system
    W = operator.surface.W * block_turns(offsets, s.K, s.T)
    fidelity = operator.with_code(W).fidelity(problem.fidelity.Y)
    return problem.with_fidelity(fidelity)._replace(pilots=turned_pilots(problem, offsets), offsets=offsets)


def turned_pilots(problem: Problem[UnknownOffsets], offsets: Offsets) -> Tensor:
    """The known rows of X′."""
    s = problem.system
    return problem.pilots * slot_turns(offsets, s.pilot_rows).tile(s.streams // s.M_T)


def absorbed(offsets: Tensor, X: Tensor, design: Design) -> tuple[Tensor, Design]:
    """X′, and the design with W′, in the manual's shapes. `offsets` is (..., M_T)."""
    T = X.shape[-2]
    offsets = offsets.to(X.real)
    turns = slot_turns(offsets, T)
    if design.fresh_symbols:
        turns = turns.unsqueeze(-3)
    design = design.to(X)
    return X * turns, amended(design, W=design.W * block_turns(offsets, design.K, T))


def block_turns(offsets: Tensor, K: int, T: int) -> Tensor:
    """e^(j·ω[m]·k·T), (..., K, M_T)."""
    return slot_turns(offsets * T, K)


def slot_turns(offsets: Tensor, T: int) -> Tensor:
    """e^(j·ω[m]·t), (..., T, M_T)."""
    slots = torch.arange(T, device=offsets.device).unsqueeze(1)
    return phasor(slots * offsets.unsqueeze(-2))
