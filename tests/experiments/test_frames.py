"""Comparisons frame by frame, from Python and from the command line."""

import csv
from dataclasses import replace
from pathlib import Path

import pytest
import torch

import bdris_torch as bd
from bdris_torch.experiments.results import Plots
from tests.receivers.test_tracker import SMALL, db, link, sent, track

MOVING = link(design="dft", trials=3)
TRACKER = {"name": bd.Tracker(), "blocks": 4}


def column(results, label, name):
    return [row.get(name) for row in results.rows if row["receiver"] == label]


def test_each_row_is_what_a_loop_over_the_frames_gives():
    results = bd.evaluate({"ours": TRACKER, "alone": "tucker"}, MOVING, trials=5, frames=4, progress=False)
    errors = torch.cat([track(sent(MOVING, 4, index=index))[0] for index in (0, 1)], dim=1)[:, :5]
    assert column(results, "ours", "vary.frame") == [0, 1, 2, 3]
    assert column(results, "ours", "nmse_cascade_db") == pytest.approx([db(one) for one in errors], abs=1e-3)
    assert column(results, "ours", "slots") == [56, 16, 16, 16]
    assert [value is None for value in column(results, "ours", "nmse_predicted_db")] == [True, False, False, False]

    batches = [MOVING.draw(index, frame=3) for index in (0, 1)]
    alone = torch.cat([bd.cascade_nmse(bd.Tucker()(*b[:4]), b, b.design) for b in batches])[:5]
    assert column(results, "alone", "nmse_cascade_db")[3] == pytest.approx(db(alone), abs=1e-3)


def test_more_trials_extend_a_run(tmp_path, monkeypatch):
    monkeypatch.setattr(Plots, "save", lambda *_: None)  # which is slow
    options = {"frames": 3, "progress": False}
    bd.evaluate([TRACKER], MOVING, trials=2, folder=tmp_path, **options)
    extended = bd.evaluate([TRACKER], MOVING, trials=4, folder=tmp_path, **options)
    at_once = bd.evaluate([TRACKER], MOVING, trials=4, **options)
    ours, expected = (column(one, "Tracker", "nmse_cascade_db") for one in (extended, at_once))
    assert ours == pytest.approx(expected, abs=0.02)
    with pytest.raises(bd.BdrisError, match="another run"):
        bd.evaluate([TRACKER | {"blocks": 5}], MOVING, trials=4, folder=tmp_path, **options)


def test_a_calibrated_first_frame_steers_the_later_ones():
    simulator = replace(MOVING, cal_blocks=6, snr_db=25)
    results = bd.evaluate([TRACKER, "perfect"], simulator, trials=3, frames=3, rate=True, progress=False)
    assert column(results, "Tracker", "rate")[2] > 0.99 * column(results, "perfect", "rate")[2]
    assert column(results, "Tracker", "ill_posed") == [0, 0, 0]


def test_the_command_tracks_users_with_a_direct_path_and_plots_by_frame(bdris):
    printed = bdris(
        "evaluate system.N=4 system.Q=2 system.M_R=3 system.I=1 system.K=10 system.M_T=2 system.users=2 "
        "design=dft_direct channel.doppler=0.01 direct_link.gain_db=0 direct_link.off_blocks=0 receiver.direct=true "
        "snr_db=20 trials=3 frames=8 receivers=[{name:tracker,blocks:5}] plot.metrics=[nmse_cascade_db] output_dir=run"
    )
    assert "every frame" in printed
    rows = list(csv.DictReader(Path("run/results.csv").read_text(encoding="utf-8-sig").splitlines()))
    assert [int(row["vary.frame"]) for row in rows] == list(range(8))
    assert float(rows[-1]["nmse_worst_user_db"]) < -18
    assert Path("run/plots/nmse_cascade_db.png").exists()


def test_the_frame_is_the_axis_of_a_figure_even_with_several_snrs():
    results = bd.evaluate("tucker", MOVING, snr_db=[10, 20], trials=2, frames=3, progress=False)
    (axes,) = results.plot().axes
    assert axes.get_xlabel() == "Frame"
    assert [list(line.get_xdata()) for line in axes.lines] == [[0, 1, 2]] * 2


def test_a_tracker_cannot_be_trained():
    with pytest.raises(bd.BdrisError, match="passes no gradients"):
        bd.train(bd.Tracker(), MOVING, steps=1)


@pytest.mark.parametrize(
    ("entry", "simulator", "frames", "cause"),
    [
        ("tracker", MOVING, None, "frames=100"),
        ("tracker", replace(MOVING, channel=bd.Rayleigh()), 3, "Doppler shift"),
        (TRACKER | {"blocks": 15}, MOVING, 3, "from 1 to 14"),
        ({"name": bd.Tucker(), "blocks": 4}, MOVING, 3, "cannot apply"),
        ("tracker", replace(MOVING, offsets=bd.FrequencyOffsets(largest=1)), 3, "cannot follow"),
        ("tracker", replace(MOVING, system=replace(SMALL, fresh_symbols="block")), 3, "cannot follow"),
        ("tracker", replace(MOVING, system=replace(SMALL, subcarriers=2, spacing_hz=1e5)), 3, "subcarriers"),
    ],
)
def test_what_cannot_be_tracked_is_refused(entry, simulator, frames, cause):
    with pytest.raises(bd.BdrisError, match=cause):
        bd.evaluate([entry], simulator, trials=2, frames=frames, progress=False)
