"""Each prior's step, against the formulas written out with dense matrices."""

import math

import pytest
import torch

import bdris_torch as bd
from bdris_torch.priors.base import Likelihood
from bdris_torch.priors.neural import NeuralPrior
from bdris_torch.system.arrays import line, plane
from bdris_torch.system.randomness import Random

SHAPES = {"H": (3, 4), "G": (4, 2)}
PRIORS = {
    "whole": bd.GaussianPrior,
    "low rank": lambda: bd.GaussianPrior(rank=3),
    "kronecker": lambda: bd.GaussianPrior(kronecker=True),
    "mixture": lambda: bd.MixturePrior(3, rank=2),
}


def stream(name):
    return Random(name, dtype=torch.complex128)


def fitted(kind, name):
    H, G = bd.Geometric(paths=2)(bd.System(N=4, M_R=3, I=1, Q=1), 60, stream("samples"))
    return PRIORS[kind]().fit(H if name == "H" else G)


def evidence_of(name, noise=0.7):
    """With a singular matrix, as when there are few blocks."""
    random, (rows, n) = stream("likelihood"), (3, 4) if name == "H" else (2, 8)
    V = random.normal(2, n, n - 1)
    rhs = random.normal(2, rows, n - 1) @ V.mH
    return Likelihood(V @ V.mH, 3 * rhs, torch.full((2, 1, 1), noise, dtype=torch.float64), name, SHAPES[name])


def covariances(prior):
    """E[xᴴ·x] of each component, and its probability."""
    own = prior.distribution()
    if hasattr(own, "left"):
        return [torch.kron(own.left.mH @ own.left, own.right.mH @ own.right)], [1.0]
    floor = 0 if own.floor is None else own.floor * torch.eye(own.roots.shape[-1])
    return [root.mH @ root + floor for root in own.roots], own.logits.softmax(0).tolist()


def by_bayes_rule(prior, matrix, rhs, noise):
    """The mean of one draw, and the covariance and the prior of its likeliest component."""
    means, scores, spreads = [], [], []
    for R, weight in zip(*covariances(prior), strict=True):
        spread = torch.linalg.inv(matrix / noise + torch.linalg.inv(R))
        means.append(rhs @ spread / noise)
        scores.append(math.log(weight) + (means[-1] @ rhs.conj()).real / noise + (spread.det() / R.det()).real.log())
        spreads.append((spread, R))
    shares = torch.stack(scores).softmax(0)
    return shares.to(rhs) @ torch.stack(means), *spreads[shares.argmax()]


