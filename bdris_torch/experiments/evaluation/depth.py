"""How many sweeps a receiver spends on a trial, which its rival of equal depth then gets too."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any
from unittest.mock import patch

import torch

from bdris_torch.experiments.evaluation.semi_blind import SemiBlind
from bdris_torch.experiments.evaluation.spans import Span
from bdris_torch.experiments.splits import split
from bdris_torch.receivers.covariance import CovarianceTucker
from bdris_torch.receivers.data_aided import DataAided
from bdris_torch.receivers.estimate import Estimate
from bdris_torch.receivers.gauss_newton import GaussNewton
from bdris_torch.receivers.hybrid import Hybrid
from bdris_torch.receivers.names import narrowband_of
from bdris_torch.receivers.pakron import Pakron
from bdris_torch.receivers.tucker import Tucker

SWEEPING = (Tucker, Pakron, GaussNewton, DataAided)
PROBE_TRIALS = 4
PROBE_SNR_DB = (0, 30)


def sweeps_of(method: SemiBlind) -> int | None:
    """The sweeps in each trial, or None if their number is not fixed or cannot be seen.

    A user's module may call the receivers inside it any number of times. So it is run on a few validation trials,
    at a low and a high SNR, and the layers of each call that it makes are added up.
    """
    receiver = narrowband_of(method.receiver)
    if type(receiver) in (*SWEEPING, Hybrid, CovarianceTucker):
        return _layers(receiver)
    trials = min(PROBE_TRIALS, method.simulator.batch_size)
    source = replace(split(method.simulator, "validation"), batch_size=trials)
    counts = set()
    for snr_db in PROBE_SNR_DB:
        with torch.no_grad(), torch.random.fork_rng(devices=[]), _recorded_calls() as calls:
            method.measure(source.draw(0, snr_db=snr_db), [Span(0, 0, trials)])
        if not calls or any(layers is None for layers, _ in calls):
            return None
        sweeps = sum(layers * size for layers, size in calls)
        counts.add(sweeps / (trials * (source.system.subcarriers or 1)))
    if len(counts) > 1:  # the depth follows the SNR
        return None
    (count,) = counts
    return int(count) if count.is_integer() else None


def _layers(receiver: Any) -> int | None:
    """Of one call of a built-in receiver. `Hybrid` runs its number of layers in PAKRON, and again in TUCKER."""
    if isinstance(receiver, Hybrid) and receiver.layers is not None:
        return 2 * receiver.layers
    return receiver.layers


@contextmanager
def _recorded_calls() -> Iterator[list[tuple[Any, int]]]:
    """Gives a list that gets the layers and the number of trials of each call of a built-in receiver.

    A forward hook would miss a subclass that calls `super().forward` in a loop, so the method itself is wrapped.
    """
    calls = []

    def recording(forward: Callable[..., Estimate]) -> Callable[..., Estimate]:
        def recorded(receiver: Any, *arguments: Any, **keywords: Any) -> Estimate:
            estimate = forward(receiver, *arguments, **keywords)
            calls.append((_layers(receiver), estimate.failed.numel()))
            return estimate

        return recorded

    with ExitStack() as patches:
        for kind in SWEEPING:
            patches.enter_context(patch.object(kind, "forward", recording(kind.forward)))
        yield calls
