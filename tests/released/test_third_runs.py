"""Run folders of release 0.3 reopen and extend."""

import shutil
from pathlib import Path

import pytest
import torch

from tests.released.third_run_calls import COMMANDS
from tests.running import results

STORED = Path(__file__).parent / "third_runs"
pytestmark = pytest.mark.filterwarnings("ignore::bdris_torch.BdrisWarning")


@pytest.fixture(autouse=True)
def _copies_of_the_folders(tmp_path):
    shutil.copytree(STORED, tmp_path, dirs_exist_ok=True)


def figures(folder):
    return [row[name] for row in results(folder) for name in ("trials", "nmse_cascade_db")]


@pytest.mark.parametrize("name", COMMANDS)
def test_a_finished_command_is_not_repeated(bdris, name):
    assert "finished" in bdris(f"{COMMANDS[name]} output_dir={name}")
    assert [row["seconds"] for row in results(name)] == [row["seconds"] for row in results(STORED / name)]


@pytest.mark.parametrize("name", ["users", "band", "track"])
def test_an_evaluation_goes_on_to_what_a_fresh_run_gives(bdris, name):
    for folder in (name, "fresh"):
        bdris(f"{COMMANDS[name]} trials=6 output_dir={folder}")
    assert figures(name) == pytest.approx(figures("fresh"), abs=1e-2)


def test_a_network_trains_on(bdris):
    assert "extending" in bdris(f"{COMMANDS['train']} train.steps=4 output_dir=train")
    assert torch.load("train/last.ckpt")["global_step"] == 4
