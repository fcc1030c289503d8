"""Digests of the objects that a run depends on, by which a folder knows its own run from another.

An object's digest is a hash of the digests of its parts. What counts as a part depends on whose object it is:

- The user's: all its attributes, and the source of its class, with the variables that this source reads.
- This package's: the name of its class, and the options that differ from their defaults. A later release
  therefore finds the same digest.
- An installed library's: the name of its class, and its attributes.
"""

import copyreg
import dis
import hashlib
import inspect
import sys
import weakref
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path, PurePath
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.hooks import RemovableHandle

from bdris_torch.experiments.runs import sources
from bdris_torch.files.origin import REMEMBERED
from bdris_torch.registry import accepted

PLAIN = (type(None), bool, int, float, complex, str, bytes)
CONTAINERS = (dict, list, tuple, set, frozenset)
FOUNDATIONS = ("bdris_torch", "torch", "lightning", "numpy", "scipy", *sys.stdlib_module_names)
"""Libraries whose code counts by its name alone, so that an upgrade does not stop a run from resuming."""
BOOKKEEPING = {*vars(nn.Module()), *REMEMBERED}
"""Attributes that every module has, or that training leaves on a receiver."""
CACHES = ("_copies", "_power_checked")
"""Attributes that a bank and a simulator gain as they are used."""
HOOKS = ("_forward_pre_hooks", "_forward_hooks", "_backward_pre_hooks", "_backward_hooks")


@dataclass(frozen=True)
class Architecture:
    """Stands for a module without its weights, and without the train or eval mode of its layers."""

    module: nn.Module


@dataclass(frozen=True)
class Weights:
    """Stands for the parameters and the buffers of a module, as they are when the digest is taken."""

    module: nn.Module


class Fingerprint:
    """The digest of one object.

    Attributes:
        digest: a SHA-256 hash, in hexadecimal.
        has_own_code: whether the object holds code of the user's, which may read more than can be seen here.
        unseen: the names of the types inside it whose contents cannot be read, such as an open file's.
    """

    def __init__(self, value: object) -> None:
        self.has_own_code = False
        self.unseen: set[str] = set()
        self._known: dict[int, tuple[object, str]] = {}  # holds each object, so that its id is not used again
        self._without_state: set[int] = set()
        self.digest = self._digest(value)

    def _digest(self, value: object) -> str:
        if type(value) in PLAIN:
            return _hash([repr(value)])
        if id(value) not in self._known:
            self._known[id(value)] = value, "an object that holds this one"
            try:
                digest = _hash(map(self._digest, self._parts(value)))
            except Exception:  # an object may refuse to be read in any way that it likes
                self.unseen.add(type(value).__name__)
                digest = _hash([type(value).__name__])
            self._known[id(value)] = value, digest
        return self._known[id(value)][1]

    def _parts(self, value: Any) -> list[object]:
        if isinstance(value, Architecture):
            self._without_state |= set(map(id, value.module.modules()))
            return [value.module]
        if isinstance(value, Weights):
            return _by_name([*value.module.named_parameters(), *value.module.named_buffers()])
        if isinstance(value, Tensor | np.ndarray | np.generic):
            return _array_parts(value)
        if isinstance(value, RemovableHandle):  # which only numbers a hook among all those of the process
            return []
        if isinstance(value, PurePath):
            return [value.as_posix()]
        if type(value) in CONTAINERS:
            return [type(value).__name__, *self._items(value)]
        if isinstance(value, ModuleType):
            return [value.__name__, _installed_source(value.__name__)]
        if isinstance(value, type):
            return self._class_parts(value)
        if isinstance(value, FunctionType):
            return self._function_parts(value)
        if isinstance(value, CodeType):
            return [value.co_code, value.co_consts, value.co_names]
        if isinstance(value, nn.Module):
            return self._module_parts(value)
        return _wrapped_parts(value) or self._object_parts(value)

    def _items(self, container: Any) -> list[object]:
        if isinstance(container, Mapping):
            return [part for pair in container.items() for part in pair]
        if isinstance(container, set | frozenset):
            return [*sorted(map(self._digest, container))]
        return list(container)

    def _class_parts(self, kind: type) -> list[object]:
        """Its name, and the methods and class attributes that the user wrote for it and for its bases."""
        own = [base for base in kind.__mro__ if sources.is_own_module(base.__module__)]
        library = next(base for base in kind.__mro__ if base not in own)
        members = [[base.__name__, *_by_name(_members(base))] for base in own]
        return [*members, library.__name__, _installed_source(library.__module__)]

    def _function_parts(self, function: FunctionType) -> list[object]:
        module = str(function.__globals__.get("__name__"))
        closure = _closure(function)
        if _is_ours(module):
            return [function.__name__, getattr(function, "__wrapped__", None)]
        if not sources.is_own_module(module):  # a decorator's closure holds the user's function
            return [function.__name__, _installed_source(module), *closure]
        self.has_own_code = True
        # Where there is no source, the compiled code is all that can tell two functions apart.
        code = sources.source_of(function) or function.__code__
        defaults = [function.__defaults__, function.__kwdefaults__]
        return [code, *defaults, vars(function), *_read_by(function, closure)]

    def _module_parts(self, module: nn.Module) -> list[object]:
        if "_orig_mod" in module._modules:  # torch.compile made it, and changes no result
            return [module._orig_mod]
        if isinstance(module, torch.jit.ScriptModule):
            self.unseen.add("ScriptModule")
            return [] if id(module) in self._without_state else [Weights(module)]
        children = [(name, child) for name, child in module._modules.items() if not _is_empty(child)]
        hooks = [hook for name in HOOKS for hook in getattr(module, name).values()]
        parts = [type(module), _by_name(_options(module).items()), children, hooks]
        if id(module) not in self._without_state:
            parts += [module.training, _by_name([*module._parameters.items(), *module._buffers.items()])]
        return parts

    def _object_parts(self, value: Any) -> list[object]:
        kind = type(value)
        is_known = _is_ours(kind.__module__) or sources.is_own_module(kind.__module__)
        if is_known and all(map(_is_python_class, kind.__mro__)):
            return [kind, _by_name(_attributes(value).items())]
        # Any other object is described as pickle would describe it: by what makes it, and by its state.
        reducer = copyreg.dispatch_table.get(kind)
        recipe = reducer(value) if reducer else value.__reduce_ex__(4)
        if isinstance(recipe, str):
            return [recipe]
        maker, arguments, *rest = recipe
        state, *iterators = rest or [None]
        return [kind, maker, arguments, state, *(list(items) for items in iterators[:2] if items is not None)]


