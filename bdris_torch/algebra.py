"""Batched complex linear algebra that never raises for one bad matrix and never reads the device."""

import torch
from torch import Tensor

from bdris_torch.errors import BdrisError


def as_complex(value: object, name: str) -> Tensor:
    """`value` as a complex tensor: double precision stays double, and everything else becomes single."""
    if not isinstance(value, Tensor):
        try:
            value = torch.asarray(value.copy() if hasattr(value, "copy") else value)
        except (TypeError, ValueError, RuntimeError) as error:
            raise BdrisError(
                f"{name} is a {type(value).__name__}; give a tensor or a numeric array."
            ) from error
    double = value.dtype in (torch.float64, torch.complex128)
    return value.to(torch.complex128 if double else torch.complex64)
