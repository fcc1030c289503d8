import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import bdris_torch as bd
from bdris_torch.experiments.evaluation import monte_carlo
from bdris_torch.experiments.evaluation.semi_blind import SemiBlind
from bdris_torch.experiments.evaluation.spans import Span
from tests.literal import error_db, normal
from tests.running import TINY, kill_once_written, results

QUICK = f"evaluate {TINY} plot.metrics=[]"


def test_the_documented_call_writes_everything_and_agrees_with_the_library(bdris):
    text = bdris(
        "evaluate receivers=[tucker,pakron] design=chirp system.K=24 snr_db=[10,40] trials=40 seed=0",
        "output_dir=out",
        "device=cpu",
    )
    rows = results("out")
    assert [(row["receiver"], row["snr_db"], row["trials"]) for row in rows] == [
        (name, snr_db, 40) for snr_db in (10, 40) for name in ("tucker", "pakron")
    ]
    assert all(rows[0][name] for name in ("nmse_h_db", "nmse_g_db", "ser", "iterations", "seconds"))
    batch = bd.Simulator(bd.System(K=24), "chirp", batch_size=500)[0].select(slice(40))
    assert rows[0]["nmse_cascade_db"] == pytest.approx(error_db(bd.Tucker(), batch), abs=1e-3)
    assert (rows[2]["symbol_errors"], "0 in 240" in text) == (0, True)
    for name in ("nmse_cascade_db", "ser"):
        assert Path(f"out/plots/{name}.png").read_bytes()[1:4] == b"PNG"
        assert Path(f"out/plots/{name}.pdf").read_bytes()[1:4] == b"PDF"
    logged = EventAccumulator("out/tensorboard/tucker").Reload().Scalars("test_by_snr_db/nmse_cascade_db")
    assert {event.step: event.value for event in logged} == pytest.approx(
        {r["snr_db"]: r["nmse_cascade_db"] for r in rows[::2]}
    )


def test_a_seed_or_its_saved_config_repeats_a_run_whatever_else_runs_beside_it(bdris):
    bdris(f"{QUICK} receivers=[tucker] snr_db=[5] trials=30 output_dir=a")
    bdris("evaluate --config a/config.yaml receivers=[pakron,tucker] snr_db=[0,5] receiver.memory_mb=0.05 output_dir=b")
    bdris("evaluate --config a/config.yaml seed=1 output_dir=c")
    assert results("b", timed=False)[3] == pytest.approx(results("a", timed=False)[0], abs=1e-3)
    assert results("c")[0]["nmse_cascade_db"] != results("a")[0]["nmse_cascade_db"]


def test_every_method_runs_and_states_its_cost(bdris):
    names = "tucker,pakron,hybrid,closed_form,gauss_newton,covariance,pakron_printed,zf,crb,perfect,diagonal"
    names += ",ls,ls_krf,btkf,btals"
    bdris(f"{QUICK} receivers=[{names}] design=dft snr_db=[30] trials=100 rate.measure=true output_dir=out")
    rows = {row["receiver"]: row for row in results("out")}
    assert {name for name, row in rows.items() if row["uses_truth"]} == {
        "pakron_printed",
        "zf",
        "crb",
        "perfect",
        "diagonal",
    }
    for name in ("tucker", "pakron", "hybrid", "closed_form", "gauss_newton", "covariance"):
        assert rows[name]["nmse_cascade_db"] == pytest.approx(rows["crb"]["nmse_cascade_db"], abs=0.7)
    assert [[rows[n][c] for c in ("slots", "energy", "data_symbols")] for n in ("tucker", "ls")] == [
        [80, 160, 6],
        [32, 64, 0],
    ]
    assert rows["btkf"]["nmse_cascade_db"] == pytest.approx(rows["btkf"]["nmse_composite_db"], abs=1)
    assert rows["perfect"]["rate"] >= rows["btkf"]["rate"] > rows["tucker"]["rate"]
    assert rows["tucker"]["net_rate"] == pytest.approx(rows["tucker"]["rate"] * (1 - 40 / 2000))


