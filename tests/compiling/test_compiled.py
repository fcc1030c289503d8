"""`bd.compiled` against the plain call.

Compiling takes minutes, so all tests but one run the graph that Inductor would be given, in Python.
"""

import dataclasses
import os
import sys

import numpy as np
import pytest
import torch
from torch import nn

import bdris_torch as bd
from bdris_torch.compiling import kernels, recording
from tests.running import ROOT, succeed

pytestmark = pytest.mark.skipif(torch.__version__ < kernels.OLDEST_TORCH, reason="bd.compiled needs a later torch")

SMALL = bd.System(N=4, M_R=3, K=12, Q=2)
ITERATIVE = {"H": "iterative", "X": "iterative", "G": "iterative"}
GRAPHS = {}


def draw(design="random_fixed", system=SMALL, trials=3, **options):
    return bd.Simulator(system, design, batch_size=trials, snr_db=20, **options)[0]


def unfolded():
    receiver = bd.Tucker(layers=1, updates=ITERATIVE, learn=["step"])
    receiver.learned["step"].data += 0.1
    return receiver


def assert_same(found, expected, tolerance=1e-4):
    assert type(found) is type(expected)
    assert list(vars(found)) == list(vars(expected))
    for name, theirs in vars(expected).items():
        ours, theirs = vars(found)[name], theirs.detach()
        assert ours.is_contiguous(), name
        assert not ours.requires_grad, name
        scale = float(theirs.abs().max()) if theirs.is_complex() else 0
        torch.testing.assert_close(
            ours, theirs, rtol=10 * tolerance, atol=tolerance * scale, msg=(name + ": {}").format
        )


@pytest.fixture
def real_graph(monkeypatch):
    """The graph in real arithmetic stands in for its machine code."""
    from bdris_torch.compiling import lowering

    def kernel_of(recorded, lanes):
        key = recorded.description, lanes
        if key not in GRAPHS:
            GRAPHS[key], _ = lowering.real_graph(recorded, lanes)
        return lambda arguments: [x.detach() for x in GRAPHS[key](*arguments)]

    monkeypatch.setattr(kernels, "kernel_of", kernel_of)


@pytest.fixture
def no_compiling(monkeypatch):
    monkeypatch.setattr(kernels, "kernel_of", lambda *_: pytest.fail("it should have been refused before compiling"))


@pytest.fixture
def case(real_graph):
    receiver, b = unfolded(), draw()
    return bd.compiled(receiver, b.Y, b.design), receiver, b


def with_bad_trials(Y):
    """Six trials: one not a number, one zero, one infinite, one of noise alone, and a very weak and a strong one."""
    Y = torch.cat([Y, Y])
    Y[0, 0, 1, 0, 0], Y[1], Y[2, 1, 0, 1, 1] = torch.nan, 0, torch.inf
    Y[3] = torch.randn(Y[3].shape, dtype=Y.dtype, generator=torch.Generator().manual_seed(0))
    Y[4] *= 1e-25
    Y[5] *= 1e25
    return Y


def test_a_new_signal_gives_the_plain_calls_estimate(case):
    fast, receiver, b = case
    Y = bd.Simulator(SMALL, b.design, batch_size=3)[1].Y
    assert not torch.allclose(Y, b.Y)
    assert_same(fast(Y), receiver(Y, b.design))


def test_bad_trials_are_flagged_as_the_plain_call_flags_them(case):
    fast, receiver, b = case
    Y = with_bad_trials(b.Y)
    assert fast(Y).failed.tolist() == [True, True, True, False, False, False]
    for trial in Y:
        assert_same(fast(trial), receiver(trial, b.design))


@pytest.mark.parametrize("leading", [(), (1,), (7,), (2, 3)])
def test_any_leading_axes_are_taken(case, leading):
    fast, receiver, b = case
    Y = bd.Simulator(SMALL, b.design, batch_size=int(np.prod(leading)))[1].Y.reshape(*leading, *b.Y.shape[1:])
    assert_same(fast(Y), receiver(Y, b.design))


def test_the_layout_of_y_does_not_matter(case):
    fast, _, b = case
    for Y in (
        b.Y.numpy(),
        b.Y.mT.contiguous().mT,
        b.Y.conj().resolve_conj().conj(),
        b.Y.repeat(1, 1, 1, 1, 2)[..., :4],
    ):
        assert_same(fast(Y), fast(b.Y.contiguous()), tolerance=0)


