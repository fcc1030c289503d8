"""A direct path and frequency offsets, estimated jointly with the channels."""

import math
from dataclasses import replace

import pytest
import torch

import bdris_torch as bd
from bdris_torch.analysis.identifiability import identify
from bdris_torch.analysis.link_limits import resolvable_offset
from tests.literal import NO_NOISE, assert_right_gradients, db, draw
from tests.receivers.test_own_update import Solve, everywhere
from tests.released.grid import EVERYTHING, covariance, taught

pytestmark = pytest.mark.filterwarnings("ignore::bdris_torch.BdrisWarning")

TINY = bd.System(N=4, M_R=3, M_T=2, I=2, K=24, T=5, Q=2, users=2)
FOUR_USERS = bd.System(M_T=4, users=4, K=96, T=8)
BOTH = {"direct": True, "offsets": True}
OPTIONS = [{"direct": True}, {"offsets": True}, BOTH]
LINKS = {
    "random": {},
    "orthogonal": {"design": "dft_direct"},
    "symmetric": {"design": "symmetric_random"},
    "calibrated": {"design": "random_fixed", "cal_blocks": 4},
    "reciprocal": {"design": "reciprocal"},
    "tree": {"design": "tree", "system": replace(TINY, Q=1)},
    "fresh": {"system": replace(TINY, fresh_symbols=True)},
    "fresh, reciprocal": {"system": replace(TINY, fresh_symbols=True), "design": "reciprocal"},
    "three pilots": {"system": replace(TINY, pilot_rows=3)},
    "one stream": {"system": replace(TINY, M_T=1, users=1)},
}


def link(direct=False, offsets=False, gain_db=5, largest=2.5, system=TINY, **options):
    direct_link = bd.DirectLink(gain_db=gain_db, off_blocks=0) if direct else None
    return draw(
        system, direct_link=direct_link, offsets=bd.FrequencyOffsets(largest=largest) if offsets else None, **options
    )


def signal(H, G, X, D, offsets, theta, W):
    """One trial's Y, written out."""
    K, T = len(W), X.shape[-2]
    time = torch.arange(K * T).view(K, T, 1)
    sent = W[:, None] * X.expand(len(G), T, -1)[:, None] * torch.exp(1j * time * offsets)
    return torch.einsum("ikrm,iktm->ikrt", torch.einsum("ra,kan,inm->ikrm", H, theta, G) + D[:, None], sent)


def parts_of(source, batch, trial=0):
    """One trial's H, G, X, D and offsets, with zeros for what it lacks, and its design."""
    H, G, X = source.H[trial], source.G[trial], source.X[trial]
    D = G.new_zeros(len(G), len(H), G.shape[-1]) if source.D is None else source.D[trial]
    offsets = H.real.new_zeros(G.shape[-1]) if source.offsets is None else source.offsets[trial]
    theta = batch.design.scattering
    return [H, G, X, D, offsets], (theta[trial] if theta.ndim == 4 else theta, batch.design.W)


def error(estimate, batch):
    return bd.cascade_nmse(estimate, batch, batch.design)


@pytest.mark.parametrize("options", OPTIONS, ids=str)
@pytest.mark.parametrize("name", LINKS)
def test_without_noise_everything_is_exact(name, options):
    batch = link(**options, snr_db=NO_NOISE, trials=2, **LINKS[name])
    for make in (bd.Tucker, bd.GaussNewton)[: 1 + (options == BOTH)]:
        estimate = make(**options)(*batch[:3])
        assert db(error(estimate, batch)) < -120
        assert not (estimate.bad_fit | estimate.ill_posed | ~estimate.converged).any()
        for field in ("X", "D", "offsets"):
            torch.testing.assert_close(getattr(estimate, field), getattr(batch, field), rtol=0, atol=1e-5)


