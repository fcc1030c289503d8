"""The semi-blind receivers that a config or a saved model can name."""

from collections.abc import Callable

from torch import nn

from bdris_torch.receivers.closed_form import ClosedForm
from bdris_torch.receivers.gauss_newton import GaussNewton
from bdris_torch.receivers.hybrid import Hybrid
from bdris_torch.receivers.pakron import Pakron
from bdris_torch.receivers.tucker import Tucker
from bdris_torch.registry import named


def receivers() -> dict[str, Callable[..., nn.Module]]:
    built_in = {
        "tucker": Tucker,
        "pakron": Pakron,
        "hybrid": Hybrid,
        "closed_form": ClosedForm,
        "gauss_newton": GaussNewton,
    }
    return named("receiver", built_in)


def structure(receiver: object) -> str:
    """What the receiver fits, which decides the K that it needs."""
    return {Pakron: "pakron", ClosedForm: "closed_form"}.get(type(receiver), "tucker")
