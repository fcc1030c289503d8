"""The settings of training do what their names say, in Python as in the commands."""

import io
import sys
from datetime import timedelta
from pathlib import Path
from types import SimpleNamespace

import lightning
import pytest
import torch
from lightning.pytorch.callbacks import timer

import bdris_torch as bd
from bdris_torch.experiments import progress
from bdris_torch.experiments.training import extras
from bdris_torch.files.arrays import read_arrays
from tests.running import BRIEF, results

pytestmark = [pytest.mark.usefixtures("own_registry"), pytest.mark.filterwarnings("ignore::bdris_torch.BdrisWarning")]
LINK = bd.Simulator(bd.System(N=4, Q=2, K=10, M_R=3), "chirp", batch_size=4)
BRIEFLY = {"steps": 2, "validate_every": 2, "validation_trials": 4, "logger": False}
NO_VALIDATION = {"limit_val_batches": 0}


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def network(**options):
    return bd.Tucker(layers=1, learn=["step"], **options)


def last_step(folder):
    return torch.load(Path(folder) / "last.ckpt")["global_step"]


def test_a_clip_of_zero_is_no_clipping(bdris):
    def learned(clip):
        return bd.train(network(), LINK, clip=clip, optimizer="sgd", trainer=NO_VALIDATION, **BRIEFLY)[0].learned[
            "step"
        ]

    assert torch.equal(learned(0), learned(1e6))
    assert learned(0).abs().max() > 10 * learned(1e-3).abs().max() > 0
    for clip in (0, 1000000):
        bdris(f"train {BRIEF} rivals=[] train.steps=2 trainer.gradient_clip_val={clip} output_dir={clip}x")
    assert (read_arrays("0x/model.npz")["P"] == read_arrays("1000000x/model.npz")["P"]).all()


def test_a_higher_max_epochs_extends_a_command_and_its_test(bdris):
    call = f"train {BRIEF} rivals=[] train.steps=50 output_dir=out"
    for epochs, step in ((1, 3), (1, 3), (3, 9)):
        bdris(f"{call} trainer.max_epochs={epochs}")
        assert last_step("out") == step
        if step == 3:
            first = results("out")
    assert results("out")[0]["nmse_cascade_db"] != first[0]["nmse_cascade_db"]
    assert "differs in trainer.max_epochs" in bdris(f"{call} trainer.max_epochs=2", fails=True)


def test_a_higher_max_time_extends_a_run_even_if_that_is_interrupted(monkeypatch):
    """On a clock by which each step takes a second."""
    clock, interruptions, step = SimpleNamespace(now=0.0), [4], bd.Learner.training_step

    def timed(self, *arguments):
        if self.global_step in interruptions:
            interruptions.clear()
            raise KeyboardInterrupt
        clock.now += 1
        return step(self, *arguments)

    def train(max_time):
        bd.train(
            network(), LINK, folder="run", trainer={"max_time": max_time}, **BRIEFLY | {"steps": 9, "validate_every": 9}
        )
        return last_step("run")

    monkeypatch.setattr(timer, "time", SimpleNamespace(monotonic=lambda: clock.now))
    monkeypatch.setattr(bd.Learner, "training_step", timed)
    assert [train("00:00:00:03"), train({"seconds": 3})] == [3, 3]
    with pytest.raises(KeyboardInterrupt):
        train(timedelta(seconds=6))
    assert [train(timedelta(seconds=6)), train(None)] == [6, 9]


def test_a_run_that_early_stopping_ended_stays_ended():
    options = BRIEFLY | {"steps": 50, "callbacks": [{"name": "early_stopping", "patience": 1, "min_delta": 99}]}
    for epochs in (2, 9):
        bd.train(network(), LINK, folder="run", trainer={"max_epochs": epochs}, **options)
        assert last_step("run") == 4