@pytest.mark.parametrize("make", [bd.Tucker, bd.GaussNewton])
@pytest.mark.parametrize("name", ["random", "calibrated", "fresh, reciprocal"])
def test_the_estimate_is_a_least_squares_fit_of_the_model_written_out(make, name):
    """Also in other units of the signal and of the design."""
    batch = link(**BOTH, trials=1, **LINKS[name])
    theta, W, fresh = batch.design.scattering, batch.design.W, batch.design.fresh_symbols
    design = bd.Design.from_scattering(3 * theta, W / 7, fresh_symbols=fresh)
    batch = batch._replace(Y=1e-3 * batch.Y, design=design)
    estimate = make(**BOTH, tol=1e-13)(*batch[:3])
    unknowns, known = parts_of(estimate, batch)
    for x in unknowns:
        x.requires_grad_()
    share = (batch.Y[0] - signal(*unknowns, *known)).abs().square().sum() / batch.Y.abs().square().sum()
    torch.testing.assert_close(share, estimate.residual[0])
    for x, slope in zip(unknowns, torch.autograd.grad(share, unknowns), strict=True):
        assert (slope * x).abs().max() < 1e-5


@pytest.mark.parametrize("options", OPTIONS, ids=str)
@pytest.mark.parametrize("name", ["random", "calibrated", "fresh, reciprocal", "three pilots"])
def test_the_bound_is_that_of_the_autograd_jacobian(name, options):
    sizes = LINKS[name].get("system", TINY)
    batch = link(**options, trials=1, **LINKS[name] | {"system": replace(sizes, K=12, T=6)})
    (truth, known), rows = parts_of(batch, batch), len(batch.pilots)
    free = [truth[0], truth[1], truth[2][..., rows:, :], *[truth[3]] * ("direct" in options)]
    count = 2 * sum(x.numel() for x in free)

    def unpacked(v):
        changes = torch.view_as_complex(v[:count].view(-1, 2)).split([x.numel() for x in free])
        H, G, data, *D = (x + change.view(x.shape) for x, change in zip(free, changes, strict=True))
        offsets = truth[4] + v[count:] / 100 if "offsets" in options else truth[4]
        return H, G, torch.cat([truth[2][..., :rows, :], data], -2), D[0] if D else truth[3], offsets

    def jacobian(function):
        zero = torch.zeros(count + 2 * ("offsets" in options), dtype=torch.float64)
        return torch.func.jacfwd(lambda v: torch.view_as_real(function(*unpacked(v))))(zero)

    J = jacobian(lambda *unknowns: signal(*unknowns, *known)).flatten(0, -2)
    covariance = batch.noise_var * torch.linalg.pinv(2 * J.T @ J, rtol=1e-11, hermitian=True)
    C = jacobian(lambda H, G, *_: bd.cascade(H, G, batch.design))
    by_user = (C @ covariance * C).sum((0, 1, 2, 4, 5))
    energies = bd.cascade(*truth[:2], batch.design).abs().square().sum((0, 1, 2))
    arguments = batch.H, batch.G, batch.X, batch.design, batch.noise_var
    extras = {"pilot_rows": rows, "D": batch.D, "offsets": batch.offsets}
    torch.testing.assert_close(bd.crb(*arguments, **extras, users=2)[0], by_user / energies, rtol=1e-5, atol=0)
    torch.testing.assert_close(bd.crb(*arguments, **extras)[0], by_user.sum() / energies.sum(), rtol=1e-5, atol=0)


@pytest.mark.parametrize(("design", "gain_db"), [("random_fixed", -20), ("random_fixed", 20), ("reciprocal", 20)])
def test_four_users_reach_the_joint_bound(design, gain_db):
    sizes = {"system": FOUR_USERS, "snr_db": 20, "trials": 20, "dtype": torch.complex64}
    b = link(**BOTH, gain_db=gain_db, largest=3, design=design, **sizes)
    estimate = bd.Tucker(**BOTH)(b.Y, b.design)
    bound = bd.crb(b.H, b.G, b.X, b.design, b.noise_var, D=b.D, offsets=b.offsets)
    assert db(error(estimate, b)) == pytest.approx(db(bound), abs=0.5)
    assert not (estimate.bad_fit | estimate.ill_posed | ~estimate.converged).any()
    assert bd.Tucker(rescue=False, max_sweeps=5)(b.Y, b.design).bad_fit.all()


