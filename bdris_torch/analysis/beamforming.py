"""Choose the scattering matrix for the data phase, and judge it."""

import math

import torch
from torch import Tensor

from bdris_torch.algebra import as_complex, cholesky, conj, diagonal, energy, gram, normalise, positive, widest
from bdris_torch.errors import BdrisError, require_count
from bdris_torch.fits.inputs import as_variance, per_trial

ASCENT_STEPS = 60


def rate(H: Tensor, G: Tensor, scattering: Tensor, noise_var: Tensor | float) -> Tensor:
    """log₂ det(I + EᴴE / noise_var) in bits per slot, for E = H·scattering·G and unit power on each antenna.

    H is (..., M_R, N) and G is one frame's, (..., N, M_T).
    """
    H, G = _one_frame(H, G)
    E = H @ as_complex(scattering, "scattering").to(H) @ G
    noise_std = as_variance(noise_var).sqrt().to(E.real)
    return _rate(E / noise_std[..., None, None])[0]


@torch.no_grad()
def steer(H: Tensor, G: Tensor, groups: int, noise_var: Tensor | float, *, reciprocal: bool = False) -> Tensor:
    """A scattering matrix (..., N, N), unitary in each group, that locally maximises `rate` for H and G.

    H and G may hold one unknown scale for each group. An uncalibrated estimate holds one for each element,
    and supports only `S @ steer(H @ S, G, N, noise_var)`. With `reciprocal` the matrix is also symmetric.
    """
    H, G = _one_frame(H, G)
    leading, N, given = H.shape[:-2], H.shape[-1], H.dtype
    require_count("groups", groups)
    if N % groups:
        raise BdrisError(f"N={N} elements do not split into {groups} groups; give the surface's own number.")
    (H, H_size, _), (G, G_size, _) = (normalise(x.to(widest(x)).reshape(-1, *x.shape[-2:])) for x in (H, G))
    noise_std = per_trial(as_variance(noise_var).sqrt().to(H.real), "noise_var", leading, 0)
    H = H * (H_size * G_size / noise_std).clamp(1e-6, 1e6)[:, None, None]
    by_group = G.unflatten(1, (groups, -1))

    def symmetric(blocks: Tensor) -> Tensor:
        return (blocks + blocks.mT) / 2 if reciprocal else blocks

    def assess(blocks: Tensor) -> tuple[Tensor, Tensor]:
        """The rate, and its gradient for each group's block."""
        E = H @ (blocks @ by_group).flatten(1, 2)
        value, factor = _rate(E)
        back = (conj(H).mT @ torch.cholesky_solve(E.mT, factor).mT).view(by_group.shape)
        return value, symmetric(back @ conj(by_group).mT)

    identity = torch.eye(N // groups, dtype=H.dtype, device=H.device)
    # The start is the unitary matrix nearest a gradient: the optimum itself with one antenna at each end.
    # The gradient has low rank, and a trace of the identity completes it symmetrically.
    slope = _direction(assess(identity.expand(len(H), groups, -1, -1))[1], 2)
    U, _, Vh = torch.linalg.svd(slope + torch.finfo(H.real.dtype).eps ** 0.45 * identity)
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
    spread = torch.eye(groups, device=H.device)[:, None, :, None]
    return (_polish(blocks).unsqueeze(3) * spread).reshape(*leading, N, N).to(given)


def _one_frame(H: Tensor, G: Tensor) -> tuple[Tensor, Tensor]:
    H, G = as_complex(H, "H"), as_complex(G, "G")
    if H.ndim < 2 or G.shape[:-1] != (*H.shape[:-2], H.shape[-1]):
        raise BdrisError(
            f"H is {tuple(H.shape)} and G is {tuple(G.shape)}; give (..., M_R, N) and one frame's (..., N, M_T)."
        )
    return H, G.to(H)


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
