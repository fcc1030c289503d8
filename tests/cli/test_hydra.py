"""What a user of Hydra expects, and what a user's own YAML means."""

import sys
from pathlib import Path

import pytest
import torch
import yaml
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams import api_pb2, metadata

from bdris_torch.cli.commands import Job
from tests.running import BRIEF, TINY, results, succeed

QUICK = f"evaluate {TINY} receivers=[tucker] snr_db=[5] trials=2 plot.metrics=[]"


def write(name, text):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Path(name).write_text(text)


def shown(bdris, call):
    return yaml.safe_load(bdris(f"{call} --show"))


def folders(root):
    return sorted(path.parent.as_posix() for path in Path(root).rglob("results.json"))


def test_an_own_channel_hides_the_shipped_one_of_its_name(bdris):
    write("mine/channel/rician.yaml", "k_factor_db: 3")
    channel = shown(bdris, "evaluate --config-dir mine channel=rician")["channel"]
    assert (channel["name"], channel["k_factor_db"]) == ("rician", 3)
    assert shown(bdris, "evaluate channel=rician")["channel"]["k_factor_db"] == 10


@pytest.mark.parametrize(
    "text", ["experiment: short_training", "defaults: [evaluate, {override /experiment: short_training}, _self_]"]
)
def test_a_file_chooses_an_experiment(bdris, text):
    write("own.yaml", f"{text}\ntrials: 7")
    write("mine/experiment/own.yaml", "experiment: short_training\ntrials: 7")
    expected = shown(bdris, "evaluate experiment=short_training trials=7")
    for how in (
        "--config own.yaml",
        "--config-name own",
        "-cd mine experiment=own",
        "-cp mine/experiment -cn own.yaml",
    ):
        assert shown(bdris, f"evaluate {how}") == expected


def test_a_group_on_the_command_line_wins_over_a_saved_config(bdris):
    write("saved.yaml", bdris("train channel=geometric optimizer=sgd logger=csv callbacks=early_stopping --show"))
    assert shown(bdris, "train --config saved.yaml")["logger"] == {"csv": {}}
    others = "channel=rician optimizer=adamw logger=tensorboard callbacks=none"
    assert shown(bdris, f"train --config saved.yaml {others}") == shown(bdris, f"train {others}")
    assert "wins over experiment=two_bit in phase_bits" in bdris("train --config saved.yaml experiment=two_bit --show")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("snr_db: [1:10]", "write the values out"),
        ("snr_db: [-10:5:20]", "write the values out"),
        ("snr_db: [0:5:20]", "write the values out"),
        ("snr_db: [010]", "leading zero"),
        ("system.K: 12\nsystem: {K: 16}", "twice"),
        ("system.k: 12", "Did you mean 'system."),
        ("sytem: {}", "Unknown setting 'sytem'"),
        ("channel: ricean", "Did you mean 'rician'"),
        ("receiver: pakron", "receivers=[pakron]"),
        ("experiment: short_training\nsystem.K: 12", "vary.system.K would override"),
        ("vary.system.K: [24, 32]\nhydra.sweeper.params.system.K: 24,32", "vary.system.K would override"),
    ],
)
def test_a_file_that_would_be_misread_is_refused(bdris, text, message):
    write("own.yaml", text)
    assert message in bdris("evaluate --config own.yaml", fails=True)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        ("evaluate hydra/launcher=joblib", "Pass --multirun"),
        ("evaluate hydra.sweep.dir=x", "Pass --multirun"),
        ("evaluate hydra.job.chdir=true", "changes nothing in a single run"),
        ("evaluate -m hydra.run.dir=x", "for a single run"),
        ("evaluate hydra.run.dir=x output_dir=y", "Give one"),
        ("evaluate output_dir=${sed}", "'sed' not found"),
        ("evaluate --config-name absent", "no config 'absent'"),
        ("evaluate vary.force=[true,false]", "vary.force cannot"),
        ("evaluate vary.seed=[1,1]", "repeats"),
        ("evaluate model=run/last.ckpt", "is a checkpoint"),
        ("train trainer.profiller=simple", "Did you mean 'profiler'"),
        ("train trainer.precision=16", "dtype"),
        ("train trainer.logger=false", "Use logger="),
        ("train trainer.accumulate_grad_batches=0", "accumulate_grad_batches"),
        ("train trainer.gradient_clip_algorithm=value", "Trainer of your own"),
        ("train logger=none callbacks=learning_rate", "needs a logger"),
        ("train callbacks=early_stopping trainer.limit_val_batches=0", "cannot be 0"),
        ("train optimizer.lr=0.1", "train.lr"),
        ("train optimizer.momentum=0.9", "option of adam"),
        ("train logger=tensorbord", "Did you mean 'tensorboard'"),
        ("train logger.csv=true", "logger=NAME"),
        ("train callbacks.early_stopping.patiense=1", "Did you mean 'patience'"),
        ("train rivals=[boudn]", "Did you mean 'bound'"),
        ("train rivals=[closed_form]", "Raise K"),
    ],
)
def test_a_setting_that_cannot_act_is_refused_before_anything_is_written(bdris, call, message):
    assert message in bdris(call + " train.steps=1 trials=1" * call.startswith("train"), fails=True)
    assert not list(Path().iterdir())


