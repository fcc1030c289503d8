"""What torch and Lightning need in order to accept the stand-in device. All of it is undone afterwards."""

import functools
from contextlib import ExitStack, contextmanager

import pytest
import torch

from tests.stand_in.device import StandIn
from tests.stand_in.tensor import DEVICE


@contextmanager
def plugged_in():
    """A `StandIn` that torch and Lightning can use within the block."""
    gpu = StandIn()
    with ExitStack() as stack:
        patch = stack.enter_context(pytest.MonkeyPatch.context())
        patch.setattr(torch, "Generator", _generator_class(gpu))
        patch.setattr(torch.accelerator, "synchronize", gpu.synchronize)
        _teach_lightning(patch)

        # `torch.tensor(..., device=...)` then fills a tensor on the CPU and uploads it, where the mode can see that.
        stack.callback(torch._C._set_only_lift_cpu_tensors, torch._C._only_lift_cpu_tensors())
        torch._C._set_only_lift_cpu_tensors(True)

        # `Module.to` then keeps each parameter the same object, as it does for CUDA.
        future = torch.__future__
        stack.callback(future.set_swap_module_params_on_conversion, future.get_swap_module_params_on_conversion())
        future.set_swap_module_params_on_conversion(True)

        # Autograd has no thread for this device.
        stack.enter_context(torch.autograd.set_multithreading_enabled(False))
        yield stack.enter_context(gpu)


def _generator_class(gpu):
    class Generator(torch.Generator):
        """A generator for the device is one of the CPU's, which the device remembers as its own."""

        def __new__(cls, device="cpu"):
            if torch.device(device).type != DEVICE.type:
                return torch._C.Generator(device)
            generator = torch._C.Generator()
            gpu.generators[generator._cdata] = generator
            return generator

    return Generator


def _teach_lightning(patch):
    from lightning.pytorch import Trainer
    from lightning.pytorch.accelerators import CPUAccelerator
    from lightning.pytorch.strategies import SingleDeviceStrategy

    class Accelerator(CPUAccelerator):
        def setup_device(self, device):
            """The CPU's own refuses any other device."""

    usual = Trainer.__init__

    @functools.wraps(usual)
    def with_stand_in(trainer, **options):
        if options.get("accelerator") == DEVICE.type:
            options["accelerator"] = Accelerator()
            options["strategy"] = SingleDeviceStrategy(DEVICE)
        usual(trainer, **options)

    patch.setattr(Trainer, "__init__", with_stand_in)
