"""Receivers, the simulator, the analysis and training on a device, beside the same work on the CPU.

The device is the stand-in of `tests/stand_in`. The tests that ask for `device` also run on CUDA where there is one.
"""

import math

import pytest
import torch

import bdris_torch as bd
from bdris_torch import decompositions
from tests.literal import SMALL, draw
from tests.stand_in.receivers import EVERYTHING, FIXED_DEPTH, TO_CONVERGENCE, Shrink
from tests.stand_in.rules import MOST_EIGH_MATRICES

pytestmark = pytest.mark.filterwarnings("ignore::bdris_torch.BdrisWarning")
needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA device")
IMPAIRED = bd.Impairments(phase_bits=3, phase_noise_deg=1, amplitude_loss=0.1, leakage=0.1, coupling=0.1, ageing=0.1)


@pytest.fixture(params=["stand-in", pytest.param("cuda", marks=needs_cuda)])
def device(request):
    if request.param == "cuda":
        return torch.device("cuda", 0)
    return request.getfixturevalue("gpu").device


def assert_same(there, here, device, tolerance=1e-6):
    """`there` is on the device, and equals `here`, which is on the CPU."""
    assert there.device == device
    torch.testing.assert_close(there.cpu(), here, rtol=tolerance, atol=tolerance, equal_nan=True)


def assert_same_estimate(there, here, device, tolerance=1e-6):
    for name, value in vars(here).items():
        if isinstance(value, torch.Tensor):
            assert_same(getattr(there, name), value, device, tolerance)


# Receivers


@pytest.mark.parametrize("name", FIXED_DEPTH)
def test_a_receiver_of_fixed_depth_gives_the_cpus_estimate_and_waits_once_at_most(gpu, name):
    case = FIXED_DEPTH[name]
    receiver, batch = case.receiver(gpu.device), case.batch(gpu.device)
    with gpu.counting() as counts:
        there = receiver(*batch[:4])
    assert len(counts.waits) <= 1, counts.waits
    assert_same_estimate(there, case.on_the_cpu(), gpu.device)


@pytest.mark.parametrize("name", TO_CONVERGENCE)
def test_a_run_to_convergence_gives_the_cpus_estimate(device, name):
    case = TO_CONVERGENCE[name]
    here = case.on_the_cpu(arguments=2)
    there = case.receiver(device)(*case.batch(device)[:2])
    assert_same_estimate(there, here, device, tolerance=1e-4)
    assert here.converged.any()
    assert here.rescued.any() or name != "the rescue"


@pytest.mark.parametrize("name", ["tucker", "gauss-newton", "learned pakron", "closed form", "fitted priors"])
def test_a_bad_trial_fails_alone_although_cudas_cholesky_calls_nan_a_success(device, name):
    case = FIXED_DEPTH[name]
    Y, design, pilots, noise_var = case.batch()[:4]
    Y[0, 0, 0, 0, 0] = math.nan
    noise_var[1] = math.nan
    here = case.receiver(checks=False)(Y, design, pilots, noise_var)
    there = case.receiver(device, checks=False)(Y.to(device), design, pilots, noise_var)
    assert_same(there.failed, here.failed, device)
    assert_same(there.X[2], here.X[2], device)
    assert here.failed[0]
    assert not here.failed[2]


def test_only_the_signal_need_be_on_the_device(device):
    b = draw(design="random_fixed")
    arguments = {"pilots": b.pilots.numpy(), "noise_var": 0.1, "initial": (b.H, b.G, b.X)}
    receiver = bd.Tucker(layers=1, ridge=1)
    assert_same_estimate(receiver(b.Y.to(device), b.design, **arguments), receiver(b.Y, b.design, **arguments), device)


def test_the_meta_device_gives_the_shapes():
    estimate = bd.Tucker(layers=1)(*draw(device="meta")[:4])
    assert estimate.G.is_meta
    assert estimate.G.shape == (3, SMALL.I, SMALL.N, SMALL.M_T)


def test_mps_is_refused_with_the_reason(bdris):
    assert "Cholesky" in bdris("check device=mps", fails=True)


def test_a_run_to_convergence_waits_less_often_than_it_sweeps(gpu):
    batch = draw(device=gpu.device)
    with gpu.counting() as counts:
        bd.Tucker(tol=0, max_sweeps=40)(*batch[:4])
    assert 40 // 4 <= len(counts.waits) < 20, counts.waits


# The simulator and the analysis


