"""Samples for a prior from estimates of channels, where the true ones are not known.

Each estimate has an arbitrary scale for each element, which would hide all that estimates have in common. So they
are first brought to one convention. It need not be the true one: the cascade is the same under any.
"""

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from bdris_torch.algebra import conj, energy, leading_vector, positive, power
from bdris_torch.priors.base import Samples
from bdris_torch.priors.density import Density
from bdris_torch.priors.order import is_ordered, shuffled
from bdris_torch.priors.views import to_unit_power
from bdris_torch.system.design import Design, absorb, release
from bdris_torch.system.dimensions import System
from bdris_torch.system.randomness import Random

POWER_STEPS = 20


def samples_from(
    H: Complex[Tensor, "trials M_R N"],
    G: Complex[Tensor, "trials I N M_T"],
    noise: Float[Tensor, " trials"],
    design: Design,
    groups: int,
) -> dict[str, Samples]:
    """For "H" and for "G", with the last tenth of the trials held out.

    Args:
        noise: the error variance of one entry of the cascade, if it were estimated alone.
        groups: how many scales the design leaves free.
    """
    A, G = _in_one_convention(*absorb(design, H, G), groups)
    (A, A_size), (G, G_size) = to_unit_power(A), to_unit_power(G)
    noise = noise.unsqueeze(1) / (A_size.flatten(1) * G_size.flatten(1)).square()
    in_A, in_G = power(A).sum(1), power(G).sum((1, 3))
    of_A, of_G = (_pooled(noise / positive(other), groups).clamp_max(1).mean(0) for other in (in_G, in_A))
    # S mixes the errors of the elements. For H the largest is taken, since a direction made of noise costs the most.
    of_G = of_G.mean().expand_as(of_G) if design.symmetric else of_G
    (H, G), cut = release(design, A, G), -max(1, len(A) // 10)
    H, G = to_unit_power(H)[0], to_unit_power(G)[0]
    if is_ordered(H) or is_ordered(G[:, 0]):
        order = shuffled(len(H))
        H, G = H[order], G[order]
    return {
        "H": Samples(H[:cut], H[cut:], of_A.max().expand(H.shape[1:])),
        "G": Samples(G[:cut].flatten(0, 1), G[cut:].flatten(0, 1), of_G.unsqueeze(1).expand(G.shape[2:])),
    }


def _in_one_convention(A: Tensor, G: Tensor, groups: int) -> tuple[Tensor, Tensor]:
    """Each group of A gets the energy that leaves G equally strong on average, and the phase of A's strongest beam."""
    (trials, _, N), size = A.shape, A.shape[-1] // groups
    in_A, in_G = (_pooled(x, groups) for x in (power(A).sum(1), power(G).sum((1, 3))))
    shares = in_A * in_G
    magnitudes = ((shares / shares.sum(1, keepdim=True)).mean(0) / positive(in_A)).sqrt()
    balanced = A * magnitudes.unsqueeze(1)
    beams = (conj(leading_vector(balanced, POWER_STEPS)).unsqueeze(1) @ balanced).view(trials, groups, size)
    usual = leading_vector(beams.permute(1, 2, 0), POWER_STEPS)
    phases = (usual * conj(beams)).sum(-1)
    scales = magnitudes * phases.where(phases != 0, 1).sgn().repeat_interleave(size, 1)
    return A * scales.unsqueeze(1), G / scales.view(trials, 1, N, 1)


def _pooled(by_element: Tensor, groups: int) -> Tensor:
    means = by_element.unflatten(-1, (groups, -1)).mean(-1)
    return means.repeat_interleave(by_element.shape[-1] // groups, -1)


class FromPriors:
    """A channel model that draws H, and each frame's G, from priors, and scales every draw to unit mean power."""

    def __init__(self, H: Density, G: Density) -> None:
        self.H, self.G = H, G

    @torch.no_grad()
    def __call__(self, s: System, trials: int, random: Random) -> tuple[Tensor, Tensor]:
        self.H.check("H", (s.M_R, s.N))
        self.G.check("G", (s.N, s.M_T))
        draws = self.H.sample(trials, random), self.G.sample(trials * s.I, random)
        H, G = (x * (x.shape[1] / positive(energy(x))).sqrt().unsqueeze(1) for x in draws)
        return H.view(trials, s.M_R, s.N), G.view(trials, s.I, s.N, s.M_T)
