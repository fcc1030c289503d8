"""Runs to convergence find the answer on hard channels, and say so when they have not."""

import random
import warnings
from dataclasses import replace

import numpy as np
import pytest
import torch

import bdris_torch as bd
from bdris_torch.algebra import eigenvalues_by_squaring, gram
from bdris_torch.analysis.identifiability import identify
from bdris_torch.analysis.misfit import fits_badly
from bdris_torch.system.signal import received
from tests.literal import NO_NOISE, SMALL, db, draw, error_db

HARD = {
    "few blocks": {"system": bd.System(K=8), "snr_db": 30},
    "a weak stream": {"system": bd.System(K=12), "snr_db": 40, "stream_gains_db": [0, -20]},
    "a very weak stream": {"system": bd.System(K=16), "snr_db": 60, "stream_gains_db": [0, -40]},
    "three paths": {"system": bd.System(K=16), "design": "chirp", "channel": bd.Geometric(), "snr_db": 30},
}
quietly = pytest.mark.filterwarnings("ignore::bdris_torch.BdrisWarning")


def near_bound(estimate, b):
    return bd.cascade_nmse(estimate, b, b.design) < 4 * bd.crb(b.H, b.G, b.X, b.design, b.noise_var)


@quietly
@pytest.mark.parametrize(("case", "trials"), zip(HARD, (12, 12, 12, 100), strict=True))
def test_trials_that_plain_sweeps_lose_are_found(case, trials):
    b = bd.Simulator(**HARD[case], batch_size=trials)[0]
    plain, careful = bd.Tucker(exact=True, max_sweeps=150)(*b[:4]), bd.Tucker()(*b[:4])
    lost, found = ~near_bound(plain, b), near_bound(careful, b)
    assert lost.any()
    assert not plain.rescued.any()
    assert careful.rescued[lost & found].all()
    assert (found | careful.bad_fit).all()
    assert found[lost].double().mean() > 0.7


@quietly
@pytest.mark.parametrize(
    "receiver", [bd.GaussNewton(), bd.Tucker(ridge=1), bd.Hybrid(max_sweeps=100)], ids=["gn", "ridge", "hybrid"]
)
def test_other_receivers_get_the_same_care_with_no_noise_variance(receiver):
    b = bd.Simulator(**HARD["a weak stream"], batch_size=6)[0]
    assert near_bound(receiver(b.Y, b.design), b).all()


@quietly
def test_a_rescue_does_not_depend_on_the_batch_and_passes_gradients():
    b = draw(bd.System(N=8, K=6, T=70), snr_db=40, trials=3, stream_gains_db=[0, -20])
    Y = b.Y.clone().requires_grad_()
    together, alone = bd.Tucker()(Y, b.design), bd.Tucker()(*b.select(slice(1, 2))[:2])
    assert together.rescued[1]
    assert near_bound(together, b).all()
    torch.testing.assert_close(together.X[1], alone.X[0])
    assert together.iterations[1] == alone.iterations[0]
    assert torch.autograd.grad(together.X[1].abs().sum(), Y)[0][1].abs().sum() > 0


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("snr_db", [-5, 10, 60, 80, NO_NOISE])
@pytest.mark.parametrize("told", [True, False])
def test_easy_trials_are_neither_flagged_nor_rescued(snr_db, told):
    b = bd.Simulator(snr_db=snr_db, batch_size=100)[0]
    estimate = bd.Tucker()(*b[: 3 + told])
    assert not (estimate.bad_fit | estimate.ill_posed).any()
    assert not estimate.rescued.any()
    if snr_db != NO_NOISE:
        assert (estimate.noise_var / b.noise_var).mean() == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("snr_db", [0, 30, 60])
@pytest.mark.parametrize("told", [True, False])
def test_a_residual_3_db_above_the_noise_is_flagged_at_any_snr(snr_db, told):
    """The planted error lies within the symbols' span, as that of a wrong fit does."""
    b = bd.Simulator(snr_db=snr_db, batch_size=50)[0]
    error = torch.randn(50, 2, 32, 4, 2, dtype=b.Y.dtype, generator=torch.Generator().manual_seed(0))
    Y = b.Y + (error @ b.X.mT[:, None, None]) * (b.noise_var.view(-1, 1, 1, 1, 1) * 0.6).sqrt()
    estimate = bd.Tucker(layers=12)(Y, *b[1 : 3 + told])
    assert estimate.bad_fit.all()
    assert fits_badly(Y, estimate, bd.System(), b.noise_var if told else None).all()


def turning(b):
    return b.Y * torch.exp(0.3j * torch.arange(64).view(2, 32, 1, 1) / 32), b.design


