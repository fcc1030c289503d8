from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.io import loadmat, savemat

import bdris_torch as bd
from bdris_torch.analysis.metrics import Channels
from bdris_torch.files.arrays import read_arrays
from bdris_torch.files.captures import read_capture
from tests.literal import SMALL, db, draw


def save(batch, path="capture.npz", **changes):
    d = batch.design
    calibration = {"S_cal": d.S_cal, "cal_blocks": d.cal_blocks} if d.cal_blocks else {}
    np.savez(path, **{"Y": batch.Y, "P": d.P, "W": d.W, "S": d.S, **calibration, **changes})


def channels(path):
    with np.load(path) as file:
        return Channels(torch.tensor(file["H"]), torch.tensor(file["G"]))


def test_a_matlab_capture_with_an_awkward_name_is_decoded(bdris):
    b, name = draw(replace(SMALL, modulation="16qam"), "random_fixed", 30), "Größe [1], a=b's ${x}.mat"
    savemat(name, {"Y": b.Y.permute(3, 4, 2, 1, 0).numpy(), "P": b.design.P.numpy(), "W": b.design.W.numpy()})
    assert "warning" not in bdris("estimate modulation=16qam llr=true", f"input={name}", f"output=out {name}")
    assert "far from 64psk" in bdris("estimate output=default.mat", f"input={name}")
    out = loadmat(f"out {name}")
    assert (out["H"].shape, out["G"].shape, out["llr"].shape) == ((3, 6, 3), (6, 2, 4, 3), (5, 2, 4, 3))
    np.testing.assert_allclose(out["symbols"], b.X.permute(1, 2, 0), atol=1e-12)
    assert (out["symbol_indices"][0] == -1).all()
    np.testing.assert_array_equal((out["llr"][1:] < 0).transpose(0, 1, 3, 2) @ [8, 4, 2, 1], out["symbol_indices"][1:])


@pytest.mark.parametrize("scale", [1e-20, 1e10])
def test_physical_units_in_single_precision_give_the_same_result(bdris, scale):
    b = draw(snr_db=25, dtype=torch.complex64)
    for name, c in (("usual", 1), ("scaled", scale)):
        save(b, f"{name}.npz", Y=b.Y * c, noise_var=b.noise_var.double() * c * c)
        assert "warning" not in bdris(f"estimate input={name}.npz output={name}-out.npz llr=true")
    usual, scaled = (read_arrays(f"{name}-out.npz") for name in ("usual", "scaled"))
    np.testing.assert_allclose(scaled["X"], usual["X"], atol=1e-5)
    np.testing.assert_allclose(scaled["llr"], usual["llr"], rtol=1e-2, atol=1e-2)


def test_a_calibrated_capture_gives_the_composite_channel(bdris):
    b = draw(snr_db=40, cal_blocks=3)
    save(b)
    bdris("estimate input=capture.npz output=out.npz")
    assert db(bd.composite_nmse(channels("out.npz"), b, 2)) < -35


@pytest.mark.usefixtures("brief_remedies")
def test_a_bad_trial_is_flagged_and_a_wrong_design_brings_a_warning(bdris):
    b = draw(replace(SMALL, N=12, K=12), "random_fixed", 30)
    b.Y[1] = 0
    save(b, P=b.design.P.T)
    text = bdris("estimate input=capture.npz output=wrong.npz")
    assert "fits 2 of 3 trial(s) badly: the residual is up to" in text
    assert "transpose=[P]" in text
    text = bdris("estimate input=capture.npz output=out.npz transpose=[P]")
    assert "1 trial(s) are all zero" in text
    assert "badly" not in text
    assert read_arrays("out.npz")["failed"].tolist() == [False, True, False]


