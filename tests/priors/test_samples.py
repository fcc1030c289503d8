"""What `fit` makes of the order, the zeros, the scale and the sizes of its samples."""

import pytest
import torch

import bdris_torch as bd
from bdris_torch.priors.estimates import samples_from
from bdris_torch.priors.order import in_random_order, is_ordered
from bdris_torch.system.arrays import line
from bdris_torch.system.randomness import Random


def by_area(areas, each):
    """Samples (areas·each, 8, 2) in which area a has only entry a, so that a covariance shows which were learned."""
    gains = Random("areas", dtype=torch.complex128).normal(areas * each, 1)
    return (gains * torch.eye(16)[:areas].repeat_interleave(each, 0)).view(-1, 8, 2)


def variances(prior):
    return prior.sample(20_000, Random("draws")).abs().square().mean(0)


@pytest.mark.parametrize("each", [100, 1000])
@pytest.mark.parametrize("make", [bd.GaussianPrior, lambda: bd.GaussianPrior(rank=10), lambda: bd.MixturePrior(2)])
def test_every_area_is_learned_from_samples_that_are_stored_area_by_area(make, each):
    learned = variances(make().fit(by_area(10, each)))
    torch.testing.assert_close(learned[:10], torch.full((10,), 1.6), rtol=0.35, atol=0)
    assert learned[10:].max() < 0.02


def test_many_samples_are_read_from_all_over_when_others_are_held_out():
    samples = by_area(2, 5000)
    learned = variances(bd.GaussianPrior(rank=2).fit(samples, samples))
    torch.testing.assert_close(learned[:2], torch.full((2,), 8.0), rtol=0.15, atol=0)


def test_captures_that_are_stored_area_by_area_are_held_out_from_all_over():
    random = Random("captures", dtype=torch.complex128)
    areas = random.normal(10, 1, 8, 2).repeat_interleave(50, 0)
    H, G = random.normal(1, 3, 8).expand(500, -1, -1), areas * random.normal(500, 2, 1, 1)
    design = bd.make_design("reciprocal", bd.System(N=8, Q=1))
    learned_from = samples_from(H, G, torch.zeros(500, dtype=torch.float64), design, groups=1)["G"].train
    assert torch.linalg.matrix_rank(learned_from.flatten(1)) == 10


def test_an_order_by_strength_is_seen_too():
    samples = Random("strength").normal(1000, 8, 2)
    assert is_ordered(samples * torch.logspace(0, -1, 1000).view(-1, 1, 1))


@pytest.mark.parametrize("channel", [bd.Rayleigh(frame_correlation=1), bd.Rician(), bd.Geometric(paths=1)])
def test_independent_trials_keep_their_order_although_their_frames_are_alike(channel):
    for seed in range(10):
        H, G = channel(bd.System(I=4), 30 * (seed + 1), Random(seed))
        for samples in H, G.flatten(0, 1):
            assert in_random_order(samples) is samples


@pytest.mark.parametrize("make", [bd.GaussianPrior, lambda: bd.GaussianPrior(rank=4), bd.MixturePrior])
@pytest.mark.parametrize("zeros", [2, 5000])
def test_zeros_do_not_hide_the_only_channel(make, zeros):
    samples = torch.cat([torch.zeros(zeros, 8, 2), by_area(1, 1)])
    for stack in samples, samples.flip(0):
        assert variances(make().fit(stack))[0] == pytest.approx(16, rel=0.05)


def test_the_scale_of_the_samples_does_not_matter_even_where_their_squares_are_out_of_range():
    samples = Random("scale", dtype=torch.complex128).normal(50, 8, 2)
    for scale in 2.0**-700, 2.0**700:
        assert torch.equal(bd.GaussianPrior().fit(scale * samples).root, bd.GaussianPrior().fit(samples).root)


def huge(*shape):
    """Takes no memory until it is copied."""
    return torch.ones(1).expand(shape)


@pytest.mark.parametrize(
    ("make", "remedy"),
    [
        (lambda: bd.GaussianPrior(huge(10**6, 10**6)), "Leave it out"),
        (lambda: bd.GaussianPrior(huge(5000, 5000), rank=8), "Leave it out"),
        (lambda: bd.GaussianPrior((torch.eye(2), huge(10**6, 10**6))), "Leave it out"),
        (lambda: bd.CovarianceTucker(huge(10**6, 10**6), torch.eye(2)), "Leave it out"),
        (lambda: bd.GaussianPrior().fit(huge(10, 64, 256)), "with a rank"),
        (lambda: bd.GaussianPrior(kronecker=True).fit(huge(10, 2, 8192)), "in place of kronecker"),
        (lambda: bd.MixturePrior(1024, rank=10**6).fit(huge(2000, 4, 256)), "Lower the rank"),
        (lambda: bd.MixturePrior().fit(huge(10**12, 4, 16)), "fewer samples"),
        (lambda: bd.SparsePrior().fit(huge(4, 16, 10**6)), "first axis"),
        (lambda: bd.SparsePrior(surface=1e4 * line(3), antennas=1e4 * line(3)), "half-wavelengths"),
    ],
)
def test_a_prior_past_a_limit_is_refused_from_its_sizes_with_a_remedy(make, remedy):
    with pytest.raises(bd.BdrisError, match=f"limit.*{remedy}"):
        make()
