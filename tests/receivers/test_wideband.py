"""`Wideband` against each subcarrier alone, on signals that NumPy makes from the model's equation."""

import math
import warnings
from dataclasses import replace

import numpy as np
import pytest
import torch

import bdris_torch as bd
from bdris_torch.solvers.delay_filter import DelayFilter

SIZES = bd.System(N=8, Q=2, K=16, M_R=3)
BAND = replace(SIZES, subcarriers=32, spacing_hz=120e3)
DESIGN = bd.make_design("dft", SIZES)


def link(snr_db, F=32, G_delays=(0, 0.004, 0.02), G_gains=(1, 0.6, 0.3), trials=2, seed=0):
    """Delays are in units of 1 / spacing. None gives independent subcarriers."""
    rng = np.random.default_rng(seed)

    def normal(*shape):
        return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / 2**0.5

    def response(delays, gains, *shape):
        if G_delays is None:
            return normal(trials, F, *shape)
        waves = np.exp(-2j * np.pi * np.outer(np.arange(F), delays)) * gains / np.linalg.norm(gains)
        return np.einsum("fp,bp...->bf...", waves, normal(trials, len(delays), *shape))

    H, G = response((0, 0.011), (1, 0.5), 3, 8), response(G_delays, G_gains, 2, 8, 2)
    X = np.exp(2j * np.pi * rng.integers(64, size=(trials, F, 4, 2)) / 64)
    X[:, :, 0] = 1
    Y = np.einsum("bfra,kan,bfinm,km,bftm->bfikrt", H, DESIGN.scattering.numpy(), G, DESIGN.W.numpy(), X, optimize=True)
    noise_var = 16 / 10 ** (snr_db / 10)
    Y, H, G, X = (torch.tensor(x, dtype=torch.complex64) for x in (Y + noise_var**0.5 * normal(*Y.shape), H, G, X))
    return bd.Batch(Y, DESIGN, torch.ones(1, 2), torch.tensor(noise_var), H, G, X)


def error_db(estimate, truth, used=slice(None)):
    ours, true = (bd.cascade(x.H, x.G, truth.design)[:, used] for x in (estimate, truth))
    return 10 * math.log10((ours - true).detach().abs().square().sum() / true.abs().square().sum())


def gain_db(truth, receiver=None, arguments=4, used=slice(None), **options):
    receiver = receiver or bd.Tucker(ridge=1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bd.BdrisWarning)
        alone = receiver(*truth[:arguments])
    joined = bd.Wideband(receiver, **options)(*truth[:arguments])
    return error_db(alone, truth, used) - error_db(joined, truth, used)


@pytest.mark.parametrize("snr_db", [0, 60])
@pytest.mark.parametrize(
    "paths",
    [{}, {"G_delays": (0, 0.004, 0.7313), "G_gains": (1, 0.6, 0.05)}, {"G_delays": (-0.2871, -0.283, -0.267)}],
    ids=["plain", "a late echo", "a timing offset"],
)
def test_joining_gains_at_every_snr(paths, snr_db):
    assert gain_db(link(snr_db, **paths)) > 5


@pytest.mark.parametrize(("snr_db", "filling"), [(60, 0), (60, 1), (5, 1), (20, math.nan)])
def test_unused_subcarriers_are_left_out_and_marked(snr_db, filling):
    truth, used = link(snr_db), torch.ones(32, dtype=torch.bool)
    used[[0, 1, 2, 16, 30, 31]] = False
    noise = torch.randn(truth.Y.shape, dtype=torch.complex64, generator=torch.Generator().manual_seed(0))
    truth = truth._replace(Y=truth.Y.where(used.view(-1, 1, 1, 1, 1), filling * truth.noise_var.sqrt() * noise))
    assert gain_db(truth, arguments=3, used=used) > 6
    estimate = bd.Wideband(bd.Tucker())(truth.Y, DESIGN)
    assert (estimate.failed == ~used).all()
    assert not estimate.G[:, ~used].any()
    assert not bd.llr(estimate, DESIGN, "64psk")[:, ~used].any()


