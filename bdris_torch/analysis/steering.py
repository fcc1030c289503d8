"""Choose the scattering matrix for the data phase, by gradient ascent on the rate."""

from typing import NamedTuple

import torch
from torch import Tensor

from bdris_torch import decompositions
from bdris_torch.algebra import conj, energy, normalise, positive
from bdris_torch.analysis.beamforming import best_precoder, direct_path_of, one_frame, rate_and_factor, with_band
from bdris_torch.fidelity.inputs import as_variance, per_trial
from bdris_torch.solves import solve_with_factor
from bdris_torch.system.structure import block_diagonal, require_groups
from bdris_torch.system.users import require_users
from bdris_torch.trees import where

ASCENT_STEPS = 60


@torch.no_grad()
def steer(
    H: Tensor,
    G: Tensor,
    groups: int,
    noise_var: Tensor | float,
    *,
    reciprocal: bool = False,
    water_filling: bool = False,
    D: Tensor | None = None,
    users: int = 1,
    band: bool = False,
) -> Tensor:
    """A scattering matrix (..., N, N), unitary in each group, that locally maximises `rate` for H, G and D.

    H and G may hold one unknown scale for each group. An uncalibrated estimate under S·diag(p) holds one for each
    element, and supports only `S @ steer(H @ S, G, N, noise_var)`.

    Args:
        H: (..., M_R, N).
        G: one frame's, (..., N, M_T).
        groups: the surface's number of groups.
        noise_var: one number, or one for each trial.
        reciprocal: make the matrix symmetric too, so that a passive circuit can realise it.
        water_filling: maximise the rate with a `precoder`, in place of that with equal power.
        D: the same frame's direct path, (..., M_R, M_T), if there is one.
        users: how many share the M_T antennas, as in `rate`.
        band: the last leading axis holds the subcarriers of one trial, which get one matrix for their mean rate. The
            surface is taken to respond alike at all of them. One whose channels are zero does not count.
    """
    H, G = one_frame(H, G)
    leading, N = H.shape[:-2], H.shape[-1]
    require_groups(N, groups)
    require_users(G.shape[-1], users)
    objective = _Objective(*_at_unit_noise(H, G, D, noise_var), groups, reciprocal, users if water_filling else None)
    if band:
        is_used = with_band(H).bool().any((-2, -1)) & G.bool().any((-2, -1))
        objective = objective._replace(used=is_used.reshape(-1, leading[-1]))
        leading = leading[:-1]

    # Gradient ascent on the unitary matrices. Each trial has a step length, which grows while the rate does.
    blocks = _start(objective)
    value, slope = objective(blocks)
    length = torch.full_like(value, 0.5)
    for _ in range(ASCENT_STEPS):
        tangent = _direction(slope - blocks @ conj(slope).mT @ blocks, 3)
        moved = _polish(objective.allowed(blocks + length[:, None, None, None] * tangent))
        new_value, new_slope = objective(moved)
        better = new_value > value
        blocks, slope = where(better, (moved, new_slope), (blocks, slope))
        value = torch.maximum(value, new_value)
        length = (length * torch.where(better, 1.3, 0.4)).clamp_max(0.7)
    return block_diagonal(_polish(blocks)).reshape(*leading, N, N).to(H.dtype)


