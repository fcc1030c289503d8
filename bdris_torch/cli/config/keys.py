"""The keys that a command has. They are read without Hydra, so that a misspelt one is refused at once."""

from pathlib import Path
from typing import Any

import yaml

from bdris_torch.errors import BdrisError, suggestion
from bdris_torch.experiments.settings import Config, flat

PATHS = ("input", "output", "output_dir", "runs", "model", "design", "hardware", "channel.file")
OPEN = ("vary", "names", "channel", "receiver", "trainer", "optimizer", "logger", "callbacks")
"""Under these, keys that no config file lists are checked by whatever takes them."""
SETS = ("logger", "callbacks")
"""Groups of which several can be chosen. Each choice is a key of the group, and holds its own options."""
ALIASES = {
    "trainer.max_steps": "train.steps",
    "trainer.gradient_clip_val": "train.clip",
    "trainer.val_check_interval": "train.validate_every",
    "trainer.devices": "train.devices",
    "trainer.num_nodes": "train.nodes",
    "trainer.accelerator": "device",
}
"""Lightning's names for settings that have a key already."""


def config_folder() -> Path:
    """The copy inside an installed package, or else the checkout's."""
    package = Path(__file__).resolve().parents[2]
    return package / "configs" if (package / "configs").is_dir() else package.parent / "configs"


def shipped(name: str) -> Config:
    """A file of configs/, or nothing if there is none of that name."""
    path = config_folder() / f"{name}.yaml"
    loader = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
    return (yaml.load(path.read_text(encoding="utf-8"), loader) or {}) if path.is_file() else {}


def merged(base: Config, later: Config) -> Config:
    """Nested settings, with the later ones winning."""
    both = [key for key in later if isinstance(base.get(key), dict) and isinstance(later[key], dict)]
    return base | later | {key: merged(base[key], later[key]) for key in both}


class Keys:
    """The keys of one command.

    Attributes:
        defaults: its settings, before any group is chosen.
        groups: the config groups that it has, each with its usual choice.
        known: the dotted keys of both.
    """

    def __init__(self, command: str) -> None:
        own = shipped(command)
        parts = own.pop("defaults", ["_self_"])
        self.command = command
        self.groups: Config = {name: usual for part in parts if isinstance(part, dict) for name, usual in part.items()}
        self.defaults: Config = {}
        for part in (part for part in parts if isinstance(part, str)):
            self.defaults = merged(self.defaults, own if part == "_self_" else shipped(part))
        self.known = [*flat(self.defaults), *self.groups]

    def is_open(self, key: str) -> bool:
        first, dot, _ = key.partition(".")
        return bool(dot) and first in OPEN and first in self.defaults

    def canonical(self, key: str, value: Any) -> tuple[str, Any]:
        """The key under which a setting is kept, for one that has a second name."""
        if key == "receiver" and not isinstance(value, dict) and not str(value).startswith("{"):
            if "receivers" in self.defaults and "receiver" in self.defaults:
                raise BdrisError(f"{self.command} takes a list of receivers; write receivers=[{value}].")
            return "receiver.name" if "receiver" in self.defaults else key, value
        if key in ALIASES and "trainer" in self.defaults:
            return ALIASES[key], "cuda" if value == "gpu" else value
        return key, value

    def require(self, key: str, otherwise: str = "") -> None:
        """Refuse a key that the command does not have."""
        if key not in self.known and key not in self.defaults and not self.is_open(key):
            hint = suggestion(key, self.known)
            raise BdrisError(f"Unknown setting '{key}'.{hint}{otherwise} `bdris {self.command} --help` lists them.")

    def completed(self, config: Config) -> Config:
        """Composed settings, checked, with the default for whatever a ~ has removed."""
        for key, default in self.defaults.items():
            if isinstance(default, dict) and not isinstance(config.get(key, {}), dict):
                example = f"{key}.{'name' if 'name' in default else next(iter(default), 'system.K')}"
                raise BdrisError(f"{key} is a group of settings, not {config[key]!r}. Set one, as in {example}=…")
        for key in (*flat(config), *config):
            self.require(key, " If it comes from an experiment, that may be for another command.")
        usual = {
            group: shipped(f"{group}/{choice}")
            for group, choice in self.groups.items()
            if choice and group not in SETS and "name" not in config.get(group, {})
        }
        return merged(merged(self.defaults, usual), config)
