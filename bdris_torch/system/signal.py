"""The noiseless signal of an ideal link."""

from typing import NamedTuple

import torch
from torch import Tensor

from bdris_torch.algebra import as_complex, phasor
from bdris_torch.errors import BdrisError
from bdris_torch.shapes import can_broadcast
from bdris_torch.system.design import Design, Grouped, Scattering, absorb, segments


def received(H: Tensor, G: Tensor, X: Tensor, design: Design) -> Tensor:
    """Y[i,k] = H·Θ[k]·G[i]·diag(W[k])·Xᵀ, as (..., I, K, M_R, T)."""
    return transmit(links(H, G, design), X, design.W, fresh=design.fresh_symbols)


def links(H: Tensor, G: Tensor, design: Design) -> Tensor:
    """The end-to-end channel H·Θ[k]·G[i] of every block, (..., I, K, M_R, M_T)."""
    if isinstance(design, Grouped):
        A, G = absorb(design, H, G)
        seen = torch.einsum("...rqa,...kqan->...krqn", A.unflatten(-1, (design.scales, -1)), design.blocks)
        return torch.einsum("...krn,...inm->...ikrm", seen.flatten(-2), G)
    if isinstance(design, Scattering):
        A, G = absorb(design, H, G)
        return torch.einsum("...krn,...inm->...ikrm", torch.einsum("...ra,...kan->...krn", A, design.core), G)
    # The blocks come last in memory, which keeps the products here and in `transmit` long.
    runs, streams = [], (design.S.mT @ G if design.symmetric else G).movedim(-1, -3).unsqueeze(-2).contiguous()
    for blocks, S in segments(design):
        paths = streams * (H @ S)[..., None, None, :, :]
        runs.append((paths.flatten(-4, -2) @ design.P[..., blocks, :].mT).unflatten(-2, paths.shape[-4:-1]))
    return torch.cat(runs, dim=-1).movedim((-4, -1), (-1, -3))


def cascade(H: Tensor, G: Tensor, S: Tensor | Design) -> Tensor:
    """(H·S)[r,n]·G[i,n,m]: all that the data determine about the channels under the paper's design.

    Args:
        H: (..., M_R, N).
        G: (..., I, N, M_T).
        S: the design's static matrix, (N, N) or one for each trial, or the design. Give a symmetric design whole:
            it has Sᵀ·G for G.

    Returns:
        The channel through each element, (..., I, M_R, N, M_T).
    """
    H = as_complex(H, "H")
    G = as_complex(G, "G").to(H)
    static = as_complex(S.S if isinstance(S, Design) else S, "S").to(H)
    if H.ndim < 2 or G.ndim != H.ndim + 1 or static.shape[-2:] != (H.shape[-1], G.shape[-2]):
        raise BdrisError(
            f"H, G and S are {tuple(H.shape)}, {tuple(G.shape)} and {tuple(static.shape)}; "
            "give (..., M_R, N), (..., I, N, M_T) and (N, N)."
        )
    require_static_of_trials(static, H)
    if isinstance(S, Design) and S.symmetric:
        G = static.mT @ G
    return (H @ static)[..., None, :, :, None] * G[..., :, None, :, :]


def require_static_of_trials(S: Tensor, H: Tensor) -> None:
    """Refuse static matrices, (..., N, N), that are neither one for all of H, (..., M_R, N), nor one for each."""
    N = H.shape[-1]
    if S.shape[-2:] != (N, N) or not can_broadcast(S.shape[:-2], H.shape[:-2]):
        raise BdrisError(
            f"S is {tuple(S.shape)} and H is {tuple(H.shape)}, so S must be ({N}, {N}), or one such matrix for each "
            "trial. For one group's matrix S0, pass torch.block_diag(S0, ..., S0)."
        )


def transmit(channels: Tensor, X: Tensor, W: Tensor, *, fresh: bool = False) -> Tensor:
    """Send the coded symbols through each block's end-to-end channel, (..., I, K, M_R, M_T).

    X is (..., T, M_T), or (..., I, T, M_T) if each frame has `fresh` symbols.
    """
    coded = channels.movedim((-1, -3), (-4, -1)) * W.mT.contiguous()[..., None, None, :]  # (..., M_T, I, M_R, K)
    if fresh:
        Y = (X @ coded.transpose(-4, -3).flatten(-2)).unflatten(-1, coded.shape[-2:]).transpose(-4, -3)
    else:
        Y = (X @ coded.flatten(-3)).unflatten(-1, coded.shape[-3:])
    return Y.movedim((-4, -1), (-1, -3)).contiguous()


def transmit_blocks(channels: Tensor, X: Tensor, W: Tensor) -> Tensor:
    """Y[i,k] = channels[i,k]·diag(W[k])·X[i,k]ᵀ, for symbols that differ from block to block.

    `channels` is (..., I, K, M_R, M_T), X is (..., I, K, T, M_T) and W is (..., K, M_T). An I or a K of 1 serves all.
    """
    return (channels * W[..., None, :, None, :]) @ X.mT


def turns(offsets: Tensor, K: int, T: int, first_block: int = 0) -> Tensor:
    """e^(j·offset·(k·T + t)) for K blocks from `first_block` on, (..., K, T, M_T), of offsets (..., M_T)."""
    slots = torch.arange(first_block * T, (first_block + K) * T, device=offsets.device).view(K, T, 1)
    return phasor(slots * offsets[..., None, None, :])


class Transmission(NamedTuple):
    """What the users of a batch of trials send, which is the same on every path.

    Attributes:
        X: (trials, T, M_T), (trials, I, T, M_T) or (trials, I, K, T, M_T).
        offsets: radians a slot, (trials, M_T), or None.
    """

    X: Tensor
    offsets: Tensor | None = None

    def through(self, channels: Tensor, W: Tensor, first_block: int = 0) -> Tensor:
        """The noiseless signal, (..., I, K, M_R, T), of channels (..., I, K, M_R, M_T) under the code W."""
        X = self.X
        if X.ndim < channels.ndim and self.offsets is None:
            return transmit(channels, X, W, fresh=X.ndim == channels.ndim - 1)
        while X.ndim < channels.ndim:
            X = X.unsqueeze(-3)
        if self.offsets is not None:
            X = X * turns(self.offsets, W.shape[-2], X.shape[-2], first_block).unsqueeze(-4)
        return transmit_blocks(channels, X, W)
