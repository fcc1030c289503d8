"""A program written against release 0.3.0. It uses the names, keywords and attributes that this release added, and is
never edited to suit a later one."""

import pickle
from dataclasses import replace

import pytest
import torch

import bdris_torch as bd
from bdris_torch import registry

SYSTEM = bd.System(N=4, M_R=3, M_T=2, I=2, K=24, T=5, Q=2, modulation="qpsk", users=2)
LINK = bd.Simulator(SYSTEM, "dft_direct", snr_db=30, batch_size=2)
BAND = replace(SYSTEM, subcarriers=4, spacing_hz=120e3)
BOTH = {"direct": True, "offsets": True}
pytestmark = pytest.mark.filterwarnings("ignore")


def is_good(estimate, batch):
    return bd.cascade_nmse(estimate, batch, batch.design).max() < 1e-2


def test_own_updates_and_designs(monkeypatch):
    for kind in registry.REGISTERED:
        monkeypatch.setitem(registry.REGISTERED, kind, {})

    @bd.register("update", "checked")
    class Checked(torch.nn.Module):
        def forward(self, equations):
            assert isinstance(equations, bd.Equations)
            assert equations.value.shape == equations.rhs.shape == equations.apply(x=equations.value).shape
            assert equations.noise_var.shape == (2,)
            return equations.solve()

    @bd.register("design", "mine")
    def mine(system):
        return bd.make_design("symmetric_dft_direct", system)

    batch = replace(LINK, design="mine")[0]
    for make in (bd.Tucker, bd.Hybrid, bd.Pakron):
        receiver = make(layers=2, updates={"G": ["checked", "iterative"]}, rescue=False, direct=False, offsets=False)
        assert (list(receiver.updates), receiver.rescue) == (["G"], False)
        assert is_good(receiver(*batch[:4]), batch)
    assert is_good(bd.Tucker(layers=2, updates={"H": Checked(), "X": Checked()})(*batch[:4]), batch)
    assert is_good(bd.ClosedForm(direct=False, offsets=False)(*batch[:4]), batch)
    with pytest.raises(bd.BdrisError):  # compiling takes minutes, and has tests of its own
        bd.compiled(receiver=bd.Tucker(), Y=batch.Y, design=batch.design, pilots=None, noise_var=None)


def test_users_a_direct_path_and_offsets():
    offsets = bd.FrequencyOffsets(largest=None, fixed=[1, -0.5])
    link = replace(LINK, direct_link=bd.DirectLink(off_blocks=0), offsets=offsets, user_gains_db=[0, -3])
    assert (link.offsets.largest, link.offsets.fixed, link.user_gains_db) == (None, (1, -0.5), (0, -3))
    assert (SYSTEM.users, SYSTEM.antennas_per_user) == (2, 1)
    b = link[0]
    Y, design, pilots, noise_var, H, G, X = b
    assert bd.Batch(Y, design, pilots, noise_var, H=H, G=G, X=X, D=b.D, offsets=b.offsets, frequencies=None).D is b.D

    aware = bd.CovarianceTucker(torch.eye(12), torch.eye(8), layers=4, **BOTH)
    for receiver in (aware, bd.GaussNewton(rescue=False, **BOTH), bd.Tucker(**BOTH)):
        estimate = receiver(*b[:4])
        assert receiver.direct
        assert receiver.offsets
        assert is_good(estimate, b)
        assert (estimate.D.shape, estimate.offsets.shape) == (b.D.shape, b.offsets.shape)
    assert bd.Estimate(**vars(estimate)).D is estimate.D
    assert is_good(bd.Tucker(layers=1, **BOTH)(*b[:4], initial=estimate), b)

    assert bd.cascade_nmse(estimate, b, design, users=2).shape == bd.composite_nmse(b, b, 2, users=2).shape == (2, 2)
    assert bd.symbol_errors(estimate.X, X, "qpsk", users=2)[0].tolist() == [[0, 0], [0, 0]]
    assert bd.crb(H, G, X, design, noise_var, D=b.D, offsets=b.offsets, users=2).shape == (2, 2)
    frame = {"D": b.D[:, 0], "users": 2}
    scattering = bd.steer(H, G[:, 0], 2, 1.0, **frame)
    assert (bd.rate(H, G[:, 0], scattering, 1.0, **frame) > bd.rate(H, G[:, 0], torch.eye(4), 1.0, **frame)).all()
    assert bd.precoder(H, G[:, 0], scattering, 1.0, **frame).shape == (2, 2, 2)
    assert bd.learn_hardware(Y, design, steps=2, **BOTH).coupling.shape == (4, 4)


