"""A user's own YAML, read as data before Hydra sees it: Hydra would run the code that some keys name."""

import io
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import yaml

from bdris_torch.errors import BdrisError
from bdris_torch.experiments.settings import Config

LARGEST_FILE, MOST_VALUES = 1 << 20, 100_000
SWEPT = "hydra.sweeper.params."
NUMBER_TAGS = ("tag:yaml.org,2002:int", "tag:yaml.org,2002:float")


def read_yaml(path: Path) -> Config:
    """The settings of a file under dotted keys. It is UTF-8, or UTF-16 with its mark, with any line ends."""
    from omegaconf import OmegaConf
    from omegaconf.errors import OmegaConfBaseException

    try:
        with path.open("rb") as stream:
            data = stream.read(LARGEST_FILE + 1)
        text = data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
        tree = yaml.compose(text, yaml.SafeLoader)
        if len(data) > LARGEST_FILE or _size(tree, {}) > MOST_VALUES:
            raise ValueError(f"it holds more than {MOST_VALUES:,} values or {LARGEST_FILE:,} bytes")
        content: Any = OmegaConf.to_container(OmegaConf.load(io.StringIO(text)))
        if not isinstance(content, dict):
            raise ValueError("it is not a mapping")
    except (OSError, ValueError, RecursionError, yaml.YAMLError, OmegaConfBaseException) as error:
        cause = " ".join(str(error).split())
        raise BdrisError(f"Cannot read '{path}': {cause}. Give a UTF-8 YAML file of `key: value` lines.") from error
    _require_decimal(path, tree)
    settings: Config = {}
    for key, value in _leaves(content):
        _require_plain(path, key, value)
        if key in settings:
            raise BdrisError(f"'{path}' sets {key} twice. Keep one.")
        settings[key] = value
    return settings


def nested(settings: Config) -> Config:
    """Dotted keys as nested mappings. The keys that a sweep runs over stay whole, as Hydra wants them."""
    tree: Config = {}
    for key, value in settings.items():
        *parents, last = [*SWEPT.split(".")[:-1], key.removeprefix(SWEPT)] if key.startswith(SWEPT) else key.split(".")
        node = tree
        for parent in parents:
            node = node.setdefault(parent, {})
            if not isinstance(node, dict):
                raise BdrisError(f"{parent} is given a value of its own, and also {key}. Keep one.")
        if isinstance(node.get(last), dict) and value != {}:
            raise BdrisError(f"{key} is given a value of its own, and also settings under it. Keep one.")
        node.setdefault(last, value)
    return tree


def _leaves(content: Config, prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in content.items():
        if isinstance(value, dict) and value:
            yield from _leaves(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


def _require_plain(path: Path, key: str, value: Any) -> None:
    if "_target_" in key or "hydra" in key.removeprefix(SWEPT) or (key == "defaults" and "@" in str(value)):
        raise BdrisError(
            f"'{path}' sets {key}, through which a file could run code. Name your own code with --plugin, "
            "and give Hydra's settings, other than hydra.sweeper.params, on the command line."
        )


def _require_decimal(path: Path, node: yaml.Node | None) -> None:
    """YAML reads 1:10 as 70, in base sixty, and 010 as 8."""
    if isinstance(node, yaml.ScalarNode) and node.tag in NUMBER_TAGS:
        place = f"Line {node.start_mark.line + 1} of '{path}' has {node.value}, which YAML would read as another number"
        if ":" in node.value:
            raise BdrisError(
                f"{place}. It has no ranges: write the values out, as in [0, 5, 10]. Put a time in quotes."
            )
        if re.fullmatch(r"[-+]?0[\d_]+", node.value):
            raise BdrisError(f"{place}. Drop the leading zero, as in [0, 5, 10].")
    for child in _children(node):
        _require_decimal(path, child)


def _size(node: yaml.Node | None, known: dict[int, int]) -> int:
    """The number of values once aliases are expanded, found without expanding them."""
    if id(node) not in known:
        known[id(node)] = 1 + sum(_size(child, known) for child in _children(node))
    return known[id(node)]


def _children(node: yaml.Node | None) -> list[yaml.Node]:
    if isinstance(node, yaml.MappingNode):
        return [part for pair in node.value for part in pair]
    return node.value if isinstance(node, yaml.SequenceNode) else []
