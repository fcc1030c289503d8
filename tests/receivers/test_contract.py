"""What every semi-blind receiver promises."""

from dataclasses import replace

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import bdris_torch as bd
from bdris_torch.solvers import loop
from bdris_torch.system.design import amended
from bdris_torch.system.signal import received
from tests.literal import NO_NOISE, SMALL, assert_right_gradients, db, draw, error_db

RECEIVERS = [bd.Tucker, bd.Pakron, bd.Hybrid, bd.ClosedForm, bd.GaussNewton]
every_receiver = pytest.mark.parametrize("make", RECEIVERS)


def assert_same(a, b, trials=slice(None), tolerance=1e-8):
    for name, value in vars(a).items():
        torch.testing.assert_close(value[trials], getattr(b, name), rtol=tolerance, atol=tolerance, msg=name)


@every_receiver
@pytest.mark.parametrize("design", ["random", "dft"])
@pytest.mark.parametrize(("dtype", "floor"), [(torch.complex64, -75), (torch.complex128, -140)])
def test_without_noise_cascade_and_symbols_are_exact(make, design, dtype, floor):
    batch = draw(replace(SMALL, modulation="16qam"), design, NO_NOISE, 8, dtype)
    estimate = make()(batch.Y, batch.design)
    assert estimate.H.dtype == estimate.G.dtype == estimate.X.dtype == dtype
    assert estimate.converged.all()
    assert db(bd.cascade_nmse(estimate, batch, batch.design.S)) < floor
    assert db((estimate.X - batch.X).abs().square()) < floor


@given(
    make=st.sampled_from(RECEIVERS),
    sizes=st.fixed_dictionaries({name: st.integers(1, 4) for name in ("N", "M_R", "M_T", "I", "T")}),
    exponent=st.integers(-20, 10),
    seed=st.integers(0, 99),
)
def test_any_size_and_any_scale_is_recovered_in_single_precision(make, sizes, exponent, seed):
    system = bd.System(**sizes, K=3 * sizes["N"] * sizes["M_T"] + 4, Q=1)
    batch = draw(system, snr_db=NO_NOISE, dtype=torch.complex64, seed=seed)
    assert error_db(make(), batch._replace(Y=batch.Y * 10.0**exponent, G=batch.G * 10.0**exponent)) < -60


@pytest.mark.parametrize("scale", [1e-20, 1e10])
@pytest.mark.parametrize("told", [True, False])
def test_a_ridge_gives_the_same_result_in_any_units(scale, told):
    batch, receiver = draw(snr_db=0, dtype=torch.complex64), bd.Tucker(layers=4, ridge=1)
    usual, scaled = (receiver(batch.Y * c, batch.design, noise_var=12 * c * c if told else None) for c in (1, scale))
    torch.testing.assert_close(scaled.X, usual.X, rtol=1e-4, atol=1e-4)
    torch.testing.assert_close(scaled.noise_var / scale**2, usual.noise_var, rtol=1e-4, atol=0)


@every_receiver
def test_a_result_depends_on_neither_batch_nor_chunks(make):
    batch = draw(snr_db=(0, 40), trials=12)
    together = make()(batch.Y, batch.design)
    assert make in (bd.ClosedForm, bd.GaussNewton) or len(together.iterations.unique()) > 1
    for trial in (0, 7):
        alone = batch.select(slice(trial, trial + 1))
        assert_same(together, make()(alone.Y, alone.design), slice(trial, trial + 1))
    assert_same(together, make(memory_mb=0.5)(batch.Y, batch.design))


def test_reading_the_status_less_often_as_on_a_gpu_changes_nothing(monkeypatch):
    batch = draw(snr_db=(0, 40), trials=12)
    every_sweep = bd.Tucker()(batch.Y, batch.design)
    monkeypatch.setitem(loop.SWEEPS_BETWEEN_READS, "cpu", 4)
    assert_same(every_sweep, bd.Tucker()(batch.Y, batch.design))


