"""Helpers for tests of the commands."""

import csv
import subprocess
import sys
import time
from pathlib import Path

from bdris_torch.cli.commands import COMMANDS
from bdris_torch.cli.config.compose import compose
from bdris_torch.cli.config.request import Request
from bdris_torch.cli.config.settings import typed

ROOT = Path(__file__).parents[1]
BDRIS = [sys.executable, "-m", "bdris_torch"]
TINY = "system.N=4 system.Q=2 system.K=10 system.M_R=3 device=cpu"
BRIEF = (
    f"{TINY} receiver.layers=2 trials=8 snr_db=[10] plot.metrics=[] logger=none "
    "train.steps=6 train.validate_every=3 train.batch_size=8 train.validation_trials=8"
)


def settings_of(command, words=""):
    return typed(COMMANDS[command].settings, compose(Request(command, words.split())).config)


def results(folder, timed=True):
    """The rows of a results.csv, with numbers as floats."""
    with (Path(folder) / "results.csv").open(encoding="utf-8-sig", newline="") as file:
        header = next(csv.reader(file))
        rows = [dict(zip(header, row, strict=True)) for row in csv.reader(file, quoting=csv.QUOTE_NONNUMERIC)]
    return [{k: v for k, v in row.items() if timed or k not in ("seconds", "ms_per_trial")} for row in rows]


def succeed(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, timeout=400, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def kill_once_written(arguments, path):
    """Start a command, and kill it without warning as soon as `path` exists."""
    with subprocess.Popen(
        [*BDRIS, *arguments.split()], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
    ) as process:
        deadline = time.monotonic() + 200
        while not Path(path).exists() and process.poll() is None and time.monotonic() < deadline:
            time.sleep(0.01)
        process.kill()
    assert Path(path).exists()
