from dataclasses import replace

import numpy as np
import pytest
import torch

import bdris_torch as bd
from bdris_torch.system.randomness import Random
from tests import literal
from tests.literal import NO_NOISE, SMALL, db, draw

SLIGHT = {
    "phase_bits": 24,
    "phase_noise_deg": 1e-7,
    "amplitude_loss": 1e-9,
    "leakage": 1e-16,
    "coupling": 1e-9,
    "ageing": 1e-15,
}


def impaired(system=SMALL, trials=3, cal_blocks=0, **strengths):
    return draw(
        system, "random_fixed", NO_NOISE, trials, impairments=bd.Impairments(**strengths), cal_blocks=cal_blocks
    )


def assert_signal(batch, scattering):
    expected = literal.signal(*(x[0].numpy() for x in (batch.H, batch.G, batch.X)), scattering, batch.design.W.numpy())
    np.testing.assert_allclose(batch.Y[0], expected, atol=1e-10)


@pytest.mark.parametrize("name", SLIGHT)
def test_zero_strength_is_the_ideal_model_and_the_limit_of_a_slight_one(name):
    ideal = draw(SMALL, "random_fixed", NO_NOISE, cal_blocks=2).Y
    assert torch.equal(impaired(cal_blocks=2, **{name: 0}).Y, ideal)
    slight = impaired(cal_blocks=2, **{name: SLIGHT[name]}).Y
    assert 0 < (slight - ideal).abs().max() < 1e-5


def test_quantisation_loss_and_coupling_compose_as_their_equations_say():
    batch = impaired(phase_bits=2, amplitude_loss=0.3, coupling=0.4)
    angles = np.round(np.angle(batch.design.P.numpy()) / (np.pi / 2)) * np.pi / 2
    P = (1 - 0.3 * (1 + np.cos(angles)) / 2) * np.exp(1j * angles)
    places = np.array([x + 1j * z for z in range(2) for x in range(3)])
    d = np.abs(places[:, None] - places) + np.eye(6)
    C = np.exp(-1j * np.pi * d) / d * (1 - np.eye(6))
    C /= np.linalg.norm(C, 2)
    ideal = [batch.design.S.numpy() * p for p in P]
    assert_signal(batch, [np.linalg.solve(np.eye(6) - 0.4 * theta @ C, theta) for theta in ideal])


@pytest.mark.parametrize(
    ("strength", "distortion"),
    [
        ({"phase_noise_deg": 10}, 2 - 2 * np.exp(-(np.radians(10) ** 2) / 2)),
        ({"leakage": 0.1}, 2 - 2 * np.sqrt(0.9)),
        ({"ageing": 0.01}, np.mean(2 - 2 * 0.99 ** np.arange(13))),
    ],
)
def test_random_impairments_distort_as_much_as_theory_says(strength, distortion):
    ideal, real = impaired(trials=1000).Y, impaired(trials=1000, **strength).Y
    assert db((real - ideal).abs().square()) - db(ideal.abs().square()) == pytest.approx(db(distortion), abs=0.15)


def test_leakage_joins_only_different_groups():
    identity, design = torch.eye(6, dtype=torch.complex128), bd.make_design("chirp", replace(SMALL, M_T=6))
    theta = bd.Impairments(leakage=1).links(
        identity[None], identity[None, None], design, 2, Random(0, dtype=identity.dtype)
    )
    assert not theta[..., :3, :3].any()
    assert theta[..., :3, 3:].abs().min() == pytest.approx(3**-0.5)


def test_gradients_pass_through_all_of_them_together():
    system = bd.System(N=4, M_R=1, I=1, K=3, T=2, Q=2)
    hardware = bd.Impairments(phase_noise_deg=5, amplitude_loss=0.2, leakage=0.1, coupling=0.3, ageing=0.01)
    simulator = bd.Simulator(system, impairments=hardware, batch_size=1, dtype=torch.complex128)
    design = bd.make_design("random", system)
    assert torch.autograd.gradcheck(lambda P: simulator.draw(0, bd.Design(P, design.W)).Y, design.P.requires_grad_())
