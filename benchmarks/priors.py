"""What priors gain and cost. python -m benchmarks.priors {paths,parts,growth}

paths: the sparse prior beside the Gaussian one and the bound, on the geometric channel.
parts: what each part of a sweep with priors contributes.
growth: time and memory from N=16 to N=256. Each case runs in a process of its own, which needs Linux with glibc.
"""

import argparse
import ctypes
import math
import re
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import torch
from torch import Tensor

import bdris_torch as bd
from bdris_torch.experiments.sites import fit_priors
from bdris_torch.solvers.joint import JointUpdate
from bdris_torch.solvers.schedule import Options
from bdris_torch.solvers.starts import first_factors
from bdris_torch.system.arrays import line, plane, steering
from bdris_torch.system.signal import received

PATHS, SWEEPS, LAYERS, MMAP_THRESHOLD = 3, 40, 4, -3
FORMS: dict[str, Any] = {
    "ridge": None,
    "Gaussian, whole": "gaussian",
    "Gaussian, rank 16": {"name": "gaussian", "rank": 16},
    "Gaussian, Kronecker": {"name": "gaussian", "kronecker": True},
    "mixture": "mixture",
    "sparse": "sparse",
}


def with_priors(prior: Any, link: bd.Simulator, **options: Any) -> bd.Tucker:
    receiver = bd.Tucker(priors={"H": prior, "G": prior}, ridge=0 if prior else 1, **options)
    fit_priors(receiver, link)
    return receiver


def errors(receiver: bd.Tucker, batch: bd.Batch) -> Tensor:
    return bd.cascade_nmse(receiver(*batch[:4]), batch, batch.design)


def show(label: str, columns: list[Tensor]) -> None:
    cells = (f"{10 * ratios.median().log10():6.1f} ({10 * ratios.mean().log10():5.1f})" for ratios in columns)
    print(f"{label:34}", *cells, sep="  ", flush=True)


def path_bound(link: bd.Simulator) -> Tensor:
    """USES THE TRUTH. For batch 0 and unit noise, the Cramér-Rao bound of a receiver that knows the number of paths."""
    link = replace(link, dtype=torch.complex128)
    s, trials, batch, random = link.system, link.batch_size, link[0], link.random(0).stream("channel")
    gains = torch.cat([random.normal(trials, 1, PATHS), random.normal(trials, s.I, PATHS)], 1) / math.sqrt(PATHS)
    angles = torch.stack([random.uniform(2, trials, PATHS) for _ in range(4)]).movedim(2, 0)
    arrays = (line(s.M_R), 0), (plane(s.N), math.pi / 2), (plane(s.N), math.pi / 2), (line(s.M_T), 0)

    def model(angles: Tensor, gains: Tensor, data: Tensor, *, design: bd.Design) -> tuple[Tensor, Tensor]:
        pairs = zip(arrays, angles, strict=True)
        waves = [steering(grid, math.pi * (a[0] - 0.5), highest * a[1]) for (grid, highest), a in pairs]
        gains, data = (torch.complex(*x.unbind(-1)) for x in (gains.unsqueeze(-2), data))
        H, G = waves[0].mT @ (gains[0] * waves[1]), waves[2].mT @ (gains[1:] * waves[3])
        outputs = received(H, G, torch.cat([batch.pilots, data]), design), bd.cascade(H, G, design)
        return torch.view_as_real(outputs[0]).flatten(), torch.view_as_real(outputs[1]).flatten()

    bounds = []
    for trial in range(trials):
        one = batch.select(slice(trial, trial + 1))
        at = angles[trial], torch.view_as_real(gains[trial]), torch.view_as_real(one.X[0, s.pilot_rows :])
        cascade = torch.view_as_real(bd.cascade(one.H, one.G, one.design)).flatten()
        torch.testing.assert_close(
            model(*at, design=one.design)[1], cascade, msg="These are not the paths that Geometric drew."
        )
        of_Y, of_cascade = (
            torch.cat([x.flatten(1) for x in part], 1)
            for part in torch.func.jacfwd(partial(model, design=one.design), (0, 1, 2))(*at)
        )
        spread = of_cascade @ torch.linalg.pinv(torch.linalg.qr(of_Y, mode="r").R, rtol=1e-9)
        bounds.append(spread.square().sum() / 2 / cascade.square().sum())
    return torch.stack(bounds)


