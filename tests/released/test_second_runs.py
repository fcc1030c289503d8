"""Run folders of release 0.2 reopen, resume, extend and merge."""

import json
import pickle
import shutil
from pathlib import Path

import pytest
import torch

import bdris_torch as bd
from bdris_torch.experiments.results import Plots
from tests.released import run_calls as calls
from tests.running import results

STORED = Path(__file__).parent / "second_runs"
pytestmark = [pytest.mark.usefixtures("own_registry"), pytest.mark.filterwarnings("ignore::bdris_torch.BdrisWarning")]


@pytest.fixture(autouse=True)
def _among_copies_of_the_folders(tmp_path, monkeypatch):
    shutil.copytree(STORED, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(Plots, "save", lambda *_: None)  # drawing is slow, and has tests of its own
    Path("plugin.py").write_text(calls.PLUGIN)


def figures(rows):
    return [row[name] for row in rows for name in ("trials", "snr_db", "nmse_cascade_db")]


def last_step(folder):
    return torch.load(Path(folder) / "last.ckpt")["global_step"]


@pytest.mark.parametrize("name", ["evaluate", "train", "train_one_epoch"])
def test_a_finished_command_is_not_repeated(bdris, name):
    said = bdris(f"{calls.COMMANDS[name]} output_dir={name}")
    assert "finished" in said
    assert "another version" in said
    assert [row["seconds"] for row in results(name)] == [row["seconds"] for row in results(STORED / name)]
    for file in (*Path(name).glob("model.npz"), *Path(name).glob("last.ckpt")):
        assert file.read_bytes() == (STORED / file).read_bytes()


@pytest.mark.parametrize(
    ("name", "more"), [("evaluate", "trials=12"), ("evaluate_interrupted", ""), ("train_interrupted", "")]
)
def test_a_command_goes_on_to_what_a_fresh_run_gives(bdris, name, more):
    for folder in (name, "fresh"):
        bdris(f"{calls.COMMANDS[name]} {more} output_dir={folder}")
    assert figures(results(name)) == pytest.approx(figures(results("fresh")), abs=1e-2)


@pytest.mark.parametrize(
    ("name", "more", "steps"), [("train", "train.steps=8", 8), ("train_one_epoch", "trainer.max_epochs=2", 6)]
)
def test_a_command_trains_on(bdris, name, more, steps):
    assert "extending" in bdris(f"{calls.COMMANDS[name]} {more} output_dir={name}")
    assert last_step(name) == steps > last_step(STORED / name)


@pytest.mark.parametrize("name", ["evaluate_interrupted", "train_interrupted"])
def test_an_edited_plugin_is_found_out_by_its_results(bdris, name):
    Path("plugin.py").write_text(calls.PLUGIN.replace("self.inner(*call)", "self.inner.truncated(1)(*call)"))
    assert "another run" in bdris(f"{calls.COMMANDS[name]} output_dir={name}", fails=True)
    assert Path(name, "results.json").read_bytes() == (STORED / name / "results.json").read_bytes()


@pytest.mark.parametrize(
    ("name", "trials"), [("python_evaluate", 8), ("python_evaluate", 20), ("python_evaluate_interrupted", 8)]
)
def test_an_evaluation_from_python_goes_on(name, trials):
    with pytest.warns(bd.BdrisWarning, match="another version"):
        rows = calls.evaluate(name, trials).rows
    assert figures(rows) == pytest.approx(figures(calls.evaluate(None, trials).rows), abs=1e-2)
    assert (rows[0]["seconds"] == results(STORED / name)[0]["seconds"]) == (trials == 8)
    with pytest.raises(bd.BdrisError, match="differs in the weights of 'mine'"):
        calls.evaluate(name, trials, weight=0.9001)


def test_training_from_python_goes_on():
    stored = bd.load(STORED / "python_train/model.npz", calls.network())
    for name in ("python_train", "python_train_interrupted"):
        receiver, design = calls.train(name)
        torch.testing.assert_close(receiver.state_dict(), stored[0].state_dict(), atol=1e-3, rtol=0)
        torch.testing.assert_close(design.P, stored[1].P, atol=1e-3, rtol=0)
    calls.train("python_train", steps=8)
    assert last_step("python_train") == 8


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: calls.evaluate("python_evaluate", weight=0.5), "what 'mine' gives"),
        (lambda: calls.train("python_train", weight=0.5), "the frozen weights"),
        (lambda: calls.train("python_train", ridge=9), "the validation loss"),
    ],
)
def test_other_objects_are_found_out_by_their_results(call, message):
    with pytest.raises(bd.BdrisError, match=message):
        call()


@pytest.mark.parametrize("name", ["evaluate", "train", "python_evaluate"])
def test_an_old_run_merges_with_a_new_seed(bdris, name):
    shutil.copytree(name, "runs/0")
    if name in calls.COMMANDS:
        bdris(f"{calls.COMMANDS[name]} seed=1 output_dir=runs/1")
    else:
        calls.evaluate("runs/1", seed=1)
    assert "different versions" in bdris("report runs=runs plot.metrics=[]")
    assert [(row["trials"], row["seeds"]) for row in results("runs/report")] == [(16, 2)] * len(results(name))


def test_pickled_results_open_and_save():
    found = pickle.loads(Path("results.pickle").read_bytes())
    assert isinstance(found, bd.Results)
    found.save("saved")
    assert figures(results("saved")) == figures(results("python_evaluate"))
    assert json.loads(Path("saved/results.json").read_text())["inputs"] == []
    calls.evaluate("saved")
