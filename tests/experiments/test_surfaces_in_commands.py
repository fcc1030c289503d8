"""Reciprocal designs, hardware and fresh symbols in evaluation, training and the commands."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.io import savemat

import bdris_torch as bd
from bdris_torch.experiments.reporting.pictures import design_figures
from bdris_torch.files.arrays import read_arrays
from bdris_torch.files.designs import read_design, write_design
from bdris_torch.files.hardware import write_hardware
from bdris_torch.system.randomness import Random
from tests.literal import db, draw
from tests.running import BRIEF, TINY, results

SYSTEM = bd.System(N=6, Q=2, K=12, M_R=3)
QUICK = f"{TINY} trials=40 plot.metrics=[] output_dir=out"
COUPLED = bd.Impairments(coupling=0.3)


def rows(receivers, simulator, **options):
    return {row["receiver"]: row for row in bd.evaluate(receivers, simulator, progress=False, **options).rows}


@pytest.mark.parametrize("words", ["design=reciprocal", "design=symmetric_dft cal_blocks=3 system.fresh_symbols=true"])
def test_evaluate_reports_the_composite_channel_beside_its_bound(bdris, words):
    bdris(f"evaluate {QUICK} {words} receivers=[tucker,crb,zf,btkf] snr_db=[30]")
    tucker, bound, zf, pilots = results("out")
    for column in "nmse_composite_db", "nmse_cascade_db":
        assert tucker[column] == pytest.approx(bound[column], abs=1)
    assert pilots["nmse_cascade_db"] < -20
    assert zf["ser"] <= tucker["ser"] < 0.05


def test_hardware_is_told_by_name_or_by_file(bdris):
    np.savez("C.npz", coupling_matrix=COUPLED.hardware(4).coupling)
    bdris(f"evaluate {QUICK} design=reciprocal impairments.coupling=0.3 snr_db=[50] vary.hardware=[none,known,C.npz]")
    untold, known, stored = (row["nmse_composite_db"] for row in results("out"))
    assert untold > -25
    assert known == stored < -45


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("evaluate design=reciprocal receivers=[hybrid]", "Use Tucker or GaussNewton"),
        ("evaluate system.fresh_symbols=true receivers=[closed_form]", "same symbols"),
        ("evaluate design=reciprocal system.K=4", "Raise K to 8"),
        ("evaluate design=full.npz system.Q=2", "Set system.Q=1"),
        ("evaluate receivers=[{name:tucker,K:[16,32]}]", "rate.measure=true"),
        ("evaluate rate.measure=true receivers=[{name:tucker,K:[2,3]}]", "any of the lengths"),
        ("train design=reciprocal phase_bits=2", "phase_bits rounds P"),
        ("train design=reciprocal loss=coherence", "loss=crb"),
    ],
)
def test_what_cannot_work_is_refused_with_the_remedy(bdris, words, message):
    write_design("full.npz", bd.make_design("reciprocal", bd.System(Q=1)))
    assert message in bdris(words, fails=True)


def test_check_knows_that_a_reciprocal_design_can_steer(bdris):
    said = bdris(f"check {TINY} design=reciprocal output_dir=out")
    verdicts = {row["receiver"]: row["identifiable"] for row in results("out")}
    assert (verdicts["TUCKER"], verdicts["PAKRON"]) == (True, False)
    assert "can steer as it is" in said


def test_rates_follow_from_what_each_design_determines():
    link, options = bd.Simulator(SYSTEM, "reciprocal", snr_db=40, batch_size=20), {"reciprocal": True}
    methods = {"free": "tucker", "fixed": ("tucker", "symmetric_dft"), "perfect": "perfect"}
    rates = {name: row["rate"] for name, row in rows(methods, link, trials=20, rate=options).items()}
    assert rates["free"] == pytest.approx(rates["perfect"], abs=0.05)
    b, S = link[0], bd.make_design("symmetric_dft", SYSTEM).S.to(torch.complex64)
    limited = S @ bd.steer(b.H @ S, S.T @ b.G[:, -1], 6, b.noise_var) @ S.T
    assert rates["fixed"] == pytest.approx(float(bd.rate(b.H, b.G[:, -1], limited, b.noise_var).mean()), abs=0.05)
    plain, filled = (rows("perfect", link, snr_db=-20, trials=20, rate={"water_filling": x}) for x in (False, True))
    assert filled["perfect"]["rate"] > 1.3 * plain["perfect"]["rate"]
    with pytest.warns(bd.BdrisWarning, match="may not realise"):
        rows({"tree": ("tucker", "tree")}, link, trials=2, rate=True)


def test_a_method_trains_longer_where_there_is_more_noise(monkeypatch):
    monkeypatch.setattr("bdris_torch.experiments.evaluation.methods.SELECTION_TRIALS", 20)
    link = bd.Simulator(SYSTEM, "reciprocal", batch_size=20)
    pilots = {"name": "shared_pilots", "ridge": 1, "layers": 10, "K": [2, 16, 200], "T": 1}
    low, high = bd.evaluate([pilots], link, snr_db=[-10, 30], trials=20, rate=True, progress=False).rows
    assert (low["K"], low["slots"], high["K"], high["data_symbols"]) == (200, 400, 16, 0)
    assert high["net_rate"] == pytest.approx(high["rate"] * (1 - 16 / 2000))


def unitary_design():
    return bd.Design.from_scattering(Random(0, dtype=torch.complex128).unitary(12, 6, 6), torch.ones(12, 2).double())


@pytest.mark.parametrize("name", ["reciprocal", "tree", "unitary"])
def test_a_learned_surface_starts_as_given_and_stays_realisable(name):
    start = unitary_design() if name == "unitary" else bd.make_design(name, SYSTEM)
    learned = bd.LearnedDesign(start, ["Theta"])
    torch.testing.assert_close(learned().scattering, start.scattering, atol=1e-6, rtol=0)
    (free,) = learned.parameters()
    with torch.no_grad():
        free += Random(1).normal(*free.shape).real
    Theta = learned().scattering
    assert (Theta - start.scattering).abs().max() > 0.3
    torch.testing.assert_close(Theta @ Theta.mH, torch.eye(6).to(Theta).expand_as(Theta), atol=1e-13, rtol=0)
    if name != "unitary":
        assert torch.equal(Theta, Theta.mT)
        assert not Theta[:, :3, 3:].any()
    if name == "tree":
        assert torch.equal(learned().susceptance.bool(), start.susceptance.bool())
    assert "phases of P" in design_figures(learned())


def test_lossy_matrices_cannot_learn():
    with pytest.raises(bd.BdrisError, match="not unitary"):
        bd.LearnedDesign(COUPLED.hardware(6).apply(bd.make_design("reciprocal", SYSTEM)))


def test_learning_improves_a_reciprocal_design():
    link = bd.Simulator(replace(SYSTEM, K=8), "reciprocal", snr_db=20, batch_size=32)
    receiver, options = bd.Tucker(layers=3, ridge=1), {"validation_trials": 32, "progress": False}
    _, design = bd.train(receiver, link, steps=40, loss="composite", design_lr=0.1, **options)
    found = rows({"learned": (receiver, design), "random": (receiver, "reciprocal")}, link, trials=96)
    assert found["learned"]["nmse_cascade_median_db"] < found["random"]["nmse_cascade_median_db"] - 2


def test_train_exports_the_circuit_and_keeps_the_hardware_with_the_model(bdris):
    link = "design=tree system.Q=1 system.fresh_symbols=true impairments.coupling=0.3 hardware=known"
    bdris(f"train {BRIEF} {link} rivals=[untrained,equal_depth,bound] output_dir=out".replace("system.Q=2 ", ""))
    assert [row["design"] for row in results("out")] == ["learned", "tree", "tree", "learned"]
    B = np.moveaxis(read_arrays("out/design.mat")["susceptance"], -1, 0)
    assert not np.triu(B, 2).any()
    Theta = bd.load("out/model.npz")[1].scattering
    np.testing.assert_allclose(np.linalg.solve(np.eye(4) + 1j * B, np.eye(4) - 1j * B), Theta, atol=1e-12)
    assert (Theta - bd.make_design("tree", bd.System(N=4, Q=1, K=10)).scattering).abs().max() > 1e-3
    torch.testing.assert_close(
        bd.read_hardware("out/model.npz").coupling, COUPLED.hardware(4).coupling, check_dtype=False
    )
    bdris("evaluate model=out/model.npz impairments.coupling=0.3 snr_db=[50] trials=8 plot.metrics=[] output_dir=test")
    assert results("test")[1]["nmse_cascade_median_db"] < -40


def test_a_calibrated_symmetric_design_trains(bdris):
    bdris(f"train {BRIEF} design=symmetric_dft cal_blocks=2 loss=composite rivals=[untrained] output_dir=out")
    assert read_design("out/design.mat").K == 12


def test_calibrate_teaches_estimate_the_coupling(bdris):
    system = replace(SYSTEM, K=16, fresh_symbols=True)
    b = draw(system, "reciprocal", 40, 24, torch.complex64, impairments=COUPLED)
    Theta = b.design.scattering.permute(1, 2, 0).numpy()
    savemat(
        "in.mat", {"Y": b.Y.permute(3, 4, 2, 1, 0).numpy(), "Theta": Theta, "W": b.design.W.numpy(), "fresh_symbols": 1}
    )
    bd.save("plain.npz", bd.Tucker(), b.design)
    assert "6 captures kept back" in bdris("calibrate input=in.mat output=model.npz model=plain.npz")
    write_hardware("hardware.mat", hardware := bd.read_hardware("model.npz"))
    assert torch.linalg.matrix_norm(hardware.coupling, 2) == pytest.approx(0.3, abs=0.005)
    for words, fits in (
        ("hardware=hardware.mat", True),
        ("model=model.npz", True),
        ("model=model.npz hardware=none", False),
    ):
        said = bdris(f"estimate input=in.mat output=out.npz overwrite=true llr=true {words}")
        out = read_arrays("out.npz")
        assert (db(out["residual"]) < -37) == fits
        assert out["llr"].shape == (*b.X.shape, 6)
        if fits:
            np.testing.assert_allclose(out["symbols"], b.X, atol=1e-5)
            assert "warning" not in said
    assert "overwrite=true" in bdris("calibrate input=in.mat output=hardware.mat", fails=True)


def test_a_theta_capture_with_too_few_equations_is_refused_without_factorising_its_matrices(bdris, monkeypatch):
    random = Random(0)
    np.savez("wide.npz", Y=random.normal(2, 4, 4, 4), W=random.normal(4, 2), Theta=random.normal(4, 512, 512))
    for name in "eig", "pinv", "svd", "matrix_rank":
        monkeypatch.delattr(torch.linalg, name)
    assert "counting equations" in bdris("estimate input=wide.npz output=out.npz", fails=True)


def test_a_file_of_rounded_matrices_is_checked_as_the_papers_design_that_it_is(bdris):
    design = bd.make_design("random_fixed", bd.System(N=6, Q=2, K=13), S0="random")
    np.savez("design.npz", P=design.P, S=design.S, W=design.W)
    exact = bdris("check design=design.npz system.N=6 system.Q=2")
    np.savez("design.npz", Theta=design.scattering.numpy().round(4), W=design.W)
    rounded = bdris("check design=design.npz system.N=6 system.Q=2")
    assert rounded == exact
    assert "can steer as it is" not in rounded


def test_a_capture_is_decoded_with_the_coupling_of_a_touchstone_file(bdris):
    hardware = bd.Impairments(coupling=0.5).hardware(6)
    link = bd.Simulator(bd.System(N=6, Q=2, K=13), "reciprocal", hardware=hardware, snr_db=60, batch_size=2)
    np.savez("capture.npz", Y=link[0].Y, Theta=link.fixed_design.scattering, W=link.fixed_design.W)
    C = hardware.coupling.numpy()
    normalised_Y = np.linalg.solve(np.eye(6) + C, np.eye(6) - C)
    np.savetxt("array.y6p", normalised_Y.view(float), header="# GHz Y RI R 50\n3.5", comments="")
    bdris("estimate input=capture.npz output=out.npz hardware=array.y6p carrier_hz=3.5e9")
    with np.load("out.npz") as estimate:
        np.testing.assert_allclose(estimate["X"], link[0].X, atol=0.01)
