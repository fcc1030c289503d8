"""A device gets many batches in one call, and every trial has the result that it has in a call for its own batch.

Most of these tests let the CPU join batches as a device does, because the stand-in device is slow.
"""

import json
from collections import defaultdict
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import pytest
import torch

import bdris_torch as bd
from bdris_torch.experiments.evaluation import calls, methods, monte_carlo
from bdris_torch.experiments.evaluation.spans import Draws, Span
from tests.running import results

pytestmark = pytest.mark.filterwarnings("ignore::bdris_torch.BdrisWarning")
SYSTEM = bd.System(N=4, Q=2, K=12, M_R=3)
SHALLOW = {"name": "tucker", "layers": 1}
KERNELS_OF_0_2 = 29_385
"""What release 0.2 launched for 5,000 default trials."""


def link(design="random", channel=None, kind=bd.Simulator, batch_size=3, device="cpu", **options):
    sizes = {name: options.pop(name) for name in list(options) if hasattr(SYSTEM, name)}
    options |= {"batch_size": batch_size, "device": device, "dtype": torch.complex128}
    return kind(replace(SYSTEM, **sizes), design, channel or bd.Rayleigh(), **options)


@contextmanager
def joining(batches=256):
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(calls.MOST_BATCHES, "cpu", batches)
        yield


@pytest.fixture
def sizes(monkeypatch):
    """The number of trials in each call of a `Tucker`."""
    found, forward = [], bd.Tucker.forward

    def watched(receiver, Y, *arguments, **keywords):
        found.append(len(Y))
        return forward(receiver, Y, *arguments, **keywords)

    monkeypatch.setattr(bd.Tucker, "forward", watched)
    return found


def by_trial(receivers, simulator, trials=7, **options):
    """Each measure of each trial that a run counts, apart from the seconds, by the point and the measure's name."""
    found, count = defaultdict(list), monte_carlo._count

    def watched(point, span, measures):
        for name in measures.keys() - {"seconds"}:
            found[point.place(), name] += measures[name].double().tolist()
        count(point, span, measures)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(monte_carlo, "_count", watched)
        bd.evaluate(receivers, simulator, trials=trials, progress=False, **options)
    assert found
    return {key: torch.tensor(values, dtype=torch.float64) for key, values in found.items()}


def assert_same_trials(ours, expected):
    torch.testing.assert_close(ours, expected, rtol=1e-6, atol=1e-9)


def slow(*values, name):
    return pytest.param(*values, id=name, marks=pytest.mark.slow)


OWN_PHASES = bd.Design(
    torch.stack([link("random_fixed", seed=seed)[0].design.P for seed in range(3)]), link()[0].design.W
)
COUPLED = bd.Impairments(coupling=0.1, amplitude_loss=0.1).hardware(SYSTEM.N)
TESTBED = {"direct_link": bd.DirectLink(off_blocks=0), "offsets": bd.FrequencyOffsets(largest=2), "users": 2}
BAND = {"subcarriers": 3, "spacing_hz": 1e6}
BLOCKS = {"fresh_symbols": "block", "modulation": "qpsk"}
SEMI_BLIND = ["pakron", "hybrid", "gauss_newton", "pakron_printed", "covariance", {"name": "tucker", "decide": True}]
COMPARISONS = [
    pytest.param(["tucker", "zf", "crb", "ls"], link(snr_db=5), {}, id="a design for each trial"),
    pytest.param([SHALLOW], link("dft", snr_db=0), {"rate": {"credit": True}}, id="credit by a batch's error rate"),
    pytest.param([SHALLOW], link("tree", hardware=COUPLED), {}, id="a design that each batch makes anew"),
    pytest.param([{"name": "wideband", "layers": 1}], link(**BAND), {}, id="as many subcarriers as trials"),
    pytest.param(["tracker", SHALLOW], link(channel=bd.Rayleigh(doppler=0.01), I=1), {"frames": 2}, id="frames"),
    pytest.param([SHALLOW | {"direct": True, "offsets": True}], link(**TESTBED), {}, id="a testbed"),
    slow(SEMI_BLIND, link(K=24), {}, name="other receivers"),
    slow(["closed_form", "btals", "btkf", "perfect"], link("dft", K=16), {"rate": True}, name="baselines"),
    slow(["tucker"], link(K=4, stream_gains_db=[0, -20], snr_db=40), {}, name="the rescue"),
    slow([SHALLOW], link(), {"rivals": True}, name="rivals"),
    slow([SHALLOW | {"layers": 3, "priors": {"H": "sparse", "G": "mixture"}}], link(), {}, name="priors"),
    slow(["tucker"], link(OWN_PHASES), {"known_noise": False}, name="the user's design for each trial"),
    slow(["tucker"], link(batch_size=1), {}, name="batches of one"),
    slow(["tucker"], link(cal_blocks=4, direct_link=bd.DirectLink()), {"rate": True}, name="calibration"),
    slow(["tucker", "crb"], link(hardware=COUPLED), {}, name="a matrix for each block and trial"),
    slow(["data_aided", "pilots_only", "zf", "crb"], link(**BLOCKS), {"rate": True}, name="symbols in every block"),
    slow(["wideband", "crb"], link("dft", K=16, **BAND), {"rate": True}, name="a band"),
    slow(["tucker"], link("reciprocal", N=128, Q=64, M_T=4, M_R=8, K=128, T=5), {}, name="a large link"),
]


