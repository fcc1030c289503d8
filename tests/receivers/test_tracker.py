"""The tracker of a moving user."""

import math
import pickle
import warnings
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.linalg import expm

import bdris_torch as bd
from bdris_torch.errors import TrialWarning
from bdris_torch.solvers import kalman
from bdris_torch.system.design import map_stacks
from bdris_torch.system.randomness import Random

SMALL = bd.System(N=6, Q=2, M_R=3, I=1, K=14)
pytestmark = pytest.mark.filterwarnings("ignore::bdris_torch.errors.TrialWarning")


def link(channel=None, system=SMALL, design="random", trials=4, snr_db=15, **options):
    channel = channel or bd.Rayleigh(doppler=0.01)
    return bd.Simulator(system, design, channel, batch_size=trials, snr_db=snr_db, **options)


def sent(simulator, frames, blocks=4, index=0, first=0):
    """Frame 0 has all the blocks of the design, and each later one the next few of them."""
    for frame in range(first, first + frames):
        batch = simulator.draw(index, frame=frame * simulator.system.I)
        if frame and blocks:
            rows = ((frame - 1) * blocks + torch.arange(blocks)) % batch.design.K
            design = map_stacks(batch.design, lambda x, _, axes, rows=rows: x.index_select(-axes, rows))
            batch = batch._replace(Y=batch.Y[:, :, rows], design=design)
        yield batch


def track(batches, tracker=None, state=None, known_noise=True):
    """The NMSE and the flag `lost` of each frame and trial, and the last state."""
    tracker, errors, lost = tracker or bd.Tracker(), [], []
    for b in batches:
        estimate, state = tracker(b.Y, b.design, b.pilots, b.noise_var if known_noise else None, state=state)
        errors.append(bd.cascade_nmse(estimate, b, b.design))
        lost.append(estimate.lost)
    return torch.stack(errors), torch.stack(lost), state


def db(errors):
    return float(10 * errors.mean().log10())


@pytest.fixture(scope="module")
def settled():
    """The errors of twelve frames of the usual link, and the state after them."""
    errors, _, state = track(sent(link(), 12))
    return db(errors[6:]), state


def test_the_filters_are_the_textbook_kalman_filter():
    """Three frames at once, against three steps with a matrix exponential and an explicit gain."""
    L, frames, random = 2, 3, Random(0, dtype=torch.complex128)
    powers, doppler = torch.tensor([[[1.0, 3.0]]]).double(), torch.tensor([0.02]).double()
    C, y = random.normal(frames + 1, L, 1), random.normal(frames + 1, 1, 1)  # y = g·C + noise
    filters = kalman.Filters.ignorant(doppler, powers).predicted(1, powers)
    filters = filters.corrected(kalman.Information(C[:1] @ C[:1].mH, y[:1] @ C[:1].mH))
    evidence = torch.block_diag(*(C[1:] @ C[1:].mH))[None], (y[1:] @ C[1:].mH).view(1, 1, -1)
    ours = filters.predicted(frames, powers).corrected(kalman.Information(*evidence)).latest(L).states

    for number, speed in enumerate(kalman.SPEEDS):
        w = 2 * math.pi * 0.02 * speed / math.sqrt(2)
        F = np.kron(expm(np.array([[0, 1], [-(w**2), -2 * kalman.DAMPING * w]])), np.eye(L))
        stationary = np.kron(np.diag([1, w**2]), np.diag([1.0, 3.0]))
        x, P = np.zeros((2 * L, 1)), stationary
        for c, observed in zip(C.numpy(), y.numpy(), strict=True):
            x, P = F @ x, F @ (P - stationary) @ F.T + stationary
            H = np.hstack([c.T, np.zeros((1, L))])
            gain = P @ H.conj().T / (H @ P @ H.conj().T + 1)
            x, P = x + gain @ (observed - H @ x), P - gain @ H @ P
        assert np.allclose(ours.mean[0, number].numpy(), x.T, atol=1e-5)
        assert np.allclose(ours.covariance[0, number].numpy(), P.T, atol=1e-5)


