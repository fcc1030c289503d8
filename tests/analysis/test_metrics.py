import numpy as np
import pytest
import torch

import bdris_torch as bd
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


def test_numpy_input_scores_as_tensors_do():
    b = draw(snr_db=np.int64(15))
    estimate, S = bd.Tucker()(b.Y, b.design), b.design.S
    truth = b._replace(H=b.H.numpy(), G=b.G.numpy())
    torch.testing.assert_close(bd.cascade_nmse(estimate, truth, S.numpy()), bd.cascade_nmse(estimate, b, S))
    torch.testing.assert_close(bd.align(estimate, truth, S.numpy()), bd.align(estimate, b, S))
    torch.testing.assert_close(*(bd.symbol_errors(estimate.X, X, "64psk") for X in (b.X.numpy(), b.X)))
    torch.testing.assert_close(bd.rate(truth.H, truth.G[:, 0], S.numpy(), 1), bd.rate(b.H, b.G[:, 0], S, 1))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda b: bd.rate(b.H, b.G, b.design.S, 1), "one frame's"),
        (lambda b: bd.rate(b.H, b.G[:, 0], b.design.S, -10), "not in dB"),
        (lambda b: bd.steer(b.H, b.G[:, 0], 2, -10), "not in dB"),
        (lambda b: bd.crb(b.H, b.G, b.X, b.design, -10), "not in dB"),
        (lambda b: bd.cascade_nmse(b, b._replace(G=b.G[:, :1]), b.design.S), "Give both"),
    ],
)
def test_mistakes_in_scoring_are_explained(call, message):
    with pytest.raises(bd.BdrisError, match=message):
        call(draw(trials=SMALL.I))


def test_an_estimate_and_a_truth_that_do_not_belong_together_are_refused():
    b = draw()
    estimate = bd.Tucker()(b.Y, b.design)
    column = b._replace(H=b.H[:, None], G=b.G[:, None], X=b.X[:, None])
    for ours, truth in ((estimate, b.select(slice(2))), (estimate, column), (column, b)):
        for metric in (bd.cascade_nmse, bd.align):
            with pytest.raises(bd.BdrisError, match="the same trials"):
                metric(ours, truth, b.design)
        with pytest.raises(bd.BdrisError, match="the same trials"):
            bd.symbol_errors(ours.X, truth.X, "64psk")
    with pytest.raises(bd.BdrisError, match="are not 16qam"):
        bd.symbol_errors(estimate.X, b.X, "16qam")
    with pytest.raises(bd.BdrisError, match="4 groups"):
        bd.composite_nmse(estimate, b, 4)


@pytest.mark.parametrize(
    ("own", "others"), [((3,), (1,)), ((3,), ()), ((1,), (3,)), ((), (3,)), ((2, 3), (2, 1)), ((3, 1), (1, 3))]
)
def test_leading_axes_broadcast_as_in_the_first_release(own, others):
    b, shape = draw(trials=6), torch.broadcast_shapes(own, others)
    ours, true = (torch.arange(6)[: np.prod(axes, dtype=int)].view(axes) for axes in (own, others))

    def scores(ours, true):
        estimate, truth = (b._replace(H=b.H[i], G=b.G[i], X=b.X[i]) for i in (ours, 5 - true))
        errors = bd.symbol_errors(estimate.X, truth.X, "64psk")
        return bd.cascade_nmse(estimate, truth, b.design.S), *bd.align(estimate, truth, b.design.S), *errors

    torch.testing.assert_close(scores(ours, true), scores(ours.expand(shape), true.expand(shape)))


def test_true_psk_symbols_may_have_any_amplitude():
    X, other = draw().X, draw(seed=1).X
    torch.testing.assert_close(bd.symbol_errors(other, 3 * X, "64psk"), bd.symbol_errors(other, X, "64psk"))


def test_a_bare_static_matrix_serves_for_a_batch_with_a_symmetric_design():
    b = draw(design="symmetric_dft", snr_db=30)
    assert bd.cascade_nmse(bd.Tucker()(*b[:4]), b, b.design.S).max() < 0.01
