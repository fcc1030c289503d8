"""Receivers with priors: what they gain, and that they keep the promises of any receiver."""

from dataclasses import replace
from functools import cache

import pytest
import torch

import bdris_torch as bd
from bdris_torch.fidelity.factors import Factors
from bdris_torch.priors.neural import NeuralPrior
from bdris_torch.solvers.joint import JointUpdate
from bdris_torch.solvers.prior_starts import with_likely_scales

SMALL = bd.System(N=4, M_R=3, K=10, Q=2)
KINDS = {
    "gaussian": lambda: bd.GaussianPrior(trainable=True),
    "kronecker": lambda: bd.GaussianPrior(kronecker=True, trainable=True),
    "mixture": lambda: bd.MixturePrior(2, rank=3, trainable=True),
    "sparse": lambda: bd.SparsePrior(2, trainable=True),
}


@cache
def known(system, channel):
    return bd.Simulator(system, channel=channel, split="train", batch_size=400)[0]


def priors_of(make, system=SMALL, channel=bd.Geometric(paths=2)):  # noqa: B008
    return {"H": make().fit(known(system, channel).H), "G": make().fit(known(system, channel).G)}


@torch.no_grad()
def errors_db(receiver, batch, noise_known=True):
    estimate = receiver(*batch[: 4 if noise_known else 3])
    assert not estimate.failed.any()
    return 10 * bd.cascade_nmse(estimate, batch, batch.design).log10()


def mean_db(errors):
    return float(10 * (10 ** (errors / 10)).mean().log10())


@cache
def site(seed):
    """One H of nearly rank one, and users of one path each."""
    drawn = bd.Simulator(bd.System(I=1), channel=bd.Geometric(paths=1), batch_size=300, seed=seed)[0]
    return bd.Bank(drawn.H[0].sgn() + 0.1 * drawn.H[1].sgn(), drawn.G[:, 0].sgn())


def site_priors(seed, make=bd.MixturePrior):
    return {"H": make().fit(site(seed).H), "G": make().fit(site(seed).part("train").G)}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    "link",
    [
        {"design": "dft"},
        {"design": "symmetric_chirp"},
        {"design": "reciprocal", "system": replace(SMALL, K=20)},
        {"cal_blocks": 4},
        {"system": replace(SMALL, fresh_symbols=True)},
        {"stream_gains_db": [0, -15]},
    ],
    ids=["orthogonal", "symmetric", "reciprocal", "calibrated", "fresh symbols", "unequal streams"],
)
def test_a_prior_helps_on_any_link_with_no_noise_variance_given(kind, link):
    batch = bd.Simulator(**{"system": SMALL, "channel": bd.Geometric(paths=2), "batch_size": 40} | link, snr_db=-3)[0]
    receivers = bd.Tucker(layers=4, priors=priors_of(KINDS[kind])), bd.Tucker(layers=4)
    ours, plain = (errors_db(receiver, batch, noise_known=False).median() for receiver in receivers)
    assert ours < plain - 0.5


@pytest.mark.parametrize("kind", KINDS)
def test_without_noise_a_prior_does_not_stand_in_the_way(kind):
    batch = bd.Simulator(SMALL, "dft", snr_db=float("inf"), batch_size=8)[0]
    assert errors_db(bd.Tucker(layers=8, priors=priors_of(KINDS[kind])), batch).max() < -55


@pytest.mark.parametrize("kind", KINDS)
def test_a_bad_trial_harms_no_other_and_gradients_are_derivatives(kind):
    batch = bd.Simulator(SMALL, "chirp", bd.Geometric(paths=2), snr_db=0, batch_size=3, dtype=torch.complex128)[0]
    receiver = bd.Tucker(layers=3, learn=["ridge", "start"], priors=priors_of(KINDS[kind]))
    Y, direction = batch.Y.clone(), batch.Y.flip(0)
    Y[2] = torch.nan

    def loss(step):
        estimate = receiver(Y + step * direction, batch.design, noise_var=batch.noise_var)
        assert estimate.failed.tolist() == [False, False, True]
        return bd.cascade_nmse(estimate, batch, batch.design)[:2].sum()

    step = torch.zeros((), dtype=torch.float64, requires_grad=True)
    (value := loss(step)).backward()
    with torch.no_grad():
        assert float(step.grad) == pytest.approx(float(loss(1e-6) - loss(-1e-6)) / 2e-6, rel=1e-4)
        alone = batch.select(slice(2))
        torch.testing.assert_close(bd.cascade_nmse(receiver(*alone[:4]), alone, batch.design).sum(), value)
    assert all(p.grad.isfinite().all() and p.grad.any() for p in receiver.priors.parameters())


@pytest.mark.parametrize("kind", [bd.GaussianPrior, bd.MixturePrior, bd.SparsePrior])
def test_exchanged_priors_are_refused_although_their_sizes_agree(kind):
    b = bd.Simulator(bd.System(N=4, M_R=2, M_T=2, K=8), batch_size=4)[0]
    with pytest.raises(bd.BdrisError, match="fitted to 4×2 matrices, but H is 2×4"):
        bd.Tucker(layers=1, priors={"H": kind().fit(b.G)})(*b[:4])


