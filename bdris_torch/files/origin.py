"""What a receiver remembers of its training, so that a saved model and a table of results can state it."""

from typing import Any

import torch
from torch import Tensor, nn

from bdris_torch.system.design import Design, Scattering
from bdris_torch.system.hardware import Hardware
from bdris_torch.system.simulator import Simulator

DESIGN_PARTS = ("P", "Theta", "W", "calibration")
"""The entries of `learn` that belong to the design."""

REMEMBERED = ("bdris_config", "bdris_design", "bdris_hardware")
"""The attributes that `remember_training` sets."""


def remember_training(
    receiver: nn.Module, config: dict[str, Any], design: Design | None, hardware: Hardware | None
) -> None:
    """Keep with a receiver the settings, the design and the hardware that it was trained with."""
    vars(receiver).update(zip(REMEMBERED, (config, design, hardware), strict=True))


def trained_config(receiver: object) -> dict[str, Any]:
    """How a receiver was trained, if it comes from training or from a file."""
    return getattr(receiver, "bdris_config", {})


def trained_hardware(receiver: object) -> Hardware | None:
    return getattr(receiver, "bdris_hardware", None)


def learned_a_design(receiver: object) -> bool:
    return any(part in DESIGN_PARTS for part in trained_config(receiver).get("learn") or ())


def name_of_design(receiver: object, design: Design) -> str:
    """What results call a design that comes with a receiver: "learned", the name that it kept, or else "own"."""
    if not _is_same(design, getattr(receiver, "bdris_design", None)):
        return "own"
    name = "learned" if learned_a_design(receiver) else trained_config(receiver).get("design") or "own"
    return "random_fixed" if name == "random" else name


def design_settings(receiver: object, design: Design, simulator: Simulator | None) -> dict[str, Any]:
    """What a model's config says of its design, which need not be the one that the receiver was trained with."""
    config = trained_config(receiver)
    if _is_same(design, getattr(receiver, "bdris_design", None)):
        return {"design": config.get("design")}
    named = simulator and isinstance(simulator.design, str) and _is_same(design, simulator.fixed_design)
    learn = [part for part in config.get("learn") or () if part not in DESIGN_PARTS]
    return {"design": simulator.design if simulator and named else "own", "learn": learn}


def _is_same(design: Design, other: Design | None) -> bool:
    """To single precision."""
    return other is not None and are_alike(design, other, 1e-5)


def are_alike(first: Design, second: Design, tolerance: float) -> bool:
    """Whether two designs do the same. The paper's form is compared by its parts, since its matrices can be huge."""
    if not are_close(first.W, second.W, tolerance):
        return False
    if isinstance(first, Scattering) or isinstance(second, Scattering):
        return are_close(first.scattering, second.scattering, tolerance)
    if (first.symmetric, first.cal_blocks, first.groups) != (second.symmetric, second.cal_blocks, second.groups):
        return False
    return are_close(first.P, second.P, tolerance) and are_close(first.S, second.S, tolerance)


def are_close(first: Tensor, second: Tensor, tolerance: float) -> bool:
    """Whether two tensors have one shape, and differ nowhere by more than the tolerance."""
    return first.shape == second.shape and torch.allclose(first, second.to(first), rtol=0, atol=tolerance)
