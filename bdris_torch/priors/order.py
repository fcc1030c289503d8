"""The order of stored samples, which must not decide what a prior learns.

A fit holds out the last tenth of its samples, and may read only the first few thousand. That is fair if the samples
are in random order. A site is often stored area by area, and whole areas would then never be learned.
"""

import math

import torch
from jaxtyping import Complex, Float, Int
from torch import Tensor

from bdris_torch.algebra import energy, power, unit
from bdris_torch.system.randomness import Random

RUN = 8
"""So many samples in a row may belong together, as the frames of one trial do. They stay together in a shuffle, so
that a sample is seldom held out while its twin is learned from."""
SIGNIFICANT = 5
"""The standard errors by which neighbours must be more alike than random pairs."""
MOST_ENTRIES = 1 << 22
"""The test compares pairs of samples until it has read so many entries, but at least `FEWEST_PAIRS`."""
FEWEST_PAIRS = 1000


def in_random_order(samples: Complex[Tensor, "count rows columns"]) -> Complex[Tensor, "count rows columns"]:
    """The samples as they are if their order looks random, and otherwise shuffled."""
    if is_ordered(samples):
        return samples[shuffled(len(samples))]
    return samples


def first_of(samples: Complex[Tensor, "count rows columns"], most: int) -> Complex[Tensor, "kept rows columns"]:
    """At most so many of the samples, which stand for them all."""
    if len(samples) <= most:
        return samples
    return in_random_order(samples)[:most]


def shuffled(count: int) -> Int[Tensor, " count"]:
    """A fixed random order of so many samples, in runs of `RUN`."""
    keys = Random("order of samples").uniform(math.ceil(count / RUN))
    return keys.repeat_interleave(RUN)[:count].argsort(stable=True)


def is_ordered(samples: Complex[Tensor, "count rows columns"]) -> bool:
    """Whether samples that are stored `RUN` places apart are more alike than random pairs, in direction or power."""
    x, count = samples.flatten(1), len(samples)
    if count < 3 * RUN:
        return False
    pairs = min(count - RUN, max(FEWEST_PAIRS, MOST_ENTRIES // x.shape[1]))
    first = torch.arange(pairs) * (count - RUN) // pairs
    strangers = (first + 1 + Random("pairs of samples").integers(count - 1, pairs)) % count

    near = _likeness(x[first], x[first + RUN])
    far = _likeness(x[first], x[strangers])
    difference = near.mean(0) - far.mean(0)
    standard_error = ((near.var(0) + far.var(0)) / pairs).sqrt()
    return bool((difference > SIGNIFICANT * standard_error + 1e-6).any())


def _likeness(x: Complex[Tensor, "pairs side"], y: Complex[Tensor, "pairs side"]) -> Float[Tensor, "pairs 2"]:
    """Two measures from 0 to 1 for each pair: |⟨x, y⟩|² / (‖x‖²·‖y‖²), and the smaller energy over the larger."""
    direction = power((unit(x) * unit(y).conj()).sum(1))
    energies = torch.stack([energy(x), energy(y)]) + torch.finfo(x.dtype).tiny
    return torch.stack([direction, energies.amin(0) / energies.amax(0)], dim=1)
