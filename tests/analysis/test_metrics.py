import numpy as np
import pytest
import torch

import bdris_torch as bd
from bdris_torch.analysis.misfit import fits_badly
from tests.literal import SMALL, draw


def test_cascade_and_composite_are_their_definitions():
    truth, other = draw(), draw(seed=1)
    guess, S = truth._replace(H=truth.H + 0.1 * other.H, G=truth.G + 0.2 * other.G), truth.design.S

    def cascade(b):
        return np.einsum("rn,inm->irnm", b.H[0] @ S, b.G[0])

    def composite(b):
        return np.array([[np.kron(G[q : q + 3].T, b.H[0][:, q : q + 3]) for q in (0, 3)] for G in b.G[0].numpy()])

    for measured, form in (
        (bd.cascade_nmse(guess, truth, S), cascade),
        (bd.composite_nmse(guess, truth, 2), composite),
    ):
        assert measured[0] == pytest.approx(
            (np.linalg.norm(form(guess) - form(truth)) / np.linalg.norm(form(truth))) ** 2
        )


def test_a_scale_on_each_element_leaves_the_cascade_and_alignment_removes_it():
    truth, d = draw(), torch.arange(1, 7) * (1 + 2j)
    S = truth.design.S
    scaled = truth._replace(H=truth.H @ S * d @ torch.linalg.inv(S), G=truth.G / d[:, None])
    assert bd.cascade_nmse(scaled, truth, S).max() < 1e-25
    torch.testing.assert_close(tuple(bd.align(scaled, truth, S)), (truth.H, truth.G))


def test_errors_are_counted_without_the_known_rows():
    truth = torch.ones(3, 2, dtype=torch.complex64)
    X = torch.tensor([[-1, -1], [1j, 0.9], [-1, 1]])
    assert [int(count) for count in bd.symbol_errors(X, truth, "qpsk")] == [2, 3]


@pytest.mark.parametrize("told", [False, True])
@pytest.mark.parametrize("system", [bd.System(), bd.System(K=16)])
def test_a_wrong_model_is_told_from_noise(system, told):
    batch = draw(system, "random_fixed", 0 if told else 12, trials=40)
    clear = draw(system, "random_fixed", 30, trials=20)

    def flagged(b, Y, P):
        estimate = bd.Tucker(max_sweeps=60)(Y, bd.Design(P, b.design.W))
        return fits_badly(Y, estimate, b.noise_var if told else None)

    assert not flagged(batch, batch.Y, batch.design.P).any()
    assert flagged(clear, clear.Y, clear.design.P.roll(1, 0)).all()
    assert flagged(clear, clear.Y.mT, clear.design.P).all()


def test_a_noiseless_fit_is_not_flagged():
    batch = draw(SMALL, snr_db=float("inf"), dtype=torch.complex64)
    assert not fits_badly(batch.Y, bd.Tucker()(batch.Y, batch.design), None).any()
