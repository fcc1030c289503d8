"""Subcarriers in comparisons, in training, in models and in captures."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import torch

import bdris_torch as bd
from tests.literal import db, normal
from tests.running import TINY, results

BAND = bd.System(N=4, Q=2, K=10, M_R=3, subcarriers=12, spacing_hz=120e3)
WIDE = f"{TINY} system.subcarriers=12 system.spacing_hz=120e3 plot.metrics=[]"
STORED = Path(__file__).parents[1] / "files/stored/v3"


def everything_at_once(F, N, M_R, K, T, snr_db):
    """Four users, a direct path, offsets and new QPSK data in every block, from NumPy alone."""
    rng = np.random.default_rng(0)

    def response(*shape):
        waves = np.exp(-2j * np.pi * np.outer(np.arange(F), rng.exponential(0.006, 6)))  # delay·spacing
        return np.tensordot(waves, normal(rng, 6, *shape), 1) / 6**0.5

    H = response(M_R, N)
    G, D = (np.stack([gain * response(2, rows) for _ in range(4)], -1) for rows, gain in ((N, 1), (M_R, N**0.5)))
    P, W = (np.exp(2j * np.pi * rng.random((K, columns))) for columns in (N, 4))
    X = 1j ** rng.integers(4, size=(F, 2, K, T, 4))
    X[..., 0, :] = 1
    offsets = np.array([2.5, -1, 0.3, -2]) / (K * T)
    turns = np.exp(1j * np.arange(K * T).reshape(K, T, 1) * offsets)
    links = np.einsum("frn,kn,finm->fikrm", H, P, G) + D[:, :, None]
    Y = np.einsum("fikrm,km,fiktm->fikrt", links, W, X * turns)
    Y[F // 2] = 0
    Y = Y + (4 * N / 10 ** (snr_db / 10)) ** 0.5 * normal(rng, *Y.shape)
    return {"Y": Y.astype(np.complex64), "P": P, "W": W}, {"H": H, "G": G, "D": D, "X": X, "offsets": offsets}


def test_one_command_decodes_a_capture_with_everything_at_once(bdris):
    capture, truth = everything_at_once(F=64, N=4, M_R=6, K=32, T=6, snr_db=15)
    np.savez("capture.npz", **capture)
    printed = bdris(
        "estimate input=capture.npz output=estimate.npz modulation=qpsk llr=true receiver.name=wideband "
        "receiver.around=data_aided receiver.direct=true receiver.offsets=true"
    )
    found, used = np.load("estimate.npz"), np.arange(64) != 32
    assert "Joined 64 subcarriers" in printed
    assert (found["failed"] == ~used).all()
    assert not found["bad_fit"].any()
    assert np.mean(abs(found["symbols"] - truth["X"])[used] > 0.1) < 1e-3
    assert abs(found["offsets"][0] - truth["offsets"]).max() * 32 * 6 < 0.01
    for ours, true in [
        (found["D"], truth["D"]),
        [np.einsum("frn,finm->firnm", x["H"], x["G"]) for x in (found, truth)],
    ]:
        assert np.sum(abs(ours - true)[used] ** 2) < 10**-3.5 * np.sum(abs(true) ** 2)


def test_a_matlab_capture_may_have_its_subcarriers_anywhere_and_a_matrix_for_each(bdris):
    P = torch.exp(1j * torch.arange(40.0).view(10, 4) ** 2 * (1 + 1e-6 * torch.arange(12).view(12, 1, 1)))
    design = bd.Design(P, bd.make_design("random_fixed", BAND).W)
    batch = bd.Simulator(BAND, design, snr_db=20, batch_size=2)[0]
    stored = {"Y": batch.Y.permute(4, 5, 3, 2, 1, 0), "P": P.permute(1, 2, 0), "W": design.W}
    scipy.io.savemat("capture.mat", {name: x.numpy() for name, x in stored.items()})
    bdris("estimate input=capture.mat output=estimate.npz receiver.name=wideband axes=[M_R,T,K,I,F,trial]")
    np.testing.assert_allclose(np.load("estimate.npz")["G"], bd.Wideband(bd.Tucker())(batch.Y, design).G, atol=1e-3)


def test_a_comparison_counts_a_band_as_one_trial():
    simulator = bd.Simulator(replace(BAND, users=2), "dft", batch_size=3)
    receivers = {"joined": bd.Wideband(bd.Tucker(ridge=1)), "alone": bd.Tucker(ridge=1), "bound": "crb", "zf": "zf"}
    found = bd.evaluate(receivers | {"perfect": "perfect"}, simulator, snr_db=[10], trials=3, rate=True, progress=False)
    rows = {row["receiver"]: row for row in found.rows}
    batch = simulator[0]
    estimate = receivers["joined"](*batch[:4])
    assert rows["joined"]["nmse_cascade_db"] == pytest.approx(
        db(bd.cascade_nmse(estimate, batch, batch.design)), abs=1e-3
    )
    assert rows["joined"]["ser"] == pytest.approx(int(bd.symbol_errors(estimate.X, batch.X, "64psk")[0].sum()) / 216)
    assert rows["bound"]["nmse_cascade_db"] == pytest.approx(rows["alone"]["nmse_cascade_db"], abs=0.8)
    H, G, noise = batch.H, batch.G[:, :, -1], batch.noise_var
    best = bd.rate(H, G, bd.steer(H, G, 2, noise, band=True, users=2), noise, band=True)
    assert rows["perfect"]["rate"] == pytest.approx(float(best.mean()), rel=1e-4)


def test_the_command_reads_a_bank_of_paths(bdris):
    rng = np.random.default_rng(0)
    delays = {f"{name}_delays": rng.uniform(0, 2e-7, (5, 3)) for name in "HG"}
    np.savez("paths.npz", H_gains=normal(rng, 5, 3, 4, 3), G_gains=normal(rng, 5, 4, 2, 3), **delays)
    bdris(f"evaluate {WIDE} channel.file=paths.npz receivers=[wideband,tucker] snr_db=[20] trials=3 output_dir=out")
    joined, alone = (row["nmse_cascade_db"] for row in results("out"))
    assert joined < alone - 5


def test_a_trained_model_is_stored_and_meets_its_rivals(bdris):
    bdris(
        f"train {WIDE} receiver.name=wideband receiver.layers=1 receiver.rounds=1 receiver.window=6 logger=none "
        "train.steps=2 train.batch_size=2 train.validation_trials=2 trials=2 snr_db=[10] rivals=[each_subcarrier] "
        "output_dir=out"
    )
    receiver, _ = bd.load("out/model.npz")
    assert (type(receiver), receiver.rounds, receiver.window, receiver.receiver.layers) == (bd.Wideband, 1, 6, 1)
    assert receiver.receiver.learned["step"].any()
    assert "each subcarrier alone" in [row["receiver"] for row in results("out")]


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        (f"{TINY} receivers=[wideband]", "would join the trials"),
        (f"{WIDE} receivers=[btals]", "single subcarrier"),
        (f"{WIDE} receivers=[wideband] receiver.around=pakron", "cannot go round a Pakron"),
        (f"{WIDE} receivers=[wideband] receiver.around=tucker system.fresh_symbols=block", "each block has its own"),
    ],
)
def test_a_combination_that_cannot_work_is_refused(bdris, settings, cause):
    assert cause in bdris(f"evaluate {settings} trials=1", fails=True)


def test_the_stored_model_gives_the_stored_estimate_of_the_stored_band(bdris):
    model, capture = STORED / "wideband_model.npz", STORED / "wideband_capture.npz"
    bdris("estimate output=out.npz llr=true", f"model={model}", f"input={capture}")
    stored, ours = np.load(STORED / "wideband_estimate.npz"), np.load("out.npz")
    for name in ("H", "G", "X", "llr", "symbol_indices", "failed"):
        np.testing.assert_allclose(ours[name], stored[name], rtol=1e-6, atol=1e-7)
    bd.save("again.npz", *bd.load(model))
    assert np.load(model)["format_version"] == np.load("again.npz")["format_version"] == 3
