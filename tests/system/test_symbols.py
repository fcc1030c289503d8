import pytest
import torch

import bdris_torch as bd
from bdris_torch.system.randomness import Random

LIKE = torch.empty(0, dtype=torch.complex128)


@pytest.mark.parametrize("name", ["bpsk", "qpsk", "8psk", "64-PSK", "4qam", "16qam", "256qam"])
def test_unit_power_gray_labels_and_nearest_decisions(name):
    alphabet = bd.Constellation(name)
    points = alphabet.points(LIKE)
    assert points.abs().square().mean() == pytest.approx(1)
    distance = (points[:, None] - points).abs().fill_diagonal_(9)
    for a, b in (distance < distance.min() + 1e-9).nonzero().tolist():
        assert (a ^ b).bit_count() == 1
    noisy = 1.5 * Random(0, dtype=LIKE.dtype).normal(2000)
    assert torch.equal(alphabet.decide(noisy), (noisy[:, None] - points).abs().argmin(-1))


def test_the_soft_decision_for_bpsk_is_a_tanh():
    x, variance = Random(0, dtype=LIKE.dtype).normal(50), torch.tensor(0.7, dtype=torch.float64)
    torch.testing.assert_close(
        bd.Constellation("bpsk").soft_decide(x, variance).real, torch.tanh(2 * x.real / variance)
    )


def test_bits_come_most_significant_first():
    assert bd.Constellation("8psk").to_bits(torch.tensor(6)).tolist() == [1, 1, 0]


@pytest.mark.parametrize("name", ["8qam", "3psk", "1psk", "ook", 64])
def test_other_alphabets_are_refused(name):
    with pytest.raises(bd.BdrisError, match="Unknown modulation"):
        bd.Constellation(name)