def test_an_interferer_spoils_only_its_own_subcarrier():
    truth, others = link(30), torch.arange(32) != 9
    truth.Y[:, 9] += 20 * torch.randn(
        truth.Y[:, 9].shape, dtype=torch.cfloat, generator=torch.Generator().manual_seed(0)
    )
    with pytest.warns(bd.BdrisWarning, match="fits 2 of 64 subcarrier"):
        assert gain_db(truth, used=others) > 6


@pytest.mark.parametrize(("snr_db", "ridge", "arguments"), [(0, 1, 4), (0, 1, 2), (20, 0, 2)])
def test_independent_subcarriers_lose_nothing(snr_db, ridge, arguments):
    assert gain_db(link(snr_db, G_delays=None), bd.Tucker(ridge=ridge), arguments) > -0.15


def test_the_urban_paths_gain_about_what_the_manual_says(external_data):
    file = external_data / "umi-3.5ghz" / "paths.npz"
    if not file.exists():
        pytest.skip("the outside data hold no paths")
    system = bd.System(subcarriers=64, spacing_hz=120e3)
    batch = bd.Simulator(system, "dft", bd.Bank(*bd.read_bank(file)), batch_size=4)[0]
    assert gain_db(batch, arguments=2) > 7.6


def test_a_long_band_has_no_seams_between_its_windows():
    truth = link(40, F=100, trials=1)
    estimate = bd.Wideband(bd.Tucker(), window=32)(*truth[:4])
    alone = error_db(bd.Tucker()(*truth[:4]), truth)
    assert max(error_db(estimate, truth, slice(f, f + 2)) for f in range(4, 96, 2)) < alone - 4


def test_the_filter_comes_within_3_db_of_the_wiener_filter_that_knows_the_delays():
    generator = torch.Generator().manual_seed(0)
    waves = torch.exp(-2j * torch.pi * torch.arange(32.0).outer(torch.tensor([0.013, 0.2, 0.61])))
    clean = waves @ torch.randn(3, 256, dtype=torch.cfloat, generator=generator)
    noisy = clean + 0.1 * torch.randn(32, 256, dtype=torch.cfloat, generator=generator)
    R = waves @ waves.mH
    best = R @ torch.linalg.solve(R + 0.01 * torch.eye(32), noisy)
    links = noisy.view(1, 32, 1, 64, 4, 1)
    ours = DelayFilter(64)(links, torch.full(links.shape, 0.01)).view(32, 256)
    assert 0.95 < (ours - clean).norm() ** 2 / (best - clean).norm() ** 2 < 2


CASES = {
    "a design for each trial": {"design": "random"},
    "any matrix": {"design": "reciprocal", "system": replace(BAND, K=24)},
    "calibration": {"cal_blocks": 4},
    "fresh symbols": {"system": replace(BAND, fresh_symbols=True)},
    "two slots of bpsk": {"system": replace(BAND, T=2, modulation="bpsk")},
    "a line of sight": {"channel": bd.Geometric(paths=1)},
    "a weak user": {"system": replace(BAND, users=2), "user_gains_db": [0, -20]},
}


@pytest.mark.parametrize("case", CASES)
def test_it_gains_on_any_link(case):
    batch = bd.Simulator(**{"system": BAND, "design": "dft", "snr_db": 20, "batch_size": 2} | CASES[case])[0]
    assert gain_db(batch, arguments=3) > 6


def test_each_subcarrier_may_have_its_own_matrices():
    C = (0.3 + 2 * torch.rand(24, 8, 8, generator=torch.Generator().manual_seed(0))) * 1e-12
    C = (C.triu() + C.triu(1).mT) * torch.block_diag(*[torch.ones(4, 4)] * 2)
    system = replace(BAND, K=24, spacing_hz=1e6)
    Theta, W = bd.Varactors().scattering(C, 3e9 + system.frequencies), bd.make_design("random_fixed", system).W
    channel = bd.Rayleigh(delay_spread_s=5e-9)
    batch = bd.Simulator(system, bd.Design.from_scattering(Theta, W), channel, snr_db=40, batch_size=1)[0]
    assert gain_db(batch) > 4
    with pytest.warns(bd.BdrisWarning, match="badly"):
        bd.Wideband(bd.Tucker())(batch.Y, bd.Design.from_scattering(Theta[16], W), noise_var=batch.noise_var)


