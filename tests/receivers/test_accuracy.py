"""Accuracy against an independent implementation's figures, the bound, and theory."""

from dataclasses import replace

import pytest
import torch

import bdris_torch as bd
from bdris_torch.priors.fitting import second_moment
from bdris_torch.receivers.zero_forcing import zero_forcing
from tests.literal import COMPARISON, NO_NOISE, SMALL, db, draw, error_db

PAPER = bd.System()


def simulate(system=PAPER, design="random", snr_db=20, trials=600, **options):
    return draw(system, design, snr_db, trials, torch.complex64, S0="dft", **options)


@pytest.mark.parametrize(
    ("make", "design", "expected"),
    [
        (bd.Pakron, "random", (-2.7, -14.8, -25.5)),
        (bd.Tucker, "random", (-7.2, -17.8, -27.9)),
        (bd.Tucker, "dft", (-8.8, -19.2, -29.3)),
    ],
)
def test_the_paper_setup_gives_the_reference_figures(make, design, expected):
    measured = [error_db(make(), simulate(design=design, snr_db=snr_db)) for snr_db in (0, 10, 20)]
    assert measured == pytest.approx(expected, abs=0.3)


def test_tucker_reaches_the_bound():
    b = simulate()
    assert error_db(bd.Tucker(), b) == pytest.approx(db(bd.crb(b.H, b.G, b.X, b.design, b.noise_var)), abs=0.3)


@pytest.mark.parametrize("channel", [bd.Rayleigh(), bd.Rayleigh(spatial_correlation=0.95), bd.Geometric(paths=1)])
@pytest.mark.parametrize("snr_db", [10, 50])
def test_the_fast_default_and_the_papers_sweeps_end_in_the_same_place(channel, snr_db):
    batch = simulate(snr_db=snr_db, trials=100, channel=channel)
    assert error_db(bd.Tucker(), batch) == pytest.approx(
        error_db(bd.Tucker(exact=True, start="random"), batch), abs=0.1
    )


@pytest.mark.parametrize(
    "link", [{"channel": bd.Rician(), "snr_db": 25}, {"stream_gains_db": [0, -20], "snr_db": 10}, {"snr_db": 10}]
)
def test_the_shortcuts_stop_within_a_tenth_of_a_db_of_a_far_tighter_tolerance(link):
    batch = bd.Simulator(**link)[0]
    assert error_db(bd.Tucker(), batch) == pytest.approx(error_db(bd.Tucker(tol=1e-8), batch), abs=0.1)


@pytest.mark.parametrize("case", ["a weak column of W", "few equations to spare"])
def test_the_shortcuts_do_not_trust_a_residual_that_says_little(case):
    if case == "a weak column of W":
        link = bd.Simulator(bd.System(K=96, I=3), "chirp", snr_db=0, batch_size=40)
        design = bd.Design(link.fixed_design.P, link.fixed_design.W * torch.tensor([1, 0.1]), link.fixed_design.S)
    else:
        link = bd.Simulator(bd.System(N=8, M_R=1, M_T=1, I=1, K=10, T=1), "dft", snr_db=30, batch_size=40)
        design = bd.Design(link.fixed_design.P + 1, link.fixed_design.W, link.fixed_design.S)
    b = link.draw(0, design)
    quick, tight = (bd.cascade_nmse(bd.Tucker(tol=tol)(*b[:4]), b, design) for tol in (1e-6, 1e-8))
    assert (quick / tight).median() == pytest.approx(1, abs=0.05)


def test_three_sweeps_usually_suffice_in_the_papers_setup():
    assert bd.Tucker()(*bd.Simulator()[0][:2]).iterations.float().mean() < 3.3


def test_with_several_known_rows_tucker_finds_the_constrained_optimum():
    batch = draw(replace(SMALL, pilot_rows=3), snr_db=5)
    alternating, joint = (make(tol=1e-14)(batch.Y, batch.design, batch.pilots) for make in (bd.Tucker, bd.GaussNewton))
    torch.testing.assert_close(alternating.X, joint.X, rtol=0, atol=1e-5)


def test_the_noise_variance_is_estimated_without_bias():
    batch = simulate(snr_db=15, trials=200)
    assert bd.Tucker()(batch.Y, batch.design).noise_var.mean() == pytest.approx(float(batch.noise_var[0]), rel=0.01)
    receiver, batch = bd.Tucker(layers=5, ridge=1), simulate(bd.System(K=16), "chirp", 10, 200)
    assert error_db(receiver, batch) == pytest.approx(error_db(receiver, batch, noise_var=batch.noise_var), abs=0.05)