@pytest.mark.parametrize(("receivers", "simulator", "options"), COMPARISONS)
def test_each_trial_has_the_result_that_it_has_in_its_own_batch(receivers, simulator, options, monkeypatch):
    monkeypatch.setattr(methods, "SELECTION_TRIALS", 4)
    monkeypatch.setattr("bdris_torch.experiments.sites.DRAWS", 100)
    expected = by_trial(receivers, simulator, **options)

    drawn, draw = [], Draws.batch
    monkeypatch.setattr(Draws, "batch", lambda *a, **k: drawn.append(draw(*a, **k)) or drawn[-1])
    with joining():
        assert_same_trials(by_trial(receivers, simulator, **options), expected)
    assert len(drawn[-1].Y) == 7


def test_a_cpu_gets_one_batch_at_a_time_and_draws_it_once_for_the_methods_of_a_link(sizes, monkeypatch):
    drawn, draw = [], bd.Simulator.draw
    monkeypatch.setattr(bd.Simulator, "draw", lambda *a, **k: drawn.append(a[1]) or draw(*a, **k))
    by_trial([SHALLOW, SHALLOW | {"label": "other", "design": "chirp"}, "zf"], link())
    assert sizes == [3, 3, 3, 3, 1, 1]
    assert drawn == [0, 0, 1, 1, 2, 2]


def test_a_device_gets_one_call_and_gives_the_cpus_trials(gpu, sizes):
    there = by_trial([SHALLOW], link(device=gpu.device))
    assert sizes == [7]
    assert_same_trials(there, by_trial([SHALLOW], link()))


def test_each_further_batch_costs_a_device_only_its_draw(gpu):
    def kernels(trials):
        with gpu.counting() as counts:
            by_trial([SHALLOW], link(device=gpu.device), trials)
        return sum(counts.kernels.values())

    kernels(3)  # which makes the constants
    assert kernels(24) < 2 * kernels(3)


@pytest.mark.slow
def test_5000_default_trials_take_under_a_quarter_of_the_kernels_that_they_took(gpu):
    with gpu.counting() as counts:
        bd.evaluate(bd.Tucker(), bd.Simulator(device=gpu.device), trials=5000, progress=False)
    assert sum(counts.kernels.values()) <= KERNELS_OF_0_2 / 4
    assert len(counts.waits) < 60


def test_a_run_stops_on_its_errors_at_the_same_batch_and_computes_little_beyond(sizes):
    receivers, options = [SHALLOW, "zf", "crb"], {"trials": 3000, "min_errors": 25, "snr_db": 5}
    expected = by_trial(receivers, link(), **options)
    needed = sum(sizes)
    sizes.clear()
    with joining():
        assert_same_trials(by_trial(receivers, link(), **options), expected)
    assert sizes == [3, 12]
    assert 3 < needed < 15


def test_the_seconds_are_those_of_the_trials_that_count(monkeypatch):
    """On this clock each call takes one second. The second call has four batches, of which the run counts fewer."""
    ticks = iter(range(1000))
    monkeypatch.setattr("time.perf_counter", lambda: next(ticks))
    with joining():
        (row,) = bd.evaluate([SHALLOW], link(), trials=3000, min_errors=25, snr_db=5, progress=False).rows
    assert 3 < row["trials"] < 15
    assert row["seconds"] == pytest.approx(1 + (row["trials"] - 3) / 12)


