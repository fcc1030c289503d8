"""A surface built of varactor branches, whose scattering matrix depends on the frequency."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from bdris_torch.algebra import as_complex, is_real
from bdris_torch.errors import BdrisError, require_number
from bdris_torch.modes import readable
from bdris_torch.system.circuits import solve_square
from bdris_torch.system.dimensions import MAX_ENTRIES

LARGEST_CAPACITANCE_F = 1e-6
LOWEST_FREQUENCY_HZ = 1e6
"""A lower one is taken for a frequency in GHz or MHz, or for an offset from the carrier."""


@dataclass(frozen=True, kw_only=True)
class Varactors:
    """A circuit with one tunable branch from each port to ground, and one between any two ports.

    A branch is an inductor in parallel with a second inductor, a resistor and the varactor in series. Its admittance is

        y = 1 / (jω·L1) + 1 / (jω·L2 + 1 / (jω·C) + R).

    The circuit's admittance matrix Y has −y for the branch between two ports, and on its diagonal the sum of all
    branches at a port. The surface scatters with Θ = (I + Z0·Y)⁻¹·(I − Z0·Y).

    Attributes:
        L1, L2: in henries.
        R: in ohms. Zero makes the surface lossless.
        Z0: the reference impedance in ohms.
    """

    L1: float = 2.5e-9
    L2: float = 0.7e-9
    R: float = 1.0
    Z0: float = 50.0

    def __post_init__(self) -> None:
        require_number("L1, in henries,", self.L1, 1e-15, 1e-3)
        require_number("L2, in henries,", self.L2, 0, 1e-3)
        require_number("R, in ohms,", self.R, 0, 1e6)
        require_number("Z0, in ohms,", self.Z0, 1e-3, 1e6)

    def scattering(self, C: Tensor, frequencies: Tensor) -> Tensor:
        """The surface's matrix at each frequency in each block, (F, K, N, N), for `Design.from_scattering`.

        It is in double precision, and gradients flow to C.

        Args:
            C: the capacitances of each block in farads, (K, N, N), symmetric. The diagonal holds the branches to
                ground. Zero is a branch that the circuit lacks, such as one between two groups.
            frequencies: in hertz, (F,), such as `carrier_hz + system.frequencies`.
        """
        C = _capacitances(C)
        frequencies = torch.as_tensor(frequencies, dtype=torch.float64, device=C.device).reshape(-1)
        if readable(frequencies) and not ((frequencies >= LOWEST_FREQUENCY_HZ) & frequencies.isfinite()).all():
            raise BdrisError(
                "A frequency is below 1 MHz. Give them in hertz, as in 2.4e9. Add the carrier to the "
                "subcarriers' offsets."
            )
        if len(frequencies) * C.numel() > MAX_ENTRIES:
            raise BdrisError(f"These matrices would have over {MAX_ENTRIES:.2g} entries. Use fewer frequencies.")

        s = 2j * math.pi * frequencies.view(-1, 1, 1, 1)
        in_series = s * C / (1 + s * C * (s * self.L2 + self.R))
        branches = (1 / (s * self.L1) + in_series).where(C > 0, 0)
        identity = torch.eye(C.shape[-1], dtype=branches.dtype, device=C.device)
        admittance = branches.sum(-1).diag_embed() - branches * (1 - identity)
        inverse = solve_square(identity + self.Z0 * admittance, identity.expand_as(admittance))
        return inverse + inverse.mT - identity


def _capacitances(given: Tensor) -> Tensor:
    C = as_complex(given, "C").real.double()
    if not is_real(given) or C.ndim != 3 or C.shape[1] != C.shape[2] or not C.numel():
        raise BdrisError(f"C is {tuple(C.shape)}; give real capacitances, with one matrix for each block, (K, N, N).")
    if not readable(C):
        return C
    if not ((C >= 0) & (C < LARGEST_CAPACITANCE_F)).all():
        raise BdrisError("C holds a value that is negative, or a microfarad or more. Give it in farads, as in 0.9e-12.")
    if (C - C.mT).abs().max() > 1e-5 * C.max():
        raise BdrisError("C is not symmetric, but entries (m, n) and (n, m) are one branch. Give both the same value.")
    return C