@pytest.mark.parametrize(
    "options",
    [
        {"channel": bd.Rician(spatial_correlation=0.5, frame_correlation=0.5), "noise": "per_trial"},
        {"channel": bd.Geometric(), "direct_link": bd.DirectLink(), "stream_gains_db": [0, -10]},
        {"channel": bd.Bank(torch.ones(3, 6), torch.ones(4, 6, 2)), "impairments": IMPAIRED, "cal_blocks": 2},
        {"design": "symmetric_random", "impairments": IMPAIRED, "snr_db": (0, 20)},
        {
            "system": bd.System(N=6, M_R=3, Q=2, K=5, users=2, fresh_symbols="block"),
            "channel": bd.Bank(torch.ones(3, 6), torch.arange(1.0, 49).view(4, 6, 2)),
            "direct_link": bd.DirectLink(off_blocks=0),
            "offsets": bd.FrequencyOffsets(fixed=[1, -2]),
            "user_gains_db": [0, -10],
        },
    ],
)
def test_the_simulator_draws_on_the_device(gpu, options):
    there, here = draw(device=gpu.device, **options), draw(**options)
    for name in ("Y", "pilots", "noise_var", "H", "G", "X"):
        assert_same(getattr(there, name), getattr(here, name), gpu.device)
    assert_same(there.design.scattering, here.design.scattering, gpu.device)


@pytest.mark.parametrize("design", ["random_fixed", "symmetric_random", "tree"])
def test_a_fixed_design_is_the_same_on_a_gpu_whose_random_numbers_are_not(gpu, design):
    with gpu.counting() as counts:
        link = bd.Simulator(SMALL, design, S0="random", device=gpu.device)
        link.told()
    assert counts.uploads
    assert not [kernel for kernel in counts.kernels if "rand" in kernel]


def test_a_prior_is_fitted_to_channels_on_the_device(device):
    batch = draw(trials=20)
    estimates = []
    for b in (batch.to(device), batch):
        priors = {"H": bd.GaussianPrior(kronecker=True).fit(b.H), "G": bd.MixturePrior(1, rank=1).fit(b.G[:, 0])}
        estimates.append(bd.Tucker(layers=1, priors=priors).to(b.Y.device)(*b[:4]))
    assert_same_estimate(*estimates, device)


JUDGES = {
    "cascade_nmse": lambda estimate, b: bd.cascade_nmse(estimate, b, b.design),
    "composite_nmse": lambda estimate, b: bd.composite_nmse(estimate, b, SMALL.Q),
    "symbol_errors": lambda estimate, b: bd.symbol_errors(estimate.X, b.X, "64psk")[1],
    "align": lambda estimate, b: bd.align(estimate, b, b.design.S).G,
    "cascade": lambda estimate, b: bd.cascade(estimate.H, estimate.G, b.design),
    "llr": lambda estimate, b: bd.llr(estimate, b.design, "qpsk"),
    "crb": lambda estimate, b: bd.crb(estimate.H, b.G, b.X, b.design, b.noise_var),
    "rate": lambda estimate, b: bd.rate(estimate.H, b.G[:, 0], b.design.S, b.noise_var),
}


@pytest.mark.parametrize("name", JUDGES)
def test_an_estimate_on_the_device_is_judged_against_a_truth_on_either_device(device, name):
    batch, receiver = draw(), bd.Tucker(layers=1)
    expected = JUDGES[name](receiver(batch.Y, batch.design), batch)
    estimate = receiver(batch.Y.to(device), batch.design)
    for truth in (batch, batch.to(device)):
        assert torch.allclose(JUDGES[name](estimate, truth).cpu(), expected)


