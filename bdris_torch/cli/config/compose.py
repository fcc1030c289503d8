"""Hydra's part: from a request to plain, checked settings."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import PurePosixPath
from typing import Any, NamedTuple

import hydra
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.object_type import ObjectType
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override
from hydra.errors import HydraException, MissingConfigException
from hydra.plugins.config_source import ConfigResult, ConfigSource
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from bdris_torch.cli.config.keys import config_folder
from bdris_torch.cli.config.request import OWN_FILE, Request
from bdris_torch.errors import BdrisError
from bdris_torch.experiments.settings import Config, flat, within

FOR_SWEEPS = ("hydra/launcher", "hydra/sweeper", "hydra.launcher", "hydra.sweeper", "hydra.sweep")
ALREADY_SO = {
    "hydra.job.chdir": ("false",),
    "hydra.output_subdir": ("null",),
    "hydra/job_logging": ("none", "disabled"),
    "hydra/hydra_logging": ("none", "disabled"),
}
"""Hydra's settings that a single run does not read, with the values that describe what it does anyway."""


class Composed(NamedTuple):
    """`swept` holds the keys that a sweep runs over, which keep their defaults in `config`. None for one run."""

    config: Config
    swept: list[Override] | None
    source: DictConfig


class OwnConfigs(ConfigSource):
    """The user's configs, as they were read. A launcher sends them along with each job."""

    def __init__(self, configs: dict[str, Config]) -> None:
        super().__init__("user", "own://")
        self.configs = configs

    @staticmethod
    def scheme() -> str:
        return "own"

    def load_config(self, config_path: str) -> ConfigResult:
        path = config_path.removesuffix(".yaml")
        package = "_global_" if path == OWN_FILE or path.startswith("experiment/") else None
        return ConfigResult(self.provider, "own://", OmegaConf.create(self.configs[path]), {"package": package})

    def available(self) -> bool:
        return True

    def is_config(self, config_path: str) -> bool:
        return config_path.removesuffix(".yaml") in self.configs

    def is_group(self, config_path: str) -> bool:
        return any(path.startswith(f"{config_path}/") for path in self.configs)

    def list(self, config_path: str, results_filter: ObjectType | None) -> list[str]:
        members = [path.split("/")[1] for path in self.configs if path.startswith(f"{config_path}/")]
        return [] if results_filter == ObjectType.GROUP else sorted(members)


@contextmanager
def hydra_for(request: Request) -> Iterator[Any]:
    """Hydra, with the user's configs ahead of the shipped ones, and its errors as ours."""
    root = logging.getLogger()
    handlers, level = list(root.handlers), root.level
    try:
        with hydra.initialize_config_dir(str(config_folder()), request.command, version_base="1.3"):
            running: Any = GlobalHydra.instance().hydra
            running.config_loader.get_sources().insert(0, OwnConfigs(request.own))
            yield running
    except (HydraException, OmegaConfBaseException) as error:
        raise _explained(error) from error
    finally:
        HydraConfig.instance().cfg = None  # or Lightning would start its ranks with Hydra's arguments
        root.handlers = handlers
        root.setLevel(level)


def compose(request: Request) -> Composed:
    """The settings of the one run, or those that the runs of a sweep share."""
    parsed = [_parsed(text) for text in request.overrides]
    single = [
        text for text, override in zip(request.overrides, parsed, strict=True) if not override.is_sweep_override()
    ]
    with hydra_for(request):
        source = hydra.compose(request.command, single, return_hydra_config=True)
        from_files = [_parsed(f"{key}={values}") for key, values in (source.hydra.sweeper.get("params") or {}).items()]
        for override in parsed:
            if override.is_sweep_override() and not request.multirun:
                raise BdrisError(
                    f"'{override.input_line}' gives several values. Write a list as [a,b], or pass --multirun."
                )
        last = {override.key_or_group: override for override in (*from_files, *parsed)}
        swept = [override for override in last.values() if override.is_sweep_override()]
        is_sweep = request.multirun or bool(from_files)
        _require_used(request, is_sweep)
        source.hydra.job.num, source.hydra.job.id = 0, "0"
        HydraConfig.instance().set_config(source)
        config = settings_in(source, request)
        if "hydra.run.dir" in request.given:
            config["output_dir"] = source.hydra.run.dir
    varied = flat(config.get("vary", {}))
    overridden = (last.keys() & varied.keys()) | _hidden_by_vary(request, config)
    if overridden:
        key = min(overridden)
        raise BdrisError(f"{key} is set, but vary.{key} would override it. Give vary.{key}=[…] instead.")
    return Composed(config, swept if is_sweep else None, source)


