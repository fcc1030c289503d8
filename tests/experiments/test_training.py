import json
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.io import loadmat
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import bdris_torch as bd
from bdris_torch.cli.compose import Request
from bdris_torch.experiments.training.engine import fit
from bdris_torch.experiments.training.train import build_learner
from bdris_torch.files.arrays import read_arrays
from tests.literal import draw, error_db, normal
from tests.running import BRIEF, ROOT, kill_once_written, results, succeed

RIVALS = [
    "learned",
    "untrained",
    "paper",
    "classical, equal depth",
    "classical, converged",
    "covariance-aware",
    "covariance-aware, same design",
    "bound",
]


def learner_for(options=""):
    return build_learner(Request("train", f"{BRIEF} {options}".split()).compose()[0])[0]


def trained(folder, options):
    learner = learner_for(options)
    fit(learner, learner.config, torch.device("cpu"), folder)
    return learner


@torch.no_grad()
def final_design(learner):
    return learner.design(torch.empty(0, dtype=torch.complex128))


def test_a_run_improves_on_unseen_trials_and_writes_a_model_that_everything_opens(bdris):
    bdris(f"train {BRIEF} train.steps=60 train.validate_every=30 train.batch_size=32 trials=100 output_dir=out")
    rows = {row["receiver"]: row["nmse_cascade_db"] for row in results("out")}
    assert list(rows) == RIVALS
    assert rows["learned"] < rows["untrained"] - 0.5

    receiver, design = bd.load("out/model.npz")
    batch = bd.Simulator(bd.System(N=4, Q=2, K=10, M_R=3), design, batch_size=500)[0].select(slice(100))
    assert error_db(receiver, batch, noise_var=batch.noise_var) == pytest.approx(rows["learned"], abs=1e-3)
    bdris("evaluate model=out/model.npz snr_db=[10] trials=100 plot.metrics=[] device=cpu output_dir=again")
    assert results("again")[0]["nmse_cascade_db"] == pytest.approx(rows["learned"], abs=1e-3)
    np.testing.assert_array_equal(loadmat("out/design.mat")["P"], design.P)
    with np.load("out/model.npz", allow_pickle=False) as file:
        assert (file["format_version"], file["seed"], json.loads(str(file["config"]))["train"]["steps"]) == (1, 0, 60)

    board = EventAccumulator("out/tensorboard").Reload()
    assert [event.step for event in board.Scalars("loss/validation")] == [0, 30, 60]
    expected = {"loss/train", "skipped_steps", "validation_nmse_db_by_snr/10 dB", "mean/nmse_cascade_db"}
    assert expected | {"validation_nmse_db_by_layer_at_10_dB/layer 2"} <= set(board.Tags()["scalars"])
    assert len(board.Tags()["images"]) == 2
    assert len(board.PluginTagToContent("hparams")) == 3


@pytest.mark.parametrize(
    "options",
    [
        "loss=symbols",
        "loss=residual",
        "loss=crb",
        "loss=coherence",
        "loss=composite cal_blocks=2 learn=[calibration]",
        "receiver=pakron known_noise=false",
        "receiver=gauss_newton",
        "receiver.shared=true receiver.backward_layers=1",
        "impairments.coupling=0.3 impairments.phase_bits=3 direct_link.gain_db=0",
    ],
)
def test_each_objective_falls(tmp_path, options):
    learner = learner_for(
        f"{options} train.steps=25 train.validate_every=25 train.batch_size=16 train.validation_trials=64"
    )
    with torch.no_grad():
        before = float(learner.loss(learner.draw("validation", 0)))
    fit(learner, learner.config, torch.device("cpu"), tmp_path)
    assert learner.best["loss"] < before - 0.01
    assert learner.skipped_steps == 0


@pytest.mark.parametrize("learn", ["P", "W", "step", "calibration"])
def test_only_what_is_named_learns(tmp_path, learn):
    learner = trained(tmp_path, f"learn=[{learn}] cal_blocks=2")
    start, end = learner.design.start, final_design(learner)
    moved = [(getattr(start, name) - getattr(end, name)).abs().amax(-1) > 1e-5 for name in "PW"]
    added = [False] * 10 + [True] * 2
    assert [rows.tolist() for rows in moved] == [
        added if learn == "calibration" else [learn == name] * 12 for name in "PW"
    ]
    assert list(learner.receiver.learned) == ["step"] * (learn == "step")


def test_the_design_stays_on_its_grid_and_within_its_power(tmp_path):
    design = final_design(trained(tmp_path / "a", "phase_bits=2 W_limit=power train.design_lr=0.5"))
    assert (design.P**4 - 1).abs().max() < 1e-12
    assert design.W.abs().square().mean() == pytest.approx(1, abs=1e-12)
    assert design.W.abs().std() > 0.01
    design = final_design(trained(tmp_path / "b", ""))
    assert (torch.cat([design.P, design.W], 1).abs() - 1).abs().max() < 1e-12