def test_a_change_of_the_weights_or_the_design_is_followed(case):
    fast, receiver, b = case
    other = bd.Simulator(SMALL, "random", batch_size=1)[0].design
    changes = [
        lambda: receiver.learned["step"].data.mul_(-2),
        lambda: receiver.learned.update({"step": nn.Parameter(receiver.learned["step"].detach() + 0.3)}),
        lambda: b.design.P.data.copy_(other.P[0]),
    ]
    for change in changes:
        before = fast(b.Y)
        change()
        assert not torch.allclose(fast(b.Y).G, before.G, atol=1e-3)
        assert_same(fast(b.Y), receiver(b.Y, b.design))
    fresh = draw().design
    fresh = dataclasses.replace(fresh, P=fresh.P.mT.contiguous().mT[None], S=fresh.S.mT.contiguous().mT)
    assert_same(fast(b.Y, fresh), receiver(b.Y, fresh))
    assert_same(fast(b.Y), receiver(b.Y, b.design))


def test_a_change_that_needs_other_code_is_refused_and_harms_nothing(case):
    fast, receiver, b = case
    with pytest.raises(bd.BdrisError, match=r"orthogonal design.*bd\.compiled again"):
        fast(b.Y, dataclasses.replace(b.design, P=torch.fft.fft(torch.eye(12))[:, :4].to(b.Y), W=ORTHOGONAL_W))
    receiver.ridge = 1.0
    with pytest.raises(bd.BdrisError, match=r"options.*have changed"):
        fast(b.Y)
    receiver.ridge = 0.0
    assert_same(fast(b.Y), receiver(b.Y, b.design))


ORTHOGONAL_W = torch.fft.fft(torch.eye(12))[:, [0, 4]]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fast, Y: fast(Y[..., :3]), r"\(2, 12, 3, 4\).*\(2, 12, 3, 3\)"),
        (lambda fast, Y: fast(Y.to(torch.complex128)), "complex64.*complex128"),
        (lambda fast, Y: fast(Y, noise_var=0.1), "these have.*noise_var"),
        (lambda fast, Y: fast(Y, pilots=torch.ones(1, 2)), "these have.*pilots"),
        (lambda fast, Y: fast(Y, draw("random").design), "these have.*a P of"),
        (lambda fast, Y: fast(Y, "dft"), "design is a str"),
        (lambda fast, Y: fast(Y[:0]), "keeping axes"),
        (lambda fast, Y: fast(Y.to("meta")), "code for the CPU"),
        (lambda fast, Y: fast(Y.clone().requires_grad_()), "no gradients"),
    ],
)
def test_a_call_that_it_was_not_compiled_for_is_refused(case, call, message):
    with pytest.raises(bd.BdrisError, match=message):
        call(case[0], case[2].Y)


@pytest.mark.slow
def test_pilots_noise_and_the_designs_of_trials_may_change_in_each_call(real_graph, monkeypatch):
    receiver = bd.Tucker(layers=1, ridge=1)
    link = bd.Simulator(dataclasses.replace(SMALL, pilot_rows=2), "random", batch_size=35, snr_db=(0, 20))
    fast, b = bd.compiled(receiver, *link[0][:4]), link[1]
    pilots = b.pilots * 1j
    last = b.select(slice(34, 35))
    expected = receiver(b.Y, b.design, pilots, b.noise_var), receiver(last.Y, last.design, pilots, 0.5)

    with pytest.raises(bd.BdrisError, match="not negative"):
        fast(b.Y, b.design, pilots, -b.noise_var)
    with pytest.raises(bd.BdrisError, match="Every column of pilots"):
        fast(b.Y, b.design, 0 * pilots)
    monkeypatch.setattr(bd.Tucker, "forward", lambda *_: pytest.fail("the plain call was used"))
    assert_same(fast(b.Y, b.design, pilots, b.noise_var), expected[0])
    assert_same(fast(last.Y, last.design, pilots, 0.5), expected[1])


