"""One prior of single users, for several users at once."""

import pytest
import torch

import bdris_torch as bd
from bdris_torch.priors import users
from bdris_torch.priors.base import Likelihood
from bdris_torch.system.randomness import Random

N, M, USERS = 4, 2, 3
SIGHT = bd.Geometric(paths=1)


def likelihood_of(G, equations, noise, random):
    V = random.normal(len(G), N * M * USERS, equations)
    signal = G.flatten(2) @ V + noise**0.5 * random.normal(*G.shape[:2], equations)
    return Likelihood(V @ V.mH, signal @ V.mH, torch.full((len(G), 1, 1), noise).double(), "G", (N, M * USERS))


@pytest.mark.parametrize("form", [{}, {"rank": 3}, {"kronecker": True}])
def test_a_gaussian_prior_gives_the_exact_posterior_of_independent_users(form, monkeypatch):
    random = Random(0, dtype=torch.complex128)
    prior = bd.GaussianPrior(**form).fit(random.normal(N, N) @ random.normal(50, N, M) @ random.normal(M, M))
    powers = torch.tensor([2.0, 0.9, 0.1], dtype=torch.float64)
    monkeypatch.setattr(users, "_relative_powers", lambda *_: powers.expand(5, 1, USERS))
    likelihood = likelihood_of(random.normal(5, 2, N, M * USERS), 10, 0.3, random)
    posterior = users.joint_posterior(prior, likelihood)

    # A single user's covariance, as the inverse of what the prior's own whitening implies.
    white = prior.distribution().whiten(torch.eye(N * M, dtype=torch.complex128), 0.0)
    single = torch.linalg.inv(white @ white.mH).view(N, M, N, M)
    joint = torch.einsum("uv,namb->nuamvb", powers.diag().to(single), single).reshape(N * M * USERS, -1)
    covariance = torch.linalg.inv(likelihood.matrix / 0.3 + joint.inverse())
    torch.testing.assert_close(posterior.mean, likelihood.rhs @ covariance / 0.3)
    if "rank" not in form:  # whose floor makes it approximate
        same_user = torch.einsum("uv,namb->nuamvb", torch.eye(USERS), torch.ones(N, M, N, M)).reshape(joint.shape)
        torch.testing.assert_close(posterior.covariance(), 2 * covariance * same_user)
    x = random.normal(5, 2, 1, N * M * USERS)
    penalty = posterior.whiten(x, torch.zeros(5, 1, 1, 1)).abs().square().sum(-1)
    torch.testing.assert_close(penalty, (x @ joint.inverse() * x.conj()).sum(-1).real)


def test_powers_that_span_30_db_are_found_to_within_1_5_db():
    random = Random(1, dtype=torch.complex128)
    amplitudes = torch.tensor([1, 1, 0.3, 0.3, 0.03, 0.03])
    likelihood = likelihood_of(random.normal(4, 100, N, M * USERS) * amplitudes, 60, 0.01, random)
    found = users._relative_powers(users._user_by_user(likelihood, (N, M)), USERS)
    expected = amplitudes[::2].square() / amplitudes.square().mean()
    assert 10 * (found / expected).log10().abs().max() < 1.5


def errors_db(receiver, batch, count):
    return 10 * bd.cascade_nmse(receiver(*batch[:4]), batch, batch.design, users=count).log10().mean(0)


@pytest.mark.parametrize("make", [lambda: bd.MixturePrior(8, rank=4), lambda: bd.SparsePrior(1)])
def test_one_fit_serves_any_number_of_users_at_any_powers(make, tmp_path):
    alone = bd.Simulator(bd.System(M_T=1), channel=SIGHT, split="train", batch_size=1000)[0]
    receiver = bd.Tucker(layers=8, priors={"H": bd.SparsePrior(1), "G": make().fit(alone.G)})
    without = bd.Tucker(layers=8, ridge=1, priors={"H": bd.SparsePrior(1)})
    for gains, fresh in (([0, 0], True), ([0, 0, -5, -15], False)):
        count = len(gains)
        system = bd.System(M_T=count, users=count, T=6, Q=1, fresh_symbols=fresh)
        batch = bd.Simulator(system, "reciprocal", SIGHT, user_gains_db=gains, batch_size=12)[0]
        assert (errors_db(receiver, batch, count) < errors_db(without, batch, count) - 1.5).all()
    bd.save(tmp_path / "model.npz", receiver, batch.design)
    assert torch.equal(bd.load(tmp_path / "model.npz")[0](*batch[:4]).G, receiver(*batch[:4]).G)


def test_gradients_reach_a_prior_of_single_users():
    channel = bd.Rayleigh(spatial_correlation=0.9)
    alone = bd.Simulator(bd.System(N=4, M_T=1), channel=channel, split="train")[0]
    priors = {"H": bd.GaussianPrior().fit(alone.H), "G": bd.GaussianPrior(trainable=True).fit(alone.G)}
    batch = bd.Simulator(bd.System(N=4, M_T=3, users=3), channel=channel, batch_size=4)[0]
    for exact in (False, True):
        errors_db(bd.Tucker(layers=2, priors=priors, exact=exact), batch, 3).sum().backward()
        assert priors["G"].gains.grad[:-1].abs().min() > 0
        priors["G"].zero_grad()