def test_gauss_newton_is_quick_and_reliable_with_short_training():
    b = simulate(bd.System(K=10), snr_db=30, trials=150)
    estimate, bound = bd.GaussNewton()(b.Y, b.design), bd.crb(b.H, b.G, b.X, b.design, b.noise_var)
    assert (bd.cascade_nmse(estimate, b, b.design.S) < 10**0.6 * bound).float().mean() >= 0.97
    assert estimate.iterations.float().mean() <= 15


def test_the_closed_form_needs_only_as_many_blocks_as_columns_and_flags_a_singular_design():
    batch = draw(PAPER, snr_db=NO_NOISE)
    assert error_db(bd.ClosedForm(), batch) < -180
    batch.design.P[1, :, 0] = batch.design.P[1, :, 1]
    assert bd.ClosedForm()(batch.Y, batch.design).failed.tolist() == [False, True, False]


def test_without_calibration_a_perfect_fit_misses_the_composite_channel():
    batch = simulate(snr_db=NO_NOISE, trials=100)
    estimate = bd.Tucker()(batch.Y, batch.design)
    assert db(bd.composite_nmse(estimate, batch, 4)) > 0
    assert db(bd.composite_nmse(bd.align(estimate, batch, batch.design.S), batch, 4)) < -70


@pytest.mark.parametrize(("system", "target"), [(PAPER, -24.5), (COMPARISON, -33.8)])
def test_calibration_gives_the_composite_channel_with_no_alignment(system, target):
    batch = simulate(system, "dft", trials=400, cal_blocks=4)
    refined, coarse = (
        db(bd.composite_nmse(make()(batch.Y, batch.design), batch, 4)) for make in (bd.Tucker, bd.ClosedForm)
    )
    assert refined < min(target, coarse)


@pytest.mark.parametrize("make", [bd.Tucker, bd.Pakron, bd.Hybrid, bd.ClosedForm, bd.GaussNewton])
@pytest.mark.parametrize("Q", [1, 2, 3])
def test_calibration_is_exact_without_noise(make, Q):
    batch = draw(replace(SMALL, Q=Q), snr_db=NO_NOISE, cal_blocks=2)
    assert db(bd.composite_nmse(make()(batch.Y, batch.design), batch, Q)) < -130


def test_with_rayleigh_fading_the_number_of_groups_does_not_matter():
    errors = []
    for Q in (2, 4, 8):
        batch = simulate(bd.System(Q=Q), snr_db=10)
        aligned = bd.align(bd.Tucker()(batch.Y, batch.design), batch, batch.design.S)
        errors.append(db((aligned.G - batch.G).abs().square()))
    assert errors == pytest.approx([-18.9] * 3, abs=0.3)


def test_zero_forcing_has_the_error_that_theory_gives():
    batch = simulate(design="dft", snr_db=10)
    errors = (zero_forcing(batch.Y, batch.design, batch.H, batch.G) - batch.X).abs().square()
    gains = 32 * torch.einsum("brn,binm->bm", (batch.H @ batch.design.S).abs().square(), batch.G.abs().square())
    assert (errors * gains[:, None]).mean() == pytest.approx(float(batch.noise_var[0]), rel=0.04)


def test_white_priors_act_like_a_ridge_and_true_ones_do_far_better():
    system, channel = bd.System(K=16), bd.Rayleigh(spatial_correlation=0.97)
    white = simulate(system, "chirp", 5, 100)
    assert error_db(bd.CovarianceTucker(torch.eye(64), torch.eye(32)), white) == pytest.approx(
        error_db(bd.Tucker(ridge=1), white), abs=0.1
    )
    train, held_out, test = (simulate(system, "random", 5, n, channel=channel, seed=n) for n in (2000, 500, 60))
    aware = bd.CovarianceTucker(second_moment(train.H, held_out.H), second_moment(train.G[:, 0], held_out.G[:, 0]))
    assert error_db(aware, test) < error_db(bd.Tucker(ridge=1), test) - 2


@pytest.mark.parametrize(("system", "spread"), [(bd.System(K=16, T=400, pilot_rows=40), 3.0), (bd.System(T=200), 0.3)])
def test_long_blocks_and_slow_convergence_do_not_stop_a_run_early(system, spread):
    design = bd.make_design("random", system)
    b = simulate(system, bd.Design((1j * spread / 1.8 * design.P.angle()).exp(), design.W, design.S), 30, 6)
    assert error_db(bd.Tucker(), b) == pytest.approx(error_db(bd.Tucker(tol=1e-10), b), abs=0.2)


def test_calibration_works_on_the_papers_multipath_channel():
    batch = simulate(design="dft", snr_db=30, trials=100, cal_blocks=4, channel=bd.Geometric())
    assert bd.composite_nmse(bd.Tucker(max_sweeps=50)(batch.Y, batch.design), batch, 4).median() < 10**-1.9
