"""New symbols in every block: the receiver, its likelihood ratios and its bound."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.optimize import brentq

import bdris_torch as bd
from benchmarks.posterior_mean import posterior_mean_nmse
from tests.literal import NO_NOISE, SMALL, assert_right_gradients, db, draw

BLOCKS = replace(SMALL, fresh_symbols="block", modulation="qpsk")
PAPER = bd.System(T=14, modulation="qpsk", fresh_symbols="block")


def paper(snr_db=10, trials=20, design="dft", options=None, **changes):
    return draw(replace(PAPER, **changes), design, snr_db, trials, torch.complex64, **options or {})


def receive(batch, modulation="qpsk", noise_var=None, initial=None, prior_llr=None, **options):
    receiver = bd.DataAided(modulation=modulation, **options)
    return receiver(batch.Y, batch.design, batch.pilots, noise_var, initial=initial, prior_llr=prior_llr)


def error_db(estimate, batch):
    return db(bd.cascade_nmse(estimate, batch, batch.design))


def bound_db(batch):
    link = {"pilot_rows": batch.X.shape[-2], "D": batch.D, "offsets": batch.offsets}
    return db(bd.crb(batch.H, batch.G, batch.X, batch.design, batch.noise_var, **link))


def bits_of(batch, modulation):
    alphabet = bd.Constellation(modulation)
    return alphabet.to_bits(alphabet.decide(batch.X[..., len(batch.pilots) :, :]))


@pytest.mark.parametrize(
    ("design", "changes", "options"),
    [
        ("random", {}, {}),
        ("dft", {"pilot_rows": 2, "modulation": "16qam"}, {}),
        ("reciprocal", {"modulation": "8psk"}, {}),
        ("symmetric_random", {"M_T": 1}, {}),
        ("tree", {"K": 24}, {}),
        ("random_fixed", {}, {"cal_blocks": 3}),
    ],
)
def test_any_design_comes_near_the_bound_with_every_symbol_known(design, changes, options):
    system = replace(BLOCKS, **changes)
    batch = draw(system, design, 25, trials=12, **options)
    estimate = receive(batch, system.modulation)
    assert abs(error_db(estimate, batch) - bound_db(batch)) < 0.8
    assert estimate.X.shape == batch.X.shape
    assert estimate.converged.all()
    assert not estimate.bad_fit.any()
    assert 0.9 < (estimate.noise_var / batch.noise_var).mean() < 1.1


@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
@pytest.mark.parametrize("modulation", ["qpsk", "64qam"])
def test_planted_factors_are_recovered_without_noise(modulation, dtype):
    batch = draw(replace(BLOCKS, modulation=modulation), snr_db=NO_NOISE, dtype=dtype)
    estimate = receive(batch, modulation)
    assert error_db(estimate, batch) < (-80 if dtype == torch.complex64 else -200)
    torch.testing.assert_close(estimate.X, batch.X, atol=1e-4, rtol=0)
    assert not estimate.bad_fit.any()


def test_the_data_gain_ten_decibels_over_the_known_row_and_err_as_with_the_true_channels():
    batch = paper(trials=40)
    estimate, alone = receive(batch), bd.Tucker(ridge=1)(batch.Y[..., :1], batch.design)
    assert error_db(estimate, batch) < min(error_db(alone, batch) - 10.5, bound_db(batch) + 0.4)

    points = bd.Constellation("qpsk").points(batch.Y)
    pairs = torch.cartesian_prod(points, points)
    links = torch.einsum("zra,kab,zibm,km->zikrm", batch.H, batch.design.scattering, batch.G, batch.design.W)
    nearest = pairs[(batch.Y.unsqueeze(-1) - (links @ pairs.T).unsqueeze(-2)).abs().square().sum(3).argmin(-1)]
    ours, ideal = (bd.symbol_errors(X, batch.X, "qpsk")[0].sum() for X in (estimate.X, nearest))
    assert 100 < ideal < ours < 1.2 * ideal


def test_at_five_decibels_not_even_the_posterior_mean_does_better():
    batch = paper(5, 8)
    best = db(posterior_mean_nmse(batch, sweeps=100))
    assert abs(error_db(receive(batch), batch) - best) < 0.1
    assert best > bound_db(batch) + 0.4


@pytest.mark.parametrize(("users", "M_R", "modulation", "snr_db"), [(4, 8, "qpsk", 10), (8, 16, "64qam", 25)])
def test_many_users_come_within_a_decibel_of_the_bound(users, M_R, modulation, snr_db):
    batch = paper(snr_db, 2, M_T=users, users=users, M_R=M_R, K=16 * users, T=8, modulation=modulation)
    assert error_db(receive(batch, modulation), batch) < bound_db(batch) + 1


@pytest.mark.parametrize("direct", [False, True])
def test_the_bound_is_that_of_an_autograd_jacobian(direct):
    batch = draw(BLOCKS, "reciprocal", trials=1)
    H, G, design = batch.H[0], batch.G[0], batch.design
    D = torch.zeros(BLOCKS.I, 1, BLOCKS.M_R, BLOCKS.M_T, dtype=H.dtype)
    sizes = [x.numel() for x in (H, G, D)]

    def model(step):
        h, g, d = (x + part.view(x.shape) for x, part in zip((H, G, D), step.split(sizes), strict=True))
        channels = torch.einsum("ra,kab,ibm->ikrm", h, design.scattering, g) + direct * d
        Y = torch.einsum("ikrm,km,iktm->ikrt", channels, design.W, batch.X[0])
        return torch.view_as_real(Y.flatten()), torch.view_as_real(bd.cascade(h, g, design).flatten())

    pairs = torch.func.jacfwd(model)(torch.zeros(sum(sizes), dtype=torch.float64))
    J, C = (torch.complex(x[:, 0], x[:, 1]) for x in pairs)
    error = (C @ torch.linalg.pinv(J.mH @ J, rtol=1e-10, hermitian=True) @ C.mH).trace().real * batch.noise_var
    expected = db(error / bd.cascade(H, G, design).abs().square().sum())
    assert bound_db(batch._replace(D=D[None, :, 0] if direct else None)) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(
    ("gain_db", "largest", "changes"),
    [(20, None, {}), (None, 3, {"modulation": "16qam"}), (0, 3, {"pilot_rows": 2}), (0, 2, {"M_T": 4, "K": 96})],
)
def test_a_direct_path_and_offsets_are_estimated_with_the_channels(gain_db, largest, changes):
    link = {
        "direct_link": None if gain_db is None else bd.DirectLink(gain_db=gain_db, off_blocks=0),
        "offsets": largest and bd.FrequencyOffsets(largest=largest),
    }
    batch = paper(18, 4, "random_fixed", link, **{"K": 48, "T": 8, "users": 2} | changes)
    options = {"direct": gain_db is not None, "offsets": largest is not None}
    estimate = receive(batch, changes.get("modulation", "qpsk"), **options)
    assert error_db(estimate, batch) < bound_db(batch) + 0.7
    assert not estimate.bad_fit.any()
    assert (estimate.X - batch.X).abs().square().mean() < 0.005
    if gain_db is not None:
        assert db((estimate.D - batch.D).abs().square() / batch.D.abs().square().mean()) < -35 - gain_db
    if largest:
        assert (estimate.offsets - batch.offsets).abs().max() * batch.design.K * 8 < 0.03
    with pytest.warns(bd.BdrisWarning):
        assert receive(batch, changes.get("modulation", "qpsk"), max_sweeps=5).bad_fit.any()


def test_offsets_leave_the_ratios_calibrated_and_survive_a_second_call():
    batch = paper(4, 8, "random_fixed", {"offsets": bd.FrequencyOffsets(largest=3)}, K=40, users=2)
    first = receive(batch, offsets=True)
    second = receive(
        batch, offsets=True, initial=first, prior_llr=torch.zeros_like(first.llr), layers=1, start_layers=0
    )
    assert error_db(second, batch) == pytest.approx(error_db(first, batch), abs=0.1)
    wrong = (second.llr < 0) != bits_of(batch, "qpsk")
    assert 0.9 < wrong.sum() / torch.sigmoid(-second.llr.abs()).sum() < 1.1


def test_a_layer_is_a_step_of_expectation_maximisation_written_out():
    batch = draw(replace(BLOCKS, I=1, K=20), "random_fixed", 3, trials=1)
    seen = []

    class Watch(torch.nn.Module):
        def forward(self, equations):
            seen.append((equations.value[0], equations.solve()[0], equations.noise_var[0]))
            return equations.solve()

    receive(batch, noise_var=batch.noise_var, layers=1, ridge=0, updates=dict.fromkeys("HXG", Watch()))
    (_, H, _), (old_X, X, noise), (G, new_G, _) = ([x.numpy() for x in step] for step in seen)
    Y = batch.Y[0, 0].numpy() * (noise / float(batch.noise_var)) ** 0.5  # in the receiver's units
    heard = np.einsum("ra,kan,km->krnm", H, batch.design.scattering.numpy(), batch.design.W.numpy())
    links = np.einsum("krnm,nm->krm", heard, G[0])
    points = bd.Constellation("qpsk").points(batch.Y)
    pairs = torch.cartesian_prod(points, points).numpy()
    distances = (abs(Y[..., 1:, None] - (links @ pairs.T)[:, :, None]) ** 2).sum(1)

    # The variance that the detector assumed is read from one symbol, and must then explain all others.
    def posterior(variance):
        p = np.exp(-(distances - distances.min(-1, keepdims=True)) / variance)
        return p / p.sum(-1, keepdims=True)

    variance = brentq(
        lambda v: np.linalg.norm((posterior(v) @ pairs)[0]) - np.linalg.norm(X[0, 0, 1:]), noise, 3 * noise
    )
    p = posterior(variance)
    np.testing.assert_allclose(X[0, :, 1:], p @ pairs, atol=1e-7)
    assert abs(X - old_X).max() > 0.05
    second_moments = 1 + np.einsum("kth,hm,hp->kmp", p, pairs.conj(), pairs)
    matrix = np.einsum("krnm,kmp,krqp->nmqp", heard.conj(), second_moments, heard).reshape(G.size, -1)
    rhs = np.einsum("krnm,ktm,krt->nm", heard.conj(), X[0].conj(), Y)
    np.testing.assert_allclose(new_G.ravel(), np.linalg.solve(matrix, rhs.ravel()), atol=1e-6)


@pytest.mark.parametrize(
    ("modulation", "snr_db", "changes"),
    [("qpsk", 2, {}), ("16qam-3gpp", 10, {}), ("64qam", 18, {}), ("qpsk", 4, {"M_T": 5, "N": 4, "M_R": 6})],
)
def test_likelihood_ratios_predict_the_errors(modulation, snr_db, changes):
    batch = paper(snr_db, 8, modulation=modulation, **changes)
    ratios = bd.llr(receive(batch, modulation), batch.design, modulation)
    wrong, predicted = (ratios < 0) != bits_of(batch, modulation), torch.sigmoid(-ratios.abs())
    for bits in (ratios.abs() < 2, ratios.abs() >= 2):
        assert 0.8 < wrong[bits].sum() / predicted[bits].sum() < 1.3


@pytest.mark.parametrize("detector", ["exact", "ep"])
def test_prior_ratios_help_and_are_taken_out_again(detector):
    batch = paper(0, 10)
    bits = bits_of(batch, "qpsk")
    priors = 4 * (1 - 2 * bits) + 8**0.5 * torch.randn(bits.shape, generator=torch.Generator().manual_seed(0))
    first = receive(batch, detector=detector)
    second = receive(batch, detector=detector, initial=first, prior_llr=priors.flatten(1))
    assert error_db(second, batch) < error_db(first, batch) - 2

    ratios = bd.llr(second, batch.design, "qpsk")
    wrong, misled = (ratios < 0) != bits, (priors < 0) != bits
    assert 0.9 < wrong.sum() / torch.sigmoid(-ratios.abs()).sum() < 1.1
    assert wrong[misled].float().mean() < 1.3 * wrong.float().mean()  # a bit's own prior does not come back


@pytest.mark.parametrize("given", [False, True])
@pytest.mark.parametrize("snr_db", [3, 20])
def test_a_trial_that_locks_onto_a_turned_stream_is_flagged(snr_db, given):
    batch = paper(snr_db, 4)
    G = batch.G.clone()
    G[2:, 0, :, 1] *= 1j
    with pytest.warns(bd.BdrisWarning, match="2 of 4 trial.*locked onto wrong symbols"):
        estimate = receive(batch, noise_var=batch.noise_var if given else None, initial=(batch.H, G, None))
    assert estimate.bad_fit.tolist() == (bd.cascade_nmse(estimate, batch, batch.design) > 0.2).tolist()


def test_sound_trials_of_low_rank_are_not_flagged():
    batch = paper(15, 40, options={"channel": bd.Geometric(paths=2), "stream_gains_db": [0, -10]})
    assert not receive(batch).bad_fit.any()


def test_trials_that_a_line_of_sight_leaves_open_are_flagged():
    batch = paper(20, 8, "chirp", {"channel": bd.Rician(k_factor_db=20)}, K=16, modulation="16qam")
    with pytest.warns(bd.BdrisWarning):
        estimate = receive(batch, "16qam", max_sweeps=30)
    lost = bd.cascade_nmse(estimate, batch, batch.design) > 0.02
    assert (lost & ~estimate.bad_fit).any()
    assert (estimate.bad_fit | estimate.ill_posed)[lost].all()
    sound = receive(paper(10, 30, "chirp", K=16))
    assert not (sound.bad_fit | sound.ill_posed).any()


def test_a_wrong_alphabet_or_design_is_flagged():
    batch = paper(20, 2, modulation="16qam")
    for wrong, modulation in ((batch, "qpsk"), (batch._replace(design=paper(design="chirp").design), "16qam")):
        with pytest.warns(bd.BdrisWarning) as caught:
            assert receive(wrong, modulation, max_sweeps=10).bad_fit.all()
        assert any("check the modulation" in str(warning.message) for warning in caught)


@pytest.mark.parametrize("T", [4, 14])
@pytest.mark.parametrize("receiver", [bd.Tucker, bd.Pakron, bd.GaussNewton])
def test_other_receivers_say_that_they_cannot_fit_this_signal(receiver, T):
    batch = paper(10, 3, T=T)
    with pytest.warns(bd.BdrisWarning) as caught:
        assert receiver(max_sweeps=20)(batch.Y, batch.design).bad_fit.all()
    assert any("only DataAided" in str(warning.message) for warning in caught)


def test_too_few_blocks_are_named_and_more_known_rows_make_up_for_them():
    with pytest.warns(bd.BdrisWarning, match="K=8 blocks the known rows alone.*at least K=14"):
        receive(paper(20, 1, "chirp", K=8), layers=1)
    batch = paper(20, 6, "chirp", K=10, pilot_rows=2)
    assert error_db(receive(batch), batch) < bound_db(batch) + 1


def test_priors_gain_on_the_channels_that_they_describe():
    options = {"channel": bd.Geometric(paths=1)}
    samples, batch = paper(trials=300, options=options | {"split": "train"}), paper(5, 8, options=options)
    priors = {"H": bd.SparsePrior(1), "G": bd.GaussianPrior().fit(samples.G[:, 0], samples.G[:, 1])}
    with_priors = receive(batch, priors=priors, layers=4)
    assert error_db(with_priors, batch) < error_db(receive(batch, layers=4), batch) - 1.5


def test_own_modules_that_change_nothing_leave_the_result_as_it_is():
    class Solve(torch.nn.Module):
        def forward(self, equations):
            return equations.solve()

    batch = draw(BLOCKS, snr_db=5)
    classical = receive(batch, layers=2)
    own = receive(batch, layers=2, updates=dict.fromkeys("HXG", Solve()), priors={"X": torch.nn.Identity()})
    learning = receive(batch, layers=2, learn=["step", "momentum", "ridge", "noise", "sharpness"])
    for estimate in (own, learning):
        torch.testing.assert_close((estimate.G, estimate.X, estimate.llr), (classical.G, classical.X, classical.llr))


def test_an_own_detector_has_the_equations_of_the_symbols():
    class Descend(torch.nn.Module):
        """Zero forcing by steepest descent in each block, and hard decisions."""

        def forward(self, equations):
            x = equations.value
            for _ in range(30):
                slope = equations.rhs - equations.apply(x)
                curvature = (slope.conj() * equations.apply(slope)).real.sum(-1, keepdim=True)
                x = x + slope * slope.abs().square().sum(-1, keepdim=True) / (curvature + 1e-20)
            alphabet = bd.Constellation("qpsk")
            return alphabet.points(x)[alphabet.decide(x)]

    batch = paper(20, 6)
    assert error_db(receive(batch, updates={"X": Descend()}), batch) < bound_db(batch) + 0.6


@pytest.mark.parametrize("detector", ["exact", "ep"])
def test_gradients_match_finite_differences(detector):
    system = bd.System(N=2, Q=1, M_R=3, I=1, K=5, T=3, modulation="qpsk", fresh_symbols="block")
    batch = draw(system, "random_fixed", 3, trials=1)
    learn = ["step", "noise", "sharpness"]
    receiver = bd.DataAided(modulation="qpsk", layers=2, start_layers=1, detector=detector, learn=learn).double()

    def outputs(Y, P, *values):
        named = {f"learned.{name}": value for name, value in zip(learn, values, strict=True)}
        estimate = torch.func.functional_call(receiver, named, (Y, bd.Design(P, batch.design.W), None, batch.noise_var))
        return estimate.G, estimate.llr

    inputs = [x.detach().clone().requires_grad_() for x in (batch.Y, batch.design.P, *map(receiver.learned.get, learn))]
    assert_right_gradients(outputs, inputs, atol=1e-4)
    gradients = torch.autograd.grad(outputs(*inputs)[0].abs().sum(), inputs)
    assert all(gradient.all() for gradient in gradients[2:])


def test_a_trial_does_not_depend_on_its_batch_and_a_broken_one_fails_alone():
    batch = draw(BLOCKS, snr_db=5, trials=6)
    whole = receive(batch)
    batch.Y[1], batch.Y[2, 0, 0] = 0, torch.nan
    with pytest.warns(bd.BdrisWarning, match="2 trial"):
        broken = receive(batch._replace(Y=batch.Y * 1e-9), memory_mb=0.2)
    assert broken.failed.tolist() == [False, True, True, False, False, False]
    assert not broken.llr[1:3].any()
    assert not broken.X[1:3].any()
    torch.testing.assert_close(broken.llr[~broken.failed], whole.llr[~broken.failed])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda b, e: bd.llr(e, b.design, "4qam"), "another alphabet"),
        (lambda b, e: bd.llr(e, b.design, "qpsk", pilot_rows=2), "made with 1"),
        (lambda b, e: bd.llr(bd.Estimate(**vars(e)), b.design, "qpsk"), "Only the estimate that DataAided"),
        (lambda b, e: bd.crb(b.H, b.G, b.X, b.design, 1.0), "pilot_rows=5"),
        (lambda b, e: receive(b, prior_llr=e.llr[..., :1]), "one for each data bit"),
        (lambda b, e: receive(b, prior_llr=e.llr * torch.nan), "NaN"),
        (lambda b, e: receive(b, initial=(None, e.G, e.X)), "both H and G"),
        (lambda b, e: receive(b._replace(Y=b.Y[..., :1])), "no data"),
        (lambda b, e: receive(b, "256qam", detector="exact"), "2\\^16 terms"),
        (lambda b, e: receive(b, learn=["decisions"]), "sharpness"),
        (lambda b, e: receive(b, learn=["noise"]), "needs a depth"),
        (lambda b, e: receive(b, updates={"X": "iterative"}), "cannot be iterative"),
    ],
)
def test_bad_input_is_explained(call, message):
    batch = draw(BLOCKS)
    with pytest.raises(bd.BdrisError, match=message):
        call(batch, receive(batch, layers=0, start_layers=0))


@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
@pytest.mark.parametrize("detector", ["exact", "ep"])
@pytest.mark.parametrize("layers", [None, 3])
def test_a_noise_variance_of_zero_is_taken(dtype, detector, layers):
    system = bd.System(N=8, Q=2, K=24, T=6, modulation="16qam", fresh_symbols="block")
    batch = bd.Simulator(system, "random_fixed", snr_db=float("inf"), batch_size=3, dtype=dtype)[0]
    estimate = receive(batch, "16qam", noise_var=0.0, detector=detector, layers=layers)
    assert error_db(estimate, batch) < -80
