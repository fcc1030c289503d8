"""How torch is running this call. Tracing and transforms forbid some things that make a plain call quicker."""

from contextlib import AbstractContextManager

import torch
from torch import Tensor
from torch._functorch.pyfunctorch import temporarily_clear_interpreter_stack
from torch.autograd import forward_ad


def plain() -> bool:
    """Whether this runs outside `torch.compile`, `torch.export`, `torch.func` and forward-mode differentiation."""
    # Torch has no public way to ask the last two; the tests of derivatives fail if these names change.
    return not (
        torch.compiler.is_compiling() or torch._C._are_functorch_transforms_active() or forward_ad._current_level >= 0
    )


def readable(x: Tensor) -> bool:
    """Whether Python can be told the values of x."""
    return not (torch.compiler.is_compiling() or torch._C._are_functorch_transforms_active() or x.is_meta)


def outside_transforms() -> AbstractContextManager[object]:
    """A context in which to make a constant. `torch.func.vmap` would refuse a seeded draw as random."""
    return temporarily_clear_interpreter_stack()
