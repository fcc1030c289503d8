"""What the benchmarks share."""

import platform
import time
from collections.abc import Callable
from typing import TypeVar

import torch

Result = TypeVar("Result")
Clock = Callable[[], float]


def timed(
    work: Callable[[], Result], device: torch.device, repeats: int = 5, clock: Clock = time.perf_counter
) -> tuple[float, Result]:
    """The shortest of several times, and the result."""
    shortest = float("inf")
    for _ in range(repeats):
        _wait(device)
        start, result = clock(), work()
        _wait(device)
        shortest = min(shortest, clock() - start)
    return shortest, result


def raced(
    works: list[Callable[[], Result]], device: torch.device, rounds: int = 5, clock: Clock = time.perf_counter
) -> list[tuple[float, Result]]:
    """As `timed`, with the works taking turns, so that a busy spell of the machine falls on all alike."""
    turns = [[timed(work, device, 1, clock) for work in works] for _ in range(rounds)]
    return [min(own, key=lambda outcome: outcome[0]) for own in zip(*turns, strict=True)]


def machine(device: torch.device) -> str:
    name = torch.cuda.get_device_name(device) if device.type == "cuda" else platform.machine()
    return f"{device} ({name}), torch {torch.__version__}"


def _wait(device: torch.device) -> None:
    if device.type != "cpu":
        torch.accelerator.synchronize(device)
