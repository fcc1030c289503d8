"""No setting is accepted and then ignored: each key arrives by every route, and changes what a run gives.

A new key needs a line in `CHANGES`.
"""

import shutil
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import yaml

import bdris_torch as bd
from bdris_torch.cli import main
from bdris_torch.cli.commands import COMMANDS, Job
from bdris_torch.cli.config.compose import compose
from bdris_torch.cli.config.keys import Keys, config_folder, merged, shipped
from bdris_torch.cli.config.places import Place
from bdris_torch.cli.config.request import Request
from bdris_torch.cli.config.user_files import nested
from bdris_torch.experiments.reporting import plots
from bdris_torch.experiments.runs.record import write_text
from bdris_torch.experiments.settings import flat
from bdris_torch.files.arrays import read_arrays
from tests.literal import draw, normal
from tests.running import TINY, results

BASE = {
    "evaluate": f"{TINY} receivers=[tucker] snr_db=[5] trials=6 plot.metrics=[] receiver.max_sweeps=20",
    "train": f"{TINY} receiver.layers=1 trials=2 snr_db=[10] plot.metrics=[] rivals=[] logger=csv "
    "train.steps=3 train.validate_every=2 train.batch_size=4 train.validation_trials=4",
    "estimate": "input=capture.npz output=out/estimate.npz receiver.max_sweeps=20",
    "calibrate": "input=capture.npz output=out/hardware.npz steps=2",
    "check": TINY,
    "report": "runs=runs plot.metrics=[]",
    "paper": "figures=[run_time_n] trials=1",
}
# Each line is a setting, after those that it needs. One that must not change any number is shown to arrive by
# a value that is refused, and starts with "!".
CHANGES = {
    "evaluate": """
        system.N=6; system.M_R=4; system.M_T=1; system.I=3; system.K=11; system.T=5; system.Q=4
        system.modulation=qpsk; system.pilot_rows=2; system.fresh_symbols=true; design=chirp; S0=identity; cal_blocks=2
        impairments.coupling=0.2 hardware=known; hardware=ports.s4p carrier_hz=1000000000
        noise=per_trial; stream_gains_db=[0,-9]; seed=1; precision=complex128; !device=cuda:99
        channel=rician; channel.name=rician; channel.spatial_correlation=0.5; channel.frame_correlation=0.5
        channel.doppler=0.1; channel.doppler=0.1 frames=3
        system.subcarriers=2 system.spacing_hz=1000000; !system.subcarriers=2
        system.subcarriers=2 system.spacing_hz=1000000 channel.delay_spread_s=0.000001
        !system.subcarriers=2 system.spacing_hz=1000000 receivers=[wideband] receiver.around=data_aided
        system.subcarriers=3 system.spacing_hz=1000000 receivers=[wideband] receiver.rounds=1
        system.subcarriers=3 system.spacing_hz=1000000 receivers=[wideband] receiver.window=2
        !system.subcarriers=2 system.spacing_hz=1000000 receivers=[wideband] receiver.filter=absent
        channel=rician channel.k_factor_db=3; channel=geometric channel.paths=9; channel.file=bank.npz
        channel.file=bank.npz channel.users=test; channel.file=bank.npz channel.names={G:other}
        !channel.file=bank.npz channel.axes=paper
        impairments.phase_bits=2; impairments.phase_noise_deg=9; impairments.amplitude_loss=0.2
        impairments.leakage=0.1; impairments.coupling=0.2; impairments.ageing=0.1
        system.users=2; system.users=2 user_gains_db=[0,-9]; offsets.largest=1; offsets.fixed=[1]
        receiver.direct=true; receiver.offsets=true
        direct_link.gain_db=0; direct_link.gain_db=0 direct_link.off_blocks=2
        receivers=[zf]; !model=rayleigh-k16; snr_db=[6]; trials=7; trials=501 min_errors=1; vary={seed:[1,2]}
        receiver.layers=1; receiver.start=random; receiver.exact=true; receiver.ridge=1; receiver.tol=0.1
        snr_db=[20] receiver.decide=true; receiver.layers=1 receiver.updates={G:iterative}
        system.K=3 snr_db=[30] force=true receiver.max_sweeps=150 receiver.rescue=false
        receiver.max_sweeps=1; !receiver.memory_mb=-1; !receiver.priors={G:absent}; receiver.ridge=1 known_noise=false
        system.K=2 force=true; trials=501 shard.count=2; trials=501 shard.count=2 shard.index=1
        rate.measure=true; rate.measure=true rate.coherence_slots=99
        rate.measure=true cal_blocks=2 rate.reciprocal=true
        rate.measure=true rate.water_filling=true
        rate.measure=true rate.setting_slots=9; rate.measure=true rate.credit=true
        system.fresh_symbols=block system.modulation=qpsk receivers=[data_aided] receiver.detector=ep
        plot.metrics=[ser]; plot.metrics=[ser] plot.bands=true; !plot.x=seed; experiment=frozen
        output_dir=out/deeper; output_dir=taken overwrite=true
    """,
    "train": """
        design=chirp; seed=1; impairments.coupling=0.2; receiver.layers=2; receiver.name=pakron
        receiver.layers=2 receiver.shared=true; receiver.layers=2 receiver.backward_layers=1
        !captures=capture.npz
        learn=[P]; loss=symbols; phase_bits=2; W_limit=power; known_noise=false; system.K=2 force=true
        train.steps=4; train.batch_size=5; train.snr_db=[5,9]; train.lr=0.1; train.design_lr=0.1; train.clip=0.01
        train.validate_every=1; train.validation_trials=5; !train.devices=0; !train.nodes=0
        optimizer=sgd; optimizer.name=sgd; optimizer.schedule=linear; optimizer.warmup=2; optimizer.betas=[0.5,0.5]
        optimizer.weight_decay=9; optimizer=sgd optimizer.momentum=0.1; optimizer=sgd optimizer.nesterov=true
        logger=none; callbacks=learning_rate; callbacks=learning_rate callbacks.learning_rate.log_momentum=true
        callbacks=learning_rate callbacks.learning_rate.log_weight_decay=true
        train.steps=5 callbacks.early_stopping.patience=1 callbacks.early_stopping.min_delta=99
        train.steps=5 callbacks.early_stopping.min_delta=99 callbacks.early_stopping.patience=1
        callbacks=[learning_rate,early_stopping]
        trainer.accumulate_grad_batches=2; trainer.limit_train_batches=1; trainer.limit_val_batches=2
        trainer.max_epochs=1; trainer.max_time=00:00:00:00; trainer.profiler=simple; trainer.fast_dev_run=true
        rivals=[bound]; snr_db=[5]; trials=3; plot.metrics=[ser]
    """,
    "estimate": """
        input=other.npz; output=out/estimate.mat; output=taken/results.csv.npz overwrite=true; receiver.name=pakron
        receiver.layers=1; !model=rayleigh-k16; modulation=qpsk; llr=true; input=short.npz force=true; !device=cuda:99
        precision=complex64; !axes=[trial,I,T,M_R,K]; names={Y:other}; !angles=degrees; !transpose=[P]
        !hardware=ports.s4p; hardware=ports.s4p carrier_hz=1000000000
    """,
    "calibrate": """
        input=other.npz; output=out/hardware.mat; output=taken/results.csv.npz overwrite=true; !model=rayleigh-k16
        direct=true; offsets=true
        amplitude_loss=true; steps=9; !device=cuda:99; !axes=[trial,I,T,M_R,K]; names={Y:other}; !angles=degrees
        !transpose=[P]
    """,
    "check": "!model=rayleigh-k16; vary={seed:[1]}",
    "report": """
        runs=runs/0; output_dir=out/deeper; output_dir=taken overwrite=true; receivers=[zf]
        plot.metrics=[ser]; !plot.x=seed; plot.metrics=[ser] plot.bands=true
    """,
    "paper": "!figures=[none]; !trials=0; !seed=-1; !device=cuda:99",
}
SHARED = {
    "train": ("link", "receiver", "channel", "plot.", "experiment"),
    "check": ("link", "channel", "experiment"),
    "estimate": ("receiver",),
    "paper": ("output_dir", "overwrite"),
}
"""Files and keys that another command reads with the same code, and is tested on."""
ELSEWHERE = ("logger.wandb", "logger.mlflow")
"""These need packages that are not installed here."""


