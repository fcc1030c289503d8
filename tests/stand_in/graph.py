"""An imitation of a CUDA graph: a fixed list of kernels on fixed addresses, with none of the Python between them."""

import weakref

import torch
from torch.utils._python_dispatch import _disable_current_modes
from torch.utils._pytree import tree_leaves, tree_map

from tests.stand_in.tensor import DeviceTensor, storage_of


class Graph:
    """What `StandIn.record` returns. As with CUDA, nothing has been computed until `replay` is called.

    A graph owns the memory that was allocated while it was recorded. All other memory it only borrows, and CUDA would
    read it unawares after it was freed. Here that is an error.
    """

    def __init__(self):
        self._kernels = []
        self._owned = {}
        self._borrowed = {}
        self._overwritten = []
        self._result = None

    def replay(self):
        """Run the kernels on what their inputs hold now. Returns the recorded call's result, filled anew."""
        if any(allocation() is None for allocation in self._borrowed.values()):
            raise RuntimeError("The graph reads memory that has been freed since it was recorded.")
        with _disable_current_modes(), torch.inference_mode():
            for operation, args, kwargs, outputs in self._kernels:
                computed = tree_leaves(operation(*args, **kwargs))
                for output, values in zip(outputs, computed, strict=False):
                    output.copy_(values)
        return self._result

    def before(self, tensors, written):
        """Note whose memory an operation is about to use."""
        for tensor in tensors:
            if self._is_borrowed(tensor):
                self._borrowed[storage_of(tensor.on_cpu)] = weakref.ref(tensor.allocation)
        for tensor in written:
            if self._is_borrowed(tensor):
                self._overwritten.append((tensor.on_cpu.detach(), tensor.on_cpu.clone()))

    def add(self, operation, args, kwargs, outputs):
        """Append a kernel. `outputs` are the new tensors that it made, on the CPU."""
        outputs = [output.detach() for output in outputs]
        for output in outputs:
            self._owned[storage_of(output)] = output
        self._kernels.append((operation, tree_map(_frozen, args), tree_map(_frozen, kwargs), outputs))

    def finish(self, result):
        """Undo what the kernels computed while they were recorded."""
        self._result = result
        with _disable_current_modes(), torch.inference_mode():
            for tensor, earlier in reversed(self._overwritten):
                tensor.copy_(earlier)
            for tensor in self._owned.values():
                if tensor.is_floating_point() or tensor.is_complex():
                    tensor.fill_(torch.nan)
                else:
                    tensor.zero_()

    def _is_borrowed(self, tensor):
        return isinstance(tensor, DeviceTensor) and storage_of(tensor.on_cpu) not in self._owned


def _frozen(argument):
    """A kernel keeps the address of a tensor on the device, but the value of a scalar on the CPU."""
    if isinstance(argument, DeviceTensor):
        return argument.on_cpu.detach()
    if isinstance(argument, torch.Tensor):
        return argument.clone()
    if isinstance(argument, torch.device):
        return torch.device("cpu")
    return argument
