"""The noise level, read from the signal alone and before any fit."""

import torch
from torch import Tensor

from bdris_torch.algebra import gram


def spare_noise(Y: Tensor, M_T: int) -> tuple[Tensor, int] | None:
    """The noise variance of each trial of Y (trials, I, K, M_R, T), and how many numbers it rests on.

    The symbols occupy M_T dimensions of a block's slots, whatever the surface does, and the others hold noise
    alone. None if there are no others.
    """
    rows = Y.flatten(1, 3)[..., : 4 * M_T + 8]
    count, slots = rows.shape[1:]
    if min(count, slots) <= M_T:
        return None
    spare = (count - M_T) * (slots - M_T)
    values = torch.linalg.eigvalsh(gram(rows))
    noise = values[:, : slots - M_T].sum(-1)
    return noise.clamp_min(torch.finfo(noise.dtype).eps * values[:, -1]) / spare, spare