class Update(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function, self.calls, self.norm = function, torch.zeros(()), nn.BatchNorm1d(2)

    def forward(self, equations):
        return self.function(self, equations.value)


def with_update(function):
    return bd.Tucker(layers=1, updates={"G": Update(function)})


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (bd.Tucker, "runs until it converges.*layers=4"),
        (lambda: bd.Tracker(doppler=0.01), "cannot take a Tracker"),
        (lambda: bd.Wideband(bd.Tucker(layers=1)), "cannot take a Wideband"),
        (lambda: with_update(lambda _, G: G if G.abs().max() > 1 else -G), "depend on Y"),
        (lambda: with_update(lambda _, G: torch.from_numpy(G.numpy())), "depend on Y"),
        (lambda: with_update(lambda _, G: G * G.real.flatten().tolist()[0]), "depend on Y"),
        (lambda: with_update(lambda _, G: G * G[G.real > 0].mean()), "shape depends on the values"),
        (lambda: with_update(lambda _, G: G * nn.functional.dropout(G.real, 0.1)), "random numbers"),
        (lambda: with_update(lambda self, G: G * self.calls.add_(1)), "outlives the call"),
        (lambda: with_update(lambda self, G: G * self.norm(G.real.flatten(2)).mean()), "outlives the call"),
    ],
)
def test_what_a_graph_cannot_repeat_is_refused_before_compiling(no_compiling, make, message):
    b = draw()
    with pytest.raises(bd.BdrisError, match=message):
        bd.compiled(make(), b.Y, b.design)


def test_too_deep_a_receiver_and_too_old_a_torch_are_refused(no_compiling, monkeypatch):
    b = draw()
    monkeypatch.setattr(recording, "MOST_OPERATIONS", 300)
    with pytest.raises(bd.BdrisError, match="fewer layers"):
        bd.compiled(bd.Tucker(layers=2), b.Y, b.design)
    monkeypatch.setattr(torch, "__version__", type(torch.__version__)("2.10.0"))
    with pytest.raises(bd.BdrisError, match=r"needs torch 2\.13"):
        bd.compiled(bd.Tucker(layers=1), b.Y, b.design)


def test_a_missing_compiler_and_a_cache_that_cannot_be_written_are_named(tmp_path, monkeypatch):
    from torch._inductor import config

    b = draw()
    (tmp_path / "file").touch()
    monkeypatch.setenv("BDRIS_CACHE", str(tmp_path / "file"))
    with pytest.raises(bd.BdrisError, match=r"cannot write there.*BDRIS_CACHE"):
        bd.compiled(bd.Tucker(layers=0), b.Y, b.design)
    monkeypatch.setenv("BDRIS_CACHE", str(tmp_path / "cache"))
    monkeypatch.setenv("CXX", "no-such-compiler")
    with config.patch({"cpp.cxx": (None, "no-such-compiler")}), pytest.raises(bd.BdrisError, match=r"C\+\+ compiler"):
        bd.compiled(bd.Tucker(layers=0), b.Y, b.design)
    assert list((tmp_path / "cache").iterdir()) == []


def test_a_kernel_that_disagrees_with_the_plain_call_is_warned_of(real_graph, monkeypatch):
    right = kernels.kernel_of
    monkeypatch.setattr(kernels, "kernel_of", lambda *a: lambda arguments: [x.flip(0) for x in right(*a)(arguments)])
    b = draw()
    with pytest.warns(bd.BdrisWarning, match="over 1% from"):
        bd.compiled(unfolded(), b.Y, b.design)


class Network(nn.Module):
    """Works in place, on a tensor of its own making and on a view, and has an operation without a rule."""

    def __init__(self):
        super().__init__()
        self.layer = nn.Linear(2, 2)
        nn.init.constant_(self.layer.weight, 0.1)
        nn.init.constant_(self.layer.bias, 0.1)

    def forward(self, estimate, variance):
        change = torch.zeros(estimate.shape, dtype=estimate.dtype)
        change[:, 0] = torch.view_as_complex(self.layer(torch.view_as_real(estimate)).relu_())[:, 0]
        change.imag.mul_(0.5)
        return estimate + 0.1 * change.tanh()


def fitted_priors():
    known = draw(channel=bd.Geometric(), trials=300, split="train")
    return {"H": bd.GaussianPrior().fit(known.H), "G": bd.MixturePrior(components=2).fit(known.G[:, 0])}


def covariances():
    return bd.CovarianceTucker(torch.eye(12) + 0.2, torch.eye(8) + 0.2, layers=1)


def system(**changes):
    return dataclasses.replace(SMALL, **changes)


