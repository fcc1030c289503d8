"""Learning a coupling from captures alone."""

from dataclasses import replace

import pytest
import torch

import bdris_torch as bd
from bdris_torch.system.signal import links
from tests.literal import db, draw

SMALL = bd.System(N=8, K=24, Q=2)


def prediction_db(system, name, faults, told):
    """The error of the link through matrices that training did not use, on new trials."""
    b = draw(system, name, 30, 30, torch.complex64, impairments=faults, seed=0, split="new")
    unused = bd.make_design(name, system, seed=1).to(b.Y)
    unused = unused if name == "reciprocal" else bd.Design(unused.P, unused.W, b.design.S)
    e, true = bd.Tucker(layers=20)(b.Y, told.apply(b.design)), links(b.H, b.G, faults.hardware(system.N).apply(unused))
    return db(((links(e.H, e.G, told.apply(unused)) - true).flatten(1).norm(dim=1) / true.flatten(1).norm(dim=1)) ** 2)


@pytest.mark.parametrize(
    ("system", "name", "loss"),
    [
        (bd.System(K=36), "reciprocal", 0),
        (replace(SMALL, Q=1, fresh_symbols=True), "reciprocal", 0.2),
        (SMALL, "random_fixed", 0.2),
    ],
)
def test_learned_hardware_predicts_within_a_decibel_of_the_true_one(system, name, loss):
    faults = bd.Impairments(coupling=0.2, amplitude_loss=loss)
    b = draw(system, name, 30, 64, torch.complex64, impairments=faults)
    b.Y[3] = torch.nan
    with torch.inference_mode():
        learned = bd.learn_hardware(b.Y * 1e-6, b.design, amplitude_loss=bool(loss))
    untold, told, ours = (
        prediction_db(system, name, faults, x) for x in (bd.Hardware(), faults.hardware(system.N), learned)
    )
    assert ours < told + 1 < untold - 15
    assert learned.amplitude_loss == pytest.approx(loss, abs=0.02)
    if name == "reciprocal":  # up to a sign for each group
        assert torch.equal(learned.coupling, learned.coupling.T)
        assert (learned.coupling.abs() - faults.hardware(system.N).coupling.abs()).abs().max() < 0.005


def test_an_ideal_surface_gets_next_to_no_coupling():
    b = draw(SMALL, "reciprocal", 30, 32, torch.complex64)
    assert torch.linalg.matrix_norm(bd.learn_hardware(b.Y, b.design).coupling, 2) < 0.02


def test_too_little_data_is_refused_and_too_few_steps_are_reported():
    b = draw(bd.System(K=12), "reciprocal", trials=3)
    with pytest.raises(bd.BdrisError, match=r"3 usable capture.*at least 8"):
        bd.learn_hardware(b.Y, b.design)
    with pytest.raises(bd.BdrisError, match="no equations over"):
        bd.learn_hardware(*draw(bd.System(K=8), "reciprocal")[:2])
    with pytest.warns(bd.BdrisWarning, match="Raise steps"):
        bd.learn_hardware(*draw(SMALL, "reciprocal", 30, 4, impairments=bd.Impairments(coupling=0.2))[:2], steps=2)
