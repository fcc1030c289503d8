"""What the surface does while the pilot-assisted baselines are trained."""

import torch
from torch import Tensor

from bdris_torch.errors import require_count
from bdris_torch.system.designs import dft_matrix
from bdris_torch.system.dimensions import MAX_ENTRIES, System
from bdris_torch.system.randomness import Random


def pilot_training(system: System, blocks: int | None = None, seed: int = 0) -> Tensor:
    """Unitary training for a group-connected surface, (blocks, Q, n, n).

    For a multiple of N²/Q blocks (once by default) it is orthogonal: a Q-point DFT across the groups times
    the n² shift-and-modulate matrices. For any other number it is random.
    """
    Q, n = system.Q, system.N // system.Q
    full = Q * n * n
    blocks = full if blocks is None else blocks
    require_count("The number of training blocks", blocks, high=MAX_ENTRIES // 4 // full)
    if blocks % full:
        return Random(seed, "training", dtype=torch.complex128).unitary(blocks, Q, n, n)
    shifts = torch.stack([torch.eye(n).roll(places, 0) for places in range(n)])
    basis = (shifts[:, None] * dft_matrix(n)[:, None]).flatten(0, 1)
    return (dft_matrix(Q)[:, None, :, None, None] * basis[:, None]).flatten(0, 1).repeat(blocks // full, 1, 1, 1)
