"""The stand-in device: it checks each operation against CUDA's rules, runs it on the CPU, and counts it."""

import inspect
from collections import Counter
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

import torch
from torch.utils._python_dispatch import TorchDispatchMode

from tests.stand_in import rules
from tests.stand_in.graph import Graph
from tests.stand_in.tensor import DEVICE, DeviceTensor


@dataclass
class Counts:
    """What the device was asked to do.

    Attributes:
        kernels: how often each operation ran. One counts once, though CUDA may need several kernels for it.
        waits: each time that the CPU had to wait for a value, as "operation at file:line".
        uploads: each copy from the CPU, in the same form.
    """

    kernels: Counter = field(default_factory=Counter)
    waits: list = field(default_factory=list)
    uploads: list = field(default_factory=list)


class StandIn(TorchDispatchMode):
    """While this mode is entered, every operation of torch passes through it."""

    device = DEVICE

    def __init__(self):
        super().__init__()
        self.generators = {}
        self._counts = None
        self._graph = None

    @contextmanager
    def counting(self):
        """Count the work of a block. Call the code once before, since a first call also makes constants."""
        self._counts = Counts()
        try:
            yield self._counts
        finally:
            self._counts = None

    def record(self, function):
        """Record `function()` as `torch.cuda.graph` would. A wait or an upload in it is an error."""
        graph = self._graph = Graph()
        try:
            result = function()
        finally:
            self._graph = None
        graph.finish(result)
        return graph

    def synchronize(self, device=None):
        self._note_wait("synchronize")

    @classmethod
    def _should_skip_dynamo(cls):
        """Nothing is compiled here, and torch's guard against that would slow every operation."""
        return False

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        target = kwargs.get("device")
        if target is None and rules.name_of(operation) == "to":
            target = next((argument for argument in args if isinstance(argument, torch.device)), None)
        if DeviceTensor not in types and not _is_device(target):
            self._require_generator(kwargs, on_device=False)
            return operation(*args, **kwargs)
        if rules.is_composite(operation):
            # In inference mode an operation such as matmul arrives whole. CUDA would run its parts.
            with self:
                return operation._op_dk(rules.COMPOSITE, *args, **kwargs)
        return self.run(operation, args, kwargs)

    def run(self, operation, args, kwargs):
        """One operation that reads or makes a tensor on the device."""
        if operation.is_view:
            return _view(operation, args, kwargs)
        tensors = _tensors_in([*args, *kwargs.values()])
        rules.require_one_device(operation, args, tensors)
        rules.require_bounded_batch(operation, args)
        self._require_generator(kwargs, on_device=True)

        stays = _result_is_on_device(operation, args, kwargs)
        self._count(operation, args, kwargs, tensors, stays)

        cpu_args = _unwrapped(args)
        cpu_kwargs = {key: _unwrapped(value) for key, value in kwargs.items()}
        written = _written_by(operation, args, kwargs)
        if self._graph is not None:
            rules.require_recordable(operation, args)
            self._graph.before(tensors, written)
        result = operation(*cpu_args, **cpu_kwargs)
        if rules.name_of(operation) == "linalg_cholesky_ex":
            rules.spoil_cholesky(cpu_args[0], *result)
        if self._graph is not None and not rules.is_view(operation):
            self._graph.add(operation, args, kwargs, [] if written else _tensors_in([result]))

        if written:
            return _after_writing(written, result)
        if not stays:
            return result
        return _wrapped(result)

    def _count(self, operation, args, kwargs, tensors, stays):
        name = rules.name_of(operation)
        if not stays or rules.waits(operation, args, kwargs):
            self._note_wait(name)
        elif rules.uploads(operation, tensors):
            self._note_upload(name)
        if self._counts is not None and rules.launches_kernel(operation):
            self._counts.kernels[name] += 1

    def _note_wait(self, name):
        if self._graph is not None:
            raise RuntimeError(f"A graph cannot hold a wait for the device: {name} at {_place()}.")
        if self._counts is not None:
            self._counts.waits.append(f"{name} at {_place()}")

    def _note_upload(self, name):
        if self._graph is not None:
            raise RuntimeError(f"A graph cannot hold an upload from the CPU: {name} at {_place()}.")
        if self._counts is not None:
            self._counts.uploads.append(f"{name} at {_place()}")

    def _require_generator(self, kwargs, on_device):
        generator = kwargs.get("generator")
        if generator is None:
            return
        if (generator._cdata in self.generators) != on_device:
            raise RuntimeError("Expected a generator of the same device as the tensor that it fills.")
        if on_device and self._graph is not None:
            raise RuntimeError(f"A graph cannot hold a draw from a generator of one's own, at {_place()}.")


def _is_device(device):
    return device is not None and device.type == DEVICE.type


def _view(operation, args, kwargs):
    """Half of all operations are views, which break no rule and cost the device nothing."""
    base, *others = args
    view = operation(base.on_cpu, *others, **kwargs)
    if base.is_inference() == torch.is_inference_mode_enabled():
        return _wrapped(view)
    with torch.inference_mode(base.is_inference()):  # a view is of the same kind as its base
        return _wrapped(view)


def _result_is_on_device(operation, args, kwargs):
    if rules.name_of(operation) == "copy_":
        return isinstance(args[0], DeviceTensor)
    target = kwargs.get("device")
    return target is None or _is_device(target)


def _written_by(operation, args, kwargs):
    """The tensors that an operation changes in place."""
    if not operation._schema.is_mutable:
        return []
    names = [argument.name for argument in operation._schema.arguments]
    given = dict(zip(names, args, strict=False)) | kwargs
    return _tensors_in([given.get(argument.name) for argument in operation._schema.arguments if argument.is_write])


def _after_writing(written, result):
    """What an operation in place returns: the tensors that it was given."""
    for tensor in written:
        if isinstance(tensor, DeviceTensor):
            tensor.follow_shape()
    if result is None:
        return None
    if isinstance(result, tuple):
        return tuple(written)
    return written[0]


def _tensors_in(values):
    tensors = []
    for value in values:
        if isinstance(value, torch.Tensor):
            tensors.append(value)
        elif isinstance(value, list | tuple):
            tensors += _tensors_in(value)
    return tensors


def _unwrapped(value):
    if isinstance(value, DeviceTensor):
        return value.on_cpu
    if isinstance(value, torch.device):
        return torch.device("cpu")
    if isinstance(value, list | tuple):
        return [_unwrapped(item) for item in value]
    return value


def _wrapped(value):
    if isinstance(value, torch.Tensor):
        return DeviceTensor(value)
    if isinstance(value, list | tuple):
        return type(value)(_wrapped(item) for item in value)
    return value


def _place():
    """The line of the package that is running."""
    frame = inspect.currentframe()
    while frame is not None:
        if frame.f_globals.get("__name__", "").startswith("bdris_torch."):
            return f"{Path(frame.f_code.co_filename).name}:{frame.f_lineno}"
        frame = frame.f_back
    return "a line outside the package"
