import sys
from pathlib import Path

import numpy as np
import pytest
import yaml

import bdris_torch as bd
from bdris_torch import registry
from bdris_torch.cli import main
from bdris_torch.cli.building.link import build_link
from bdris_torch.cli.building.outputs import plots_of
from bdris_torch.cli.building.training import build_learner
from bdris_torch.cli.commands import COMMANDS
from bdris_torch.cli.commands.evaluate import stage_of
from bdris_torch.cli.config.compose import compose
from bdris_torch.cli.config.keys import config_folder
from bdris_torch.cli.config.request import Request
from bdris_torch.cli.config.settings import typed
from bdris_torch.cli.config.vary import variants
from bdris_torch.experiments.settings import flat
from tests.literal import draw, normal
from tests.running import BDRIS, BRIEF, TINY, results, succeed

EXPERIMENTS = sorted((config_folder() / "experiment").glob("*.yaml"))


@pytest.mark.parametrize("path", EXPERIMENTS, ids=lambda path: path.stem)
@pytest.mark.slow
def test_every_experiment_builds(path, tmp_path):
    text, overrides = path.read_text(encoding="utf-8"), [f"experiment={path.stem}"]
    command = "train" if "# For train" in text else "check" if "# For check" in text else "evaluate"
    if "/channel: bank" in text:
        np.savez(tmp_path / "bank.npz", H=normal(np.random.default_rng(0), 3, 12), G=np.ones((56, 12, 1)))
        overrides.append(f"channel.file={tmp_path / 'bank.npz'}")
    config, swept, _ = compose(Request(command, overrides))
    assert bool(swept) == path.stem.startswith("ablate")
    settings = typed(COMMANDS[command].settings, config)
    if command == "train":
        assert list(build_learner(settings, build_link(settings, training=True))[0].parameters())
        return
    for labels, variant in variants(settings):
        if command == "evaluate":
            plots_of(variant.plot, flat(settings.vary))
            assert stage_of(variant, labels)[0].methods
        else:
            assert build_link(variant)


