"""What the shortcuts of a run to convergence cost in NMSE: python -m benchmarks.shortcuts [BANK.npz ...]"""

import argparse
import warnings
from dataclasses import replace
from pathlib import Path

import torch

import bdris_torch as bd
from bdris_torch.experiments.tables import aligned

SNRS_DB = (5, 10, 25)
LINKS = {
    "Rayleigh": bd.Simulator(),
    "Rician": bd.Simulator(channel=bd.Rician()),
    "three paths": bd.Simulator(channel=bd.Geometric()),
    "one stream 20 dB weaker": bd.Simulator(stream_gains_db=[0, -20]),
    "M_R=2, I=1": bd.Simulator(bd.System(M_R=2, I=1)),
}


def cost(batch: bd.Batch) -> str:
    """The dB by which the default is worse than a far tighter tolerance, and the mean sweeps of both."""
    estimates = [bd.Tucker(tol=tol)(*batch[:3]) for tol in (1e-6, 1e-8)]
    quick, tight = (bd.cascade_nmse(estimate, batch, batch.design).mean() for estimate in estimates)
    sweeps = " of ".join(f"{estimate.iterations.float().mean():.1f}" for estimate in estimates)
    return f"{10 * (quick / tight).log10():+.2f} ({sweeps})"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("banks", nargs="*", help="channel banks of the paper's sizes")
    parser.add_argument("--trials", type=int, default=1000)
    given = parser.parse_args()
    warnings.simplefilter("ignore", bd.BdrisWarning)
    torch.set_num_threads(1)
    banks = {Path(path).stem: bd.Simulator(channel=bd.Bank(*bd.read_bank(path))) for path in given.banks}
    lines = [["dB lost (sweeps)", *[f"{snr_db} dB" for snr_db in SNRS_DB]]]
    for name, link in (LINKS | banks).items():
        lines.append([name, *[cost(replace(link, snr_db=x, batch_size=given.trials, seed=1)[0]) for x in SNRS_DB]])
    print(aligned(lines, left=1))
