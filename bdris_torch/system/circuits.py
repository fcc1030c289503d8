"""Lossless reciprocal circuits: real symmetric susceptances B, and symmetric unitary scattering matrices.

B is the susceptance matrix times the reference impedance, so it has no unit.
"""

import torch
from torch import Tensor

from bdris_torch import decompositions
from bdris_torch.algebra import as_complex, phasor
from bdris_torch.errors import BdrisError


def as_susceptance(B: object) -> Tensor:
    """B as a real tensor that is exactly symmetric."""
    B = as_complex(B, "B")
    square = B.ndim >= 3 and B.shape[-1] == B.shape[-2] and B.numel()
    if not square or B.imag.any() or not (B - B.mT).abs().max() <= 1e-5 * B.abs().max():
        raise BdrisError(
            f"B is {tuple(B.shape)}; give real, finite, symmetric matrices (..., K, N, N). For an admittance "
            "matrix Y and a reference impedance Z0, B is Z0 times the imaginary part of Y."
        )
    return (B.real + B.real.mT) / 2


def cayley(B: Tensor) -> Tensor:
    """The scattering matrices (I + jB)⁻¹·(I − jB), exactly symmetric. Gradients flow to B."""
    identity = torch.eye(B.shape[-1], device=B.device)
    wide = B.double()
    matrix = torch.complex(identity.to(wide).expand_as(wide), wide)
    inverse = solve_square(matrix, identity.to(matrix).expand_as(matrix))
    return (inverse + inverse.mT - identity).to(B.dtype.to_complex())


def solve_square(matrix: Tensor, rhs: Tensor) -> Tensor:
    """matrix⁻¹·rhs for well-conditioned matrices, through their normal equations and one refinement.

    Batched LU can hang when MKL has several threads, and batched QR is a loop on CUDA.
    """
    factor = torch.linalg.cholesky_ex(matrix.mH @ matrix).L
    x = torch.cholesky_solve(matrix.mH @ rhs, factor)
    return x + torch.cholesky_solve(matrix.mH @ (rhs - matrix @ x), factor)


def is_lossless_reciprocal(Theta: Tensor) -> bool:
    """Whether all the matrices are symmetric and unitary, to single precision."""
    identity = torch.eye(Theta.shape[-1], device=Theta.device)
    return bool((Theta - Theta.mT).abs().max() < 1e-5 and (Theta @ Theta.mH - identity).abs().max() < 1e-5)


def takagi(Theta: Tensor) -> Tensor:
    """Unitary matrices U with U·Uᵀ = Theta, for symmetric unitary Theta."""
    modes, angles = _modes(Theta)
    return modes * phasor(angles / 2).unsqueeze(-2)


def susceptance_of(Theta: Tensor) -> Tensor:
    """The inverse of `cayley`.

    An eigenvalue of −1 is a short circuit. Its infinite susceptance is given as ±10⁶, which errs by 2·10⁻⁶.
    """
    modes, angles = _modes(Theta)
    B = modes * (-angles / 2).tan().clamp(-1e6, 1e6).unsqueeze(-2) @ modes.mT
    return (B + B.mT) / 2


def _modes(Theta: Tensor) -> tuple[Tensor, Tensor]:
    """The real eigenvectors and the phases of the eigenvalues.

    The real and imaginary parts commute, so the eigenvectors of a generic mixture of them serve both.
    """
    _, modes = decompositions.eigh(Theta.real + 0.6180339887 * Theta.imag)
    return modes, (modes * (Theta @ modes.to(Theta))).sum(-2).angle()


def band(size: int, width: int) -> Tensor:
    """The connections of a group in which each element is joined to `width` neighbours on either side."""
    element = torch.arange(size)
    return (element[:, None] - element).abs() <= width
