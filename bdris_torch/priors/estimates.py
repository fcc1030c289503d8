"""Samples for a prior from estimates of channels, where the true ones are not known.

Each estimate has an arbitrary scale for each element, which would hide all that estimates have in common. So they
are first brought to one convention. It need not be the true one: the cascade is the same under any.
"""

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from bdris_torch.algebra import conj, energy, leading_vector, positive, power
from bdris_torch.fidelity.factors import to_unit_power
from bdris_torch.priors.base import Samples, held_out_count, shape_of_draw
from bdris_torch.priors.density import Density
from bdris_torch.priors.order import is_ordered, shuffled
from bdris_torch.system.design import Design, absorb, release
from bdris_torch.system.dimensions import System
from bdris_torch.system.randomness import Random

POWER_STEPS = 20
"""Power iterations for each leading vector."""


def samples_from(
    H: Complex[Tensor, "trials M_R N"],
    G: Complex[Tensor, "trials I N M_T"],
    noise: Float[Tensor, " trials"],
    design: Design,
    groups: int,
) -> dict[str, Samples]:
    """The samples of "H" and of "G" in some estimates, with their error variances. A tenth of the trials is held out.

    Args:
        H: the estimates of H.
        G: the estimates of G.
        noise: the error variance of one entry of the cascade, if it were estimated alone.
        design: that of the captures, in double precision on the CPU.
        groups: how many scales the design leaves free.
    """
    A, G = _in_one_convention(*absorb(design, H, G), groups)
    A, A_amplitude = to_unit_power(A)
    G, G_amplitude = to_unit_power(G)
    noise = noise.unsqueeze(1) / (A_amplitude.flatten(1) * G_amplitude.flatten(1)).square()

    # An entry of A is seen through its element's row of G, and the other way round.
    A_energy, G_energy = _energy_by_element(A, G)
    A_noise = _error_variance(noise, G_energy, groups)
    G_noise = _error_variance(noise, A_energy, groups)
    # S mixes the errors of the elements. For H the largest is taken, since a direction made of noise costs the most.
    H_noise = A_noise.max()
    if design.symmetric:
        G_noise = G_noise.mean().expand_as(G_noise)

    H, G = release(design, A, G)
    H, _ = to_unit_power(H)
    G, _ = to_unit_power(G)
    if is_ordered(H) or is_ordered(G[:, 0]):
        order = shuffled(len(H))
        H, G = H[order], G[order]
    cut = len(H) - held_out_count(len(H))
    return {
        "H": Samples(H[:cut], H[cut:], H_noise.expand(H.shape[1:])),
        "G": Samples(G[:cut].flatten(0, 1), G[cut:].flatten(0, 1), G_noise.unsqueeze(1).expand(G.shape[2:])),
    }


def _in_one_convention(A: Tensor, G: Tensor, groups: int) -> tuple[Tensor, Tensor]:
    """A·diag(s) and diag(s)⁻¹·G, with one scale s for each group of each trial, chosen to make the trials alike.

    The magnitude gives each group of A the share of the energy that the group has in the cascade on average. The
    phase turns the group's part of A's strongest beam towards what is usual over the trials.

    Args:
        A: H·S, (trials, M_R, N).
        G: (trials, I, N, M_T).
        groups: how many scales the design leaves free.
    """
    trials, _, N = A.shape
    group_size = N // groups
    A_energy, G_energy = (_group_means(x, groups) for x in _energy_by_element(A, G))
    cascade_energy = A_energy * G_energy
    mean_share = (cascade_energy / cascade_energy.sum(1, keepdim=True)).mean(0)
    magnitudes = (mean_share / positive(A_energy)).sqrt()

    balanced = A * magnitudes.unsqueeze(1)
    combiner = conj(leading_vector(balanced, POWER_STEPS)).unsqueeze(1)
    beams = (combiner @ balanced).view(trials, groups, group_size)
    usual_beams = leading_vector(beams.permute(1, 2, 0), POWER_STEPS)  # (groups, group_size)
    overlaps = (usual_beams * conj(beams)).sum(-1)
    phases = overlaps.where(overlaps != 0, 1).sgn()

    scales = magnitudes * phases.repeat_interleave(group_size, 1)
    return A * scales.unsqueeze(1), G / scales.view(trials, 1, N, 1)


def _energy_by_element(A: Tensor, G: Tensor) -> tuple[Tensor, Tensor]:
    """The energy of each element's column of A, and of its rows of G in all frames, each as (trials, N)."""
    return power(A).sum(1), power(G).sum((1, 3))


def _error_variance(noise: Tensor, other_energy: Tensor, groups: int) -> Tensor:
    """The mean error variance of one channel's entries at each element, (N,): the noise over the other's energy.

    No trial counts with more than the unit power of the channel itself.
    """
    return _group_means(noise / positive(other_energy), groups).clamp_max(1).mean(0)


def _group_means(by_element: Tensor, groups: int) -> Tensor:
    """Each value of (..., N) replaced by the mean over its group."""
    means = by_element.unflatten(-1, (groups, -1)).mean(-1)
    return means.repeat_interleave(by_element.shape[-1] // groups, -1)


class FromPriors:
    """A channel model that draws H, and each frame's G, from priors, and scales every draw to unit mean power.

    A prior of one user's G is drawn for each user.
    """

    draws_users = True

    def __init__(self, H: Density, G: Density) -> None:
        self.H, self.G = H, G

    @torch.no_grad()
    def __call__(self, s: System, trials: int, random: Random) -> tuple[Tensor, Tensor]:
        self.H.check("H", (s.M_R, s.N))
        shape = shape_of_draw(self.G, "G", (s.N, s.M_T))
        self.G.check("G", shape)
        H = _each_at_unit_power(self.H.sample(trials, random))
        G = _each_at_unit_power(self.G.sample(trials * s.I * s.M_T // shape[1], random))
        users_side_by_side = G.view(trials, s.I, -1, *shape).transpose(-3, -2).flatten(-2)
        return H.view(trials, s.M_R, s.N), users_side_by_side


def _each_at_unit_power(draws: Complex[Tensor, "count side"]) -> Complex[Tensor, "count side"]:
    return draws * (draws.shape[1] / positive(energy(draws))).sqrt().unsqueeze(1)
