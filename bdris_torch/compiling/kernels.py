"""The machine code of a recording. It is built once, and then found again in this process or on the disk."""

import hashlib
import os
import platform
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import torch
from torch import Tensor

from bdris_torch.compiling.recording import Recording
from bdris_torch.errors import BdrisError

Kernel = Callable[[list[Tensor]], list[Tensor]]
"""Takes the inputs by `as_pairs` and then the constants by `as_planes`. It gives the results by `as_pairs`."""

OLDEST_TORCH = (2, 13)
_LOADED: dict[str, Kernel] = {}


def as_pairs(x: Tensor) -> Tensor:
    """A complex tensor as a real one, (..., 2), which as a rule needs no copy."""
    x = x.resolve_conj().resolve_neg().contiguous()
    return torch.view_as_real(x) if x.is_complex() else x


def as_planes(x: Tensor) -> Tensor:
    """A complex tensor as a real one, (2, ...), which is quicker to compute with."""
    if x.is_complex():
        x = torch.stack([x.real, x.imag])
    return x.contiguous()


def require_recent_torch() -> None:
    if torch.__version__ < OLDEST_TORCH:  # type: ignore[operator]
        raise BdrisError(
            f"bd.compiled needs torch {OLDEST_TORCH[0]}.{OLDEST_TORCH[1]} or later, but this is {torch.__version__}. "
            "Upgrade torch, or call the receiver itself, which gives the same result."
        )


def kernel_of(recording: Recording, lanes: int) -> Kernel:
    """The kernel that runs a recording on so many sets of inputs at once."""
    name = _name(recording, lanes)
    if name not in _LOADED:
        _LOADED[name] = _loaded_or_built(cache_folder() / name, recording, lanes)
    return _LOADED[name]


def cache_folder() -> Path:
    if os.environ.get("BDRIS_CACHE"):
        return Path(os.environ["BDRIS_CACHE"])
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "bdris_torch"


def _loaded_or_built(path: Path, recording: Recording, lanes: int) -> Kernel:
    if os.path.isfile(path):  # noqa: PTH113  (unlike Path.is_file, it never raises)
        with suppress(RuntimeError):  # a damaged file is built again
            return _load(path)

    from bdris_torch.compiling.inductor import build  # importing Inductor takes seconds

    with _folder_beside(path) as folder:
        built = Path(folder) / path.name
        build(recording, lanes, built)
        built.replace(path)  # in one step, so that no other process sees half of it
    return _load(path)


def _folder_beside(path: Path) -> tempfile.TemporaryDirectory[str]:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        return tempfile.TemporaryDirectory(dir=path.parent)
    except OSError as error:
        raise BdrisError(
            f"bd.compiled keeps what it builds in {path.parent}, but cannot write there ({error.strerror}). "
            "Set the environment variable BDRIS_CACHE to a folder of your own."
        ) from error


def _load(path: Path) -> Kernel:
    """As `torch._inductor.aoti_load_package`, without its seconds of imports."""
    return torch._C._aoti.AOTIModelPackageLoader(str(path), "model", False, 1, -1).run


def _name(recording: Recording, lanes: int) -> str:
    """A file name made of all that the code depends on. The machines of a cluster may share the folder."""
    sources = [path.read_text(encoding="utf-8") for path in sorted(Path(__file__).parent.glob("*.py"))]
    processor = sorted(torch.cpu.get_capabilities().items())
    machine = (torch.__version__, platform.system(), platform.libc_ver(), processor)
    facts = (recording.description, lanes, sources, machine)
    return hashlib.sha256(repr(facts).encode()).hexdigest()[:32] + ".pt2"
