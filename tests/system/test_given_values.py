"""Designs, channels and truths as users hand them over: converted, rounded, badly scaled, or too large."""

import warnings

import numpy as np
import pytest
import torch

import bdris_torch as bd
from bdris_torch.system import structure
from bdris_torch.system.design import Scattering
from tests.literal import SMALL, db, draw

pytestmark = pytest.mark.filterwarnings("error")
DESIGNS = [bd.calibrated(bd.make_design("random_fixed", SMALL), 2), bd.make_design("tree", SMALL)]


def tensors(holder):
    parts = holder._asdict() if isinstance(holder, bd.Batch) else vars(holder)
    return {name: part for name, part in parts.items() if isinstance(part, torch.Tensor)}


@pytest.mark.parametrize("holder", [*DESIGNS, draw()], ids=["calibrated", "circuit", "batch"])
def test_to_changes_the_precision_and_keeps_the_phases(holder):
    conversions = [
        (holder.to(torch.float32), torch.complex64),
        (holder.to(torch.float64), torch.complex128),
        (holder.to(float), torch.complex128),
        (holder.to("cpu", torch.float32, True), torch.complex64),
        (holder.to(dtype=torch.float32, non_blocking=True), torch.complex64),
        (holder.to(torch.zeros(3)), torch.complex64),
        (holder.to(torch.zeros(3, dtype=torch.complex64)), torch.complex64),
    ]
    for changed, dtype in conversions:
        for name, part in tensors(holder).items():
            assert torch.equal(tensors(changed)[name], part.to(dtype if part.is_complex() else dtype.to_real()))
            assert tensors(changed)[name].dtype.to_complex() == dtype
    for name, part in tensors(holder).items():
        assert tensors(holder.to("cpu"))[name] is part
        assert tensors(holder.to("cpu", copy=True))[name].data_ptr() != part.data_ptr()
        assert tensors(holder.to(torch.zeros(1, device="meta")))[name].is_meta
    for dtype in torch.float16, torch.int64, torch.bool:
        with pytest.raises(bd.BdrisError, match="complex64"):
            holder.to(dtype)


def significant(Theta, digits):
    return np.vectorize(lambda x: complex(f"{x:.{digits}g}"))(Theta)


ROUNDINGS = {
    "single": lambda Theta: Theta.astype(np.complex64),
    "4 decimals": lambda Theta: Theta.round(4),
    "3 decimals in single": lambda Theta: Theta.round(3).astype(np.complex64),
    "5 digits": lambda Theta: significant(Theta, 5),
}


@pytest.mark.parametrize("rounding", ROUNDINGS)
def test_rounded_matrices_of_the_papers_form_are_recognised(rounding):
    b = draw(design="random_fixed", snr_db=30)
    design = bd.Design.from_scattering(ROUNDINGS[rounding](b.design.scattering.numpy()), b.design.W)
    assert not isinstance(design, Scattering)
    exact, rounded = (db(bd.cascade_nmse(bd.Tucker()(b.Y, told), b, told)) for told in (b.design, design))
    assert rounded == pytest.approx(exact, abs=0.1)


@pytest.mark.parametrize("rounding", ROUNDINGS)
def test_rounding_neither_hides_free_scales_nor_makes_them_up(rounding):
    def remade(name):
        design = bd.make_design(name, SMALL, S0="random")
        return bd.Design.from_scattering(ROUNDINGS[rounding](design.scattering.numpy()), design.W)

    with pytest.warns(bd.BdrisWarning, match="leave 6 scales"):
        remade("symmetric_random")
    assert remade("reciprocal").groups == remade("tree").groups == SMALL.Q


@pytest.mark.parametrize("coupling", [0.003, 0.1])
def test_a_true_small_departure_from_the_papers_form_is_kept_with_a_warning(coupling):
    told = bd.Impairments(coupling=coupling).hardware(6).apply(bd.make_design("random_fixed", SMALL))
    with pytest.warns(bd.BdrisWarning, match="a scale open for each element"):
        design = bd.Design.from_scattering(told.scattering, told.W)
    torch.testing.assert_close(design.scattering, told.scattering, rtol=0, atol=1e-12)


def test_large_groups_are_analysed_without_a_factorisation(monkeypatch):
    monkeypatch.setattr(structure, "LARGEST_SEARCHED_GROUP", 2)
    for name in "eig", "pinv", "matrix_rank":
        monkeypatch.delattr(torch.linalg, name)
    free, paper, symmetric = (bd.make_design(name, SMALL) for name in ("reciprocal", "chirp", "symmetric_random"))
    assert bd.Design.from_scattering(free.scattering, free.W).groups == SMALL.Q
    assert bd.Design.from_scattering(paper.scattering, paper.W).groups == SMALL.N
    with pytest.warns(bd.BdrisWarning, match="leave 6 scales"):
        bd.Design.from_scattering(symmetric.scattering, symmetric.W)