def test_more_trials_than_one_eigendecomposition_takes(device):
    shape = (2, MOST_EIGH_MATRICES // 2 + 1, 2, 2)
    H, G = torch.randn(2, *shape, dtype=torch.complex128, generator=torch.Generator().manual_seed(0))
    here = bd.rate(H, G, torch.eye(2), 0.1, water_filling=True)
    assert_same(bd.rate(H.to(device), G, torch.eye(2), 0.1, water_filling=True), here, device)


@pytest.mark.parametrize("name", ["eigh", "qr", "svd"])
def test_a_decomposition_in_slices_is_the_whole_one(gpu, monkeypatch, name):
    monkeypatch.setattr(decompositions, "MATRICES_IN_A_SLICE", 4)
    matrices = torch.randn(3, 3, 2, 2, dtype=torch.complex128, generator=torch.Generator().manual_seed(0))
    with gpu.counting() as counts:
        factors = getattr(decompositions, name)(matrices.to(gpu.device))
    assert [count for kernel, count in counts.kernels.items() if name in kernel] == [3]
    for there, here in zip(factors, getattr(torch.linalg, name)(matrices), strict=True):
        assert_same(there, here, gpu.device)


# Training


def trained(device, design, cal_blocks=0, **options):
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        receiver = bd.Tucker(layers=1, ridge=1, learn=EVERYTHING, priors={"G": Shrink()}).to(device)
    link = bd.Simulator(SMALL, design, batch_size=4, dtype=torch.complex128, device=device, cal_blocks=cal_blocks)
    return link, *bd.train(receiver, link, steps=2, validation_trials=4, progress=False, **options)


@pytest.mark.parametrize(
    ("design", "options"),
    [("random_fixed", {"cal_blocks": 2, "phase_bits": 2, "W_limit": "power"}), ("tree", {}), ("reciprocal", {})],
)
def test_training_learns_the_cpus_weights_and_leaves_them_on_the_device(gpu, design, options):
    link, receiver, learned = trained(gpu.device, design, **options)
    _, expected, expected_design = trained("cpu", design, **options)
    for there, here in zip(receiver.parameters(), expected.parameters(), strict=True):
        assert_same(there, here, gpu.device)
    torch.testing.assert_close(learned.scattering.cpu(), expected_design.scattering)
    assert not torch.allclose(learned.W.cpu(), link.fixed_design.W.cpu())
    assert not receiver(*link.draw(0, learned)[:4]).failed.any()


def test_what_is_on_the_device_is_saved_for_any_machine(device, tmp_path):
    case = FIXED_DEPTH["fitted priors"]
    batch = case.batch()
    bd.save(tmp_path / "model.npz", case.receiver(device), batch.design.to(device))
    receiver, design = bd.load(tmp_path / "model.npz")
    assert_same_estimate(receiver(batch.Y, design), case.receiver()(batch.Y, batch.design), torch.device("cpu"))


# Graphs


def copy_into(targets, sources):
    """Put a new signal, design, pilots and noise variance in the place of the old, as a graph needs them."""
    for target, source in zip(targets, sources, strict=True):
        if isinstance(target, torch.Tensor):
            target.copy_(source)
        else:
            for name, part in vars(target).items():
                if isinstance(part, torch.Tensor):
                    part.copy_(getattr(source, name))


@pytest.mark.parametrize("name", FIXED_DEPTH)
def test_a_graph_recorded_after_a_warm_up_follows_every_input(gpu, name):
    case = FIXED_DEPTH[name]
    receiver = case.receiver(gpu.device, checks=False)
    inputs, new = case.batch(gpu.device)[:4], case.batch(seed=1)[:4]
    with torch.no_grad():
        receiver(*inputs)
        graph = gpu.record(lambda: receiver(*inputs))
        copy_into(inputs, new)
        assert_same_estimate(graph.replay(), case.on_the_cpu(seed=1, checks=False), gpu.device)


@pytest.mark.parametrize("noise_var", [None, 0.3, 2])
@pytest.mark.parametrize("name", ["learned tucker", "fitted priors"])
def test_a_graph_needs_no_pilots_and_no_tensor_for_the_noise(gpu, name, noise_var):
    case = FIXED_DEPTH[name]
    receiver, batch = case.receiver(gpu.device, checks=False), case.batch(gpu.device)
    expected = receiver(batch.Y, batch.design, noise_var=noise_var)
    graph = gpu.record(lambda: receiver(batch.Y, batch.design, noise_var=noise_var))
    assert_same(graph.replay().X, expected.X.cpu(), gpu.device)


@pytest.mark.parametrize("checks", [True, False])
def test_a_design_that_was_written_to_behind_torchs_back_is_prepared_anew(device, checks):
    case = FIXED_DEPTH["tucker"]
    receiver, design, new = case.receiver(checks=checks), case.batch(device).design, case.batch(seed=1)
    receiver(new.Y.to(device), design)
    for name in "PWS":
        getattr(design, name).data.copy_(getattr(new.design, name))
    assert_same_estimate(receiver(new.Y.to(device), design), receiver(new.Y, new.design), device)


@needs_cuda
@pytest.mark.parametrize("name", FIXED_DEPTH)
def test_a_real_cuda_graph_follows_every_input(name):
    case, device = FIXED_DEPTH[name], torch.device("cuda", 0)
    receiver, graph = case.receiver(device, checks=False), torch.cuda.CUDAGraph()
    inputs, new = case.batch(device)[:4], case.batch(seed=1)[:4]
    with torch.no_grad():
        receiver(*inputs)
        with torch.cuda.graph(graph):
            estimate = receiver(*inputs)
        copy_into(inputs, new)
        graph.replay()
        assert_same_estimate(estimate, case.on_the_cpu(seed=1, checks=False), device)