def test_with_neither_present_the_options_cost_what_the_bound_says():
    b = link(snr_db=20, trials=200)
    truth = b.H, b.G, b.X, b.design, b.noise_var
    expected = db(bd.crb(*truth, D=torch.zeros(2, 3, 2), offsets=torch.zeros(2))) - db(bd.crb(*truth))
    cost = db(error(bd.Tucker(**BOTH)(*b[:4]), b)) - db(error(bd.Tucker()(*b[:4]), b))
    assert 0.1 < cost < expected + 0.15


@pytest.mark.parametrize("decide", [False, True])
def test_the_likelihood_ratios_are_calibrated(decide):
    system = replace(TINY, T=12, modulation="64psk")
    b = link(**BOTH, system=system, snr_db=2, trials=200, dtype=torch.complex64)
    estimate = bd.Tucker(**BOTH, layers=6, decide=decide)(*b[:4])
    ratios, alphabet = bd.llr(estimate, b.design, "64psk"), bd.Constellation("64psk")
    wrong = (ratios < 0) != alphabet.to_bits(alphabet.decide(b.X[:, 1:])).bool()
    assert wrong.sum() > 500
    assert (-ratios.abs()).sigmoid().sum() / wrong.sum() == pytest.approx(1, abs=0.15)


def test_decisions_see_the_symbols_without_the_turn_within_a_block():
    """With few blocks that turn is wider than the spacing of the alphabet."""
    system = bd.System(N=2, Q=1, M_T=1, K=10, T=16)
    b = link(offsets=True, largest=3, system=system, snr_db=30, trials=20)
    learned = bd.Tucker(layers=8, offsets=True, learn=["decisions"]).requires_grad_(False)
    learned.learned["decisions"][4:, 0] = 1
    for receiver in (bd.Tucker(offsets=True, decide=True), learned):
        estimate = receiver(*b[:4])
        assert not estimate.bad_fit.any()
        assert bd.symbol_errors(estimate.X, b.X, "64psk")[0].sum() <= 2


@pytest.mark.parametrize("gain_db", [-20, 40])
def test_a_ridge_and_priors_weigh_the_surfaces_own_signal(gain_db):
    """However strong the direct path is, they gain about what they gain without one."""
    priors = {"H": bd.GaussianPrior(torch.eye(12)), "G": bd.GaussianPrior(torch.eye(4))}
    b = link(**BOTH, gain_db=gain_db, largest=1, snr_db=-6, trials=30)
    plain = db(error(bd.Tucker(**BOTH, layers=12)(*b[:4]), b))
    for options in ({"ridge": 1}, {"priors": priors}):
        assert plain - 3 < db(error(bd.Tucker(**BOTH, layers=12, **options)(*b[:4]), b)) < plain - 0.1


def test_own_updates_and_two_starts_work_too():
    b = link(**BOTH, **LINKS["three pilots"])
    classical = bd.Tucker(layers=3, **BOTH)(*b[:4])
    assert torch.equal(bd.Tucker(layers=3, updates=everywhere(Solve()), **BOTH)(*b[:4]).G, classical.G)
    aware = bd.CovarianceTucker(covariance(12), covariance(8), layers=6, **BOTH)(*b[:4])
    assert db(error(aware, b)) < db(error(classical, b)) + 1


@pytest.mark.parametrize("design", ["random_fixed", "reciprocal"])
def test_an_unfolded_receiver_has_the_right_gradients(design):
    b = link(**BOTH, system=bd.System(N=2, M_R=2, I=1, K=10, T=3, Q=1), design=design, trials=1)
    receiver = taught(bd.Tucker(layers=2, ridge=1, learn=EVERYTHING, **BOTH))

    def outputs(Y, W):
        estimate = receiver(Y, replace(b.design, W=W) if design != "reciprocal" else b.design, None, b.noise_var)
        return estimate.G, estimate.X, estimate.D, estimate.offsets, estimate.residual

    inputs = [x.clone().requires_grad_() for x in (b.Y, b.design.W)]
    assert_right_gradients(outputs, inputs)


