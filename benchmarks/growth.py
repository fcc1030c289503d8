"""Time and peak memory as each size grows tenfold: python -m benchmarks.growth [--extremes]

Each case runs in a process of its own, on one CPU thread. Needs Linux with glibc, to read the peak memory.
"""

import argparse
import ctypes
import re
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import torch

import bdris_torch as bd
from bdris_torch.cli import main
from bdris_torch.experiments.reporting.tables import aligned
from bdris_torch.solvers.tucker import TuckerSolver
from benchmarks.timing import timed

BASE, TRIALS, SWEEPS = bd.System(N=16, K=320), 200, 6
CPU, NO_BUDGET, MMAP_THRESHOLD = torch.device("cpu"), 1e6, -3
EXTREMES = ("trials=1000000", "system.N=1024 system.K=2048 trials=2")


def memory_mb(field: str) -> float:
    return int(re.findall(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[0]) / 1024


def algebra(s: bd.System) -> tuple[int, int, int]:
    """Leading counts of complex products in a whole call and in one sweep, and of the numbers held."""
    columns, rows = s.M_T * s.N, s.I * s.M_R * s.T
    sweep = columns**2 * (5 * s.I + 5) + 5 * s.M_R * s.N**2 + 3 * columns * rows
    return s.K * columns * (columns + rows) + SWEEPS * sweep, sweep, (s.K + columns) * (columns + rows)


def seconds_of(system: bd.System, trials: int) -> tuple[float, float]:
    """For a call with the default budget, and for the quickest sweep of all trials in one chunk."""
    torch.set_num_threads(1)
    signal, sweeps, step = bd.Simulator(system, batch_size=trials)[0][:2], [], TuckerSolver.step

    def clocked(*arguments: Any) -> Any:
        seconds, outcome = timed(partial(step, *arguments), CPU, 1)
        sweeps.append(seconds)
        return outcome

    with patch.object(TuckerSolver, "step", clocked):
        bd.Tucker(tol=0, max_sweeps=SWEEPS, memory_mb=NO_BUDGET)(*signal)
    whole = sweeps[:3]  # before any trial has left
    return timed(partial(bd.Tucker(tol=0, max_sweeps=SWEEPS), *signal), CPU)[0], min(whole)


def memory_of(system: bd.System, trials: int) -> list[float]:
    """What a call adds to the memory of its input, in one chunk and with the default budget."""
    ctypes.CDLL(None).mallopt(MMAP_THRESHOLD, 1 << 14)  # so that the allocator keeps no freed arrays
    torch.set_num_threads(1)
    bd.Tucker()(*bd.Simulator(batch_size=2)[0][:2])
    signal, added = bd.Simulator(system, batch_size=trials)[0][:2], []
    for budget in (None, NO_BUDGET):  # the smaller first, or it would fit in what the other leaves behind
        Path("/proc/self/clear_refs").write_text("5")  # resets the peak
        before = memory_mb("VmRSS")
        bd.Tucker(tol=0, max_sweeps=SWEEPS, memory_mb=budget)(*signal)
        added.append(memory_mb("VmHWM") - before)
    return added[::-1]


PATHS = ("reciprocal", "fresh symbols", "priors", "decide")


def on_path(path: str, system: bd.System, trials: int) -> tuple[float, float]:
    """The time of three layers, and the memory that they add in one chunk, for one of the other ways to receive."""
    ctypes.CDLL(None).mallopt(MMAP_THRESHOLD, 1 << 14)
    torch.set_num_threads(1)
    system = replace(system, Q=system.N // 4, fresh_symbols=path == "fresh symbols")
    batch = bd.Simulator(system, "reciprocal" if path == "reciprocal" else "random_fixed", batch_size=trials)[0]
    sides = {"H": (system.M_R, system.N), "G": (system.N, system.M_T)}
    priors = {name: bd.GaussianPrior(tuple(map(torch.eye, pair))) for name, pair in sides.items() if path == "priors"}
    receiver = bd.Tucker(layers=3, priors=priors, decide=path == "decide", memory_mb=NO_BUDGET)
    receiver(*batch.select(slice(1))[:4])
    Path("/proc/self/clear_refs").write_text("5")
    before, seconds = memory_mb("VmRSS"), timed(partial(receiver, *batch[:4]), CPU, 2, time.process_time)[0]
    return seconds, memory_mb("VmHWM") - before


def other_paths(pool: ProcessPoolExecutor) -> None:
    base, trials = replace(BASE, K=80), 8
    cases = {"base": (base, trials), "trials": (base, 10 * trials)}
    cases |= {name: (replace(base, **{name: 10 * getattr(base, name)}), trials) for name in "NKTI"}
    lines = [["time, memory at ten times", *list(cases)[1:]]]
    for path in PATHS:
        first, *others = (pool.submit(on_path, path, *case).result() for case in cases.values())
        lines.append([path, *(f"{seconds / first[0]:.1f}×, {memory / first[1]:.1f}×" for seconds, memory in others)])
    print(aligned(lines, left=1))


def evaluate(overrides: str) -> tuple[float, float]:
    with tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()
        if main(
            ["evaluate", "receivers=[tucker]", "snr_db=[10]", "device=cpu", f"output_dir={folder}", *overrides.split()]
        ):
            raise RuntimeError(f"{overrides} failed")
    return time.perf_counter() - start, memory_mb("VmHWM")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--extremes", action="store_true", help=f"also run evaluate with {' and '.join(EXTREMES)}")
    extremes = parser.parse_args().extremes
    cases = {"base": (BASE, TRIALS), "trials": (BASE, 10 * TRIALS)}
    cases |= {name: (replace(BASE, **{name: 10 * getattr(BASE, name)}), TRIALS) for name in "NKTI"}
    lines = [["ten times", "call", "algebra", "sweep", "algebra", "memory", "algebra", "MB in chunks"]]
    with ProcessPoolExecutor(1, max_tasks_per_child=1) as pool:
        for name, (system, trials) in cases.items():
            times, (whole, chunked) = (pool.submit(work, system, trials).result() for work in (seconds_of, memory_of))
            pairs = zip((*times, whole), algebra(system), strict=True)
            figures = [figure for measured, count in pairs for figure in (measured, trials * count)]
            if name == "base":
                base = figures
            lines.append([name, *(f"{a / b:.1f}×" for a, b in zip(figures, base, strict=True)), f"{chunked:.0f}"])
        print(aligned(lines, left=1), end="\n\n")
        other_paths(pool)
        for overrides in ("trials=10000", *EXTREMES) * extremes:
            seconds, memory = pool.submit(evaluate, overrides).result()
            print(f"evaluate {overrides}: {seconds:.0f} s, peak {memory:.0f} MB")
