"""Which forward operator a design has. The designs here are `flat`: one for all trials, or one for each trial."""

from typing import NamedTuple

from jaxtyping import Bool
from torch import Tensor

from bdris_torch.algebra import normalise
from bdris_torch.fidelity.blockwise import BlockOperator
from bdris_torch.fidelity.calibration import CalibratedOperator
from bdris_torch.fidelity.correlation import Psi
from bdris_torch.fidelity.inputs import is_shared
from bdris_torch.fidelity.interface import Operator
from bdris_torch.fidelity.matrix_free import MatrixFreeOperator
from bdris_torch.fidelity.surfaces import Groups, Matrices, Rotations, Surface
from bdris_torch.modes import by_value
from bdris_torch.shapes import Numbers
from bdris_torch.system.design import Design, Grouped, Scattering, group_blocks, segments


class UnitOperator(NamedTuple):
    """A design's operator at unit scale.

    Attributes:
        operator: with entries of unit power in P and in W.
        amplitude: what that scaling divided the signal by.
        surface_amplitude: the part of that which belongs to the surface, and so not to a direct path.
        usable: whether the design was finite and not all zero.
    """

    operator: Operator
    amplitude: Numbers
    surface_amplitude: Numbers
    usable: Bool[Tensor, "#trials"]


def operator_of(design: Design) -> UnitOperator:
    """The operator whose fidelity forms the normal matrices."""
    surface, surface_amplitude, surface_usable = _unit_surface(design)
    W, W_amplitude, W_usable = _unit_W(design)
    operator: Operator
    if isinstance(design, Grouped):
        operator = BlockOperator(_by_group(design, surface, W), design.scales, design.parts, design.fresh_symbols)
    elif isinstance(design, Scattering):
        matrices = Matrices.of(surface, W, design.parts, same_for_all=is_shared(design))
        operator = BlockOperator(matrices, design.scales, design.parts, design.fresh_symbols)
    elif design.cal_blocks:
        ordinary, shifted = (_rotating(design, surface[:, blocks], W[:, blocks]) for blocks, _ in segments(design))
        operator = CalibratedOperator(ordinary, shifted, design.cal_groups, design.K - design.cal_blocks)
    else:
        operator = _rotating(design, surface, W)
    return UnitOperator(operator, surface_amplitude * W_amplitude, surface_amplitude, surface_usable & W_usable)


def matrix_free_operator_of(design: Design) -> UnitOperator:
    """The operator whose fidelity only applies them. The design has no calibration blocks."""
    blocks, surface_amplitude, surface_usable = _unit_blocks(design)
    W, W_amplitude, W_usable = _unit_W(design)
    groups = blocks.shape[2]
    operator = MatrixFreeOperator(_by_group(design, blocks, W), groups, groups, design.fresh_symbols)
    return UnitOperator(operator, surface_amplitude * W_amplitude, surface_amplitude, surface_usable & W_usable)


def amplitude_of(design: Design) -> Numbers:
    """The amplitude of `operator_of`, without the work of making the operator."""
    return _unit_surface(design)[1] * _unit_W(design)[1]


def surface_amplitude_of(design: Design) -> Numbers:
    """Likewise its `surface_amplitude`."""
    return _unit_surface(design)[1]


def is_usable(design: Design) -> Bool[Tensor, "#trials"]:
    """Likewise its `usable`."""
    return _unit_surface(design)[2] & _unit_W(design)[2]


def _unit_surface(design: Design) -> tuple[Tensor, Tensor, Tensor]:
    """P with entries of unit power, or matrices whose rows have unit energy, as `normalise` gives them."""
    K, N = design.K, design.N
    if isinstance(design, Grouped):
        return _unit_blocks(design)
    if isinstance(design, Scattering):
        return normalise(design.core.reshape(-1, K, N, N), 1 / N)
    return normalise(design.P.reshape(-1, K, N))


def _unit_blocks(design: Design) -> tuple[Tensor, Tensor, Tensor]:
    """Likewise the `group_blocks`."""
    blocks = group_blocks(design)
    return normalise(blocks.reshape(-1, *blocks.shape[-4:]), 1 / blocks.shape[-1])


def _unit_W(design: Design) -> tuple[Tensor, Tensor, Tensor]:
    return _normalised_once(design.W.reshape(-1, design.K, design.M_T))


_normalised_once = by_value(normalise)


def _rotating(design: Design, P: Tensor, W: Tensor) -> Psi | BlockOperator:
    """The operator of blocks that apply diag(P[k])."""
    if design.fresh_symbols:
        return BlockOperator(Rotations(P, W, is_shared(design)), design.N, design.N, fresh=True)
    return Psi.of(P, W, same_for_all=is_shared(design))


def _by_group(design: Design, blocks: Tensor, W: Tensor) -> Surface:
    if blocks.shape[-1] == 1:
        return Rotations(blocks.flatten(2), W, is_shared(design))
    return Groups.of(blocks, W, same_for_all=is_shared(design))