def test_snr_means_the_same_for_pilots(bdris):
    bdris(
        "evaluate experiment=paper_composite receivers=[ls,btkf] snr_db=[20] trials=100 plot.metrics=[] output_dir=out"
    )
    ls, btkf = (row["nmse_composite_db"] for row in results("out"))
    assert ls == pytest.approx(10 * np.log10(0.32 / 2 * 4 / 64), abs=0.2)
    assert ls - btkf == pytest.approx(8.33, abs=0.15)


def test_a_failed_trial_counts_against_the_receiver():
    simulator = bd.Simulator(snr_db=40, batch_size=2)
    batch = simulator[0]
    batch.Y[1] = torch.nan
    measures = SemiBlind("tucker", simulator, "random", bd.Tucker()).measure(batch, [Span(0, 0, 2)])
    assert [float(measures[name][1]) for name in ("failed", "nmse_cascade", "nmse_h", "symbol_errors")] == [1, 1, 1, 6]


def test_a_point_stops_on_its_error_count(bdris):
    bdris(f"{QUICK} receivers=[tucker] snr_db=[0,60] trials=1200 min_errors=50 output_dir=out")
    assert [row["trials"] for row in results("out")] == [500, 1200]


@pytest.mark.usefixtures("without_figures")
def test_a_setup_that_cannot_be_identified_is_refused_unless_forced(bdris):
    call = "evaluate receivers=[tucker] system.K=7 snr_db=[20] trials=2 receiver.layers=5 output_dir=out"
    assert "Raise K to 8" in bdris(call, fails=True)
    assert not Path("out").exists()
    assert "only because force=true" in bdris(f"{call} force=true")


def test_an_earlier_run_is_never_replaced_silently(bdris):
    call = f"{QUICK} snr_db=[5] trials=4 output_dir=out"
    bdris(call)
    Path("out/notes.txt").write_text("mine")
    before = Path("out/results.csv").read_bytes()
    assert "differs in seed" in bdris(f"{call} seed=1", fails=True)
    assert "differs in" in bdris(f"{call} vary.impairments.ageing=[0.1]", fails=True)
    assert "same run, finished" in bdris(call)
    assert Path("out/results.csv").read_bytes() == before
    bdris(f"{call} seed=1 overwrite=true")
    assert Path("out/results.csv").read_bytes() != before
    assert Path("out/notes.txt").read_text() == "mine"


@pytest.mark.slow
def test_a_killed_run_keeps_its_points_and_resumes_to_the_same_result(bdris):
    call = f"{QUICK} receivers=[tucker] snr_db=[0,5,10,15,20,25] trials=2000"
    kill_once_written(f"{call} output_dir=killed", "killed/results.csv")
    kept = results("killed")
    assert 0 < len(kept) < 6
    assert "resuming" in bdris(f"{call} output_dir=killed")
    bdris(f"{call} output_dir=whole")
    assert results("killed", timed=False) == results("whole", timed=False)
    assert results("killed")[: len(kept)] == kept


def test_a_run_resumes_within_a_point(bdris, monkeypatch):
    call, measure = f"{QUICK} receivers=[tucker] snr_db=[5] trials=1200", SemiBlind.measure
    with monkeypatch.context() as patch:
        patch.setattr(monte_carlo, "SECONDS_BETWEEN_SAVES", 0)
        patch.setattr(
            SemiBlind,
            "measure",
            lambda self, b, spans: measure(self, b, spans) if spans[0].batch < 2 else 1 / 0,
        )
        with pytest.raises(ZeroDivisionError):
            bdris(f"{call} output_dir=broken")
    assert json.loads(Path("broken/results.json").read_text())["points"][0]["tally"]["trials"] == 1000
    for folder in ("broken", "whole"):
        bdris(f"{call} output_dir={folder}")
    assert results("broken", timed=False) == results("whole", timed=False)


