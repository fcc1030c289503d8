"""`Tensor.to` for objects that hold both complex and real tensors, such as a design or a batch."""

from typing import Any

import torch
from torch import Tensor

from bdris_torch.errors import BdrisError

_SINGLE = (torch.float32, torch.complex64)
_DOUBLE = (torch.float64, torch.complex128, float, complex)


def converted(x: Tensor, args: tuple[Any, ...], kwargs: dict[str, Any], *, real: bool = False) -> Tensor:
    """`x.to(*args, **kwargs)`, where a dtype among the arguments gives only the precision.

    The result is complex unless `real` is set. So torch.float64 stands for complex128, and drops no phase.
    """
    args = tuple(_in_kind(argument, real) for argument in args)
    kwargs = {name: _in_kind(argument, real) for name, argument in kwargs.items()}
    return x.to(*args, **kwargs)


def _in_kind(argument: object, real: bool) -> object:
    """One argument of `Tensor.to`, with its dtype made real or complex."""
    if isinstance(argument, torch.dtype | type):
        return _dtype_in_kind(argument, real)
    if isinstance(argument, Tensor):
        dtype = _dtype_in_kind(argument.dtype, real)
        if dtype != argument.dtype:
            return argument.new_empty(0, dtype=dtype)
    return argument


def _dtype_in_kind(dtype: object, real: bool) -> torch.dtype:
    if dtype in _SINGLE:
        return torch.float32 if real else torch.complex64
    if dtype in _DOUBLE:
        return torch.float64 if real else torch.complex128
    raise BdrisError(f"{dtype} cannot hold a design or a signal. Give torch.complex64 or torch.complex128.")
