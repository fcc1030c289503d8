"""Channels with a Doppler shift, against Jakes' and Clarke's theory."""

import math

import pytest
import torch
from scipy.special import j0

import bdris_torch as bd

SMALL = {"N": 4, "Q": 2, "M_R": 2, "K": 2, "T": 2}
MODELS = [
    bd.Rayleigh(doppler=0.03),
    bd.Rayleigh(doppler=0.03, spatial_correlation=0.7),
    bd.Rician(doppler=0.03, k_factor_db=3),
    bd.Geometric(doppler=0.03),
]


def link(channel, frames, trials=3, users=1, **options):
    return bd.Simulator(bd.System(I=frames, users=users, **SMALL), "random", channel, batch_size=trials, **options)


@pytest.mark.parametrize("channel", MODELS, ids=repr)
def test_the_correlation_in_time_is_a_bessel_function(channel):
    G = link(channel, 40, trials=2000)[0].G
    correlation = (G * G[:, :1].conj()).mean((0, 2, 3))
    theory = torch.tensor(j0([2 * math.pi * 0.03 * lag for lag in range(40)]))
    assert (correlation - theory).abs().max() < 0.05


def test_each_entry_fades_as_rayleigh_and_rice_say():
    """The power is exponential, and the envelope rises through its rms value √(2π)·doppler/e times a frame."""
    power = link(bd.Rayleigh(doppler=0.02), 500, trials=40)[0].G.abs().square()
    assert (power < 0.1).float().mean() == pytest.approx(1 - math.exp(-0.1), rel=0.08)
    rises = (power[:, :-1] < 1) & (power[:, 1:] >= 1)
    assert rises.float().mean() == pytest.approx(math.sqrt(2 * math.pi) * 0.02 / math.e, rel=0.05)


def test_a_single_path_only_turns_and_never_faster_than_the_doppler_shift():
    G = link(bd.Geometric(paths=1, doppler=0.03), 5, trials=200)[0].G
    ratios = (G[:, 1:] / G[:, :-1]).flatten(1)
    assert torch.allclose(ratios, ratios[:, :1].sgn().expand_as(ratios), atol=1e-4)
    assert ratios.angle().abs().max() / (2 * math.pi) == pytest.approx(0.03, rel=0.01)


@pytest.mark.parametrize("users", [1, 2])
@pytest.mark.parametrize("channel", MODELS, ids=repr)
def test_a_later_call_continues_the_channel(channel, users):
    whole = link(channel, 7, users=users)[0]
    later = link(channel, 2, users=users).draw(0, frame=5)
    assert torch.equal(later.H, whole.H)
    assert torch.allclose(later.G, whole.G[:, 5:], atol=1e-6)


def test_a_late_frame_keeps_its_precision():
    G = link(bd.Geometric(paths=1, doppler=0.03), 3).draw(0, frame=10**8).G
    assert torch.allclose(G[:, 2] / G[:, 1], G[:, 1] / G[:, 0], atol=1e-4)


def test_each_frame_has_its_own_symbols_noise_design_and_direct_path_at_the_same_snr():
    simulator = link(bd.Rayleigh(doppler=0), 1, snr_db=(0, 20), direct_link=bd.DirectLink(off_blocks=0))
    batches = [simulator.draw(0, frame=frame) for frame in (0, 1)]
    first, second = batches
    assert torch.equal(first.G, second.G)
    assert torch.equal(first.noise_var, second.noise_var)
    for ours, others in ((first.X, second.X), (first.design.P, second.design.P), (first.D, second.D)):
        assert not torch.allclose(ours, others)
    noise = [batch.Y - simulator.draw(0, snr_db=math.inf, frame=frame).Y for frame, batch in enumerate(batches)]
    assert not torch.allclose(*noise, atol=0.01)


def test_what_cannot_move_is_refused():
    with pytest.raises(bd.BdrisError, match="Doppler shift"):
        bd.Simulator().draw(0, frame=1)
    with pytest.raises(bd.BdrisError, match="Give one of them"):
        bd.Geometric(doppler=0.1, frame_correlation=0.5)
    with pytest.raises(bd.BdrisError, match="cycles a frame"):
        bd.Rayleigh(doppler=70)
