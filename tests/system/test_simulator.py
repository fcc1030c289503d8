from dataclasses import replace

import numpy as np
import pytest
import torch

import bdris_torch as bd
from tests import literal
from tests.literal import NO_NOISE, SMALL, db, draw, error_db


@pytest.mark.parametrize("Q", [1, 2, 6])
@pytest.mark.parametrize("design", ["random", "random_fixed", "dft", "chirp"])
def test_the_signal_is_the_papers(design, Q):
    b = draw(replace(SMALL, Q=Q), design, NO_NOISE)
    P, S = b.design.P.expand(3, -1, -1)[1].numpy(), b.design.S.numpy()
    truth = (x[1].numpy() for x in (b.H, b.G, b.X))
    np.testing.assert_allclose(
        b.Y[1], literal.signal(*truth, [S @ np.diag(p) for p in P], b.design.W.numpy()), atol=1e-12
    )


@pytest.mark.parametrize("S0", ["dft", "identity", "random"])
def test_a_calibrated_surface_stays_unitary_and_group_connected(S0):
    plain = bd.make_design("random", SMALL, S0=S0)
    design = bd.calibrated(plain, groups=2, blocks=3)
    theta = design.scattering
    assert theta.shape == (16, 6, 6)
    torch.testing.assert_close(theta[:13], plain.scattering)
    torch.testing.assert_close(theta @ theta.mH, torch.eye(6).to(theta).expand_as(theta))
    assert not theta[:, :3, 3:].any()
    assert not theta[:, 3:, :3].any()
    b = draw(SMALL, design, NO_NOISE)
    np.testing.assert_allclose(b.Y[0], literal.signal(*(x.numpy() for x in (b.H[0], b.G[0], b.X[0], theta, design.W))))


def test_the_named_designs_follow_their_formulas():
    k, n, m = np.arange(13)[:, None], np.arange(6), np.arange(2)
    dft, chirp, random = (bd.make_design(name, SMALL) for name in ("dft", "chirp", "random"))
    psi = literal.psi_of(dft.P.numpy(), dft.W.numpy())
    np.testing.assert_allclose(psi.conj().T @ psi, 13 * np.eye(12), atol=1e-12)
    np.testing.assert_allclose(chirp.P, np.exp(2j * np.pi * k * n / 13))
    np.testing.assert_allclose(chirp.W, np.exp(1j * np.pi * k**2 * m / 13))
    np.testing.assert_allclose(random.W, np.fft.fft(np.eye(13))[:, :2])


def test_snr_is_signal_power_over_noise_power():
    clean, noisy = (draw(snr_db=snr, trials=4000) for snr in (NO_NOISE, 7))
    assert db(clean.Y.abs().square()) - db((noisy.Y - clean.Y).abs().square()) == pytest.approx(7, abs=0.1)
    assert noisy.noise_var[0] == pytest.approx(12 / 10**0.7)
    own = draw(snr_db=7, trials=4000, noise="per_trial")
    torch.testing.assert_close(clean.Y.abs().square().mean((1, 2, 3, 4)) / 10**0.7, own.noise_var)


def test_a_range_of_snr_is_covered():
    snr_db = 10 * (12 / draw(snr_db=(0, 20), trials=500).noise_var).log10()
    assert 0 <= snr_db.min() < 1
    assert 19 < snr_db.max() <= 20


def test_trials_follow_from_seed_split_and_index_alone():
    simulator = bd.Simulator(SMALL, batch_size=4)
    first = simulator[2]
    torch.manual_seed(123)
    assert torch.equal(simulator[2].Y, first.Y)
    for other in (
        simulator[3],
        replace(simulator, seed=1)[2],
        replace(simulator, seed=2**32)[2],
        replace(simulator, split="train")[2],
    ):
        assert not torch.allclose(other.H, first.H)
    same = replace(simulator, design="dft", snr_db=0, dtype=torch.complex128)[2]
    assert torch.equal(same.H.to(first.H), first.H)
    torch.testing.assert_close(same.X.to(first.X), first.X)


def test_the_signal_is_differentiable_in_the_design():
    system = bd.System(N=2, M_R=1, I=1, K=3, T=2, Q=1)
    simulator, design = bd.Simulator(system, batch_size=2, dtype=torch.complex128), bd.make_design("random", system)
    inputs = design.P.requires_grad_(), design.W.requires_grad_()
    assert torch.autograd.gradcheck(lambda P, W: simulator.draw(0, bd.Design(P, W)).Y, inputs)


def test_a_direct_link_ruins_the_estimate_until_it_is_subtracted():
    left_in, removed = (draw(snr_db=NO_NOISE, direct_link=bd.DirectLink(off_blocks=count)) for count in (0, 2))
    assert error_db(bd.Tucker(), left_in) > -15
    torch.testing.assert_close(removed.Y, draw(snr_db=NO_NOISE).Y)


