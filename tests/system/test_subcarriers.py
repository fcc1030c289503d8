"""Links with subcarriers, against the equations written out, theory, and published values of a circuit."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.io
import torch

import bdris_torch as bd
from bdris_torch.analysis.metrics import Channels

BAND = bd.System(N=4, Q=2, K=10, M_R=3, subcarriers=6, spacing_hz=1e6)
OFFSETS = (np.arange(6) - 3) * 1e6


def random_paths(seed, *shape):
    rng = np.random.default_rng(seed)
    gains = rng.normal(size=shape) + 1j * rng.normal(size=shape)
    return gains, rng.uniform(0, 4e-7, (shape[0], shape[-1]))


def response(gains, delays):
    return np.einsum("brnp,bfp->bfrn", gains, np.exp(-2j * np.pi * OFFSETS[:, None] * delays[:, None]))


@pytest.mark.parametrize("design", ["random", "reciprocal"])
def test_each_subcarrier_follows_the_narrowband_model(design):
    system = replace(BAND, users=2, fresh_symbols="block")
    link = {"direct_link": bd.DirectLink(off_blocks=0), "offsets": bd.FrequencyOffsets(largest=3)}
    batch = bd.Simulator(system, design, snr_db=float("inf"), batch_size=2, dtype=torch.complex128, **link)[0]
    Theta = batch.design.scattering.expand(2, 6, 10, 4, 4)
    links = torch.einsum("bfra,bfkan,bfinm->bfikrm", batch.H, Theta, batch.G) + batch.D.unsqueeze(3)
    turns = torch.exp(1j * torch.arange(40).view(10, 4, 1) * batch.offsets[:, :, None, None])
    expected = torch.einsum("bfikrm,km,bfiktm,bfktm->bfikrt", links, batch.design.W, batch.X, turns)
    torch.testing.assert_close(batch.Y, expected)
    assert batch.frequencies.tolist() == OFFSETS.tolist()
    assert (batch.offsets == batch.offsets[:, :1]).all()
    assert (batch.X[:, 0] != batch.X[:, 1]).any()
    assert batch.select(slice(1, 2)).design.scattering.shape[-3:] == (10, 4, 4)


def test_the_faults_of_the_surface_and_the_snr_are_those_of_the_whole_band():
    faults = bd.Impairments(phase_noise_deg=20, leakage=0.1)
    flat = bd.Rayleigh(delay_spread_s=0)
    simulator = bd.Simulator(replace(BAND, T=1), "random", flat, impairments=faults, noise="per_trial", batch_size=2)
    clean, noisy = simulator.draw(snr_db=float("inf")), simulator.draw(snr_db=(0, 20))
    torch.testing.assert_close(clean.Y[:, 0], clean.Y[:, 5])
    assert (noisy.noise_var == noisy.noise_var[:, :1]).all()


@pytest.mark.parametrize(("model", "sight"), [(bd.Rayleigh, 0), (bd.Geometric, 0), (bd.Rician, 10 / 11)])
def test_subcarriers_have_the_correlation_of_an_exponential_profile(model, sight):
    batch = bd.Simulator(replace(BAND, K=1, T=1), "random", model(delay_spread_s=1e-7), batch_size=1500)[0]
    expected = sight + (1 - sight) / (1 + 2j * np.pi * np.arange(6) * 1e6 * 1e-7)
    for channel in (batch.H, batch.G):
        measured = (channel * channel[:, :1].conj()).transpose(0, 1).flatten(1).mean(1)
        np.testing.assert_allclose(measured, expected, atol=0.06)


def test_a_bank_of_paths_gives_their_response_at_unit_power():
    (H, H_delays), (G, G_delays) = random_paths(0, 1, 3, 4, 5), random_paths(1, 7, 4, 2, 3)
    H_delays[0, 1] = H_delays[0, 0]  # these two add coherently
    bank = bd.Bank(bd.Paths(1e-25 * H, H_delays), bd.Paths(G, G_delays))
    batch = bd.Simulator(BAND, "random", bank.part("test"), batch_size=3, dtype=torch.complex128)[0]
    true_H, true_G = (x / np.sqrt(np.mean(abs(x) ** 2)) for x in (response(H, H_delays), response(G, G_delays)))
    np.testing.assert_allclose(batch.H[0], true_H[0], atol=1e-9)
    for drawn in batch.G.transpose(1, 2).flatten(0, 1).numpy():
        phases = drawn / true_G[5:]
        assert any(np.allclose(phase, phase.flat[0]) and np.isclose(abs(phase.flat[0]), 1) for phase in phases)


@pytest.mark.parametrize("suffix", ["npz", "mat"])
def test_a_file_of_paths_is_read(tmp_path, suffix):
    (H, H_delays), (G, G_delays) = random_paths(0, 1, 3, 4, 5), random_paths(1, 7, 4, 2, 3)
    G[0, ..., 2], G_delays[0, 2] = 0, 7.0  # an unused path may have any delay
    arrays = {"H_gains": H, "H_delays": H_delays, "G_gains": G, "G_delays": G_delays}
    file = tmp_path / f"paths.{suffix}"
    if suffix == "npz":
        np.savez(file, **arrays)
    else:
        scipy.io.savemat(file, {name: np.moveaxis(x, 0, -1) for name, x in arrays.items()})
    for paths, expected in zip(bd.read_bank(file), (response(H, H_delays), response(G, G_delays)), strict=True):
        np.testing.assert_allclose(paths.response(OFFSETS), expected, atol=1e-9)


def test_paths_in_the_layout_of_sionna():
    gains, delays = random_paths(0, 6, 6, 2, 3)
    delays[4, 1] = -1
    a = gains.reshape(2, 3, 6, 2, 3, 1).swapaxes(1, 2)  # receivers, antennas, transmitters, antennas, paths, time
    tau = delays.reshape(2, 3, 3)
    by_rows = [1, 3, 5, 0, 2, 4]  # of a panel with two rows and three columns
    expected = response(gains * (delays >= 0)[:, None, None], delays)[:, :, by_rows]
    for given in ((a, tau), (a[None], tau[None]), ([a.real, a.imag], tau)):
        np.testing.assert_allclose(bd.Paths.from_sionna(*given, rx_panel=2).response(OFFSETS), expected, atol=1e-9)


def test_paths_from_angles_have_their_delays_and_follow_a_turned_array():
    rng = np.random.default_rng(0)
    gains, delays = rng.normal(size=4) + 0j, rng.uniform(0, 1e-7, 4)
    arrival, departure = rng.uniform(-20, 20, (4, 2)) + np.array([120, -15]), rng.uniform(-40, 40, (4, 2))
    orientation = ((120, -15, 30), (0, 0, 0))
    paths = bd.channel_from_paths(gains, arrival, departure, ((2, 2), (1, 1)), delays=delays, orientation=orientation)

    def direction(azimuth, elevation):
        azimuth, elevation = np.radians(azimuth), np.radians(elevation)
        return np.stack([np.cos(elevation) * np.sin(azimuth), np.cos(elevation) * np.cos(azimuth), np.sin(elevation)])

    level, up = direction(210, 0), direction(120, 75)
    across, up = level * np.cos(np.pi / 6) + up * 0.5, up * np.cos(np.pi / 6) - level * 0.5
    places = np.stack([0 * up, across, up, across + up])
    expected = np.exp(1j * np.pi * places @ direction(*arrival.T)) * gains
    np.testing.assert_allclose(paths.response(OFFSETS), response(expected[None, :, None], delays[None])[0], atol=1e-9)


def test_one_varactor_reflects_with_its_published_phases():
    C = torch.tensor([0.79, 0.88, 0.96, 2.2]).view(4, 1, 1) * 1e-12
    phases = bd.Varactors(Z0=377).scattering(C, [3e9]).angle().rad2deg().flatten()
    np.testing.assert_allclose(phases, [91.4, -0.2, -88.8, -175.7], atol=0.1)


def test_two_ports_scatter_as_their_pi_network_does():
    C = np.array([[[0.5, 1.7], [1.7, 0.9]]]) * 1e-12
    s = 2j * np.pi * 2.4e9
    (y1, y3), (_, y2) = 1 / (s * 2.5e-9) + 1 / (s * 0.7e-9 + 1 / (s * C[0]) + 1)
    A, B, C_, D = 1 + y2 / y3, 1 / y3 / 50, (y1 + y2 + y1 * y2 / y3) * 50, 1 + y1 / y3  # the chain matrix
    expected = np.array([[A + B - C_ - D, 2], [2, -A + B - C_ + D]]) / (A + B + C_ + D)
    np.testing.assert_allclose(bd.Varactors().scattering(C, [2.4e9])[0, 0], expected, atol=1e-10)


def test_a_band_is_one_trial_to_the_metrics():
    batch = bd.Simulator(replace(BAND, users=2), "dft", bd.Geometric(paths=2, delay_spread_s=3e-7), batch_size=2)[0]
    wrong = Channels(batch.H + 0.1, batch.G * 1.1)
    ours, true = (bd.cascade(x.H, x.G, batch.design) for x in (wrong, batch))
    error, energy = ((x.abs() ** 2).sum((2, 3, 4)) for x in (ours - true, true))  # (trials, F, M_T)
    torch.testing.assert_close(bd.cascade_nmse(wrong, batch, batch.design), error.sum((1, 2)) / energy.sum((1, 2)))
    torch.testing.assert_close(bd.cascade_nmse(wrong, batch, batch.design, users=2), error.sum(1) / energy.sum(1))
    torch.testing.assert_close(bd.cascade_nmse(wrong, batch, batch.design, band=False), error.sum(2) / energy.sum(2))


def test_one_setting_is_steered_for_the_mean_rate_of_the_band():
    batch = bd.Simulator(BAND, "dft", bd.Rayleigh(delay_spread_s=2e-7), batch_size=3)[0]
    H, G = batch.H, batch.G[:, :, 0]
    common, own = bd.steer(H, G, 2, 1.0, band=True), bd.steer(H, G, 2, 1.0)
    reached = bd.rate(H, G, common, 1.0, band=True)
    E = H @ common.unsqueeze(1) @ G
    torch.testing.assert_close(reached, (torch.eye(2) + E.mH @ E).det().real.log2().mean(1))
    assert (reached < bd.rate(H, G, own, 1.0, band=True)).all()
    assert all((reached > bd.rate(H, G, own[:, f], 1.0, band=True)).all() for f in range(6))
    with_a_gap = [torch.cat([x, 0 * x[:, :1]], dim=1) for x in (H, G)]
    torch.testing.assert_close(bd.steer(*with_a_gap, 2, 1.0, band=True), common)


@pytest.mark.parametrize(
    ("attempt", "cause"),
    [
        (lambda: bd.System(subcarriers=8), "need their spacing"),
        (lambda: bd.System(spacing_hz=1e5), "no subcarriers"),
        (lambda: bd.Rayleigh(delay_spread_s=50), "in seconds"),
        (lambda: bd.Paths(np.ones((2, 2, 3)), np.arange(3) * 50.0), "not in ns"),
        (lambda: bd.Paths(np.ones((2, 2, 3)), np.zeros(2)), "one real delay for each path"),
        (lambda: bd.Simulator(BAND, "dft", bd.Bank(np.ones((3, 4)), np.ones((4, 2))))[0], "without delays"),
        (lambda: bd.Simulator(BAND, bd.Design(torch.ones(250, 10, 4), torch.ones(10, 2)))[0], r"\(250, 1\)"),
        (lambda: bd.Varactors().scattering(np.ones((1, 2, 2)), [3e9]), "in farads"),
        (lambda: bd.Varactors().scattering(np.ones((1, 2, 2)) * 1e-12, OFFSETS), "Add the carrier"),
        (lambda: bd.Varactors().scattering(np.ones((1, 2, 2)) * 1e-12, [2.4]), "in hertz"),
        (lambda: bd.Paths(np.ones((2, 2, 3)), np.zeros(3))[0], "links of a stack"),
        (lambda: bd.Paths.from_sionna(np.ones((1, 2, 1, 2, 3, 1)), np.zeros((1, 2, 1, 2, 3))), "synthetic_array"),
    ],
)
def test_refusals_name_the_cause(attempt, cause):
    with pytest.raises(bd.BdrisError, match=cause):
        attempt()
