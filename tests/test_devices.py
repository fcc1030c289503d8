"""Everything follows its input's device.

The meta device holds no data, so mixing in a CPU tensor or reading a value back raises. The CUDA tests run
only where there is a GPU.
"""

from dataclasses import replace

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import bdris_torch as bd
from bdris_torch.algebra import eigenvalues_by_squaring, require_capable
from bdris_torch.cli.building.link import build_link
from bdris_torch.cli.building.training import build_learner
from bdris_torch.experiments import devices
from bdris_torch.experiments.devices import compare_with_cpu
from bdris_torch.fidelity import noise
from bdris_torch.receivers import pilot_assisted
from bdris_torch.receivers.zero_forcing import zero_forcing
from bdris_torch.solvers import updates
from bdris_torch.solvers.schedule import LEARNABLE
from bdris_torch.system.pilots import pilot_training
from tests.literal import SMALL, draw
from tests.running import settings_of

needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA device")
HARDWARE = bd.Impairments(phase_bits=3, phase_noise_deg=1, amplitude_loss=0.1, leakage=0.1, coupling=0.1, ageing=0.1)
FIXED_DEPTH = {
    "tucker": lambda: bd.Tucker(layers=2),
    "random start": lambda: bd.Tucker(layers=2, start="random"),
    "learned tucker": lambda: bd.Tucker(layers=2, ridge=1, learn=LEARNABLE),
    "learned pakron": lambda: bd.Pakron(layers=2, ridge=1, learn=LEARNABLE),
    "deciding tucker": lambda: bd.Tucker(layers=1, decide=True),
    "hybrid": lambda: bd.Hybrid(layers=2),
    "closed form": bd.ClosedForm,
    "gauss-newton": lambda: bd.GaussNewton(layers=2),
    "covariance": lambda: bd.CovarianceTucker(torch.eye(18), torch.eye(12), layers=2),
}


class OneDevice(TorchDispatchMode):
    """Some meta kernels, matrix products among them, accept a CPU operand that CUDA's would refuse."""

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        devices = {x.device for x in tree_leaves((args, kwargs)) if isinstance(x, torch.Tensor) and x.ndim}
        if len(devices) > 1 and function is not torch.ops.aten.copy_.default:
            raise RuntimeError(f"{function} mixes devices")
        return function(*args, **(kwargs or {}))


class Reads(TorchDispatchMode):
    """Counts what would wait for a GPU. The code skips such reads on the meta device, so count on the CPU."""

    WAITS = ("_local_scalar_dense", "item", "is_nonzero", "nonzero", "equal", "allclose", "masked_select", "unique")
    CHECKED = ("_linalg_check_errors", "linalg_eigh", "linalg_eigvalsh", "linalg_svd", "linalg_qr", "linalg_inv")

    def __init__(self):
        super().__init__()
        self.seen = []

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        name = function.__name__.split(".")[0]
        masked = name.startswith("index") and any(
            getattr(x, "dtype", None) == torch.bool for x in tree_leaves(args[1:])
        )
        if masked or name in self.WAITS + self.CHECKED or name[1:] in self.CHECKED:
            self.seen.append(name)
        return function(*args, **(kwargs or {}))


@pytest.fixture
def reads(monkeypatch):
    """`tolist` passes the dispatcher by. The eigenvalues are computed as they are off the CPU."""
    counter, tolist = Reads(), torch.Tensor.tolist
    monkeypatch.setattr(torch.Tensor, "tolist", lambda x: counter.seen.append("tolist") or tolist(x))
    monkeypatch.setattr(noise, "largest_eigenvalues", eigenvalues_by_squaring)
    return counter


@pytest.mark.parametrize("name", FIXED_DEPTH)
@pytest.mark.parametrize("checks", [True, False])
def test_a_call_at_fixed_depth_reads_the_device_once_at_most_and_never_without_checks(reads, name, checks):
    receiver = FIXED_DEPTH[name]()
    receiver.checks, links = checks, [{"design": "random"}, {"design": "dft", "cal_blocks": 2}]
    if "tucker" in name or "gauss" in name:
        links += [{"design": "reciprocal"}, {"system": replace(SMALL, fresh_symbols=True)}]
    for link in links:
        batch = draw(**link)
        for arguments in (4, 2):
            reads.seen.clear()
            with reads:
                receiver(*batch[:arguments])
            assert len(reads.seen) <= checks, (link, reads.seen)
        assert not reads.seen or batch.design.W.ndim > 2 or link.get("design", "random") == "random", "checked again"


def test_the_count_sees_the_reads_of_a_run_to_convergence(reads):
    batch = draw()
    with reads:
        estimate = bd.Tucker()(*batch[:4])
    assert len(reads.seen) > estimate.iterations.max()


def test_mps_is_refused_with_the_reason():
    with pytest.raises(bd.BdrisError, match="Cholesky"):
        require_capable(torch.device("mps"))


@pytest.fixture(params=["meta", pytest.param("cuda", marks=needs_cuda)])
def device(request):
    with OneDevice():
        yield request.param


def assert_on(device, *tensors):
    assert {tensor.device.type for tensor in tensors} == {device}


@pytest.mark.parametrize(
    "options",
    [
        {"channel": bd.Rician(spatial_correlation=0.5, frame_correlation=0.5), "noise": "per_trial"},
        {"channel": bd.Geometric(), "direct_link": bd.DirectLink()},
        {"channel": bd.Bank(torch.ones(3, 6), torch.ones(4, 6, 2)), "impairments": HARDWARE, "cal_blocks": 2},
    ],
)
def test_the_simulator(device, options):
    batch = draw(device=device, **options)
    assert_on(device, batch.Y, batch.design.P, batch.design.S, *batch[2:])