def test_every_prior_is_stored_whole(tmp_path):
    batch = bd.Simulator(SMALL, "chirp", batch_size=2)[0]
    forms = [*KINDS.values(), lambda: bd.GaussianPrior(rank=2)]
    priors = {name: [priors_of(make)[name] for make in forms] for name in "HG"}
    priors["H"][3] = bd.SparsePrior(1, surface=[[0, 0], [1, 0], [2.5, 0], [0, 1]])
    receiver = bd.Tucker(layers=5, priors=priors | {"cascade": NeuralPrior(4, elements=4)})
    with torch.no_grad():
        for parameter in receiver.parameters():
            parameter.add_(0.1).requires_grad_(False)
    bd.save(tmp_path / "model.npz", receiver, batch.design)
    assert torch.equal(bd.load(tmp_path / "model.npz")[0](*batch[:4]).G, receiver(*batch[:4]).G)


def test_the_first_scales_undo_arbitrary_ones():
    batch = bd.Simulator(channel=site(0), batch_size=4)[0]
    true = Factors.of(batch.H, batch.G, batch.X, batch.design.S)
    scales = batch.Y[:, 0, :16, 0, 0].unsqueeze(1)
    moved = Factors(true.A * scales, true.X, (true.streams / scales.unsqueeze(1)).flatten(2))
    found = with_likely_scales(moved, true.A[0].mH @ true.A[0], torch.eye(16), 16).A / true.A
    torch.testing.assert_close(found / found[:, :1, :1], torch.ones_like(found), atol=1e-3, rtol=0)


def test_steps_along_the_scales_reach_the_plain_answer_sooner(monkeypatch):
    system, channel = bd.System(N=8, K=16, Q=2), bd.Geometric()
    batch, drawn = bd.Simulator(system, "dft", channel, batch_size=12)[0], known(system, channel)
    covariances = [x.mT @ x.conj() for x in (drawn.H.flatten(1), drawn.G.flatten(2).flatten(0, 1))]
    quick = bd.CovarianceTucker(*covariances)
    sweeps, error = quick(*batch[:4]).iterations.sum(), mean_db(errors_db(quick, batch))
    monkeypatch.setattr("bdris_torch.solvers.joint.PriorScales.__call__", lambda _, at, *rest: JointUpdate(at))
    assert quick(*batch[:4]).iterations.sum() > 2 * sweeps
    assert error == pytest.approx(mean_db(errors_db(quick.truncated(200), batch)), abs=0.1)


def test_on_a_site_a_mixture_beats_a_gaussian_which_beats_a_ridge():
    batch = bd.Simulator(bd.System(K=16), "random", site(0).part("test"), snr_db=5, batch_size=40)[0]
    receivers = [bd.Tucker(layers=5, priors=site_priors(0, make)) for make in (bd.MixturePrior, bd.GaussianPrior)]
    mixture, gaussian, ridge = (mean_db(errors_db(one, batch)) for one in (*receivers, bd.Tucker(layers=5, ridge=1)))
    assert mixture < gaussian - 1 < ridge - 5


def test_a_prior_from_another_site_gives_way_to_the_signal():
    batch = bd.Simulator(design="dft", channel=bd.Rayleigh(), snr_db=20, batch_size=20)[0]
    plain, priors = mean_db(errors_db(bd.Tucker(), batch)), site_priors(0)
    assert mean_db(errors_db(bd.Tucker(layers=8, priors=priors), batch)) < plain + 4
    assert mean_db(errors_db(bd.Tucker(layers=8, priors=priors, exact=True), batch)) > plain + 15


def test_paths_beat_a_gaussian_prior_on_the_geometric_channel():
    system, channel = bd.System(K=64, Q=1), bd.Geometric()
    batch = bd.Simulator(system, "reciprocal", channel, batch_size=16)[0]
    sparse, gaussian = (
        errors_db(bd.Tucker(layers=5, priors=priors), batch).median()
        for priors in ({"H": "sparse", "G": "sparse"}, priors_of(KINDS["kronecker"], system, channel))
    )
    assert sparse < gaussian - 5


@pytest.mark.parametrize("kind", KINDS)
def test_a_fixed_depth_reads_no_values_and_can_be_mapped(kind):
    batch = bd.Simulator(SMALL, "chirp", batch_size=2)[0]
    receiver = bd.Tucker(layers=3, priors=priors_of(KINDS[kind]), checks=False).requires_grad_(False)
    mapped = torch.func.vmap(lambda Y: receiver(Y, batch.design).X)(batch.Y)
    torch.testing.assert_close(mapped, receiver(*batch[:2]).X, atol=1e-3, rtol=0)
    assert receiver.to("meta")(*batch.to("meta")[:4]).G.shape == batch.G.shape
