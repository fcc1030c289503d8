import numpy as np
import pytest
import torch

import bdris_torch as bd
from bdris_torch.system.bank import rows_of
from bdris_torch.system.randomness import Random


def sample(channel, trials=6000):
    return channel(bd.System(), trials, Random(0, dtype=torch.complex128))


def correlation(a, b):
    return complex((a * b.conj()).mean())


@pytest.mark.parametrize(
    "channel",
    [bd.Rayleigh(), bd.Rayleigh(spatial_correlation=0.8, frame_correlation=0.5), bd.Rician(), bd.Geometric(paths=2)],
)
def test_entries_have_unit_mean_power(channel):
    for matrices in sample(channel):
        assert matrices.abs().square().mean() == pytest.approx(1, abs=0.04)


@pytest.mark.parametrize("paths", [1, 2, 3])
def test_the_rank_is_the_number_of_paths(paths):
    H, G = sample(bd.Geometric(paths=paths), 20)
    assert (torch.linalg.matrix_rank(H) == paths).all()
    assert (torch.linalg.matrix_rank(G) == min(paths, 2)).all()


def test_geometric_angles_fill_the_papers_ranges():
    H, _ = sample(bd.Geometric(paths=1))
    azimuth, elevation = (
        (ratio / H[:, 0, 0]).angle().div(torch.pi).asin().rad2deg() for ratio in (H[:, 1, 0], H[:, 0, 4])
    )
    quartiles = torch.tensor([0.25, 0.5, 0.75], dtype=torch.float64)
    assert azimuth.quantile(quartiles).tolist() == pytest.approx([-45, 0, 45], abs=3)
    assert elevation.quantile(quartiles).tolist() == pytest.approx([22.5, 45, 67.5], abs=2)


def test_spatial_correlation_falls_with_distance():
    H, G = sample(bd.Rayleigh(spatial_correlation=0.7))
    assert correlation(H[:, 0], H[:, 2]) == pytest.approx(0.49, abs=0.03)
    assert correlation(G[:, :, 0], G[:, :, 5]) == pytest.approx(0.7**2**0.5, abs=0.03)


@pytest.mark.parametrize("model", [bd.Rayleigh, bd.Geometric])
@pytest.mark.parametrize("rho", [0, 0.6])
def test_frames_are_correlated_as_asked(model, rho):
    _, G = sample(model(frame_correlation=rho))
    assert correlation(G[:, 0], G[:, 1]) == pytest.approx(rho, abs=0.03)


def test_the_line_of_sight_has_its_share_of_the_power():
    _, G = sample(bd.Rician(k_factor_db=3))
    assert correlation(G[:, 0], G[:, 1]) == pytest.approx(2 / 3, abs=0.02)


def test_a_path_list_gives_plane_waves():
    G = bd.channel_from_paths(np.array([2j]), [[0, 30]], [[30, 0]], ((2, 2), (3, 1)))
    np.testing.assert_allclose(G, 2j * np.outer([1, 1, 1j, 1j], [1, 1j, -1]), atol=1e-6)


@pytest.mark.parametrize("users", [3, 4, 10, 280, 1001])
def test_the_parts_of_a_bank_share_no_user_and_none_is_empty(users):
    parts = [list(range(users))[rows_of(name, users)] for name in ("train", "validation", "test")]
    assert all(parts)
    assert [user for part in parts for user in part] == list(range(users))
    assert users != 280 or parts[2] == list(range(200, 280))


def test_a_bank_draws_its_own_users_at_unit_power_whatever_its_units():
    H, G = sample(bd.Rayleigh(), 7)
    bank = bd.Bank(1e-20 * H[0].to(torch.complex64), 1e10 * G[:, 0].to(torch.complex64))
    assert [float(x.abs().square().mean()) for x in (bank.H, bank.G)] == pytest.approx([1, 1])
    drawn = sample(bank.part("test"), 50)[1].flatten(0, 1)
    distances = (drawn.abs()[:, None] - bank.G.abs()).square().sum((-2, -1))
    assert set(distances.argmin(1).tolist()) == {5, 6}
    assert distances.amin(1).max() < 1e-9


def test_a_bank_that_is_changed_in_place_draws_its_new_matrices():
    bank = bd.Bank(torch.ones(4, 16).double(), torch.ones(5, 16, 2).double())
    link, meta = bd.Simulator(channel=bank, batch_size=2), torch.device("meta")
    before, copy = link[0].G, bank._on_device("G", meta)
    assert bank._on_device("G", meta) is copy
    bank.G *= 2
    torch.testing.assert_close(link[0].G, 2 * before)
    assert bank._on_device("G", meta) is not copy


def test_a_bank_of_other_sizes_says_what_to_set():
    with pytest.raises(bd.BdrisError, match=r"system\.M_R=3 system\.N=8 system\.M_T=1"):
        sample(bd.Bank(torch.ones(3, 8), torch.ones(5, 8, 1)))


def test_paths_refer_to_the_corner_and_one_from_behind_brings_a_warning():
    shape, straight = ((2, 2), (1, 1)), [[0.0, 0.0]]
    front = bd.channel_from_paths([1.0], [[30.0, 0.0]], straight, shape)
    np.testing.assert_allclose(front[:, 0], [1, 1j, 1, 1j], atol=1e-6)
    with pytest.warns(bd.BdrisWarning, match="1 of the 1 paths have their arrival behind"):
        torch.testing.assert_close(bd.channel_from_paths([1.0], [[150.0, 0.0]], straight, shape), front)