@pytest.mark.parametrize("command", COMMANDS)
def test_help_has_an_example_that_parses_and_the_settings(command, capsys):
    with pytest.raises(SystemExit, match="0"):
        main([command, "--help"])
    text = capsys.readouterr().out
    assert all(f"{key}:" in text for key in compose(Request(command, COMMANDS[command].example.split())).config)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        ("evalute", "Did you mean 'evaluate'"),
        ("evaluate trails=5", "Did you mean 'trials'"),
        ("evaluate system.k=5", "Did you mean 'system."),
        ("evaluate +trails=5", "Did you mean 'trials'"),
        ("evaluate trials", "KEY=VALUE"),
        ("evaluate trials=many", "whole number"),
        ("evaluate snr_db=0,10", "--multirun"),
        ("evaluate snr_db=[0,", "Cannot read"),
        ("evaluate snr_db=[low]", "snr_db is ['low']"),
        ("evaluate system=5", "group of settings"),
        ("evaluate overwrite=maybe", "true or false"),
        ("evaluate receivers=[tuker]", "Did you mean 'tucker'"),
        ("evaluate receivers=[tucker,tucker]", "its own label"),
        ("evaluate receivers=[{name:tucker,layer:3}]", "Did you mean 'layers'"),
        ("evaluate receiver.layer=3", "Did you mean 'layers'"),
        ("evaluate receivers=[{name:ls,blocks:32}]", "N²/Q = 64"),
        ("evaluate receivers=[ls] impairments.ageing=0.1", "ideal hardware"),
        ("evaluate receivers=[closed_form] system.K=31", "Raise K to 32"),
        ("evaluate system.K=16", "Raise K to 18"),
        ("evaluate experiment=paper_sr", "Did you mean 'paper_ser'"),
        ("evaluate experiment=two_bit", "phase_bits"),
        ("evaluate channel=ricean", "Did you mean 'rician'"),
        ("evaluate receivers=[tucker] receiver.direct=no", "would count as true"),
        ("evaluate receivers=[{name:covariance,offsets:off}]", "would count as true"),
        ("evaluate receivers=[tucker] receiver.priors.G={name:gaussian,kronecker:No}", "would count as true"),
        ("train optimizer=sgd optimizer.nesterov=no", "would count as true"),
        ("train trainer.detect_anomaly=off", "would count as true"),
        ("evaluate channel.paths=1", "option of the rayleigh channel"),
        ("evaluate channel.file=absent.npz", "absent.npz"),
        ("evaluate design=chrip", "Did you mean 'chirp'"),
        ("evaluate design=dft system.K=24", "K ≥ M_T·N"),
        ("evaluate model=rayleigh-k61", "rayleigh-k16"),
        ("evaluate model=rayleigh-k16 system.K=32", "system.K=16"),
        ("evaluate system.Q=3", "take Q from"),
        ("evaluate system.N=1000000000", "from 1 to 8192"),
        ("evaluate system.N=8192 system.K=60000", "Reduce N"),
        ("evaluate system.N=256 system.M_R=64 system.fresh_symbols=block receivers=[crb]", "The bound needs"),
        ("evaluate device=cuda:99", "device=cpu"),
        ("evaluate device=mps", "MPS device cannot run"),
        ("evaluate device=gpu", "device=cpu"),
        ("evaluate precision=half", "complex64"),
        ("evaluate vary.system.k=[1]", "Unknown key"),
        ("evaluate plot.metrics=[nmse]", "plot.metrics"),
        ("evaluate min_errors=5 shard.count=2", "Shards cannot"),
        ("evaluate output_dir=taken/out", "not a folder"),
        ("evaluate --config absent.yaml", "absent.yaml"),
        ("evaluate --plugin absent.py", "no plugin"),
        ("evaluate -m hydra/launcher=nowhere seed=1,2", "extras"),
        ("evaluate K=24", "Did you mean 'system.K'"),
        ("evaluate receiver=pakron", "receivers=[pakron]"),
        ("evaluate snr_db=0:5:30", "snr_db=[0,10,20]"),
        ("evaluate experiment=site", "for another command"),
        ("evaluate experiment=short_training system.K=32", "vary.system.K would override"),
        ("evaluate vary.channel=[rician]", "Did you mean 'channel."),
        ("evaluate channel=geometric channel.paths=1 cal_blocks=4", "raise cal_blocks"),
        ("train train.snr_db=[0,10,20]", "train.snr_db"),
        ("train experiment=site", "channel.file=FILE"),
        ("train learn=[]", "Nothing is set to learn"),
        ("train learn=[p]", "entry of learn"),
        ("train loss=crb learn=[step]", "cannot learn"),
        ("train loss=composite", "cal_blocks=4"),
        ("train loss=mse", "Did you mean 'nmse'"),
        ("train train.batch_size=1000000000", "batch_size"),
        ("train receiver=pakron", "Raise K to 18"),
        ("report runs=absent", "give the folder"),
        ("report runs=.", "no finished points"),
        ("paper figures=[ber]", "Did you mean 'ser'"),
    ],
)
def test_a_mistake_gets_one_message_and_writes_nothing(bdris, call, message):
    Path("taken").touch()
    assert message in bdris(call, fails=True)
    assert list(Path().iterdir()) == [Path("taken")]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("how", ["--config mine/experiment/own.yaml", "--config-dir mine experiment=own"])
def test_yaml_as_windows_saves_it(bdris, encoding, how):
    Path("mine/experiment").mkdir(parents=True)
    text = "# @package _global_\r\n# größer\r\nreceiver:\r\n  tol: 1e-6\r\nsystem: {K: 24}\r\ntrials: 7\r\n"
    Path("mine/experiment/own.yaml").write_bytes(text.encode(encoding))
    shown = yaml.safe_load(bdris(f"evaluate {how} trials=9 --show"))
    assert (shown["receiver"]["tol"], shown["system"]["K"], shown["trials"]) == (1e-6, 24, 9)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("trails: 5", "Did you mean 'trials'"),
        ("trials: [5", "line 1"),
        ("- 5", "not a mapping"),
        ("trials: !!python/object/apply:os.mkdir [ran]", "Cannot read"),
        ("hydra: {callbacks: {x: {_target_: os.mkdir, path: ran}}}", "could run code"),
        ("hydra: {job_logging: {handlers: {x: {(): os.mkdir, path: ran}}}}", "could run code"),
        ("hydra: {sweeper: {params: {+hydra.launcher.setup: '[mkdir ran]'}}}", "could run code"),
        ("a0: &a0 [1, 1]\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}, *a{n}]\n" for n in range(40)), "more than"),
    ],
)
def test_a_faulty_yaml_is_refused_and_runs_nothing(bdris, text, message):
    Path("own.yaml").write_text(text)
    assert message in bdris("evaluate -m --config own.yaml", fails=True)
    assert not Path("ran").exists()


