"""Four users with a direct path and frequency offsets, against the joint bound: python -m benchmarks.testbed"""

import argparse
import time
import warnings
from functools import partial

import torch

import bdris_torch as bd
from bdris_torch.experiments.reporting.tables import aligned
from benchmarks.timing import raced

SYSTEM = bd.System(M_T=4, users=4, K=96, T=8)
DESIGNS = ("random_fixed", "dft_direct", "reciprocal")
GAINS_DB = (None, -20, 0, 20)
"""Of the direct path over the surface's. None is a link with neither a direct path nor offsets."""
BOTH = bd.Tucker(direct=True, offsets=True)


def batch_of(design: str, gain_db: float | None, trials: int) -> bd.Batch:
    if gain_db is None:
        return bd.Simulator(SYSTEM, design, snr_db=20, batch_size=trials)[0]
    direct, offsets = bd.DirectLink(gain_db=gain_db, off_blocks=0), bd.FrequencyOffsets(largest=3)
    return bd.Simulator(SYSTEM, design, snr_db=20, batch_size=trials, direct_link=direct, offsets=offsets)[0]


def decibels(ratios: torch.Tensor) -> str:
    return f"{10 * ratios.mean().log10():.2f}"


def accuracy(b: bd.Batch) -> list[str]:
    """The NMSE of a few plain sweeps and of the joint estimate, the joint bound, and the share of flagged trials."""
    plain, joint = bd.Tucker(layers=4)(b.Y, b.design), BOTH(b.Y, b.design)
    D = torch.zeros_like(joint.D) if b.D is None else b.D
    offsets = torch.zeros_like(joint.offsets) if b.offsets is None else b.offsets
    bound = bd.crb(b.H, b.G, b.X, b.design, b.noise_var, D=D, offsets=offsets)
    flagged = joint.bad_fit | joint.ill_posed | ~joint.converged
    errors = [decibels(bd.cascade_nmse(estimate, b, b.design)) for estimate in (plain, joint)]
    return [*errors, decibels(bound), f"{flagged.float().mean():.1%}"]


def time_ratio(design: str, trials: int) -> str:
    """A call with both options on a link with both, over a plain call on a link with neither."""
    plain, full = batch_of(design, None, trials), batch_of(design, 0, trials)
    calls = [partial(bd.Tucker(), plain.Y, plain.design), partial(BOTH, full.Y, full.design)]
    (before, _), (after, _) = raced(calls, torch.device("cpu"), clock=time.process_time)
    return f"{after / before:.1f}×"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=300)
    trials = parser.parse_args().trials
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", bd.BdrisWarning)
    lines = [["design", "direct path, dB", "plain", "joint", "bound", "flagged"]]
    for design in DESIGNS:
        lines += [[design, str(gain_db), *accuracy(batch_of(design, gain_db, trials))] for gain_db in GAINS_DB]
    print(aligned(lines, left=2))
    for design in ("random", *DESIGNS):
        print(f"Time with {design}: {time_ratio(design, 100)}")
