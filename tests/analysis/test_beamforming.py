import numpy as np
import pytest
import torch

import bdris_torch as bd
from tests.literal import COMPARISON, draw

either = pytest.mark.parametrize("reciprocal", [False, True])


def test_the_rate_is_the_log_determinant():
    b = draw()
    E = (b.H[0] @ b.design.S @ b.G[0, 0]).numpy()
    expected = np.log2(np.linalg.det(np.eye(3) + E @ E.conj().T / 0.7).real)
    assert bd.rate(b.H, b.G[:, 0], b.design.S, 0.7)[0] == pytest.approx(expected)


@either
@pytest.mark.parametrize("Q", [1, 4, 16])
def test_one_antenna_at_each_end_meets_the_known_optimum(Q, reciprocal):
    b = draw(bd.System(M_R=1, M_T=1), trials=10)
    received = (b.H @ bd.steer(b.H, b.G[:, 0], Q, 1, reciprocal=reciprocal) @ b.G[:, 0]).abs().square().flatten()
    optimum = (b.H.view(10, Q, -1).norm(dim=-1) * b.G[:, 0].view(10, Q, -1).norm(dim=-1)).sum(-1).square()
    torch.testing.assert_close(received, optimum)


def test_a_fully_connected_surface_meets_the_known_mimo_optimum():
    b = draw(trials=10)
    gains = torch.linalg.svdvals(b.H)[:, :2] * torch.linalg.svdvals(b.G[:, 0])
    achieved = bd.rate(b.H, b.G[:, 0], bd.steer(b.H, b.G[:, 0], 1, 2.0), 2.0)
    torch.testing.assert_close(achieved, (1 + gains.square() / 2).log2().sum(-1), rtol=2e-3, atol=0)


@either
def test_the_matrix_can_be_built_and_ignores_the_scale_of_each_group(reciprocal):
    b, d = draw(), torch.tensor([3j] * 3 + [0.5] * 3)
    theta = bd.steer(b.H, b.G[:, 0], 2, b.noise_var, reciprocal=reciprocal)
    torch.testing.assert_close(theta @ theta.mH, torch.eye(6).to(theta).expand_as(theta))
    assert not theta[:, :3, 3:].any()
    assert not theta[:, 3:, :3].any()
    assert torch.allclose(theta, theta.mT) == reciprocal
    scaled = bd.steer(b.H * d, b.G[:, 0] / d[:, None], 2, b.noise_var, reciprocal=reciprocal)
    torch.testing.assert_close(scaled, theta, rtol=0, atol=1e-5)


def test_a_calibrated_estimate_steers_as_well_as_the_truth():
    b = draw(COMPARISON, "dft", 20, 40, cal_blocks=4)
    e, S = bd.Tucker()(b.Y, b.design), b.design.S
    choices = (
        bd.steer(b.H, b.G[:, -1], 4, b.noise_var),
        bd.steer(e.H, e.G[:, -1], 4, b.noise_var),
        S @ bd.steer(e.H @ S, e.G[:, -1], 16, b.noise_var),
    )
    perfect, calibrated, limited = (bd.rate(b.H, b.G[:, -1], theta, b.noise_var).mean() for theta in choices)
    assert calibrated > 0.98 * perfect
    assert calibrated > limited + 0.5


def capacity(gains, total):
    """By bisection on the water level."""
    low, high = 0, total + 1 / gains.max()
    for _ in range(100):
        level = (low + high) / 2
        low, high = (level, high) if np.maximum(level - 1 / gains, 0).sum() < total else (low, level)
    return np.log2(np.maximum(level * gains, 1)).sum()


@pytest.mark.parametrize("noise_var", [0.01, 30, 1e4])
def test_water_filling_gives_the_capacity(noise_var):
    b = draw(bd.System(M_T=3))
    link = b.H, b.G[:, 0], b.design.S, noise_var
    gains = torch.linalg.svdvals(b.H @ b.design.S @ b.G[:, 0]).square().numpy() / noise_var
    expected, F = [capacity(one, 3) for one in gains], bd.precoder(*link)
    assert bd.rate(*link, water_filling=True).tolist() == pytest.approx(expected)
    assert bd.rate(b.H, b.G[:, 0] @ F, *link[2:]).tolist() == pytest.approx(expected)
    assert F.abs().square().sum((1, 2)).tolist() == pytest.approx([3] * 3)
    H = b.H.clone().requires_grad_()
    assert torch.autograd.gradcheck(lambda H: bd.rate(H, *link[1:], water_filling=True), H, fast_mode=True)


def test_water_filling_bears_a_dead_link_and_a_failed_one():
    b = draw(dtype=torch.complex64)
    H = b.H * torch.tensor([0, torch.nan, 1e-9])[:, None, None]
    rates = bd.rate(H, b.G[:, 0], b.design.S, 1, water_filling=True)
    assert rates.isnan().tolist() == [False, True, False]
    assert bd.precoder(H, b.G[:, 0], b.design.S, 1).abs().square().sum((1, 2)).tolist() == pytest.approx([2] * 3)


def test_steering_with_water_filling_meets_the_known_capacity_of_a_fully_connected_surface():
    b = draw(trials=10)
    gains = (torch.linalg.svdvals(b.H)[:, :2] * torch.linalg.svdvals(b.G[:, 0])).square().numpy() / 500
    achieved = bd.rate(b.H, b.G[:, 0], bd.steer(b.H, b.G[:, 0], 1, 500, water_filling=True), 500, water_filling=True)
    assert achieved.tolist() == pytest.approx([capacity(one, 2) for one in gains], rel=2e-3)
    both = [bd.steer(b.H, b.G[:, 0], 2, 2000, reciprocal=True, water_filling=option) for option in (True, False)]
    ours, plain = (bd.rate(b.H, b.G[:, 0], Theta, 2000, water_filling=True).mean() for Theta in both)
    assert ours > plain


@pytest.mark.parametrize("function", [bd.rate, bd.precoder])
@pytest.mark.parametrize(
    ("scattering", "noise_var", "message"),
    [((5, 5), (), "scattering is"), ((2, 4, 4), (), "scattering is"), ((4, 4), (2,), "noise_var is")],
)
def test_shapes_that_do_not_suit_the_trials_are_refused(function, scattering, noise_var, message):
    H, G = torch.ones(3, 2, 4), torch.ones(3, 4, 2)
    with pytest.raises(bd.BdrisError, match=message):
        function(H, G, torch.ones(scattering), torch.ones(noise_var))