PLUGIN = """
import torch
import bdris_torch as bd

@bd.register("receiver", "shrunk")
class Shrunk(torch.nn.Module):
    def __init__(self, layers=3, factor=0.5):
        super().__init__()
        self.inner, self.factor = bd.Tucker(layers=layers), torch.nn.Parameter(torch.tensor(factor))

    def forward(self, Y, design, pilots=None, noise_var=None):
        estimate = self.inner(Y, design, pilots, noise_var)
        return bd.Estimate(**vars(estimate) | {"G": estimate.G * self.factor})

@bd.register("channel", "phases")
def phases(gain=1):
    return lambda s, trials, random: (gain * random.phases(trials, s.M_R, s.N), random.phases(trials, s.I, s.N, s.M_T))

@bd.register("loss", "linear")
def linear(batch, estimate):
    return bd.cascade_nmse(estimate, batch, batch.design.S)
"""


def test_a_user_adds_a_receiver_a_channel_and_a_loss_from_their_own_folder(bdris, monkeypatch):
    for kind in registry.REGISTERED:
        monkeypatch.setitem(registry.REGISTERED, kind, {})
    Path("mine/channel").mkdir(parents=True)
    Path("mine/plugin.py").write_text(PLUGIN)
    Path("mine/channel/phases.yaml").write_text("name: phases\ngain: 2\n")
    own = "--plugin mine/plugin.py --config-dir mine channel=phases"
    bdris(f"evaluate {own} {TINY} receivers=[shrunk] snr_db=[60] trials=4 plot.metrics=[] output_dir=a")
    assert results("a")[0]["nmse_cascade_db"] == pytest.approx(-6.02, abs=0.1)
    bdris(f"train {own} {BRIEF} receiver=shrunk receiver.factor=0.6 loss=linear output_dir=b")
    assert bd.load("b/model.npz")[0].factor > 0.65
    registry.REGISTERED["receiver"].clear()
    assert "--plugin" in bdris("evaluate model=b/model.npz", fails=True)


@pytest.mark.parametrize("launcher", ["joblib hydra.launcher.n_jobs=2", "submitit_local"])
@pytest.mark.slow
def test_a_sweep_runs_through_each_launcher_with_its_plugin(bdris, launcher):
    Path("plugin.py").write_text(PLUGIN)
    call = f"evaluate {TINY} snr_db=[5] trials=600 plot.metrics=[]"
    shards = f"-m shard.count=2 shard.index=0,1 output_dir=sweep hydra/launcher={launcher}"
    succeed(*BDRIS, *f"{call} receivers=[tucker,shrunk] --plugin plugin.py {shards}".split())
    bdris(f"{call} receivers=[tucker] output_dir=whole")
    bdris("report runs=sweep plot.metrics=[]")
    assert results("sweep/report")[0]["symbol_errors"] == results("whole")[0]["symbol_errors"]


@pytest.mark.slow
def test_an_ablation_sweeps_and_reports(bdris):
    Path("two.yaml").write_text("hydra: {sweeper: {params: {loss: 'nmse,crb'}}}")
    bdris(f"train --config two.yaml {BRIEF} output_dir=sweep")
    bdris("report runs=sweep plot.metrics=[nmse_cascade_db]")
    learned = next(row["nmse_cascade_db"] for row in results("sweep/report") if row["receiver"] == "learned")
    assert f"${learned:.2f}$" in Path("sweep/report/plots/nmse_cascade_db.tex").read_text()
    assert [row["vary.loss"] for row in results("sweep/report") if row["receiver"] == "learned"] == ["nmse", "crb"]


def test_the_light_paths_load_no_heavy_library(tmp_path):
    batch = draw()
    np.savez(tmp_path / "in.npz", Y=batch.Y, P=batch.design.P, W=batch.design.W)
    program = """
import contextlib, sys
import bdris_torch
print("loaded", sorted({"lightning", "hydra", "matplotlib"} & set(sys.modules)))
import bdris_torch.files.captures
print("loaded", sorted({"h5py", "scipy.io"} & set(sys.modules)))
from bdris_torch.cli import main
with contextlib.suppress(SystemExit):
    main(["--help"])
assert main(["estimate", "input=in.npz", "output=out.mat"]) == 0
print("loaded", sorted({"lightning", "tensorboard", "matplotlib"} & set(sys.modules)))
"""
    assert succeed(sys.executable, "-c", program, cwd=tmp_path).count("loaded []") == 3