@every_receiver
def test_leading_axes_are_free_and_designs_broadcast(make):
    batch = draw(SMALL, "random_fixed", trials=6)
    flat = make()(batch.Y, batch.design)
    design = bd.Design(batch.design.P.expand(2, 1, -1, -1), batch.design.W, batch.design.S)
    shaped, single = make()(batch.Y.unflatten(0, (2, 3)), design), make()(batch.Y[4], batch.design)
    assert (shaped.H.shape, shaped.G.shape, shaped.X.shape) == ((2, 3, 3, 6), (2, 3, 4, 6, 2), (2, 3, 5, 2))
    assert (shaped.iterations.shape, single.converged.shape) == ((2, 3), ())
    torch.testing.assert_close(shaped.G.flatten(0, 1), flat.G)
    assert_same(flat, single, 4)


@every_receiver
@pytest.mark.parametrize("cal_blocks", [0, 3])
def test_bad_trials_are_flagged_and_harm_no_other(make, cal_blocks):
    batch = draw(trials=6, cal_blocks=cal_blocks)
    clean, Y, P = make()(batch.Y, batch.design), batch.Y.clone(), batch.design.P.clone()
    Y[1], Y[2, 0, 0, 0, 0], Y[3, 1, 1, 1, 1], P[4, 2, 2] = 0, torch.nan, torch.inf, torch.nan
    W = batch.design.W.clone().requires_grad_()
    estimate = make()(Y, amended(batch.design, P=P, W=W))
    assert estimate.failed.tolist() == [False, True, True, True, True, False]
    assert not estimate.converged[1:5].any()
    assert not estimate.H[1:5].any()
    torch.testing.assert_close(estimate.G[::5], clean.G[::5])
    estimate.X[::5].abs().sum().backward()
    assert W.grad.isfinite().all()


@every_receiver
@pytest.mark.parametrize("link", [{"cal_blocks": 2}, {"snr_db": 5}, {"snr_db": 5, "design": "dft"}])
def test_the_residual_is_that_of_the_returned_factors_and_the_input_is_untouched(make, link):
    batch = draw(**link)
    before = batch.Y.clone(), batch.design.P.clone()
    estimate = make()(batch.Y, batch.design)
    misfit = (batch.Y - received(estimate.H, estimate.G, estimate.X, batch.design)).abs().square().sum((1, 2, 3, 4))
    torch.testing.assert_close(estimate.residual, misfit / batch.Y.abs().square().sum((1, 2, 3, 4)))
    assert torch.equal(before[0], batch.Y)
    assert torch.equal(before[1], batch.design.P)


@every_receiver
@pytest.mark.parametrize("design", ["random", "dft"])
@pytest.mark.parametrize("pilots", [[[2j, -1]], [[1, 0], [0, 1]], [[1, 1], [1j, -1], [1, 1j]]])
def test_other_pilots_serve_as_well(make, design, pilots):
    batch, pilots = draw(SMALL, design), torch.tensor(pilots, dtype=torch.complex128)
    X = torch.cat([pilots.expand(3, -1, -1), batch.X[:, len(pilots) :]], dim=1)
    estimate = make()(received(batch.H, batch.G, X, batch.design), batch.design, pilots=pilots)
    torch.testing.assert_close(estimate.X, X, rtol=0, atol=1e-6)


@pytest.mark.parametrize(
    "receiver",
    [
        bd.Tucker(layers=2),
        bd.Tucker(layers=2, ridge=1),
        bd.Tucker(tol=0, max_sweeps=2, exact=True),
        bd.Pakron(layers=2),
        bd.Pakron(layers=2, ridge=1),
        bd.ClosedForm(),
        bd.GaussNewton(layers=2),
    ],
)
@pytest.mark.parametrize(("name", "cal_blocks"), [("random_fixed", 0), ("dft", 0), ("random_fixed", 2)])
def test_gradients_reach_the_signal_and_the_design(receiver, name, cal_blocks):
    batch = draw(bd.System(N=2, M_R=2, I=2, K=5, T=3, Q=1), name, trials=1, cal_blocks=cal_blocks)

    def outputs(Y, P, W):
        estimate = receiver(Y, amended(batch.design, P=P, W=W))
        return estimate.H, estimate.G, estimate.X, estimate.residual

    inputs = [x.clone().requires_grad_() for x in (batch.Y, batch.design.P, batch.design.W)]
    assert_right_gradients(outputs, inputs)


