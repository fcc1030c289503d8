"""The work on which two revisions are compared. It uses released names only, so that it runs on any of them.

Run as a script, it reads a workload's name or a bank's path from each line of input, and answers with a line of JSON.
"""

import json
import sys
import time
import warnings
from collections.abc import Callable
from functools import cache, partial

import torch

import bdris_torch as bd

Work = Callable[[], Callable[[], float]]
"""Does the work that is timed, and returns the way to its NMSE in dB."""


def receiving(receiver: torch.nn.Module, link: bd.Simulator, each: int | None = None, told: bool = False) -> Work:
    """All trials of a batch, in calls of `each`. A call has a design object of its own, unless all share one P."""
    batch, size = link[0], each or link.batch_size
    parts = [batch.select(slice(first, first + size)) for first in range(0, link.batch_size, size)]

    def work() -> Callable[[], float]:
        with torch.no_grad():
            designs = [part.design.to(part.Y) if link.design == "random" else batch.design for part in parts]
            pairs = zip(parts, designs, strict=True)
            estimates = [receiver(part.Y, design, None, part.noise_var if told else None) for part, design in pairs]
        errors = (bd.cascade_nmse(e, part, batch.design.S) for e, part in zip(estimates, parts, strict=True))
        return lambda: float(10 * torch.cat(list(errors)).mean().log10())

    return work


def training(device: str) -> Work:
    """Five steps of what `bdris train` does by default, less Lightning's own bookkeeping."""
    link = bd.Simulator(design="random_fixed", snr_db=(0, 20), batch_size=64, device=device)
    start = link.fixed_design

    def work() -> Callable[[], float]:
        receiver = bd.Tucker(layers=5, ridge=1, learn=["step", "ridge", "momentum", "decisions"]).to(device)
        phases = [x.angle().requires_grad_() for x in (start.P, start.W)]
        optimizer = torch.optim.Adam([*receiver.parameters(), *phases], lr=0.03)
        for step in range(5):
            batch = link.draw(step, bd.Design(*(torch.complex(x.cos(), x.sin()) for x in phases), start.S))
            loss = 10 * bd.cascade_nmse(receiver(*batch[:4]), batch, start.S).log10().mean()
            optimizer.zero_grad()
            loss.backward()
            optimizer.step()
        return loss.item

    return work


def covariance(link: Callable[..., bd.Simulator]) -> Work:
    known = link(channel=bd.Geometric(), batch_size=4000, split="train")[0]
    moments = (x.flatten(1).mT @ x.flatten(1).conj() for x in (known.H, known.G[:, 0]))
    receiver = bd.CovarianceTucker(*moments).to(known.Y.device)
    return receiving(receiver, link(channel=bd.Geometric(), batch_size=48), told=True)


def workloads(device: str = "cpu") -> dict[str, Callable[[], Work]]:
    """Each is the paper's setup at 10 dB with a random design, except as its name says."""
    link = partial(bd.Simulator, batch_size=1000, device=device)
    return {
        "Tucker": lambda: receiving(bd.Tucker(), link()),
        "Tucker, dft": lambda: receiving(bd.Tucker(), link(design="dft")),
        "Tucker, N=64, K=128": lambda: receiving(bd.Tucker(), link(bd.System(N=64, K=128), batch_size=200)),
        "Tucker, K=16": lambda: receiving(bd.Tucker(), link(bd.System(K=16), batch_size=400)),
        "Tucker, five layers": lambda: receiving(bd.Tucker(layers=5), link(batch_size=500)),
        "Pakron": lambda: receiving(bd.Pakron(), link()),
        "Pakron, twenty sweeps": lambda: receiving(bd.Pakron(tol=0, max_sweeps=20), link(batch_size=400)),
        "a single trial": lambda: receiving(bd.Tucker(), link(batch_size=30), each=1),
        "a stream of single trials": lambda: receiving(bd.Tucker(), link(design="random_fixed", batch_size=30), each=1),
        "a training step": lambda: training(device),
        "CovarianceTucker, three paths": lambda: covariance(link),
    }


def large_workloads(device: str = "cpu") -> dict[str, Callable[[], Work]]:
    """Two trials each, with T=14 at 10 dB. An old revision takes up to half a minute for a turn."""

    def large(design: str, **sizes: int) -> Callable[[], Work]:
        system = bd.System(T=14, **sizes)
        return lambda: receiving(bd.Tucker(), bd.Simulator(system, design, batch_size=2, device=device))

    return {
        "N=64, reciprocal": large("reciprocal", N=64, M_T=8, M_R=16, K=128, Q=4),
        "N=256": large("random_fixed", N=256, M_T=8, M_R=32, K=256, Q=16),
        "N=256, reciprocal": large("reciprocal", N=256, M_T=4, M_R=32, K=256, Q=16),
    }


def compiled_workloads() -> dict[str, Callable[[], Work]]:
    """Four iterative layers under `bd.compiled`, which takes minutes once. A revision without it runs `Tucker()`."""

    def fast(design: str, trials: int, each: int) -> Work:
        link = bd.Simulator(design=design, batch_size=trials)
        if "compiled" not in bd.__all__:
            return receiving(bd.Tucker(), link, each)
        example = link[0].select(slice(each))
        receiver = bd.Tucker(layers=4, updates=dict.fromkeys("HXG", "iterative"))
        return receiving(bd.compiled(receiver, example.Y, example.design), link, each)

    return {
        "compiled, single trials": lambda: fast("random_fixed", 100, each=1),
        "compiled, 250 trials": lambda: fast("random", 1000, each=250),
    }


def on_bank(path: str, device: str = "cpu") -> Work:
    """A ridge, half the blocks of an orthogonal design, and a bank's channels. Those of low rank need the rescue."""
    link = bd.Simulator(bd.System(K=16), "chirp", bd.Bank(*bd.read_bank(path)), batch_size=1000, device=device)
    return receiving(bd.Tucker(ridge=1), link, each=250, told=True)


if __name__ == "__main__":
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", bd.BdrisWarning)
    where = torch.device(sys.argv[1])
    named = workloads(sys.argv[1]) | large_workloads(sys.argv[1]) | compiled_workloads()
    prepared = cache(lambda name: named[name]() if name in named else on_bank(name, sys.argv[1]))
    clock = time.process_time if where.type == "cpu" else lambda: torch.accelerator.synchronize() or time.perf_counter()
    for line in sys.stdin:
        work, before = prepared(line.strip()), clock()
        error = work()
        print(json.dumps([clock() - before, error()]), flush=True)
