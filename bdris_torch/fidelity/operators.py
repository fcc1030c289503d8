"""Which data term a design has. The designs here are `flat`: one for all trials, or one for each on a single axis."""

from typing import NamedTuple

from jaxtyping import Bool
from torch import Tensor

from bdris_torch.algebra import normalise
from bdris_torch.fidelity.blockwise import BlockOperator
from bdris_torch.fidelity.calibration import CalibratedOperator
from bdris_torch.fidelity.correlation import Psi
from bdris_torch.fidelity.inputs import is_shared
from bdris_torch.fidelity.interface import Operator
from bdris_torch.fidelity.reflection import Matrices, Rotations
from bdris_torch.modes import remembering
from bdris_torch.shapes import Numbers
from bdris_torch.system.design import Design, Scattering, segments


class UnitOperator(NamedTuple):
    """A design's code with entries of unit power, what that divided it by, and whether it was finite and not zero."""

    code: Operator
    amplitude: Numbers
    usable: Bool[Tensor, "#trials"]


def operator_of(design: Design) -> UnitOperator:
    (surface, amplitude, usable), (W, W_amplitude, W_usable) = _at_unit_power(design)
    code: Operator
    if isinstance(design, Scattering):
        matrices = Matrices.of(surface, W, design.parts, shared=is_shared(design))
        code = BlockOperator(matrices, design.scales, design.parts, design.fresh_symbols)
    elif design.cal_blocks:
        ordinary, shifted = (_rotating(design, surface[:, k], W[:, k]) for k, _ in segments(design))
        code = CalibratedOperator(ordinary, shifted, design.cal_groups, design.K - design.cal_blocks)
    else:
        code = _rotating(design, surface, W)
    return UnitOperator(code, amplitude * W_amplitude, usable & W_usable)


def amplitude_of(design: Design) -> Numbers:
    """That of `operator_of`, without the work of making the code."""
    surface, W = _at_unit_power(design)
    return surface[1] * W[1]


def _at_unit_power(design: Design) -> tuple[tuple[Tensor, Tensor, Tensor], ...]:
    """P, or matrices whose rows have unit energy, and W, as `normalise` gives them."""
    K, N = design.K, design.N
    W = _unit_W(design.W.reshape(-1, K, design.M_T))
    if isinstance(design, Scattering):
        return normalise(design.core.reshape(-1, K, N, N), 1 / N), W
    return normalise(design.P.reshape(-1, K, N)), W


_unit_W = remembering(normalise)


def _rotating(design: Design, P: Tensor, W: Tensor) -> Psi | BlockOperator:
    if design.fresh_symbols:
        return BlockOperator(Rotations(P, W, is_shared(design)), design.N, design.N, fresh=True)
    return Psi.of(P, W, shared=is_shared(design))
