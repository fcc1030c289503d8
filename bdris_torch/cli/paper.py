"""`bdris paper`: run the experiment of each of the paper's figures."""

import shutil
from pathlib import Path

from bdris_torch.cli.commands import Job
from bdris_torch.cli.compose import Request
from bdris_torch.errors import choose
from bdris_torch.experiments.record import output_folder
from bdris_torch.experiments.settings import Config, listed

FIGURES = {
    "min_k": "check",
    "nmse_g": "evaluate",
    "nmse_h": "evaluate",
    "ser": "evaluate",
    "iterations": "evaluate",
    "run_time": "evaluate",
    "composite": "evaluate",
    "nmse_k": "evaluate",
    "run_time_n": "evaluate",
}


def paper(config: Config) -> None:
    """Each figure gets a folder. Figures that differ only in what they draw share one simulation."""
    names = list(FIGURES) if config["figures"] is None else listed(config["figures"])
    commands = {name: choose("figure", name, FIGURES) for name in names}
    root = output_folder(config, "paper")
    done: list[tuple[Config, Path]] = []
    for name, command in commands.items():
        print(f"\n=== {name} ===")
        settings, folder = Request(command, [f"experiment=paper_{name}"]).compose()[0], root / name
        settings |= {key: value for key, value in config.items() if key in settings} | {"output_dir": str(folder)}
        simulation = settings | {"output_dir": None, "plot": None}
        twin = next((earlier for same, earlier in done if same == simulation), None)
        if twin and (config["overwrite"] or not folder.exists()):
            shutil.copytree(twin, folder, ignore=shutil.ignore_patterns("plots"), dirs_exist_ok=True)
            settings["overwrite"] = False
        # An evaluation resumes by itself; a finished check is left as it is.
        if command == "evaluate" or not (folder / "plots").exists() or config["overwrite"]:
            Job(command).run(settings)
        done.append((simulation, folder))
    print(f"\nThe figures are in {root}/*/plots")
