"""The default receiver against the plain baseline, in one run: python -m benchmarks.speed [--device cuda]"""

import argparse
from functools import partial
from typing import Any
from unittest.mock import patch

import numpy as np
import tensorly
import torch
from tensorly.decomposition import parafac
from threadpoolctl import threadpool_limits
from torch.utils.flop_counter import FlopCounterMode

import bdris_torch as bd
from bdris_torch.analysis.metrics import Channels
from bdris_torch.cli.building.link import device_of
from bdris_torch.experiments.evaluation.semi_blind import SemiBlind
from bdris_torch.experiments.evaluation.spans import Span
from bdris_torch.experiments.reporting.tables import aligned
from bdris_torch.fidelity.factors import Factors
from bdris_torch.solvers.pakron import PakronSolver
from benchmarks.baseline import plain_tucker
from benchmarks.timing import machine, raced, timed

CPU = torch.device("cpu")
LARGE = bd.System(N=64, K=128)
CASES = {  # sizes, design, trials, how many of them the baseline runs, and trials in one call
    "paper setup, random design": (bd.System(), "random", 1000, 100, 1000),
    "paper setup, dft design": (bd.System(), "dft", 1000, 100, 1000),
    "N=64, K=128, random design": (LARGE, "random", 200, 8, 200),
    "a single trial": (bd.System(), "random", 50, 50, 1),
}


def trials_of(batch: bd.Batch) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    P = batch.design.P.expand(len(batch.Y), -1, -1)
    return [(Y.numpy(), P.numpy(), batch.design.W.numpy()) for Y, P in zip(batch.Y, P, strict=True)]


def error_db(estimate: Any, batch: bd.Batch) -> float:
    return float(10 * bd.cascade_nmse(estimate, batch, batch.design.S).mean().log10())


def run_baseline(batch: bd.Batch) -> Channels:
    rng = np.random.default_rng(0)
    A, G, *_ = zip(*(plain_tucker(*trial, rng) for trial in trials_of(batch)), strict=True)
    return Channels(torch.tensor(np.array(A)) @ batch.design.S.mH, torch.tensor(np.array(G)))


def run_ours(calls: list[tuple[torch.Tensor, bd.Design]], threads: int) -> Channels:
    torch.set_num_threads(threads)
    estimates = [bd.Tucker()(*call) for call in calls]
    return Channels(torch.cat([e.H for e in estimates]), torch.cat([e.G for e in estimates]))


def against_baseline(device: torch.device) -> None:
    lines = [["Tucker, 10 dB", "baseline ms", "complex64 ms", "ratio", "NMSE gap dB", "complex128", "2 threads"]]
    for name, (system, design, trials, compared, size) in CASES.items():
        batch = bd.Simulator(system, design, batch_size=trials, dtype=torch.complex128)[0]
        subset = batch.select(slice(compared))
        works = [partial(run_baseline, subset)]
        for dtype, threads in ((torch.complex128, 1), (torch.complex64, 2), (torch.complex64, 1)):
            parts = (batch.select(slice(first, first + size)) for first in range(0, trials, size))
            calls = [(part.Y.to(device, dtype), part.design.to(device, dtype)) for part in parts]
            works.append(partial(run_ours, calls, threads))
        (seconds, theirs), *outcomes = raced(works, device)
        baseline, times, ours = seconds / compared, [seconds / trials for seconds, _ in outcomes], outcomes[-1][1]
        gap = error_db(Channels(*(x[:compared].cpu() for x in ours)), subset) - error_db(theirs, subset)
        double, two, single = (f"{baseline / time:.1f}×" for time in times)
        lines.append([name, f"{1e3 * baseline:.1f}", f"{1e3 * times[-1]:.3f}", single, f"{gap:+.3f}", double, two])
    print(aligned(lines, left=1), end="\n\n")


def stage_one(receiver: bd.Pakron, Y: torch.Tensor, design: bd.Design) -> bd.Estimate:
    """PAKRON with its checks, start and stopping tests, but with placeholders for the result of stage II."""

    def placeholders(_: PakronSolver, problem: Any, state: Any) -> Factors:
        s = problem.system
        return Factors(state.omega[:, : s.M_R, : s.N], state.omega[:, : s.T, : s.M_T], state.G)

    with patch.object(PakronSolver, "finish", placeholders):
        return receiver(Y, design)


