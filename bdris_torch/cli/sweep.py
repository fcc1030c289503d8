"""Sweeps, run by Hydra's own launchers: in turn, through joblib, or on Slurm through submitit."""

import os
import sys
from pathlib import Path
from unittest import mock

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException
from omegaconf import DictConfig

from bdris_torch.cli.commands import Job
from bdris_torch.cli.compose import Request, config_folder, explained, plain
from bdris_torch.errors import BdrisError
from bdris_torch.experiments.record import output_folder
from bdris_torch.experiments.settings import Config
from bdris_torch.files.atomic import check_writable


def sweep(request: Request, config: Config, job: Job) -> None:
    """Each job writes in a numbered folder under `output_dir`, where `bdris report` finds it."""
    if request.command not in ("evaluate", "train"):
        raise BdrisError("Only evaluate and train can sweep; drop --multirun.")
    folder = output_folder(config, "sweep").resolve()
    check_writable(folder / "multirun.yaml", overwrite=True)

    def run(composed: DictConfig) -> None:
        settings = plain(composed) | {"output_dir": HydraConfig.get().runtime.output_dir}
        request.check(settings)
        if request.command == "train" and settings["train"]["devices"] * settings["train"]["nodes"] > 1:
            raise BdrisError("Each rank would start the whole sweep again. Sweep with train.devices=1.")
        print(f"\nJob {HydraConfig.get().job.num}: {HydraConfig.get().job.override_dirname}")
        job.run(settings)

    place = QuotedString(str(folder).replace("${", "\\${"), Quote.single).with_quotes()
    quiet = [
        "hydra/job_logging=none",
        "hydra/hydra_logging=none",
        "hydra.output_subdir=null",
        f"hydra.sweep.dir={place}",
    ]
    arguments = [sys.argv[0], "--multirun", *quiet, *request.overrides]
    # Hydra's entry point reads sys.argv, and passes errors on only when asked for them in full.
    with mock.patch.object(sys, "argv", arguments), mock.patch.dict(os.environ, HYDRA_FULL_ERROR="1"):
        try:
            hydra.main(str(config_folder()), request.command, version_base="1.3")(run)()
        except HydraException as error:
            raise explained(error) from error
    print(f"To merge the sweep: bdris report runs={os.path.relpath(folder, Path.cwd())}")
