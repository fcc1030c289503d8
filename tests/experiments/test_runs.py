"""Runs that are extended, ended by a scheduler, or begun elsewhere."""

import json
import os
import shutil
import signal
from pathlib import Path

import numpy as np
import pytest
import torch

import bdris_torch as bd
from bdris_torch import registry
from bdris_torch.cli import main
from bdris_torch.experiments.evaluation.semi_blind import SemiBlind
from bdris_torch.files.arrays import read_arrays
from bdris_torch.files.origin import name_of_design
from tests.running import BRIEF, TINY, results

EVALUATE = f"evaluate {TINY} receivers=[tucker,btals] receiver.max_sweeps=5 snr_db=[5] plot.metrics=[]"
TRAIN = f"train {BRIEF} rivals=[]"
SLURM = {"SLURM_JOB_ID": "7", "SLURM_NTASKS": "1", "SLURM_JOB_NAME": "run", "SLURM_PROCID": "0"}
SLURM |= {"SLURM_LOCALID": "0", "SLURM_NODEID": "0"}


@pytest.fixture
def steps(monkeypatch):
    """The steps that training takes, with their learning rates. `steps.before[n]` is called ahead of step n."""

    class Steps(dict):
        before: dict

    taken, step = Steps(), bd.Learner.training_step
    taken.before = {}

    def watched(self, *arguments):
        taken.before.pop(self.global_step, lambda: None)()
        taken[self.global_step] = self.trainer.optimizers[0].param_groups[0]["lr"]
        return step(self, *arguments)

    monkeypatch.setattr(bd.Learner, "training_step", watched)
    return taken


@pytest.fixture
def slurm(monkeypatch, tmp_path):
    """Slurm's variables, and an scontrol that only notes how it was called."""
    (script := tmp_path / "bin/scontrol").parent.mkdir()
    script.write_text(f'#!/bin/sh\necho "$@" > {tmp_path}/requeued\n')
    script.chmod(0o755)
    for name, value in (SLURM | {"PATH": f"{script.parent}:{os.environ['PATH']}"}).items():
        monkeypatch.setenv(name, value)


def test_more_trials_extend_a_run_to_what_one_longer_run_gives(bdris):
    bdris(f"{EVALUATE} trials=30 output_dir=grown")
    assert "extending" in bdris(f"{EVALUATE} trials=520 output_dir=grown")
    bdris(f"{EVALUATE} trials=520 output_dir=whole")
    for grown, whole in zip(results("grown", timed=False), results("whole", timed=False), strict=True):
        assert grown == pytest.approx(whole, abs=1e-4)
    before = results("grown")
    bdris(f"{EVALUATE} trials=520 snr_db=[0,5] output_dir=grown")
    assert results("grown")[2:] == before
    assert "differs in snr_db, trials" in bdris(f"{EVALUATE} trials=30 output_dir=grown", fails=True)


def test_more_steps_extend_training_and_more_rivals_do_not_train(bdris, steps):
    bdris(f"{TRAIN} train.steps=4 output_dir=out")
    before = results("out")
    steps.clear()
    bdris(f"{TRAIN} train.steps=8 output_dir=out")
    assert steps == pytest.approx({n: 0.03 * (1 + np.cos(np.pi * n / 8)) / 2 for n in range(4, 8)})
    assert results("out")[0]["nmse_cascade_db"] != before[0]["nmse_cascade_db"]
    steps.clear()
    bdris(f"{TRAIN} train.steps=8 rivals=[equal_depth,{{name:hybrid,design:learned}}] trials=9 output_dir=out")
    assert not steps
    assert [(row["receiver"], row["design"], row["trials"]) for row in results("out")] == [
        ("learned", "learned", 9),
        ("classical, equal depth", "best closed-form", 9),
        ("hybrid", "learned", 9),
    ]


def test_a_run_that_the_first_release_left_half_done_is_finished(bdris):
    """The folder holds its record after 500 trials of the first point, and the results.csv of the whole run."""
    released = Path(__file__).parent / "released_run"
    shutil.copytree(released, "out")
    assert "earlier release are pooled" in bdris("evaluate --config out/config.yaml output_dir=out")
    fixed = [
        (then, now)
        for then, now in zip(results(released), results("out"), strict=True)
        if then["receiver"] in "x zf crb btals"
    ]
    for then, now in fixed:
        assert [now[name] for name in ("trials", "nmse_cascade_db", "ser")] == pytest.approx(
            [then[name] for name in ("trials", "nmse_cascade_db", "ser")], abs=1e-3
        )
    assert [bool(now["ser_stream1"]) for _, now in fixed if now["receiver"] == "x"] == [False, True]


def test_a_design_is_called_learned_only_if_it_was(tmp_path):
    link = bd.Simulator(bd.System(N=4, Q=2, K=8), "chirp", batch_size=2)
    receiver, learned = bd.load(Path(__file__).parents[1] / "files/stored/v1/model.npz")
    bd.save(tmp_path / "named.npz", receiver, link.fixed_design, link)
    bd.save(tmp_path / "own.npz", receiver, bd.make_design("dft", link.system), link)
    pairs = {"a": (receiver, link.fixed_design), **{n: bd.load(tmp_path / f"{n}.npz") for n in ("named", "own")}}
    assert [row["design"] for row in bd.evaluate(pairs, link, trials=2, progress=False).rows] == ["own", "chirp", "own"]
    assert name_of_design(receiver, learned.to(torch.complex64)) == "learned"
    assert name_of_design(*bd.load("geometric-k64")) == "reciprocal"