MISTAKES = {
    "angles for P": (lambda b: (b.Y, bd.Design(b.design.P.angle(), b.design.W)), "badly.* dB above the noise"),
    "another P": (lambda b: (b.Y, bd.Design(b.design.P.roll(1, 0), b.design.W)), "badly"),
    "swapped axes": (lambda b: (b.Y.mT, b.design), "order of Y's axes"),
    "real part": (lambda b: (b.Y.real, b.design), "Y is real"),
    "real part as complex": (lambda b: (b.Y.real + 0j, b.design), "badly"),
    "new symbols": (lambda b: (torch.stack([b.Y[:, 0], b.Y[:, 1].flip(-1)], 1), b.design), "fresh_symbols"),
    "frequency offset": (turning, "frequency offset"),
    "noise as its root": (lambda b: (*b[:3], b.noise_var.sqrt()), "times what the residual implies"),
    "noise alone": (lambda b: (b.Y - bd.Simulator(**LINK | {"snr_db": NO_NOISE})[0].Y, b.design), "noise alone"),
    "an empty trial": (lambda b: (b.Y * torch.arange(3).view(3, 1, 1, 1, 1), b.design), "1 trial.* all zero"),
}
LINK = {"design": "random_fixed", "snr_db": 30, "batch_size": 3}


@quietly
@pytest.mark.parametrize("mistake", MISTAKES)
def test_python_warns_of_what_the_command_does(mistake):
    make, message = MISTAKES[mistake]
    with pytest.warns(bd.BdrisWarning, match=message):
        bd.Tucker(max_sweeps=50)(*make(bd.Simulator(**LINK)[0]))


@quietly
@pytest.mark.parametrize(("K", "design", "cal_blocks"), [(16, "chirp", 0), (32, "dft", 4)])
def test_a_line_of_sight_that_fits_but_is_undetermined_is_flagged(K, design, cal_blocks):
    b = draw(bd.System(K=K), design, 40, 5, channel=bd.Geometric(paths=1), cal_blocks=cal_blocks)
    with pytest.warns(bd.BdrisWarning, match="poorly determined"):
        assert bd.Tucker()(*b[:4]).ill_posed.sum() >= 4


def test_a_design_whose_streams_can_be_exchanged_is_named():
    P = torch.tensor([[1.0, 1], [1, -1]]).kron(torch.tensor([[1.0, 1], [1, -1]]))
    s, design = bd.System(N=4, K=4, Q=1), bd.Design(P, P[:, :2])
    b = bd.Simulator(s, design, snr_db=NO_NOISE, batch_size=2)[0]
    exchanged = b.H[..., [1, 0, 3, 2]], b.G[..., [1, 0, 3, 2], :].flip(-1), b.X.flip(-1)
    assert bd.Tucker(layers=0)(b.Y, design, initial=exchanged).residual.max() < 1e-10
    assert "exchanged" in identify("tucker", s, design).reason
    assert identify("tucker", replace(s, pilot_rows=2), design).identifiable
    assert identify("tucker", bd.System(K=16), bd.make_design("chirp", bd.System(K=16))).identifiable
    with pytest.warns(bd.BdrisWarning, match="streams can be exchanged"):
        bd.Tucker(exact=True)(b.Y, design)


def test_an_element_that_is_never_heard_is_named():
    design = bd.make_design("random_fixed", SMALL)
    design = bd.Design(design.P * (torch.arange(6) != 4), design.W)
    assert "column 4 of P" in identify("tucker", SMALL, design).reason
    with pytest.warns(bd.BdrisWarning, match="column 4 of P"):
        bd.Tucker()(draw(design=design).Y, design)


@pytest.mark.parametrize("layers", [None, 30])
def test_a_ridge_does_not_feed_on_its_own_residual(layers):
    b = draw(bd.System(K=16, T=2), snr_db=30, trials=30)
    errors = bd.cascade_nmse(bd.Tucker(ridge=1, layers=layers)(b.Y, b.design), b, b.design)
    assert db(errors.median()) < -26
    assert layers or db(errors) < -26


@quietly
def test_a_failed_trial_of_an_initial_estimate_starts_afresh():
    b = draw()
    first = bd.Tucker()(b.Y * torch.tensor([1, 0, 1]).view(3, 1, 1, 1, 1), b.design)
    assert error_db(bd.Tucker(), b, initial=(first.H, first.G, first.X)) == pytest.approx(
        error_db(bd.Tucker(), b), 1e-2
    )


