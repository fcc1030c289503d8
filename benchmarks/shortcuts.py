"""What the shortcuts of a run to convergence cost in NMSE: python -m benchmarks.shortcuts [BANK.npz ...]"""

from dataclasses import replace
from pathlib import Path

import bdris_torch as bd
from bdris_torch.experiments.reporting.tables import aligned
from benchmarks.banks import banks_and_trials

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
    banks, trials = banks_and_trials(__doc__, 1000)
    sites = {Path(path).stem: bd.Simulator(channel=bank) for path, bank in banks.items()}
    lines = [["dB lost (sweeps)", *[f"{snr_db} dB" for snr_db in SNRS_DB]]]
    for name, link in (LINKS | sites).items():
        lines.append([name, *[cost(replace(link, snr_db=x, batch_size=trials, seed=1)[0]) for x in SNRS_DB]])
    print(aligned(lines, left=1))
