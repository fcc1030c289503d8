"""Choose the scattering matrix for the data phase, and judge it."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from bdris_torch import decompositions
from bdris_torch.algebra import as_complex, conj, diagonal, energy, gram, identity_like, normalise, positive
from bdris_torch.errors import BdrisError
from bdris_torch.fidelity.inputs import as_variance, per_trial
from bdris_torch.shapes import can_broadcast
from bdris_torch.solves import cholesky, solve_with_factor
from bdris_torch.system.structure import block_diagonal, require_groups
from bdris_torch.system.users import by_user, require_users
from bdris_torch.trees import where

ASCENT_STEPS = 60
FILLING_ROUNDS = 6


def rate(
    H: Tensor,
    G: Tensor,
    scattering: Tensor,
    noise_var: Tensor | float,
    *,
    water_filling: bool = False,
    D: Tensor | None = None,
    users: int = 1,
    band: bool = False,
) -> Tensor:
    """log₂ det(I + EᴴE / noise_var) in bits per slot, for E = H·scattering·G + D.

    With several users it is their sum rate, for a receiver that decodes and cancels them one after another.

    Args:
        H: (..., M_R, N).
        G: one frame's, (..., N, M_T). For a precoder F chosen from an estimate, give G·F, and D·F.
        scattering: (..., N, N).
        noise_var: one number, or one for each trial.
        water_filling: the transmitters know E and use their `precoder`, which gives the capacity. Otherwise each
            antenna sends its own stream at unit power.
        D: the same frame's direct path, (..., M_R, M_T), if there is one.
        users: how many share the M_T antennas. They cannot precode jointly, so it matters only to `water_filling`.
        band: the last leading axis of H, G and D holds the subcarriers of one trial, and the result is their mean
            rate. `scattering` has no such axis, unless the surface responds to each frequency with another matrix.
            Water-filling shares out the power within each subcarrier.
    """
    if band:
        scattering = _on_each_subcarrier(scattering, _of_band(H))
    E = _link(H, G, scattering, noise_var, D)
    require_users(E.shape[-1], users)
    if water_filling:
        E = E @ _precoder(E, users)
    rates = _rate(E)[0]
    return rates.mean(-1) if band else rates


def precoder(
    H: Tensor, G: Tensor, scattering: Tensor, noise_var: Tensor | float, *, D: Tensor | None = None, users: int = 1
) -> Tensor:
    """The water-filling precoder F, (..., M_T, M_T), for the link H·scattering·G + D. The arguments are `rate`'s.

    The transmitter sends F·x for symbols x of unit power. The columns of F are the link's modes, strongest first,
    and their powers add up to M_T. A mode that is too weak to be worth any power has a column of zeros.

    Several users share neither symbols nor power. F then has a block for each, which has the power of that user's
    antennas, and together they maximise the sum rate.
    """
    E = _link(H, G, scattering, noise_var, D)
    require_users(E.shape[-1], users)
    return _precoder(E, users)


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
    H, G = _one_frame(H, G)
    leading, N = H.shape[:-2], H.shape[-1]
    require_groups(N, groups)
    require_users(G.shape[-1], users)
    objective = _Objective(*_at_unit_noise(H, G, D, noise_var), groups, reciprocal, users if water_filling else None)
    if band:
        is_used = _of_band(H).bool().any((-2, -1)) & G.bool().any((-2, -1))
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
            F = _precoder(E, self.precoding_users)
            E, G = E @ F, G @ F.unsqueeze(1)
        value, factor = _rate(E)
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
        D = as_trials(_direct_path(D, H, G)) * (amplitude / positive(H_size * G_size)[:, None, None])
        D = D.where(D.isfinite().all((-2, -1), keepdim=True), 0)  # so that one bad trial stops no other
    return unit_H * amplitude, unit_G, D


def _one_frame(H: Tensor, G: Tensor) -> tuple[Tensor, Tensor]:
    H, G = as_complex(H, "H"), as_complex(G, "G")
    if H.ndim < 2 or G.shape[:-1] != (*H.shape[:-2], H.shape[-1]):
        raise BdrisError(
            f"H is {tuple(H.shape)} and G is {tuple(G.shape)}; give (..., M_R, N) and one frame's (..., N, M_T)."
        )
    return H, G.to(H)


def _of_band(H: Tensor) -> Tensor:
    H = as_complex(H, "H")
    if H.ndim < 3:
        raise BdrisError(f"H is {tuple(H.shape)}, which has no axis of subcarriers. Give (..., F, M_R, N).")
    return H


def _on_each_subcarrier(scattering: Tensor, H: Tensor) -> Tensor:
    """The matrices with an axis for the subcarriers. The number of axes tells whether they have one already."""
    scattering = as_complex(scattering, "scattering")
    leading, trials = scattering.shape[:-2], H.shape[:-3]
    if len(leading) > len(trials):
        return scattering
    if leading and leading not in (trials, (1,) * len(trials)):
        raise BdrisError(
            f"scattering is {tuple(scattering.shape)}, but the trials are {tuple(trials)}. Give one matrix for each "
            f"trial, or one for each subcarrier of each, with as many axes as H, which is {tuple(H.shape)}."
        )
    return scattering.unsqueeze(-3)


def _direct_path(D: Tensor, H: Tensor, G: Tensor) -> Tensor:
    D, expected = as_complex(D, "D"), (*H.shape[:-1], G.shape[-1])
    if D.shape != expected:
        raise BdrisError(f"D is {tuple(D.shape)}; give the frame that G is of, (..., M_R, M_T), which is {expected}.")
    return D.to(H)


def _link(H: Tensor, G: Tensor, scattering: Tensor, noise_var: Tensor | float, D: Tensor | None) -> Tensor:
    """H·scattering·G + D at unit noise."""
    H, G = _one_frame(H, G)
    scattering, N = as_complex(scattering, "scattering"), H.shape[-1]
    if scattering.shape[-2:] != (N, N) or not can_broadcast(scattering.shape[:-2], H.shape[:-2]):
        raise BdrisError(
            f"scattering is {tuple(scattering.shape)} and H is {tuple(H.shape)}. Give one ({N}, {N}) matrix, or one "
            "for each trial."
        )
    E = H @ scattering.to(H) @ G
    if D is not None:
        E = E + _direct_path(D, H, G)
    variance = as_variance(noise_var)
    if not can_broadcast(variance.shape, E.shape[:-2]):
        raise BdrisError(
            f"noise_var is {tuple(variance.shape)}, but the trials are {tuple(E.shape[:-2])}. Give it once, or once "
            "for every trial."
        )
    return E / variance.sqrt().to(E.real)[..., None, None]


def _precoder(E: Tensor, users: int) -> Tensor:
    """Iterative water-filling: each user in turn fills against the noise and the others' signals.

    With Q = I + Σ E[v]·F[v]·(E[v]·F[v])ᴴ over the others, and Q = L·Lᴴ, user u water-fills on L⁻¹·E[u]. Each turn
    raises the sum rate, and the turns converge to its maximum.
    """
    if users == 1:
        return _water_filling(E)
    links = by_user(E.detach().to(torch.complex128), users).unbind(-2)
    antennas = E.shape[-1] // users
    equal_power = torch.eye(antennas, dtype=torch.complex128, device=E.device).expand(*E.shape[:-2], -1, -1)
    blocks = [equal_power] * users
    rounds = FILLING_ROUNDS if antennas > 1 else 0  # one antenna has nothing to choose
    for user in list(range(users)) * rounds:
        others = torch.cat([links[v] @ blocks[v] for v in range(users) if v != user], -1)
        interference = others @ conj(others).mT
        factor, _ = cholesky(interference + identity_like(interference))
        blocks[user] = _water_filling(torch.linalg.solve_triangular(factor, links[user], upper=False))
    return block_diagonal(torch.stack(blocks, -3)).to(E)


def _water_filling(E: Tensor) -> Tensor:
    """No gradient flows through it. The rate needs none, because this precoder maximises it."""
    products, M_T = conj(gram(E.detach())), E.shape[-1]
    gains, modes = decompositions.eigh(products.where(products.isfinite().all((-2, -1), keepdim=True), 0))
    # Measured from the lowest floor, so that the power does not drown in rounding where all gains are tiny.
    floors = positive(gains.flip(-1)).reciprocal()
    floors = floors - floors[..., :1]
    level = ((M_T + floors.cumsum(-1)) / torch.arange(1, M_T + 1, device=E.device)).amin(-1, keepdim=True)
    return modes.flip(-1) * (level - floors).clamp_min(0).sqrt().unsqueeze(-2)


def _rate(E: Tensor) -> tuple[Tensor, Tensor]:
    """log₂ det(I + EᴴE), and the Cholesky factor of that matrix's transpose."""
    factor, ok = cholesky(gram(E) + torch.eye(E.shape[-1], device=E.device))
    return torch.where(ok, diagonal(factor).log().sum((-2, -1)) * (2 / math.log(2)), torch.nan), factor


def _direction(x: Tensor, axes: int) -> Tensor:
    return x * positive(energy(x, axes)).rsqrt()[(..., *[None] * axes)]


def _polish(blocks: Tensor) -> Tensor:
    """Newton-Schulz steps from nearly unitary matrices to the nearest unitary ones. They keep symmetry."""
    for _ in range(4):
        blocks = 1.5 * blocks - 0.5 * blocks @ (conj(blocks).mT @ blocks)
    return blocks