def test_a_gradient_that_is_not_finite_is_counted_and_reaches_no_weight(tmp_path):
    learner, poisoned = learner_for(), iter([False, True, False, True, False, False])
    learner.design.stored["P"].register_hook(lambda gradient: gradient * torch.nan if next(poisoned) else gradient)
    fit(learner, learner.config, torch.device("cpu"), tmp_path)
    assert learner.skipped_steps == 2
    assert all(parameter.isfinite().all() and parameter.any() for parameter in learner.parameters())
    assert {int(state["step"]) for state in learner.trainer.optimizers[0].state.values()} == {4}


def test_training_validation_and_test_share_neither_trials_nor_users(tmp_path):
    rng = np.random.default_rng(0)
    np.savez(tmp_path / "bank.npz", H=normal(rng, 1, 3, 4), G=normal(rng, 21, 4, 2))
    learner = learner_for(f"experiment=site channel.file={tmp_path / 'bank.npz'} train.batch_size=99")
    batches = learner.draw("train", 0), learner.draw("validation", 0), learner.link.simulator[0]
    marks = learner.link.bank.G[:, 0, 0].abs()
    users = [set((batch.G[:, :, 0, 0].abs().reshape(-1, 1) - marks).abs().argmin(1).tolist()) for batch in batches]
    assert users == [set(range(13)), {13, 14}, set(range(15, 21))]
    assert not torch.equal(batches[0].X[:8], batches[1].X)
    assert torch.equal(learner.draw("validation", 0).Y, batches[1].Y)


def test_a_killed_run_resumes_to_the_same_model(bdris):
    call = f"train {BRIEF} train.steps=50 train.validate_every=5"
    kill_once_written(f"{call} output_dir=killed", "killed/last.ckpt")
    assert torch.load("killed/last.ckpt", weights_only=True)["global_step"] < 50
    for folder in ("killed", "whole"):
        bdris(f"{call} output_dir={folder}")
    np.testing.assert_equal(read_arrays("killed/model.npz"), read_arrays("whole/model.npz"))
    assert results("killed", timed=False) == results("whole", timed=False)
    bdris(f"{call} output_dir=whole")
    np.testing.assert_equal(read_arrays("killed/model.npz"), read_arrays("whole/model.npz"))


def test_two_ranks_see_different_data_and_act_as_one(tmp_path):
    succeed(sys.executable, ROOT / "tests/experiments/two_ranks.py", *f"{BRIEF} train.devices=2".split(), cwd=tmp_path)
    first, second = (torch.load(tmp_path / f"rank{rank}.pt") for rank in (0, 1))
    assert not torch.allclose(first["Y"], second["Y"])
    assert torch.equal(first["weights"], second["weights"])
    assert {*first["listening"], *second["listening"]} <= {"127.0.0.1", "::1"}

    alone = learner_for()
    a, b = alone.draw("train", 0), alone.draw("train", 1)
    alone.loss(
        a._replace(**{n: torch.cat([getattr(a, n), getattr(b, n)]) for n in ("Y", "noise_var", "H", "G", "X")})
    ).backward()
    torch.testing.assert_close(
        first["gradient"], torch.cat([p.grad.flatten() for p in alone.parameters()]), rtol=1e-3, atol=1e-5
    )


def test_the_script_trains_on_two_ranks(tmp_path):
    succeed(sys.executable, ROOT / "train.py", *f"{BRIEF} train.devices=2".split(), cwd=tmp_path)
    (folder,) = (tmp_path / "outputs").iterdir()
    assert [row["receiver"] for row in results(folder)] == RIVALS


@pytest.mark.parametrize("told", [True, False])
def test_the_shipped_model_meets_its_figures(told):
    receiver, design = bd.load("rayleigh-k16")
    assert receiver.layers == 5
    for snr_db, target in ((0, -5.0), (10, -15.3), (20, -25.0)):
        batch = draw(bd.System(K=16), design, snr_db, 1500, torch.complex64, seed=1)
        assert error_db(receiver, batch, noise_var=batch.noise_var if told else None) < target


def test_the_shipped_model_carries_the_config_of_its_experiment():
    stored = json.loads(str(read_arrays(Path(bd.__file__).parent / "models/rayleigh-k16.npz")["config"]))
    config, _ = Request("train", ["experiment=rayleigh_k16"]).compose()
    assert all(stored[key] == config[key] for key in ("train", "receiver", "design", "loss", "seed", "W_limit"))


def test_the_site_experiment_runs_on_a_ray_traced_bank(external_data, bdris):
    bank = external_data / "factory-60ghz/channels.npz"
    bdris("train experiment=site train.steps=100 trials=100 snr_db=[10] output_dir=out", f"channel.file={bank}")
    learned, untrained = (row["nmse_cascade_db"] for row in results("out")[:2])
    assert learned < untrained - 5
