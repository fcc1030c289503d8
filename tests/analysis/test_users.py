"""Each user's errors, and rates with several users or a direct path."""

import numpy as np
import pytest
import torch

import bdris_torch as bd
from bdris_torch.analysis.metrics import Channels

KEPT = bd.DirectLink(off_blocks=0)


def draw(design="random", trials=4, **sizes):
    system = bd.System(**{"N": 8, "M_R": 3, "M_T": 4, "users": 2, "Q": 2, "modulation": "qpsk"} | sizes)
    return bd.Simulator(system, design, direct_link=KEPT, batch_size=trials, dtype=torch.complex128)[0]


@pytest.mark.parametrize("design", ["random", "symmetric_chirp"])
def test_each_users_error_is_relative_to_its_own_channel(design):
    b = draw(design)
    b = b._replace(G=b.G * torch.tensor([1, 1, 1e-3, 1e-3]))
    estimate = Channels(2j * b.H, b.G * torch.tensor([1.1, 1.1, 0.5, 0.5], dtype=torch.float64) / 2j)
    expected = torch.tensor([0.01, 0.25], dtype=torch.float64).expand(4, 2)
    torch.testing.assert_close(bd.cascade_nmse(estimate, b, b.design, users=2), expected)
    torch.testing.assert_close(bd.composite_nmse(estimate, b, 2, users=2), expected)
    with pytest.raises(bd.BdrisError, match="among 3 users"):
        bd.cascade_nmse(estimate, b, b.design, users=3)


@pytest.mark.parametrize("fresh", [False, True, "block"])
def test_each_users_wrong_symbols_are_counted_apart(fresh):
    X = draw(fresh_symbols=fresh).X
    wrong = X.clone()
    wrong[..., 1, 0] *= 1j
    wrong[..., 2:, 3] *= -1
    symbols, bits = bd.symbol_errors(wrong, X, "qpsk", users=2)
    assert torch.equal(symbols, torch.tensor([1, 2]).expand(*X.shape[:-2], 2))
    assert torch.equal(bits, torch.tensor([1, 4]).expand(*X.shape[:-2], 2))


def test_the_rate_includes_the_direct_path():
    b = draw()
    E = (b.H[0] @ b.design.S @ b.G[0, 1] + b.D[0, 1]).numpy()
    expected = np.log2(np.linalg.det(np.eye(3) + E @ E.conj().T / 0.7).real)
    assert bd.rate(b.H, b.G[:, 1], b.design.S, 0.7, D=b.D[:, 1])[0] == pytest.approx(expected)
    with pytest.raises(bd.BdrisError, match="give the frame"):
        bd.rate(b.H, b.G[:, 1], b.design.S, 0.7, D=b.D)


@pytest.mark.parametrize("reciprocal", [False, True])
@pytest.mark.parametrize("unit", [1, 1e-9])
def test_steering_adds_the_surface_in_phase_with_the_direct_path(reciprocal, unit):
    b = draw(M_R=1, M_T=1, users=1)
    H, G, D = b.H * unit, b.G[:, 0], b.D[:, 0] * unit
    link = H @ bd.steer(H, G, 2, unit**2, reciprocal=reciprocal, D=D) @ G + D
    through_surface = (H.view(4, 2, -1).norm(dim=-1) * G.view(4, 2, -1).norm(dim=-1)).sum(-1)
    torch.testing.assert_close(link.abs().flatten() / unit, (through_surface + D.abs().flatten()) / unit)


def test_steering_for_the_direct_path_and_the_users_beats_ignoring_either():
    b = draw(trials=10)
    H, G, D = b.H, b.G[:, 0], b.D[:, 0]

    def sum_rate(**known):
        scattering = bd.steer(H, G, 2, 100, water_filling=True, **known)
        return bd.rate(H, G, scattering, 100, water_filling=True, D=D, users=2).mean()

    assert sum_rate(D=D, users=2) > max(sum_rate(users=2) + 0.5, sum_rate(D=D))


@pytest.mark.parametrize("noise_var", [0.5, 30])
def test_users_precode_apart_and_reach_the_sum_capacity(noise_var):
    b = draw(trials=10, M_T=6, users=3)
    link, D = (b.H, b.G[:, 0], b.design.S, noise_var), b.D[:, 0]
    F = bd.precoder(*link, D=D, users=3)
    own = torch.block_diag(*[torch.ones(2, 2)] * 3)
    assert (F * (1 - own)).abs().max() == 0
    torch.testing.assert_close(F.abs().square().view(10, 3, -1).sum(-1), torch.full((10, 3), 2.0).double())

    # The rate is concave in each user's covariance, so its gradient bounds what any other precoders could add.
    E = (b.H @ b.design.S @ b.G[:, 0] + D) / noise_var**0.5
    gradient = E.mH @ torch.linalg.inv(torch.eye(3) + E @ F @ F.mH @ E.mH) @ E
    best = sum(2 * torch.linalg.eigvalsh(gradient[:, u : u + 2, u : u + 2])[:, -1] for u in (0, 2, 4))
    assert ((best - (gradient * (F @ F.mH).mT).sum((1, 2)).real) / np.log(2)).max() < 0.02
    equal, apart, joint = (
        bd.rate(*link, D=D, water_filling=fill, users=users) for fill, users in ((False, 3), (True, 3), (True, 1))
    )
    assert ((equal < apart) & (apart < joint)).all()
    torch.testing.assert_close(apart, bd.rate(b.H, b.G[:, 0] @ F, b.design.S, noise_var, D=D @ F))
    torch.testing.assert_close(bd.rate(*link, D=D, water_filling=True, users=6), equal)
