"""Any matrix in each block, the symmetric form, and fresh symbols in each frame."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import bdris_torch as bd
from bdris_torch.analysis.identifiability import identify
from bdris_torch.analysis.points import point_at
from bdris_torch.analysis.symbol_variance import symbol_variance
from bdris_torch.receivers.zero_forcing import zero_forcing
from bdris_torch.system.design import amended, as_scattering
from bdris_torch.system.signal import links, received
from tests.literal import COMPARISON, NO_NOISE, SMALL, db, draw, normal

FRESH = replace(SMALL, fresh_symbols=True)
COUPLED = bd.Impairments(coupling=0.2)


def own_matrices(trials=3):
    """Neither unitary nor symmetric, and different in each trial."""
    rng = np.random.default_rng(0)
    return bd.Design.from_scattering(normal(rng, trials, 13, 6, 6) / 6**0.5, normal(rng, 13, 2))


CASES = {
    "reciprocal": (SMALL, "reciprocal", {}),
    "own": (SMALL, own_matrices(), {}),
    "tree": (replace(SMALL, Q=1), "tree", {}),
    "symmetric": (SMALL, "symmetric_random", {}),
    "symmetric, calibrated": (SMALL, "symmetric_random", {"cal_blocks": 3}),
    "coupled": (SMALL, "reciprocal", {"hardware": COUPLED.hardware(6)}),
    "coupled, paper's form": (SMALL, "random", {"hardware": COUPLED.hardware(6)}),
    "fresh": (FRESH, "random", {}),
    "fresh, calibrated": (FRESH, "random", {"cal_blocks": 3}),
    "fresh, reciprocal, two known rows": (replace(FRESH, pilot_rows=2), "reciprocal", {}),
}
every_case = pytest.mark.parametrize("case", CASES)


def batch_of(case, **options):
    system, design, own = CASES[case]
    return draw(system, design, **own, **options)


def jacobian(function, *arguments):
    """Of a function that is linear in each argument, so that a unit step is exact."""
    columns = []
    for place, x in enumerate(arguments):
        for unit in torch.eye(x.numel(), dtype=x.dtype):
            columns.append(function(*arguments[:place], unit.view(x.shape), *arguments[place + 1 :]).flatten())
    return torch.stack(columns, 1)


def literal_signal(H, G, X, design):
    X = X if X.ndim == 3 else X.expand(len(G), -1, -1)
    Theta, W = design.scattering.reshape(-1, design.K, design.N, design.N)[0], design.W
    return H @ Theta @ G[:, None] @ W.diag_embed() @ X[:, None].mT


@every_case
@pytest.mark.parametrize("receiver", [bd.Tucker, bd.GaussNewton])
def test_without_noise_the_link_and_the_symbols_are_exact(case, receiver):
    b = batch_of(case, snr_db=NO_NOISE)
    e = receiver(tol=1e-24)(b.Y, b.design, b.pilots)
    torch.testing.assert_close(e.X, b.X, atol=1e-7, rtol=0)
    assert bd.cascade_nmse(e, b, b.design).max() < 1e-14
    if b.design.groups < 6:
        assert bd.composite_nmse(e, b, b.design.groups).max() < 1e-14
    assert e.converged.all()
    torch.testing.assert_close(zero_forcing(b.Y, b.design, b.H, b.G), b.X)


@pytest.mark.parametrize("case", ["reciprocal", "own", "fresh"])
def test_a_sweep_is_three_literal_least_squares_fits(case):
    b, start = batch_of(case), batch_of(case, seed=1)
    H, G, X = start.H[0], start.G[0], start.X[0]

    def fitted(function, x):
        return torch.linalg.lstsq(jacobian(function, x), b.Y[0].flatten()).solution.view(x.shape)

    H = fitted(lambda H: literal_signal(H, G, X, b.design), H)
    X = fitted(lambda X: literal_signal(H, G, X, b.design), X)
    X = X / X[..., :1, :]
    G = fitted(lambda G: literal_signal(H, G, X, b.design), G)
    e = bd.Tucker(layers=1)(b.Y, b.design, initial=(start.H, start.G, start.X))
    torch.testing.assert_close((e.H[0], e.G[0], e.X[0]), (H, G, X))


@every_case
def test_the_bounds_and_the_symbols_variances_are_those_of_the_literal_jacobian(case):
    b = batch_of(case)
    H, G, X, known, design = b.H[0], b.G[0], b.X[0], len(b.pilots), b.design
    J = jacobian(lambda *factors: literal_signal(*factors, design), H, G, X)
    is_data = torch.arange(X.shape[-2])[:, None].expand(X.shape).flatten() >= known
    J = J[:, torch.cat([torch.ones(H.numel() + G.numel(), dtype=torch.bool), is_data])]
    covariance = torch.linalg.pinv(J.mH @ J, rtol=1e-11, hermitian=True) * b.noise_var[0]
    channels = H.numel() + G.numel()

    def bound(metric):
        C = jacobian(metric, H, G)
        return (C @ covariance[:channels, :channels] @ C.mH).trace().real / metric(H, G).norm() ** 2

    def composite(H, G):
        return torch.einsum("rqa,iqbm->rqaibm", H.view(3, design.groups, -1), G.view(4, design.groups, -1, 2))

    arguments = b.H, b.G, b.X, design, b.noise_var
    assert bd.crb(*arguments, pilot_rows=known)[0] == pytest.approx(bound(lambda H, G: bd.cascade(H, G, design)))
    if design.groups < 6:
        assert bd.crb(*arguments, pilot_rows=known, groups=design.groups)[0] == pytest.approx(bound(composite))

    faint = b.noise_var * 1e-9
    truth = bd.Estimate(b.H, b.G, b.X, None, None, torch.zeros(3, dtype=torch.bool), None, faint)
    variance = symbol_variance(truth, point_at(truth.H, truth.G, truth.X, design, known))[0].flatten() * 1e9
    torch.testing.assert_close(variance, covariance.diagonal().real[channels:], rtol=1e-5, atol=0)
    assert bd.llr(truth, design, "64psk", pilot_rows=known).shape == (*b.X[..., known:, :].shape, 6)


def test_there_is_no_bound_on_a_composite_channel_that_the_design_leaves_open():
    b = draw()
    with pytest.raises(bd.BdrisError, match="leaves 6 scales"):
        bd.crb(b.H, b.G, b.X, b.design, 1.0, groups=2)


@pytest.mark.parametrize("cal_blocks", [0, 3])
def test_the_papers_design_as_matrices_gives_the_papers_receiver(cal_blocks):
    b = draw(design="random_fixed", cal_blocks=cal_blocks)
    usual = bd.Tucker(tol=1e-18)(b.Y, b.design)
    for design in bd.Design.from_scattering(b.design.scattering, b.design.W), as_scattering(b.design):
        e = bd.Tucker(tol=1e-18)(b.Y, design)
        assert bd.cascade_nmse(e, usual, b.design).max() < 1e-12
        torch.testing.assert_close(e.X, usual.X, atol=1e-6, rtol=0)


@pytest.mark.parametrize("Q", [4, 1])
@pytest.mark.parametrize(("system", "target", "trials"), [(bd.System(), -27.4, 150), (COMPARISON, -34.9, 50)])
def test_a_reciprocal_surface_reaches_its_bound_with_no_calibration(system, target, trials, Q):
    b = draw(replace(system, K=36, Q=Q), "reciprocal", 20, trials, torch.complex64)
    e = bd.Tucker()(b.Y, b.design)
    error = db(bd.composite_nmse(e, b, Q))
    assert error < target
    assert error == pytest.approx(db(bd.crb(b.H, b.G, b.X, b.design, b.noise_var, groups=Q)), abs=0.3)
    assert (e.noise_var / b.noise_var).mean() == pytest.approx(1, abs=0.008)


@pytest.mark.parametrize(("design", "K"), [("chirp", 16), ("reciprocal", 20)])
def test_fresh_symbols_reach_their_bound(design, K):
    b = draw(bd.System(K=K, fresh_symbols=True), design, 20, 100, torch.complex64)
    bound = db(bd.crb(b.H, b.G, b.X, b.design, b.noise_var))
    assert db(bd.cascade_nmse(bd.Tucker()(b.Y, b.design), b, b.design)) == pytest.approx(bound, abs=0.5)


@pytest.mark.parametrize(("name", "Q"), [("reciprocal", 4), ("reciprocal", 1), ("tree", 1)])
def test_a_coupling_that_is_told_leaves_no_floor_and_takes_few_sweeps(name, Q):
    system, hardware = bd.System(K=36, Q=Q), COUPLED.hardware(16)
    b = draw(system, name, 30, 40, torch.complex64, hardware=hardware)
    unused = hardware.apply(bd.make_design("reciprocal", system, seed=1).to(b.Y))
    e, true = bd.Tucker()(b.Y, b.design), links(b.H, b.G, unused)
    error = (links(e.H, e.G, unused) - true).flatten(1).norm(dim=1) / true.flatten(1).norm(dim=1)
    assert db(error**2) < (-34 if name == "tree" else -37)
    assert e.iterations.max() < 30


def test_an_element_that_never_changes_cannot_be_told_from_its_coupling():
    system, hardware = bd.System(N=6, K=16, Q=2), COUPLED.hardware(6)
    plain = bd.make_design("dft", system)
    with pytest.warns(bd.BdrisWarning, match="keeps one phase"):
        assert identify("tucker", system, hardware.apply(plain)).free == 1
    turn = torch.exp(1j * torch.arange(16.0) ** 2)[:, None]
    assert identify("tucker", system, hardware.apply(bd.Design(plain.P * turn, plain.W / turn, plain.S))).identifiable


@pytest.mark.parametrize("system", [bd.System(), bd.System(Q=1), bd.System(fresh_symbols=True)])
def test_identifiability_begins_where_the_equations_suffice(system):
    """Eight blocks hold 128 numbers, for 128 − Q in the channels and two in each matrix of symbols."""
    least = 9 if system.Q == 1 else 8
    for K in least - 1, least:
        sizes = replace(system, K=K)
        assert identify("tucker", sizes, bd.make_design("reciprocal", sizes)).identifiable == (K == least)


@pytest.mark.parametrize("receiver", [bd.Pakron, bd.Hybrid, bd.ClosedForm])
def test_receivers_of_the_papers_form_take_the_symmetric_one_and_refuse_the_rest(receiver):
    b = draw(design="symmetric_dft", snr_db=NO_NOISE)
    assert bd.cascade_nmse(receiver()(b.Y, b.design), b, b.design).max() < 1e-20
    assert bd.composite_nmse(bd.align(receiver()(b.Y, b.design), b, b.design), b, 1).max() < 1e-20
    for case, cause in ("reciprocal", "a matrix of its own"), ("fresh", "same symbols"):
        with pytest.raises(bd.BdrisError, match=f"{cause}.*Tucker or GaussNewton"):
            receiver()(*batch_of(case)[:2])


@pytest.mark.parametrize("case", ["reciprocal", "symmetric", "fresh"])
def test_a_gaussian_prior_sees_the_true_g(case):
    """G lies in a known plane, which a prior can exploit only if it is shown G itself."""
    basis = torch.tensor(normal(np.random.default_rng(1), 2, 12)) / 2**0.5
    system, design, _ = CASES[case]

    def channel(s, trials, random):
        return random.normal(trials, s.M_R, s.N), (random.normal(trials, s.I, 2) @ basis).view(trials, s.I, 6, 2)

    b = draw(system, design, 5, 30, channel=channel)
    errors = [
        bd.cascade_nmse(bd.Tucker(layers=25, **options)(*b[:4]), b, b.design).median()
        for options in ({"priors": {"G": bd.GaussianPrior(basis.mT @ basis.conj())}}, {"ridge": 1})
    ]
    assert db(errors[0]) < db(errors[1]) - 2


@pytest.mark.parametrize("options", [{}, {"ridge": 1}, {"decide": True, "modulation": "16qam"}])
def test_soft_output_predicts_its_errors_with_fresh_symbols(options):
    b = draw(replace(FRESH, K=26, T=9, modulation="16qam"), "reciprocal", -1, 100, torch.complex64)
    ratios = bd.llr(bd.Tucker(layers=12, **options)(*b[:4]), b.design, "16qam")
    alphabet = bd.Constellation("16qam")
    wrong = ((ratios < 0) != alphabet.to_bits(alphabet.decide(b.X[..., 1:, :]))).float().mean()
    assert 0.01 < wrong == pytest.approx(float(torch.sigmoid(-ratios.abs()).mean()), rel=0.3)


class Watcher(torch.nn.Module):
    def forward(self, estimate, variance):
        self.shapes = estimate.shape, variance.shape
        return estimate


def test_modules_see_fresh_symbols_frame_by_frame():
    b, priors = batch_of("fresh"), {name: Watcher() for name in ("H", "G", "X", "cascade")}
    watched, plain = bd.Tucker(layers=2, priors=priors)(*b[:4]), bd.Tucker(layers=2)(*b[:4])
    torch.testing.assert_close(bd.cascade(watched.H, watched.G, b.design), bd.cascade(plain.H, plain.G, b.design))
    assert priors["X"].shapes == (b.X.shape,) * 2
    assert priors["G"].shapes == (b.G.shape,) * 2


@pytest.mark.parametrize("case", ["reciprocal", "coupled", "fresh, reciprocal, two known rows"])
def test_gradients_to_the_signal_the_design_and_the_layers_are_right(case):
    b, receiver = batch_of(case, trials=1), bd.Tucker(layers=2, ridge=1, learn=["step", "ridge", "start"]).double()

    def error(Y, core, W):
        return bd.composite_nmse(receiver(Y, amended(b.design, core=core, W=W), b.pilots, b.noise_var), b, 2)

    inputs = [x.clone().requires_grad_() for x in (b.Y, b.design.core, b.design.W)]
    assert torch.autograd.gradcheck(error, inputs, fast_mode=True)
    error(*inputs).sum().backward()
    assert all(weight.grad.abs().sum() > 0 for weight in receiver.parameters())


def test_func_gives_the_gradient_that_autograd_does():
    b = draw(FRESH, "reciprocal", trials=1, hardware=COUPLED.hardware(6))
    receiver, Y = bd.Tucker(layers=1), b.Y.clone().requires_grad_()

    def residual(Y):
        return receiver(Y, b.design).residual.sum()

    torch.testing.assert_close(torch.func.grad(residual)(b.Y), torch.autograd.grad(residual(Y), Y)[0])


@pytest.mark.parametrize("case", ["own", "coupled", "fresh"])
def test_a_bad_trial_fails_alone_and_chunks_and_scale_change_nothing(case):
    b = batch_of(case)
    whole, Y = bd.Tucker()(b.Y, b.design), b.Y * 1e-9
    Y[1] = torch.nan
    with pytest.warns(bd.BdrisWarning, match="`failed` marks them"):
        e = bd.Tucker(memory_mb=1e-3)(Y, b.design)
    assert e.failed.tolist() == [False, True, False]
    torch.testing.assert_close(
        received(e.H, e.G, e.X, b.design)[::2] * 1e9, received(whole.H, whole.G, whole.X, b.design)[::2]
    )


@pytest.mark.parametrize("sizes", [{"M_T": 1}, {"M_R": 1, "K": 40}, {"I": 1, "K": 24}, {"T": 1, "K": 40}, {"M_T": 3}])
def test_axes_of_length_one_and_three_streams(sizes):
    b = draw(replace(FRESH, **sizes), "reciprocal", 60)
    for receiver in bd.Tucker(), bd.GaussNewton():
        assert bd.composite_nmse(receiver(b.Y, b.design), b, 2).max() < 1e-4