def test_arrays_in_the_other_byte_order_are_accepted():
    b = draw()
    assert torch.equal(bd.Tucker()(b.Y.numpy().astype(">c16"), b.design).X, bd.Tucker()(b.Y, b.design).X)
    assert torch.allclose(bd.Tucker()(*b[:3], b.noise_var.numpy().astype(">f8")[::-1]).noise_var, b.noise_var)
    with pytest.raises(bd.BdrisError, match="must be real"):
        bd.Tucker()(*b[:3], b.noise_var.numpy() * 1j)


def test_estimates_and_designs_can_be_rebuilt_from_their_fields():
    assert bd.Design(**vars(draw(cal_blocks=2).design)).groups == 2
    estimate = bd.Tucker(ridge=1, decide=True)(*draw()[:4])
    assert torch.equal(bd.Estimate(**vars(estimate)).X, replace(estimate, H=-estimate.H).X)


def test_eigenvalues_without_a_read_of_the_device_are_numpys():
    b = bd.Simulator(snr_db=(-10, 70), stream_gains_db=[0, -30], batch_size=200, dtype=torch.complex128)[0]
    products = gram(b.Y.flatten(1, 3))
    expected = np.linalg.eigvalsh(products.numpy())
    rest = expected.sum(1) - eigenvalues_by_squaring(products, 2).sum(1).numpy()
    np.testing.assert_allclose(rest, expected[:, :2].sum(1), rtol=1e-4)


def any_link(seed):
    """Sizes, gains, a channel, a design and a receiver, with at least a third more blocks than the fewest."""
    pick = random.Random(seed).choice
    s = bd.System(
        N=pick([4, 8]), M_R=pick([2, 3, 4]), M_T=pick([1, 2, 2, 3]), I=pick([1, 2, 3]), T=pick([4, 7, 20]), Q=2
    )
    s = replace(s, pilot_rows=pick([1, 1, 2]), fresh_symbols=pick([False, False, False, True]))
    s = replace(s, K=max(s.M_T + 2, round(s.fewest_blocks * pick([1.4, 2, 4])) + 1))
    link = bd.Simulator(
        s,
        pick(["random", "random_fixed", "chirp", "reciprocal"]),
        pick([bd.Rayleigh(), bd.Rician(), bd.Geometric()]),
        snr_db=pick([15, 30, 50]),
        stream_gains_db=[0, pick([0, -10, -25]), 0][: s.M_T],
        batch_size=4,
        seed=seed,
    )
    make = pick([bd.Tucker, bd.Tucker, lambda: bd.Tucker(ridge=1), lambda: bd.Tucker(decide=True), bd.GaussNewton])
    return link[0], make(), pick([3, 4])


def silent_losses(seed):
    """How many trials end 10 dB above a run from the truth, and above −20 dB or their bound, with no sign of it."""
    b, receiver, arguments = any_link(seed)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        found = receiver(*b[:arguments])
    with warnings.catch_warnings(action="ignore"):
        from_truth = receiver(*b[:arguments], initial=(b.H, b.G, b.X))
    errors, expected = (bd.cascade_nmse(estimate, b, b.design) for estimate in (found, from_truth))
    flagged = found.bad_fit | found.ill_posed | ~found.converged
    assert said or not flagged.any()
    return int(((errors > 10 * expected) & ~flagged).sum())


@pytest.mark.parametrize("seed", range(12))
def test_every_trial_is_near_a_run_from_the_truth_or_flagged(seed):
    assert silent_losses(seed) == 0


def test_a_fit_that_is_worse_than_none_is_flagged_and_stops_nothing():
    b = bd.Simulator(bd.System(K=24), "chirp", snr_db=0, batch_size=500)[0].select(slice(12, 15))
    with pytest.warns(bd.BdrisWarning):
        estimate = bd.Pakron()(b.Y, b.design, b.pilots, b.noise_var)
    worse = estimate.residual > 1
    assert worse.any()
    assert estimate.bad_fit[worse].all()


@pytest.mark.filterwarnings("ignore::bdris_torch.BdrisWarning")
def test_an_element_that_is_lost_in_the_noise_does_not_swamp_the_others():
    link = bd.Simulator(bd.System(T=9, M_R=2, I=3, Q=1), "dft", bd.Rician(), snr_db=0, batch_size=60, seed=2)
    even = link.fixed_design
    b = link.draw(0, bd.Design(even.P * torch.logspace(0, -1, 16), even.W, even.S))
    e = bd.Tucker()(*b[:4])
    left = (b.Y - received(e.H, e.G, e.X, b.design)).abs().square().sum((1, 2, 3, 4))
    assert e.rescued.any()
    torch.testing.assert_close(e.residual, left / b.Y.abs().square().sum((1, 2, 3, 4)), rtol=1e-3, atol=0)
