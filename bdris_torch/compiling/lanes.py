"""Run a real graph on many sets of trials side by side, one in each lane of the processor's vector registers.

A small link has axes of length two or four, which fill no register, and its transposes cost as much as its products.
With the lanes as the last axis of every array, each loop is vectorised in full and a transpose moves nothing.
`torch.vmap` would put that axis first, so the common operations have rules of their own here.
"""

import operator
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, fx
from torch.fx.experimental.proxy_tensor import make_fx
from torch.fx.operator_schemas import normalize_function
from torch.utils._pytree import tree_map_only

from bdris_torch.compiling.planes import stored

aten = torch.ops.aten

STORE = torch.ops.prims.inductor_force_stride_order.default
RESHAPES = {aten.view.default, aten._unsafe_view.default}
REDUCTIONS = {
    aten.sum.dim_IntList,
    aten.mean.dim,
    aten.amax.default,
    aten.amin.default,
    aten.linalg_vector_norm.default,
}
ALONG_AN_AXIS = {aten.select.int, aten.slice.Tensor}


def in_lanes(graph: fx.GraphModule, arguments: Sequence[Tensor], inputs: int) -> fx.GraphModule:
    """The graph for arguments of which the first so many `inputs` have a new first axis. Each result gets it too."""
    lanes = len(arguments[0])

    def side_by_side(*arguments: Tensor) -> list[Tensor]:
        interpreter = _InLanes(graph, inputs, lanes)
        results = interpreter.run(*[stored(x.movedim(0, -1)) for x in arguments[:inputs]], *arguments[inputs:])
        return [x.movedim(-1, 0).clone(memory_format=torch.contiguous_format) for x in results]

    wide = make_fx(side_by_side, tracing_mode="fake")(*arguments)
    wide.graph.eliminate_dead_code()
    wide.recompile()
    return wide


class _InLanes(fx.Interpreter):
    """A tensor that depends on an input has the lanes last if it is real, and first if it is complex."""

    def __init__(self, graph: fx.GraphModule, inputs: int, lanes: int) -> None:
        super().__init__(graph)
        self.lanes = lanes
        self.varying = set(graph.graph.find_nodes(op="placeholder")[:inputs])
        for node in graph.graph.nodes:
            if self.varying.intersection(node.all_input_nodes):
                self.varying.add(node)
        # The order of the other axes no longer matters, so what is stored is the array behind a view, and not a copy.
        self.to_store = {_base(node) for node in graph.graph.find_nodes(op="call_function", target=STORE)}

    def run_node(self, node: fx.Node) -> Any:
        if node.op == "output":
            return fx.map_arg(node.args[0], self._with_lanes)
        if node.target is STORE:
            return self.env[node.all_input_nodes[0]]
        if node.op != "call_function" or node.target is operator.getitem or node not in self.varying:
            return super().run_node(node)
        result = self._call(node, node.target)
        if node in self.to_store:
            return stored(result)
        return result

    def _call(self, node: fx.Node, op: Any) -> Any:
        args, kwargs = self.fetch_args_kwargs_from_env(node)
        value = node.meta["val"]
        if any(_is_complex(other) for other in (node, *node.all_input_nodes)):
            return self._by_vmap(node, op)
        if op in RESHAPES:
            return args[0].reshape(*value.shape, self.lanes)
        if op in (aten.clone.default, aten.detach.default):
            return args[0]
        if torch.Tag.pointwise in op.tags or op is aten._to_copy.default:
            args, kwargs = fx.map_arg((node.args, node.kwargs), self._broadcastable)
            return op(*args, **kwargs).to(value.dtype)
        if op is aten.expand.default:
            return args[0].expand(*value.shape, self.lanes)
        # An axis that is counted from the end would now be another one.
        if op in (aten.unsqueeze.default, aten.transpose.int) and value.ndim > 0:
            return op(args[0], *[axis % value.ndim for axis in args[1:]])
        if op is aten.permute.default:
            return op(args[0], [*[axis % value.ndim for axis in args[1]], value.ndim])
        if op in ALONG_AN_AXIS and len(args) > 1:
            return op(args[0], args[1] % (args[0].ndim - 1), *args[2:])
        if op in (aten.cat.default, aten.stack.default):
            axis = args[1] if len(args) > 1 else 0
            return op(fx.map_arg(node.args[0], self._with_lanes), axis % value.ndim)
        if op in REDUCTIONS and args[0].ndim > 1:
            named: Any = normalize_function(op, args, kwargs, normalize_to_only_use_kwargs=True)
            options, axes = dict(named.kwargs), args[0].ndim - 1
            options["dim"] = [axis % axes for axis in options["dim"] or range(axes)]
            return op(options.pop("input"), **options)
        return self._by_vmap(node, op)

    def _by_vmap(self, node: fx.Node, op: Any) -> Any:
        sources = [source for source in node.all_input_nodes if source in self.varying]
        tensors = [self.env[source] if _is_complex(source) else self.env[source].movedim(-1, 0) for source in sources]
        if op is aten.view_as_complex.default:
            return op(tensors[0].contiguous())

        def in_one_lane(*tensors: Tensor) -> Any:
            known = dict(zip(sources, tensors, strict=True))
            args, kwargs = fx.map_arg((node.args, node.kwargs), lambda source: known.get(source, self.env[source]))
            return op(*args, **kwargs)

        def with_lanes_last(x: Tensor) -> Tensor:
            if x.is_complex():
                return x
            if op.is_view and op is not aten.view_as_real.default:
                return x.movedim(0, -1)
            return stored(x.movedim(0, -1))

        return tree_map_only(Tensor, with_lanes_last, torch.vmap(in_one_lane)(*tensors))

    def _broadcastable(self, node: fx.Node) -> Tensor:
        x = self.env[node]
        if node in self.varying or x.ndim == 0:
            return x
        return x.unsqueeze(-1)

    def _with_lanes(self, node: fx.Node) -> Tensor:
        x = self.env[node]
        if node in self.varying:
            return x
        return x.unsqueeze(-1).expand(*x.shape, self.lanes)


def _is_complex(node: fx.Node) -> bool:
    value = node.meta["val"]
    return isinstance(value, Tensor) and value.is_complex()


def _base(node: fx.Node) -> fx.Node:
    """The node that computes the numbers of which this one is a view or a copy."""
    while node.target in (STORE, aten.clone.default, *RESHAPES) or getattr(node.target, "is_view", False):
        if _is_complex(node.all_input_nodes[0]):
            break
        node = node.all_input_nodes[0]
    return node
