"""A program written against release 0.1.0. It uses every name, keyword and attribute of that release, and is
never edited to suit a later one."""

import dataclasses
import pickle

import numpy as np
import pytest
import torch

import bdris_torch as bd
from bdris_torch import registry

SYSTEM = bd.System(N=4, M_R=3, M_T=2, I=2, K=12, T=5, Q=2, modulation="16qam", pilot_rows=2)
LOOP = {"layers": 6, "tol": 1e-5, "max_sweeps": 50, "backward_layers": 2, "memory_mb": 8}
OPTIONS = {"start": "power", "ridge": 0.5, "exact": True, "learn": ["step"], "shared": False, "modulation": "16qam"}


@pytest.fixture(scope="module")
def batch():
    return bd.Simulator(SYSTEM, "dft", snr_db=40, batch_size=3)[0]


def is_good(estimate, batch):
    return bd.cascade_nmse(estimate=estimate, truth=batch, S=batch.design.S).max() < 1e-2


@pytest.mark.parametrize(
    "receiver",
    [
        bd.Tucker(**LOOP, **OPTIONS),
        bd.Pakron(**LOOP, **OPTIONS),
        bd.Hybrid(**LOOP, **OPTIONS),
        bd.GaussNewton(**LOOP),
        bd.CovarianceTucker(R_H=torch.eye(12), R_G=np.eye(8), **LOOP),
        bd.ClosedForm(memory_mb=8),
    ],
    ids=lambda receiver: type(receiver).__name__,
)
def test_the_receivers(receiver, batch):
    Y, design, pilots, noise_var, H, G, X = batch
    estimate = receiver(Y=Y, design=design, pilots=pilots, noise_var=noise_var, initial=(H, G, X))
    assert isinstance(receiver, torch.nn.Module)
    assert is_good(estimate, batch)
    assert is_good(pickle.loads(pickle.dumps(receiver))(Y, design, pilots), batch)
    assert receiver.memory_mb == 8
    if not isinstance(receiver, bd.ClosedForm):
        assert (receiver.layers, receiver.truncated(layers=1).layers) == (6, 1)
        assert receiver.truncated(1)(Y, design, pilots).iterations.max() < estimate.iterations.min()

    fields = [getattr(estimate, name) for name in ["H", "G", "X", "iterations", "converged", "failed", "residual"]]
    rebuilt = dataclasses.replace(bd.Estimate(*fields, estimate.noise_var), H=2 * estimate.H, G=estimate.G / 2)
    assert is_good(rebuilt, batch)


def test_what_the_receivers_hold():
    for make in (bd.Tucker, bd.Pakron, bd.Hybrid):
        receiver = make(layers=2, **OPTIONS)
        assert {name: getattr(receiver, name) for name in OPTIONS} == OPTIONS | {"learn": ("step",)}
        assert list(receiver.state_dict()) == ["learned.step"]
        assert receiver.learned["step"].shape == (2, 2 if make is bd.Pakron else 3)
    assert isinstance(receiver, bd.Tucker)
    assert isinstance(receiver.pakron, bd.Pakron)

    network = bd.Tucker(layers=2, learn=["start", "decisions", "momentum", "ridge", "step"])
    assert [(name, *weight.shape) for name, weight in network.named_parameters()] == [
        ("learned.decisions", 2, 2),
        ("learned.momentum", 2, 3),
        ("learned.ridge", 2, 4),
        ("learned.start", 1, 1),
        ("learned.step", 2, 3),
    ]
    aware = bd.CovarianceTucker(torch.eye(12), torch.eye(8))
    assert isinstance(aware, bd.Tucker)
    assert list(aware.state_dict()) == ["H_root", "G_root"]
    assert (aware.H_root.shape, aware.G_root.shape, aware.exact, aware.ridge) == ((12, 12, 2), (8, 8, 2), True, 0)


def test_options_can_be_set_afterwards(batch):
    changed, made = bd.Tucker(layers=2), bd.Tucker(layers=2, ridge=30, start="random")
    changed.ridge, changed.start = 30, "random"
    assert torch.equal(changed(*batch[:4]).G, made(*batch[:4]).G)

    aware, other = (bd.CovarianceTucker(torch.arange(1.0, 13).diag() ** n, torch.eye(8), layers=2) for n in (0, 9))
    aware.load_state_dict(other.state_dict())
    assert torch.equal(aware(*batch[:4]).G, other(*batch[:4]).G)


def test_designs_and_sizes():
    design = bd.make_design(name="chirp", system=SYSTEM, S0="identity", seed=1)
    longer = bd.calibrated(design=design, groups=2, blocks=3)
    copy = bd.Design(P=longer.P, W=longer.W.numpy(), S=longer.S, S_cal=longer.S_cal, cal_blocks=3).to(torch.complex64)
    assert (copy.K, copy.N, copy.M_T, copy.cal_groups, copy.scattering.shape) == (15, 4, 2, 2, (15, 4, 4))
    assert dataclasses.replace(design, W=2 * design.W).W.abs().min() > 1.9
    assert (SYSTEM.entries, SYSTEM.unknowns, SYSTEM.fewest_blocks) == (360, 30, 2)


