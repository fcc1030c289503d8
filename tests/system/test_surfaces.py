"""Designs with any matrix in each block, reciprocal circuits, and hardware that is known."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
import torch

import bdris_torch as bd
from bdris_torch.system.circuits import cayley, susceptance_of, takagi
from bdris_torch.system.design import as_scattering
from tests import literal
from tests.literal import NO_NOISE, SMALL, draw

RECIPROCAL = ["reciprocal", "tree", "band", "symmetric_random", "symmetric_dft", "symmetric_chirp"]
FRESH = replace(SMALL, fresh_symbols=True)
RNG = np.random.default_rng(0)
W = literal.normal(RNG, 13, 2)


def assert_signal(b, scattering):
    H, G, X, code = (x.numpy() for x in (b.H[1], b.G[1], b.X[1], b.design.W))
    frames = [literal.signal(H, [G[i]], X[i] if X.ndim > 2 else X, scattering.numpy(), code)[0] for i in range(len(G))]
    np.testing.assert_allclose(b.Y[1], frames, atol=1e-10)


@pytest.mark.parametrize("Q", [1, 2, 6])
@pytest.mark.parametrize("name", RECIPROCAL)
def test_a_reciprocal_design_is_symmetric_unitary_and_group_connected(name, Q):
    b = draw(replace(SMALL, Q=Q), name, NO_NOISE)
    Theta = b.design.scattering
    torch.testing.assert_close(Theta, Theta.mT)
    torch.testing.assert_close(Theta @ Theta.mH, torch.eye(6).to(Theta).expand_as(Theta))
    assert not Theta[:, np.kron(np.eye(Q), np.ones((6 // Q, 6 // Q))) == 0].any()
    assert_signal(b, Theta)


@pytest.mark.parametrize(("name", "width"), [("tree", 1), ("band", 2), ("band3", 3)])
def test_a_circuit_has_only_its_own_connections(name, width):
    Theta = bd.make_design(name, replace(SMALL, Q=1)).scattering.numpy()
    admittance = np.linalg.solve(np.eye(6) + Theta, np.eye(6) - Theta)
    apart = np.abs(np.arange(6)[:, None] - np.arange(6))
    assert np.abs(admittance.real).max() < 1e-12
    assert np.array_equal(np.abs(admittance).max(0) > 1e-12, apart <= width)
    np.testing.assert_allclose(bd.Design.from_susceptance(admittance.imag, W).scattering, Theta, atol=1e-12)


def test_susceptances_and_takagi_factors_give_the_matrices_back():
    Theta = bd.make_design("reciprocal", replace(SMALL, Q=1)).scattering
    torch.testing.assert_close(cayley(susceptance_of(Theta)), Theta)
    torch.testing.assert_close(takagi(Theta) @ takagi(Theta).mT, Theta)


def test_any_matrices_are_sent_as_they_are_and_show_their_groups():
    dense, grouped = torch.tensor(literal.normal(RNG, 13, 6, 6)), bd.make_design("reciprocal", SMALL).scattering
    for Theta, claimed, groups, isolated in [
        (dense, None, 1, True),
        (grouped, None, 2, True),
        (grouped, 1, 2, True),
        (grouped + 0.02 * dense, None, 2, False),
        (dense, 3, 3, False),
    ]:
        design = pickle.loads(pickle.dumps(bd.Design.from_scattering(Theta.numpy(), W, groups=claimed)))
        assert (design.groups, design.scales == groups, design.K, design.N) == (groups, isolated, 13, 6)
        assert_signal(draw(SMALL, replace(design, W=2 * design.W), NO_NOISE), Theta)


@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
def test_matrices_of_the_papers_form_are_recognised(dtype):
    paper = bd.make_design("random", SMALL, S0="random").to(dtype)
    design = bd.Design.from_scattering(paper.scattering, paper.W, groups=2)
    torch.testing.assert_close(design.scattering, paper.scattering)
    torch.testing.assert_close(design.P.abs(), paper.P.abs())


def test_matrices_that_hide_more_scales_bring_a_warning():
    order = [0, 3, 1, 4, 2, 5]
    interleaved = bd.make_design("reciprocal", SMALL).scattering[:, order][..., order]
    with pytest.warns(bd.BdrisWarning, match="leave 2 scales"):
        bd.Design.from_scattering(interleaved, W)
    with pytest.warns(bd.BdrisWarning, match="leave 6 scales"):
        bd.Design.from_scattering(bd.make_design("symmetric_random", SMALL).scattering, W)


def test_a_calibrated_design_keeps_its_matrices_and_a_symmetric_one_stays_reciprocal():
    paper, symmetric = (bd.calibrated(bd.make_design(name, SMALL), 2, 3) for name in ("chirp", "symmetric_chirp"))
    torch.testing.assert_close(as_scattering(paper).scattering, paper.scattering)
    torch.testing.assert_close(symmetric.scattering, symmetric.scattering.mT)
    assert (symmetric.K, symmetric.groups) == (16, 2)


@pytest.mark.parametrize("name", ["random_fixed", "symmetric_random", "reciprocal"])
def test_a_told_design_holds_the_matrices_that_the_impaired_surface_applies(name):
    faults = bd.Impairments(coupling=0.4, amplitude_loss=0.3)
    hardware = faults.hardware(6)
    untold, told = draw(SMALL, name, NO_NOISE, impairments=faults), draw(SMALL, name, NO_NOISE, hardware=hardware)
    assert torch.equal(told.Y, untold.Y)
    assert_signal(untold, told.design.scattering)


def test_the_amplitude_law_acts_on_eigenvalues():
    Theta, C = bd.make_design("reciprocal", SMALL).scattering[0].numpy(), literal.normal(RNG, 6, 6) / 10
    p, V = np.linalg.eig(Theta)
    lossy = V * (p * (1 - 0.3 * (1 + p.real) / 2)) @ np.linalg.inv(V)
    expected = np.linalg.solve(np.eye(6) - lossy @ C, lossy)
    np.testing.assert_allclose(bd.Hardware(C, 0.3).scattering(Theta), expected, atol=1e-12)


def test_phase_noise_at_the_ports_distorts_as_theory_says():
    ideal, noisy = (
        draw(SMALL, "reciprocal", NO_NOISE, 500, impairments=bd.Impairments(phase_noise_deg=deg)) for deg in (0, 5)
    )
    own = ideal.design.scattering.diagonal(0, -2, -1).abs().square().mean()
    distortion = (noisy.Y - ideal.Y).abs().square().mean() / ideal.Y.abs().square().mean()
    assert float(distortion) == pytest.approx(np.radians(5) ** 2 * (1 + float(own)) / 2, rel=0.05)


@pytest.mark.parametrize("name", ["random_fixed", "reciprocal"])
@pytest.mark.parametrize("options", [{}, {"hardware": bd.Hardware()}, {"direct_link": bd.DirectLink()}])
def test_each_frame_can_carry_its_own_symbols(name, options):
    b = draw(FRESH, name, NO_NOISE, **options)
    assert b.X.shape == (3, 4, 5, 2)
    assert b.design.fresh_symbols
    assert (b.X[:, :, 0] == 1).all()
    assert not torch.equal(b.X[:, 0], b.X[:, 1])
    assert_signal(b, b.design.scattering)


@pytest.mark.parametrize("system", [SMALL, FRESH])
def test_a_users_own_bits_and_symbols_are_sent(system):
    simulator, alphabet = bd.Simulator(system, batch_size=3), bd.Constellation(system.modulation)
    drawn = simulator[0]
    bits = alphabet.to_bits(alphabet.decide(drawn.X[..., 1:, :]))
    for data in ({"bits": bits}, {"bits": bits.flatten(1).float().numpy()}, {"symbols": drawn.X[..., 1:, :]}):
        assert torch.equal(simulator.draw(0, **data).Y, drawn.Y)
    assert torch.equal(alphabet.to_bits(alphabet.decide(simulator.draw(0, bits=1 - bits).X[..., 1:, :])), 1 - bits)


@pytest.mark.parametrize("name", ["qpsk-3gpp", "16qam-3gpp", "64qam-3gpp", "256qam-3gpp"])
def test_3gpp_labels_follow_the_standards_formula(name):
    alphabet = bd.Constellation(name)
    labels = torch.arange(alphabet.order)
    signs = 1.0 - 2 * alphabet.to_bits(labels).numpy()

    def axis(s):  # TS 38.211, section 5.1
        return s[:, 0] if s.shape[1] == 1 else s[:, 0] * (2 ** (s.shape[1] - 1) - axis(s[:, 1:]))

    expected = (axis(signs[:, ::2]) + 1j * axis(signs[:, 1::2])) / np.sqrt(2 * (alphabet.order - 1) / 3)
    np.testing.assert_allclose(alphabet.points(torch.tensor(expected)), expected, atol=1e-12)
    assert torch.equal(alphabet.decide(torch.tensor(expected)), labels)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: bd.make_design("reciprocal").P, "needs the paper's form"),
        (lambda: bd.calibrated(bd.make_design("reciprocal"), 4), "needs no calibration"),
        (lambda: bd.Design.from_scattering(np.ones((6, 6, 13)), W), "blocks first"),
        (lambda: bd.Design.from_scattering(np.full((13, 6, 6), np.nan), W), "NaN"),
        (lambda: bd.Design.from_scattering(np.ones((13, 6, 6)), W, groups=4), "do not split"),
        (lambda: bd.Design.from_susceptance(RNG.random((13, 6, 6)), W), "symmetric"),
        (lambda: bd.Hardware(0.2), "Impairments"),
        (lambda: draw(hardware=bd.Hardware(np.eye(4))), "for 4 elements"),
        (lambda: draw(SMALL, "tree", impairments=bd.Impairments(phase_bits=2)), "phase_bits"),
        (lambda: draw(SMALL, bd.make_design("chirp", FRESH)), "system.fresh_symbols=true"),
        (lambda: bd.Simulator(batch_size=2).draw(bits=np.zeros((2, 35))), r"\(2, 36\)"),
        (lambda: bd.Simulator(batch_size=2).draw(bits=-np.ones((2, 36))), "other than 0 and 1"),
        (lambda: bd.Constellation("8psk-3gpp"), "end qpsk or a QAM with"),
    ],
)
def test_mistakes_are_explained(make, message):
    with pytest.raises(bd.BdrisError, match=message):
        make()
