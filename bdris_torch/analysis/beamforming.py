"""Choose the scattering matrix for the data phase, and judge it."""

import math

import torch
from torch import Tensor

from bdris_torch import decompositions
from bdris_torch.algebra import as_complex, conj, diagonal, energy, gram, normalise, positive
from bdris_torch.errors import BdrisError
from bdris_torch.fidelity.inputs import as_variance, per_trial
from bdris_torch.solves import cholesky
from bdris_torch.system.structure import block_diagonal, require_groups

ASCENT_STEPS = 60


def rate(H: Tensor, G: Tensor, scattering: Tensor, noise_var: Tensor | float, *, water_filling: bool = False) -> Tensor:
    """log₂ det(I + EᴴE / noise_var) in bits per slot, for E = H·scattering·G.

    Args:
        H: (..., M_R, N).
        G: one frame's, (..., N, M_T). For a precoder F chosen from an estimate, give G·F.
        scattering: (..., N, N).
        noise_var: one number, or one for each trial.
        water_filling: the transmitter knows E and uses its `precoder`, which gives the capacity. Otherwise each
            antenna sends its own stream at unit power.
    """
    E = _link(H, G, scattering, noise_var)
    return _rate(E @ _water_filling(E) if water_filling else E)[0]


def precoder(H: Tensor, G: Tensor, scattering: Tensor, noise_var: Tensor | float) -> Tensor:
    """The water-filling precoder F, (..., M_T, M_T), for the link H·scattering·G. The arguments are those of `rate`.

    The transmitter sends F·x for symbols x of unit power. The columns of F are the link's modes, strongest first,
    and their powers add up to M_T. A mode that is too weak to be worth any power has a column of zeros.
    """
    return _water_filling(_link(H, G, scattering, noise_var))


@torch.no_grad()
def steer(
    H: Tensor,
    G: Tensor,
    groups: int,
    noise_var: Tensor | float,
    *,
    reciprocal: bool = False,
    water_filling: bool = False,
) -> Tensor:
    """A scattering matrix (..., N, N), unitary in each group, that locally maximises `rate` for H and G.

    H and G may hold one unknown scale for each group. An uncalibrated estimate under S·diag(p) holds one for each
    element, and supports only `S @ steer(H @ S, G, N, noise_var)`.

    Args:
        H: (..., M_R, N).
        G: one frame's, (..., N, M_T).
        groups: the surface's number of groups.
        noise_var: one number, or one for each trial.
        reciprocal: make the matrix symmetric too, so that a passive circuit can realise it.
        water_filling: maximise the rate with a `precoder`, in place of that with equal power.
    """
    H, G = _one_frame(H, G)
    leading, N, given = H.shape[:-2], H.shape[-1], H.dtype
    require_groups(N, groups)
    (H, H_size, _), (G, G_size, _) = (normalise(x.to(torch.complex128).reshape(-1, *x.shape[-2:])) for x in (H, G))
    noise_std = per_trial(as_variance(noise_var).sqrt().to(H.real), "noise_var", leading, 0)
    H = H * (H_size * G_size / noise_std).clamp(1e-6, 1e6)[:, None, None]
    by_group = G.unflatten(1, (groups, -1))

    def symmetric(blocks: Tensor) -> Tensor:
        return (blocks + blocks.mT) / 2 if reciprocal else blocks

    def assess(blocks: Tensor) -> tuple[Tensor, Tensor]:
        """The rate, and its gradient for each group's block."""
        E = H @ (blocks @ by_group).flatten(1, 2)
        sent = by_group
        if water_filling:  # the best precoder's own change adds nothing to the gradient
            F = _water_filling(E)
            E, sent = E @ F, by_group @ F.unsqueeze(1)
        value, factor = _rate(E)
        back = (conj(H).mT @ torch.cholesky_solve(E.mT, factor).mT).view(by_group.shape)
        return value, symmetric(back @ conj(sent).mT)

    identity = torch.eye(N // groups, dtype=H.dtype, device=H.device)
    # The start is the unitary matrix nearest a gradient: the optimum itself with one antenna at each end.
    # The gradient has low rank, and a trace of the identity completes it symmetrically.
    slope = _direction(assess(identity.expand(len(H), groups, -1, -1))[1], 2)
    U, _, Vh = decompositions.svd(slope + torch.finfo(H.real.dtype).eps ** 0.45 * identity)
    blocks = _polish(symmetric(U @ Vh))
    value, slope = assess(blocks)
    length = torch.full_like(value, 0.5)
    for _ in range(ASCENT_STEPS):
        tangent = _direction(slope - blocks @ conj(slope).mT @ blocks, 3)
        moved = _polish(symmetric(blocks + length[:, None, None, None] * tangent))
        new_value, new_slope = assess(moved)
        better = new_value > value
        blocks, slope = (
            torch.where(better[:, None, None, None], *pair) for pair in ((moved, blocks), (new_slope, slope))
        )
        value, length = (
            torch.maximum(value, new_value),
            (length * torch.where(better, 1.3, 0.4)).clamp_max(0.7),
        )
    return block_diagonal(_polish(blocks)).reshape(*leading, N, N).to(given)


def _one_frame(H: Tensor, G: Tensor) -> tuple[Tensor, Tensor]:
    H, G = as_complex(H, "H"), as_complex(G, "G")
    if H.ndim < 2 or G.shape[:-1] != (*H.shape[:-2], H.shape[-1]):
        raise BdrisError(
            f"H is {tuple(H.shape)} and G is {tuple(G.shape)}; give (..., M_R, N) and one frame's (..., N, M_T)."
        )
    return H, G.to(H)


def _link(H: Tensor, G: Tensor, scattering: Tensor, noise_var: Tensor | float) -> Tensor:
    """H·scattering·G at unit noise."""
    H, G = _one_frame(H, G)
    E = H @ as_complex(scattering, "scattering").to(H) @ G
    return E / as_variance(noise_var).sqrt().to(E.real)[..., None, None]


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