@pytest.mark.parametrize(("doppler", "blocks", "most"), [(0.005, 8, -18), (0.02, 8, -16.5), (0.005, 4, -15.5)])
def test_a_few_blocks_follow_a_user_at_the_papers_sizes(doppler, blocks, most):
    simulator = link(bd.Rayleigh(doppler=doppler), bd.System(I=1), "dft", snr_db=10)
    errors, lost, _ = track(sent(simulator, 24, blocks), bd.Tracker(doppler))
    assert db(errors[14:]) < most
    assert not lost.any()


USERS = replace(SMALL, M_T=3, users=3, K=24, T=6)
LINKS = {
    "a design for each trial and frame": (link(), -19),
    "reciprocal": (link(design="reciprocal"), -17),
    "symmetric": (link(design="symmetric_dft"), -19),
    "two frames in a call": (link(system=replace(SMALL, I=2, pilot_rows=2)), -19),
    "fresh symbols": (link(system=replace(SMALL, I=2, fresh_symbols=True)), -19),
    "no data": (link(system=replace(SMALL, T=2, pilot_rows=2)), -16),
    "one path": (link(bd.Geometric(paths=1, doppler=0.01), noise="per_trial"), -18),
    "three unequal users": (link(system=USERS, user_gains_db=[3, 0, -10]), -17),
    "a subtracted direct path": (link(direct_link=bd.DirectLink()), -17),
    "no noise": (link(snr_db=math.inf), -40),
}


@pytest.mark.parametrize("name", LINKS)
def test_other_links_are_followed_without_being_told_the_noise(name):
    simulator, most = LINKS[name]
    errors, lost, _ = track(sent(simulator, 10), known_noise=False)
    assert db(errors[5:]) < most
    assert not lost[5:].any()


def test_users_with_a_strong_direct_path():
    simulator = link(system=USERS, design="dft_direct", direct_link=bd.DirectLink(gain_db=20, off_blocks=0))
    *earlier, last = sent(simulator, 8, blocks=8)
    tracker = bd.Tracker(direct=True)
    estimate, _ = tracker(last.Y, last.design, state=track(earlier, tracker)[2])
    assert db(bd.cascade_nmse(estimate, last, last.design, users=3).mean(0).max()) < -19
    assert db((estimate.D - last.D).abs().square() / last.D.abs().square().mean()) < -30


def test_the_symbols_and_their_likelihood_ratios():
    simulator = link(system=replace(SMALL, modulation="16qam", T=30), snr_db=3)
    *earlier, last = sent(simulator, 8)
    estimate, _ = bd.Tracker()(last.Y, last.design, last.pilots, last.noise_var, state=track(earlier)[2])
    ratios, alphabet = bd.llr(estimate, last.design, "16qam"), bd.Constellation("16qam")
    wrong = ((ratios < 0) != alphabet.to_bits(alphabet.decide(last.X[:, 1:])).bool()).float().mean()
    assert wrong < 0.15
    assert 0.8 < torch.sigmoid(-ratios.abs()).mean() / wrong < 2.5


def test_the_prediction_beats_the_latest_estimate_and_steers_a_calibrated_surface():
    channel = bd.Rayleigh(doppler=0.03)
    first = link(channel, snr_db=30, cal_blocks=6)[0]
    *earlier, last, following = sent(link(channel, snr_db=30), 12, blocks=6, first=1)
    estimate, state = bd.Tracker(0.03)(last.Y, last.design, state=track([first, *earlier], bd.Tracker(0.03))[2])
    predicted = state.predict()
    assert db(bd.composite_nmse(predicted, following, 2)) < db(bd.composite_nmse(estimate, following, 2)) - 4

    def rate(channels):
        scattering = bd.steer(channels.H, channels.G[:, 0], 2, following.noise_var)
        return bd.rate(following.H, following.G[:, 0], scattering, following.noise_var).mean()

    assert rate(predicted) > 0.995 * rate(following)
    assert not estimate.ill_posed.any()


@pytest.mark.parametrize("told", [0, 0.1])
def test_a_wrong_doppler_shift_is_mended(told, settled):
    errors, lost, state = track(sent(link(), 26), bd.Tracker(told))
    assert db(errors[20:]) < settled[0] + 1
    assert 0.003 < state.doppler.median() < 0.025
    assert not lost[20:].any()