def test_hydras_own_words(bdris):
    usual = shown(bdris, "train experiment=two_bit")
    assert shown(bdris, "train +experiment=two_bit ~seed hydra.job.chdir=false") == usual
    assert yaml.safe_load(bdris("train experiment=two_bit --cfg job")) == usual
    assert bdris("train seed=4 trials=${seed} --cfg job --package trials --resolve") == "4\n"
    assert "experiment/two_bit" in bdris("train experiment=two_bit --info defaults")
    assert shown(bdris, "train trainer.max_steps=9 trainer.accelerator=gpu") == shown(
        bdris, "train train.steps=9 device=cuda"
    )


@pytest.mark.parametrize(
    ("words", "made", "root"),
    [
        ("hydra.run.dir=x/s${seed}", ["x/s0"], None),
        ("seed=3 output_dir=x/s${seed}", ["x/s3"], None),
        ("-m seed=0,1 output_dir=x/s${seed}", ["x/s0", "x/s1"], "x"),
        ("-m seed=0,1 output_dir=x/K${system.K}", ["x/K10/0", "x/K10/1"], "x/K10"),
        ("-m seed=range(1) design=dft,chirp output_dir=x/${design}", ["x/chirp/1", "x/dft/0"], "x"),
        ("-m seed=4,5 hydra.sweep.dir=x hydra.sweep.subdir=s${seed}", ["x/s4", "x/s5"], "x"),
        ("hydra.mode=MULTIRUN design=dft,chirp seed=${hydra:job.num} hydra.sweep.dir=x", ["x/0", "x/1"], "x"),
    ],
)
def test_where_runs_are_written(bdris, words, made, root):
    text = bdris(f"{QUICK} {words}")
    assert folders(".") == made
    assert root is None or f"bdris report runs={root}\n" in text
    if "job.num" in words:
        assert yaml.safe_load(Path("x/1/config.yaml").read_text())["seed"] == 1


def test_a_sweep_names_the_runs_that_an_earlier_one_left_behind(bdris):
    assert "not of this sweep" not in bdris(f"{QUICK} -m seed=0,1 output_dir=x")
    assert "1 run(s) that are not of this sweep: x/1" in bdris(f"{QUICK} -m seed=5 output_dir=x overwrite=true")


def test_hparams_has_the_swept_keys_in_every_run_with_one_type_each(bdris):
    bdris(f"{QUICK} -m channel=rayleigh,rician receiver.layers=null,3 output_dir=x")
    seen = []
    for run in sorted(Path("x").glob("*/tensorboard/channel=*")):
        content = EventAccumulator(str(run)).Reload().PluginTagToContent("hparams")
        columns = metadata.parse_experiment_plugin_data(content[metadata.EXPERIMENT_TAG]).hparam_infos
        assert {c.name: c.type for c in columns} == {
            "channel": api_pb2.DATA_TYPE_STRING,
            "receiver.layers": api_pb2.DATA_TYPE_FLOAT64,
        }
        values = metadata.parse_session_start_info_plugin_data(content[metadata.SESSION_START_INFO_TAG]).hparams
        seen.append((run.name, values["channel"].string_value, values["receiver.layers"].number_value))
    assert seen[1::2] == [(f"channel={name},receiver.layers=3", name, 3) for name in ("rayleigh", "rician")]


def test_a_sweeper_gets_a_number_back(bdris, monkeypatch):
    values, run = [], Job.run
    monkeypatch.setattr(Job, "run", lambda *arguments: values.append(run(*arguments)))
    bdris(f"{QUICK} -m output_dir=x")
    bdris(f"train -m {BRIEF} rivals=[] output_dir=y")
    best = torch.load("y/0/last.ckpt")["bdris"]["best"]["loss"]
    assert values == [results("x/0")[0]["nmse_cascade_db"], best]


def test_help_and_settings_answer_without_pytorch():
    program = """
import contextlib, sys
from bdris_torch.cli import main
with contextlib.suppress(SystemExit):
    main(["train", "--help"])
assert main(["train", "trails=3"]) == 1 and "hydra" not in sys.modules
assert main(["train", "--show"]) == 0 and not {"torch", "numpy"} & set(sys.modules)
"""
    succeed(sys.executable, "-c", program)
