"""The estimate of the bound that large links take, against the exact bound. Most tests call small links large."""

import math
from dataclasses import replace

import pytest
import torch

import bdris_torch as bd
from bdris_torch.analysis import bound, probed_bound
from bdris_torch.analysis.error_measure import Measure
from bdris_torch.fidelity import gauss_newton
from bdris_torch.fidelity.gauss_newton import GaussNewtonMatrix
from tests.literal import draw

TINY = bd.System(N=4, M_T=2, M_R=2, K=12, T=5, Q=2, users=2)
MODERATE = bd.System(N=32, M_T=4, M_R=8, K=48, T=8, Q=4, users=4)
LARGE = bd.System(N=64, M_T=8, M_R=16, K=128, T=14, Q=4, users=8)
ON_A_LINK = {"direct_link": bd.DirectLink(off_blocks=0), "offsets": bd.FrequencyOffsets(largest=2)}


@pytest.fixture
def too_large(monkeypatch):
    """From its call on, no exact bound fits."""

    def refuse():
        for module in (bound, gauss_newton):
            monkeypatch.setattr(module, "MAX_ENTRIES", 0)

    return refuse


def all_bounds(b, measures):
    return bound.bounds(b.H, b.G, b.X, b.design, b.noise_var, measures, len(b.pilots), b.D, b.offsets)


def crb(b):
    return bd.crb(b.H, b.G, b.X, b.design, b.noise_var)


def db_apart(first, second):
    return 10 * (first / second).log10()


@pytest.mark.parametrize(
    ("system", "design", "link"),
    [
        ({}, "random", {}),
        ({"pilot_rows": 5}, "symmetric_random", {"cal_blocks": 4}),
        pytest.param({"pilot_rows": 2, "fresh_symbols": True}, "reciprocal", ON_A_LINK, marks=pytest.mark.slow),
        pytest.param({}, "random_fixed", ON_A_LINK | {"cal_blocks": 4}, marks=pytest.mark.slow),
    ],
)
def test_probes_that_span_all_unknowns_give_the_exact_bound(monkeypatch, system, design, link):
    """The columns of a DFT matrix, and j times those, are phases whose mean outer product is exactly the identity."""
    b = draw(replace(TINY, **system), design, trials=1, **link)
    measures = [Measure(), Measure(users=2)] + [Measure(groups=2)] * (b.design.groups < TINY.N)
    exact = all_bounds(b, measures)
    count = TINY.N * (TINY.M_R + TINY.I * TINY.M_T)
    columns = torch.fft.fft(torch.eye(count, dtype=torch.complex128))
    probes = [*columns, *(1j * columns if "offsets" in link else [])]
    monkeypatch.setattr(probed_bound.Random, "phases", lambda *_: probes.pop())
    monkeypatch.setattr(probed_bound.Probed, "is_settled", property(lambda _: not probes))
    monkeypatch.setattr(probed_bound, "UNSOLVED", 1e-12)
    monkeypatch.setattr(bound, "_exact_fits", lambda _: False)
    monkeypatch.setattr(bound, "MOST_STEPS", 10_000)
    torch.testing.assert_close(all_bounds(b, measures), exact, rtol=1e-5, atol=0)
    assert not probes


def test_a_large_link_forms_no_matrix_draws_nothing_and_is_the_same_in_any_batch(monkeypatch):
    b = draw(LARGE, "random_fixed", 10, trials=2, dtype=torch.complex64)
    monkeypatch.delattr(GaussNewtonMatrix, "eliminate")
    before = torch.get_rng_state()
    both = crb(b)
    assert torch.equal(torch.get_rng_state(), before)
    torch.testing.assert_close(crb(b.select(slice(1, 2))), both[1:])
    error = bd.cascade_nmse(bd.Tucker()(b.Y, b.design), b, b.design)
    assert db_apart(error, both).abs().max() < 0.4


@pytest.mark.slow
@pytest.mark.parametrize(
    ("system", "design", "link"),
    [
        ({}, "reciprocal", {"user_gains_db": [0, 0, -10, -30]}),
        ({"K": 16}, "random", {}),
        ({"K": 64}, "random_fixed", {"channel": bd.Geometric()}),
        ({}, "chirp", {"channel": bd.Rician(k_factor_db=10)}),
        ({"fresh_symbols": True}, "reciprocal", ON_A_LINK),
    ],
)
def test_the_estimate_errs_as_its_standard_error_says(too_large, monkeypatch, system, design, link):
    b = draw(replace(MODERATE, **system), design, trials=2, **link)
    measures = [Measure(), Measure(users=4)]
    exact = all_bounds(b, measures)
    too_large()
    monkeypatch.setattr(bound, "MOST_STEPS", 100_000)
    total, users = map(db_apart, all_bounds(b, measures), exact)
    assert 0 < total.abs().max() < 3 * 0.02
    assert 0 < users.abs().max() < 3 * 0.05


@pytest.mark.parametrize("fault", ["few blocks", "a dead element", "a dead stream", "twin elements", "a twin of D"])
def test_it_is_infinite_where_the_exact_bound_is(too_large, fault):
    b = draw(replace(TINY, K=2) if fault == "few blocks" else TINY, "random_fixed", trials=1)
    D = None
    if fault == "a dead element":
        b.design.P[:, 1] = 0
    if fault == "a dead stream":
        b.G[..., 1] = 0
    if fault == "twin elements":
        b.design.P[:, 1] = b.design.P[:, 2]
    if fault == "a twin of D":
        b.design.P[:, 0], D = 1, torch.ones(TINY.I, TINY.M_R, TINY.M_T)
    exact = bd.crb(b.H, b.G, b.X, b.design, 1.0, D=D)
    too_large()
    assert bd.crb(b.H, b.G, b.X, b.design, 1.0, D=D) == exact == math.inf


def test_an_estimate_that_does_not_settle_gives_way_to_the_exact_bound_or_says_so(too_large, monkeypatch):
    b = draw(TINY, "random_fixed", trials=2)
    exact = crb(b)
    monkeypatch.setattr(bound, "_steps_like_exact", lambda _: 200)
    torch.testing.assert_close(crb(b), exact)
    too_large()
    monkeypatch.setattr(bound, "MOST_STEPS", 200)
    with pytest.warns(bd.BdrisWarning, match="2 trial.* standard error of up to 0.[1-9]"):
        assert db_apart(crb(b), exact).abs().max() < 1
    monkeypatch.setattr(bound, "MOST_STEPS", 3)
    with pytest.raises(bd.BdrisError, match="has not converged in 3 steps"):
        crb(b)


def test_gradients_take_the_exact_bound(too_large):
    b = draw(TINY, "random_fixed", trials=1)
    too_large()
    with pytest.raises(bd.BdrisError, match="The bound needs a matrix"):
        crb(b._replace(H=b.H.requires_grad_()))


def test_no_users_are_refused():
    b = draw(TINY, trials=1)
    with pytest.raises(bd.BdrisError, match="users"):
        bd.crb(b.H, b.G, b.X, b.design, 1.0, users=0)
