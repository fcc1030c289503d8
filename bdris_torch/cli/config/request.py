"""What a command line asks for, checked and put in the form that Hydra needs."""

import os
import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from bdris_torch.cli.config.keys import OPEN, PATHS, SETS, Keys, config_folder, shipped
from bdris_torch.cli.config.user_files import nested, read_yaml
from bdris_torch.errors import BdrisError, BdrisWarning, unknown
from bdris_torch.experiments.settings import Config, flat, listed

OWN_FILE = "own/file"
NOTHING = ("null", "none", "false", "[]")
"""Ways to choose nothing from a group."""


class Request:
    """A command with its overrides, and the user's own config folder and file.

    Attributes:
        overrides: for Hydra.
        given: the value, as it was written, of each key on the command line.
        file: the settings of the user's file, under dotted keys.
        own: the user's configs by their paths in Hydra. They hide shipped ones of the same name.
    """

    def __init__(
        self,
        command: str,
        words: Sequence[str] = (),
        *,
        config_dir: Path | None = None,
        config_file: Path | None = None,
        multirun: bool = False,
        has_plugins: bool = False,
    ) -> None:
        self.command, self.has_plugins = command, has_plugins
        self.multirun = multirun or "hydra.mode=MULTIRUN" in words
        self.keys = Keys(command)
        self.given: dict[str, str] = {}
        self.file = read_yaml(config_file) if config_file else {}
        folder = self._read_folder(config_dir, may_be_empty=bool(config_file)) if config_dir else {}
        overlays = {path: settings for path, settings in folder.items() if path.startswith("experiment/")}
        self.own = {path: {} if path in overlays else self._member(path, folder[path]) for path in folder}
        self.overrides = [self._override(word) for word in words]
        if config_file:
            self.overrides.insert(0, "+own=file")
            overlays[OWN_FILE] = self.file
        for path, settings in overlays.items():
            self.own[path] = self._overlay(path, settings)
        self._warn_of_hidden_experiment()

    def _read_folder(self, folder: Path, *, may_be_empty: bool) -> dict[str, Config]:
        paths = [path for group in self.keys.groups for path in sorted((folder / group).glob("*.y*ml"))]
        if not paths and not may_be_empty:
            wanted = " or ".join(f"{group}/NAME.yaml" for group in self.keys.groups) or "configs for this command"
            raise BdrisError(f"'{folder}' has no {wanted}. Put your configs there, or give one file as --config.")
        return {f"{path.parent.name}/{path.stem}": read_yaml(path) for path in paths}

    def _override(self, word: str) -> str:
        """Paths are quoted, open keys added, and misspellings refused. A + is never needed, and never harms."""
        key, equals, value = word.partition("=")
        removed = key.startswith("~")
        if not equals and not removed:
            raise BdrisError(f"Cannot read '{word}'. Settings are written KEY=VALUE; see bdris {self.command} --help.")
        if key.lstrip("+~").startswith(("hydra.", "hydra/")):
            self.given[key.lstrip("+~")] = value
            return f"{key}={self._path(key, value)}" if key.endswith(".dir") else word
        key, value = self.keys.canonical(key.lstrip("+~"), value) if not removed else (key[1:], value)
        self.keys.require(key)
        self.given[key] = value
        if key in self.keys.groups:
            if removed or value in NOTHING:
                self.given[key] = "[]"
            for name in _names(self.given[key]):
                self._require_choice(key, name)
            return f"{key}={self.given[key]}"
        if removed:
            return word
        may_be_new = self.keys.is_open(key) or (key in OPEN and value.startswith("{"))
        if key in PATHS:
            value = self._path(key, value)
        return f"++{key}={value}" if may_be_new else f"{key}={value}"

    def _path(self, key: str, value: str) -> str:
        """In quotes, so that any character may stand in it. ${…} is filled in, unless it is part of a file's name."""
        exists = os.path.exists(value)  # noqa: PTH110 (Path refuses some text)
        names = re.findall(r"\$\{([^:}]*)\}", value)
        is_name = exists or (not key.endswith("dir") and not set(names) <= flat(self.keys.defaults).keys())
        swept = self.multirun and key in ("model", "design", "channel.file") and "," in value and not exists
        if value == "null" or swept or re.fullmatch(r"'.*'|\".*\"", value):
            return value
        literal = str(Path(value).expanduser()) if value.startswith("~/") else value
        return quoted(literal.replace("${", "\\${") if is_name else literal)

    def _require_choice(self, group: str, name: str) -> None:
        """With a plugin, a name that has no file may be a registered one."""
        known = {path.stem for path in (config_folder() / group).glob("*.yaml")}
        known |= {path.split("/")[1] for path in self.own if path.startswith(f"{group}/")}
        if name not in known:
            if group == "experiment" or not self.has_plugins:
                raise unknown(group, name, sorted(known))
            self.own[f"{group}/{name}"] = self._member(f"{group}/{name}", {})

    def _member(self, path: str, settings: Config) -> Config:
        """A choice of a group. It need only say how it differs from the shipped one of its name."""
        (group, name), content = path.split("/"), nested(settings)
        if "defaults" in content:
            return content
        if group in SETS:
            has_names = content and all(isinstance(options, dict) for options in content.values())
            return content if has_names else {name: shipped(path).get(name, {}) | content}
        return {"name": name} | (shipped(path) if content.get("name", name) == name else {}) | content

    def _overlay(self, path: str, settings: Config) -> Config:
        """An experiment or the user's file, in which a key means what it means on the command line."""
        settings = dict(self.keys.canonical(key, value) for key, value in settings.items())
        parents, choices = self._defaults_list(settings.pop("defaults", []), is_file=path == OWN_FILE)
        for group in self.keys.groups:
            if group in settings and not isinstance(settings[group], dict):
                choice = settings.pop(group)
                choices[group] = [] if str(choice).lower() in NOTHING else choice
        if path != OWN_FILE and "experiment" in choices:
            parents = [*listed(choices.pop("experiment")), *parents]
        content = nested(settings)
        for group in self.keys.groups:
            for name in listed(choices.get(group) or []) if path == OWN_FILE else []:
                self._require_choice(group, str(name))
            if group in content and group in self.given:
                content[group] = self._under_choice(group, content[group])
            elif group in content and group in SETS:
                choices.setdefault(group, [])
        overrides = [{f"override /{group}": choice} for group, choice in choices.items()]
        defaults = [*parents, *overrides]
        if "_self_" not in defaults:
            defaults.append("_self_")
        return {"defaults": defaults, **content}

    def _defaults_list(self, entries: Any, *, is_file: bool) -> tuple[list[Any], Config]:
        """The configs that a file builds on, and its choices from groups, with or without Hydra's `override`."""
        parents, choices = [], {}
        for entry in listed(entries):
            if isinstance(entry, dict) and len(entry) == 1:
                ((group, choice),) = entry.items()
                choices[str(group).removeprefix("override ").lstrip("/")] = choice
            elif not (is_file and str(entry).lstrip("/") == self.command):
                parents.append(entry)
        return parents, choices

    def _under_choice(self, group: str, settings: Config) -> Config:
        """What is left of a file's settings for a group, once the command line has chosen from that group."""
        chosen = _names(self.given[group])
        if group in SETS:
            return {name: options for name, options in settings.items() if name in chosen}
        options = {key: value for key, value in settings.items() if key != "name"}
        if "name" not in settings or settings["name"] in chosen:
            return options
        # The file describes another choice, so only the settings that all choices have still apply.
        common = self.keys.defaults.get(group, {})
        return {key: value for key, value in options.items() if key in common}

    def _warn_of_hidden_experiment(self) -> None:
        for name in _names(self.given.get("experiment", "")):
            wanted = flat(self.own.get(f"experiment/{name}") or shipped(f"experiment/{name}"))
            hidden = [
                k for k, v in wanted.items() if k != "defaults" and k not in self.given and self.file.get(k, v) != v
            ]
            if hidden:
                message = f"The --config file wins over experiment={name} in {', '.join(hidden)}."
                warnings.warn(message, BdrisWarning, stacklevel=2)


def quoted(text: str) -> str:
    """As one string in Hydra's grammar, where only backslashes before a quote need doubling."""
    return "'" + re.sub(r"(\\*)('|$)", lambda found: 2 * found[1] + ("\\'" if found[2] else ""), text) + "'"


def _names(choice: str) -> list[str]:
    """Those in `a`, `a,b` or `[a,b]`. A function of Hydra's, such as glob(*), is left to Hydra."""
    return [] if "(" in choice else re.findall(r"[^\[\],'\"\s]+", choice)
