"""The numbers that an unfolded receiver learns, and how they are stored."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from bdris_torch.errors import BdrisError, unknown
from bdris_torch.solvers.bayes import AssumedNoise
from bdris_torch.solvers.updates import NO_RIDGE, Ridge

LEARNABLE = ("step", "ridge", "momentum", "decisions", "start")


class Tuning(NamedTuple):
    """The numbers of one factor in one layer. None stands for the classical value, and leaves its rule out."""

    step: Tensor | None = None
    momentum: Tensor | None = None
    ridge: Ridge = NO_RIDGE
    assumed_noise: AssumedNoise = AssumedNoise()


class LayerTuning(NamedTuple):
    """The `Tuning` of each factor, and the weight and the temperature of the soft decisions. PAKRON's Ω has A's."""

    A: Tuning
    X: Tuning
    G: Tuning
    decisions: tuple[Tensor, Tensor] | None


def learnable_values(learn: Sequence[str], rows: int, factors: str) -> nn.ParameterDict:
    """The parameters, all zero, which stands for the classical values. Each has a row for each layer.

    - "step" holds α − 1, and "momentum" β, in a column for each of the `factors`.
    - "ridge" has two columns for A and two for G: the asinh of what is added to each weight of a `Ridge`.
    - "decisions" holds the weight of the soft decisions, and the logarithm of their temperature.
    - "start" is one number, the asinh of the weight of the start's whitening filter.
    """
    for name in learn:
        if name not in LEARNABLE:
            raise unknown("quantity to learn", name, LEARNABLE)
    if learn and not rows:
        raise BdrisError("Learning one value for each layer needs a depth. Give layers, or shared=True.")
    shapes = {
        "step": (rows, len(factors)),
        "momentum": (rows, len(factors)),
        "ridge": (rows, 4),
        "decisions": (rows, 2),
        "start": (1, 1),
    }
    return nn.ParameterDict({name: nn.Parameter(torch.zeros(shapes[name])) for name in learn})


def whitening_weight(learned: Mapping[str, Tensor]) -> Tensor | None:
    """The learned weight of the start's filter, if there is one."""
    if "start" not in learned:
        return None
    return _magnitude(learned["start"][0].sinh())


def layer_tunings(learned: Mapping[str, Tensor], ridge: float, factors: str) -> list[LayerTuning]:
    """The numbers of each layer, from the receiver's `ridge` and its parameters. There is always at least one layer."""
    layers = max([1, *(len(values) for name, values in learned.items() if name != "start")])
    classical = Tuning(ridge=Ridge(ridge or None))
    tunings = [{"A": classical, "X": Tuning(), "G": classical} for _ in range(layers)]

    if "step" in learned:
        for layer, factor, step in _entries(1 + learned["step"], factors):
            tunings[layer][factor] = tunings[layer][factor]._replace(step=step)
    if "momentum" in learned:
        for layer, factor, momentum in _entries(learned["momentum"], factors):
            tunings[layer][factor] = tunings[layer][factor]._replace(momentum=momentum)
    if "ridge" in learned:
        weights = learned["ridge"].sinh()  # which reaches large weights in few steps
        on_noise = _entries(_magnitude(ridge + weights[:, ::2]), "AG")
        on_model_error = _magnitude(weights[:, 1::2]).flatten().unbind()
        temperatures = learned["ridge"][:, ::2].exp().flatten().unbind()
        for (layer, factor, first), second, temperature in zip(on_noise, on_model_error, temperatures, strict=True):
            tuning = tunings[layer][factor]._replace(ridge=Ridge(first, second))
            tunings[layer][factor] = tuning._replace(assumed_noise=AssumedNoise(temperature, second))

    decisions: list[tuple[Tensor, Tensor] | None] = [None] * layers
    if "decisions" in learned:
        weight, log_temperature = learned["decisions"].unbind(1)
        decisions = list(zip(weight.unbind(), log_temperature.exp().unbind(), strict=True))
    return [LayerTuning(of["A"], of["X"], of["G"], pair) for of, pair in zip(tunings, decisions, strict=True)]


def _entries(table: Tensor, factors: str) -> list[tuple[int, str, Tensor]]:
    """Each entry of a table with a row for each layer and a column for each factor, with its layer and its factor."""
    entries = table.flatten().unbind()  # one call, whose backward pass is also one
    return [(place // len(factors), factors[place % len(factors)], entry) for place, entry in enumerate(entries)]


def _magnitude(weight: Tensor) -> Tensor:
    """|weight|, but with a slope at zero, so that a weight can learn its way up from there."""
    return torch.where(weight < 0, -weight, weight)
