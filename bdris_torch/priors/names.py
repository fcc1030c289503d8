"""A receiver's `priors` argument: modules or their names, shared or one for each layer."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from torch import nn

from bdris_torch.errors import BdrisError, choose, unknown
from bdris_torch.priors.base import Prior
from bdris_torch.priors.gaussian import GaussianPrior
from bdris_torch.priors.mixture import MixturePrior
from bdris_torch.priors.neural import NeuralPrior
from bdris_torch.priors.sparse import SparsePrior
from bdris_torch.registry import construct, named
from bdris_torch.system.dimensions import System

PLACES = ("H", "G", "X", "cascade")
OnePrior = nn.Module | str | Mapping[str, Any] | None
Priors = Mapping[str, OnePrior | Sequence[OnePrior]] | None


def priors() -> dict[str, Callable[..., nn.Module]]:
    """The priors that a config or a saved model can name."""
    built_in = {"gaussian": GaussianPrior, "mixture": MixturePrior, "sparse": SparsePrior, "neural": NeuralPrior}
    return named("prior", built_in)


def as_modules(given: Priors, layers: int | None) -> nn.ModuleDict:
    """A module for each place that has a prior, or a `ModuleList` with one entry for each layer."""
    if not isinstance(given, Mapping | nn.ModuleDict | None):
        raise BdrisError(f"priors is a {type(given).__name__}; say where it acts, as in priors={{'G': net}}.")
    modules = nn.ModuleDict()
    for place, prior in (given or {}).items():
        if place not in PLACES:
            raise unknown("place for a prior", place, PLACES)
        if isinstance(prior, list | tuple | nn.ModuleList):
            if len(prior) != layers:
                raise BdrisError(
                    f"There are {len(prior)} priors for {place}, but layers is {layers}. Give one for each layer "
                    "(None skips a layer), or a single one for all."
                )
            modules[place] = nn.ModuleList([None if one is None else _module(one, place) for one in prior])  # type: ignore[misc]
        elif prior is not None:
            modules[place] = _module(prior, place)
    return modules


def by_layer(modules: nn.ModuleDict, s: System) -> dict[str, list[nn.Module | None]]:
    """The priors of each place as a list over the layers, checked against the sizes of a signal."""
    rows: dict[str, list[nn.Module | None]] = {}
    for place, module in modules.items():
        rows[place] = list(module) if isinstance(module, nn.ModuleList) else [module]
        for prior in rows[place]:
            if isinstance(prior, Prior):
                prior.check(place, (s.M_R, s.N) if place == "H" else (s.N, s.M_T))
    return rows


def _module(prior: object, place: str) -> nn.Module:
    if isinstance(prior, str | Mapping):
        options = {"name": prior} if isinstance(prior, str) else dict(prior)
        name = options.pop("name", None)
        prior = construct(name, choose("prior (a plugin's needs --plugin)", name, priors()), options)
    if not isinstance(prior, nn.Module):
        raise BdrisError(f"The prior for {place} is {prior!r}; give an instance of nn.Module, or a registered name.")
    if isinstance(prior, Prior) and place not in ("H", "G"):
        raise BdrisError(f"A {type(prior).__name__} describes a channel, so it cannot act on {place}. Use H or G.")
    return prior
