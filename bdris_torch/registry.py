"""Names for a user's own parts, so that a config or a file can select code but never supply it."""

import inspect
from collections.abc import Callable, Mapping
from functools import wraps
from typing import Any, TypeVar

from bdris_torch.errors import BdrisError, choose, unknown

Factory = TypeVar("Factory", bound=Callable[..., Any])
KINDS = ("receiver", "prior", "update", "design", "channel", "loss", "optimizer", "logger", "callback")
REGISTERED: dict[str, dict[str, Callable[..., Any]]] = {kind: {} for kind in KINDS}
_RECIPE, _HELD = "_bdris_recipe", "_bdris_held"


def register(kind: str, name: str) -> Callable[[Factory], Factory]:
    """A decorator that gives your own class or function a name, by which configs and model files select it.

    Load the file that uses it with `bdris COMMAND --plugin FILE`. A registered receiver, prior or update remembers
    the arguments that it was made with, so that a model file can say how to make it again. A design is a function
    that is given the `System` and returns a `Design` of those sizes.

    Args:
        kind: "receiver", "prior", "update", "design", "channel", "loss", "optimizer", "logger" or "callback".
        name: any that is not built in.
    """
    table = choose("kind of plugin", kind, REGISTERED)

    def decorate(factory: Factory) -> Factory:
        if kind in ("receiver", "prior", "update"):
            factory = _remembering(factory, name)
        table[name] = factory
        return factory

    return decorate


def remembered(made: object) -> dict[str, Any] | None:
    """The name and the arguments of something that a registered class or function made.

    An argument that it keeps as it is, under the same name, has the value that the attribute has now.
    """
    own = vars(made)
    changed = {key: now for key, first in own.get(_HELD, {}).items() if (now := getattr(made, key, first)) is not first}
    return own[_RECIPE] | changed if _RECIPE in own else None


def _remembering(factory: Any, name: str) -> Any:
    is_class = isinstance(factory, type)
    original = factory.__init__ if is_class else factory

    @wraps(original)
    def make(*args: Any, **keywords: Any) -> Any:
        made = original(*args, **keywords)
        if not is_class or type(args[0]) is factory:
            options, module = inspect.signature(original).parameters, args[0] if is_class else made
            given = dict(list(zip(options, args, strict=False))[is_class:]) | keywords
            values = {key: option.default for key, option in options.items()} | given
            simple = {key: value for key, value in values.items() if isinstance(value, str | int | float | None)}
            held = {key: value for key, value in simple.items() if getattr(module, key, ...) is value}
            vars(module).update({_RECIPE: {"name": name, **given}, _HELD: held})
        return made

    if is_class:
        factory.__init__ = make
    return factory if is_class else make


def named(kind: str, built_in: Mapping[str, Any]) -> dict[str, Any]:
    """The built-in names of a kind, and the registered ones."""
    for name in built_in.keys() & REGISTERED[kind].keys():
        raise BdrisError(f"A plugin registers the {kind} '{name}', which is built in. Give yours another name.")
    return {**built_in, **REGISTERED[kind]}


def accepted(factory: Callable[..., Any]) -> list[str]:
    """The keywords that a function or class takes, following `**keywords` up through the base classes."""
    chain = [factory]
    if isinstance(factory, type):
        chain = [vars(kind)["__init__"] for kind in factory.__mro__ if kind is not object and "__init__" in vars(kind)]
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
