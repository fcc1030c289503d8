"""A user's own YAML, read as data before Hydra sees it: Hydra would run the code that some keys name."""

import io
from pathlib import Path
from typing import Any

import yaml
from hydra.core.config_store import ConfigStore
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from bdris_torch.errors import BdrisError
from bdris_torch.experiments.settings import flat

LARGEST_FILE, MOST_VALUES = 1 << 20, 100_000


def register_user_files(folder: Path | None, file: Path | None) -> dict[str, set[str]]:
    """Make the folder's experiment/*.yaml and channel/*.yaml, and the file, choices. Returns the names."""
    store, names = ConfigStore.instance(), {"experiment": set[str](), "channel": set[str]()}
    if folder is not None:
        for group, found in names.items():
            for path in sorted((folder / group).glob("*.y*ml")):
                store.store(path.stem, read_yaml(path), group, package="_global_" if group == "experiment" else group)
                found.add(path.stem)
        if not any(names.values()):
            raise BdrisError(f"'{folder}' has no experiment/NAME.yaml or channel/NAME.yaml. Put your configs there.")
    if file is not None:
        store.store("file", read_yaml(file), "own", package="_global_")
    return names


def read_yaml(path: Path) -> dict[str, Any]:
    """UTF-8, or UTF-16 with its mark, with any line ends."""
    try:
        with path.open("rb") as stream:
            data = stream.read(LARGEST_FILE + 1)
        text = data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
        if len(data) > LARGEST_FILE or _size(yaml.compose(text, yaml.SafeLoader), {}) > MOST_VALUES:
            raise ValueError(f"it holds more than {MOST_VALUES:,} values or {LARGEST_FILE:,} bytes")
        content: Any = OmegaConf.to_container(OmegaConf.load(io.StringIO(text)))
        if not isinstance(content, dict):
            raise ValueError("it is not a mapping")
    except (OSError, ValueError, RecursionError, yaml.YAMLError, OmegaConfBaseException) as error:
        cause = " ".join(str(error).split())
        raise BdrisError(f"Cannot read '{path}': {cause}. Give a UTF-8 YAML file of `key: value` lines.") from error
    _require_plain(path, content)
    return content


def _require_plain(path: Path, content: dict[str, Any]) -> None:
    for key in flat(content):
        swept = key.removeprefix("hydra.sweeper.params.")
        if "_target_" in key or "hydra" in swept or (key == "defaults" and "@" in str(content[key])):
            raise BdrisError(
                f"'{path}' sets {key}, through which a file could run code. Name your own code with --plugin, "
                "and give Hydra's settings, other than hydra.sweeper.params, on the command line."
            )


def _size(node: yaml.Node | None, known: dict[int, int]) -> int:
    """The number of values once aliases are expanded, found without expanding them."""
    if not isinstance(node, yaml.CollectionNode):
        return 1
    if id(node) not in known:
        children = node.value if isinstance(node, yaml.SequenceNode) else [part for pair in node.value for part in pair]
        known[id(node)] = 1 + sum(_size(child, known) for child in children)
    return known[id(node)]