def _hash(texts: Iterable[str]) -> str:
    return hashlib.sha256("\n".join(texts).encode(errors="backslashreplace")).hexdigest()


def _by_name(pairs: Iterable[tuple[str, object]]) -> list[object]:
    return [part for pair in sorted(pairs, key=lambda pair: pair[0]) for part in pair]


def _is_ours(module: str) -> bool:
    return module.partition(".")[0] == "bdris_torch"


def _is_python_class(kind: type) -> bool:
    """Whether all that its instances hold is in their attributes, which is not so for a list, say."""
    return kind is object or kind.__module__ not in ("builtins", "collections", "functools")


def _is_empty(module: nn.Module | None) -> bool:
    return type(module) in (nn.ModuleDict, nn.ParameterDict) and len(module) == 0  # type: ignore[arg-type]


def _array_parts(array: Tensor | np.ndarray | np.generic) -> list[object]:
    if isinstance(array, Tensor):
        if nn.parameter.is_lazy(array):
            return ["not yet initialised"]
        tensor = array.detach().cpu().to_dense()
        array = (tensor.float() if tensor.dtype == torch.bfloat16 else tensor).numpy(force=True)
    if array.dtype == object:
        return [array.tolist()]
    return [str(array.dtype), array.shape, hashlib.sha256(array.tobytes()).hexdigest()]


def _installed_source(module: str) -> str | None:
    """A digest of the file of an installed module, which may be the user's own work. None for `FOUNDATIONS`."""
    if module.partition(".")[0] in FOUNDATIONS or sources.is_own_module(module):
        return None
    file = getattr(sys.modules.get(module), "__file__", None)
    return sources.file_digest(Path(file)) if file else None


