"""Which layers of a receiver are in train mode while it learns. Dropout and batch normalisation depend on that."""

from torch import nn

KEPT_IN_EVAL = "_bdris_kept_in_eval"
"""An attribute of each layer that was in eval mode while its receiver was trained."""


def training_modes(receiver: nn.Module) -> dict[nn.Module, bool]:
    """For each module in the receiver, whether it is to be in train mode.

    Each keeps the mode that the user gave it. But `load` and `train` return the whole receiver in eval mode. Such a
    receiver goes back to train mode, except for its frozen networks and the layers that were in eval mode when it
    was last trained.
    """
    modes = {module: module.training for module in receiver.modules()}
    if receiver.training:
        return modes
    frozen = {part for module in receiver.modules() if _is_frozen(module) for part in module.modules()}
    for module in receiver.modules():
        if module not in frozen and not getattr(module, KEPT_IN_EVAL, False):
            modes[module] = True
    return modes


def enter_training(receiver: nn.Module) -> None:
    """Put each module in its mode for training, and remember those that the user keeps in eval mode."""
    chosen_by_user = receiver.training
    for module, is_training in training_modes(receiver).items():
        module.training = is_training
        if chosen_by_user:
            vars(module)[KEPT_IN_EVAL] = not is_training


def _is_frozen(module: nn.Module) -> bool:
    parameters = list(module.parameters())
    return bool(parameters) and not any(parameter.requires_grad for parameter in parameters)
