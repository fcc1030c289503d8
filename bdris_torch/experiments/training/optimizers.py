"""Optimisers by name, and the schedules of their learning rates."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import torch

from bdris_torch.errors import BdrisError, choose, require_count
from bdris_torch.experiments.settings import given
from bdris_torch.registry import accepted, named, require_clear_flags

Factory = Callable[..., torch.optim.Optimizer]
SCHEDULES: dict[str, Callable[[float], float]] = {
    "cosine": lambda done: (1 + math.cos(math.pi * done)) / 2,
    "linear": lambda done: 1 - done,
    "exponential": lambda done: 0.01**done,
    "constant": lambda done: 1.0,
}
"""The share of the full learning rate, given the share of the steps that is done."""


def optimizer_factory(optimizer: str | Mapping[str, Any] | Factory) -> Factory:
    """From a name, a mapping with a name and options, or anything that is called with the parameter groups."""
    if callable(optimizer):
        return optimizer
    options = given(optimizer) if isinstance(optimizer, Mapping) else {"name": optimizer}
    built_in = {"adam": torch.optim.Adam, "adamw": torch.optim.AdamW, "sgd": torch.optim.SGD}
    name = options.pop("name", "adam")
    factory = choose("optimizer", name, named("optimizer", built_in))
    if "lr" in options:
        raise BdrisError("The receiver and the design have a learning rate each. Set train.lr and train.design_lr.")
    for option in options:
        choose(f"option of {name}", option, dict.fromkeys(key for key in accepted(factory)[1:] if key != "lr"))
    require_clear_flags(factory, options)
    made = partial(factory, **{key: _plain(value) for key, value in options.items()})
    try:
        made([{"params": [torch.zeros(1, 1, requires_grad=True)], "lr": 0.1}])
    except (ValueError, TypeError, IndexError, RuntimeError) as error:
        raise BdrisError(f"The optimizer {name} refuses {options} ({error}). Change its options.") from error
    return made


def rate_schedule(name: str, warmup: int) -> Callable[[int, int], float]:
    """The share of the full rate at a step of a run of so many steps, after a linear rise over `warmup` steps."""
    require_count("warmup", warmup, low=0)
    choose("schedule", name, SCHEDULES)
    return partial(_share, name, int(warmup))


def _plain(option: Any) -> Any:
    """An option as an optimiser takes it and as a checkpoint can hold it: with tuples, and Python's own numbers."""
    if isinstance(option, np.generic | np.ndarray):
        option = option.tolist()
    return tuple(map(_plain, option)) if isinstance(option, list | tuple) else option


def _share(name: str, warmup: int, step: int, steps: int) -> float:
    return min(1, (step + 1) / (warmup + 1)) * SCHEDULES[name](min(1, step / steps))