def _wrapped_parts(value: Any) -> list[object]:
    """The functions and arguments inside a bound method, a partial, a property and the like. Empty for others."""
    if inspect.ismethod(value):
        return [value.__func__, value.__self__]
    if isinstance(value, partial):
        return [value.func, value.args, _by_name(value.keywords.items())]
    if isinstance(value, property):
        return [value.fget, value.fset]
    if isinstance(value, cached_property):
        return [value.func]
    if isinstance(value, weakref.ref):
        return [value()]
    if inspect.isgetsetdescriptor(value):
        return [value.__qualname__]
    if inspect.isbuiltin(value):
        owner = value.__self__
        return [value.__qualname__, owner.__name__ if isinstance(owner, ModuleType) else owner]
    if isinstance(value, staticmethod | classmethod) or hasattr(type(value), "cache_info"):
        return [value.__wrapped__]
    return []


def _members(kind: type) -> list[tuple[str, object]]:
    """What the body of a class defines, without the entries that Python adds to every class."""
    members = []
    for name, member in vars(kind).items():
        is_automatic = name.startswith(("__", "_abc_")) and not isinstance(member, FunctionType)
        if not is_automatic and not inspect.ismemberdescriptor(member):
            members.append((name, member))
    return members


def _closure(function: FunctionType) -> list[object]:
    values = []
    for cell in function.__closure__ or ():
        try:
            values.append(cell.cell_contents)
        except ValueError:  # the variable has no value yet
            values.append(None)
    return values


def _read_by(function: FunctionType, closure: list[object]) -> list[object]:
    """What a user's function reads besides its arguments: its closure, globals, and the user's files it imports."""
    steps = [step for code in sources.nested_code(function.__code__) for step in dis.get_instructions(code)]
    names = sorted({step.argval for step in steps if step.opname in ("LOAD_GLOBAL", "LOAD_NAME")})
    values = [*closure, *(function.__globals__[name] for name in names if name in function.__globals__)]

    # Of a module of the user's, as in helpers.shrink(x), it reads the attributes that it names.
    attributes = sorted({step.argval for step in steps if step.opname in ("LOAD_ATTR", "LOAD_METHOD")})
    opened: list[ModuleType] = []
    for value in values:  # which grows, so that a package's modules are opened too
        if isinstance(value, ModuleType) and sources.is_own_module(value.__name__) and value not in opened:
            opened.append(value)
            values += [vars(value)[name] for name in attributes if name in vars(value)]

    package = str(function.__globals__.get("__package__") or "")
    imported = [step.argval for step in steps if step.opname == "IMPORT_NAME"]
    if imported and package:  # the import may be a relative one
        imported.append(package)
    return values + [sources.file_source(path) for path in sources.own_files_imported(filter(None, imported))]


def _attributes(value: Any) -> dict[str, object]:
    """An object's attributes, without its caches. One of this package's also leaves out its defaults."""
    kind = type(value)
    state: Any = object.__getstate__(value)
    attributes: dict[str, object] = {}
    for part in state if isinstance(state, tuple) else [state]:  # a class with slots gives a pair
        attributes.update(part or {})
    for name, item in list(attributes.items()):
        in_class = inspect.getattr_static(kind, name, ...)
        is_default = _is_ours(kind.__module__) and _are_equal_plain_values(item, in_class)
        if is_default or name in CACHES or isinstance(in_class, cached_property):
            del attributes[name]
    return attributes


def _options(module: nn.Module) -> dict[str, object]:
    """The attributes of a module that are neither its weights nor its layers."""
    kind = type(module)
    attributes = {}
    for name, item in vars(module).items():
        is_cache = isinstance(inspect.getattr_static(kind, name, None), cached_property)
        if name not in BOOKKEEPING and not name.startswith("_bdris") and not is_cache:
            attributes[name] = item
    built_in = next((base for base in kind.__mro__ if _is_ours(base.__module__)), None)
    if built_in is None:
        return attributes
    if built_in is kind:  # of whose other attributes only a method that the user replaced matters
        attributes = {name: item for name, item in attributes.items() if callable(getattr(kind, name, None))}
    defaults = {name: option.default for name, option in inspect.signature(built_in).parameters.items()}
    for name in accepted(built_in):
        item = getattr(module, name, None)
        if not isinstance(item, nn.Module | nn.Parameter) and not _are_equal_plain_values(item, defaults.get(name)):
            attributes[name] = float(item) if type(item) is int else item  # ridge=1 is ridge=1.0
    return attributes


def _are_equal_plain_values(value: object, other: object) -> bool:
    return type(value) in PLAIN and type(other) in PLAIN and value == other
