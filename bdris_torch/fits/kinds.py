"""Which data term a design has. The designs here are `flat`: one for all trials, or one for each on a single axis."""

from typing import NamedTuple

from jaxtyping import Bool
from torch import Tensor

from bdris_torch.algebra import normalise
from bdris_torch.fits.calibration import CalibratedCode
from bdris_torch.fits.correlation import Psi
from bdris_torch.fits.inputs import is_shared
from bdris_torch.fits.interface import Code
from bdris_torch.shapes import Numbers
from bdris_torch.system.design import Design, segments


class UnitCode(NamedTuple):
    """A design's code with entries of unit power, what that divided it by, and whether it was finite and not zero."""

    code: Code
    amplitude: Numbers
    usable: Bool[Tensor, "#trials"]


def code_of(design: Design) -> UnitCode:
    P, P_amplitude, P_usable = normalise(design.P.reshape(-1, design.K, design.N))
    W, W_amplitude, W_usable = normalise(design.W.reshape(-1, design.K, design.M_T))
    code: Code
    if design.cal_blocks:
        ordinary, shifted = (Psi.of(P[:, k], W[:, k], shared=is_shared(design)) for k, _ in segments(design))
        code = CalibratedCode(ordinary, shifted, design.cal_groups)
    else:
        code = Psi.of(P, W, shared=is_shared(design))
    return UnitCode(code, P_amplitude * W_amplitude, P_usable & W_usable)


def amplitude_of(design: Design) -> Numbers:
    """That of `code_of`, without the work of making the code."""
    P, W = design.P.reshape(-1, design.K, design.N), design.W.reshape(-1, design.K, design.M_T)
    return normalise(P)[1] * normalise(W)[1]
