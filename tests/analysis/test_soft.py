import warnings
from dataclasses import replace

import pytest
import torch

import bdris_torch as bd
from bdris_torch.analysis.points import point_at
from bdris_torch.analysis.symbol_variance import symbol_variance
from tests.literal import NO_NOISE, SMALL, draw, jacobians


@pytest.mark.parametrize(
    ("system", "snr_db", "trials"),
    [
        (bd.System(), 3, 400),
        (bd.System(), 10, 800),
        (bd.System(K=16, T=8, modulation="64qam"), 5, 400),
        (bd.System(K=16, pilot_rows=2), 10, 800),
    ],
)
def test_the_predicted_bit_error_rate_is_the_measured_one(system, snr_db, trials):
    batch, alphabet, rows = (
        draw(system, snr_db=snr_db, trials=trials, dtype=torch.complex64),
        bd.Constellation(system.modulation),
        system.pilot_rows,
    )
    ratios = bd.llr(bd.Tucker()(batch.Y, batch.design, batch.pilots), batch.design, system.modulation, pilot_rows=rows)
    wrong = (ratios < 0) != alphabet.to_bits(alphabet.decide(batch.X[:, rows:]))
    assert wrong.sum() > 300
    assert torch.sigmoid(-ratios.abs()).mean() == pytest.approx(float(wrong.float().mean()), rel=0.12)


@pytest.mark.parametrize("rows", [1, 2, 4])
def test_the_variances_are_those_of_the_autograd_jacobian(rows):
    batch = draw(replace(SMALL, K=7, pilot_rows=rows), snr_db=NO_NOISE)
    estimate = bd.Tucker()(batch.Y, batch.design, batch.pilots, noise_var=1e-9)
    expected = 1e-9 * torch.linalg.pinv(jacobians(batch)[0], rtol=1e-10).abs().square().sum(1)[-2 * (5 - rows) :]
    point = point_at(estimate.H, estimate.G, estimate.X, batch.design, rows)
    torch.testing.assert_close(symbol_variance(estimate, point)[0].flatten(), expected, rtol=1e-5, atol=0)


def test_positive_means_zero_and_a_failed_trial_says_nothing():
    batch = draw(replace(SMALL, modulation="bpsk"), snr_db=20)
    batch.Y[2] = 0
    ratios = bd.llr(bd.Tucker()(batch.Y, batch.design), batch.design, "bpsk")[..., 0]
    assert torch.equal(ratios[:2].sign(), batch.X[:2, 1:].real.sign())
    assert not ratios[2].any()


def test_few_blocks_bring_a_warning_on_a_channel_of_low_rank_and_on_no_other():
    def ratios(channel):
        b = bd.Simulator(bd.System(K=16), "chirp", channel, snr_db=10, batch_size=40)[0]
        return bd.llr(bd.Tucker(layers=30, ridge=1)(b.Y, b.design, noise_var=2 * b.noise_var), b.design, "64psk")

    with pytest.warns(bd.BdrisWarning, match="streams can be mixed"):
        ratios(bd.Geometric())
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        ratios(bd.Rayleigh())
