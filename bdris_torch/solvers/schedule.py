"""The numbers and the priors of each layer. A classical receiver and an unfolded one differ in nothing else."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from bdris_torch.errors import BdrisError, unknown
from bdris_torch.modes import memoised
from bdris_torch.priors.base import Prior
from bdris_torch.priors.symbols import Decisions
from bdris_torch.system.symbols import Constellation

LEARNABLE = ("step", "ridge", "momentum", "decisions", "start")


class Rule(NamedTuple):
    """How one factor moves in one layer: x ← x + step·(x̂ − x) + momentum·(its previous move).

    x̂ minimises the residual energy plus (ridge·noise + misfit·(the residual in excess of the noise))·‖x‖², and then
    passes through the prior. None leaves a term out. A `Prior` takes the place of the ridge, and is weighed against
    temperature·noise + misfit·(that excess).
    """

    step: Tensor | None = None
    momentum: Tensor | None = None
    ridge: Tensor | float | None = None
    misfit: Tensor | None = None
    prior: nn.Module | None = None
    temperature: Tensor | None = None


class Layer(NamedTuple):
    """One sweep. PAKRON uses the rule of A for Ω."""

    A: Rule
    X: Rule
    G: Rule
    decisions: Decisions | None
    cascade: nn.Module | None


def learnable_values(learn: Sequence[str], rows: int, factors: str) -> nn.ParameterDict:
    """Offsets from the classical values, all zero: so many rows, and a column for each of the `factors`.

    The ridge has two columns for each channel (on the noise, on the misfit), and decisions a weight and a temperature.
    """
    for name in set(learn) - set(LEARNABLE):
        raise unknown("quantity to learn", name, LEARNABLE)
    if learn and not rows:
        raise BdrisError("Learning one value for each layer needs a depth. Give layers, or shared=True.")
    shapes = {"ridge": (rows, 4), "decisions": (rows, 2), "start": (1, 1)}
    return nn.ParameterDict({name: nn.Parameter(torch.zeros(shapes.get(name, (rows, len(factors))))) for name in learn})


class Schedule:
    """The layers of one call, in its precision and on its device. The last one repeats for ever.

    Attributes:
        whitening: the learned weight of the start's filter, or None.
        has_momentum, has_decisions: whether a sweep must remember its moves, and X before it was decided.
        has_prior: whether a `Prior` is in any layer.
        reads_noise: whether any layer uses the noise variance.
        is_bare: whether the layers are least squares and a step size, which no scale of the factors affects.
    """

    def __init__(
        self,
        like: Tensor,
        *,
        factors: str = "AXG",
        ridge: float = 0.0,
        learned: Mapping[str, Tensor] | None = None,
        priors: Mapping[str, Sequence[nn.Module | None]] | None = None,
        alphabet: Constellation | None = None,
    ) -> None:
        values = {name: value.to(like.device, like.real.dtype) for name, value in (learned or {}).items()}
        self.ridge, self.priors = ridge, dict(priors or {})
        self.whitening = _mirrored(values.pop("start")[0].sinh()) if "start" in values else None
        self.has_momentum, self.has_decisions = "momentum" in values, "decisions" in values or "X" in self.priors
        self.has_prior = any(isinstance(prior, Prior) for row in self.priors.values() for prior in row)
        self.reads_noise = bool(ridge or self.priors) or "ridge" in values or "decisions" in values
        self.is_bare = not (self.reads_noise or self.has_momentum)

        # One sequence over the layers for each number of each factor, such as ("G", "step").
        columns: dict[tuple[str, str], Sequence] = {(name, "ridge"): [ridge or None] for name in "AG"}
        columns |= {("A" if name == "H" else name, "prior"): row for name, row in self.priors.items()}
        if "step" in values:
            columns |= _by_column([(name, "step") for name in factors], 1 + values["step"])
        if "momentum" in values:
            columns |= _by_column([(name, "momentum") for name in factors], values["momentum"])
        if "ridge" in values:
            weights = values["ridge"].sinh()  # which reaches large weights in few steps
            columns |= _by_column([(name, "ridge") for name in "AG"], _mirrored(ridge + weights[:, ::2]))
            columns |= _by_column([(name, "misfit") for name in "AG"], _mirrored(weights[:, 1::2]))
            if self.has_prior:
                columns |= _by_column([(name, "temperature") for name in "AG"], values["ridge"][:, ::2].exp())
        if "decisions" in values and alphabet:
            weight, logarithm = values["decisions"].unbind(1)
            pairs = zip(weight.unbind(), logarithm.exp().unbind(), strict=True)
            columns["X", "decisions"] = [Decisions(alphabet, *pair) for pair in pairs]
        self._layers = [_layer(columns, index) for index in range(max([len(row) for row in columns.values()]))]

    def layer(self, index: int) -> Layer:
        return self._layers[min(index, len(self._layers) - 1)]


@memoised
def classical(ridge: float) -> Schedule:
    """With nothing learned and no priors, which suits any precision and device."""
    return Schedule(torch.empty(0), ridge=ridge)


def _by_column(keys: list[tuple[str, str]], table: Tensor) -> dict[tuple[str, str], Sequence]:
    entries = table.flatten().unbind()
    return {key: entries[column :: len(keys)] for column, key in enumerate(keys)}


def _layer(columns: dict[tuple[str, str], Sequence], index: int) -> Layer:
    now: dict[str, dict[str, Any]] = {"A": {}, "X": {}, "G": {}, "cascade": {}}
    for (name, field), row in columns.items():
        now[name][field] = row[min(index, len(row) - 1)]
    decisions = now["X"].pop("decisions", None)
    return Layer(Rule(**now["A"]), Rule(**now["X"]), Rule(**now["G"]), decisions, now["cascade"].get("prior"))


def _mirrored(weight: Tensor) -> Tensor:
    """|weight|, but with a slope at zero, so that a weight can learn its way up from there."""
    return torch.where(weight < 0, -weight, weight)
