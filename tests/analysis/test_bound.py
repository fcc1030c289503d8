from dataclasses import replace

import pytest
import torch

import bdris_torch as bd
from tests.literal import SMALL, db, draw, jacobians


def bound(batch, **options):
    return bd.crb(batch.H, batch.G, batch.X, batch.design, batch.noise_var, **options)


@pytest.mark.parametrize(
    ("design", "K", "rows", "cal_blocks"),
    [("random", 13, 1, 0), ("random", 5, 1, 0), ("dft", 13, 3, 0), ("chirp", 7, 1, 2), ("random", 7, 5, 0)],
)
def test_it_is_the_bound_of_the_autograd_jacobian(design, K, rows, cal_blocks):
    batch = draw(replace(SMALL, K=K, pilot_rows=rows), design, cal_blocks=cal_blocks)
    J, C = jacobians(batch, trial=1)
    cascade = (batch.H[1] @ batch.design.S)[None, :, :, None] * batch.G[1][:, None]
    expected = batch.noise_var[1] * (C @ torch.linalg.pinv(J, rtol=1e-10)).abs().square().sum() / cascade.norm() ** 2
    assert bound(batch, pilot_rows=rows)[1] == pytest.approx(float(expected), rel=1e-8)


def test_the_paper_setup_gives_the_reference_figure():
    assert db(bound(draw(bd.System(), snr_db=20, trials=400))) == pytest.approx(-28.0, abs=0.3)


def test_it_ignores_the_scale_of_each_element_and_keeps_the_leading_axes():
    b = draw(SMALL, "chirp", S0="identity", trials=6)
    d = torch.arange(1, 7) * 1j
    H, G, X = (x.unflatten(0, (2, 3)) for x in (b.H * d, b.G / d[:, None], b.X))
    torch.testing.assert_close(bd.crb(H, G, X, b.design, float(b.noise_var[0])), bound(b).view(2, 3))


@pytest.mark.parametrize(("K", "finite"), [(2, False), (7, False), (8, True)])
def test_it_is_infinite_where_the_cascade_is_undetermined(K, finite):
    assert (bound(draw(bd.System(K=K), trials=40)).isfinite() == finite).all()


@pytest.mark.parametrize("value", [0, torch.nan])
@pytest.mark.parametrize("name", ["H", "G", "X", "P", "W"])
def test_it_is_infinite_in_a_trial_that_has_no_signal(name, value):
    b = draw(replace(SMALL, K=13), "random", trials=2)
    parts = {"H": b.H, "G": b.G, "X": b.X, "P": b.design.P, "W": b.design.W.expand(2, -1, -1)}
    parts[name] = torch.stack([parts[name][0], value * parts[name][1]])
    H, G, X, P, W = parts.values()
    found = bd.crb(H, G, X, bd.Design(P, W, b.design.S), b.noise_var)
    assert found.tolist() == pytest.approx([float(bound(b)[0]), torch.inf])


def test_it_is_differentiable():
    b = draw(replace(SMALL, K=7), trials=2)
    inputs = [x.clone().requires_grad_() for x in (b.H, b.G, b.X, b.design.P, b.design.W)]
    torch.manual_seed(0)
    assert torch.autograd.gradcheck(lambda H, G, X, P, W: bd.crb(H, G, X, bd.Design(P, W), 1.0), inputs, fast_mode=True)
