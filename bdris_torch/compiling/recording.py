"""Record the operations by which one call computes its results from its inputs.

The call runs as it always does, on real values. Whatever it computes from other things, such as Γ from the design, is
not recorded: it becomes a constant. The constants are further inputs of the graph, so the graph holds none of their
values, and another design or other weights of the same sizes give the same graph.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, fx
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

from bdris_torch.modes import recorded

aten = torch.ops.aten

MOST_OPERATIONS = 10_000
"""A thousand operations take about a minute to compile."""
READS_SIGNAL = (
    "decides in Python by values that depend on Y. Give it a fixed number of layers, and let a module of your own "
    "choose by torch.where"
)
KEEPS_STATE = (
    "writes into a tensor that outlives the call, as batch normalisation does in training. Call its eval() first, and "
    "let a module of your own keep nothing from call to call"
)


class Unrecordable(Exception):
    """The call does something that a fixed graph cannot repeat. The message completes "The receiver ..."."""


class Recording(NamedTuple):
    """A call as a graph.

    Attributes:
        graph: takes the inputs and then the constants, and gives the results and then the `checks`. Each of its
            placeholders has the shape, the strides and the dtype of its tensor as `meta["form"]`.
        checks: the values that Python read from inputs other than the signal, such as whether a noise variance is
            negative. The graph holds only for inputs that give the same values.
        description: a text that is the same for two recordings only if their graphs are.
    """

    graph: fx.Graph
    constants: list[Tensor]
    checks: list[Tensor]
    description: str


def record(call: Callable[[], Sequence[Tensor]], inputs: Sequence[Tensor]) -> Recording:
    """Run `call`, which computes its results from these very tensors. The first of them is the signal."""
    recorder = _Recorder(inputs)
    with torch.no_grad(), recorded(), _Reads(recorder), recorder:
        results = call()
    return recorder.finish(results)


def contents(x: Tensor) -> bytes:
    """The values of a tensor. Only they show every write to it."""
    if x.dtype == torch.bfloat16:  # which NumPy lacks
        x = x.float()
    return x.numpy(force=True).tobytes()


class _Recorder(TorchDispatchMode):
    """Sees each operation of torch, and adds to its graph those that depend on an input.

    Tensors hash by identity, so the dictionaries here know each tensor object, and keep it alive.
    """

    def __init__(self, inputs: Sequence[Tensor]) -> None:
        super().__init__()
        self.graph = fx.Graph()
        self.nodes: dict[Tensor, fx.Node] = {}  # the tensors that vary with the inputs
        self.varying_memory: set[int] = set()
        self.origins: dict[Tensor, tuple[Any, Any, Any]] = {}  # the operation that made each of the others
        self.own_memory: set[int] = set()  # what the call has allocated
        self.constant_nodes: dict[tuple[Tensor, bytes], fx.Node] = {}
        self.constants: list[Tensor] = []
        self.checks: dict[fx.Node, Tensor] = {}
        self.placeholders: list[fx.Node] = []
        for x in inputs:
            self._follow(x, self._placeholder(x))
        self.from_signal = {self.placeholders[0]}

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # skipping it would import it, which takes a second

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if torch._C._dispatch_has_kernel_for_dispatch_key(op.name(), "CompositeImplicitAutograd"):
            with self:  # in inference mode, an operation that is made of others arrives whole
                return op.decompose(*args, **kwargs)
        tensors = _tensors_in((args, kwargs))
        if torch.Tag.data_dependent_output in op.tags:
            for x in tensors:
                self.read(x)
            return op(*args, **kwargs)
        if torch.Tag.nondeterministic_seeded in op.tags:
            raise Unrecordable("draws random numbers, as dropout does in training. Call its eval() first")
        written = _written_by(op, args, kwargs)
        if any(_memory(x) not in self.own_memory for x in written):
            raise Unrecordable(KEEPS_STATE)

        if any(self._varies(x) for x in tensors):
            _require_fixed_shape(op, tensors)
            for x in written:
                self._adopt(x)
            node = self._add(op, args, kwargs)
            result = op(*args, **kwargs)
            self._follow(result, node)
        else:
            result = op(*args, **kwargs)
            for x in _tensors_in(result):
                self.origins.setdefault(x, (op, args, kwargs))
        if not op.is_view or op is aten.lift_fresh.default:
            self.own_memory.update(_memory(x) for x in _tensors_in(result))
        return result

    def read(self, x: Tensor) -> None:
        """Python is about to read the values of x."""
        if not self._varies(x):
            return
        node = self._add(aten.clone.default, (x,), {})
        if node in self.from_signal:
            raise Unrecordable(READS_SIGNAL)
        self.checks[node] = x.clone()

    def finish(self, results: Sequence[Tensor]) -> Recording:
        self.graph.output([*map(self._node, results), *self.checks])
        lines = [f"{node.name} {node.target} {node.args} {node.kwargs} {node.meta}" for node in self.graph.nodes]
        return Recording(self.graph, self.constants, list(self.checks.values()), "\n".join(lines))

    def _varies(self, x: Tensor) -> bool:
        return x in self.nodes or _memory(x) in self.varying_memory

    def _add(self, op: Any, args: Any, kwargs: Any) -> fx.Node:
        if len(self.graph.nodes) > MOST_OPERATIONS:
            raise Unrecordable(
                f"takes over {MOST_OPERATIONS:,} operations, which would compile for too long. Give it fewer layers"
            )
        node = self.graph.call_function(op, *tree_map_only(Tensor, self._node, (args, kwargs)))
        if self.from_signal.intersection(node.all_input_nodes):
            self.from_signal.add(node)
        return node

    def _follow(self, result: Any, node: fx.Node) -> None:
        """From here on, this node stands for the tensor, or its parts for the tensors of a tuple."""
        if isinstance(result, Tensor):
            self.nodes[result] = node
            if result.numel():
                self.varying_memory.add(_memory(result))
        elif isinstance(result, tuple | list):
            for index, part in enumerate(result):
                self._follow(part, self._add(operator.getitem, (node, index), {}))

    def _node(self, x: Tensor) -> fx.Node:
        if self._varies(x):
            self._adopt(x)
            return self.nodes[x]
        key = (x, contents(x))
        if key not in self.constant_nodes:
            self.constant_nodes[key] = self._placeholder(x)
            self.constants.append(x.detach().resolve_conj().resolve_neg().clone())
        return self.constant_nodes[key]

    def _adopt(self, x: Tensor) -> None:
        """Follow a tensor that was constant until something that varies was written into its memory."""
        if x in self.nodes:
            return
        op, args, kwargs = self.origins.get(x, (None, (), {}))
        if op is not None and (not op.is_view or op is aten.lift_fresh.default):
            self._follow(x, self._add(aten.clone.default, (x,), {}))
        elif op is not None and op._schema.returns[0].type == torch.TensorType.get():
            self._adopt(args[0])
            self._follow(x, self._add(op, args, kwargs))
        else:
            raise Unrecordable("shares memory between tensors in a way that cannot be followed. Clone them first")

    def _placeholder(self, x: Tensor) -> fx.Node:
        with self.graph.inserting_after(self.placeholders[-1] if self.placeholders else None):
            node = self.graph.placeholder(f"argument_{len(self.placeholders)}")
        node.meta["form"] = (tuple(x.shape), x.stride(), x.dtype)
        self.placeholders.append(node)
        return node


class _Reads(TorchFunctionMode):
    """Tells the recorder of the reads that are no operation of torch, and which it would therefore miss."""

    def __init__(self, recorder: _Recorder) -> None:
        super().__init__()
        self.recorder = recorder

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if function in (Tensor.tolist, Tensor.numpy, Tensor.__array__, Tensor.__dlpack__):
            self.recorder.read(args[0])
        return function(*args, **(kwargs or {}))


def _tensors_in(tree: Any) -> list[Tensor]:
    return [x for x in tree_leaves(tree) if isinstance(x, Tensor)]


def _memory(x: Tensor) -> int:
    return x.untyped_storage().data_ptr()


def _written_by(op: Any, args: Any, kwargs: Any) -> list[Tensor]:
    """The tensors that an operation changes in place."""
    given = dict(zip((argument.name for argument in op._schema.arguments), args, strict=False)) | kwargs
    names = [argument.name for argument in op._schema.arguments if argument.is_write]
    if op is aten.native_batch_norm.default and given["training"]:  # its schema does not say so
        names = ["running_mean", "running_var"]
    return _tensors_in([given.get(name) for name in names])


def _require_fixed_shape(op: Any, tensors: list[Tensor]) -> None:
    if op is aten.index.Tensor and all(x.dtype != torch.bool for x in tensors[1:]):
        return
    if torch.Tag.dynamic_output_shape in op.tags:
        raise Unrecordable(f"calls {op}, whose shape depends on the values. Use torch.where in its place")