@pytest.mark.parametrize("name", FIXED_DEPTH)
@pytest.mark.parametrize(("design", "cal_blocks", "rows"), [("random", 0, 1), ("dft", 2, 2)])
def test_every_receiver_at_fixed_depth(device, name, design, cal_blocks, rows):
    batch = draw(replace(SMALL, pilot_rows=rows), design, device=device, cal_blocks=cal_blocks)
    given = (batch.pilots, 0.1) if cal_blocks else ()
    assert_on(device, *vars(FIXED_DEPTH[name]().to(device)(batch.Y, batch.design, *given)).values())


@pytest.mark.parametrize(
    ("design", "fresh", "hardware"), [("tree", False, HARDWARE.hardware(6)), ("symmetric_random", True, None)]
)
def test_any_matrices_and_fresh_symbols(device, design, fresh, hardware):
    b = draw(replace(SMALL, fresh_symbols=fresh), design, device=device, hardware=hardware)
    for name in "learned tucker", "gauss-newton", "covariance":
        estimate = FIXED_DEPTH[name]().to(device)(b.Y, b.design)
    assert_on(device, estimate.X, bd.llr(estimate, b.design, "qpsk"), bd.crb(b.H, b.G, b.X, b.design, b.noise_var))


@pytest.mark.parametrize("design", ["reciprocal", "tree"])
def test_a_learned_surface(device, design):
    learned = bd.LearnedDesign(bd.make_design(design, SMALL)).to(device)
    assert_on(device, learned(torch.empty(0, dtype=torch.complex64, device=device)).scattering)


def test_the_baselines_and_the_analysis(device):
    b = draw(device=device)
    estimate, training = bd.Tucker(layers=1)(b.Y, b.design), pilot_training(SMALL).to(device)
    Y = pilot_assisted.pilot_signal(b.H, b.G[:, 0], training)
    assert_on(
        device,
        *pilot_assisted.RankOneFit()(Y, training),
        *pilot_assisted.Btals(layers=1)(Y, training),
        zero_forcing(b.Y, b.design, b.H, b.G),
        bd.crb(b.H, b.G, b.X, b.design, b.noise_var),
        bd.cascade_nmse(bd.align(estimate, b, b.design.S), b, b.design.S),
        bd.llr(estimate, b.design, "qpsk"),
        *bd.symbol_errors(estimate.X, b.X, "16qam"),
    )


def test_a_training_step(device):
    settings = settings_of("train", "receiver.layers=2 phase_bits=2 W_limit=power cal_blocks=2 device=cpu")
    learner, data = build_learner(settings, build_link(settings, training=True))
    learner.to(device).loss(learner.draw(data.training)).backward()
    gradients = [parameter.grad for parameter in learner.parameters()]
    assert len(gradients) == 6
    assert_on(device, *gradients)


@pytest.mark.parametrize(
    "fault",
    [lambda x: x @ torch.eye(2, dtype=x.dtype), lambda x: x * torch.ones(2), lambda x: x * x.abs().max().item()],
)
def test_these_tests_catch_a_planted_fault(monkeypatch, fault):
    solve = updates.keep_known_rows

    def faulty(*arguments):
        move = solve(*arguments)
        return move._replace(delta=fault(move.delta))

    monkeypatch.setattr(updates, "keep_known_rows", faulty)
    assert bd.Tucker(layers=1)(*draw()[:2]).X.isfinite().all()
    with OneDevice(), pytest.raises(RuntimeError):
        bd.Tucker(layers=1)(*draw(device="meta")[:2])


def test_the_comparison_with_the_cpu_notices_lost_digits(monkeypatch):
    assert "computes correctly" in compare_with_cpu(torch.device("cpu"), torch.complex64, copies=2)
    solve = torch.cholesky_solve
    monkeypatch.setattr(
        torch, "cholesky_solve", lambda b, *L, **how: solve(b, *L, **how) * (1.05 if b.dtype == torch.complex64 else 1)
    )
    with pytest.raises(bd.BdrisError, match="computes wrongly"):
        compare_with_cpu(torch.device("cpu"), torch.complex64)


def test_the_comparison_notices_a_fault_that_only_a_large_batch_meets(monkeypatch):
    spoilt = devices.Path(lambda batch: batch.H * (torch.arange(len(batch.H)) < 20)[:, None, None])
    monkeypatch.setattr(devices, "paths", lambda: {"a kernel": spoilt})
    with pytest.raises(bd.BdrisError, match="in a kernel"):
        compare_with_cpu(torch.device("cpu"), torch.complex64, copies=3)


def test_the_comparisons_hard_link_needs_the_rescue():
    assert bd.Tucker()(*devices.paths()["the rescue"].link[0][:4]).rescued.sum() >= 3


@needs_cuda
@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
def test_cuda_agrees_with_the_cpu(dtype):
    assert "computes correctly" in compare_with_cpu(torch.device("cuda"), dtype)
    batch = draw(bd.System(), trials=200, dtype=dtype)
    there, here = (bd.Tucker()(batch.Y.to(device), batch.design) for device in ("cuda", "cpu"))
    torch.testing.assert_close(there.X.cpu(), here.X, rtol=0, atol=1e-3)