def test_gradients_flow_through_a_run_to_convergence():
    batch = draw(snr_db=(0, 30), trials=5)

    def symbols(P):
        return bd.Tucker()(batch.Y, amended(batch.design, P=P)).X

    torch.manual_seed(0)
    assert torch.autograd.gradcheck(symbols, batch.design.P.requires_grad_(), fast_mode=True)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda b: bd.Tucker()(b.Y[0, 0], b.design), "keeping axes of length one"),
        (lambda b: bd.Tucker()(b.Y.transpose(1, 2), b.design), "K=4 blocks, but the design has 13"),
        (lambda b: bd.Tucker()(b.Y[:2], b.design), r"P has leading axes \(3,\), but the trials are \(2,\)"),
        (lambda b: bd.Tucker()(b.Y, (b.design.P, b.design.W)), "give a bdris_torch.Design"),
        (lambda b: bd.Tucker()(b.Y, b.design, pilots=torch.ones(1, 3)), r"as \(rows, 2\)"),
        (lambda b: bd.Tucker()(b.Y, b.design, pilots=torch.tensor([[1, 0]])), "other than zero"),
        (lambda b: bd.Tucker()(b.Y, b.design, noise_var=-1), "not negative"),
        (
            lambda b: bd.Tucker()(b.Y, bd.Design(b.design.P, b.design.W, 1e-15 * torch.eye(6).double() + 1)),
            "S is singular",
        ),
        (lambda b: bd.Tucker()(b.Y, bd.Design(b.design.P, b.design.W, S_cal=b.design.S, cal_blocks=1)), "calibrated"),
        (lambda b: bd.ClosedForm()(*draw(replace(SMALL, K=11))[:2]), "K ≥ M_T·N = 12"),
        (lambda b: bd.Tucker(learn=["stepsize"], layers=2), "Did you mean 'step'"),
        (lambda b: bd.Tucker(learn=["step"]), "needs a depth"),
        (lambda b: bd.Tucker(layers=-1), "layers is -1"),
    ],
)
def test_mistakes_are_explained(call, message):
    with pytest.raises(bd.BdrisError, match=message):
        call(draw())


@pytest.mark.parametrize(("make", "K", "enough"), [(bd.Tucker, 7, 8), (bd.Pakron, 17, 18)])
def test_too_few_blocks_bring_a_warning(make, K, enough):
    with pytest.warns(bd.BdrisWarning, match=f"at least K={enough}"):
        make(layers=1)(*draw(bd.System(K=K))[:2])


@pytest.mark.parametrize("through", ["numpy", "data", "torch"])
def test_a_design_that_is_refilled_in_place_is_prepared_again(through):
    first, second = (draw(design="random_fixed", seed=seed) for seed in (0, 1))
    P, receiver = first.design.P.clone(), bd.Tucker(layers=2)
    design = bd.Design(P, second.design.W, second.design.S)
    receiver(first.Y, design)
    if through == "numpy":
        P.numpy()[:] = second.design.P.numpy()
    else:
        (P.data if through == "data" else P).copy_(second.design.P)
    torch.testing.assert_close(receiver(second.Y, design).G, receiver(second.Y, second.design).G)


def test_a_static_matrix_or_a_code_that_is_refilled_in_place_is_not_mistaken_for_the_last():
    batch, receiver = draw(design="random_fixed", snr_db=NO_NOISE, S0="random"), bd.Tucker(tol=1e-10)
    W, S = torch.ones_like(batch.design.W), torch.eye(SMALL.N, dtype=batch.Y.dtype)
    bd.Tucker(layers=1)(batch.Y, bd.Design(batch.design.P, W, S))
    W.numpy()[:], S.numpy()[:] = batch.design.W.numpy(), batch.design.S.numpy()
    assert db(bd.cascade_nmse(receiver(batch.Y, bd.Design(batch.design.P, W, S)), batch, S)) < -100
