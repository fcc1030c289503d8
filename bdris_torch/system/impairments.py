"""How real hardware departs from the model that the receivers assume."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from bdris_torch.algebra import phasor
from bdris_torch.errors import BdrisError, require_count, require_number
from bdris_torch.system.channels import gauss_markov
from bdris_torch.system.design import Design, Scattering, amended, segments
from bdris_torch.system.designs import quantise
from bdris_torch.system.dimensions import LIMITS
from bdris_torch.system.hardware import Hardware, coupled, planar_coupling
from bdris_torch.system.randomness import Random
from bdris_torch.system.structure import between_groups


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

    A design with a matrix of its own in each block has no P. There the amplitude law acts on the eigenvalues of
    Θ, phase noise acts at the ports, half on the way in and half on the way out, and `phase_bits` is refused.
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

    def hardware(self, N: int) -> Hardware:
        """The part that is fixed and can be told to a receiver: the amplitude law and the coupling of N elements."""
        require_count("N", N, high=LIMITS["N"])
        if not self.coupling or N == 1:
            return Hardware(None, self.amplitude_loss)
        return Hardware(self.coupling * planar_coupling(N), self.amplitude_loss)

    def links(
        self, H: Tensor, G: Tensor, design: Design, groups: int, random: Random, hardware: Hardware | None = None
    ) -> Tensor:
        """The end-to-end channel of every block, (trials, I, K, M_R, M_T).

        `hardware` takes the place of `amplitude_loss` and `coupling`.
        """
        (trials, I, N, M_T), K = G.shape, design.K
        hardware = hardware or self.hardware(N)
        design = Hardware(None, hardware.amplitude_loss).apply(self._detuned(design, (trials, I, K, N), random))
        H, G = H[:, None, None], G[:, :, None]
        if self.leakage or hardware.coupling is not None or design.symmetric or isinstance(design, Scattering):
            theta = self._leaking(design.scattering, trials, groups, random)
            reflected = H @ (theta if hardware.coupling is None else coupled(theta, hardware.coupling_for(theta)))
        else:
            reflected = torch.cat([H @ S * design.P[..., k, None, :] for k, S in segments(design)], dim=-3)
        if self.ageing:
            fresh = random.passing("ageing").normal(trials, I, K - 1, N, M_T)
            G = gauss_markov(torch.cat([G, fresh], dim=2), 1 - self.ageing, axis=2)
        return reflected @ G

    def _detuned(self, design: Design, shape: tuple[int, ...], random: Random) -> Design:
        """The design after rounding and phase noise, with an axis for the frames."""
        error: Tensor | float = 0.0
        if self.phase_noise_deg:
            error = (
                math.radians(self.phase_noise_deg) * math.sqrt(2) * random.passing("phase noise").normal(*shape).real
            )
        if not isinstance(design, Scattering):
            P = design.P.unsqueeze(-3)
            angle = quantise(P.angle(), self.phase_bits) if self.phase_bits else P.angle()
            return amended(design, P=P.abs() * phasor(angle + error))
        if self.phase_bits:
            raise BdrisError(
                "phase_bits rounds the entries of P, and this design has a matrix of its own in each block. "
                "Round its susceptances yourself, or use a design such as symmetric_dft."
            )
        core = design.core.unsqueeze(-4)
        if isinstance(error, Tensor):
            core = phasor(error / 2).unsqueeze(-1) * core * phasor(error / 2).unsqueeze(-2)
        return amended(design, core=core)

    def _leaking(self, theta: Tensor, trials: int, groups: int, random: Random) -> Tensor:
        if not self.leakage or groups == 1:
            return theta
        N = theta.shape[-1]
        leaks = random.stream("leakage").phases(trials, 1, 1, N, N) * between_groups(N, groups, theta.device)
        return math.sqrt(1 - self.leakage) * theta + math.sqrt(self.leakage / (N - N // groups)) * leaks