def test_trials_stay_apart_and_keep_their_leading_axes():
    b = link(**BOTH, design="reciprocal", snr_db=(5, 40), trials=6)
    clean, Y = bd.Tucker(**BOTH)(b.Y, b.design), b.Y.clone()
    Y[1], Y[2, 0, 0, 0, 0] = 0, torch.nan
    estimate = bd.Tucker(**BOTH, memory_mb=0.4)(Y.unflatten(0, (2, 3)), b.design)
    assert (estimate.D.shape, estimate.offsets.shape) == ((2, 3, 2, 3, 2), (2, 3, 2))
    assert estimate.failed.flatten().tolist() == [False, True, True, False, False, False]
    assert not any(x[0, 1:].any() for x in (estimate.D, estimate.offsets, estimate.X))
    torch.testing.assert_close(estimate.offsets[1], clean.offsets[3:])
    torch.testing.assert_close(bd.Estimate(**vars(estimate)).D, estimate.D)
    plain = bd.Tucker(layers=1)(b.Y, b.design)
    assert plain.D is plain.offsets is None
    assert all(isinstance(x, torch.Tensor) for x in vars(plain).values())


def test_an_estimate_as_the_start_brings_its_offsets():
    b = link(**BOTH, snr_db=30)
    first = bd.Tucker(**BOTH, tol=1e-12)(*b[:4])
    torch.testing.assert_close(bd.Tucker(**BOTH, layers=0)(*b[:4], initial=first).offsets, first.offsets)


@pytest.mark.parametrize("design", ["random", "reciprocal"])
def test_lost_trials_are_rescued(design):
    b = link(**BOTH, largest=1, system=replace(TINY, K=7), design=design, snr_db=40, trials=6, user_gains_db=[0, -15])
    estimate = bd.Tucker(**BOTH)(*b[:4])
    bound = bd.crb(b.H, b.G, b.X, b.design, b.noise_var, D=b.D, offsets=b.offsets)
    assert estimate.rescued.any()
    assert ((error(estimate, b) < 10 * bound) | estimate.bad_fit | estimate.ill_posed).all()
    assert (error(estimate, b) < 10 * bound).sum() >= 5


@pytest.mark.parametrize("offset", [3.6, 5, 9, 40])
@pytest.mark.parametrize("design", ["random_fixed", "dft_direct"])
def test_an_offset_beyond_the_range_is_flagged(design, offset):
    offsets = bd.FrequencyOffsets(fixed=[offset, 0.5])
    b = draw(TINY, design, offsets=offsets, snr_db=30)
    with pytest.warns(bd.BdrisWarning, match="offset"):
        estimate = bd.Tucker(offsets=True, rescue=False, max_sweeps=30)(*b[:4])
    assert (estimate.bad_fit | estimate.ill_posed).all()


@pytest.mark.parametrize(
    ("name", "K", "expected"),
    [("random_fixed", 32, 1), ("reciprocal", 32, 1), ("dft", 32, 1), ("dft_direct", 34, 1), ("chirp", 8, 0.5)],
)
def test_the_range_of_a_design(name, K, expected):
    """With K < N the columns of chirp's P lie 2π·K/N radians a frame apart."""
    assert resolvable_offset(bd.make_design(name, bd.System(K=K))) == pytest.approx(expected * math.pi, rel=0.05)


@pytest.mark.parametrize("design", ["dft", "chirp", "symmetric_dft"])
def test_a_design_with_a_constant_element_is_refused(design):
    b = link(direct=True, design=design)
    with pytest.raises(bd.BdrisError, match="Use dft_direct"):
        bd.Tucker(direct=True)(*b[:4])
    assert "element 0" in identify("tucker", TINY, b.design, direct=True).reason
    assert bd.crb(b.H, b.G, b.X, b.design, b.noise_var, D=b.D).isinf().all()


def test_the_rank_test_counts_the_direct_path():
    def fewest(**options):
        systems = (replace(TINY, K=K) for K in range(1, 12))
        return next(s.K for s in systems if identify("tucker", s, bd.make_design("random", s), **options).identifiable)

    assert (fewest(), fewest(direct=True)) == (3, 4)


@pytest.mark.parametrize("make", [bd.Pakron, bd.Hybrid, bd.ClosedForm])
@pytest.mark.parametrize("option", ["direct", "offsets"])
def test_a_receiver_that_cannot_says_which_can(make, option):
    with pytest.raises(bd.BdrisError, match="Use Tucker or GaussNewton"):
        make(**{option: True})
