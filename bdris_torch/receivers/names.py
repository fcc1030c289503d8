"""The semi-blind receivers that a config or a saved model can name, and what can be told of any receiver."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

from torch import nn

from bdris_torch.errors import BdrisError, choose
from bdris_torch.receivers.base import Iterative, Receiver
from bdris_torch.receivers.closed_form import ClosedForm
from bdris_torch.receivers.covariance import CovarianceTucker
from bdris_torch.receivers.data_aided import DataAided
from bdris_torch.receivers.gauss_newton import GaussNewton
from bdris_torch.receivers.hybrid import Hybrid
from bdris_torch.receivers.modules import module_names
from bdris_torch.receivers.pakron import Pakron
from bdris_torch.receivers.tracker import Tracker
from bdris_torch.receivers.tucker import Tucker
from bdris_torch.receivers.wideband import Wideband
from bdris_torch.registry import accepted, construct, named, remembered
from bdris_torch.system.dimensions import System

OF_WIDEBAND = ("rounds", "window", "filter")


def receivers() -> dict[str, Callable[..., nn.Module]]:
    built_in = {
        "tucker": Tucker,
        "pakron": Pakron,
        "hybrid": Hybrid,
        "closed_form": ClosedForm,
        "gauss_newton": GaussNewton,
        "data_aided": DataAided,
        "wideband": wideband,
    }
    return named("receiver", built_in)


def wideband(*, around: str = "tucker", **options: Any) -> Wideband:
    """`Wideband` from plain options: its own, and those of the receiver that it goes `around`."""
    own = {key: options.pop(key) for key in OF_WIDEBAND if key in options}
    return Wideband(construct(around, choose("receiver", around, receivers()), options), **own)


def _takes_keywords(function: Any, names: list[str]) -> None:
    """Declare the keywords of a function with `**options`, so that configs and models are checked against them."""
    keywords = [inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY) for name in dict.fromkeys(names)]
    function.__signature__ = inspect.Signature(keywords)


_takes_keywords(wideband, ["around", *OF_WIDEBAND, *accepted(Tucker), *accepted(DataAided)])


def offered_by(system: System) -> dict[str, Any]:
    """The options that follow from a link's signal, for those receivers that take them."""
    return {"modulation": system.modulation, "around": "data_aided" if system.fresh_blocks else "tucker"}


def narrowband_of(receiver: Any) -> Any:
    """The receiver inside a `Wideband`, or any other as it is."""
    return receiver.receiver if isinstance(receiver, Wideband) else receiver


def structure(receiver: object) -> str:
    """What the receiver fits, which decides the K that it needs."""
    return "pakron" if isinstance(receiver, Pakron) else "closed_form" if isinstance(receiver, ClosedForm) else "tucker"


def is_data_aided(receiver: object) -> bool:
    """Whether it is `DataAided`, by name or as a module, or has one inside it."""
    if isinstance(receiver, nn.Module):
        return any(isinstance(module, DataAided) for module in receiver.modules())
    return receiver in ("data_aided", "pilots_only")


def require_signal(receiver: object, system: System) -> None:
    """Refuse a built-in receiver that is for another signal than this link's. A user's own may take any."""
    if isinstance(receiver, Wideband) and system.subcarriers is None:
        raise BdrisError(
            "Wideband joins subcarriers, but this link has none, so it would join the trials. Set system.subcarriers "
            "and system.spacing_hz."
        )
    receiver = narrowband_of(receiver)
    if is_data_aided(receiver) and not system.fresh_blocks:
        raise BdrisError(
            f"{type(receiver).__name__} is for new symbols in every block, but this link repeats them. Set "
            "system.fresh_symbols=block."
        )
    if system.fresh_blocks and isinstance(receiver, Receiver) and not is_data_aided(receiver):
        raise BdrisError(
            f"{type(receiver).__name__} needs the same symbols in all blocks of a frame, but here each block has its "
            "own. Take the receiver data_aided (in Python, DataAided)."
        )


def depth(receiver: object) -> int | None:
    """Its fixed number of sweeps, or the sum over the receivers inside it. None if it has none, or converges."""
    if isinstance(receiver, Iterative):
        return receiver.layers
    children = receiver.children() if isinstance(receiver, nn.Module) else ()
    parts = [part for part in children if any(isinstance(x, Iterative) for x in part.modules())]
    depths = [depth(part) for part in parts]
    return sum(filter(None, depths)) if depths and None not in depths else None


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
    kind, recipe = type(module), remembered(module)
    if recipe is None:
        name = next((name for name, factory in names.items() if factory is kind), kind.__name__)
        defaults = {key: option.default for key, option in inspect.signature(kind).parameters.items()}
        held = {key: getattr(module, key) for key in accepted(kind) if hasattr(module, key)}
        held = {key: value for key, value in held.items() if not (isinstance(value, nn.ModuleDict) and not value)}
        recipe = {"name": name} | {k: v for k, v in held.items() if k not in defaults or v is not defaults[k]}
    return {key: _plain(value, f"{key} of {kind.__name__}") for key, value in recipe.items()}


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
