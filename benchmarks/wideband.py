"""`Wideband` beside its rivals on banks of paths, and how its time and memory grow with the subcarriers.

Run `python -m benchmarks.wideband` with one of these:

    accuracy                                     a Rayleigh channel with a delay spread of 50 ns
    accuracy --bank paths.npz --snr 0 10 20 40   a bank of paths
    accuracy --bank FOLDER --spacing 960e3       Info_BR.txt and Info_RM.txt of a ray trace
    independent --trials 10                      subcarriers that have nothing in common
    surface --trials 5 --snr 30                  what it costs to ignore a surface's dispersion
    growth
"""

import argparse
import math
import multiprocessing
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

import bdris_torch as bd
from bdris_torch.algebra import power
from bdris_torch.analysis.metrics import Channels
from bdris_torch.receivers.zero_forcing import zero_forcing
from bdris_torch.solvers.delay_filter import DelayFilter
from bdris_torch.system.signal import links

Receiver = Callable[[bd.Batch], tuple[Channels, Tensor]]
BATCH = 10


def ray_traced(file: Path, shape: tuple[tuple[int, int], tuple[int, int]]) -> bd.Paths:
    """The uplink of a traced downlink. A row is a path: phase, delay, dBm, and the angles of arrival and departure."""
    lists = [np.loadtxt(part.strip().splitlines(), ndmin=2) for part in file.read_text().split("<ue>") if part.strip()]
    rows = torch.zeros(len(lists), max(map(len, lists)), 7, dtype=torch.float64)
    rows[..., 2] = -torch.inf
    for link, paths in zip(rows, lists, strict=True):
        link[: len(paths)] = torch.from_numpy(paths)
    gains = torch.polar(10 ** (rows[..., 2] / 20), rows[..., 0].deg2rad())
    arrival, departure = (torch.stack([90 - rows[..., n], rows[..., n + 1]], -1) for n in (5, 3))
    paths = bd.channel_from_paths(gains, arrival, departure, shape, delays=rows[..., 1])
    assert isinstance(paths, bd.Paths)
    return paths


def bank_of(path: Path, system: bd.System) -> bd.Bank:
    """Each link is scaled to unit power over the band, as power control would, so every trial has the stated SNR."""
    if path.is_dir():
        both = ray_traced(path / "Info_BR.txt", ((4, 1), (4, 4))), ray_traced(path / "Info_RM.txt", ((4, 4), (2, 1)))
    else:
        both = bd.read_bank(path)
    scaled = []
    for paths in both:
        strength = power(paths.response(system.frequencies)).mean((1, 2, 3), keepdim=True)
        scaled.append(bd.Paths(paths.gains * strength.rsqrt(), paths.delays))
    return bd.Bank(*scaled)


def of(receiver: torch.nn.Module) -> Receiver:
    def receive(batch: bd.Batch) -> tuple[Channels, Tensor]:
        estimate = receiver(*batch[:4])
        return Channels(estimate.H, estimate.G), estimate.X

    return receive


def smoothed_afterwards(batch: bd.Batch) -> tuple[Channels, Tensor]:
    """Solve each subcarrier, pass the links of those fits through the same filter, and split them again."""
    alone = bd.Tucker(ridge=1)(*batch[:4])
    fitted = links(alone.H, alone.G, batch.design) * batch.design.W.unsqueeze(1)
    fitted = fitted / alone.shrinkage[..., None, None, None, None]
    variance = batch.noise_var * bd.System().unknowns / (batch.Y[0, 0].numel() * fitted.shape[-1])
    filtered = DelayFilter(64)(fitted, variance[..., None, None, None, None].expand(fitted.shape))
    ones = torch.eye(fitted.shape[-1]).to(fitted)
    split = bd.Tucker()(filtered, batch.design, ones)
    return Channels(split.H, split.G), alone.X


def known_rows_filtered(batch: bd.Batch) -> tuple[Channels, Tensor]:
    estimate = bd.Wideband(bd.Tucker(ridge=1))(batch.Y[..., :1], *batch[1:4])
    return Channels(estimate.H, estimate.G), zero_forcing(batch.Y, batch.design, estimate.H, estimate.G)


def true_channels(batch: bd.Batch) -> tuple[Channels, Tensor]:
    return Channels(batch.H, batch.G), zero_forcing(batch.Y, batch.design, batch.H, batch.G)


RECEIVERS = {
    "each subcarrier alone": of(bd.Tucker(ridge=1)),
    "the known row alone, filtered": known_rows_filtered,
    "smoothed afterwards": smoothed_afterwards,
    "Wideband": of(bd.Wideband(bd.Tucker(ridge=1))),
    "true channels": true_channels,
}


def decibels(errors: Tensor) -> str:
    """The mean, and its standard error."""
    spread = 10 / math.log(10) * errors.std() / errors.mean() / math.sqrt(len(errors))
    return f"{10 * errors.mean().log10():.2f} ±{spread:.2f}"