def test_a_bank_sets_the_sizes_and_a_changed_bank_is_another_run(bdris):
    rng, name = np.random.default_rng(0), "bänk [1], a=b.npz"
    np.savez(name, H=normal(rng, 1, 3, 6), G=normal(rng, 14, 6, 1))
    call = "evaluate snr_db=[20] trials=10 plot.metrics=[] output_dir=out", f"channel.file={name}"
    assert "14 of the bank's 14 users" in bdris(*call)
    assert [results("out")[0][size] for size in ("M_R", "N", "M_T", "Q")] == [3, 6, 1, 2]
    assert "4 of the bank's 14 users" in bdris(*call, "receivers=[covariance]", "output_dir=aware")
    bdris("report runs=. plot.metrics=[]")
    assert {row["vary.channel.users"] for row in results("report")} == {"all", "test"}
    np.savez(name, H=normal(rng, 1, 3, 6), G=normal(rng, 14, 6, 1))
    assert "input files" in bdris(*call, fails=True)


def test_a_design_file_brings_its_own_groups(bdris):
    design = bd.make_design("dft", bd.System(N=4, K=8, Q=1))
    np.savez("design.npz", P=design.P, W=design.W, S=design.S)
    call = "evaluate design=design.npz receivers=[btkf] snr_db=[30] trials=10 plot.metrics=[] output_dir=out"
    assert "joins elements across Q=2" in bdris(f"{call} system.Q=2", fails=True)
    assert "receiver.ridge changes none" in bdris(f"{call} receiver.ridge=1")
    assert results("out")[0]["Q"] == 1
    assert results("out")[0]["nmse_cascade_db"] < -25


def test_labels_stay_text(bdris):
    labels = ["=1+1", r"_$\broken{$", "1e3", 'a,"b"']
    Path("mine.yaml").write_text(json.dumps({"receivers": [{"name": "tucker", "label": label} for label in labels]}))
    bdris(f"evaluate {TINY} --config mine.yaml snr_db=[5] trials=4 plot.metrics=[ser] output_dir=out")
    assert [row["receiver"] for row in results("out")] == ["'=1+1", *labels[1:]]
    assert Path("out/plots/ser.pdf").exists()


def test_shards_merge_to_the_counts_of_one_run(bdris):
    call = f"{QUICK} receivers=[tucker] snr_db=[5] trials=1700"
    bdris(f"{call} output_dir=whole")
    bdris(f"{call} -m shard.count=5 shard.index=0,1,2,3,4 output_dir=shards")
    bdris("report runs=shards plot.metrics=[]")
    (whole,), (merged,) = results("whole", timed=False), results("shards/report")
    assert {name: merged[name] for name in whole} == pytest.approx(whole)
    assert (merged["symbol_errors"], merged["bit_errors"]) == (whole["symbol_errors"], whole["bit_errors"])
    shutil.rmtree("shards/1")
    shutil.copytree("shards/0", "shards/copy")
    text = bdris("report runs=shards plot.metrics=[] overwrite=true")
    assert "Only 4 of 5 shards" in text
    assert "count once" in text
    assert results("shards/report")[0]["trials"] == 1200


def test_a_report_shows_the_spread_across_seeds(bdris):
    bdris(f"{QUICK} -m receivers=[tucker] snr_db=[5] trials=20 design=dft,chirp seed=0,1,2 output_dir=sweep")
    bdris("report runs=sweep plot.metrics=[nmse_cascade_db]")
    dft, chirp = results("sweep/report")
    each = [results(f"sweep/{job}")[0]["nmse_cascade_db"] for job in range(3)]
    assert (dft["vary.design"], chirp["vary.design"], dft["seeds"], dft["trials"]) == ("dft", "chirp", 3, 60)
    assert dft["nmse_cascade_db_std"] == pytest.approx(np.std(each, ddof=1))
    assert Path("sweep/report/plots/nmse_cascade_db.png").exists()


