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
WORDS_FOR_FALSE = ("no", "n", "off", "false")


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
    if _RECIPE not in own:
        return None
    recipe = dict(own[_RECIPE])
    for key, at_first in own.get(_HELD, {}).items():
        now = getattr(made, key, at_first)
        if now is not at_first:
            recipe[key] = now
    return recipe


def _remembering(factory: Any, name: str) -> Any:
    """The class or function, changed so that each module which it makes remembers its name and its arguments."""
    if isinstance(factory, type):
        usual_init = factory.__init__  # type: ignore[misc]

        @wraps(usual_init)
        def init(module: Any, /, *arguments: Any, **keywords: Any) -> None:
            usual_init(module, *arguments, **keywords)
            if type(module) is factory:  # a subclass has arguments of its own
                parameters = list(inspect.signature(usual_init).parameters.values())
                _remember(module, name, parameters[1:], arguments, keywords)

        factory.__init__ = init  # type: ignore[misc]
        return factory

    @wraps(factory)
    def make(*arguments: Any, **keywords: Any) -> Any:
        module = factory(*arguments, **keywords)
        _remember(module, name, list(inspect.signature(factory).parameters.values()), arguments, keywords)
        return module

    return make


def _remember(
    module: Any, name: str, parameters: list[inspect.Parameter], arguments: tuple[Any, ...], keywords: dict[str, Any]
) -> None:
    """Note in a module the arguments that it was given, and which plain ones it keeps as attributes."""
    given = {parameter.name: value for parameter, value in zip(parameters, arguments, strict=False)} | keywords
    defaults = {parameter.name: parameter.default for parameter in parameters}
    held = {}
    for key, value in (defaults | given).items():
        if isinstance(value, str | int | float | None) and getattr(module, key, ...) is value:
            held[key] = value
    vars(module).update({_RECIPE: {"name": name, **given}, _HELD: held})


def named(kind: str, built_in: Mapping[str, Any]) -> dict[str, Any]:
    """The built-in names of a kind, and the registered ones."""
    for name in REGISTERED[kind]:
        if name in built_in:
            raise BdrisError(f"A plugin registers the {kind} '{name}', which is built in. Give yours another name.")
    return {**built_in, **REGISTERED[kind]}


def accepted(factory: Callable[..., Any]) -> list[str]:
    """The keywords that a function or class takes, following `**keywords` up through the base classes."""
    return list(_defaults(factory))


def construct(name: str, factory: Callable[..., Any], options: Mapping[str, Any]) -> Any:
    """Call `factory` with a user's options, once it is known that none of them would be misread."""
    require_clear_flags(factory, options)
    return construct_as_stored(name, factory, options)


def construct_as_stored(name: str, factory: Callable[..., Any], options: Mapping[str, Any]) -> Any:
    """Call `factory` with the options that are not None, refusing any that it does not take."""
    given = {key: value for key, value in options.items() if value is not None}
    known = accepted(factory)
    for key in given:
        if key not in known:
            raise unknown(f"option of {name}", key, known or ["(it takes none)"])
    return factory(**given)


def require_clear_flags(factory: Callable[..., Any], options: Mapping[str, Any]) -> None:
    """Refuse a word such as "no" for an option that is true or false. Python takes every word for true."""
    for key, value in options.items():
        means_false = isinstance(value, str) and value.lower() in WORDS_FOR_FALSE
        if means_false and isinstance(_defaults(factory).get(key), bool):
            raise BdrisError(f"{key} is the word '{value}', which would count as true. Give false, without quotes.")


def _defaults(factory: Callable[..., Any]) -> dict[str, Any]:
    """The default of each of the `accepted` keywords."""
    chain = [factory]
    if isinstance(factory, type):
        chain = [vars(kind)["__init__"] for kind in factory.__mro__ if kind is not object and "__init__" in vars(kind)]
    defaults: dict[str, Any] = {}
    for function in chain:
        parameters = inspect.signature(function).parameters.values()
        for p in parameters:
            if p.kind in (p.KEYWORD_ONLY, p.POSITIONAL_OR_KEYWORD) and p.name != "self":
                defaults.setdefault(p.name, p.default)
        if all(p.kind != p.VAR_KEYWORD for p in parameters):
            break
    return defaults