@pytest.mark.parametrize("fresh_symbols", [False, "block"])
def test_a_direct_path_and_offsets_are_joined_too(fresh_symbols):
    system = replace(BAND, K=32, T=6, users=2, modulation="qpsk", fresh_symbols=fresh_symbols)
    link = {"direct_link": bd.DirectLink(off_blocks=0), "offsets": bd.FrequencyOffsets(largest=2)}
    batch = bd.Simulator(system, "random_fixed", snr_db=15, batch_size=1, **link)[0]
    inner = (bd.DataAided if fresh_symbols else bd.Tucker)(ridge=1, direct=True, offsets=True, modulation="qpsk")
    alone, joined = inner(*batch[:4]), bd.Wideband(inner)(*batch[:4])
    assert error_db(joined, batch) < error_db(alone, batch) - 6
    assert (joined.D - batch.D).norm() < 0.6 * (alone.D - batch.D).norm()
    assert (joined.offsets - batch.offsets).norm() < 0.5 * (alone.offsets - batch.offsets).norm()
    bits = bd.Constellation("qpsk").to_bits(bd.Constellation("qpsk").decide(batch.X[..., 1:, :]))
    assert ((bd.llr(joined, batch.design, "qpsk") < 0) != bits).float().mean() < 0.005


@pytest.mark.parametrize("fresh_symbols", [False, "block"])
def test_likelihood_ratios_predict_the_errors(fresh_symbols):
    name = "qpsk" if fresh_symbols else "64psk"
    system = replace(BAND, T=8, modulation=name, fresh_symbols=fresh_symbols)
    batch = bd.Simulator(system, "dft", snr_db=5, batch_size=1 if fresh_symbols else 8)[0]
    inner = bd.DataAided(modulation=name) if fresh_symbols else bd.Tucker(ridge=1)
    ratios = bd.llr(bd.Wideband(inner)(*batch[:4]), batch.design, name)
    bits = bd.Constellation(name).to_bits(bd.Constellation(name).decide(batch.X[..., 1:, :]))
    assert ((ratios < 0) != bits).float().mean() == pytest.approx(float((-ratios.abs()).sigmoid().mean()), rel=0.15)


@pytest.mark.parametrize("offsets", [False, True])
def test_a_decoders_ratios_reach_their_own_symbols_and_are_not_handed_back(offsets):
    system = replace(BAND, subcarriers=4, modulation="qpsk", fresh_symbols="block")
    batch, alphabet = bd.Simulator(system, "random_fixed", snr_db=5, batch_size=1)[0], bd.Constellation("qpsk")
    sure = 20.0 * (1 - 2 * alphabet.to_bits(alphabet.decide(batch.X[..., 1:, :])))
    receiver = bd.Wideband(bd.DataAided(modulation="qpsk", layers=1, offsets=offsets), rounds=1)
    estimate = receiver(*batch[:4], prior_llr=sure)
    assert not bd.symbol_errors(estimate.X, batch.X, "qpsk")[0].any()
    assert 0.005 < (bd.llr(estimate, batch.design, "qpsk") * sure < 0).float().mean() < 0.15


class Average(torch.nn.Module):
    """A user's filter: a learned step towards the mean of the band."""

    def __init__(self):
        super().__init__()
        self.weight = torch.nn.Parameter(torch.tensor(0.0))

    def forward(self, links, variance):
        assert links.shape == variance.shape == (2, 32, 2, 16, 3, 2)
        return links + self.weight * (links.mean(1, keepdim=True) - links)


def test_a_network_that_starts_badly_still_gets_a_gradient():
    truth, net = link(20), Average()
    torch.nn.init.constant_(net.weight, 5.0)
    estimate = bd.Wideband(bd.Tucker(layers=1), rounds=1, filter=net)(*truth[:4])
    bd.cascade_nmse(estimate, truth, DESIGN, band=True).sum().backward()
    assert net.weight.grad > 0


def test_a_network_takes_the_place_of_the_filter_and_learns():
    flat = bd.Simulator(BAND, "dft", bd.Rayleigh(delay_spread_s=0), batch_size=2)
    receiver = bd.Wideband(bd.Tucker(layers=2, ridge=1), rounds=1, filter=Average())
    optimizer = torch.optim.Adam(receiver.parameters(), lr=0.2)
    for index in range(5):
        batch = flat[index]
        optimizer.zero_grad()
        bd.cascade_nmse(receiver(*batch[:4]), batch, batch.design).mean().log().backward()
        optimizer.step()
    assert gain_db(flat[9], receiver.receiver, filter=receiver.filter) > 10
    assert abs(gain_db(flat[9], receiver.receiver, filter=Average())) < 0.3