@pytest.mark.parametrize("name", SHAPES)
@pytest.mark.parametrize("kind", PRIORS)
def test_the_posterior_is_that_of_bayes_rule(kind, name):
    prior, e = fitted(kind, name), evidence_of(name)
    ours, side = prior.posterior(e), math.prod(SHAPES[name])
    probes = stream("probes").normal(2, 1 if name == "H" else 2, 1, side)
    penalties = ours.whiten(probes, torch.full((2, 1, 1, 1), 0.1)).abs().square().sum((2, 3))
    for trial in range(2):
        n = e.matrix.shape[-1]
        matrix, total = torch.block_diag(*[e.matrix[trial]] * (side // n)), 0
        for draw, rhs in enumerate(e.rhs[trial].view(-1, side)):
            mean, spread, R = by_bayes_rule(prior, matrix, rhs, 0.7)
            torch.testing.assert_close(ours.mean[trial].view(-1, side)[draw], mean)
            total = total + spread.reshape(-1, n, side // n, n).diagonal(0, 0, 2).sum(-1)
            x = probes[trial, draw, 0]
            torch.testing.assert_close(
                penalties[trial, draw], (x @ torch.linalg.inv(R + 0.1 * torch.eye(side)) @ x.conj()).real
            )
        torch.testing.assert_close(ours.covariance()[trial], total)


@pytest.mark.parametrize("kind", PRIORS)
def test_draws_have_the_stated_covariance(kind):
    prior = fitted(kind, "G")
    x = prior.sample(20_000, stream("draws"))
    expected = sum(weight * R for R, weight in zip(*covariances(prior), strict=True))
    assert (x.mH @ x / len(x) - expected).abs().max() < 0.06
    across = expected.view(4, 2, 4, 2).diagonal(0, 1, 3).mean(-1)
    torch.testing.assert_close(prior.across_surface("G", (4, 2)), across, atol=1e-6, rtol=0)


def test_every_form_takes_the_same_convention_for_a_covariance():
    random = stream("factors")
    left, right = (V @ V.mH for V in (random.normal(3, 3), random.normal(4, 4)))
    forms = (left, right), torch.kron(left, right)
    priors = [*map(bd.GaussianPrior, forms), bd.GaussianPrior(forms[1], rank=11)]
    for prior in priors:
        (R,), _ = covariances(prior)
        torch.testing.assert_close(R.conj(), forms[1] / forms[1].diagonal().mean())


def test_a_mixture_finds_planted_components():
    random = stream("planted")
    planes, which = random.normal(3, 2, 12), random.integers(3, 600)
    x = (random.normal(600, 1, 2) @ planes[which]).squeeze(1) + 0.1 * random.normal(600, 12)
    own = bd.MixturePrior(3, rank=2).fit(x.view(-1, 3, 4)).distribution()
    found, true = (torch.linalg.qr(rows.mT).Q for rows in (own.roots, planes))
    overlaps = (found.mH.unsqueeze(1) @ true).abs().square().sum((2, 3)) / 2
    assert overlaps.amax(0).min() > 0.995
    assert 0.5 < own.floor / (0.01 / x.abs().square().mean()) < 2


def test_a_site_with_one_H_keeps_one_direction():
    assert bd.MixturePrior().fit(stream("site").normal(4, 16)).distribution().roots.shape == (1, 1, 64)


@pytest.mark.parametrize("irregular", [False, True])
def test_paths_off_the_grid_are_recovered(irregular):
    random = stream("paths")
    surface = 3 * random.uniform(16, 3) if irregular else plane(16)
    cosines = 2 * random.uniform(20, 2, surface.shape[1] + 2) - 1
    waves = [
        (1j * math.pi * u @ positions.mT.to(torch.complex128)).exp()
        for u, positions in ((cosines[..., :2].cdouble(), line(4)), (cosines[..., 2:].cdouble(), surface))
    ]
    H = waves[0].mT @ (random.phases(20, 2, 1) * waves[1])
    matrix, noise = torch.eye(16, dtype=H.dtype).expand(20, -1, -1), torch.full((20, 1, 1), 1e-3, dtype=torch.float64)
    seen = Likelihood(matrix, H + 1e-3**0.5 * random.normal(20, 4, 16), noise, "H", (4, 16))
    errors = (bd.SparsePrior(3, surface=surface).posterior(seen).mean - H).abs().square().sum((1, 2)) / 1e-3
    # Least squares would leave all 64 noise variances. A path has 5 real unknowns on a plane, and 6 in space.
    assert errors.median() == pytest.approx(6 if irregular else 5, rel=0.35)


def taught(net):
    with torch.no_grad():
        for number, parameter in enumerate(net.double().parameters()):
            parameter += 0.5 * stream(f"weights {number}").normal(*parameter.shape).real
    return net


@pytest.mark.parametrize("shape", [(2, 3, 4), (2, 2, 4, 2), (2, 2, 3, 4, 2)], ids=["H", "G", "cascade"])
def test_the_network_starts_as_the_identity_and_lets_free_phases_through(shape):
    random, elements = stream("network"), 4 if len(shape) == 5 else None
    x, variance = random.normal(*shape), random.uniform(*shape)
    assert torch.equal(NeuralPrior(elements=elements)(x, variance), x)
    net = taught(NeuralPrior(elements=elements))
    assert (net(x, variance) - x).abs().max() > 0.01
    for axis in set(range(len(shape))) - ({3} if elements else set()):
        phases = random.phases(*[size if own == axis else 1 for own, size in enumerate(shape)])
        torch.testing.assert_close(net(x * phases, variance), net(x, variance) * phases)


def receive(**priors):
    return bd.Tucker(layers=1, priors=priors)(*bd.Simulator(batch_size=1)[0][:2])


@pytest.mark.parametrize(
    ("mistake", "words"),
    [
        (lambda: receive(G=bd.MixturePrior()), "Call its fit"),
        (lambda: receive(H=fitted("mixture", "H")), "has side 12"),
        (lambda: receive(G=bd.GaussianPrior((torch.eye(2), torch.eye(16)))), "in that order"),
        (lambda: receive(H=bd.SparsePrior(surface=plane(8))), "8 positions in surface"),
        (lambda: receive(H=bd.SparsePrior().fit(torch.ones(3, 16, 2))), "Refit"),
        (lambda: receive(cascade=NeuralPrior(elements=8)), "the surface has 16"),
        (lambda: receive(X=bd.SparsePrior()), "Use H or G"),
        (lambda: bd.SparsePrior(surface=[0, 1, 2]), "one row of"),
        (lambda: bd.SparsePrior(surface=1e3 * plane(16)), "too wide"),
        (lambda: bd.GaussianPrior(rank=2, kronecker=True), "one of the two"),
        (lambda: bd.GaussianPrior(torch.eye(4), kronecker=True), "tuple"),
        (lambda: bd.MixturePrior(0), "components is 0"),
        (lambda: bd.MixturePrior().fit(torch.full((5, 2, 2), torch.nan)), "not finite"),
        (lambda: bd.MixturePrior().fit(torch.ones(5, 2, 2), torch.ones(5, 2, 3)), "held_out"),
    ],
)
def test_a_mistake_is_explained(mistake, words):
    with pytest.raises(bd.BdrisError, match=words):
        mistake()