class Normalised(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.norm = torch.nn.BatchNorm1d(1)

    def forward(self, estimate):
        return estimate * (1 + 0.01 * self.norm(estimate.abs().reshape(-1, 1)).view(estimate.shape))


def test_each_module_keeps_its_mode_in_a_second_training():
    frozen, in_eval, learning = Normalised().requires_grad_(False).eval(), Normalised().eval(), Normalised()
    receiver = network(priors={"G": frozen, "H": in_eval, "X": learning})
    for batches in (2, 4):
        bd.train(receiver, LINK, trainer=NO_VALIDATION, **BRIEFLY)
        assert [int(net.norm.num_batches_tracked) for net in (frozen, in_eval, learning)] == [0, 0, batches]
    learning.requires_grad_(False)
    bd.train(receiver, LINK, trainer=NO_VALIDATION, **BRIEFLY)
    assert learning.norm.num_batches_tracked == 4


class Lazy(torch.nn.Module):
    def __init__(self, spare=False):
        super().__init__()
        self.layer = torch.nn.LazyLinear(1)
        self.spare = torch.nn.LazyLinear(1) if spare else None

    def forward(self, x):
        return x * (1 + 0.1 * self.layer(x.abs()[..., None])[..., 0])


def test_a_lazy_layer_trains_resumes_and_is_saved():
    bd.register("prior", "lazy")(type("Lazy", (Lazy,), {}))
    for steps in (2, 4):
        receiver, _ = bd.train(network(priors={"G": "lazy"}), LINK, folder="run", **BRIEFLY | {"steps": steps})
    assert last_step("run") == 4
    torch.testing.assert_close(bd.load("run/model.npz")[0].state_dict(), receiver.state_dict())
    with pytest.raises(bd.BdrisError, match=r"never calls the lazy layer of 'priors.G.spare"):
        bd.train(network(priors={"G": Lazy(spare=True)}), LINK, **BRIEFLY)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: bd.train(bd.load("rayleigh-k16")), "Give its module alone"),
        (lambda: bd.train([bd.load("rayleigh-k16")]), "receiver is a list"),
        (lambda: bd.evaluate([bd.load("rayleigh-k16")[1]]), "a Design, which is not a receiver"),
        (lambda: bd.train(network(), LINK, learn=["step"], loss="crb"), "calls no receiver"),
        (lambda: bd.train(network(), LINK, trainer={"devices": 100_000}), "devices is 100000"),
        (lambda: bd.train(network(), LINK, trainer={"num_nodes": 100_000}), "nodes is 100000"),
        (lambda: bd.train(network(), LINK, trainer={"accumulate_grad_batches": 10**12}), "from 1 to 100000"),
        (lambda: bd.train(network(), LINK, trainer={"limit_val_batches": 10**12}), "from 0 to 100000"),
        (lambda: bd.train(network(), LINK, trainer={"max_time": "1:30"}), "as in 00:01:30:00"),
    ],
)
def test_a_mistake_is_refused_in_a_few_lines(call, message, monkeypatch):
    monkeypatch.delattr(lightning.Trainer, "fit")
    with pytest.raises(bd.BdrisError, match=message) as refusal:
        call()
    assert len(str(refusal.value)) < 300


@pytest.mark.parametrize("is_terminal", [False, True])
def test_a_terminal_gets_a_bar_and_a_log_a_few_lines(is_terminal, monkeypatch):
    monkeypatch.setattr(sys, "stderr", written := io.StringIO())
    monkeypatch.setattr(written, "isatty", lambda: is_terminal)
    monkeypatch.setattr(progress, "SECONDS_BETWEEN_LINES", 0)
    bd.evaluate("zf", LINK, trials=4 * 50)
    bd.train(network(), LINK, trainer=NO_VALIDATION, **BRIEFLY)
    assert ("\r" in written.getvalue()) == is_terminal
    if not is_terminal:
        assert 5 < len(written.getvalue().splitlines()) <= 12
        assert "loss/train=" in written.getvalue()


def test_each_job_of_a_sweep_has_its_own_wandb_run_with_its_settings(bdris, monkeypatch):
    """With a stand-in for the package, which keeps one open run as the real one does."""
    wandb, runs = SimpleNamespace(run=None), []

    def open_run(_):
        if wandb.run is None:
            settings = {}
            config = SimpleNamespace(update=lambda values, **_: settings.update(values))
            wandb.run = SimpleNamespace(config=config, log=lambda _: None, finish=lambda: setattr(wandb, "run", None))
            runs.append(settings)
        return wandb.run

    monkeypatch.setitem(sys.modules, "wandb", wandb)
    monkeypatch.setattr("lightning.pytorch.loggers.wandb._WANDB_AVAILABLE", True)
    monkeypatch.setattr(extras.loggers.WandbLogger, "experiment", property(open_run))
    bdris(f"train -m {BRIEF} rivals=[] train.steps=1 logger=wandb logger.wandb.offline=true seed=0,1 output_dir=sweep")
    assert [settings["seed"] for settings in runs] == [0, 1]