LEARNED = ["step", "ridge", "momentum", "decisions", "start"]
RECEIVERS = {
    "four iterative layers": lambda: (bd.Tucker(layers=4, updates=ITERATIVE), draw(system=bd.System())),
    "exact solves": lambda: (bd.Tucker(layers=2), draw(system=bd.System())),
    "an orthogonal design": lambda: (bd.Tucker(layers=2), draw("dft")),
    "learned": lambda: (bd.Tucker(layers=2, ridge=1, learn=LEARNED), draw()),
    "a shipped model": lambda: (bd.load("rayleigh-k16")[0], draw(bd.load("rayleigh-k16")[1], bd.System(K=16))),
    "decisions": lambda: (bd.Tucker(layers=1, decide=True), draw()),
    "a random start": lambda: (bd.Tucker(layers=1, start="random"), draw()),
    "no checks": lambda: (bd.Tucker(layers=1, checks=False), draw()),
    "a direct path and offsets": lambda: (bd.Tucker(layers=1, direct=True, offsets=True), draw(system=system(K=24))),
    "reciprocal": lambda: (bd.Tucker(layers=1), draw("reciprocal", system(K=16))),
    "calibrated": lambda: (bd.Tucker(layers=1), draw(bd.calibrated(draw().design, 2, 4))),
    "fresh symbols": lambda: (bd.Tucker(layers=1), draw(system=system(fresh_symbols=True))),
    "no spare slots": lambda: (bd.Tucker(layers=1), draw(system=system(T=2))),
    "a large link": lambda: (bd.Tucker(layers=1, updates=ITERATIVE), draw(system=bd.System(N=256, K=512, T=3))),
    "sparse priors": lambda: (bd.Tucker(layers=1, priors={"H": bd.SparsePrior(), "G": bd.SparsePrior()}), draw()),
    "fitted priors": lambda: (bd.Tucker(layers=1, priors=fitted_priors()), draw()),
    "covariances": lambda: (covariances(), draw()),
    "a network": lambda: (bd.Tucker(layers=1, priors={"G": Network()}), draw()),
    "an own update": lambda: (with_update(lambda _, G: 0.9 * G), draw()),
    "Pakron": lambda: (bd.Pakron(layers=2), draw()),
    "Hybrid": lambda: (bd.Hybrid(layers=1), draw()),
    "ClosedForm": lambda: (bd.ClosedForm(), draw()),
    "GaussNewton": lambda: (bd.GaussNewton(layers=1), draw()),
    "DataAided": lambda: (
        bd.DataAided(layers=1, modulation="qpsk"),
        draw(system=system(fresh_symbols="block", modulation="qpsk")),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", RECEIVERS)
def test_each_kind_of_receiver_gives_its_plain_result_in_double_precision(real_graph, name):
    receiver, b = RECEIVERS[name]()
    receiver, Y = receiver.double(), b.Y.to(torch.complex128)
    if name != "exact solves":
        Y = torch.cat([Y * (1 + 0.1j * turn) for turn in range(6)])  # enough trials for lanes
    fast = bd.compiled(receiver, Y, b.design)
    Y = Y.flip(0) + 0.1 * Y
    Y[1, 0, 0, 0, 0] = torch.nan
    assert_same(fast(Y), receiver(Y, b.design), tolerance=1e-8)


SECOND_PROCESS = """
import sys, torch, bdris_torch as bd
from tests.compiling.test_compiled import assert_same, draw
receiver, b = bd.Tucker(layers=1, updates={"G": "iterative"}), draw(seed=5)
assert_same(bd.compiled(receiver, b.Y, b.design)(b.Y), receiver(b.Y, b.design))
assert "torch._inductor.compile_fx" not in sys.modules
"""


@pytest.mark.slow
def test_the_machine_code_gives_the_plain_result_and_serves_a_second_process(tmp_path, monkeypatch):
    monkeypatch.setenv("BDRIS_CACHE", str(tmp_path))
    receiver, b = bd.Tucker(layers=1, updates={"G": "iterative"}), draw()
    with torch.inference_mode():
        fast = bd.compiled(receiver, b.Y, b.design)
    first = fast(b.Y)
    for trial in with_bad_trials(b.Y):
        assert_same(fast(trial), receiver(trial, b.design))
    assert_same(first, receiver(b.Y, b.design))  # which the later calls have not overwritten
    assert len({x.data_ptr() for x in vars(first).values()}) == len(vars(first))

    (kept,) = tmp_path.iterdir()
    succeed(sys.executable, "-c", SECOND_PROCESS, cwd=ROOT, env=os.environ | {"CXX": "no-such-compiler"})

    kept.write_bytes(kept.read_bytes()[:1000])
    monkeypatch.setattr(kernels, "_LOADED", {})
    assert_same(bd.compiled(receiver, b.Y, b.design)(b.Y), first, tolerance=0)
