"""From the setting `device` to a device that works."""

import logging

import torch

from bdris_torch.algebra import require_capable
from bdris_torch.errors import BdrisError
from bdris_torch.experiments.runs.record import device_name

log = logging.getLogger(__name__)


def device_of(name: str) -> torch.device:
    """The named device, tried once. "auto" is CUDA where there is one, and says what it chose."""
    if name == "auto":
        return _best_device()
    try:
        device = torch.device(name)
        require_capable(device)
        torch.ones(1, dtype=torch.complex64, device=device).cpu()
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        if str(name).startswith("cuda") and not torch.cuda.is_available():
            raise BdrisError(f"The device '{name}' is not available: {_why_no_cuda()} Or use device=cpu.") from error
        cause = str(error).splitlines()[0].split(". ")[0][:160]
        raise BdrisError(f"The device '{name}' is not available ({cause}). Use device=auto or device=cpu.") from error
    return device


def _best_device() -> torch.device:
    if not torch.cuda.is_available():
        log.info(f"device=auto chose the CPU: {_why_no_cuda()}")
        return torch.device("cpu")
    device = torch.device("cuda")
    log.info(f"device=auto chose {device_name(device)}.")
    return device


def _why_no_cuda() -> str:
    if not torch.backends.cuda.is_built():
        return f"PyTorch {torch.__version__} was built without CUDA. For an NVIDIA GPU, install a CUDA build."
    return "PyTorch finds no CUDA device. If there is one, check its driver with nvidia-smi."