def test_the_simulator_and_its_channels():
    paths = bd.channel_from_paths(
        gains=torch.ones(5, 1), arrival=torch.zeros(5, 1, 2), departure=torch.zeros(5, 1, 2), shape=((2, 2), (2, 1))
    )
    bank = bd.Bank(H=torch.ones(3, 4), G=paths)
    assert (bank.H.shape, bank.part(name="test").G.shape) == ((1, 3, 4), (1, 4, 2))
    for channel in (
        bd.Rayleigh(spatial_correlation=0.5, frame_correlation=0.5),
        bd.Rician(k_factor_db=3, spatial_correlation=0.5, frame_correlation=0.5),
        bd.Geometric(paths=2, frame_correlation=0.5),
        bank,
    ):
        hardware = bd.Impairments(
            phase_bits=3, phase_noise_deg=1, amplitude_loss=0.1, leakage=0.1, coupling=0.1, ageing=0.1
        )
        simulator = bd.Simulator(
            system=SYSTEM,
            design="random",
            channel=channel,
            snr_db=(0, 20),
            noise="per_trial",
            S0="random",
            cal_blocks=2,
            impairments=hardware,
            direct_link=bd.DirectLink(gain_db=-3, off_blocks=4),
            batch_size=4,
            seed=2,
            split="train",
            dtype=torch.complex128,
            device="cpu",
        )
        batch = simulator.draw(index=1, design=simulator.fixed_design, snr_db=10).select(trials=slice(2))
        assert bd.Batch(*batch)._fields == ("Y", "design", "pilots", "noise_var", "H", "G", "X")
        assert batch.Y.shape == (2, 2, 14, 3, 5)
        assert simulator.entries >= SYSTEM.entries
        H, G = channel(SYSTEM, 2, simulator.random(index=0))
        assert hardware.links(H, G, batch.design, 2, simulator.random(0)).shape == (2, 2, 14, 3, 2)
    direct = simulator.direct_link.apply(0 * batch.Y, batch.X, batch.design.W, 4, 0, simulator.random(0))
    assert direct.abs().max() < 1e-9
    left = bd.subtract_direct(Y=batch.Y, W=batch.design.W, Y_off=batch.Y[:, :, :2], W_off=batch.design.W[:2])
    assert left[:, :, :2].abs().max() < 1e-9


def test_judging_and_using_an_estimate(batch):
    estimate, S = bd.Tucker()(*batch[:4]), batch.design.S
    aligned = bd.align(estimate=estimate, truth=batch, S=S)
    assert bd.composite_nmse(estimate=aligned, truth=batch, groups=2).max() < 1e-3
    assert bd.crb(H=batch.H, G=batch.G, X=batch.X, design=batch.design, noise_var=1e-3, pilot_rows=2).max() < 1e-3
    symbols, bits = bd.symbol_errors(X=estimate.X, truth=batch.X, modulation="16qam", pilot_rows=2)
    assert symbols.tolist() == bits.tolist() == [0, 0, 0]

    alphabet = bd.Constellation(name="16qam")
    labels, variance = alphabet.decide(X=estimate.X[:, 2:]), torch.tensor(1e-3)
    ratios = bd.llr(estimate=estimate, design=batch.design, modulation="16qam", pilot_rows=2)
    assert (alphabet.order, alphabet.bits) == (16, 4)
    assert torch.equal(ratios < 0, alphabet.to_bits(labels=labels).bool())
    assert torch.equal(alphabet.log_likelihoods(X=estimate.X[:, 2:], variance=variance).argmax(-1), labels)
    torch.testing.assert_close(alphabet.soft_decide(estimate.X[:, 2:], variance), alphabet.points(like=S)[labels])

    scattering = bd.steer(H=aligned.H, G=aligned.G[:, 0], groups=2, noise_var=1.0, reciprocal=True)
    steered, idle = (bd.rate(H=batch.H, G=batch.G[:, 0], scattering=x, noise_var=1.0) for x in (scattering, S))
    assert (steered > idle).all()


def test_files(batch, tmp_path):
    np.savez(tmp_path / "a.npz", rx=batch.Y, P=batch.design.P.angle().T, W=batch.design.W, H=batch.H, G=batch.G[:, 0])
    reading = bd.Reading(axes="library", names={"Y": "rx"}, angles="radians", transpose=["P"])
    capture = bd.read_capture(path=tmp_path / "a.npz", reading=reading)
    torch.testing.assert_close(capture.design.P, batch.design.P)
    assert torch.equal(capture.Y, batch.Y)
    assert capture.pilots is capture.noise_var is None
    H, G = bd.read_bank(path=tmp_path / "a.npz", reading=bd.Reading())
    assert (H.shape, G.shape) == ((3, 3, 4), (3, 4, 2))
    receiver, design = bd.load(model="rayleigh-k16")
    assert (receiver.layers, design.K) == (5, 16)


def test_plugins_and_errors(monkeypatch, bdris):
    for kind in registry.REGISTERED:
        monkeypatch.setitem(registry.REGISTERED, kind, {})

    @bd.register(kind="receiver", name="mine")
    class Mine(bd.Tucker):
        def __init__(self, depth=2, **options):
            super().__init__(layers=depth, **options)

    assert "mine" in bdris("evaluate receivers=[mine] receiver.depth=1 receiver.ridge=1 trials=2 plot.metrics=[]")
    assert issubclass(bd.BdrisError, ValueError)
    assert issubclass(bd.BdrisWarning, UserWarning)