def test_an_interrupted_run_keeps_its_calls_and_resumes_from_the_middle_of_a_batch(tmp_path, monkeypatch, sizes):
    def run(folder, trials):
        bd.evaluate([SHALLOW, "ls"], link(), trials=trials, folder=tmp_path / folder, progress=False)

    def interrupt_at_batch_3(draws, simulator, spans):
        if spans[0].batch == 3:
            raise KeyboardInterrupt
        return draw(draws, simulator, spans)

    draw = Draws.batch
    monkeypatch.setattr("bdris_torch.experiments.results.Plots.save", lambda *_: None)
    monkeypatch.setattr("bdris_torch.experiments.evaluation.comparison.log_to_tensorboard", lambda *_: None)
    with joining(2):
        run("parts", 4)
        with monkeypatch.context() as patch:
            patch.setattr(Draws, "batch", interrupt_at_batch_3)
            with pytest.raises(KeyboardInterrupt):
                run("parts", 17)
    points = json.loads(Path(tmp_path, "parts/results.json").read_text())["points"]
    assert [point["tally"]["trials"] for point in points] == [9, 9]
    with joining():
        run("parts", 17)
    assert sizes == [4, 5, 8]
    run("whole", 17)
    for ours, expected in zip(*(results(tmp_path / name, timed=False) for name in ("parts", "whole")), strict=True):
        assert ours == pytest.approx(expected)


@pytest.mark.slow
def test_shards_of_large_calls_merge_into_the_whole_run(bdris, sizes):
    call = "evaluate system.N=4 system.Q=2 system.K=12 precision=complex128 snr_db=[10] plot.metrics=[] trials=2200"
    call += " receivers=[{name:tucker,layers:1},ls]"
    with joining():
        for index in (0, 1):
            bdris(f"{call} shard.count=2 shard.index={index} output_dir=shards/{index}")
    assert sizes == [1200, 1000]
    bdris("report runs=shards plot.metrics=[] output_dir=merged")
    bdris(f"{call} output_dir=whole")
    for ours, expected in zip(results("merged", timed=False), results("whole", timed=False), strict=True):
        assert {column: ours[column] for column in expected} == pytest.approx(expected)


def test_a_call_keeps_to_the_receivers_memory(sizes):
    bytes_of_a_batch = calls.WORKING_ARRAYS * link().entries * 16 * 3
    with joining():
        by_trial([SHALLOW | {"memory_mb": 2.5 * bytes_of_a_batch / 2**20}], link(), trials=14)
    assert sizes == [6, 6, 2]


class Hungry(torch.nn.Module):
    """A user's network, for which the device has room up to so many trials."""

    def __init__(self, room):
        super().__init__()
        self.room = room

    def forward(self, estimate, variance):
        if len(estimate) > self.room:
            raise torch.OutOfMemoryError("The device is full.")
        return 0.9 * estimate


def test_a_call_that_runs_out_of_memory_is_halved_down_to_one_batch(sizes):
    receiver = bd.Tucker(layers=1, priors={"G": Hungry(room=7)})
    with joining():
        ours = by_trial(receiver, link(), trials=23)
        assert sizes == [23, 12, 6, 6, 6, 5]
        with pytest.raises(torch.OutOfMemoryError):
            by_trial(bd.Tucker(layers=1, priors={"G": Hungry(room=2)}), link())
    assert_same_trials(ours, by_trial(receiver, link(), trials=23))


class Averaging(bd.Tucker):
    """A user's receiver, whose answer for one trial depends on the others in the call."""

    def forward(self, Y, *arguments):
        return super().forward(0.9 * Y + 0.1 * Y.mean(0), *arguments)


def test_a_users_own_receiver_gets_each_batch_alone_beside_one_that_gets_them_all(sizes):
    receivers = [Averaging(layers=1), SHALLOW]
    with joining():
        ours = by_trial(receivers, link())
    assert sizes == [3, 7, 3, 1]
    assert_same_trials(ours, by_trial(receivers, link()))


class Changing(bd.Simulator):
    """A user's simulator, with another design for each batch."""

    def draw(self, index=0, design=None, snr_db=None):
        return super().draw(index, bd.make_design("random_fixed", self.system, seed=index), snr_db)


def test_batches_that_each_have_a_design_of_their_own_are_not_joined(sizes):
    with joining():
        ours = by_trial([SHALLOW], link(kind=Changing))
    assert sizes == [3, 3, 1]
    assert_same_trials(ours, by_trial([SHALLOW], link(kind=Changing)))


def test_joined_spans_hold_the_simulators_own_trials():
    simulator = link(**TESTBED)
    batch = Draws(10).batch(simulator, [Span(1, 2, 3), Span(3, 0, 3), Span(5, 0, 1)])
    for part in (lambda b: b.Y, lambda b: b.design.P, lambda b: b.D, lambda b: b.offsets):
        assert torch.equal(part(batch), torch.cat([part(simulator[1])[2:], part(simulator[3]), part(simulator[5])[:1]]))