def test_dropped_frames_fail_and_the_track_goes_on(settled):
    """One trial has zeros, one NaN and one noise alone. The fourth has its signal."""
    usual, state = settled
    dropped, *later = sent(link(), 3, first=12)
    Y = dropped.Y.clone()
    Y[0], Y[1], Y[2] = 0, math.nan, dropped.noise_var[2].sqrt() * Random(0).normal(*Y.shape[1:])
    estimate, after = bd.Tracker()(Y, dropped.design, noise_var=dropped.noise_var, state=state)
    assert estimate.failed.tolist() == [True, True, True, False]
    assert torch.allclose(after.predict().G[:3], state.predict(ahead=2).G[:3], atol=1e-5)
    for resumed in (after, state.skip(), state):  # the last was not told of the gap
        errors, lost, _ = track(later, state=resumed)
        assert db(errors) < usual + 2
        assert not lost.any()


def test_a_new_channel_is_flagged_until_it_is_found(settled):
    usual, state = settled
    with pytest.warns(TrialWarning, match="does not know the channel of 4 of 4"):
        errors, lost, _ = track(sent(link(), 32, index=1, first=12), state=state)
    assert lost[0].all()
    assert errors[~lost].max() < 0.15
    assert not lost[26:].any()
    assert db(errors[26:]) < usual + 2


def test_a_long_frame_ends_a_search_at_once_and_spares_the_other_trials(settled):
    _, state = settled
    ours, others = (next(sent(link(design="random_fixed"), 1, index=index, first=12)) for index in (0, 1))
    estimate, state = bd.Tracker()(torch.cat([others.Y[:1], ours.Y[1:]]), ours.design, state=state)
    assert estimate.lost.tolist() == estimate.bad_fit.tolist() == [True, False, False, False]

    ours, others = (link(design="dft").draw(index, frame=13) for index in (0, 1))
    estimate, _ = bd.Tracker()(torch.cat([others.Y[:1], ours.Y[1:]]), ours.design, state=state)
    assert not (estimate.lost | estimate.bad_fit).any()
    assert bd.cascade_nmse(estimate, others, ours.design)[0] < 0.03


@pytest.mark.parametrize("snr_db", [0, 10, 30])
@pytest.mark.parametrize("same_H", [False, True])
def test_independent_frames_lose_nothing(snr_db, same_H):
    channel = bd.Rayleigh(doppler=0.38)  # at which J0 is zero
    simulator = link(channel, design="dft", trials=20, snr_db=snr_db)
    batches = [simulator.draw(0, frame=n) if same_H else simulator[n] for n in range(4)]
    alone = [bd.cascade_nmse(bd.Tucker(ridge=1)(*b[:4]), b, b.design) for b in batches]
    assert db(track(batches)[0]) < db(torch.stack(alone)) + 0.3


def test_the_same_few_blocks_in_every_frame_never_end_a_search():
    _, lost, _ = track(sent(link(system=replace(SMALL, K=3), design="reciprocal"), 16, blocks=None))
    assert lost.all()


def test_scales_that_were_never_calibrated_are_flagged_until_a_long_frame_fixes_them(settled):
    _, state = settled
    short = link(system=replace(SMALL, K=3), cal_blocks=1).draw(0, frame=12)
    estimate, state = bd.Tracker()(short.Y, short.design, state=state)
    assert estimate.ill_posed.all()
    long = link(design="dft", cal_blocks=8).draw(0, frame=13)
    estimate, _ = bd.Tracker()(long.Y, long.design, state=state)
    assert not estimate.ill_posed.any()
    assert db(bd.composite_nmse(estimate, long, 2)) < -12


def test_units_leading_axes_chunks_and_a_stored_state_change_nothing():
    batches = list(sent(link(design="dft"), 3))
    state = other_state = None
    for b in batches:
        estimate, state = bd.Tracker()(b.Y, b.design, noise_var=b.noise_var, state=state)
        Y, noise_var = 1e-15 * b.Y.unflatten(0, (2, 2)), 1e-30 * b.noise_var.double().view(2, 2)
        other, other_state = bd.Tracker(memory_mb=0.01)(Y, b.design, noise_var=noise_var, state=other_state)
        other_state = pickle.loads(pickle.dumps(other_state))
    assert other.H.dtype == torch.complex64
    assert other_state.predict().G.shape == (2, 2, 1, 6, 2)
    ours, others = (bd.cascade(one.H, one.G, b.design) for one in (estimate, other))
    assert torch.allclose(ours, 1e15 * others.flatten(0, 1), atol=1e-3)


