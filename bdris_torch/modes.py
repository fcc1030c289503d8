"""How torch is running this call. Tracing and transforms forbid some things that make an eager call quicker."""

from collections.abc import Callable
from contextlib import AbstractContextManager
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
Ways = tuple[Callable[[], Tensor], ...]
Backward = Callable[..., Ways]


def eager() -> bool:
    """Whether this runs outside `torch.compile`, `torch.export`, `torch.func` and forward-mode differentiation."""
    # Torch has no public way to ask the last two; the tests of derivatives fail if these names change.
    return not (is_compiling() or _are_functorch_transforms_active() or forward_ad._current_level >= 0)


def readable(x: Tensor) -> bool:
    """Whether Python can be told the values of x."""
    return not (is_compiling() or _are_functorch_transforms_active() or x.is_meta)


def with_backward(backward: Backward) -> Callable[[Callable[..., Tensor]], Callable[..., Tensor]]:
    """Give a function of tensors a quicker backward pass than autograd finds, for use in an eager call.

    `backward(grad, *inputs)` returns, for each input, a way to compute its gradient. Those that are wanted are called.
    """

    def decorate(function: Callable[..., Tensor]) -> Callable[..., Tensor]:
        class Quick(torch.autograd.Function):
            @staticmethod
            def forward(ctx: Any, *inputs: Tensor) -> Tensor:
                ctx.save_for_backward(*inputs)
                return function(*inputs)

            @staticmethod
            def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
                ways = zip(backward(grad, *ctx.saved_tensors), ctx.needs_input_grad, strict=True)
                return tuple([way() if wanted else None for way, wanted in ways])

        @wraps(function)
        def call(*inputs: Tensor) -> Tensor:
            return Quick.apply(*inputs) if torch.is_grad_enabled() and eager() else function(*inputs)

        return call

    return decorate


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


def outside_transforms() -> AbstractContextManager[object]:
    """A context in which to make a constant. `torch.func.vmap` would refuse a seeded draw as random."""
    return temporarily_clear_interpreter_stack()