def against_tensorly(device: torch.device, sweeps: int = 20) -> None:
    """Ours pays for its start and its stopping tests; TensorLy is spared both."""
    batch = bd.Simulator(batch_size=1000, dtype=torch.complex128)[0]
    rng, problems = np.random.default_rng(0), []
    for Y, P, W in trials_of(batch.select(slice(50))):
        psi = (W[:, :, None] * P[:, None]).reshape(32, 32)
        start = [psi, *(rng.standard_normal((rows, 32)) + 1j * rng.standard_normal((rows, 32)) for rows in (16, 2))]
        problems.append((Y.transpose(1, 3, 2, 0).reshape(32, 16, 2), tensorly.cp_tensor.CPTensor((np.ones(32), start))))
    fit = partial(parafac, rank=32, n_iter_max=sweeps, fixed_modes=[0], tol=0)
    fixed = {"tol": 0, "max_sweeps": sweeps}
    single, double = ((batch.Y.to(device, d), batch.design.to(device, d)) for d in (torch.complex64, torch.complex128))
    ours = {
        "stage I": partial(stage_one, bd.Pakron(**fixed), *single),
        "stage I, complex128": partial(stage_one, bd.Pakron(**fixed), *double),
        "stage I, exact sweeps": partial(stage_one, bd.Pakron(**fixed, exact=True), *single),
        "both stages": partial(bd.Pakron(**fixed), *single),
    }
    works = [lambda: [fit(Z, init=start.cp_copy()) for Z, start in problems], *ours.values()]
    theirs, *times = (seconds for seconds, _ in raced(works, device))
    print(f"PAKRON, {sweeps} sweeps. TensorLy's parafac in complex128: {1e3 * theirs / len(problems):.2f} ms a trial.")
    for name, seconds in zip(ours, times, strict=True):
        each = seconds / len(batch.Y)
        print(f"  {name}: {1e3 * each:.3f} ms, {theirs / len(problems) / each:.1f}×")
    fast, exact = (error_db(bd.Pakron(**fixed, exact=exact)(batch.Y, batch.design), batch) for exact in (False, True))
    print(f"  cascade NMSE {fast:.2f} dB, and {exact:.2f} dB with exact sweeps")


def share_of_peak(device: torch.device) -> None:
    """Only matrix products are counted as work, at eight real operations for each complex term."""
    square = torch.randn(1024, 1024, dtype=torch.complex64, device=device)
    peak = 8 * 1024**3 / timed(lambda: square @ square, device)[0]
    print(f"\nLarge complex64 products run at {peak / 1e9:.0f} Gflop/s. A default sweep reaches:")
    for system, trials in ((bd.System(), 1000), (LARGE, 64)):
        batch, seconds, operations = bd.Simulator(system, batch_size=trials, device=device)[0], [], []
        for sweeps in (2, 12):
            call = partial(bd.Tucker(tol=0, max_sweeps=sweeps), batch.Y, batch.design)
            with FlopCounterMode(display=False) as counter:
                call()
            seconds.append(timed(call, device)[0])
            operations.append(4 * counter.get_total_flops())
        rate = (operations[1] - operations[0]) / (seconds[1] - seconds[0])
        print(f"  N={system.N}: {rate / 1e9:.0f} Gflop/s, {rate / peak:.0%}")


def where_time_goes(device: torch.device) -> None:
    simulator = bd.Simulator(batch_size=500, device=device)
    drawing, batch = timed(simulator.draw, device)
    method = SemiBlind("", simulator, "", bd.Tucker())
    both, measures = timed(partial(method.measure, batch, [Span(0, 0, len(batch.Y))]), device, 1)
    receiving = float(measures["seconds"].sum())
    shares = [f"{part / (drawing + both):.0%}" for part in (drawing, receiving, both - receiving)]
    print("\nevaluate: simulator {}, Tucker {}, metrics {}.".format(*shares))
    with torch.enable_grad():
        link = bd.Simulator(bd.System(K=16), "random_fixed", snr_db=(0, 20), batch_size=64)
        network = bd.Tucker(layers=5, ridge=1, learn=["step", "ridge", "momentum", "decisions"])
        learner = bd.Learner(network, bd.LearnedDesign(link.fixed_design)).to(device)
        drawing = timed(lambda: learner.draw(link), device)[0]
        forward = timed(lambda: learner.loss(learner.draw(link)), device)[0]
        step = timed(lambda: learner.loss(learner.draw(link)).backward(), device)[0]
    print(
        f"A default training step takes {1e3 * step:.0f} ms: simulator {drawing / step:.0%}, "
        f"forward {(forward - drawing) / step:.0%}, backward {1 - forward / step:.0%}."
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="auto")
    chosen = device_of(parser.parse_args().device)
    print(machine(chosen), end="\n\n")
    with threadpool_limits(1, user_api="blas"), torch.no_grad():
        torch.set_num_threads(1)
        for part in (against_baseline, against_tensorly, share_of_peak, where_time_goes):
            part(chosen)
