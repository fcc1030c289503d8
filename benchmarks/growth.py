"""Time and peak memory as each size grows tenfold: python -m benchmarks.growth [--extremes]

Each case runs in a process of its own, on one CPU thread. Needs Linux, whose /proc reports peak memory.
"""

import argparse
import re
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path

import torch

import bdris_torch as bd
from bdris_torch.cli import main
from bdris_torch.experiments.tables import aligned
from benchmarks.timing import timed

BASE, TRIALS, SWEEPS = bd.System(N=16, K=320), 200, 6
EXTREMES = ("trials=1000000", "system.N=1024 system.K=2048 trials=2")


def memory_mb(field: str) -> float:
    return int(re.findall(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[0]) / 1024


def operations(s: bd.System) -> tuple[int, int]:
    """The algebra's leading counts of complex products in the set-up and in a sweep."""
    columns, rows = s.M_T * s.N, s.I * s.M_R * s.T
    return s.K * columns * (columns + rows), columns**2 * (5 * s.I + 5) + 5 * s.M_R * s.N**2 + 3 * columns * rows


def measure(system: bd.System, trials: int) -> tuple[float, float, float]:
    """Seconds for the whole call and for one sweep, and the memory that the call adds to its input's."""
    torch.set_num_threads(1)
    bd.Tucker()(*bd.Simulator(batch_size=2)[0][:2])
    batch = bd.Simulator(system, batch_size=trials)[0]
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    before = memory_mb("VmRSS")
    short, long = (
        timed(partial(bd.Tucker(tol=0, max_sweeps=sweeps), batch.Y, batch.design), batch.Y.device, 3)[0]
        for sweeps in (SWEEPS, 2 * SWEEPS)
    )
    return short, (long - short) / SWEEPS, memory_mb("VmHWM") - before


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
    lines = [["ten times", "call", "algebra", "one sweep", "algebra", "extra MB"]]
    with ProcessPoolExecutor(1, max_tasks_per_child=1) as pool:
        for name, (system, trials) in cases.items():
            call, sweep, memory = pool.submit(measure, system, trials).result()
            set_up, each = operations(system)
            figures = call, trials * (set_up + SWEEPS * each), sweep, trials * each
            if name == "base":
                base = figures
            lines.append([name, *(f"{a / b:.1f}×" for a, b in zip(figures, base, strict=True)), f"{memory:.0f}"])
        print(aligned(lines, left=1))
        for overrides in ("trials=10000", *EXTREMES) * extremes:
            seconds, memory = pool.submit(evaluate, overrides).result()
            print(f"evaluate {overrides}: {seconds:.0f} s, peak {memory:.0f} MB")
