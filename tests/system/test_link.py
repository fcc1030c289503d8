"""Several users, a direct path, frequency offsets and new symbols in each block, against the equation written out."""

import copy
import itertools
import pickle

import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader

import bdris_torch as bd

SIZES = {"N": 4, "M_R": 3, "M_T": 4, "I": 2, "K": 5, "T": 3, "Q": 2, "modulation": "qpsk"}
KEPT = bd.DirectLink(off_blocks=0)
DRAWN = bd.FrequencyOffsets(largest=3)


def simulator(design="random_fixed", channel=None, *, users=2, fresh_symbols=False, **options):
    system = bd.System(**SIZES, users=users, fresh_symbols=fresh_symbols)
    options = {"snr_db": float("inf"), "batch_size": 3, "dtype": torch.complex128} | options
    return bd.Simulator(system, design, channel or bd.Rayleigh(), **options)


def literal(batch):
    Y = np.zeros(batch.Y.shape, complex)
    Theta, W, T = batch.design.scattering.numpy(), batch.design.W.numpy(), Y.shape[-1]
    for n, i, k, t in itertools.product(*map(range, (*Y.shape[:3], T))):
        channel = batch.H[n].numpy() @ Theta[k] @ batch.G[n, i].numpy()
        if batch.D is not None:
            channel = channel + batch.D[n, i].numpy()
        x = batch.X[(n, i, k)[: batch.X.ndim - 2]][t].numpy()
        if batch.offsets is not None:
            x = x * np.exp(1j * batch.offsets[n].numpy() * (k * T + t))
        Y[n, i, k, :, t] = channel @ (W[k] * x)
    return torch.from_numpy(Y)


@pytest.mark.parametrize("fresh", [False, True, "block"])
@pytest.mark.parametrize("offsets", [None, DRAWN])
@pytest.mark.parametrize("direct", [None, KEPT])
@pytest.mark.parametrize(("design", "cal_blocks"), [("chirp", 2), ("reciprocal", 0)])
def test_the_signal_is_what_its_truth_says(design, cal_blocks, direct, offsets, fresh):
    link = {"direct_link": direct, "offsets": offsets, "user_gains_db": [0, -6]}
    batch = simulator(design, fresh_symbols=fresh, cal_blocks=cal_blocks, **link)[0]
    torch.testing.assert_close(batch.Y, literal(batch))
    assert (batch.D is None, batch.offsets is None) == (direct is None, offsets is None)
    assert batch.design.fresh_symbols is (fresh is True)
    assert batch.X.shape[1:-2] == {False: (), True: (2,), "block": (2, 5 + cal_blocks)}[fresh]
    assert (batch.X[..., 0, :] == 1).all()


def test_the_other_draws_are_the_same_with_a_direct_path_and_offsets():
    plain, full = simulator(snr_db=10)[0], simulator(snr_db=10, direct_link=KEPT, offsets=DRAWN)[0]
    assert all(torch.equal(a, b) for a, b in zip(plain[3:], full[3:], strict=True))
    torch.testing.assert_close(plain.Y - literal(plain), full.Y - literal(full))


def test_a_subtracted_path_is_not_in_the_truth_and_an_offset_leaves_some_of_it():
    subtracted = bd.DirectLink(off_blocks=4)
    still, turning = (simulator(direct_link=subtracted, offsets=offsets)[0] for offsets in (None, DRAWN))
    assert still.D is None
    torch.testing.assert_close(still.Y, literal(still))
    assert (turning.Y - literal(turning)).abs().mean() > 1


def test_offsets_are_stated_for_a_frame_and_shared_by_a_users_antennas():
    fixed = simulator(offsets=bd.FrequencyOffsets(fixed=np.array([1.5, -3])), cal_blocks=1)[0].offsets
    torch.testing.assert_close(fixed * 6 * 3, torch.tensor([1.5, 1.5, -3, -3]).double().expand(3, 4))
    drawn = simulator(offsets=DRAWN, batch_size=500)[0].offsets * 5 * 3
    assert torch.equal(drawn[:, ::2], drawn[:, 1::2])
    assert -3 <= drawn.min() < -2.9
    assert 2.9 < drawn.max() <= 3
    assert torch.corrcoef(drawn[:, ::2].T)[0, 1].abs() < 0.15


def test_a_users_gain_acts_on_both_paths():
    even, uneven = (simulator(direct_link=KEPT, user_gains_db=gains)[0] for gains in (None, [0, -20]))
    scale = torch.tensor([1, 1, 0.1, 0.1], dtype=torch.float64)
    torch.testing.assert_close((uneven.G, uneven.D), (even.G * scale, even.D * scale))


def test_ones_own_bits_go_into_every_block():
    bits = torch.randint(2, (3, 2, 5, 2, 4, 2), generator=torch.Generator().manual_seed(0))
    link, alphabet = simulator(fresh_symbols="block"), bd.Constellation("qpsk")
    batch = link.draw(bits=bits.flatten(1))
    assert torch.equal(alphabet.to_bits(alphabet.decide(batch.X[..., 1:, :])).long(), bits)
    assert torch.equal(link.draw(symbols=batch.X[..., 1:, :]).Y, batch.Y)
    assert link.system.data_symbols == bits[0].numel() // 2
    assert bd.symbol_errors(-batch.X, batch.X, "qpsk")[0].shape == (3, 2, 5)


