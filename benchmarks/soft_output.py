"""Whether likelihood ratios predict their own bit error rate: python -m benchmarks.soft_output [BANK.npz ...]"""

from dataclasses import replace

import torch

import bdris_torch as bd
from bdris_torch.experiments.reporting.tables import aligned
from bdris_torch.experiments.sites import fit_priors
from benchmarks.banks import banks_and_trials

BATCH = 500
PSK, QAM = bd.System(), bd.System(modulation="16qam")
SHORT = bd.Simulator(replace(QAM, K=16), "chirp", bd.Geometric(), snr_db=10)
CASES = {
    "64-PSK, 5 dB": (bd.Tucker(), bd.Simulator(PSK, snr_db=5)),
    "64-PSK, 10 dB": (bd.Tucker(), bd.Simulator(PSK, snr_db=10)),
    "64-PSK, 15 dB": (bd.Tucker(), bd.Simulator(PSK, snr_db=15)),
    "64-PSK, K=12, 12 dB": (bd.Tucker(), bd.Simulator(bd.System(K=12), snr_db=12)),
    "64-PSK, 8 dB, decide": (bd.Tucker(decide=True), bd.Simulator(PSK, snr_db=8)),
    "16-QAM, 0 dB": (bd.Tucker(), bd.Simulator(QAM, snr_db=0)),
    "16-QAM, -8 dB, ridge=1": (bd.Tucker(ridge=1), bd.Simulator(QAM, snr_db=-8)),
    "16-QAM, -8 dB, ridge=4": (bd.Tucker(ridge=4), bd.Simulator(QAM, snr_db=-8)),
    "16-QAM, -3 dB, three paths, Gaussian priors": (
        bd.Tucker(priors={"H": "gaussian", "G": "gaussian"}),
        bd.Simulator(QAM, channel=bd.Geometric(), snr_db=-3),
    ),
}


def short_training(links: dict[str, bd.Simulator]) -> dict[str, tuple[bd.Tucker, bd.Simulator]]:
    receivers = {"ridge=1": bd.Tucker(ridge=1), "and decide": bd.Tucker(ridge=1, decide=True, modulation="16qam")}
    return {
        f"16-QAM, K=16, 10 dB, {channel}, {options}": (receiver, link)
        for channel, link in links.items()
        for options, receiver in receivers.items()
    }


def error_rates(receiver: bd.Tucker, link: bd.Simulator, trials: int) -> tuple[float, float, int]:
    """The bit error rate that the ratios predict, the one that is counted, and the number of wrong bits."""
    fit_priors(receiver, link)
    modulation, predicted, wrong = link.system.modulation, [], []
    alphabet = bd.Constellation(modulation)
    for index, first in enumerate(range(0, trials, BATCH)):
        batch = replace(link, batch_size=min(BATCH, trials - first))[index]
        ratios = bd.llr(receiver(*batch[:4]), batch.design, modulation)
        predicted.append(torch.sigmoid(-ratios.abs()))
        wrong.append((ratios < 0) != alphabet.to_bits(alphabet.decide(batch.X[:, 1:])))
    errors = torch.cat(wrong)
    return float(torch.cat(predicted).mean()), float(errors.double().mean()), int(errors.sum())


if __name__ == "__main__":
    banks, trials = banks_and_trials(__doc__, 4000)
    lines = [["bit error rate", "predicted", "measured", "wrong bits"]]
    sites = {path: replace(SHORT, channel=bank) for path, bank in banks.items()}
    for name, case in (CASES | short_training({"three paths": SHORT} | sites)).items():
        predicted, measured, count = error_rates(*case, trials)
        lines.append([name, f"{predicted:.3g}", f"{measured:.3g}", str(count)])
    print(aligned(lines, left=1))
