"""A receiver's `priors` and `updates`: modules or their names, one for all layers or one for each."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from torch import nn

from bdris_torch.errors import BdrisError, choose, unknown
from bdris_torch.priors.base import Prior, shape_of_draw
from bdris_torch.priors.gaussian import GaussianPrior
from bdris_torch.priors.mixture import MixturePrior
from bdris_torch.priors.neural import NeuralPrior
from bdris_torch.priors.sparse import SparsePrior
from bdris_torch.registry import construct, named
from bdris_torch.solvers.custom import IterativeSolve
from bdris_torch.system.dimensions import System

PLACES = {"prior": ("H", "G", "X", "cascade"), "update": ("H", "X", "G")}
BUILT_IN: dict[str, dict[str, Callable[..., nn.Module]]] = {
    "prior": {"gaussian": GaussianPrior, "mixture": MixturePrior, "sparse": SparsePrior, "neural": NeuralPrior},
    "update": {"iterative": IterativeSolve},
}
OneModule = nn.Module | str | Mapping[str, Any] | None
Modules = Mapping[str, OneModule | Sequence[OneModule]] | None


def module_names(kind: str) -> dict[str, Callable[..., nn.Module]]:
    """The modules of the kind "prior" or "update" that a config or a saved model can name."""
    return named(kind, BUILT_IN[kind])


def as_modules(kind: str, given: Modules, layers: int | None) -> nn.ModuleDict:
    """A module for each place that has one, or a `ModuleList` with an entry for each layer."""
    if not isinstance(given, Mapping | nn.ModuleDict | None):
        raise BdrisError(f"{kind}s is a {type(given).__name__}; say where it acts, as in {kind}s={{'G': net}}.")
    modules = nn.ModuleDict()
    for place, chosen in (given or {}).items():
        if place not in PLACES[kind]:
            raise unknown(f"place for {_a(kind)}", place, PLACES[kind])
        if isinstance(chosen, list | tuple | nn.ModuleList):
            modules[place] = _for_each_layer(kind, place, list(chosen), layers)
        elif chosen is not None:
            modules[place] = as_module(kind, place, chosen)
    return modules


def by_layer(modules: nn.ModuleDict) -> dict[str, list[nn.Module | None]]:
    """The modules of each place as a list over the layers. A list of one serves all layers."""
    return {place: list(x) if isinstance(x, nn.ModuleList) else [x] for place, x in modules.items()}


def check_modules(priors: nn.ModuleDict, updates: nn.ModuleDict, s: System) -> None:
    """Refuse a built-in prior that does not suit the sizes of a signal, or whose solve is to be iterative."""
    if not priors:
        return
    iterative = {place for place, row in by_layer(updates).items() if any(isinstance(x, IterativeSolve) for x in row)}
    for place, row in by_layer(priors).items():
        for prior in row:
            if not isinstance(prior, Prior):
                continue
            shape = (s.M_R, s.N) if place == "H" else (s.N, s.M_T)
            prior.check(place, shape_of_draw(prior, place, shape))
            if place in iterative:
                raise BdrisError(
                    f"The {type(prior).__name__} for {place} solves that step itself, exactly, so the update of "
                    f"{place} cannot be iterative. Drop one of the two."
                )


def _for_each_layer(kind: str, place: str, chosen: list[Any], layers: int | None) -> nn.ModuleList:
    if len(chosen) != layers or not chosen:
        raise BdrisError(
            f"There are {len(chosen)} {kind}s for {place}, but layers is {layers}. Give one for each layer "
            "(None skips a layer), or a single one for all."
        )
    modules: list[Any] = [None if one is None else as_module(kind, place, one) for one in chosen]
    return nn.ModuleList(modules)


def as_module(kind: str, place: str, chosen: object) -> nn.Module:
    """One prior or update, which is given as a module, as a name, or as a dict of "name" and options."""
    if isinstance(chosen, str | Mapping):
        options = {"name": chosen} if isinstance(chosen, str) else dict(chosen)
        name = options.pop("name", None)
        chosen = construct(name, choose(f"{kind} (a plugin's needs --plugin)", name, module_names(kind)), options)
    if not isinstance(chosen, nn.Module):
        raise BdrisError(f"The {kind} for {place} is {chosen!r}; give an instance of nn.Module, or a registered name.")
    if isinstance(chosen, Prior) and kind == "update":
        raise BdrisError(f"A {type(chosen).__name__} is a prior, not an update. Give it as priors={{'{place}': ...}}.")
    if isinstance(chosen, Prior) and place not in ("H", "G"):
        raise BdrisError(f"A {type(chosen).__name__} describes a channel, so it cannot act on {place}. Use H or G.")
    return chosen


def _a(kind: str) -> str:
    return "an update" if kind == "update" else "a prior"