def huge(*shape):
    """Takes no memory until it is copied, which no machine could do."""
    return torch.ones(1).expand(shape)


@pytest.mark.parametrize(
    "make",
    [
        lambda: bd.Design(huge(4, 10**6), huge(4, 2)),
        lambda: bd.Design.from_scattering(huge(60_000, 8000, 8000), huge(60_000, 2)),
        lambda: bd.Design.from_susceptance(huge(4, 10**6, 10**6), huge(4, 2)),
        lambda: bd.Hardware(huge(10**6, 10**6)),
        lambda: bd.Impairments(coupling=0.1).hardware(10**6),
        lambda: bd.Hardware(torch.zeros(512, 512)).apply(bd.Design(huge(2000, 512), huge(2000, 1))),
    ],
)
def test_a_surface_past_the_limits_is_refused_from_its_sizes(make):
    with pytest.raises(bd.BdrisError, match=r"limit|to 8192"):
        make()


def scaled(H_gain, G_gain):
    def channel(system, trials, random):
        H, G = bd.Rayleigh()(system, trials, random)
        return H_gain * H, G_gain * G

    return channel


@pytest.mark.parametrize(("gains", "shift"), [((1, 0.1), "-20"), ((10, 1), r"\+20"), ((1e-20, 1e-20), "-800")])
def test_an_own_channel_model_of_the_wrong_power_brings_one_warning(gains, shift):
    simulator = bd.Simulator(channel=scaled(*gains), batch_size=16)
    with pytest.warns(bd.BdrisWarning, match=f"true SNR is snr_db {shift} dB") as said:
        simulator[3], simulator[4]
    assert len(said) == 1


def test_an_own_channel_model_that_gives_the_stated_snr_brings_none():
    links = [
        bd.Simulator(channel=scaled(10, 0.1), batch_size=16),
        bd.Simulator(channel=scaled(1, 0.1), noise="per_trial", batch_size=16),
        bd.Simulator(channel=scaled(1, 1), stream_gains_db=[-20, -20], batch_size=16),
        *[bd.Simulator(channel=lambda *given: bd.Geometric(paths=1)(*given), batch_size=8, seed=n) for n in range(20)],
    ]
    with warnings.catch_warnings(record=True, action="always") as said:
        for link in links:
            link[0]
    assert not said


def test_the_metrics_take_a_static_matrix_for_each_trial():
    b, other = draw(), draw(seed=1)
    S = torch.stack([bd.make_design("chirp", SMALL, S0="random", seed=seed).S for seed in range(3)])
    aligned, errors, cascades = bd.align(other, b, S), bd.cascade_nmse(other, b, S), bd.cascade(b.H, b.G, S)
    for trial in range(3):
        alone = bd.align(other, b, S[trial])
        torch.testing.assert_close((aligned.H[trial], aligned.G[trial]), (alone.H[trial], alone.G[trial]))
        torch.testing.assert_close(errors[trial], bd.cascade_nmse(other, b, S[trial])[trial])
        torch.testing.assert_close(cascades[trial], bd.cascade(b.H, b.G, S[trial])[trial])
    with pytest.raises(bd.BdrisError, match="for each trial"):
        bd.align(other, b, S[:2])


def test_whatever_takes_the_truth_moves_it_to_the_estimates_device():
    truth = draw()
    there = truth.to("meta")
    results = [
        bd.cascade_nmse(there, truth, truth.design),
        bd.composite_nmse(there, truth, SMALL.Q),
        *bd.align(there, truth, truth.design.S),
        *bd.symbol_errors(there.X, truth.X, SMALL.modulation),
        bd.cascade(there.H, truth.G, truth.design),
        bd.crb(there.H, truth.G, truth.X, truth.design, truth.noise_var),
        bd.rate(there.H, truth.G[:, 0], truth.design.S, truth.noise_var),
    ]
    assert all(result.is_meta for result in results)


def test_a_batch_tells_how_much_noise_the_subtraction_of_a_direct_path_added():
    plain = bd.make_design("chirp", SMALL)
    design = bd.Design(plain.P, 2 * plain.W)
    clean = draw(design=design, snr_db=float("inf"), trials=500)
    noisy = draw(design=design, trials=500, direct_link=bd.DirectLink())
    measured = (noisy.Y - clean.Y).abs().square().mean() / noisy.noise_var[0]
    assert measured == pytest.approx(noisy.design.noise_gain, rel=0.02)
    assert bd.Design(**vars(noisy.to(torch.complex64).design)).noise_gain == 2
    assert clean.design.noise_gain == 1
