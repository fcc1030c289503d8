"""Checking the list `learn`, which names the parts of a receiver and of a design that are to learn."""

from collections.abc import Sequence

from torch import nn

from bdris_torch.errors import BdrisError, unknown
from bdris_torch.experiments.settings import listed
from bdris_torch.experiments.training.losses import WITHOUT_RECEIVER
from bdris_torch.files.origin import DESIGN_PARTS
from bdris_torch.registry import remembered
from bdris_torch.solvers.detection import OF_THE_DETECTOR
from bdris_torch.solvers.tuning import LEARNABLE

RECEIVER_PARTS = (*LEARNABLE, *OF_THE_DETECTOR)


def require_known_parts(learn: Sequence[str]) -> None:
    for part in learn:
        if part not in (*RECEIVER_PARTS, *DESIGN_PARTS):
            raise unknown("entry of learn", part, (*RECEIVER_PARTS, *DESIGN_PARTS))


def design_parts(learn: Sequence[str], receiver: nn.Module, loss: object) -> list[str]:
    """The entries of `learn` that belong to the design. Any other must be one that the receiver can learn."""
    require_known_parts(learn)
    for part in learn:
        if part in DESIGN_PARTS:
            continue
        if loss in WITHOUT_RECEIVER:
            raise BdrisError(
                f"'{part}' cannot learn with loss={loss}, which calls no receiver. Drop it, or change the loss."
            )
        if part not in _receiver_parts(receiver):
            example = "DataAided" if part in OF_THE_DETECTOR else "Tucker"
            raise BdrisError(
                f"'{part}' cannot learn, since this receiver has no '{part}'. Drop it from learn, or take a receiver "
                f"that has it, as bd.{example}(layers=5, learn=['{part}']) does."
            )
    return [part for part in learn if part in DESIGN_PARTS]


def _receiver_parts(receiver: nn.Module) -> set[str]:
    """What the receiver, or any inside it, was built to learn."""
    parts = set(listed((remembered(receiver) or {}).get("learn", ())))
    for module in receiver.modules():
        parts.update(getattr(module, "learn", ()))
    return parts