class _Objective(NamedTuple):
    """The rate at unit noise, as a function of the groups' blocks of the scattering matrix, (trials, groups, n, n).

    Attributes:
        precoding_users: how many users water-fill, or None for equal power.
        used: for a band, which subcarriers count, (trials, F). H, G and D then have trials·F matrices.
    """

    H: Tensor
    G: Tensor
    D: Tensor | None
    groups: int
    reciprocal: bool
    precoding_users: int | None
    used: Tensor | None = None

    @property
    def trials(self) -> int:
        return len(self.G) if self.used is None else len(self.used)

    def __call__(self, blocks: Tensor) -> tuple[Tensor, Tensor]:
        """The rate and its gradient. Those of a band are the sums over its subcarriers."""
        if self.used is None:
            return self._of_each(blocks)
        value, slope = self._of_each(blocks.repeat_interleave(self.used.shape[1], 0))
        value = value.view(self.used.shape).where(self.used, 0)
        slope = slope.unflatten(0, self.used.shape).where(self.used[:, :, None, None, None], 0)
        return value.sum(1), slope.sum(1)

    def _of_each(self, blocks: Tensor) -> tuple[Tensor, Tensor]:
        """The rate, and its gradient: each group's block of Hᴴ·E·(I + EᴴE)⁻¹·Gᴴ."""
        G = self.G.unflatten(1, (self.groups, -1))
        E = self.H @ (blocks @ G).flatten(1, 2)
        if self.D is not None:
            E = E + self.D
        if self.precoding_users is not None:  # the best precoder's own change adds nothing to the gradient
            F = best_precoder(E, self.precoding_users)
            E, G = E @ F, G @ F.unsqueeze(1)
        value, factor = rate_and_factor(E)
        back = conj(self.H).mT @ solve_with_factor(E.mT, factor).mT
        return value, self.allowed(back.view(G.shape) @ conj(G).mT)

    def allowed(self, blocks: Tensor) -> Tensor:
        """The symmetric part, if the surface is reciprocal."""
        if self.reciprocal:
            return (blocks + blocks.mT) / 2
        return blocks


def _start(objective: _Objective) -> Tensor:
    """The unitary blocks nearest a gradient, which are the optimum itself with one antenna at each end.

    The gradient is taken at the identity. With a direct path it is also taken at zero, where it turns the reflected
    signal into phase with the direct one, and the better of the two starts is kept.
    """
    trials, N = objective.trials, objective.G.shape[1]
    identity = torch.eye(N // objective.groups, dtype=objective.G.dtype, device=objective.G.device)
    identity = identity.expand(trials, objective.groups, -1, -1)

    def from_gradient_at(blocks: Tensor) -> Tensor:
        slope = _direction(objective(blocks)[1], 2)
        # The gradient has low rank, and a trace of the identity completes it symmetrically.
        U, _, Vh = decompositions.svd(slope + torch.finfo(slope.real.dtype).eps ** 0.45 * identity)
        return _polish(objective.allowed(U @ Vh))

    start = from_gradient_at(identity)
    if objective.D is None:
        return start
    in_phase = from_gradient_at(torch.zeros_like(identity))
    return where(objective(in_phase)[0] > objective(start)[0], in_phase, start)


def _at_unit_noise(
    H: Tensor, G: Tensor, D: Tensor | None, noise_var: Tensor | float
) -> tuple[Tensor, Tensor, Tensor | None]:
    """H, G and D in double precision with one axis of trials, scaled so that the noise has unit variance.

    The link's amplitude is kept between 1e-6 and 1e6, beyond which the best matrix does not change.
    """

    def as_trials(x: Tensor) -> Tensor:
        return x.to(torch.complex128).reshape(-1, *x.shape[-2:])

    unit_H, H_size, _ = normalise(as_trials(H))
    unit_G, G_size, _ = normalise(as_trials(G))
    noise_std = per_trial(as_variance(noise_var).sqrt().to(H_size), "noise_var", H.shape[:-2], 0)
    amplitude = (H_size * G_size / noise_std).clamp(1e-6, 1e6)[:, None, None]
    if D is not None:
        D = as_trials(direct_path_of(D, H, G)) * (amplitude / positive(H_size * G_size)[:, None, None])
        D = D.where(D.isfinite().all((-2, -1), keepdim=True), 0)  # so that one bad trial stops no other
    return unit_H * amplitude, unit_G, D


def _direction(x: Tensor, axes: int) -> Tensor:
    return x * positive(energy(x, axes)).rsqrt()[(..., *[None] * axes)]


def _polish(blocks: Tensor) -> Tensor:
    """Newton-Schulz steps from nearly unitary matrices to the nearest unitary ones. They keep symmetry."""
    for _ in range(4):
        blocks = 1.5 * blocks - 0.5 * blocks @ (conj(blocks).mT @ blocks)
    return blocks
