"""`bdris paper`: simulate each experiment that the paper's text describes, and draw our own figure of it."""

import shutil
from pathlib import Path

from bdris_torch.cli.commands import Job
from bdris_torch.cli.config.compose import compose
from bdris_torch.cli.config.places import Place, resumable_at
from bdris_torch.cli.config.request import Request
from bdris_torch.cli.config.settings import Paper
from bdris_torch.errors import choose
from bdris_torch.experiments.settings import Config, given, listed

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


def paper(s: Paper, place: Place) -> None:
    """Each figure gets a folder. Figures that differ only in what they draw share one simulation."""
    commands = {
        name: choose("figure", name, FIGURES) for name in listed(list(FIGURES) if s.figures is None else s.figures)
    }
    done: list[tuple[Config, Path]] = []
    for name, command in commands.items():
        print(f"\n=== {name} ===")
        folder = place.folder / name
        config = _config(s, name, folder)
        simulation = config | {"output_dir": None, "plot": None}
        twin = next((earlier for same, earlier in done if same == simulation), None)
        if twin and (s.overwrite or not folder.exists()):
            shutil.copytree(twin, folder, ignore=shutil.ignore_patterns("plots"), dirs_exist_ok=True)
            config["overwrite"] = False
        # An evaluation resumes by itself; a finished check is left as it is.
        if command == "evaluate" or not (folder / "plots").exists() or s.overwrite:
            with resumable_at(place.folder):
                Job(command).run(config, Place(folder))
        done.append((simulation, folder))
    print(f"\nThe figures are in {place.folder}/*/plots")


def _config(s: Paper, name: str, folder: Path) -> Config:
    """The figure's experiment, or the settings that it was begun with, under this command's own."""
    begun = (folder / "config.yaml").is_file() and not s.overwrite
    words, file = ([], folder / "config.yaml") if begun else ([f"experiment=paper_{name}"], None)
    config = compose(Request(FIGURES[name], words, config_file=file)).config
    return (
        config | {key: value for key, value in given(s.plain()).items() if key in config} | {"output_dir": str(folder)}
    )
