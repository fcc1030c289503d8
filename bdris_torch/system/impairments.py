"""How real hardware departs from the model that the receivers assume."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from bdris_torch.algebra import phasor
from bdris_torch.errors import require_count, require_number
from bdris_torch.system.channels import gauss_markov, plane
from bdris_torch.system.design import Design, amended, segments
from bdris_torch.system.designs import between_groups, quantise
from bdris_torch.system.randomness import Random


@dataclass(frozen=True, kw_only=True)
class Impairments:
    """Any number of impairments, applied in the order below. Zero switches one off.

    With θ the phase of an entry p of P, and Θ = S·diag(P[k]) the matrix of a block:

    Attributes:
        phase_bits: θ ← the nearest of 2^bits evenly spaced phases.
        phase_noise_deg: θ ← θ + a Gaussian error of this deviation, new for each element in every block.
        amplitude_loss: p ← p·(1 − loss·(1 + cos θ)/2), the deepest dip being at θ = 0.
        leakage: Θ ← √(1−leakage)·Θ + √leakage·L. L joins every two elements of different groups with a
            random phase, fixed within a trial, and has rows of unit norm. One group has no leakage.
        coupling: Θ ← (I − coupling·Θ·C)⁻¹·Θ, where C[n,n'] = e^(−jπd)/d for elements d half-wavelengths
            apart, scaled to unit spectral norm.
        ageing: G[i,k] = ρ·G[i,k−1] + √(1−ρ²)·(white noise) with ρ = 1 − ageing. The true G is the first block's.
    """

    phase_bits: int = 0
    phase_noise_deg: float = 0.0
    amplitude_loss: float = 0.0
    leakage: float = 0.0
    coupling: float = 0.0
    ageing: float = 0.0

    def __post_init__(self) -> None:
        require_count("phase_bits", self.phase_bits, low=0, high=24)
        require_number("phase_noise_deg", self.phase_noise_deg, 0, 360)
        require_number("coupling", self.coupling, 0, 0.99)
        for name in ("amplitude_loss", "leakage", "ageing"):
            require_number(name, getattr(self, name), 0, 1)

    def __bool__(self) -> bool:
        return any(vars(self).values())

    def links(self, H: Tensor, G: Tensor, design: Design, groups: int, random: Random) -> Tensor:
        """The end-to-end channel of every block, (trials, I, K, M_R, M_T)."""
        (trials, I, N, M_T), K = G.shape, design.K
        design = amended(design, P=self._rotations(design.P.unsqueeze(-3), (trials, I, K, N), random))
        H, G = H[:, None, None], G[:, :, None]
        if self.leakage or self.coupling:
            reflected = H @ self._scattering(design.scattering, trials, groups, random)
        else:
            reflected = torch.cat([H @ S * design.P[..., k, None, :] for k, S in segments(design)], dim=-3)
        if self.ageing:
            fresh = random.stream("ageing").normal(trials, I, K - 1, N, M_T)
            G = gauss_markov(torch.cat([G, fresh], dim=2), 1 - self.ageing, axis=2)
        return reflected @ G

    def _rotations(self, P: Tensor, shape: tuple[int, ...], random: Random) -> Tensor:
        angle = P.angle()
        if self.phase_bits:
            angle = quantise(angle, self.phase_bits)
        if self.phase_noise_deg:
            error = math.sqrt(2) * random.stream("phase noise").normal(*shape).real
            angle = angle + math.radians(self.phase_noise_deg) * error
        return P.abs() * (1 - self.amplitude_loss * (1 + angle.cos()) / 2) * phasor(angle)

    def _scattering(self, ideal: Tensor, trials: int, groups: int, random: Random) -> Tensor:
        theta, N = ideal, ideal.shape[-1]
        if self.leakage and groups > 1:
            leaks = random.stream("leakage").phases(trials, 1, 1, N, N) * between_groups(N, groups, ideal.device)
            theta = math.sqrt(1 - self.leakage) * theta + math.sqrt(self.leakage / (N - N // groups)) * leaks
        if self.coupling and N > 1:
            distance = (plane(N)[:, None] - plane(N)).norm(dim=-1)
            C = (phasor(-math.pi * distance) / distance).fill_diagonal_(0)
            C = (C / torch.linalg.matrix_norm(C, 2)).to(theta)
            loop = torch.eye(N, device=theta.device) - self.coupling * theta @ C
            theta = solve_square(loop, theta)
        return theta


def solve_square(matrix: Tensor, rhs: Tensor) -> Tensor:
    """matrix⁻¹·rhs for well-conditioned matrices, through their normal equations and one refinement.

    Batched LU can hang when MKL has several threads, and batched QR is a loop on CUDA.
    """
    factor = torch.linalg.cholesky_ex(matrix.mH @ matrix).L
    x = torch.cholesky_solve(matrix.mH @ rhs, factor)
    return x + torch.cholesky_solve(matrix.mH @ (rhs - matrix @ x), factor)
