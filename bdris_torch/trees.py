"""Nested tuples of tensors whose first axis is the trial."""

from collections.abc import Callable
from typing import Any, TypeVar

from torch import Tensor
from torch.utils import _pytree as pytree

Tree = TypeVar("Tree")


def each(function: Callable[..., Tensor], tree: Tree, *others: Any) -> Tree:
    """Apply `function` to the tensors at the same place in nested tuples of one shape.

    A tuple whose field `same_for_all` is true has no axis of trials, and is left as it is.
    """
    if isinstance(tree, Tensor):
        return function(tree, *others)  # type: ignore[return-value]
    if not isinstance(tree, tuple) or getattr(tree, "same_for_all", False):
        return tree
    parts = [each(function, *parts) for parts in zip(tree, *others, strict=True)]
    return type(tree)(*parts) if hasattr(tree, "_fields") else tuple(parts)  # type: ignore[return-value]


def indices_of(flags: Tensor) -> Tensor:
    """The trials that have this flag, as `select` and `put` take them. This reads from the device."""
    return flags.nonzero()[:, 0]


def select(tree: Tree, trials: Tensor | slice) -> Tree:
    """Some trials of every tensor."""
    if isinstance(trials, slice):
        return each(lambda x: x[trials], tree)
    return each(lambda x: x.index_select(0, trials), tree)


def put(tree: Tree, trials: Tensor, values: Tree) -> Tree:
    """A copy in which some trials have new values."""
    return each(lambda x, new: x.index_copy(0, trials, new), tree, values)


def where(condition: Tensor, chosen: Tree, otherwise: Tree) -> Tree:
    """Each trial from one tree or the other."""
    return each(lambda a, b: a.where(condition.view(-1, *[1] * (a.ndim - 1)), b), chosen, otherwise)


def traceable(*kinds: type) -> None:
    """Let `torch.func` and `torch.export` take and return dataclasses: their tensors vary, and the rest is fixed."""
    for kind in kinds:
        _register(kind)


def _register(kind: type) -> None:
    def flatten(value: object) -> tuple[list[Any], Any]:
        tensors = {name: part for name, part in vars(value).items() if isinstance(part, Tensor)}
        rest = tuple((name, part) for name, part in vars(value).items() if name not in tensors)
        return list(tensors.values()), (tuple(tensors), rest)

    def unflatten(tensors: Any, context: Any) -> object:
        value: object = object.__new__(kind)
        vars(value).update(zip(context[0], tensors, strict=True), **dict(context[1]))
        return value

    def with_keys(value: object) -> tuple[list[Any], Any]:
        tensors, context = flatten(value)
        return list(zip(map(pytree.GetAttrKey, context[0]), tensors, strict=True)), context

    name = f"bdris_torch.{kind.__name__}"
    pytree.register_pytree_node(kind, flatten, unflatten, serialized_type_name=name, flatten_with_keys_fn=with_keys)
