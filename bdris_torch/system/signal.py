"""The noiseless signal of an ideal link."""

import torch
from torch import Tensor

from bdris_torch.algebra import as_complex
from bdris_torch.errors import BdrisError
from bdris_torch.system.design import Design, segments


def received(H: Tensor, G: Tensor, X: Tensor, design: Design) -> Tensor:
    """Y[i,k] = H·S·diag(P[k])·G[i]·diag(W[k])·Xᵀ, as (..., I, K, M_R, T)."""
    return transmit(links(H, G, design), X, design.W)


def links(H: Tensor, G: Tensor, design: Design) -> Tensor:
    """The end-to-end channel H·S·diag(P[k])·G[i] of every block, (..., I, K, M_R, M_T)."""
    runs = []
    for blocks, S in segments(design):
        paths = cascade(H, G, S).movedim(-2, -4)
        runs.append((design.P[..., blocks, :] @ paths.flatten(-3)).unflatten(-1, paths.shape[-3:]))
    return torch.cat(runs, dim=-4).transpose(-4, -3)


def cascade(H: Tensor, G: Tensor, S: Tensor) -> Tensor:
    """(H·S)[r,n]·G[i,n,m]: all that the data determine about the channels under the paper's design.

    Args:
        H: (..., M_R, N).
        G: (..., I, N, M_T).
        S: the design's static matrix, (N, N).

    Returns:
        The channel through each element, (..., I, M_R, N, M_T).
    """
    H = as_complex(H, "H")
    G, S = as_complex(G, "G").to(H), as_complex(S, "S").to(H)
    if H.ndim < 2 or G.ndim != H.ndim + 1 or S.shape != (H.shape[-1], G.shape[-2]):
        raise BdrisError(
            f"H, G and S are {tuple(H.shape)}, {tuple(G.shape)} and {tuple(S.shape)}; "
            "give (..., M_R, N), (..., I, N, M_T) and (N, N)."
        )
    return (H @ S)[..., None, :, :, None] * G[..., :, None, :, :]


def transmit(channels: Tensor, X: Tensor, W: Tensor) -> Tensor:
    """Send the coded symbols through each block's end-to-end channel, (..., I, K, M_R, M_T)."""
    coded = channels * W[..., None, :, None, :]
    return (coded.flatten(-4, -2) @ X.mT).unflatten(-2, coded.shape[-4:-1])
