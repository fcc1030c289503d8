"""TUCKER with any matrix in each block: its speed, and its growth with K and N. python -m benchmarks.any_matrix

Times are CPU time on one thread. Each peak of memory is read in a process of its own, which needs Linux.
"""

import argparse
import re
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import torch
from threadpoolctl import threadpool_limits

import bdris_torch as bd
from bdris_torch.analysis.metrics import Channels

NO_BUDGET, SWEEPS = 1e6, 6


def plain_loop(Y: np.ndarray, Theta: np.ndarray, W: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
    """H and G of one trial, as a researcher would first write it: a random start, three regressors, and `pinv`."""
    (I, _, M_R, T), N, M_T = Y.shape, Theta.shape[-1], W.shape[1]
    G = rng.standard_normal((I, N, M_T)) + 1j * rng.standard_normal((I, N, M_T))
    X = rng.standard_normal((T, M_T)) + 1j * rng.standard_normal((T, M_T))
    Y_H, Y_X = Y.transpose(2, 0, 1, 3).reshape(M_R, -1), Y.transpose(3, 0, 1, 2).reshape(T, -1)
    Y_G, threshold, previous = Y.reshape(I, -1), 1e-6 * np.linalg.norm(Y) ** 2, np.inf
    for _ in range(1000):
        coded = Theta @ G[:, None] * W[:, None, :]
        H = Y_H @ np.linalg.pinv((coded @ X.T).transpose(2, 0, 1, 3).reshape(N, -1))
        X = Y_X @ np.linalg.pinv((H @ coded).reshape(-1, M_T).T)
        regressor = ((H @ Theta)[:, :, None, :, None] * (W[:, None] * X)[:, None, :, None]).reshape(-1, N * M_T).T
        rows = Y_G @ np.linalg.pinv(regressor)
        G, residual = rows.reshape(I, N, M_T), np.linalg.norm(Y_G - rows @ regressor) ** 2
        if abs(previous - residual) < threshold:
            break
        previous = residual
    return H, G * X[0]


def seconds(work: Callable[[], object]) -> float:
    start = time.process_time()
    work()
    return time.process_time() - start


def speed(system: bd.System, trials: int) -> str:
    """Both run to convergence, in turns. The loop gets the first few trials, on which the errors are compared."""
    batch, few = bd.Simulator(system, "reciprocal", snr_db=20, batch_size=trials)[0], max(1, trials // 25)
    double = batch.to(torch.complex128)
    Y, Theta, W = (x.numpy() for x in (double.Y[:few], double.design.scattering, double.design.W))

    def loop() -> list[tuple[np.ndarray, ...]]:
        rng = np.random.default_rng(0)
        return [plain_loop(one, Theta, W, rng) for one in Y]

    works = loop, lambda: bd.Tucker()(*batch[:2]), lambda: bd.Tucker()(*double[:2])
    plain, single, wide = np.min([[seconds(work) for work in works] for _ in range(3)], 0) / [few, trials, trials]
    first = double.select(slice(few))
    estimates = (
        Channels(*(torch.tensor(np.stack(x)) for x in zip(*loop(), strict=True))),
        bd.Tucker()(*batch.select(slice(few))[:2]),
    )
    theirs, ours = (10 * bd.composite_nmse(one, first, system.Q).median().log10() for one in estimates)
    return (
        f"{plain / single:.0f}× the plain loop ({plain / wide:.0f}× in double precision), {1e3 * single:.2f} ms a "
        f"trial; median NMSE {ours:.1f} dB against {theirs:.1f}"
    )


def memory_mb(field: str) -> float:
    return int(re.findall(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[0]) / 1024


def cost(system: bd.System, trials: int, budget: float | None, **options: float) -> tuple[float, ...]:
    """The seconds of a call, the memory that it adds under a budget, the process's peak, and the composite NMSE."""
    torch.set_num_threads(1)
    bd.Tucker()(*bd.Simulator(design="reciprocal", batch_size=2)[0][:2])
    batch = bd.Simulator(system, "reciprocal", snr_db=20, batch_size=trials)[0]
    simulation = memory_mb("VmHWM")
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    before, estimate = memory_mb("VmRSS"), bd.Tucker(memory_mb=budget, **options)(*batch[:2])
    peak, error = memory_mb("VmHWM"), 10 * bd.composite_nmse(estimate, batch, system.Q).mean().log10()
    spent = min(seconds(lambda: bd.Tucker(**options)(*batch[:2])) for _ in range(2))
    return spent, peak - before, max(peak, simulation), float(error)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=500)
    trials = parser.parse_args().trials
    torch.set_num_threads(1)
    with threadpool_limits(1):
        for name, sizes in {"paper": {}, "comparison": {"M_R": 10, "I": 4, "T": 8}}.items():
            for Q in (4, 1):
                print(f"{name} setup, K=36, Q={Q}: {speed(bd.System(K=36, Q=Q, **sizes), trials)}", flush=True)
    with ProcessPoolExecutor(1, max_tasks_per_child=1) as pool:
        for K in (100, 200, 400, 800):
            spent, added, *_ = pool.submit(cost, bd.System(K=K, Q=1), trials // 2, NO_BUDGET, layers=SWEEPS).result()
            print(f"K={K}, {SWEEPS} sweeps: {spent:.2f} s, and {added:.0f} MB if in one chunk", flush=True)
        spent, added, peak, error = pool.submit(cost, bd.System(N=64, K=144, Q=1), trials // 2, None).result()
        print(f"N=64, Q=1, K=144, {trials // 2} trials: {spent:.1f} s, {error:.1f} dB, peak {peak:.0f} MB in all")
