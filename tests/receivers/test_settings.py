"""Each option of a receiver does what its name says, and nothing else."""

import pytest
import torch

import bdris_torch as bd
from bdris_torch.solvers.updates import InexactSolve
from tests.literal import db, draw
from tests.released.grid import covariance

pytestmark = pytest.mark.filterwarnings("ignore::bdris_torch.BdrisWarning")


@pytest.fixture(scope="module")
def few_blocks():
    return bd.Simulator(bd.System(K=8), snr_db=30, batch_size=8)[0]


@pytest.mark.parametrize("make", [bd.Tucker, bd.GaussNewton])
@pytest.mark.parametrize("limit", [3, 51, 102, 104, 160])
def test_max_sweeps_is_never_passed(few_blocks, make, limit):
    estimate = make(max_sweeps=limit)(*few_blocks[:4])
    assert estimate.iterations.max() <= limit
    assert (estimate.iterations[~estimate.converged & ~estimate.rescued] == limit).all()


def test_one_more_sweep_is_only_one_more_sweep(few_blocks):
    fifty, more = (bd.Tucker(max_sweeps=limit)(*few_blocks[:4]) for limit in (50, 51))
    errors = [db(bd.cascade_nmse(e, few_blocks, few_blocks.design).median()) for e in (fifty, more)]
    assert errors[0] == pytest.approx(errors[1], abs=0.5)


def test_the_rescue_has_a_setting_of_its_own(few_blocks):
    rescued, alone = (bd.Tucker(max_sweeps=300, rescue=rescue)(*few_blocks[:4]) for rescue in (True, False))
    assert rescued.rescued.any()
    assert not alone.rescued.any()
    torch.testing.assert_close(alone.G, bd.Tucker(max_sweeps=300, exact=True)(*few_blocks[:4]).G)


@pytest.mark.parametrize("exact", [True, False])
def test_a_learned_ridge_acts_under_priors_on_both_channels(exact):
    priors = {"H": bd.GaussianPrior(covariance(18)), "G": bd.GaussianPrior(covariance(12))}
    receiver, batch = bd.Tucker(layers=2, priors=priors, exact=exact, learn=["ridge"]), draw(snr_db=0)
    estimate = receiver(*batch[:4])
    torch.testing.assert_close(estimate.G, bd.Tucker(layers=2, priors=priors, exact=exact)(*batch[:4]).G)
    bd.cascade_nmse(estimate, batch, batch.design).mean().backward()
    assert receiver.learned["ridge"].grad[:, ::2].all()


def test_the_shortcuts_count_only_the_blocks_of_the_fit_that_takes_them(monkeypatch):
    """Sixteen ordinary blocks are too few for inexact solves, however many calibration blocks follow them."""
    batch, blocks, call = draw(bd.System(K=16), "chirp", snr_db=20, cal_blocks=16), set(), InexactSolve.__call__

    def counted(self, equations, context, state):
        blocks.add(context.problem.fidelity.blocks)
        return call(self, equations, context, state)

    monkeypatch.setattr(InexactSolve, "__call__", counted)
    bd.Tucker()(*batch[:4])
    assert blocks == {32}


@pytest.mark.parametrize("make", [bd.Tucker, bd.Pakron, bd.Hybrid, bd.GaussNewton])
def test_an_estimate_serves_as_a_start(make):
    batch = draw()
    first = bd.Tucker(layers=1)(*batch[:4])
    whole, triple = (make(layers=1)(*batch[:4], initial=x) for x in (first, (first.H, first.G, first.X)))
    assert torch.equal(whole.G, triple.G)


@pytest.mark.parametrize("missing", range(3))
@pytest.mark.parametrize("link", [{}, {"design": "reciprocal"}, {"system": bd.System(fresh_symbols=True)}], ids=str)
def test_a_factor_that_a_start_lacks_is_fitted_to_the_other_two(missing, link):
    batch = draw(**{"system": bd.System(), "snr_db": float("inf")} | link)
    initial = [batch.H, batch.G, batch.X]
    initial[missing] = None
    estimate = bd.Tucker(layers=0)(*batch[:3], initial=initial)
    assert db(bd.cascade_nmse(estimate, batch, batch.design)) < -150
    torch.testing.assert_close(estimate.X, batch.X)


@pytest.mark.parametrize(("initial", "message"), [((None, None, 1), "at least two"), (torch.ones(3), "a tuple")])
def test_a_start_that_is_none_is_explained(initial, message):
    with pytest.raises(bd.BdrisError, match=message):
        bd.Tucker()(*draw()[:4], initial=initial)


def test_without_checks_the_status_remains_but_nothing_warns(recwarn):
    batch = draw()
    Y = batch.Y.index_fill(0, torch.tensor([1]), 0)
    assert bd.Tucker(checks=False)(Y, batch.design).failed.tolist() == [False, True, False]
    assert not recwarn.list
