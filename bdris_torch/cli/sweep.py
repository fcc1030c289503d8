"""Sweeps, run by Hydra's own sweepers and launchers: in turn, through joblib, or on Slurm through submitit."""

import os
import re
import warnings
from pathlib import Path

from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override, QuotedString
from omegaconf import DictConfig, OmegaConf

from bdris_torch.cli.commands import Job
from bdris_torch.cli.config.compose import Composed, hydra_for, settings_in
from bdris_torch.cli.config.places import Place, new_folder, resumable_at
from bdris_torch.cli.config.request import Request, quoted
from bdris_torch.cli.console import shown_path
from bdris_torch.errors import BdrisError, BdrisWarning
from bdris_torch.experiments.settings import Listing, cell
from bdris_torch.files.atomic import check_writable

QUIET = {"hydra/job_logging": "none", "hydra/hydra_logging": "none", "hydra.output_subdir": "null"}
SEPARATORS = ("/", os.sep)
JOB_NAMES = r"hydra:job\.(num|id|override_dirname)"


def sweep(request: Request, composed: Composed, job: Job) -> None:
    """Each job writes in a folder of its own under `output_dir`, where `bdris report` finds it."""
    if request.command not in ("evaluate", "train"):
        raise BdrisError("Only evaluate and train can sweep; drop --multirun.")
    columns = {override.key_or_group: _is_numeric(override) for override in composed.swept or ()}
    root, subfolder = _folders(request, composed, list(columns))
    check_writable(root / "multirun.yaml", overwrite=True)

    def run(source: DictConfig) -> float | None:
        own = HydraConfig.get()
        config = settings_in(source, request) | {"output_dir": own.runtime.output_dir}
        if request.command == "train" and (config["train"]["devices"], config["train"]["nodes"]) != (1, 1):
            raise BdrisError("Each rank would start the whole sweep again. Sweep with train.devices=1.")
        listing = _listing(columns, list(own.overrides.task))
        print(f"\nJob {own.job.num}: {listing.name}")
        return job.run(config, Place(Path(own.runtime.output_dir), listing))

    ours = [f"{key}={value}" for key, value in QUIET.items() if key not in request.given]
    literal = str(root.resolve()).replace("${", "\\${")
    places = [f"hydra.sweep.dir={quoted(literal)}", f"hydra.sweep.subdir={quoted(subfolder)}"]
    before, shown = _written(root), shown_path(root)
    with hydra_for(request) as hydra, resumable_at(request.given.get("output_dir") or shown):
        hydra.multirun(request.command, run, [*ours, *request.overrides, *places], with_log_configuration=False)
    stale = [shown_path(path.parent) for path, time in _written(root).items() if before.get(path) == time]
    if stale:
        message = (
            f"'{shown}' also holds {len(stale)} run(s) that are not of this sweep: {', '.join(sorted(stale)[:5])}. "
            "A report merges them too, so move them away if they do not belong."
        )
        warnings.warn(message, BdrisWarning, stacklevel=2)
    print(f"To merge the sweep: bdris report runs={shown}")


def _folders(request: Request, composed: Composed, swept: list[str]) -> tuple[Path, str]:
    """The sweep's folder, and the pattern for a job's folder in it, which never gives two jobs the same.

    A path such as runs/s${seed} is cut before the first part that differs between the jobs.
    """
    written = OmegaConf.to_container(composed.source, resolve=False)
    assert isinstance(written, dict)
    own = written["hydra"]["sweep"]
    path = own["dir"] if "hydra.sweep.dir" in request.given else written.get("output_dir")
    path = path or str(new_folder("sweep", composed.config, request.given))
    if "hydra.sweep.subdir" in request.given:
        path += f"/{own['subdir']}"

    def mention(pattern: str) -> re.Match[str] | None:
        return re.search(rf"(?<!\\)\$\{{({pattern})(\.name)?\}}", path)

    keys = [re.escape(key) for key in swept]
    if not mention(JOB_NAMES) and not (keys and all(map(mention, keys))):
        path += "/${hydra:job.num}"
    first = mention("|".join([JOB_NAMES, *keys]))
    common = path[: first.start()] if first else path
    cut = max(common.rfind(separator) for separator in SEPARATORS)
    HydraConfig.instance().set_config(composed.source)
    scope = OmegaConf.create({**written, "root": path[: cut + 1] or "."})
    return Path(scope.root), path[cut + 1 :]


def _is_numeric(override: Override) -> bool:
    if not override.is_choice_sweep():
        return True
    return all(type(value) in (int, float, type(None)) for value in override.sweep_iterator())


def _listing(columns: dict[str, bool], overrides: list[str]) -> Listing:
    parsed = {one.key_or_group: one.value() for one in OverridesParser.create().parse_overrides(overrides)}
    values, words = {}, []
    for key in columns:
        value = parsed.get(key)
        values[key] = value.text if isinstance(value, QuotedString) else value
        words.append(f"{key}={value:.4g}" if isinstance(value, float) else f"{key}={cell(values[key])}")
    return Listing(",".join(words), columns, values)


def _written(root: Path) -> dict[Path, int]:
    """When each run under a folder was last opened."""
    configs = (path.with_name("config.yaml") for path in root.rglob("results.json"))
    return {path: path.stat().st_mtime_ns for path in configs if path.exists()}
