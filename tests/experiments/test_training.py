import json
import os
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.io import loadmat
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import bdris_torch as bd
from bdris_torch.cli.building.link import build_link
from bdris_torch.cli.building.training import build_learner, build_trainer
from bdris_torch.cli.config.places import Place
from bdris_torch.experiments.settings import given
from bdris_torch.experiments.training.engine import fit
from bdris_torch.files.arrays import read_arrays
from tests.literal import draw, error_db, normal
from tests.running import BRIEF, ROOT, kill_once_written, results, settings_of, succeed

RIVALS = [
    "learned",
    "untrained",
    "paper",
    "classical, equal depth",
    "classical, converged",
    "classical, with decisions",
    "covariance-aware",
    "covariance-aware, same design",
    "bound",
]


def prepared(options="", folder=None):
    """The trainer, the learner and the data of `bdris train`."""
    settings = settings_of("train", f"{BRIEF} {options}")
    link = build_link(settings, training=True)
    return build_trainer(settings, link, Place(folder)), *build_learner(settings, link)


def trained(options):
    trainer, learner, data = prepared(options)
    fit(trainer, learner, data)
    return learner


@torch.no_grad()
def final_design(learner):
    return learner.design()


def test_a_run_improves_on_unseen_trials_and_writes_a_model_that_everything_opens(bdris):
    longer = "train.steps=60 train.validate_every=30 train.batch_size=32 trials=100"
    bdris(f"train {BRIEF} {longer} logger=tensorboard output_dir=out")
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
    expected = {"loss/train", "optimizer/skipped steps", "validation_nmse_db_by_snr/10 dB", "test_mean/nmse_cascade_db"}
    expected |= {"optimizer/design lr", "parameters: step/G, layer 2"}
    assert expected | {"validation_nmse_db_by_layer_at_10_dB/layer 2"} <= set(board.Tags()["scalars"])
    assert len(board.Tags()["images"]) == 3
    assert len(board.PluginTagToContent("hparams")) == 2


@pytest.mark.parametrize(
    "options",
    [
        "loss=symbols",
        "loss=residual",
        "loss=crb",
        "loss=coherence",
        "loss=composite cal_blocks=2 learn=[calibration] train.steps=25 train.validate_every=25",
        "receiver=pakron known_noise=false",
        "receiver=gauss_newton",
        "receiver.shared=true receiver.backward_layers=1",
        "impairments.coupling=0.3 impairments.phase_bits=3 direct_link.gain_db=0",
    ],
)
def test_each_objective_falls(options):
    trainer, learner, data = prepared(
        f"train.steps=12 train.validate_every=12 train.batch_size=16 train.validation_trials=64 {options}"
    )
    with torch.no_grad():
        before = float(learner.loss(learner.draw(data.validation)))
    fit(trainer, learner, data)
    assert learner.best["loss"] < before - 0.01
    assert learner.skipped_steps == 0


@pytest.mark.parametrize("learn", ["P", "W", "step", "calibration"])
def test_only_what_is_named_learns(learn):
    learner = trained(f"learn=[{learn}] cal_blocks=2")
    start, end = learner.design.start, final_design(learner)
    moved = [(getattr(start, name) - getattr(end, name)).abs().amax(-1) > 1e-5 for name in "PW"]
    added = [False] * 10 + [True] * 2
    assert [rows.tolist() for rows in moved] == [
        added if learn == "calibration" else [learn == name] * 12 for name in "PW"
    ]
    assert list(learner.receiver.learned) == ["step"] * (learn == "step")


def test_the_design_stays_on_its_grid_and_within_its_power():
    design = final_design(trained("phase_bits=2 W_limit=power train.design_lr=0.5"))
    assert (design.P**4 - 1).abs().max() < 1e-12
    assert design.W.abs().square().mean() == pytest.approx(1, abs=1e-12)
    assert design.W.abs().std() > 0.01
    design = final_design(trained(""))
    assert (torch.cat([design.P, design.W], 1).abs() - 1).abs().max() < 1e-12


def test_a_gradient_that_is_not_finite_is_counted_and_reaches_no_weight():
    (trainer, learner, data), poisoned = prepared(), iter([False, True, False, True, False, False])
    learner.design.stored["P"].register_hook(lambda gradient: gradient * torch.nan if next(poisoned) else gradient)
    fit(trainer, learner, data)
    assert learner.skipped_steps == 2
    assert all(parameter.isfinite().all() and parameter.any() for parameter in learner.parameters())
    assert {int(state["step"]) for state in learner.trainer.optimizers[0].state.values()} == {4}


def test_training_validation_and_test_share_neither_trials_nor_users(tmp_path):
    rng = np.random.default_rng(0)
    np.savez(tmp_path / "bank.npz", H=normal(rng, 1, 3, 4), G=normal(rng, 21, 4, 2))
    _, learner, data = prepared(f"experiment=site channel.file={tmp_path / 'bank.npz'} train.batch_size=99")
    batches = learner.draw(data.training), learner.draw(data.validation), data.simulator[0]
    marks = data.simulator.channel.whole.G[:, 0, 0].abs()
    users = [set((batch.G[:, :, 0, 0].abs().reshape(-1, 1) - marks).abs().argmin(1).tolist()) for batch in batches]
    assert users == [set(range(13)), {13, 14}, set(range(15, 21))]
    assert not torch.equal(batches[0].X[:8], batches[1].X)
    assert torch.equal(learner.draw(data.validation).Y, batches[1].Y)


@pytest.mark.slow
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


@pytest.mark.slow
def test_two_ranks_see_different_data_and_act_as_one(tmp_path):
    succeed(
        sys.executable,
        ROOT / "tests/experiments/two_ranks.py",
        *f"{BRIEF} train.devices=2".split(),
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(ROOT)},
    )
    first, second = (torch.load(tmp_path / f"rank{rank}.pt") for rank in (0, 1))
    assert not torch.allclose(first["Y"], second["Y"])
    assert torch.equal(first["weights"], second["weights"])
    assert {*first["listening"], *second["listening"]} <= {"127.0.0.1", "::1"}

    _, alone, data = prepared()
    a, b = alone.draw(data.training, 0), alone.draw(data.training, 1)
    alone.loss(
        a._replace(**{n: torch.cat([getattr(a, n), getattr(b, n)]) for n in ("Y", "noise_var", "H", "G", "X")})
    ).backward()
    torch.testing.assert_close(
        first["gradient"], torch.cat([p.grad.flatten() for p in alone.parameters()]), rtol=1e-3, atol=1e-5
    )


@pytest.mark.slow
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
    config = settings_of("train", "experiment=rayleigh_k16").plain()
    assert given(stored["receiver"]) == given(config["receiver"])
    assert all(stored[key] == config[key] for key in ("train", "design", "loss", "seed", "W_limit"))


@pytest.mark.slow
def test_the_site_experiment_runs_on_a_ray_traced_bank(external_data, bdris):
    bank = external_data / "factory-60ghz/channels.npz"
    bdris(
        "train experiment=site train.steps=100 trials=100 snr_db=[10] rivals=[untrained] logger=none output_dir=out",
        f"channel.file={bank}",
    )
    learned, untrained = (row["nmse_cascade_db"] for row in results("out")[:2])
    assert learned < untrained - 5
