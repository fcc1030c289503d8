"""New symbols in every block, in the comparisons, the training, the commands and the stored files."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import torch

import bdris_torch as bd
from bdris_torch.experiments.sites import learn_site
from tests.literal import db

SYSTEM = bd.System(N=4, M_R=3, M_T=2, I=2, K=9, T=6, Q=2, modulation="qpsk", fresh_symbols="block")
LINK = bd.Simulator(SYSTEM, "chirp", snr_db=12, batch_size=20)
SIZES = "system={N:4,M_R:3,K:9,T:6,Q:2,modulation:qpsk,fresh_symbols:block}"
STORED = Path(__file__).parents[1] / "files/stored/v3"


def rows_of(receivers, link=LINK, **options):
    return {row["receiver"]: row for row in bd.evaluate(receivers, link, trials=20, progress=False, **options).rows}


def test_the_rivals_are_the_known_rows_and_the_bound_with_every_symbol_known():
    rows = rows_of(["data_aided", "known_rows", "known_symbols", "zf"])
    b = LINK[0]
    estimate = bd.DataAided(modulation="qpsk")(*b[:4])
    expected = {
        "data_aided": bd.cascade_nmse(estimate, b, b.design),
        "known_rows": bd.cascade_nmse(bd.Tucker(ridge=1)(b.Y[..., :1], *b[1:4]), b, b.design),
        "known_symbols": bd.crb(b.H, b.G, b.X, b.design, b.noise_var, pilot_rows=6),
    }
    for name, errors in expected.items():
        assert rows[name]["nmse_cascade_db"] == pytest.approx(db(errors), abs=1e-3)
    assert [bool(row["uses_truth"]) for row in rows.values()] == [False, False, True, True]
    assert rows["data_aided"]["symbols"] == 20 * 2 * 9 * 5 * 2
    assert rows["data_aided"]["symbol_errors"] == bd.symbol_errors(estimate.X, b.X, "qpsk")[0].sum()
    assert rows["data_aided"]["ser"] < rows["known_rows"]["ser"]

    channels = torch.einsum("zra,kab,zibm,km->zikrm", b.H, b.design.scattering, b.G, b.design.W)
    assert rows["zf"]["symbol_errors"] == bd.symbol_errors((channels.pinverse() @ b.Y).mT, b.X, "qpsk")[0].sum()


@pytest.mark.parametrize(
    ("receiver", "changes", "message"),
    [
        ("tucker", {}, "Take the receiver data_aided"),
        (bd.Pakron(), {}, "Take the receiver data_aided"),
        ("data_aided", {"fresh_symbols": True}, "fresh_symbols=block"),
        (bd.DataAided(modulation="16qam"), {}, "modulation=qpsk"),
        ("data_aided", {"K": 3}, "with the known rows alone.*Raise K to 4"),
        ({"name": "data_aided", "system": {"N": 8}}, {}, "key of an entry's system"),
    ],
)
def test_a_receiver_that_does_not_suit_the_signal_is_refused(receiver, changes, message):
    with pytest.raises(bd.BdrisError, match=message):
        rows_of([receiver], replace(LINK, system=replace(SYSTEM, **changes), design="random"))


def test_the_rivals_estimate_the_direct_path_and_the_offsets_that_the_link_has():
    parts = {"direct_link": bd.DirectLink(gain_db=0, off_blocks=0), "offsets": bd.FrequencyOffsets(largest=1)}
    link = replace(LINK, system=replace(SYSTEM, K=24), design="random_fixed", snr_db=20, **parts)
    rows = rows_of([{"name": "data_aided", "direct": True, "offsets": True}, "known_rows", "known_symbols", "zf"], link)
    aided, alone, bound = (rows[name]["nmse_cascade_db"] for name in ("data_aided", "known_rows", "known_symbols"))
    assert abs(aided - bound) < 0.7
    assert rows["known_rows"]["iterations"] < 20
    assert 6 < alone - aided < 11
    assert rows["data_aided"]["nmse_direct_db"] < -30
    assert max(row.get("ser", 0) for row in rows.values()) < 0.01


def test_the_net_rate_credits_the_data_and_a_setting_lasts_its_slots():
    link = replace(LINK, system=replace(SYSTEM, fresh_symbols=False), design="reciprocal", snr_db=40)
    aided = {"name": "data_aided", "system": {"fresh_symbols": "block"}}
    receivers = [aided, "tucker", "shared_pilots", {"name": "btals", "blocks": 8}]
    rate = {"coherence_slots": 200, "setting_slots": 10}
    rows = rows_of(receivers, link, rate=rate)
    assert [row["slots"] for row in rows.values()] == [180, 180, 180, 160]
    # At this SNR every bit arrives: two for each of 2 streams, 9 data slots and 9 blocks.
    assert rows["data_aided"]["training_rate"] == pytest.approx(2 * 2 * 9 * 9 / 200, rel=1e-3)
    for row in rows.values():
        left = 1 - row["slots"] / 2 / 200
        assert row["net_rate"] == pytest.approx(row["rate"] * left + row.get("training_rate", 0))
    assert "training_rate" not in rows["tucker"]
    credited = rows_of(["tucker"], link, rate=rate | {"credit": True})["tucker"]
    assert credited["training_rate"] == pytest.approx(2 * 2 * 9 / 2 / 200)

    short = rows_of(receivers[3:], link, rate={"coherence_slots": 200})["btals"]
    assert short["nmse_composite_db"] - rows["btals"]["nmse_composite_db"] == pytest.approx(10 * np.log10(5), abs=0.1)


def test_an_entry_chooses_its_alphabet_by_the_net_rate():
    entry = {"name": "data_aided", "system": {"modulation": ["bpsk", "16qam"]}}
    row = rows_of([entry], replace(LINK, batch_size=200), snr_db=[25], rate={"coherence_slots": 54})["data_aided"]
    assert (row["modulation"], row["bits"]) == ("16qam", 20 * 4 * SYSTEM.data_symbols)
    assert 0.9 < row["net_rate"] / (4 * SYSTEM.data_symbols / 2 / 54) < 1


@pytest.mark.usefixtures("without_figures")
def test_training_moves_the_detector_and_the_design_and_the_model_keeps_its_signal(bdris):
    printed = bdris(
        f"train receiver.name=data_aided receiver.layers=2 {SIZES} train.steps=6 train.batch_size=8",
        *("train.validation_trials=20", "trainer.limit_val_batches=0", "snr_db=[5]", "trials=10", "output_dir=run"),
        "logger=csv",
    )
    for rival in ("untrained", "classical, equal depth", "known rows alone", "bound, every symbol known"):
        assert rival in printed
    receiver, _ = bd.load("run/model.npz")
    assert set(receiver.learned) == {"step", "ridge", "momentum", "noise", "sharpness"}
    assert all(values.any() for values in receiver.learned.values())
    assert np.load("run/model.npz")["format_version"] == 3
    assert "known_rows" in bdris("evaluate model=run/model.npz snr_db=[5] trials=10")


def test_check_gives_the_blocks_that_the_known_rows_need(bdris, monkeypatch):
    monkeypatch.setattr("bdris_torch.cli.commands.check._check_device", lambda *_: None)
    lines = [line.split() for line in bdris("check system.fresh_symbols=block system.K=12").splitlines()]
    assert next(line for line in lines if line[:1] == ["data-aided"])[-2:] == ["14", "no"]
    assert next(line for line in lines if line[:1] == ["TUCKER"])[-2:] == ["none", "no"]


@pytest.mark.parametrize("flag", [{"fresh_symbols": "block"}, {"fresh_symbols": 2}, {}])
@pytest.mark.usefixtures("brief_remedies")
def test_a_capture_is_estimated_in_both_formats(bdris, flag):
    b = replace(LINK, batch_size=7, snr_db=35)[0]
    np.savez("capture.npz", Y=b.Y, P=b.design.P, W=b.design.W, S=b.design.S, **flag)
    for output in ("out.npz", "out.mat"):
        printed = bdris(f"estimate input=capture.npz output={output} receiver.name=data_aided modulation=qpsk llr=true")
        assert "warning" not in printed
    ours, matlab = np.load("out.npz"), scipy.io.loadmat("out.mat")
    assert ours["format_version"] == matlab["format_version"] == 3
    np.testing.assert_allclose(ours["symbols"], b.X, atol=1e-6)
    bits = bd.Constellation("qpsk").to_bits(torch.tensor(ours["symbol_indices"][..., 1:, :]))
    np.testing.assert_array_equal(ours["llr"][..., 1:, :, :] < 0, bits)
    np.testing.assert_array_equal(matlab["X"], ours["X"].transpose(3, 4, 2, 1, 0))
    np.testing.assert_array_equal(matlab["llr"], ours["llr"].transpose(3, 4, 5, 2, 1, 0))
    if flag:
        assert "receiver.name=data_aided" in bdris("estimate input=capture.npz output=other.npz", fails=True)
    else:
        assert "only DataAided" in bdris("estimate input=capture.npz output=other.npz")


def test_a_site_is_learned_from_the_known_rows_of_such_captures():
    link = replace(LINK, channel=bd.Geometric(paths=1), snr_db=25, batch_size=40)
    batch, weights = link[0], []
    for captures in (batch, batch._replace(Y=batch.Y[..., :1], X=batch.X[:, 0, 0, :1])):
        receiver = bd.DataAided(modulation="qpsk", priors={"H": bd.GaussianPrior()})
        learn_site(receiver, link, captures)
        weights.append(receiver.state_dict())
    torch.testing.assert_close(*weights)


def test_the_stored_model_gives_the_stored_estimate_of_the_stored_capture(bdris):
    model, capture = STORED / "blocks_model.npz", STORED / "blocks_capture.npz"
    bdris("estimate", f"model={model}", f"input={capture}", "output=out.npz", "llr=true")
    stored, ours = np.load(STORED / "blocks_estimate.npz"), np.load("out.npz")
    assert stored["format_version"] == 3
    for name in ("H", "G", "X", "llr", "symbol_indices", "bad_fit"):
        np.testing.assert_allclose(ours[name], stored[name], rtol=1e-6, atol=1e-8)
