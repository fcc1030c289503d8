"""From the command line and the config files to plain, checked settings."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import hydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from bdris_torch.cli.user_files import register_user_files
from bdris_torch.errors import BdrisError, suggestion, unknown
from bdris_torch.experiments.settings import Config, flat

PATHS = ("input", "output", "output_dir", "runs", "model", "design", "channel.file")
OPEN = ("vary.", "names.", "channel.", "receiver.")
"""Under these, keys that no config file lists are checked by whatever takes them."""
GROUPS = ("experiment", "channel")


def config_folder() -> Path:
    """The copy inside an installed package, or else the checkout's."""
    package = Path(__file__).resolve().parents[1]
    return package / "configs" if (package / "configs").is_dir() else package.parent / "configs"


@dataclass
class Request:
    """A command with its overrides, and the user's own config folder and file."""

    command: str
    given: list[str]
    config_dir: Path | None = None
    config_file: Path | None = None
    multirun: bool = False

    def __post_init__(self) -> None:
        own = register_user_files(self.config_dir, self.config_file)
        self.choices = {g: sorted({p.stem for p in (config_folder() / g).glob("*.yaml")} | own[g]) for g in GROUPS}
        self.defaults = plain(self._compose([]))
        self.overrides = ["+own=file"] * bool(self.config_file) + [self._prepared(text) for text in self.given]

    def compose(self) -> tuple[Config, bool]:
        """The settings, and whether they describe a sweep. The keys that a sweep runs over keep their defaults."""
        single = []
        for text in self.overrides:
            try:
                override = OverridesParser.create().parse_override(text)
            except HydraException as error:
                raise BdrisError(
                    f"Cannot read '{text}'. Write KEY=VALUE, with lists as [a,b] and odd text in quotes: KEY=\"'a b'\"."
                ) from error
            if not override.is_sweep_override():
                single.append(text)
            elif not self.multirun:
                raise BdrisError(f"'{text}' gives several values. Write a list as [a,b], or pass --multirun.")
        composed = self._compose(single)
        config = plain(composed)
        self.check(config)
        for key in {text.partition("=")[0] for text in self.given} & flat(config.get("vary", {})).keys():
            raise BdrisError(f"{key} is set, but vary.{key} would override it. Give vary.{key}=[…] instead.")
        return config, self.multirun or bool(composed.hydra.sweeper.params)

    def check(self, config: Config) -> None:
        """Refuse keys that a YAML file or a + brought in, and values of the wrong kind."""
        known, leaves = flat(self.defaults), flat(config)
        for key, default in self.defaults.items():
            if isinstance(default, dict) and not isinstance(config.get(key), dict):
                example = f"{key}.{'name' if 'name' in default else next(iter(default), 'system.K')}"
                raise BdrisError(f"{key} is a group of settings, not {config.get(key)!r}. Set one, as in {example}=…")
        for key, value in leaves.items():
            if key not in known and not self._is_open(key):
                raise self._unknown(key, " If it comes from an experiment, that may be for another command.")
            if isinstance(known.get(key), bool) and not isinstance(value, bool):
                raise BdrisError(f"{key} is {value!r}; give true or false.")
            if key in PATHS and not isinstance(value, str | None):
                raise BdrisError(f"{key} is {value!r}; give a name or a path, in quotes if it looks like a number.")

    def _unknown(self, key: str, otherwise: str = "") -> BdrisError:
        known = [*flat(self.defaults), *["experiment"] * ("channel" in self.defaults)]
        hint = suggestion(key, known)
        return BdrisError(f"Unknown setting '{key}'.{hint}{otherwise} `bdris {self.command} --help` lists them.")

    def _is_open(self, key: str) -> bool:
        return key.startswith(OPEN) and key.split(".")[0] in self.defaults

    def _prepared(self, text: str) -> str:
        """An override as Hydra needs it: paths quoted, open keys added, and misspellings refused."""
        key, equals, value = text.partition("=")
        if not equals and not key.startswith("~"):
            raise BdrisError(f"Cannot read '{text}'. Settings are written KEY=VALUE; see bdris {self.command} --help.")
        if key.startswith(("+", "~", "hydra.", "hydra/")):
            return text
        if key in GROUPS and "channel" in self.defaults:
            for name in set(value.split(",")) - {*self.choices[key], "null"}:
                if re.fullmatch(r"[\w\-./]*", name):
                    raise unknown(key, name, self.choices[key])
            return text
        if key == "receiver" and "name" in self.defaults.get("receiver", {}):
            key = "receiver.name"
        if key == "receiver" and "receivers" in self.defaults and not value.startswith("{"):
            raise BdrisError(f"{self.command} takes a list of receivers; write receivers=[{value}].")
        if key not in flat(self.defaults) and key not in self.defaults and not self._is_open(key):
            raise self._unknown(key)
        swept = self.multirun and key not in ("output_dir", "runs") and "," in value and not Path(value).exists()
        if key in PATHS and value != "null" and not swept and not re.fullmatch(r"'.*'|\".*\"", value):
            literal = str(Path(value).expanduser()) if value.startswith("~/") else value
            value = QuotedString(literal.replace("${", "\\${"), Quote.single).with_quotes()
        return f"{'++' * self._is_open(key)}{key}={value}"

    def _compose(self, overrides: list[str]) -> DictConfig:
        try:
            with hydra.initialize_config_dir(str(config_folder()), version_base="1.3"):
                return hydra.compose(self.command, overrides, return_hydra_config=True)
        except (HydraException, OmegaConfBaseException) as error:
            raise explained(error) from error


def plain(config: DictConfig) -> Config:
    """Without Hydra's own settings, and with interpolations filled in."""
    try:
        own: Any = OmegaConf.to_container(
            OmegaConf.masked_copy(config, [str(k) for k in config if k != "hydra"]), resolve=True
        )
    except OmegaConfBaseException as error:
        raise explained(error) from error
    return dict(_counts(own))


def _counts(value: Any) -> Any:
    """1e5 as the whole number that it is."""
    if isinstance(value, dict):
        return {key: _counts(item) for key, item in value.items()}
    return int(value) if isinstance(value, float) and value.is_integer() and 10 <= value < 1e15 else value


def explained(error: Exception) -> BdrisError:
    cause = str(error).strip().split("\n\n")[0].replace("\n", " ")
    if "hydra/launcher" in cause:
        return BdrisError(f"{cause}. The launchers are extras: install this package with [joblib] or [slurm].")
    return BdrisError(f"The settings do not fit together: {cause.rstrip('.')}. See --help for the keys.")