def test_subtraction_adds_the_noise_that_theory_gives():
    clean, noisy = draw(snr_db=NO_NOISE, trials=1000), draw(trials=1000, direct_link=bd.DirectLink(off_blocks=4))
    assert (noisy.Y - clean.Y).abs().square().mean() / noisy.noise_var[0] == pytest.approx(1 + 2 / 4, rel=0.02)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: bd.System(Q=3), r"take Q from \[1, 2, 4, 8, 16\]"),
        (lambda: bd.System(K=0), "K is 0"),
        (lambda: bd.System(N=16.5), "whole number"),
        (lambda: bd.System(N=8192, K=65536), "Reduce N"),
        (lambda: bd.make_design("dft", bd.System(K=31)), "K ≥ M_T·N = 32"),
        (lambda: bd.make_design("chrip"), "Did you mean 'chirp'"),
        (lambda: bd.Design(torch.ones(4, 3), torch.ones(2, 4)), "Transpose"),
        (lambda: bd.Design(torch.ones(4, 3), torch.ones(4, 2), torch.eye(2)), r"must be \(3, 3\)"),
        (lambda: bd.calibrated(bd.make_design("dft"), 8), "own number of groups"),
        (lambda: bd.calibrated(bd.make_design("dft"), 16), "needs no calibration"),
        (lambda: bd.Simulator(SMALL, bd.make_design("dft"))[0], "system.K=32"),
        (lambda: bd.Simulator(snr_db=float("nan")), "snr_db is nan"),
    ],
)
def test_mistakes_are_explained(make, message):
    with pytest.raises(bd.BdrisError, match=message):
        make()


def test_a_batch_moves_as_a_whole():
    simulator = bd.Simulator(SMALL, cal_blocks=2, batch_size=2)
    moved, double = simulator[0].to(torch.complex128), replace(simulator, dtype=torch.complex128)[0]
    assert (moved.design.S_cal.dtype, moved.noise_var.dtype) == (torch.complex128, torch.float64)
    torch.testing.assert_close(moved.Y, double.Y, atol=1e-4, rtol=0)
    assert all(part.is_meta for part in (*moved.to("meta")[2:], moved.to("meta").design.P))


@pytest.mark.parametrize("workers", [0, 2])
def test_a_data_loader_yields_the_simulators_batches(workers):
    simulator = bd.Simulator(SMALL, batch_size=2, batches=3)
    loaded = list(torch.utils.data.DataLoader(simulator, batch_size=None, num_workers=workers))
    assert len(loaded) == len(list(simulator)) == 3
    assert torch.equal(loaded[2].Y, simulator[2].Y)
    assert torch.equal(loaded[2].design.P, simulator[2].design.P)
    endless = torch.utils.data.DataLoader(replace(simulator, batches=None), batch_size=None)
    assert torch.equal(next(iter(endless)).Y, loaded[0].Y)


def test_a_simulator_first_used_for_inference_can_then_train():
    truth = draw()
    simulator = bd.Simulator(SMALL, "chirp", bd.Bank(truth.H, truth.G[:, 0]), batch_size=2)
    with torch.inference_mode():
        simulator[0]
    batch, receiver = simulator[1], bd.Tucker(layers=1, learn=["step"])
    bd.cascade_nmse(receiver(*batch[:4]), batch, batch.design.S).sum().backward()
    assert receiver.learned["step"].grad.abs().sum() > 0


def test_a_design_that_learns_is_read_afresh():
    design = bd.make_design("chirp", SMALL)
    design.P.requires_grad_()
    simulator = bd.Simulator(SMALL, design, snr_db=NO_NOISE, batch_size=2)
    before = simulator[0].Y
    design.P.detach().mul_(2)
    torch.testing.assert_close(simulator[0].Y, 2 * before)


@pytest.mark.parametrize("channel", [bd.Geometric(), bd.Rician(spatial_correlation=0.5)])
def test_autocast_changes_no_draw(channel):
    simulator = bd.Simulator(SMALL, channel=channel, impairments=bd.Impairments(coupling=0.2), batch_size=2)
    with torch.autocast("cpu"):
        Y = simulator[0].Y
    assert torch.equal(Y, simulator[0].Y)


def test_stream_gains_scale_the_true_channel_and_move_no_draw():
    equal, unequal = draw(), draw(stream_gains_db=[0, -20])
    torch.testing.assert_close(unequal.G, equal.G * torch.tensor([1, 0.1], dtype=torch.float64))
    noise = unequal.Y - draw(snr_db=NO_NOISE, stream_gains_db=np.array([0, -20])).Y
    torch.testing.assert_close(noise, equal.Y - draw(snr_db=NO_NOISE).Y)
    with pytest.raises(bd.BdrisError, match="M_T=2 gains"):
        draw(stream_gains_db=[0])


def test_the_cascade_is_the_channel_through_each_element():
    b = draw()
    expected = np.einsum("brn,nk,bikm->birkm", b.H, b.design.S, b.G)
    np.testing.assert_allclose(bd.cascade(b.H.numpy(), b.G, b.design.S), expected, atol=1e-12)
