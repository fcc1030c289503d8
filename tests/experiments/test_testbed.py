"""A testbed's capture, with a direct path and frequency offsets, in the commands and in training."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.io import loadmat, savemat

import bdris_torch as bd
from bdris_torch.files.arrays import read_arrays
from tests.literal import db

STORED = Path(__file__).parents[1] / "files/stored/v3"
BOTH = "receiver.direct=true receiver.offsets=true"
OFFSETS = np.array([2.5, -1.0])
"""In radians a frame."""


def save_capture(*, direct=1.0, offsets=OFFSETS, noise=0.05, K=40, first_phase_fixed=False):
    """A link made by NumPy alone, and saved with MATLAB's axes. Returns D, X and the offsets in radians a slot."""
    rng = np.random.default_rng(0)
    N, M_R, M_T, I, T = 6, 3, 2, 2, 6

    def normal(*shape):
        return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)

    H, G, D = normal(M_R, N), normal(N, M_T, I), direct * np.sqrt(N) * normal(M_R, M_T, I)
    P, W = np.exp(2j * np.pi * rng.random((K, N))), np.exp(2j * np.pi * rng.random((K, M_T)))
    if first_phase_fixed:
        P[:, 0] = 1
    X = np.exp(1j * np.pi / 4 * (2 * rng.integers(4, size=(T, M_T)) + 1))
    X[0] = 1
    omega = np.asarray(offsets) / (K * T)
    Y = noise * normal(M_R, T, K, I)
    for i, k, t in np.ndindex(I, K, T):
        sent = W[k] * X[t] * np.exp(1j * omega * (k * T + t))
        Y[:, t, k, i] += (H @ np.diag(P[k]) @ G[:, :, i] + D[:, :, i]) @ sent
    savemat("capture.mat", {"Y": Y, "P": P, "W": W})
    return D, X, omega


def test_one_command_decodes_it_and_stores_the_direct_path_and_the_offsets(bdris):
    D, X, omega = save_capture()
    text = bdris(f"estimate input=capture.mat output=out.mat modulation=4qam llr=true {BOTH}")
    assert "warning" not in text
    assert re.search(r"in radians a frame: 2\.(49|50)\d, -(0\.99|1\.00)\d", text)
    out = loadmat("out.mat")
    assert out["format_version"] == 3
    np.testing.assert_allclose(out["symbols"], X, atol=1e-12)
    np.testing.assert_allclose(out["D"], D, atol=0.05)
    np.testing.assert_allclose(out["offsets"].ravel(), omega, atol=5e-5)


@pytest.mark.parametrize("noise", [0.05, 0])
@pytest.mark.parametrize(
    ("link", "given", "named"),
    [
        ({"offsets": [0, 0]}, "", "Pass receiver.direct=true."),
        ({"direct": 0}, "", "Pass receiver.offsets=true."),
        ({}, "", f"Pass {BOTH}."),
        ({"direct": 0.1, "offsets": [0.3, 0]}, "receiver.offsets=true", f"Pass {BOTH}."),
        ({}, "receiver.name=pakron", f"Pass receiver.name=tucker {BOTH}."),
    ],
)
def test_a_bad_fit_names_the_options_that_mend_it_and_no_others(bdris, link, given, named, noise):
    save_capture(noise=noise, **link)
    assert named in bdris(f"estimate input=capture.mat output=out.npz receiver.max_sweeps=30 {given}")


def test_no_option_is_named_for_a_fault_that_none_mends(bdris):
    save_capture(direct=0, offsets=[0, 0])
    stored = loadmat("capture.mat")
    savemat("capture.mat", {"Y": stored["Y"], "P": stored["P"][::-1], "W": stored["W"]})
    text = bdris("estimate input=capture.mat output=out.npz receiver.max_sweeps=30")
    assert "fits 1 of 1 trial(s) badly" in text
    assert "Pass receiver" not in text


def test_an_offset_beyond_the_range_is_flagged_in_the_file(bdris):
    save_capture(offsets=[3.6, 0])
    assert "badly" not in bdris(f"estimate input=capture.mat output=out.npz {BOTH}")
    assert read_arrays("out.npz")["ill_posed"]


def test_a_design_with_a_twin_of_the_direct_path_is_refused(bdris):
    save_capture(first_phase_fixed=True)
    assert "dft_direct" in bdris(f"estimate input=capture.mat output=out.npz {BOTH}", fails=True)
    assert not Path("out.npz").exists()
    assert f"Pass {BOTH}." in bdris("estimate input=capture.mat output=out.npz receiver.max_sweeps=30")


def test_a_stored_estimate_is_what_its_capture_still_gives(bdris):
    bdris(f"estimate output=out.npz modulation=4qam {BOTH}", f"input={STORED / 'testbed_capture.mat'}")
    stored, now = read_arrays(STORED / "testbed_estimate.npz"), read_arrays("out.npz")
    assert stored.keys() <= now.keys()
    for name in ("D", "X", "symbol_indices"):
        np.testing.assert_allclose(now[name], stored[name], atol=1e-3)
    np.testing.assert_allclose(now["offsets"], stored["offsets"], atol=1e-6)


SYSTEM = bd.System(N=6, M_R=3, M_T=2, users=2, I=2, K=32, T=5, Q=2)
LINK = bd.Simulator(
    SYSTEM,
    "random_fixed",
    snr_db=30,
    batch_size=16,
    direct_link=bd.DirectLink(gain_db=0, off_blocks=0),
    offsets=bd.FrequencyOffsets(largest=2),
)


def test_the_coupling_is_learned_beside_a_direct_path_and_offsets():
    link = replace(LINK, impairments=bd.Impairments(coupling=0.3))
    seen, unseen = link[0], link[1]
    hardware = bd.learn_hardware(seen.Y, seen.design, direct=True, offsets=True, steps=40)
    receiver = bd.Tucker(layers=20, direct=True, offsets=True)
    before, after = (receiver(unseen.Y, design).residual for design in (unseen.design, hardware.apply(unseen.design)))
    assert db(before) > -22
    assert db(after) < -29


@pytest.mark.parametrize("receiver", [bd.Tucker, bd.GaussNewton])
@pytest.mark.parametrize("loss", ["nmse", "residual"])
def test_gradients_reach_the_design_in_training(receiver, loss):
    link = replace(LINK, batch_size=4)
    network = receiver(layers=2, direct=True, offsets=True)
    briefly = {"steps": 4, "validate_every": 4, "validation_trials": 8, "progress": False}
    trained, design = bd.train(network, link, learn=["P", "W"], loss=loss, **briefly)
    assert not torch.allclose(design.P, link.fixed_design.P.to(design.P), atol=1e-4)
    assert trained(link[1].Y, design).D.isfinite().all()
