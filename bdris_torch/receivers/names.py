"""The semi-blind receivers that a config or a saved model can name, and what can be told of any receiver."""

import inspect
from collections.abc import Callable
from typing import Any

from torch import nn

from bdris_torch.errors import BdrisError, choose
from bdris_torch.receivers.base import Iterative, Receiver
from bdris_torch.receivers.closed_form import ClosedForm
from bdris_torch.receivers.data_aided import DataAided
from bdris_torch.receivers.gauss_newton import GaussNewton
from bdris_torch.receivers.hybrid import Hybrid
from bdris_torch.receivers.pakron import Pakron
from bdris_torch.receivers.tucker import Tucker
from bdris_torch.receivers.wideband import Wideband
from bdris_torch.registry import accepted, construct, named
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
    if isinstance(receiver, Pakron):
        return "pakron"
    if isinstance(receiver, ClosedForm):
        return "closed_form"
    return "tucker"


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
    if not isinstance(receiver, nn.Module):
        return None
    total = None
    for child in receiver.children():
        if any(isinstance(module, Iterative) for module in child.modules()):
            layers = depth(child)
            if layers is None:
                return None
            total = (total or 0) + layers
    return total
