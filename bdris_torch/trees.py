"""Nested tuples of tensors whose first axis is the trial."""

from collections.abc import Callable
from typing import Any, TypeVar

from torch import Tensor

Tree = TypeVar("Tree")


def each(function: Callable[..., Tensor], tree: Tree, *others: Any) -> Tree:
    """Apply `function` to the tensors at the same place in nested tuples of one shape."""
    if isinstance(tree, Tensor):
        return function(tree, *others)  # type: ignore[return-value]
    if not isinstance(tree, tuple):
        return tree
    rebuild: Any = getattr(tree, "_make", tuple)
    return rebuild(each(function, *parts) for parts in zip(tree, *others, strict=True))


def select(tree: Tree, trials: Tensor | slice) -> Tree:
    """Some trials of every tensor. One whose first axis has length one is shared by all, and stays."""
    if isinstance(trials, slice):
        return each(lambda x: x if len(x) == 1 else x[trials], tree)
    return each(lambda x: x if len(x) == 1 else x.index_select(0, trials), tree)


def where(condition: Tensor, chosen: Tree, otherwise: Tree) -> Tree:
    """Each trial from one tree or the other."""
    return each(lambda a, b: a.where(condition.view(-1, *[1] * (a.ndim - 1)), b), chosen, otherwise)
