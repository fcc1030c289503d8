"""How torch is running this call. Tracing and transforms forbid some things that make an eager call quicker."""

import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import cache, wraps
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor
from torch._C import _are_functorch_transforms_active
from torch._functorch.pyfunctorch import temporarily_clear_interpreter_stack
from torch.autograd import forward_ad
from torch.compiler import is_compiling

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def eager() -> bool:
    """Whether this runs outside `torch.compile`, `torch.export`, `torch.func` and forward-mode differentiation."""
    # Torch has no public way to ask the last two; the tests of derivatives fail if these names change.
    return not (is_compiling() or _are_functorch_transforms_active() or forward_ad._current_level >= 0)


def readable(x: Tensor) -> bool:
    """Whether Python can be told the values of x."""
    return not (is_compiling() or _are_functorch_transforms_active() or x.is_meta)


class _Recording(threading.local):
    active = False


_RECORDING = _Recording()


def in_planes() -> bool:
    """Whether `bd.compiled` is recording this call, to run it with real and imaginary parts in separate arrays.

    The call is `eager` then. But a view of complex numbers as real pairs, which is otherwise free, costs a copy.
    """
    return _RECORDING.active


@contextmanager
def recorded() -> Iterator[None]:
    """The context in which `in_planes` holds."""
    before, _RECORDING.active = _RECORDING.active, True
    try:
        yield
    finally:
        _RECORDING.active = before


def memoised(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Make each constant only once, unless torch is tracing.

    No constant is ever dropped, because a recorded CUDA graph may still point at its memory.
    """
    # A later call may record gradients, which a tensor made in inference mode would forbid.
    cached: Callable[..., Result] = cache(torch.inference_mode(False)(function))

    @wraps(function)
    def constant(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        if eager():
            return cached(*arguments, **keywords)
        return function(*arguments, **keywords)

    return constant


def by_value(function: Callable[[Tensor], Result]) -> Callable[[Tensor], Result]:
    """Give the last result again when the next argument is a constant on the CPU with the same values.

    W and S seldom change from call to call, even when P does. This saves a single trial a thirtieth of its time.
    """
    last: list[tuple[tuple, Result]] = []

    @wraps(function)
    def remembered(x: Tensor) -> Result:
        if not eager() or in_planes() or not x.is_cpu or x.requires_grad:
            return function(x)
        key = x.dtype, x.shape, torch.is_inference_mode_enabled(), x.numpy(force=True).tobytes()
        for known, result in last:
            if known == key:
                return result
        result = function(x)
        last[:] = [(key, result)]
        return result

    return remembered


class Latest:
    """Keeps what was computed from one tensor, for as long as it is asked about that very tensor object.

    The solvers never write into a tensor, so the same object has the same values.
    """

    def __init__(self) -> None:
        self._tensor: Tensor | None = None
        self._with_gradients = False
        self._result: Any = None

    def of(self, tensor: Tensor, compute: Callable[[Tensor], Result]) -> Result:
        """compute(tensor), which must always be the same function."""
        if not eager():
            return compute(tensor)
        wants_gradients = torch.is_grad_enabled()
        if tensor is not self._tensor or (wants_gradients and not self._with_gradients):
            self._tensor, self._with_gradients, self._result = tensor, wants_gradients, compute(tensor)
        return self._result


def outside_transforms() -> AbstractContextManager[object]:
    """A context in which to make a constant. `torch.func.vmap` would refuse a seeded draw as random."""
    return temporarily_clear_interpreter_stack()
