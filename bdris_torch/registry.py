"""Names for receivers, channels and losses, so that a config or a file can select code but never supply it."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from bdris_torch.errors import BdrisError, choose, unknown

Factory = TypeVar("Factory", bound=Callable[..., Any])
REGISTERED: dict[str, dict[str, Callable[..., Any]]] = {"receiver": {}, "channel": {}, "loss": {}}


def register(kind: str, name: str) -> Callable[[Factory], Factory]:
    """A decorator that gives your own "receiver", "channel" or "loss" a name for the commands.

    Load the file that uses it with `bdris COMMAND --plugin FILE`.
    """
    table = choose("kind of plugin", kind, REGISTERED)

    def decorate(factory: Factory) -> Factory:
        table[name] = factory
        return factory

    return decorate


def named(kind: str, built_in: Mapping[str, Any]) -> dict[str, Any]:
    """The built-in names of a kind, and the registered ones."""
    for name in built_in.keys() & REGISTERED[kind].keys():
        raise BdrisError(f"A plugin registers the {kind} '{name}', which is built in. Give yours another name.")
    return {**built_in, **REGISTERED[kind]}


def accepted(factory: Callable[..., Any]) -> list[str]:
    """The keywords that a function or class takes, following `**keywords` up through the base classes."""
    classes = getattr(factory, "__mro__", None)
    chain = [vars(c)["__init__"] for c in classes if "__init__" in vars(c)] if classes else [factory]
    names: list[str] = []
    for function in chain:
        parameters = inspect.signature(function).parameters.values()
        names += [p.name for p in parameters if p.kind in (p.KEYWORD_ONLY, p.POSITIONAL_OR_KEYWORD)]
        if all(p.kind != p.VAR_KEYWORD for p in parameters):
            break
    return [name for name in names if name != "self"]


def construct(name: str, factory: Callable[..., Any], options: Mapping[str, Any]) -> Any:
    """Call `factory` with the options that are not None, refusing any that it does not take."""
    given, known = {key: value for key, value in options.items() if value is not None}, accepted(factory)
    for key in given.keys() - set(known):
        raise unknown(f"option of {name}", key, known or ["(it takes none)"])
    return factory(**given)
