"""A receiver as plain data, from which a model file makes it again."""

import inspect
from collections.abc import Mapping
from typing import Any

from torch import nn

from bdris_torch.errors import BdrisError
from bdris_torch.receivers.covariance import CovarianceTucker
from bdris_torch.receivers.modules import module_names
from bdris_torch.receivers.names import OF_WIDEBAND, receivers
from bdris_torch.receivers.tracker import Tracker
from bdris_torch.receivers.wideband import Wideband
from bdris_torch.registry import accepted, remembered


def recipe_of(receiver: nn.Module) -> dict[str, Any]:
    """The name and the options that make this receiver again, with its priors, as plain data.

    A class that was not registered goes by its own name, with the options that it keeps as attributes.
    """
    if type(receiver) is Wideband:
        inner = recipe_of(receiver.receiver)
        own = {key: _plain(getattr(receiver, key), key) for key in OF_WIDEBAND}
        return inner | own | {"name": "wideband", "around": inner["name"]}
    if type(receiver) is Tracker:
        raise BdrisError("A Tracker has no weights for a model file to hold. To keep what it knows, pickle its state.")
    if type(receiver) is CovarianceTucker:
        raise BdrisError(
            "A CovarianceTucker has no name to be stored under. Store the same receiver as "
            "Tucker(priors={'H': GaussianPrior(R_H), 'G': GaussianPrior(R_G)}, exact=True)."
        )
    return _recipe(receiver, receivers())


def prior_recipe(prior: nn.Module) -> dict[str, Any]:
    """As `recipe_of`, for a prior or an update."""
    return _recipe(prior, module_names("update") | module_names("prior"))


def _recipe(module: nn.Module, names: Mapping[str, Any]) -> dict[str, Any]:
    kind = type(module)
    recipe = remembered(module)
    if recipe is None:
        name = next((name for name, factory in names.items() if factory is kind), kind.__name__)
        recipe = {"name": name} | _changed_options(module)
    return {key: _plain(value, f"{key} of {kind.__name__}") for key, value in recipe.items()}


def _changed_options(module: nn.Module) -> dict[str, Any]:
    """The keywords of its class that a module keeps as attributes, less those that have their defaults."""
    parameters = inspect.signature(type(module)).parameters
    options = {}
    for key in accepted(type(module)):
        if not hasattr(module, key):
            continue
        value = getattr(module, key)
        is_default = key in parameters and value is parameters[key].default
        is_empty = isinstance(value, nn.ModuleDict) and not value
        if not (is_default or is_empty):
            options[key] = value
    return options


def _plain(value: Any, name: str) -> Any:
    if isinstance(value, Mapping | nn.ModuleDict):
        return {key: _plain(part, name) for key, part in value.items()}
    if isinstance(value, list | tuple | nn.ModuleList):
        return [_plain(part, name) for part in value]
    if isinstance(value, nn.Module):
        return prior_recipe(value)
    value = value.item() if getattr(value, "ndim", None) == 0 else value
    if not isinstance(value, str | int | float | None):
        raise BdrisError(
            f"The option {name} is a {type(value).__name__}, but a model file holds options as numbers, text and "
            "lists. Keep it as a buffer or a parameter, and make the module from plain options."
        )
    return value
