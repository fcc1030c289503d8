"""Tensors that say they are on another device, and keep their values on the CPU."""

from typing import ClassVar
from weakref import WeakValueDictionary

import torch

DEVICE = torch.device("lazy", 0)
"""Only the name is borrowed, from a backend that every build of torch knows and that nothing here starts.

A name of our own would have to be registered, and would then be torch's accelerator for the rest of the process.
"""


class Allocation:
    """A block of the device's memory. It lives for as long as some `DeviceTensor` looks at it."""

    _of_storage: ClassVar = WeakValueDictionary()

    @classmethod
    def of(cls, values):
        return cls._of_storage.setdefault(storage_of(values), cls())


def storage_of(values):
    """A number that is the same for all the views of one tensor on the CPU."""
    return values.untyped_storage()._cdata


class DeviceTensor(torch.Tensor):
    """A tensor on `DEVICE`. Torch hands each operation on it to `StandIn.run`, which works on `on_cpu`."""

    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, values):
        tensor = torch.Tensor._make_wrapper_subclass(
            cls, values.shape, values.stride(), values.storage_offset(), dtype=values.dtype, device=DEVICE
        )
        torch._C._set_conj(tensor, values.is_conj())
        torch._C._set_neg(tensor, values.is_neg())
        tensor.on_cpu = values
        tensor.allocation = Allocation.of(values)
        return tensor

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        raise RuntimeError(f"{operation} got a tensor of the stand-in device outside the fixture `gpu`.")

    def follow_shape(self):
        """Take on the shape of `on_cpu`, after an operation such as `squeeze_` has changed that in place."""
        values = self.on_cpu
        if (self.shape, self.stride()) != (values.shape, values.stride()):
            with torch.inference_mode(self.is_inference()), torch._C._DisableTorchDispatch():
                torch.Tensor.data.__set__(self, DeviceTensor(values))

    # The methods below pass torch's dispatcher by, so each is spelt out in operations that do not.

    def tolist(self):
        return self.detach().cpu().tolist()

    def numpy(self, *, force=False):
        if not force:
            raise TypeError(f"can't convert {DEVICE} device type tensor to numpy. Use Tensor.cpu() first.")
        return self.detach().cpu().numpy(force=True)

    @property
    def data(self):
        return torch.Tensor.data.__get__(self)

    @data.setter
    def data(self, other):
        torch.Tensor.data.__set__(self, other)
        self.on_cpu = other.on_cpu
        self.allocation = other.allocation

    def __deepcopy__(self, memo):
        copy = self.detach().clone().requires_grad_(self.requires_grad)
        if isinstance(self, torch.nn.Parameter):
            copy = torch.nn.Parameter(copy, self.requires_grad)
        memo[id(self)] = copy
        return copy

    def __reduce_ex__(self, protocol):
        return self.detach().cpu().__reduce_ex__(protocol)

    def __format__(self, specification):
        if self.ndim == 0:
            return format(self.item(), specification)
        return repr(self)

    def __repr__(self):
        return f"DeviceTensor({self.on_cpu})"
