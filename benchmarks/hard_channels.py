"""How often a receiver finds the answer and says when it has not: python -m benchmarks.hard_channels [BANK.npz ...]

These figures USE THE TRUTH, through the bound and through runs that start from it.
"""

import time
from dataclasses import replace

from torch import Tensor

import bdris_torch as bd
from bdris_torch.experiments.reporting.tables import aligned
from benchmarks.banks import banks_and_trials

SHORT = bd.Simulator(bd.System(K=16), "chirp", bd.Geometric(), snr_db=20)
HARD = {
    "K=8, 30 dB": bd.Simulator(bd.System(K=8), snr_db=30),
    "K=12, one stream 20 dB weaker, 40 dB": bd.Simulator(bd.System(K=12), snr_db=40, stream_gains_db=[0, -20]),
    "K=16, one stream 40 dB weaker, 60 dB": bd.Simulator(bd.System(K=16), snr_db=60, stream_gains_db=[0, -40]),
    "K=16, chirp, three paths, 30 dB": replace(SHORT, snr_db=30),
}


def error(estimate: bd.Estimate, b: bd.Batch) -> Tensor:
    return bd.cascade_nmse(estimate, b, b.design)


def near_bound(estimate: bd.Estimate, b: bd.Batch) -> Tensor:
    return error(estimate, b) < 10**0.6 * bd.crb(b.H, b.G, b.X, b.design, b.noise_var)


def share(flags: Tensor) -> str:
    return f"{float(flags.double().mean()):.1%}"


def found(trials: int) -> None:
    """Also counts the lost trials of the plain runs whose residual is 3 dB above the noise, and those unflagged."""
    lines, lost, missed = (
        [["within 6 dB of the bound", "exact=True", "Tucker", "rescued", "ms", "GaussNewton"]],
        0,
        [0, 0],
    )
    for name, link in HARD.items():
        b, s = replace(link, batch_size=trials)[0], link.system
        plain, start = bd.Tucker(exact=True, max_sweeps=300)(*b[:4]), time.process_time()
        careful, seconds = bd.Tucker()(*b[:3]), time.process_time() - start
        near = [share(near_bound(estimate, b)) for estimate in (plain, careful, bd.GaussNewton()(*b[:3]))]
        lines.append([name, *near[:2], share(careful.rescued), f"{1e3 * seconds / trials:.0f}", near[2]])
        as_it_ended = bd.Tucker(layers=0)(*b[:3], initial=(plain.H, plain.G, plain.X))  # judged by the spare slots
        implied = plain.residual * b.Y.abs().square().sum((1, 2, 3, 4)) / (b.Y[0].numel() - s.unknowns)
        gone = ~near_bound(plain, b) & (implied > 2 * b.noise_var)
        lost += int(gone.sum())
        missed = [count + int((gone & ~e.bad_fit).sum()) for count, e in zip(missed, (plain, as_it_ended), strict=True)]
    print(aligned(lines, left=1))
    print(f"Of {lost} lost trials 3 dB above the noise, {missed[0]} are unflagged; {missed[1]} with no noise_var.\n")


def false_alarms(trials: int) -> None:
    for K, lowest in ((32, -5), (16, 5)):
        b = bd.Simulator(bd.System(K=K), snr_db=(lowest, 60), batch_size=trials)[0]
        for told in (True, False):
            estimate = bd.Tucker()(*b[: 3 + told])
            flagged = int((estimate.bad_fit & near_bound(estimate, b)).sum()) if estimate.bad_fit.any() else 0
            print(
                f"K={K}, {lowest} to 60 dB, noise_var {'given' if told else 'unknown'}: {flagged} of {trials} flagged"
            )


def against_truth(links: dict[str, bd.Simulator], trials: int) -> None:
    lines = [["10 dB above a run from the truth by", "ridge", "itself", "plain sweeps", "of those, flagged", "mean dB"]]
    for name, link in links.items():
        b = replace(link, batch_size=trials)[0]
        for ridge in (0, 1):
            ours = bd.Tucker(ridge=ridge)(*b[:4])
            references = (bd.Tucker(ridge=ridge, exact=x)(*b[:4], initial=(b.H, b.G, b.X)) for x in (False, True))
            lost = [error(ours, b) > 10 * error(reference, b) for reference in references]
            flagged = (ours.bad_fit | ours.ill_posed | ~ours.converged)[lost[1]]
            mean = float(10 * error(ours, b).mean().log10())
            lines.append(
                [name, str(ridge), *map(share, lost), f"{int(flagged.sum())} of {len(flagged)}", f"{mean:.1f}"]
            )
    print("\n" + aligned(lines, left=1))


if __name__ == "__main__":
    banks, trials = banks_and_trials(__doc__, 500)
    found(trials)
    false_alarms(20 * trials)
    sites = {path: replace(SHORT, channel=bank) for path, bank in banks.items()}
    against_truth({"three paths": SHORT} | sites, trials)
