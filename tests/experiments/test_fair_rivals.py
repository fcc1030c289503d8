"""A comparison treats like receivers alike."""

import pytest
import torch

import bdris_torch as bd
from bdris_torch.errors import IdentifiabilityWarning
from bdris_torch.experiments.evaluation import methods
from bdris_torch.experiments.evaluation.identifiable import more_blocks

LINK = bd.Simulator(bd.System(N=4, Q=2, K=10, M_R=3), "chirp", batch_size=4)


@pytest.fixture(autouse=True)
def _few_validation_trials(monkeypatch):
    monkeypatch.setattr(methods, "SELECTION_TRIALS", 4)


def repeated(sweep, call, times):
    estimate = sweep(*call)
    for _ in range(times - 1):
        estimate = sweep(*call, initial=(estimate.H, estimate.G, estimate.X))
    return estimate


class Looped(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.sweep, self.unused = bd.Tucker(layers=1), bd.Tucker(layers=9)

    def forward(self, *call):
        return repeated(self.sweep, call, 5)


class LoopedSubclass(bd.Tucker):
    def forward(self, *call):
        return repeated(super().forward, call, 3)


def in_halves(Y, design, pilots, noise_var):
    halves = [vars(bd.Tucker(layers=3)(half, design, pilots)) for half in Y.chunk(2)]
    return bd.Estimate(**{name: torch.cat([half[name] for half in halves]) for name in halves[0]})


@pytest.mark.parametrize(
    ("receiver", "sweeps"), [(Looped(), 5), (LoopedSubclass(layers=2), 6), (in_halves, 3), (bd.Hybrid(layers=2), 4)]
)
def test_the_rival_of_equal_depth_has_the_sweeps_that_the_receiver_runs(receiver, sweeps):
    assert bd.evaluate([receiver], LINK, trials=4, rivals=["equal_depth"]).rows[1]["iterations"] == sweeps


def test_a_receiver_whose_depth_depends_on_the_signal_has_no_such_rival():
    def adaptive(*call):
        return repeated(bd.Tucker(layers=1), call, 1 if call[3].mean() < 1 else 4)

    with pytest.warns(bd.BdrisWarning, match="no fixed depth"):
        assert len(bd.evaluate([adaptive], LINK, trials=4, rivals=["equal_depth"]).rows) == 1


def test_priors_on_both_channels_stand_in_for_blocks_under_either_name():
    link, R_H, R_G = bd.Simulator(bd.System(K=6), batch_size=2), torch.eye(64), torch.eye(32)
    priors = {"H": bd.GaussianPrior(R_H), "G": bd.GaussianPrior(R_G)}
    both = [bd.CovarianceTucker(R_H, R_G, layers=2), bd.Tucker(priors=priors, exact=True, layers=2)]
    first, second = bd.evaluate(both, link, trials=2).rows
    assert first["nmse_cascade_db"] == second["nmse_cascade_db"]
    with pytest.raises(bd.BdrisError, match="cannot be identified"):
        bd.evaluate(bd.Tucker(priors={"G": priors["G"]}), link, trials=2)


def test_gains_do_not_make_the_streams_independent_users_and_the_manual_says_so():
    G = bd.Simulator(channel=bd.Geometric(paths=1), stream_gains_db=[0, -6], batch_size=2)[0].G
    assert (torch.linalg.matrix_rank(G, rtol=1e-4) == 1).all()
    assert "makes no users" in bd.Simulator.__doc__


def test_a_forced_run_hears_of_its_few_blocks_once():
    """The receiver's own warning is known by its class, and is silenced once the rank test has spoken."""
    link = bd.Simulator(bd.System(K=4), batch_size=2)
    with pytest.warns(IdentifiabilityWarning):
        bd.Tucker(layers=1)(*link[0][:4])
    with pytest.warns(bd.BdrisWarning, match="only because force") as caught:
        bd.evaluate(bd.Tucker(layers=1), link, trials=2, force=True)
    assert len(caught) == 1


def test_too_few_blocks_are_named_even_where_no_larger_link_can_be_tried():
    def too_large(_):
        raise bd.BdrisError("past the limit of entries")

    assert more_blocks(too_large, bd.Simulator(bd.System(K=4))) == f"Raise K to {bd.System().fewest_blocks} or more"
