"""Time and memory of one large link, with eight users: python -m benchmarks.large [--N 1024] [--design reciprocal]"""

import argparse
import resource
import time
from collections.abc import Callable
from typing import TypeVar

import torch

import bdris_torch as bd

Result = TypeVar("Result")


def measured(name: str, work: Callable[[], Result]) -> Result:
    """Print the time of some work, and the most memory that the process has held so far."""
    start, result = time.process_time(), work()
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(f"{name}: {time.process_time() - start:.2f} s, {megabytes:.0f} MB", flush=True)
    return result


def training_step(link: bd.Simulator) -> None:
    """The forward and the backward pass of three layers."""
    network = bd.Tucker(layers=3, ridge=1, learn=["step"])
    batch = link[1]
    bd.cascade_nmse(network(*batch[:4]), batch, batch.design).mean().backward()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--N", type=int, default=1024)
    parser.add_argument("--design", default="random_fixed")
    given = parser.parse_args()
    torch.set_num_threads(1)
    system = bd.System(N=given.N, users=8, M_T=8, M_R=32, K=given.N // 2, T=14, Q=given.N // 16)
    link = bd.Simulator(system, given.design, snr_db=10, batch_size=1)
    receiver = measured("imports", bd.Tucker)
    batch = measured("the design and one trial", lambda: link[0])
    estimate = measured("Tucker", lambda: receiver(batch.Y, batch.design))
    error = 10 * bd.cascade_nmse(estimate, batch, batch.design).log10()
    print(f"  {int(estimate.iterations)} sweeps, NMSE {float(error):.2f} dB")
    bound = measured("the bound", lambda: bd.crb(batch.H, batch.G, batch.X, batch.design, batch.noise_var, users=8))
    print(f"  {float(10 * bound.mean().log10()):.2f} dB on average over the users")
    measured("a training step", lambda: training_step(link))