def test_new_symbols_in_every_block():
    system = replace(SYSTEM, fresh_symbols="block")
    assert (system.fresh_blocks, system.fresh_frames) == (True, False)
    batch = replace(LINK, system=system)[0]
    options = {"modulation": "qpsk", "layers": 2, "direct": False, "offsets": False, "shared": False, "ridge": 1.0}
    options |= {"detector": "ep", "start_layers": 2, "exact": False, "tol": 1e-6, "max_sweeps": 200}
    options |= {"backward_layers": 1, "memory_mb": 8, "checks": True}
    learn = ("step", "ridge", "momentum", "noise", "sharpness")
    receiver = bd.DataAided(priors={"G": torch.nn.Identity()}, updates={"H": "iterative"}, learn=learn, **options)
    assert {name: getattr(receiver, name) for name in options} == options
    assert (receiver.learn, set(receiver.learned), receiver.truncated(1).layers) == (learn, set(learn), 1)

    first = receiver(Y=batch.Y, design=batch.design, pilots=batch.pilots, noise_var=batch.noise_var)
    second = receiver(*batch[:4], initial=first, prior_llr=bd.llr(first, batch.design, "qpsk"))
    assert is_good(second, batch)
    assert (second.X.shape, second.llr.shape) == (batch.X.shape, (2, 2, 24, 4, 2, 2))


def test_subcarriers():
    assert (BAND.subcarriers, BAND.spacing_hz, BAND.narrowband) == (4, 120e3, SYSTEM)
    for make in (bd.Rayleigh, bd.Rician, bd.Geometric, bd.DirectLink):
        assert make(delay_spread_s=1e-7).delay_spread_s == 1e-7
    batch = replace(LINK, system=BAND)[0]
    assert batch.frequencies.tolist() == BAND.frequencies.tolist() == [-240e3, -120e3, 0, 120e3]

    receiver = bd.Wideband(receiver=bd.Tucker(ridge=1), rounds=1, window=4, filter=None)
    assert (receiver.receiver.ridge, receiver.rounds, receiver.window, receiver.filter) == (1, 1, 4, None)
    estimate = receiver(batch.Y, batch.design, pilots=batch.pilots, noise_var=None, initial=None, prior_llr=None)
    assert receiver.checks
    assert is_good(estimate, batch)
    assert bd.cascade_nmse(estimate, batch, batch.design, band=False).shape == (2, 4)
    assert bd.composite_nmse(batch, batch, 2, band=True).shape == (2,)
    H, G = batch.H, batch.G[:, :, 0]
    assert bd.rate(H, G, bd.steer(H, G, 2, 1.0, band=True), 1.0, band=True).shape == (2,)


def test_paths_and_varactors():
    angles, delays = torch.zeros(5, 3, 2), torch.linspace(0, 1e-7, 15).view(5, 3)
    facing = ((10, 0, 0), (0, 5, 0))
    H = bd.channel_from_paths(torch.ones(5, 3), angles, angles, ((3, 1), (2, 2)), delays=delays, orientation=facing)
    G = bd.Paths.from_sionna(a=torch.ones(5, 4, 1, 1, 3, 1), tau=delays.unsqueeze(1), rx_panel=2, tx_panel=1)
    G = bd.Paths(gains=G.gains, delays=G.delays)
    assert H.response(frequencies=BAND.frequencies).shape == (5, 4, 3, 4)
    assert bd.Simulator(BAND, channel=bd.Bank(H, G), batch_size=2)[0].G.shape == (2, 4, 2, 4, 2)

    values = {"L1": 2e-9, "L2": 1e-9, "R": 0.0, "Z0": 50.0}
    circuit = bd.Varactors(**values)
    assert {name: getattr(circuit, name) for name in values} == values
    Theta = circuit.scattering(C=torch.full((1, 2, 2), 1e-12), frequencies=[2.4e9])[0, 0]
    torch.testing.assert_close(Theta @ Theta.mH, torch.eye(2).to(Theta))


def test_a_moving_user():
    assert bd.Rician(doppler=0.01).doppler == bd.Geometric(doppler=0.01).doppler
    link = replace(LINK, channel=bd.Rayleigh(doppler=0.01))
    tracker = bd.Tracker(doppler=0.02, direct=False, memory_mb=None, checks=True)
    assert (tracker.doppler, tracker.direct, tracker.memory_mb, tracker.checks) == (0.02, False, None, True)
    _, state = tracker(*link.draw(0, frame=0)[:4], state=None)
    state = pickle.loads(pickle.dumps(state)).to(device="cpu").skip(frames=2)
    b = link.draw(0, frame=4)
    estimate, state = tracker(Y=b.Y, design=b.design, pilots=b.pilots, noise_var=b.noise_var, state=state)
    assert is_good(estimate, b)
    assert not estimate.lost.any()
    H, G = state.predict(ahead=1)
    assert (H.shape, G.shape, state.predict().G.shape, state.doppler.shape) == (b.H.shape, (2, 1, 4, 2), G.shape, (2,))

    entry = {"name": "tracker", "doppler": 0.01, "blocks": 8}
    results = bd.evaluate([entry], link, trials=2, frames=4, progress=False)
    assert len(results.rows) == 2
    assert [row["vary.user"] for row in results.by_user().rows].count(2) == 2


def test_the_credit_of_the_data_that_training_carries():
    link = replace(LINK, system=replace(SYSTEM, fresh_symbols="block"))
    rate = {"setting_slots": 6, "credit": True}
    rivals = ["known_rows", "known_symbols"]
    rows = bd.evaluate(["data_aided"], link, trials=2, rate=rate, rivals=rivals, progress=False).rows
    assert len(rows) == 3
    assert rows[0]["net_rate"] > rows[0]["training_rate"] > 0
