"""The ridge: a white Gaussian prior on both channels."""

import torch
from torch import Tensor

from bdris_torch.algebra import power
from bdris_torch.fits.problem import Problem
from bdris_torch.shapes import Numbers, Weights


def white_ridge(problem: Problem, noise: Numbers) -> Weights:
    """The noise variance over that of an entry of A or G."""
    return (noise * problem.signal_share(noise).rsqrt())[:, None, None]


@torch.no_grad()
def least_penalty(left: Tensor, right: Tensor) -> Numbers:
    """‖left‖² + ‖right‖² at the best split of each column's scale between the two.

    Along a flat valley it is this that falls while the residual stands still.
    """
    return 2 * (power(left).sum(1).sqrt() * power(right).sum(1).sqrt()).sum(-1)