def cases(command):
    return [case.strip() for line in CHANGES[command].splitlines() for case in line.split(";") if case.strip()]


def parsed(value):
    return yaml.safe_load(value.replace(":", ": ") if "{" in value else value)


def setting(case):
    key, _, value = case.lstrip("!").split()[-1].partition("=")
    return key, value


@pytest.mark.parametrize("command", COMMANDS)
def test_every_key_has_a_case(command):
    keys = Keys(command)
    wanted = {*flat(keys.defaults), *keys.groups, *(key for key, value in keys.defaults.items() if value == {})}
    for group in keys.groups.keys() - {"experiment"}:
        for path in (config_folder() / group).glob("*.yaml"):
            wanted |= {*flat({group: shipped(f"{group}/{path.stem}")})}
    shared = (*SHARED.get(command, ()), *ELSEWHERE)
    wanted -= {key for name in shared for key in flat(shipped(name))}
    assert {key for key in wanted if not key.startswith(shared)} <= {setting(case)[0] for case in cases(command)}


@pytest.mark.parametrize("command", COMMANDS)
def test_every_route_gives_the_same_settings(command, tmp_path):
    words = dict(map(setting, cases(command)))
    words = {key: value for key, value in words.items() if key not in ("experiment", "vary", "channel.name")}
    values = {key: parsed(value) for key, value in words.items()}
    expected = compose(Request(command, [f"{key}={value}" for key, value in words.items()])).config
    assert all(flat(expected)[key] == value for key, value in flat(values).items() if key in flat(expected))
    assert compose(Request(command, [f"+{key}={value}" for key, value in words.items()])).config == expected

    groups = {key: values.pop(key) for key in Keys(command).groups if key in values}
    chosen = [f"{group}={choice}" for group, choice in groups.items()]
    (file := tmp_path / "experiment/own.yaml").parent.mkdir()
    for content, more in ((values | groups, []), (nested(flat(values)), chosen), (expected, [])):
        file.write_text(yaml.safe_dump(content, sort_keys=False))
        routes = [Request(command, more, config_file=file)]
        if "experiment" in Keys(command).groups:
            routes.append(Request(command, [*more, "experiment=own"], config_dir=tmp_path))
        for request in routes:
            found = compose(request).config
            assert {k: v for k, v in flat(found).items() if v is not None} == {
                k: v for k, v in flat(expected).items() if v is not None
            }


