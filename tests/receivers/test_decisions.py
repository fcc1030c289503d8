"""The alphabet as a reference, and likelihood ratios of estimates that are not least-squares fits."""

import pytest
import torch

import bdris_torch as bd
from bdris_torch.priors.gaussian import second_moment
from tests.literal import db, draw


def errors(estimate, b, modulation):
    return int(bd.symbol_errors(estimate.X, b.X, modulation, len(b.pilots))[0].sum())


@pytest.mark.parametrize(
    ("sizes", "design", "snr_db", "share"),
    [
        ({"T": 16}, "dft", 12, 0.45),
        ({"T": 16, "modulation": "64qam"}, "random", 3, 0.45),
        ({"T": 12, "K": 16, "modulation": "16qam", "pilot_rows": 2}, "random", 0, 0.75),
        ({"T": 12, "modulation": "16psk", "fresh_symbols": True}, "random", 2, 0.6),
    ],
    ids=str,
)
def test_all_rows_give_a_better_reference_than_the_pilots(sizes, design, snr_db, share):
    s = bd.System(**sizes)
    b = bd.Simulator(s, design, snr_db=snr_db, batch_size=150)[0]
    plain, decided = (bd.Tucker(decide=decide, modulation=s.modulation)(*b[:3]) for decide in (False, True))
    assert errors(decided, b, s.modulation) < share * errors(plain, b, s.modulation)
    assert db(bd.cascade_nmse(decided, b, b.design)) < db(bd.cascade_nmse(plain, b, b.design)) - 0.1
    assert (decided.X[..., : s.pilot_rows, :] == b.pilots).all()


def test_the_wrong_alphabet_and_a_stream_in_the_noise_are_told_apart():
    b = draw(bd.System(modulation="16qam", T=12), snr_db=30)
    with pytest.warns(bd.BdrisWarning, match="far from 64psk"):
        bd.Tucker(decide=True)(*b[:4])
    b = draw(bd.System(T=12), "dft", 20, stream_gains_db=[0, -50])
    with pytest.warns(bd.BdrisWarning) as said:
        bd.Tucker(decide=True, max_sweeps=50)(*b[:4])
    assert "Stream 2 is lost in the noise" in str(said[-1].message)


def knows_three_paths():
    _, _, _, _, H, G, _ = bd.Simulator(channel=bd.Geometric(), batch_size=1500, split="train")[0]
    moments = (second_moment(x[:1200], x[1200:]) for x in (H, G[:, 0]))
    return bd.Tucker(layers=6, priors=dict(zip("HG", map(bd.GaussianPrior, moments), strict=True)))


@pytest.mark.filterwarnings("ignore::bdris_torch.BdrisWarning")
@pytest.mark.parametrize(
    ("make", "modulation", "link"),
    [
        (lambda: bd.Tucker(ridge=1), "16qam", {"snr_db": -8}),
        (lambda: bd.Tucker(decide=True), "64psk", {"snr_db": 8}),
        (lambda: bd.Tucker(decide=True, ridge=1, modulation="16qam"), "16qam", {"snr_db": -5}),
        (knows_three_paths, "16qam", {"snr_db": -3, "channel": bd.Geometric()}),
    ],
)
def test_likelihood_ratios_predict_their_own_error_rate(make, modulation, link):
    b, alphabet = (
        bd.Simulator(bd.System(modulation=modulation), batch_size=200, **link)[0],
        bd.Constellation(modulation),
    )
    ratios = bd.llr(make()(*b[:4]), b.design, modulation)
    wrong = (ratios < 0) != alphabet.to_bits(alphabet.decide(b.X[:, 1:])).bool()
    assert 0.55 < torch.sigmoid(-ratios.abs()).mean() / wrong.double().mean() < 1.5


def test_likelihood_ratios_that_would_be_too_sure_say_so():
    b = draw(snr_db=40)
    with pytest.warns(bd.BdrisWarning, match="PAKRON"):
        bd.llr(bd.Pakron()(*b[:4]), b.design, "64psk")
    with pytest.warns(bd.BdrisWarning, match="residual of 3 trial"):
        bd.llr(bd.Tucker(layers=0)(*b[:4]), b.design, "64psk")
