"""Receivers and designs from their names, for evaluation, training and `bdris estimate` alike."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import torch
from torch import nn

from bdris_torch.errors import BdrisError, unknown
from bdris_torch.fidelity.inputs import leading_axes
from bdris_torch.files.designs import read_design
from bdris_torch.registry import accepted, construct
from bdris_torch.system.design import Design
from bdris_torch.system.designs import design_names


def build_receiver(
    name: str, factory: Callable[..., nn.Module], options: Mapping[str, Any], offered: Mapping[str, Any], seed: int
) -> nn.Module:
    """A receiver with the user's `options`, and with those of the `offered` ones that it takes.

    Weights that start at random follow from the seed, so that the same settings give the same receiver.
    """
    taken = {key: value for key, value in offered.items() if key in accepted(factory)}
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        return construct(name, factory, taken | dict(options))


def design_of(name: str) -> Design | str:
    """The name of a built-in or a registered design as it is, or the design in a file."""
    if name in design_names():
        return name
    if not isinstance(name, str) or not (Path(name).suffix or Path(name).exists()):
        raise unknown("design", name, [*design_names(), "a .npz or .mat file", "a name that a plugin registers"])
    design = read_design(name)
    if any(leading_axes(design)):
        raise BdrisError(f"'{name}' holds a design for each of its trials; a simulation needs one for all.")
    return design
