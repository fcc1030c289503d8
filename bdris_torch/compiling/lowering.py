"""From a recorded graph of complex operations to a graph of real ones, which is what Inductor compiles."""

import operator
from typing import Any

import torch
from torch import Tensor, fx
from torch.fx.experimental.proxy_tensor import make_fx
from torch.utils._pytree import tree_leaves, tree_map_only

from bdris_torch.compiling import cholesky, planes
from bdris_torch.compiling.kernels import as_pairs, as_planes
from bdris_torch.compiling.lanes import in_lanes
from bdris_torch.compiling.planes import Planes, product
from bdris_torch.compiling.recording import Recording

aten = torch.ops.aten

RULES: dict[Any, Any] = planes.RULES | cholesky.RULES


def real_graph(recording: Recording, lanes: int) -> tuple[fx.GraphModule, list[Tensor]]:
    """The graph of a `Kernel`, and examples of its arguments.

    With more than one lane, the inputs and the results have a further first axis of that length.
    """
    forms = [node.meta["form"] for node in recording.graph.find_nodes(op="placeholder")]
    examples = [torch.empty_strided(shape, strides, dtype=dtype) for shape, strides, dtype in forms]
    inputs = len(examples) - len(recording.constants)
    arguments = [*map(as_pairs, examples[:inputs]), *map(as_planes, examples[inputs:])]
    recorded = fx.GraphModule(torch.nn.Module(), recording.graph)
    pure = make_fx(torch.func.functionalize(recorded), tracing_mode="fake")(*examples)  # nothing is written in place
    pure.graph.eliminate_dead_code()

    def in_real_arithmetic(*arguments: Tensor) -> list[Tensor]:
        values: list[Planes | Tensor] = []
        for index, (argument, example) in enumerate(zip(arguments, examples, strict=True)):
            if not example.is_complex():
                values.append(argument)
            elif index < inputs:
                values.append(Planes.of_pairs(argument))
            else:
                values.append(Planes(argument[0], argument[1]))
        results = tree_map_only(Planes, Planes.as_pairs, _InPlanes(pure).run(*values))
        return [x.clone(memory_format=torch.contiguous_format) for x in results]

    real = make_fx(in_real_arithmetic, tracing_mode="fake")(*arguments)
    real.graph.eliminate_dead_code()
    real.recompile()
    if lanes == 1:
        return real, arguments
    arguments[:inputs] = [x.new_empty(lanes, *x.shape) for x in arguments[:inputs]]
    return in_lanes(real, arguments, inputs), arguments


class _InPlanes(fx.Interpreter):
    """Runs a graph with `Planes` in the place of its complex tensors."""

    def __init__(self, graph: fx.GraphModule) -> None:
        super().__init__(graph, garbage_collect_values=False)

    def run_node(self, node: fx.Node) -> Any:
        if node.op != "call_function" or node.target is operator.getitem:
            return super().run_node(node)
        op: Any = node.target
        args, kwargs = self.fetch_args_kwargs_from_env(node)
        involved = tree_leaves([other.meta["val"] for other in (node, *node.all_input_nodes)])
        if not any(x.is_complex() for x in involved if isinstance(x, Tensor)):
            return self._real(node, op, args, kwargs)

        result = RULES[op](*args, **kwargs) if op in RULES else NotImplemented
        if result is NotImplemented:
            return _by_torch(op, args, kwargs)
        if isinstance(result, Planes) and result.re.dtype != node.meta["val"].dtype.to_real():
            return result.map(lambda plane: plane.to(node.meta["val"].dtype.to_real()))
        return result

    def _real(self, node: fx.Node, op: Any, args: Any, kwargs: Any) -> Any:
        if op is aten.select.int:  # x.real and x.imag are recorded as a choice from the pairs of x
            pairs: Any = node.args[0]
            if pairs.target is aten.view_as_real.default and args[1] in (-1, args[0].ndim - 1):
                x = self.env[pairs.args[0]]
                return (x.re, x.im)[args[2]]
        if op in (aten.view.default, aten._unsafe_view.default):  # a plane has other strides than its tensor had
            return args[0].reshape(args[1])
        if op in (aten.mm.default, aten.bmm.default):
            return product(*args)
        if op is aten._neg_view.default:
            return -args[0]
        return op(*args, **kwargs)


def _by_torch(op: Any, args: Any, kwargs: Any) -> Any:
    """Leave an operation to torch's own complex routine."""
    args, kwargs = tree_map_only(Planes, lambda x: torch.view_as_complex(x.as_pairs().contiguous()), (args, kwargs))
    return tree_map_only(Tensor, _split, op(*args, **kwargs))


def _split(x: Tensor) -> Planes | Tensor:
    return Planes.of_pairs(torch.view_as_real(x)) if x.is_complex() else x