def test_a_batch_keeps_its_direct_path_and_offsets_wherever_it_goes():
    link = simulator(direct_link=KEPT, offsets=DRAWN, batches=1)
    batch = link[0]
    [loaded] = DataLoader(link, batch_size=None)
    copies = loaded, pickle.loads(pickle.dumps(batch)), copy.deepcopy(batch), batch._replace(Y=2 * batch.Y)
    for other in copies:
        assert isinstance(other, bd.Batch)
        assert len(other) == len([*other]) == len(other._asdict()) == 7
        torch.testing.assert_close((other.D, other.offsets, other[4:]), (batch.D, batch.offsets, batch[4:]))
    few = batch.select(slice(1, 3)).to(torch.float32)
    assert torch.equal(few.D, batch.D[1:].to(torch.complex64))
    assert torch.equal(few.offsets, batch.offsets[1:].float())
    plain = batch._replace(D=None, offsets=None)
    assert isinstance(plain, tuple)
    assert plain.D is None
    assert bd.Batch(*plain, D=batch.D).D is batch.D
    with pytest.raises(AttributeError):
        batch.D = None


def one_path(system, trials, random):
    H, G = bd.Geometric(paths=1)(system, trials, random)
    return H.sgn(), G.sgn()


@pytest.mark.parametrize("channel", [bd.Geometric(paths=1), bd.Rician(k_factor_db=100), one_path])
def test_users_have_paths_of_their_own(channel):
    def ranks(G):
        return torch.linalg.matrix_rank(G, rtol=1e-4).median()

    G = simulator(channel=channel, batch_size=20)[0].G
    assert (ranks(G), ranks(G[..., :2]), ranks(G[..., 2:])) == (2, 1, 1)
    assert ranks(simulator(channel=channel, users=1, batch_size=20)[0].G) == 1


def test_a_correlation_of_antennas_ends_at_the_user():
    G = simulator(channel=bd.Rayleigh(spatial_correlation=0.9), batch_size=4000)[0].G.flatten(0, 2)
    expected = torch.block_diag(*[torch.tensor([[1, 0.9], [0.9, 1]])] * 2)
    assert (G.mH @ G / len(G) - expected).abs().max() < 0.05


@pytest.mark.parametrize("users", [2, 4])
def test_a_bank_gives_each_user_another_of_its_matrices(users):
    sizes = torch.arange(1.0, 6)
    bank = bd.Bank(torch.ones(3, 4), sizes.view(5, 1, 1).expand(5, 4, 2))
    G = simulator(channel=bank, users=users, batch_size=1000)[0].G
    drawn = (G[..., 0, :: 4 // users].abs() / bank.G[0, 0, 0].abs()).round().long().flatten(0, 1)
    assert (drawn.sort().values.diff() > 0).all()
    for column in drawn.T:
        assert (column.bincount()[1:] / len(column) - 0.2).abs().max() < 0.04


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: bd.System(users=4), "give M_T=4"),
        (lambda: bd.System(fresh_symbols="blocks"), "or block"),
        (bd.FrequencyOffsets, "either as largest"),
        (lambda: bd.FrequencyOffsets(fixed=2), "give a list"),
        (lambda: simulator(offsets=3), "FrequencyOffsets"),
        (lambda: simulator(offsets=bd.FrequencyOffsets(fixed=[1, 2, 3, 4])), "share one oscillator"),
        (lambda: simulator(user_gains_db=[0]), "one for each user"),
        (lambda: simulator(fresh_symbols="block", direct_link=bd.DirectLink()), "off_blocks=0"),
        (lambda: simulator(channel=bd.Bank(torch.ones(3, 4), torch.ones(4, 2)))[0], "only 1"),
        (lambda: simulator(channel=bd.Bank(torch.ones(3, 4), torch.ones(5, 4, 1)))[0], "system.M_T=2"),
    ],
)
def test_what_cannot_be_simulated_is_refused(make, words):
    with pytest.raises(bd.BdrisError, match=words):
        make()


@pytest.mark.parametrize(("name", "K"), [("dft_direct", 20), ("dft_direct", 23), ("symmetric_dft_direct", 40)])
def test_the_design_for_a_direct_path_is_orthogonal_to_it(name, K):
    design = bd.make_design(name, bd.System(N=4, M_T=4, K=K))
    with_direct_path = torch.cat([design.P, torch.ones(K, 1)], 1)
    columns = (design.W[:, :, None] * with_direct_path[:, None, :]).flatten(1)
    torch.testing.assert_close(columns.mH @ columns, K * torch.eye(20, dtype=columns.dtype))
    with pytest.raises(bd.BdrisError, match="= 20, but K=19"):
        bd.make_design(name, bd.System(N=4, M_T=4, K=19))


@pytest.mark.parametrize(("name", "K"), [("chirp", 16), ("chirp", 32), ("symmetric_chirp", 24), ("reciprocal", 32)])
def test_the_named_designs_serve_eight_users_as_well_as_random_phases(name, K):
    def bound_and_error(design):
        b = bd.Simulator(bd.System(M_T=8, users=8, K=K, T=8), design, snr_db=20, batch_size=4)[0]
        error = bd.cascade_nmse(bd.Tucker()(*b[:4]), b, b.design)
        return bd.crb(b.H, b.G, b.X, b.design, b.noise_var).mean(), error.mean()

    (bound, error), (random_bound, _) = bound_and_error(name), bound_and_error("random_fixed")
    assert bound < 1.2 * random_bound
    assert error < 1.25 * bound