def settings_in(source: DictConfig, request: Request) -> Config:
    """Without Hydra's own settings, with interpolations filled in, and checked."""
    own = OmegaConf.masked_copy(source, [str(key) for key in source if key != "hydra"])
    return request.keys.completed(_counts(OmegaConf.to_container(own, resolve=True, throw_on_missing=True)))


def _parsed(text: str) -> Override:
    try:
        return OverridesParser.create().parse_override(text)
    except HydraException as error:
        raise BdrisError(
            f"Cannot read '{text}'. Write KEY=VALUE, with lists as [a,b] and odd text in quotes: KEY=\"'a b'\"."
        ) from error


def _require_used(request: Request, is_sweep: bool) -> None:
    """Refuse those of Hydra's own settings that this kind of run would not read."""
    folder = "hydra.sweep.dir" if is_sweep else "hydra.run.dir"
    if folder in request.given and ("output_dir" in request.given or "output_dir" not in request.keys.defaults):
        raise BdrisError(f"{folder} is another name for output_dir. Give one of them, to a command that has it.")
    for key, value in request.given.items():
        if key == "hydra.searchpath":
            raise BdrisError("hydra.searchpath is not read. Give your configs as --config-dir DIR.")
        if is_sweep and key == "hydra.run.dir":
            raise BdrisError("hydra.run.dir is for a single run. Give a sweep output_dir or hydra.sweep.dir.")
        if is_sweep or not key.startswith("hydra") or key in (folder, "hydra.mode"):
            continue
        if within(key, FOR_SWEEPS):
            raise BdrisError(f"{key} is for a sweep. Pass --multirun, which also serves for one job.")
        if value.lower() not in ALREADY_SO.get(key, ()):
            raise BdrisError(f"{key} changes nothing in a single run. Drop it, or pass --multirun.")


def _hidden_by_vary(request: Request, config: Config) -> set[str]:
    """Keys that the user's file sets, and that an experiment, which ranks below that file, varies."""
    defaults = flat(request.keys.defaults)
    varied = [key for key in flat(config.get("vary", {})) if f"vary.{key}" not in request.given | request.file]
    return {key for key in varied if request.file.get(key, defaults.get(key)) != defaults.get(key)}


def _counts(value: Any) -> Any:
    """1e5 as the whole number that it is."""
    if isinstance(value, dict):
        return {key: _counts(item) for key, item in value.items()}
    return int(value) if isinstance(value, float) and value.is_integer() and 10 <= value < 1e15 else value


def _explained(error: Exception) -> BdrisError:
    cause = " ".join(str(error).strip().split("\n\n")[0].split()).rstrip(".")
    missing = error.missing_cfg_file if isinstance(error, MissingConfigException) else None
    group = PurePosixPath(missing or "").parent.as_posix()
    if group == "hydra/launcher":
        return BdrisError(f"{cause}. The launchers are extras: install this package with [joblib] or [slurm].")
    if group == "hydra/sweeper":
        return BdrisError(f"{cause}. Install that sweeper, as in pip install hydra-optuna-sweeper.")
    return BdrisError(f"The settings do not fit together: {cause}. See --help for the keys.")