def paths(trials: int) -> None:
    print(f"Median (mean) cascade NMSE in dB at 0, 10 and 20 dB. Q=1, K=64, {PATHS} paths, {trials} trials.")
    for design in ("reciprocal", "random"):
        link = bd.Simulator(bd.System(K=64, Q=1), design, bd.Geometric(paths=PATHS), batch_size=trials)
        batches = [link.draw(0, snr_db=snr_db) for snr_db in (0, 10, 20)]
        receivers = {
            name: with_priors(FORMS[name], link, max_sweeps=SWEEPS) for name in ("ridge", "Gaussian, whole", "sparse")
        }
        if design == "random":
            gaussian, sparse = (receivers[name].priors for name in ("Gaussian, whole", "sparse"))
            in_turn = {name: [gaussian[name]] * 8 + [sparse[name]] * 8 for name in "HG"}
            receivers["8 Gaussian layers, 8 sparse"] = bd.Tucker(layers=16, priors=in_turn)
        print(design)
        for name, receiver in receivers.items():
            show(name, [errors(receiver, batch) for batch in batches])
        bound = path_bound(link)
        show("bound for known path counts", [bound * batch.noise_var for batch in batches])


def parts(trials: int, bank: str | None) -> None:
    channel = bd.Bank(*bd.read_bank(bank)).part("test") if bank else bd.Geometric(paths=PATHS)
    link = bd.Simulator(bd.System(K=16), "chirp", channel, batch_size=trials)
    receiver, batches = with_priors("gaussian", link, layers=6), [link.draw(0, snr_db=snr) for snr in (-5, 0, 10, 20)]
    removals: dict[str, tuple[str, Callable[..., Any]]] = {
        "the start": ("starts._start_from_priors", lambda problem, *_: first_factors(problem, Options())),
        "steps along the scales": ("joint.PriorScales.__call__", lambda _, at, *rest: JointUpdate(at)),
        "the other channel's errors": ("bayes.ChannelPosterior.variance", lambda *_: None),
    }
    print(f"Median (mean) cascade NMSE in dB at -5, 0, 10 and 20 dB. Gaussian priors, six layers, {trials} trials.")
    for name, removal in ({"nothing": None} | removals).items():
        with patch(f"bdris_torch.solvers.{removal[0]}", removal[1]) if removal else nullcontext():
            show(f"without {name}", [errors(receiver, batch) for batch in batches])


def _memory_mb(field: str) -> float:
    return int(re.findall(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[0]) / 1024


def _cost(form: str, N: int) -> str:
    torch.set_num_threads(1)
    link = bd.Simulator(bd.System(N=N, K=N), "random_fixed", bd.Geometric(), batch_size=max(2, 16384 // N**2))
    start = time.process_time()
    receiver, batch = with_priors(FORMS[form], link, layers=LAYERS), link[0]
    fitting, weights = time.process_time() - start, sum(x.nbytes for x in receiver.state_dict().values()) / 2**20
    receiver(*batch.select(slice(1))[:4])
    start = time.process_time()
    error = 10 * errors(receiver, batch).median().log10()
    each = 1e3 * (time.process_time() - start) / link.batch_size / LAYERS
    ctypes.CDLL(None).mallopt(MMAP_THRESHOLD, 1 << 14)  # so that the allocator keeps no freed arrays
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")  # forgets the peak so far
    before = _memory_mb("VmRSS")
    errors(receiver, batch)
    return f"{each:10.2f} {_memory_mb('VmHWM') - before:8.0f} {weights:8.2f} {fitting:6.1f} {error:6.1f}"


def growth() -> None:
    print("K=N, 10 dB. CPU ms for a layer of one trial; MB that a call adds, and that is stored; s to fit; dB.")
    for form in FORMS:
        for N in (16, 256):
            with ProcessPoolExecutor(1) as pool:
                print(f"{form:20} N={N:<4}", pool.submit(_cost, form, N).result(), flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("table", choices=["paths", "parts", "growth"])
    parser.add_argument("--trials", type=int, default=300)
    parser.add_argument(
        "--bank", help="for parts: a channel bank of the paper's sizes, in place of the geometric channel"
    )
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    if arguments.table == "paths":
        paths(arguments.trials)
    elif arguments.table == "parts":
        parts(arguments.trials, arguments.bank)
    else:
        growth()
