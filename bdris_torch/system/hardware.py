"""The fixed departures of a surface from its nominal matrices, which a receiver can be told."""

import math
import warnings
from dataclasses import dataclass

import torch
from torch import Tensor

from bdris_torch.algebra import as_complex, phasor
from bdris_torch.errors import BdrisError, BdrisWarning, require_number
from bdris_torch.modes import readable
from bdris_torch.system.arrays import plane
from bdris_torch.system.circuits import solve_square
from bdris_torch.system.design import Design, Grouped, Scattering, amended, as_scattering
from bdris_torch.system.dimensions import MAX_ENTRIES, require_matrices_within_limits


@dataclass(frozen=True, eq=False)
class Hardware:
    """A surface's amplitude law and mutual coupling, applied in that order.

    Give a receiver `hardware.apply(design)` in place of the design, and their error floors vanish.

    Attributes:
        coupling: C in Θ ← (I − Θ·C)⁻¹·Θ, (N, N): the scattering matrix between the ports of the elements.
        amplitude_loss: a in p ← p·(1 − a·(1 + cos θ)/2), where θ is the phase of p. Here p is an entry of P, or,
            in a design with a unitary matrix of its own in each block, an eigenvalue of that matrix.
    """

    coupling: Tensor | None = None
    amplitude_loss: Tensor | float = 0.0

    def __post_init__(self) -> None:
        if not isinstance(self.amplitude_loss, Tensor):
            require_number("amplitude_loss", self.amplitude_loss, 0, 1)
        if self.coupling is not None:
            require_matrices_within_limits("coupling", self.coupling, axes=2)
            C = as_complex(self.coupling, "coupling")
            if C.ndim != 2 or C.shape[0] != C.shape[1]:
                raise BdrisError(
                    f"coupling is {tuple(C.shape)}; give one N×N matrix. For the simulator's own model of a given "
                    "strength, use Impairments(coupling=strength).hardware(N)."
                )
            vars(self).update(coupling=C)

    def apply(self, design: Design) -> Design:
        """The design that the surface really applies when it is set to `design`. Gradients flow to both."""
        if isinstance(self.amplitude_loss, Tensor) or self.amplitude_loss:
            if isinstance(design, Grouped):
                design = amended(design, blocks=self._attenuated(design.blocks), susceptance=None)
            elif isinstance(design, Scattering):
                design = amended(design, core=self._attenuated(design.core), susceptance=None)
            else:
                cosine = design.P.sgn().real
                amplitude = 1 - self.amplitude_loss * (1 + cosine) / 2
                design = amended(design, P=design.P * amplitude)
        if self.coupling is None:
            return design
        if design.K * design.N**2 > MAX_ENTRIES:
            raise BdrisError(
                f"Under coupling the design is {design.K} matrices of N={design.N}, past the limit of "
                f"{MAX_ENTRIES:.2g} entries. Reduce N or K."
            )
        _warn_of_still_elements(design)
        general, S = as_scattering(design), design.S
        # With Θ = S·core, (I − Θ·C)⁻¹·Θ = S·(I − core·C·S)⁻¹·core, so the core sees the coupling C·S.
        C = self.coupling_for(S) @ S
        if design.symmetric:
            C = S.mT @ C
        core = coupled(general.core, C)
        return amended(general, core=core, scales=1, susceptance=None)

    def scattering(self, Theta: Tensor) -> Tensor:
        """The matrices that the surface really applies when it is set to the unitary matrices Theta, (..., N, N)."""
        Theta = self._attenuated(as_complex(Theta, "Theta"))
        return Theta if self.coupling is None else coupled(Theta, self.coupling_for(Theta))

    def coupling_for(self, like: Tensor) -> Tensor:
        """C in the precision and on the device of `like`, whose last axis counts the elements."""
        N = like.shape[-1]
        if self.coupling is None:
            return like.new_zeros(N, N)
        if len(self.coupling) != N:
            raise BdrisError(f"The coupling matrix is for {len(self.coupling)} elements, but the surface has N={N}.")
        return self.coupling.to(like)

    def _attenuated(self, Theta: Tensor) -> Tensor:
        """The amplitude law on the eigenvalues e^(jθ) of unitary matrices, for which (Θ + Θᴴ)/2 has the cos θ."""
        return Theta - self.amplitude_loss / 2 * (Theta + Theta @ (Theta + Theta.mH) / 2)


def _warn_of_still_elements(design: Design) -> None:
    if isinstance(design, Scattering) or design.cal_blocks or design.K == 1 or not readable(design.P):
        return
    P = design.P.detach()
    if ((P - P[..., :1, :]).abs().amax(-2) < 1e-6 * P.abs().amax()).any():
        warnings.warn(
            "An element keeps one phase in all blocks, as the first does in the dft and chirp designs. Under coupling "
            "its share in the other elements' channels cannot be told apart, which leaves an error floor. Use "
            "random_fixed or reciprocal, or multiply each row of P by a random phase and divide that of W by it.",
            BdrisWarning,
            stacklevel=3,
        )


def coupled(Theta: Tensor, C: Tensor) -> Tensor:
    """(I − Θ·C)⁻¹·Θ for Theta (..., N, N) and C (N, N), in the precision of Theta.

    The work is done in double precision. A nearly lossless array can come close to a resonance, where I − Θ·C is
    so ill-conditioned that the normal equations of `solve_square` keep no digit in single precision.
    """
    wide_Theta = Theta.to(torch.complex128)
    feedback = torch.eye(len(C), device=C.device) - wide_Theta @ C.to(torch.complex128)
    return solve_square(feedback, wide_Theta).to(Theta.dtype)


def planar_coupling(N: int) -> Tensor:
    """e^(−jπd)/d between elements d half-wavelengths apart, scaled to unit spectral norm."""
    distance = (plane(N)[:, None] - plane(N)).norm(dim=-1)
    C = (phasor(-math.pi * distance) / distance).fill_diagonal_(0)
    return C / torch.linalg.matrix_norm(C, 2)
