"""The commands. Each is imported only when it runs, so that none pays for another's libraries."""

import gc
import importlib
import sys
from pathlib import Path
from types import ModuleType
from typing import NamedTuple

from bdris_torch.cli.config import settings
from bdris_torch.cli.config.places import Place
from bdris_torch.cli.console import console
from bdris_torch.cli.plugins import loaded
from bdris_torch.experiments.settings import Config


class Command(NamedTuple):
    summary: str
    example: str
    config_files: tuple[str, ...]
    settings: type[settings.Settings]


COMMANDS = {
    "evaluate": Command(
        "Monte Carlo curves: a table, results.csv, plots and TensorBoard events",
        "receivers=[tucker,pakron,crb] system.K=48 snr_db=[0,10,20] trials=500 output_dir=out",
        ("evaluate", "receiver", "link"),
        settings.Evaluate,
    ),
    "train": Command(
        "Learn a receiver and a design, then test them beside the classical rivals",
        "experiment=site channel.file=channels.npz output_dir=out",
        ("train", "receiver", "link"),
        settings.Train,
    ),
    "estimate": Command(
        "Run a receiver on a capture in a .npz or .mat file",
        "input=capture.mat output=estimate.mat modulation=16qam",
        ("estimate", "receiver"),
        settings.Estimate,
    ),
    "calibrate": Command(
        "Learn a surface's coupling from captures alone",
        "input=captures.mat output=hardware.mat",
        ("calibrate",),
        settings.Calibrate,
    ),
    "check": Command(
        "Say whether a setup can be identified, and whether the device computes correctly",
        "system.K=8",
        ("check", "link"),
        settings.Check,
    ),
    "report": Command(
        "Merge runs, seeds and shards into one table and figures", "runs=outputs/sweep", ("report",), settings.Report
    ),
    "paper": Command(
        "Simulate the experiments that the paper describes", "output_dir=figures", ("paper",), settings.Paper
    ),
}


class Job(NamedTuple):
    """A command and its plugins, in a form that a launcher can send to another process."""

    command: str
    plugins: tuple[Path, ...] = ()

    def run(self, config: Config, place: Place) -> float | None:
        """Returns what a sweeper minimises, if the command has such a number."""
        typed = settings.typed(COMMANDS[self.command].settings, config)
        with loaded(self.plugins) as sources, console():
            command = getattr(_imported(f"{__name__}.{self.command}"), self.command)
            return command(typed, place._replace(plugin_sources=sources))


def _imported(name: str) -> ModuleType:
    """Loading PyTorch makes many objects that last. Keeping the garbage collector off them shortens every run."""
    if name in sys.modules or not gc.isenabled():
        return importlib.import_module(name)
    gc.disable()
    try:
        return importlib.import_module(name)
    finally:
        gc.freeze()
        gc.enable()
