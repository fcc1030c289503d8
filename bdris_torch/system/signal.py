"""The noiseless signal of an ideal link."""

import torch
from torch import Tensor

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
    """(H·S)[r,n]·G[i,n,m], as (..., I, M_R, N, M_T): all that the data determine about the channels."""
    return (H @ S)[..., None, :, :, None] * G[..., :, None, :, :]


def transmit(channels: Tensor, X: Tensor, W: Tensor) -> Tensor:
    """Send the coded symbols through each block's end-to-end channel, (..., I, K, M_R, M_T)."""
    coded = channels * W[..., None, :, None, :]
    return (coded.flatten(-4, -2) @ X.mT).unflatten(-2, coded.shape[-4:-1])