def accuracy(given: argparse.Namespace) -> None:
    system = bd.System(subcarriers=64, spacing_hz=given.spacing)
    channel = bank_of(given.bank, system) if given.bank else bd.Rayleigh()
    simulator = bd.Simulator(system, "dft", channel, batch_size=BATCH)
    print("Cascade NMSE in dB, and the symbol error rate")
    for snr_db in given.snr:
        batches = [simulator.draw(index, snr_db=snr_db) for index in range(math.ceil(given.trials / BATCH))]
        for name, receive in RECEIVERS.items():
            errors, wrong = [], []
            for batch in batches:
                channels, X = receive(batch)
                errors.append(bd.cascade_nmse(channels, batch, batch.design))
                wrong.append(bd.symbol_errors(X, batch.X, system.modulation)[0] / system.data_symbols)
            nmse = "" if receive is true_channels else decibels(torch.cat(errors))
            print(f"{snr_db:3g} dB  {name:30} {nmse:14} {torch.cat(wrong).mean():.4f}", flush=True)


def independent(given: argparse.Namespace) -> None:
    """Narrowband trials, taken 64 at a time for the subcarriers of a band."""
    print("Cascade NMSE in dB on independent subcarriers, alone and joined")
    alone = bd.Tucker(ridge=1)
    for design in ("dft", "random_fixed"):
        for snr_db in given.snr:
            batch = bd.Simulator(design=design, snr_db=snr_db, batch_size=64 * given.trials)[0]
            Y, H, G = (x.unflatten(0, (-1, 64)) for x in (batch.Y, batch.H, batch.G))
            estimates = [receiver(Y, batch.design) for receiver in (alone, bd.Wideband(alone))]
            errors = [decibels(bd.cascade_nmse(one, Channels(H, G), batch.design, band=True)) for one in estimates]
            print(f"{design:12} {snr_db:3g} dB  {errors[0]:14} {errors[1]:14}", flush=True)


def surface(given: argparse.Namespace) -> None:
    """Groups of four fully connected ports at 3 GHz, with random capacitances from 0.3 to 2.3 pF."""
    generator = torch.Generator().manual_seed(0)
    C = (0.3 + 2 * torch.rand(32, 16, 16, generator=generator, dtype=torch.float64)) * 1e-12
    C = (C.triu() + C.triu(1).mT) * torch.block_diag(*[torch.ones(4, 4)] * 4)
    W = bd.make_design("random_fixed", bd.System()).W
    receiver = bd.Wideband(bd.Tucker(ridge=1, max_sweeps=50, rescue=False))  # no restart can mend a wrong Θ
    print("Cascade NMSE in dB, for a receiver that is told Θ at each subcarrier, and Θ at the carrier alone")
    for spacing_hz in (120e3, 480e3, 1560e3):
        system = bd.System(subcarriers=64, spacing_hz=spacing_hz)
        Theta = bd.Varactors().scattering(C, 3e9 + system.frequencies)
        true, at_carrier = bd.Design.from_scattering(Theta, W), bd.Design.from_scattering(Theta[32], W)
        for snr_db in given.snr:
            batch = bd.Simulator(system, true, snr_db=snr_db, batch_size=given.trials)[0]
            estimates = [receiver(batch.Y, told, batch.pilots, batch.noise_var) for told in (true, at_carrier)]
            errors = [decibels(bd.cascade_nmse(estimate, batch, true)) for estimate in estimates]
            print(f"{64 * spacing_hz / 1e6:4.0f} MHz {snr_db:3g} dB  {errors[0]:14} {errors[1]:14}", flush=True)


def cost(subcarriers: int) -> tuple[float, float, float, float]:
    """The processor seconds of a trial alone and joined, the MB that joining took, and its NMSE. Linux only."""
    import resource

    torch.set_num_threads(1)
    batch = bd.Simulator(bd.System(subcarriers=subcarriers, spacing_hz=120e3), "dft", batch_size=1)[0]
    alone = bd.Tucker(ridge=1)
    bd.Wideband(alone)(batch.Y[:, :16], batch.design)
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    seconds = []
    for receiver in (alone, bd.Wideband(alone)):
        start = time.process_time()
        estimate = receiver(*batch[:4])
        seconds.append(time.process_time() - start)
    megabytes = (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 1024
    error_db = 10 * math.log10(bd.cascade_nmse(estimate, batch, batch.design))
    return seconds[0], seconds[1], megabytes, error_db


def growth(_: argparse.Namespace) -> None:
    print("Subcarriers; ms for each, alone and joined; the rise in peak memory in MB; cascade NMSE in dB at 10 dB")
    for subcarriers in (64, 256, 1024, 3300, 6600):
        with multiprocessing.get_context("spawn").Pool(1) as fresh:  # so that each has its own peak
            alone, joined, megabytes, error = fresh.apply(cost, (subcarriers,))
        ms = 1e3 / subcarriers
        print(f"{subcarriers:5} {alone * ms:6.2f} {joined * ms:6.2f} {megabytes:6.0f} {error:6.1f}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("part", choices=("accuracy", "independent", "surface", "growth"))
    parser.add_argument("--bank", type=Path, help="paths with the paper's numbers of antennas and elements")
    parser.add_argument("--spacing", type=float, default=120e3)
    parser.add_argument("--snr", type=float, nargs="+", default=[0, 10, 20])
    parser.add_argument("--trials", type=int, default=100)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", bd.BdrisWarning)
    torch.set_num_threads(1)
    parts = {"accuracy": accuracy, "independent": independent, "surface": surface, "growth": growth}
    parts[arguments.part](arguments)
