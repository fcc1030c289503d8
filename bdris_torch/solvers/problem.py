"""What a receiver's algorithm works on."""

from typing import NamedTuple

import torch
from torch import Tensor

from bdris_torch.fits.correlation import Correlation, Coupling, total
from bdris_torch.fits.normal import Step
from bdris_torch.receivers.inputs import Factors
from bdris_torch.system.dimensions import System


class Noise(NamedTuple):
    """`variance` is the best knowledge of the noise. `implied` also counts what the fit has yet to explain."""

    variance: Tensor
    implied: Tensor

    def uncertainty(self, system: System) -> Tensor:
        """As in `Sweep`."""
        return self.implied * (system.N * (system.M_R + system.I * system.M_T - 1))


class Problem(NamedTuple):
    """A chunk of trials, scaled so that P and W have entries of unit power and Y of power M_T·N.

    Attributes:
        blocks: the ordinary blocks, then the calibration blocks if there are any.
        usable: false where a filler stands in for a trial that was zero or not finite.
        noise_var: as given or as seen in the spare slots, or None.
        S: the static matrix, (1, N, N).
        initial, omega_row: the caller's start and side information, or None.
    """

    blocks: tuple[Correlation, ...]
    usable: Tensor
    pilots: Tensor
    noise_var: Tensor | None
    system: System
    S: Tensor
    initial: Factors | None
    omega_row: Tensor | None

    @property
    def energy(self) -> Tensor:
        """‖Y‖² of each trial."""
        return sum((run.energy for run in self.blocks[1:]), self.blocks[0].energy)

    def ordinary(self) -> "Problem":
        """The same problem without its calibration blocks."""
        return self._replace(blocks=self.blocks[:1])

    def couple(self, G: Tensor) -> list[tuple[Correlation, Coupling]]:
        """What `step_A` and `step_X` share while G stays the same."""
        return [(run, run.couple(G)) for run in self.blocks]

    def step_A(self, at: Factors, coupled: list[tuple[Correlation, Coupling]]) -> Step:
        return Step(total([run.for_A(coupling, at.X) for run, coupling in coupled]), at.A)

    def step_X(self, at: Factors, coupled: list[tuple[Correlation, Coupling]]) -> Step:
        return Step(total([run.for_X(coupling, at.A) for run, coupling in coupled]), at.X)

    def step_G(self, at: Factors) -> Step:
        return Step(total([run.for_G(at.A, at.X) for run in self.blocks]), at.G)

    def residual(self, step: Step) -> Tensor:
        """The residual energy before a step. A difference, so good to a few rounding errors of ‖Y‖² only."""
        energy = self.energy
        return (energy - step.explained()).clamp_min(torch.finfo(energy.dtype).eps * energy)

    def noise(self, residual: Tensor, unknowns: int) -> Noise:
        """The noise after a fit with so many unknowns has left this residual energy."""
        s = self.system
        implied = residual / max(1, s.I * sum(run.K for run in self.blocks) * s.M_R * s.T - unknowns)
        return Noise(implied if self.noise_var is None else self.noise_var, implied)

    def signal_share(self, noise: Tensor) -> Tensor:
        """The share of Y's power that is not noise."""
        return (1 - noise / (self.system.M_T * self.system.N)).clamp_min(0.05)

    def ridge(self, noise: Tensor) -> Tensor:
        """The noise variance over that of an entry of A or G: the ridge of a white Gaussian prior."""
        return (noise * self.signal_share(noise).rsqrt())[:, None, None]