def test_a_call_leaves_its_state_as_it_was(settled):
    _, state = settled
    (b,) = sent(link(), 1, first=12)
    first, second = (bd.Tracker()(b.Y, b.design, state=state)[0] for _ in range(2))
    assert torch.equal(first.G, second.G)


def test_on_a_gpu_it_gives_the_same_and_waits_seldom(gpu):
    batches = [*sent(link(design="dft"), 3), *sent(link(design="dft"), 2, index=1, first=3)]
    on_cpu = on_gpu = None
    for number, b in enumerate(batches):
        expected, on_cpu = bd.Tracker()(*b[:4], state=on_cpu)
        moved = b.to(gpu.device)
        with gpu.counting() as counts:
            found, on_gpu = bd.Tracker(checks=False)(*moved[:4], state=on_gpu)
        if number in (1, 2):
            assert len(counts.waits) == 1
        assert torch.equal(found.lost.cpu(), expected.lost)
        assert bd.cascade_nmse(expected, found, b.design).max() < 1e-4
    assert on_gpu.predict().G.device == moved.Y.device
    assert torch.allclose(on_gpu.to("cpu").doppler, on_cpu.doppler, rtol=0.01)


def test_bad_input_is_refused_with_its_cause(settled):
    _, state = settled
    b = link()[0]
    with pytest.raises(bd.BdrisError, match="cycles a frame"):
        bd.Tracker(doppler=70)
    with pytest.raises(bd.BdrisError, match="second of the two"):
        bd.Tracker()(b.Y, b.design, state=bd.Tracker()(b.Y, b.design))
    with pytest.raises(bd.BdrisError, match="another link"):
        bd.Tracker()(b.Y[..., :2, :], b.design, state=state)
    with pytest.raises(bd.BdrisError, match="one frame at a time"):
        bd.Tracker()(b.Y.repeat(1, 100, 1, 1, 1), b.design)
    with pytest.raises(bd.BdrisError, match="frames is 0"):
        state.skip(0)


def test_a_sound_track_gives_no_warning():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        _, lost, _ = track(sent(link(design="dft"), 3))
    assert not lost.any()


@pytest.mark.parametrize("known_noise", [True, False])
@pytest.mark.parametrize("fault", ["none", "another design", "a direct path", "offsets", "symbols in each block"])
def test_a_wrong_model_is_flagged_in_the_first_frame(fault, known_noise):
    options = {
        "a direct path": {"direct_link": bd.DirectLink(off_blocks=0)},
        "offsets": {"offsets": bd.FrequencyOffsets(fixed=[3])},
        "symbols in each block": {"system": replace(SMALL, K=24, fresh_symbols="block")},
    }
    batch = link(snr_db=30, **{"system": replace(SMALL, K=24)} | options.get(fault, {}))[0]
    design = link(system=replace(SMALL, K=24), seed=1)[0].design if fault == "another design" else batch.design
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        estimate, _ = bd.Tracker()(batch.Y, design, noise_var=batch.noise_var if known_noise else None)
    assert estimate.bad_fit.tolist() == [fault != "none"] * 4
    assert any("badly" in str(warning.message) for warning in caught) == (fault != "none")


def test_the_pair_is_not_taken_for_an_estimate_nor_the_tracker_for_a_model(tmp_path):
    batch = link()[0]
    pair = bd.Tracker()(batch.Y, batch.design)
    uses = [
        lambda: bd.cascade_nmse(pair, batch, batch.design),
        lambda: bd.composite_nmse(batch, pair, 2),
        lambda: bd.align(pair, batch, batch.design),
        lambda: bd.llr(pair, batch.design, "64psk"),
    ]
    for use in uses:
        with pytest.raises(bd.BdrisError, match="estimate, state = tracker"):
            use()
    with pytest.raises(bd.BdrisError, match="pickle its state"):
        bd.save(tmp_path / "model.npz", bd.Tracker(), link().fixed_design)
    assert not any(tmp_path.iterdir())