@pytest.mark.parametrize("fresh_symbols", [False, "block"])
def test_the_gradient_at_fixed_depth_is_that_of_finite_differences(fresh_symbols):
    system = bd.System(N=4, Q=2, K=8, M_R=2, modulation="qpsk", fresh_symbols=fresh_symbols)
    system = replace(system, subcarriers=6, spacing_hz=1e6)
    batch = bd.Simulator(system, "random_fixed", snr_db=15, batch_size=1, dtype=torch.complex128)[0]
    batch.Y[:, 2] = 0
    inner = bd.DataAided(layers=1, modulation="qpsk") if fresh_symbols else bd.Tucker(layers=2)
    generator = torch.Generator().manual_seed(0)
    along_Y = torch.randn(batch.Y.shape, dtype=torch.complex128, generator=generator) * (batch.Y != 0)
    along_P = torch.randn(batch.design.P.shape, dtype=torch.complex128, generator=generator)

    def loss(step):
        design = bd.Design(batch.design.P + 0.1 * step * along_P, batch.design.W, batch.design.S)
        estimate = bd.Wideband(inner, window=4)(batch.Y + step * along_Y, design)
        return bd.cascade_nmse(estimate, batch, batch.design).sum() + (estimate.X - batch.X).abs().square().mean()

    step = torch.zeros((), dtype=torch.float64, requires_grad=True)
    (slope,) = torch.autograd.grad(loss(step), step)
    assert float(slope) == pytest.approx(float(loss(1e-6) - loss(-1e-6)) / 2e-6, rel=2e-2)


def test_trials_do_not_see_each_other_or_the_scale():
    truth, receiver = link(20, F=8), bd.Wideband(bd.Tucker(layers=2, ridge=1))
    together = receiver(torch.stack([truth.Y[0] * 1e-15, truth.Y[1], truth.Y[1] * 0]), DESIGN)
    single = receiver(truth.Y[0], DESIGN)
    ours = bd.cascade(together.H[0], together.G[0], DESIGN) * 1e15
    torch.testing.assert_close(ours, bd.cascade(single.H, single.G, DESIGN), atol=2e-3, rtol=0)
    assert together.failed.tolist() == [[False] * 8, [False] * 8, [True] * 8]


@pytest.mark.parametrize("layers", [0, 1, 4])
def test_a_truncated_receiver_with_a_prior_for_each_layer_is_the_shallower_one(layers):
    truth, identity = link(20, F=4), torch.nn.Identity()
    deep = bd.Tucker(layers=3, ridge=1, priors={"G": [identity, None, identity]})
    ours, expected = (
        bd.Wideband(one)(*truth[:4]) for one in (deep.truncated(layers), bd.Tucker(layers=layers, ridge=1))
    )
    assert error_db(ours, truth) == pytest.approx(error_db(expected, truth), abs=0.01)


def test_refusals_name_the_cause():
    with pytest.raises(bd.BdrisError, match="neural prior denoises H, G or the cascade"):
        bd.Wideband(bd.Tucker(layers=1), filter="neural")(link(10, F=2).Y, DESIGN)
    with pytest.raises(bd.BdrisError, match="cannot act on the links"):
        bd.Wideband(bd.Tucker(), filter="gaussian")
    with pytest.raises(bd.BdrisError, match="cannot go round a Pakron"):
        bd.Wideband(bd.Pakron())
    with pytest.raises(bd.BdrisError, match="no axis of subcarriers"):
        bd.Wideband(bd.Tucker())(link(10).Y[0, 0], DESIGN)
    with pytest.raises(bd.BdrisError, match="rounds"):
        bd.Wideband(bd.Tucker(), rounds=0)
    with pytest.raises(bd.BdrisError, match="same shape"):
        bd.Wideband(bd.Tucker(), filter=torch.nn.Flatten())(link(10, F=4).Y, DESIGN)
