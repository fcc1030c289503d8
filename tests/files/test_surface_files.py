"""Version 2: any matrix in each block, fresh symbols, and hardware."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.io import loadmat, savemat

import bdris_torch as bd
from bdris_torch.files.arrays import read_arrays
from bdris_torch.files.captures import write_estimate
from bdris_torch.files.designs import read_design, write_design
from bdris_torch.files.hardware import write_hardware
from tests.literal import SMALL, draw

HARDWARE = bd.Impairments(coupling=0.3, amplitude_loss=0.1).hardware(6)
DESIGNS = {
    "reciprocal": bd.make_design("reciprocal", SMALL),
    "tree": bd.make_design("tree", replace(SMALL, fresh_symbols=True)),
    "symmetric": bd.make_design("symmetric_chirp", SMALL),
    "told": HARDWARE.apply(bd.make_design("symmetric_random", SMALL)),
}


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
@pytest.mark.parametrize("name", DESIGNS)
def test_a_design_comes_back_whole(tmp_path, name, suffix):
    design, path = DESIGNS[name], tmp_path / f"a{suffix}"
    write_design(path, design)
    back, arrays = read_design(path), read_arrays(path)
    assert arrays["format_version"] == 2
    assert type(back) is type(design)
    assert (back.groups, back.symmetric, back.fresh_symbols) == (design.groups, design.symmetric, design.fresh_symbols)
    torch.testing.assert_close(back.scattering, design.scattering)
    assert ("susceptance" in arrays) == (name != "told")
    if name != "told":
        B = np.moveaxis(arrays["susceptance"], -1, 0) if suffix == ".mat" else arrays["susceptance"]
        np.testing.assert_allclose(np.linalg.solve(np.eye(6) + 1j * B, np.eye(6) - 1j * B), back.scattering, atol=3e-6)
        assert not B[:, :3, 3:].any()
        assert B[:, 0, 2].any() == (name != "tree")


def test_the_papers_design_is_still_written_as_version_1(tmp_path):
    write_design(tmp_path / "a.npz", bd.make_design("chirp"))
    assert read_arrays(tmp_path / "a.npz")["format_version"] == 1


@pytest.mark.parametrize("own", [False, True])
def test_a_capture_may_hold_theta(tmp_path, own):
    b = draw(replace(SMALL, fresh_symbols=True), "reciprocal")
    Theta = b.design.scattering.numpy() * (np.arange(1, 4).reshape(3, 1, 1, 1) if own else 1)
    common = {"W": b.design.W.numpy(), "fresh_symbols": True}
    np.savez(tmp_path / "a.npz", Y=b.Y, Theta=Theta, **common)
    last = Theta.transpose(2, 3, 1, 0) if own else Theta.transpose(1, 2, 0)
    savemat(tmp_path / "a.mat", {"Y": b.Y.permute(3, 4, 2, 1, 0).numpy(), "Theta": last, **common})
    for capture in map(bd.read_capture, tmp_path.iterdir()):
        assert torch.equal(capture.Y, b.Y)
        assert (capture.design.groups, capture.design.fresh_symbols) == (2, True)
        np.testing.assert_allclose(capture.design.scattering, Theta, atol=1e-14)


def test_p_is_read_where_there_are_both_unless_theta_is_named(tmp_path):
    paper, other = bd.make_design("chirp", SMALL), DESIGNS["reciprocal"].scattering
    np.savez(tmp_path / "a.npz", P=paper.P, W=paper.W, Theta=other)
    assert torch.equal(read_design(tmp_path / "a.npz").P, paper.P)
    for names in ({"Theta": "Theta"}, {"P": None}):
        torch.testing.assert_close(read_design(tmp_path / "a.npz", bd.Reading(names=names)).scattering, other)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"Theta": np.ones((6, 6, 13))}, "axes=paper"),
        ({"Theta": np.ones((13, 6))}, "names.P=NAME"),
        ({"W": np.ones((2, 13))}, r"transpose=\[W\]"),
        ({"Theta": np.full((13, 6, 6), np.nan)}, "NaN"),
        ({"groups": 4}, "do not split"),
        ({"fresh_symbols": 3}, "true or false"),
    ],
)
def test_an_unusable_theta_is_refused(tmp_path, change, message):
    np.savez(tmp_path / "a.npz", **{"Theta": DESIGNS["tree"].scattering, "W": DESIGNS["tree"].W} | change)
    with pytest.raises(bd.BdrisError, match=message):
        read_design(tmp_path / "a.npz")


def test_fresh_symbols_have_their_frames_last_in_matlab(tmp_path):
    b = draw(replace(SMALL, fresh_symbols=True))
    write_estimate(tmp_path / "a.mat", {"H": b.H, "G": b.G, "X": b.X, "llr": torch.zeros(3, 4, 5, 2, 6)})
    stored = loadmat(tmp_path / "a.mat")
    assert (stored["format_version"], stored["llr"].shape) == (2, (5, 2, 6, 4, 3))
    np.testing.assert_array_equal(stored["X"][:, :, 3, 1], b.X[1, 3])


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
def test_hardware_comes_back_whole(tmp_path, suffix):
    write_hardware(tmp_path / f"a{suffix}", HARDWARE)
    back = bd.read_hardware(tmp_path / f"a{suffix}")
    assert torch.equal(back.coupling, HARDWARE.coupling)
    assert back.amplitude_loss == 0.1


def test_version_2_files_still_open_and_give_the_estimate_stored_with_them():
    folder = Path(__file__).parent / "stored/v2"
    names = "model.npz", "design.mat", "hardware.mat", "estimate.npz"
    assert [read_arrays(folder / name)["format_version"].item() for name in names] == [2] * 4
    (receiver, design), capture = bd.load(folder / "model.npz"), bd.read_capture(folder / "capture.npz")
    stored, circuit = read_arrays(folder / "estimate.npz"), read_design(folder / "design.mat")
    for source in "model.npz", "hardware.mat":
        estimate = receiver(capture.Y, bd.read_hardware(folder / source).apply(design))
        np.testing.assert_allclose(estimate.X, stored["X"], atol=1e-6)
        np.testing.assert_allclose(
            bd.cascade(estimate.H, estimate.G, design), bd.cascade(stored["H"], stored["G"], design), atol=1e-6
        )
    torch.testing.assert_close(circuit.scattering, capture.design.scattering)
    assert circuit.fresh_symbols
    assert torch.equal(circuit.susceptance, design.susceptance)
