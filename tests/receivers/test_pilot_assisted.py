import pytest
import torch

import bdris_torch as bd
from bdris_torch.analysis.metrics import nmse
from bdris_torch.receivers import pilot_assisted as pa
from bdris_torch.system.pilots import pilot_training
from bdris_torch.system.randomness import Random
from tests.literal import COMPARISON, SMALL, db


def trial(system, blocks=None, noise_var=0.0, trials=4):
    random, training = Random(1, dtype=torch.complex128), pilot_training(system, blocks)
    H, G = random.normal(trials, system.M_R, system.N), random.normal(trials, system.N, system.M_T)
    Y = torch.stack([H @ torch.block_diag(*blocks) @ G for blocks in training], dim=1)
    torch.testing.assert_close(pa.pilot_signal(H, G, training), Y)
    return Y + noise_var**0.5 * random.normal(*Y.shape), training, pa.composite(H, G, system.Q)


def test_the_training_is_unitary_and_orthogonal():
    training = pilot_training(SMALL)
    rows = training.flatten(1)
    torch.testing.assert_close(training @ training.mH, torch.eye(3).to(rows).expand_as(training))
    torch.testing.assert_close(rows.mH @ rows, 6 * torch.eye(18).to(rows))


@pytest.mark.parametrize(
    ("make", "blocks"), [(pa.LeastSquares, 18), (pa.RankOneFit, 36), (pa.Btals, 18), (pa.Btals, 14)]
)
def test_exact_without_noise(make, blocks):
    Y, training, truth = trial(SMALL, blocks)
    assert db(nmse(make()(Y, training).composite, truth, 5)) < -140


def test_least_squares_has_its_theoretical_error_and_the_tensor_methods_their_gain():
    Y, training, truth = trial(COMPARISON, noise_var=0.1, trials=300)
    ls, btkf, btals = (
        db((make()(Y, training).composite - truth).abs().square())
        for make in (pa.LeastSquares, pa.RankOneFit, pa.Btals)
    )
    assert ls == pytest.approx(db(0.1 * 4 / 64), abs=0.05)
    assert [ls - btkf, ls - btals] == pytest.approx([db(10 * 2 * 16 / (4 * 12 - 1))] * 2, abs=0.1)


@pytest.mark.parametrize("make", [pa.LeastSquares, pa.RankOneFit])
def test_the_papers_32_blocks_are_too_few_for_the_closed_form_baselines(make):
    with pytest.raises(bd.BdrisError, match="N²/Q = 64"):
        make()(*trial(COMPARISON, 32)[:2])
