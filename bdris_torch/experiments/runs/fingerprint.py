"""Digests of what a run reads, by which a folder knows its own run from another."""

import dis
import hashlib
import inspect
import sysconfig
from collections.abc import Iterator, Mapping
from functools import partial
from pathlib import Path
from types import CodeType

import numpy as np
import torch
from torch import Tensor, nn

from bdris_torch.files.origin import REMEMBERED

LIBRARIES = ("torch", "bdris_torch", "builtins", "typing")
INSTALLED = (sysconfig.get_path("stdlib"), sysconfig.get_path("purelib"))


def file_digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def fingerprint(*objects: object, weights: bool = True) -> str:
    """Of tensors, attributes, and the code of a user's own classes and functions with the globals that it reads.

    Without `weights`, whatever training changes counts by its shape alone.
    """
    digest = hashlib.sha256()
    for part in _parts(objects, {}, weights):
        digest.update(part)
    return digest.hexdigest()


def _parts(value: object, seen: dict[int, object], weights: bool) -> Iterator[bytes]:
    if value is None or isinstance(value, str | bytes | int | float | complex | torch.dtype | np.generic | Path):
        yield repr(value).encode()
    elif isinstance(value, nn.Parameter) and not weights:
        yield repr((value.shape, value.requires_grad)).encode()
    elif isinstance(value, Tensor | np.ndarray):
        array = value.numpy(force=True) if isinstance(value, Tensor) else value
        yield repr(array.shape).encode() + array.tobytes()
    elif id(value) not in seen:
        seen[id(value)] = value
        yield type(value).__qualname__.encode()
        for item in _contents(value, weights):
            yield from _parts(item, seen, weights)


def _contents(value: object, weights: bool) -> list[object]:
    if isinstance(value, Mapping):
        return [part for pair in value.items() for part in pair]
    if isinstance(value, list | tuple):
        return list(value)
    if isinstance(value, CodeType):
        return [value.co_code, value.co_consts, value.co_names]
    if inspect.isfunction(value):
        if _is_library(value):
            return [value.__qualname__]
        read = [value.__globals__.get(name) for name in _globals_in(value.__code__)]
        closed = [cell.cell_contents for cell in value.__closure__ or ()]
        return [value.__code__, value.__defaults__, value.__kwdefaults__, *closed, *read]
    if isinstance(value, partial):
        return [value.func, value.args, value.keywords]
    if inspect.ismethod(value):
        return [value.__func__, value.__self__]
    if inspect.isbuiltin(value):
        return [value.__name__]
    if inspect.isclass(value) or inspect.ismodule(value):
        return [value.__name__]
    own = [kind for kind in type(value).__mro__ if not _is_library(kind)]
    code = [item for kind in own for item in vars(kind).values() if inspect.isfunction(item)]
    attributes = getattr(value, "__dict__", {})
    # The mode of a module changes no test, and a cached property is there only once it has been read.
    cached = {name for name in attributes if hasattr(getattr(type(value), name, None), "attrname")}
    skipped = cached | ({"training", *REMEMBERED} if isinstance(value, nn.Module) else set())
    skipped.add("_copies")  # which a bank makes as it is used
    if not weights and getattr(value, "track_running_stats", False):
        skipped.add("_buffers")
    return [*code, {name: item for name, item in attributes.items() if name not in skipped}]


def _globals_in(code: CodeType) -> list[str]:
    """Those that a user's own code reads. An installed package's hold caches, and would lead through all of it."""
    if code.co_filename.startswith(INSTALLED):
        return []
    inner = [name for part in code.co_consts if isinstance(part, CodeType) for name in _globals_in(part)]
    return [step.argval for step in dis.get_instructions(code) if step.opname == "LOAD_GLOBAL"] + inner


def _is_library(thing: object) -> bool:
    return str(getattr(thing, "__module__", "")).split(".")[0] in LIBRARIES
