"""The figures of DataAided: python -m benchmarks.data_aided [BANK.npz ...]

The first table has its errors beside those of its rivals, and the second the calibration of its likelihood ratios. The
third has the least error that any receiver can reach on Rayleigh channels, and the last the time that a run takes.
"""

import time
from collections import defaultdict
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

import bdris_torch as bd
from bdris_torch.experiments.reporting.tables import aligned
from bdris_torch.solvers.detectors import Observation, detector_for
from bdris_torch.system.signal import links
from benchmarks.banks import banks_and_trials
from benchmarks.posterior_mean import posterior_mean_nmse
from benchmarks.timing import raced

QPSK = bd.System(T=14, modulation="qpsk", fresh_symbols="block")
QAM = replace(QPSK, modulation="16qam")
FOUR = replace(QPSK, M_T=4, users=4, M_R=8, K=64)
EIGHT = replace(QPSK, M_T=8, users=8, M_R=16, K=128, modulation="64qam")
link = partial(bd.Simulator, batch_size=50)
CASES = {
    "QPSK, 0 dB": link(QPSK, "dft", snr_db=0),
    "QPSK, 5 dB": link(QPSK, "dft", snr_db=5),
    "QPSK, 10 dB": link(QPSK, "dft", snr_db=10),
    "16-QAM, 15 dB": link(QAM, "dft", snr_db=15),
    "QPSK, K=16, chirp, 10 dB": link(replace(QPSK, K=16), "chirp", snr_db=10),
    "four users, QPSK, 10 dB": link(FOUR, "dft", snr_db=10, batch_size=20),
    "eight users, 64-QAM, 22 dB": link(EIGHT, "dft", snr_db=22, batch_size=2),
}


def with_true_channels(batch: bd.Batch, modulation: str) -> Tensor:
    """The data as the receiver's last detector finds them, given the TRUE channels."""
    channels = (links(batch.H, batch.G, batch.design) * batch.design.W.unsqueeze(1)).flatten(1, 2)
    matrix = torch.einsum("zbrm,zbrp->zmpb", channels, channels.conj())
    rhs = torch.einsum("zbrt,zbrp->zptb", batch.Y[..., 1:].flatten(1, 2), channels.conj())
    detector = detector_for("auto", modulation, batch.design.M_T, last=True)
    mean = detector(Observation(matrix.contiguous(), rhs.contiguous(), batch.noise_var)).mean
    return mean.permute(0, 3, 2, 1).unflatten(1, batch.Y.shape[1:3])


def measured(simulator: bd.Simulator, batches: int) -> dict[str, Tensor]:
    """Each figure of each trial. The receiver is not told the noise variance."""
    modulation, figures = simulator.system.modulation, defaultdict(list)
    alphabet = bd.Constellation(modulation)
    for index in range(batches):
        b = simulator[index]
        estimate = bd.DataAided(modulation=modulation)(b.Y, b.design)
        sent = alphabet.decide(b.X[..., 1:, :])
        ratios = bd.llr(estimate, b.design, modulation)
        wrong, predicted, sure = (ratios < 0) != alphabet.to_bits(sent), torch.sigmoid(-ratios.abs()), ratios.abs() > 2
        found = {
            "alone": bd.cascade_nmse(bd.Tucker(ridge=1)(b.Y[..., :1], b.design), b, b.design),
            "aided": bd.cascade_nmse(estimate, b, b.design),
            "bound": bd.crb(b.H, b.G, b.X, b.design, b.noise_var, pilot_rows=simulator.system.T),
            "ser": alphabet.decide(estimate.X[..., 1:, :]) != sent,
            "ideal ser": alphabet.decide(with_true_channels(b, modulation)) != sent,
            "flagged": estimate.bad_fit,
            "ber": wrong,
            "predicted": predicted,
            "sure ber": wrong & sure,
            "sure predicted": predicted * sure,
        }
        for name, values in found.items():
            figures[name].append(values.double().reshape(len(b.Y), -1).mean(1))
    return {name: torch.cat(values) for name, values in figures.items()}


def decibels(ratios: Tensor) -> str:
    """The mean, and its standard error."""
    error = 4.343 * ratios.std() / ratios.mean() / len(ratios) ** 0.5
    return f"{10 * ratios.mean().log10():.2f} ± {error:.2f}"


def limit(simulator: bd.Simulator, trials: int) -> list[str]:
    b = replace(simulator, batch_size=trials)[0]
    estimate = bd.DataAided(modulation="qpsk")(b.Y, b.design)
    return [decibels(bd.cascade_nmse(estimate, b, b.design)), decibels(posterior_mean_nmse(b, sweeps=400))]


def times(simulator: bd.Simulator, trials: int) -> str:
    """Milliseconds for a trial, and the multiple of the default Tucker's on repeated symbols of the same sizes."""
    ours = replace(simulator, batch_size=trials)
    new, repeated = ours[0], replace(ours, system=replace(ours.system, fresh_symbols=False))[0]
    works = [partial(bd.DataAided(modulation=ours.system.modulation), *new[:2]), partial(bd.Tucker(), *repeated[:2])]
    (aided, _), (tucker, _) = raced(works, torch.device("cpu"), clock=time.process_time)
    return f"{1000 * aided / trials:.1f} ms, {aided / tucker:.0f}×"


def main() -> None:
    banks, trials = banks_and_trials(__doc__, 2000)
    cases = dict(CASES)
    for name, bank in banks.items():
        cases |= {f"{name}, QPSK, {snr_db} dB": link(QPSK, "dft", bank, snr_db=snr_db) for snr_db in (10, 20)}

    errors = [["case", "trials", "known rows", "DataAided", "bound", "SER", "with true channels", "flagged"]]
    ratios = [["case", "BER", "predicted", "measured / predicted beyond ±2"]]
    for name, simulator in cases.items():
        found = measured(simulator, batches=max(1, trials // 50))
        mean = {figure: float(values.mean()) for figure, values in found.items()}
        nmse = [decibels(found[figure]) for figure in ("alone", "aided", "bound")]
        rates = [f"{mean[figure]:.3g}" for figure in ("ser", "ideal ser", "flagged")]
        errors.append([name, len(found["aided"]), *nmse, *rates])
        beyond = mean["sure ber"] / mean["sure predicted"]
        ratios.append([name, f"{mean['ber']:.3g}", f"{mean['predicted']:.3g}", f"{beyond:.2f}"])
    print(aligned(errors, left=1), aligned(ratios, left=1), sep="\n\n", end="\n\n", flush=True)

    limits = [[name, *limit(cases[name], max(2, trials // 20))] for name in ("QPSK, 0 dB", "QPSK, 5 dB")]
    print(aligned([["case", "DataAided", "posterior mean"], *limits], left=1), end="\n\n", flush=True)
    speeds = [
        [name, times(simulator, 1), times(simulator, 5 * simulator.batch_size)] for name, simulator in cases.items()
    ]
    print(aligned([["case", "one trial", "a batch"], *speeds], left=1))


if __name__ == "__main__":
    main()