def test_a_shipped_model_runs_on_a_capture_and_notices_another_design(bdris):
    receiver, design = bd.load("rayleigh-k16")
    b = draw(bd.System(K=16), design, 20)
    save(b)
    assert "warning" not in bdris("estimate input=capture.npz output=out.npz model=rayleigh-k16")
    torch.testing.assert_close(channels("out.npz").G, receiver(b.Y, design).G)
    save(draw(bd.System(K=16)))
    assert "not those that the model was trained with" in bdris(
        "estimate input=capture.npz output=2.npz model=rayleigh-k16"
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("input=capture.npz", "Give both files"),
        ("input=absent.mat output=out.npz", "absent.mat"),
        ("input=capture.npz output=capture.npz overwrite=true", "also an input"),
        ("input=capture.npz output=short.npz", "overwrite=true"),
        ("input=capture.npz output=out.csv", ".npz or .mat"),
        ("input=capture.npz output=capture.npz/out.npz", "not a folder"),
        ("input=capture.npz output=out.npz receiver=tuker", "Did you mean 'tucker'"),
        ("input=capture.npz output=out.npz names.Y=rx", "rx"),
        ("input=capture.npz output=out.npz model=capture.npz", "not a complete model"),
        ("input=capture.npz output=out.npz receiver=pakron llr=true", "least-squares fit only"),
        ("input=cut.npz output=out.npz", "cut.npz"),
        ("input=short.npz output=out.npz", "Raise K to 3"),
        ("input=zero.npz output=out.npz", "Every trial"),
    ],
)
def test_mistakes_get_one_message_and_lose_nothing(bdris, options, message):
    save(draw())
    save(draw(replace(SMALL, K=2)), "short.npz")
    save(draw(), "zero.npz", Y=np.zeros((3, 4, 13, 3, 5), complex))
    Path("cut.npz").write_bytes(Path("capture.npz").read_bytes()[:500])
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert message in bdris(f"estimate {options}", fails=True)
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


@pytest.mark.parametrize(
    ("name", "expected"), [("paper_v7.mat", -38.0), ("one_frame_v6.mat", -36.9), ("octave_text.mat", -39.2)]
)
def test_captures_from_another_implementation_decode(external_data, bdris, name, expected):
    path = external_data / "captures" / name
    assert "warning" not in bdris("estimate output=out.npz", f"input={path}")
    H, G, X = read_arrays(path, ["H_true", "G_true", "X_true"]).values()
    truth = Channels(torch.tensor(H), torch.atleast_3d(torch.tensor(G)).permute(2, 0, 1))
    np.testing.assert_allclose(read_arrays("out.npz")["symbols"], X, atol=1e-9)
    assert db(bd.cascade_nmse(channels("out.npz"), truth, read_capture(path).design.S)) == pytest.approx(
        expected, abs=0.1
    )


@pytest.mark.parametrize(("K", "design", "cal_blocks"), [(16, "chirp", 0), (32, "dft", 4)])
def test_a_line_of_sight_that_fits_but_is_undetermined_is_flagged(bdris, K, design, cal_blocks):
    for name, channel in {"sight": bd.Geometric(paths=1), "rich": bd.Rayleigh()}.items():
        save(draw(bd.System(K=K), design, 40, 10, channel=channel, cal_blocks=cal_blocks), f"{name}.npz")
        bdris(f"estimate input={name}.npz output={name}-out.npz receiver.max_sweeps=100")
    assert read_arrays("sight-out.npz")["ill_posed"].mean() >= 0.8
    assert not read_arrays("rich-out.npz")["ill_posed"].any()


def test_what_a_good_fit_cannot_show_is_said(bdris):
    b = draw(snr_db=30)
    save(b, noise_var=b.noise_var)
    assert "noise_var" not in bdris("estimate input=capture.npz output=right.npz")
    assert "assume a converged fit" in bdris("estimate input=capture.npz output=a.npz receiver.layers=1 llr=true")
    assert "H·S" in bdris("estimate input=capture.npz output=b.npz names.S=null")
    save(b, noise_var=1000 * b.noise_var)
    said = bdris("estimate input=capture.npz output=c.npz")
    assert "times what the residual implies" in said
    assert "poorly determined" not in said