@pytest.fixture(scope="module")
def outcome(tmp_path_factory, findings_on_the_cpu):
    """Runs a command among some input files. Gives all that it wrote but times and settings, or None if refused."""
    root, rng = tmp_path_factory.mktemp("keys"), np.random.default_rng(0)
    np.savez(root / "bank.npz", H=normal(rng, 1, 3, 4), G=normal(rng, 14, 4, 2), other=normal(rng, 14, 4, 2))
    for name, K in (("capture", 10), ("other", 11), ("short", 2)):
        Y, design, *_ = draw(bd.System(N=4, Q=2, K=K, M_R=3), "random_fixed", 30, trials=8)
        np.savez(root / f"{name}.npz", Y=Y, other=Y.roll(1, 0) + Y / 9, P=design.P, W=design.W)
    ports = " ".join(["0.05 0"] * 16)
    (root / "ports.s4p").write_text(f"# GHz S RI R 50\n1 {ports}\n2 {ports}\n")
    (root / "experiment").mkdir()
    (root / "experiment/frozen.yaml").write_text("design: random_fixed")

    def content(path):
        if path.name == "results.csv":
            return str(results(path.parent, timed=False))
        if path.suffix in (".npz", ".png", ".csv"):
            stored = read_arrays(path) if path.suffix == ".npz" else {"bytes": np.array(path.read_bytes())}
            return {name: array.tobytes() for name, array in stored.items() if name not in ("config", "receiver")}
        return None

    @cache
    def composed(command, *choices):
        words = [*BASE[command].split(), *["output_dir=out"] * ("output_dir" in Keys(command).known), *choices]
        return compose(Request(command, words, config_dir=root if command == "evaluate" else None)).config

    @cache
    def run(command, *words):
        for name in ("out", "taken"):
            shutil.rmtree(name, ignore_errors=True)
        Path("taken").mkdir()
        for name in ("results.csv", "results.csv.npz"):
            Path("taken", name).write_text("mine")
        # Composing takes longer than these runs, and another test shows that every route gives these settings.
        choices = [word for word in words if setting(word)[0] in Keys(command).groups]
        changes = {key: parsed(value) for key, value in (setting(word) for word in words if word not in choices)}
        config = merged(composed(command, *choices), nested(changes))
        try:
            Job(command).run(config, Place(Path(config.get("output_dir") or "")))
        except bd.BdrisError:
            return None
        return {path: content(path) for path in Path("out").rglob("*") if "events" not in path.name}

    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(root)
        patch.setattr("bdris_torch.cli.commands.check.compare_with_cpu", findings_on_the_cpu)
        # Drawing is slow and has tests of its own, so each figure is stood in for by what was asked of it.
        patch.setattr(plots, "save_plots", lambda _, folder, *asked: write_text(folder / "asked.png", repr(asked)))
        main(f"evaluate -m {BASE['evaluate']} receivers=[tucker,zf] seed=0,1 output_dir=runs".split())
        yield run


@pytest.mark.parametrize(("command", "case"), [(command, case) for command in CHANGES for case in cases(command)])
@pytest.mark.usefixtures("brief_remedies")
def test_a_key_changes_the_run_or_is_refused(outcome, command, case):
    words = case.lstrip("!").split()
    after = outcome(command, *words)
    assert (after is None) == case.startswith("!")
    if command != "paper":  # whose own run is slow
        assert after != outcome(command, *words[:-1])
