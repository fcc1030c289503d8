import sys
from pathlib import Path

from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from bdris_torch.experiments.reporting.board import folder_name, log_results
from bdris_torch.experiments.settings import Listing
from tests.experiments.rows import curve
from tests.running import TINY, results


def runs(folder):
    """The charts of each run that TensorBoard lists, by the run's name."""
    folders = {path.parent for path in Path(folder).rglob("events.*")}
    tags = {run.relative_to(folder).as_posix(): EventAccumulator(str(run)).Reload().Tags() for run in folders}
    return {name: found["scalars"] for name, found in tags.items() if "by_snr" in str(found["scalars"])}


def test_in_a_sweep_a_name_begins_with_the_method(tmp_path):
    listing = Listing("receiver.layers=3,seed=1", {"seed": True}, {"seed": 1})
    log_results(curve("learned") + curve("bound", **{"vary.system.K": 8}), {}, tmp_path, listing)
    assert set(runs(tmp_path)) == {"learned receiver.layers=3,seed=1", "bound system.K=8 receiver.layers=3,seed=1"}


def test_no_two_methods_share_a_run_on_any_file_system(tmp_path):
    labels = ["a/b", "a:b", "Net", "net", "aux", "x" * 130 + "1", "x" * 130 + "2"]
    log_results([point for label in labels for point in curve(label)], {}, tmp_path)
    names = {name.casefold() for name in runs(tmp_path)}
    assert len(names) == len(labels)
    assert "aux" not in names, "Windows takes that for a device"


def test_a_name_keeps_to_the_encoding_of_the_file_system(monkeypatch):
    assert folder_name("λ spacing") == "λ spacing"
    monkeypatch.setattr(sys, "getfilesystemencoding", lambda: "ascii")
    assert folder_name("λ spacing") == "_ spacing"


def test_the_composite_channel_is_charted_only_for_a_design_that_determines_it(bdris):
    receivers = "[tucker,{name:tucker,label:circuit,design:reciprocal}]"
    bdris(f"evaluate {TINY} receivers={receivers} trials=20 snr_db=[30] plot.metrics=[] output_dir=out")
    undetermined, determined = (row["nmse_composite_db"] for row in results("out"))
    assert determined < -15 < -3 < undetermined
    charts = runs("out/tensorboard")
    assert "test_by_snr_db/nmse_composite_db" in charts["circuit"]
    assert "test_by_snr_db/nmse_composite_db" not in charts["tucker"]