def test_runs_that_called_a_fixed_design_learned_still_merge_and_resume(bdris):
    link = bd.Simulator(bd.System(N=4, Q=2, K=8), "chirp")
    bd.save("model.npz", bd.Tucker(layers=1), link.fixed_design, link)
    run = "evaluate model=model.npz snr_db=[5] plot.metrics=[] trials=2"
    for seed in (0, 1):
        bdris(f"{run} seed={seed} output_dir=runs/{seed}")
    assert [row["design"] for row in results("runs/0")] == ["chirp", "chirp"]
    old = Path("runs/1/results.json")
    old.write_text(old.read_text().replace('"chirp"', '"learned"'))
    bdris("report runs=runs output_dir=merged plot.metrics=[]")
    assert [row["trials"] for row in results("merged")] == [4, 4]
    bdris(f"{run} seed=1 output_dir=runs/1")
    assert [row["design"] for row in results("runs/1")] == ["chirp", "chirp"]


def test_a_run_begun_in_batches_of_another_size_is_not_called_finished(bdris):
    bdris(f"{EVALUATE} trials=30 output_dir=out")
    record = json.loads(Path("out/results.json").read_text())
    record["points"][0]["tally"]["batches"] = 3
    Path("out/results.json").write_text(json.dumps(record))
    assert "another kind of device" in bdris(f"{EVALUATE} trials=60 output_dir=out", fails=True)


def test_sigterm_ends_training_with_a_failure_that_says_how_to_resume(bdris, steps, capsys):
    steps.before[4] = lambda: signal.raise_signal(signal.SIGTERM)
    assert main(f"{TRAIN} output_dir=ended".split()) == 143
    assert "output_dir=ended" in capsys.readouterr().err
    assert not Path("ended/model.npz").exists()
    for folder in ("ended", "whole"):
        bdris(f"{TRAIN} output_dir={folder}")
    np.testing.assert_equal(read_arrays("ended/model.npz"), read_arrays("whole/model.npz"))


def test_sigterm_ends_a_sweep_likewise(bdris, monkeypatch, capsys):
    monkeypatch.setattr(SemiBlind, "measure", lambda *_: signal.raise_signal(signal.SIGTERM))
    assert main(f"{EVALUATE} -m seed=0,1 output_dir=sweep".split()) == 143
    assert "output_dir=sweep " in capsys.readouterr().err


@pytest.mark.parametrize(("restarts", "first_step"), [("0", 0), ("1", 3)])
def test_on_slurm_overwrite_starts_afresh_but_a_requeue_resumes(bdris, steps, slurm, monkeypatch, restarts, first_step):
    steps.before[4] = lambda: [signal.raise_signal(number) for number in (signal.SIGUSR1, signal.SIGTERM)]
    assert main(f"{TRAIN} overwrite=true".split()) == 143
    assert Path("requeued").read_text().split() == ["requeue", "7"]
    (folder,) = Path("outputs").iterdir()
    shutil.copy(folder / "last.ckpt", folder / "hpc_ckpt_1.ckpt")  # as the first release left it
    steps.clear()
    monkeypatch.setenv("SLURM_RESTART_COUNT", restarts)
    bdris(f"{TRAIN} overwrite=true")
    assert (min(steps), list(Path("outputs").iterdir())) == (first_step, [folder])


def test_ranks_that_slurm_did_not_start_are_refused(bdris, slurm):
    assert "started 1 task(s)" in bdris(f"{TRAIN} train.devices=2", fails=True)


def test_registered_parts_serve_by_name_and_a_model_holds_a_priors_weights_only(bdris, monkeypatch):
    for kind in registry.REGISTERED:
        monkeypatch.setitem(registry.REGISTERED, kind, {})
    Path("plugin.py").write_text("""
import lightning, pathlib, torch, bdris_torch as bd

bd.register("optimizer", "rms")(torch.optim.RMSprop)

@bd.register("callback", "note")
def note(folder, text="usual"):
    return lightning.pytorch.callbacks.LambdaCallback(on_train_end=lambda *_: (folder / "note").write_text(text))

@bd.register("logger", "sheet")
def sheet(folder):
    return lightning.pytorch.loggers.CSVLogger(folder, name="sheet")

@bd.register("prior", "shrink")
class Shrink(torch.nn.Module):
    def __init__(self, start=1.0):
        super().__init__()
        self.factor = torch.nn.Parameter(torch.tensor(start))

    def forward(self, estimate, variance):
        return self.factor * estimate
""")
    own = "optimizer=rms optimizer.alpha=0.9 logger=sheet callbacks=note callbacks.note.text=mine"
    bdris(f"{TRAIN} --plugin plugin.py {own} receiver.priors.G.name=shrink receiver.priors.G.start=0.5 output_dir=out")
    assert Path("out/note").read_text() == "mine"
    assert Path("out/sheet/version_0/metrics.csv").exists()
    assert torch.load("out/last.ckpt")["optimizer_states"][0]["param_groups"][0]["alpha"] == 0.9
    stored = read_arrays("out/model.npz")
    assert json.loads(str(stored["receiver"]))["priors"] == {"G": {"name": "shrink", "start": 0.5}}
    assert bd.load("out/model.npz")[0].priors["G"].factor == float(stored["weights/priors.G.factor"]) != 0.5
    registry.REGISTERED["prior"].clear()
    assert "--plugin" in bdris("evaluate model=out/model.npz", fails=True)