def test_a_report_does_not_pool_different_receivers_of_one_label(bdris):
    for layers in (1, 2):
        bdris(f"{QUICK} receivers=[{{name:tucker,layers:{layers}}}] trials=2 seed={layers} output_dir=runs/{layers}")
    assert "different labels" in bdris("report runs=runs", fails=True)


def test_check_gives_the_papers_conditions_and_the_real_answer(bdris):
    text = bdris("check system.K=7 output_dir=out")
    rows = {row["receiver"]: row for row in results("out")}
    assert [rows["TUCKER"][name] for name in ("paper_K", "smallest_K", "identifiable", "free")] == [2, 8, False, 2]
    assert all(name in text for name in ("PAKRON", "TUCKER", "LS-KRF", "BTKF", "BTALS", "computes correctly"))
    assert "one scale for each of the 4 groups" in bdris("check cal_blocks=4")


def test_paper_makes_each_figure_and_shares_simulations(bdris):
    bdris("paper figures=[iterations,run_time] trials=2 output_dir=out")
    assert results("out/iterations") == results("out/run_time")
    assert sorted(path.name for path in Path("out").glob("*/plots/*.pdf")) == ["iterations.pdf", "ms_per_trial.pdf"]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ("model=rayleigh-k16 channel=rician", "trained with channel.name=rayleigh noise=fixed, and is tested with"),
        ("model=rayleigh-k16 impairments.leakage=0.1", "impairments.leakage=0.1"),
        ("design=loud.npz", "power by +6.0 dB"),
        ("design=loud.npz S0=identity", "S0 changes nothing"),
        ("channel.users=test", "without channel.file"),
        ("direct_link.off_blocks=4", "without direct_link.gain_db"),
        ("rate.reciprocal=true", "without rate.measure"),
        ("rate.coherence_slots=99", "without rate.measure"),
        ("rate.measure=true rate.coherence_slots=99", "Its net rate is zero"),
        ("receiver.layers=2 receiver.tol=0.1", "receiver.tol changes none"),
        ("receivers=[crb] min_errors=5", "none of these receivers detects"),
        ("model=rayleigh-k16 vary.impairments.leakage=[0.1,0]", "impairments.leakage=0.1"),
        ("plot.metrics=[rate]", "No figure was drawn"),
    ],
)
def test_a_setting_that_would_mislead_brings_a_warning(bdris, settings, message):
    design = bd.make_design("chirp")
    np.savez("loud.npz", P=design.P, W=design.W, S=2 * design.S)
    assert message in bdris(f"evaluate trials=2 snr_db=[10] receivers=[tucker] plot.metrics=[] {settings}")


def test_a_model_on_its_own_channel_brings_no_warning(bdris):
    assert "warning" not in bdris("evaluate model=rayleigh-k16 trials=1e1 snr_db=[10] plot.metrics=[]")


def test_a_varied_group_is_labelled_by_all_that_is_set_in_it(bdris):
    bdris(f"{QUICK} experiment=impairments impairments.leakage=0.3 trials=2 snr_db=[9] receivers=[zf] output_dir=out")
    assert [row["vary.impairments"] for row in results("out")[:2]] == ["leakage=0.3", "phase_bits=3 leakage=0.3"]


def test_a_design_from_a_file_is_tested_on_the_test_users(bdris):
    design, rng = bd.make_design("chirp", bd.System(N=4, Q=2, K=10)), np.random.default_rng(0)
    np.savez("design.npz", P=design.P, W=design.W)
    np.savez("bank.npz", H=normal(rng, 1, 3, 4), G=normal(rng, 14, 4, 2))
    call = f"{QUICK} trials=2 snr_db=[10] channel.file=bank.npz"
    assert "14 of the bank's 14" in bdris(call)
    assert "on 4 of the bank's 14" in bdris(f"{call} design=design.npz")


def test_only_training_replaces_a_trained_model(bdris):
    Path("out").mkdir()
    Path("out/model.npz").write_text("hours of work")
    assert "trained model" in bdris(f"{QUICK} output_dir=out overwrite=true", fails=True)
    assert Path("out/model.npz").read_text() == "hours of work"
