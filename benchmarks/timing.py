"""What the benchmarks share."""

import platform
import time
from collections.abc import Callable
from typing import TypeVar

import torch

Result = TypeVar("Result")


def timed(work: Callable[[], Result], device: torch.device, repeats: int = 5) -> tuple[float, Result]:
    """The shortest of several wall-clock times, and the result."""
    shortest = float("inf")
    for _ in range(repeats):
        _wait(device)
        start, result = time.perf_counter(), work()
        _wait(device)
        shortest = min(shortest, time.perf_counter() - start)
    return shortest, result


def raced(works: list[Callable[[], Result]], device: torch.device, rounds: int = 5) -> list[tuple[float, Result]]:
    """As `timed`, with the works taking turns, so that a busy spell of the machine falls on all alike."""
    turns = [[timed(work, device, 1) for work in works] for _ in range(rounds)]
    return [min(own, key=lambda outcome: outcome[0]) for own in zip(*turns, strict=True)]


def machine(device: torch.device) -> str:
    name = torch.cuda.get_device_name(device) if device.type == "cuda" else platform.machine()
    return f"{device} ({name}), torch {torch.__version__}"


def _wait(device: torch.device) -> None:
    if device.type != "cpu":
        torch.accelerator.synchronize(device)
