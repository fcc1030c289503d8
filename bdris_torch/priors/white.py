"""The ridge: a white Gaussian prior on both channels."""

import torch
from torch import Tensor

from bdris_torch.algebra import power
from bdris_torch.fidelity.factors import group_energy
from bdris_torch.fidelity.problem import Problem
from bdris_torch.shapes import Numbers, Weights


def white_ridge(problem: Problem, noise: Numbers) -> Weights:
    """The noise variance over that of an entry of A or G."""
    return (noise * problem.signal_share(noise).rsqrt()).view(-1, 1, 1)


def symbol_ridge(problem: Problem, noise: Numbers) -> Weights:
    """The noise variance over that of a symbol, which is taken to be as strong as a pilot, and then some more.

    A ridge on G rewards larger symbols, since they need a smaller G. Integrating G out would take that reward back,
    and the second term stands in for that.
    """
    s = problem.system
    weight = 1 + s.I * s.N * s.M_T / (s.T * s.streams)
    return weight * noise[:, None, None] / power(problem.pilots).mean((1, 2), keepdim=True)


@torch.no_grad()
def least_penalty(left: Tensor, right: Tensor, size: int) -> Numbers:
    """‖left‖² + ‖right‖² at the best split of the scale of each run of `size` columns.

    Along a flat valley it is this that falls while the residual stands still.
    """
    in_left, in_right = (group_energy(x, left.shape[-1], left.shape[-1] // size).sqrt() for x in (left, right))
    return 2 * (in_left * in_right).sum((1, 2))
