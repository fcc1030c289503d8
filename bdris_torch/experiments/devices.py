"""Whether a device computes what the CPU does, on every path through the library."""

import copy
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from bdris_torch.algebra import energy
from bdris_torch.analysis.beamforming import rate, steer
from bdris_torch.analysis.bound import crb
from bdris_torch.analysis.metrics import cascade_nmse
from bdris_torch.analysis.soft import llr
from bdris_torch.errors import BdrisError, BdrisWarning
from bdris_torch.experiments.training.design import LearnedDesign
from bdris_torch.priors.gaussian import GaussianPrior
from bdris_torch.priors.mixture import MixturePrior
from bdris_torch.priors.sparse import SparsePrior
from bdris_torch.receivers.closed_form import ClosedForm
from bdris_torch.receivers.gauss_newton import GaussNewton
from bdris_torch.receivers.hybrid import Hybrid
from bdris_torch.receivers.pakron import Pakron
from bdris_torch.receivers.pilot_assisted import Btals, RankOneFit, pilot_signal
from bdris_torch.receivers.tucker import Tucker
from bdris_torch.solvers.schedule import LEARNABLE
from bdris_torch.system.channels import Geometric
from bdris_torch.system.dimensions import System
from bdris_torch.system.impairments import Impairments
from bdris_torch.system.pilots import pilot_training
from bdris_torch.system.signal import cascade, received
from bdris_torch.system.simulator import Batch, Simulator

TRIALS, COPIES = 8, 5000
"""An accelerator gets so many copies of each trial, because some kernels fail only past 32,768 matrices."""
AGREEMENT_DB = {torch.complex64: -70, torch.complex128: -200}
BRANCHING_DB = -35
SYSTEM = System(N=8, Q=2, K=24, modulation="16qam")
LINK = Simulator(SYSTEM, "random_fixed", snr_db=20, batch_size=TRIALS, dtype=torch.complex128)


class Path(NamedTuple):
    """A computation that gives one tensor for each trial.

    One that `branches` stops or chooses by thresholds, so rounding may send a single trial another way. Three
    quarters of its trials must agree, and only to `BRANCHING_DB`. A `light` one gets few copies.
    """

    run: Callable[[Batch], Tensor]
    link: Simulator = LINK
    branches: bool = False
    light: bool = False


def compare_with_cpu(device: torch.device, dtype: torch.dtype, copies: int | None = None) -> str:
    """Run every path on `device`, hold it against double precision on the CPU, and refuse a device that differs."""
    copies = copies or (1 if device.type == "cpu" else COPIES)
    with warnings.catch_warnings(action="ignore", category=BdrisWarning), torch.no_grad():
        found = {name: (path, _difference(name, path, device, dtype, copies)) for name, path in paths().items()}
    subject = f"{device} in {str(dtype).removeprefix('torch.')} differs from the CPU in complex128"
    wrong = {
        name: db for name, (path, db) in found.items() if db > (BRANCHING_DB if path.branches else AGREEMENT_DB[dtype])
    }
    if wrong:
        places = ", ".join(f"{name} ({db:.0f} dB)" for name, db in wrong.items())
        raise BdrisError(f"The device computes wrongly: {subject} in {places}. Use device=cpu, or switch TF32 off.")
    plain, branching = (max(db for path, db in found.values() if path.branches == kind) for kind in (False, True))
    return (
        f"The device computes correctly on {len(found)} paths, with up to {TRIALS * copies:,} trials in a call: "
        f"{subject} by at most {plain:.0f} dB, and by {branching:.0f} dB where a run stops or chooses."
    )


def paths() -> dict[str, Path]:
    sparse = replace(LINK, channel=Geometric())
    known = replace(sparse, batch_size=64, split="train")[0]
    gaussian, mixture = GaussianPrior(), MixturePrior(2, rank=4)
    gaussian.fit(known.H[:48], known.H[48:])
    mixture.fit(known.G[:, 0], known.G[:, 1])
    hard = replace(LINK, system=replace(SYSTEM, K=7), stream_gains_db=[0, -20], snr_db=40)
    circuit = replace(LINK, design="tree", hardware=Impairments(coupling=0.2, amplitude_loss=0.1).hardware(SYSTEM.N))
    return {
        "Tucker": Path(_receiving(Tucker(layers=5, ridge=1)), replace(LINK, design="random")),
        "Tucker's shortcut": Path(_receiving(Tucker(tol=0, max_sweeps=5))),
        "Tucker to convergence": Path(_receiving(Tucker()), branches=True),
        "the rescue": Path(_receiving(Tucker()), hard, branches=True, light=True),
        "Pakron": Path(_receiving(Pakron(layers=5))),
        "Hybrid": Path(_receiving(Hybrid()), branches=True),
        "GaussNewton": Path(_receiving(GaussNewton(layers=3))),
        "ClosedForm": Path(_receiving(ClosedForm())),
        "calibration": Path(_receiving(Tucker(layers=3)), replace(LINK, cal_blocks=4)),
        "a reciprocal design": Path(_receiving(Tucker(layers=3)), replace(LINK, design="reciprocal")),
        "fresh symbols": Path(_receiving(Tucker(layers=3)), replace(LINK, system=replace(SYSTEM, fresh_symbols=True))),
        "a circuit with known hardware": Path(_receiving(Tucker(layers=3)), circuit),
        "decisions": Path(_receiving(Tucker(decide=True, modulation="16qam")), branches=True),
        "fitted priors": Path(_receiving(Tucker(layers=3, priors={"H": gaussian, "G": mixture})), sparse, True),
        "a sparse prior": Path(_receiving(Tucker(layers=3, priors={"G": SparsePrior()})), sparse, True),
        "the bound": Path(lambda b: crb(b.H, b.G, b.X, b.design, b.noise_var)),
        "likelihood ratios": Path(lambda b: llr(Tucker(layers=8)(*b[:4]), b.design, "16qam")),
        "steering": Path(lambda b: rate(b.H, b.G[:, 0], steer(b.H, b.G[:, 0], 2, 1.0), 1.0), branches=True),
        "water filling": Path(lambda b: rate(b.H, b.G[:, 0], b.design.S, 1.0, water_filling=True)),
        "the pilot-assisted baselines": Path(_with_pilots),
        "the simulator": Path(_simulated),
        "a training step": Path(_gradient, light=True),
    }


def _difference(name: str, path: Path, device: torch.device, dtype: torch.dtype, copies: int) -> float:
    """In dB of the reference, for the copy that differs most."""
    batch, copies = path.link[0], min(copies, 8) if path.light else copies
    repeated: Any = torch.arange(TRIALS).repeat(copies)
    reference = path.run(batch).reshape(TRIALS, -1)
    try:
        there = path.run(batch.select(repeated).to(device, dtype))
    except RuntimeError as error:
        cause = str(error).splitlines()[0][:200]
        raise BdrisError(
            f"The device cannot run {name} ({cause}). Use device=cpu, or another build of PyTorch."
        ) from error
    errors = (there.to("cpu", reference.dtype).reshape(copies, TRIALS, -1) - reference).abs().square().sum(-1)
    errors = (errors / reference.abs().square().sum(-1)).nan_to_num(1)
    return float(
        10 * errors.quantile(0.75 if path.branches else 1, dim=1, interpolation="lower").max().clamp_min(1e-32).log10()
    )


def _receiving(receiver: nn.Module) -> Callable[[Batch], Tensor]:
    def run(batch: Batch) -> Tensor:
        estimate = copy.deepcopy(receiver).to(batch.Y.device)(*batch[:4])
        return cascade(estimate.H, estimate.G, batch.design)

    return run


def _with_pilots(batch: Batch) -> Tensor:
    training = pilot_training(SYSTEM).to(batch.Y)
    Y = pilot_signal(batch.H, batch.G[:, 0], training)
    return torch.cat([receiver(Y, training).composite for receiver in (RankOneFit(), Btals(layers=2))], dim=1)


def _simulated(like: Batch) -> Tensor:
    """One, plus how far a noiseless signal drawn on the device is from the model's equation on the CPU."""
    there = replace(LINK, batch_size=len(like.Y), snr_db=float("inf"), device=like.Y.device, dtype=like.Y.dtype)
    drawn = there[0].to("cpu", torch.complex128)
    return 1 + (energy(drawn.Y - received(drawn.H, drawn.G, drawn.X, drawn.design), 4) / energy(drawn.Y, 4)).sqrt()


def _gradient(batch: Batch) -> Tensor:
    """Of the mean NMSE, to all that a receiver and a design can learn; the same for every trial."""
    receiver = Tucker(layers=3, ridge=1, learn=LEARNABLE, modulation="16qam")
    parts = nn.ModuleList([receiver, LearnedDesign(LINK.fixed_design)]).to(batch.Y.device, batch.noise_var.dtype)
    noise = batch.Y - received(batch.H, batch.G, batch.X, batch.design)
    with torch.enable_grad():
        design = parts[1](batch.Y)
        estimate = receiver(received(batch.H, batch.G, batch.X, design) + noise, design, None, batch.noise_var)
        gradients = torch.autograd.grad(cascade_nmse(estimate, batch, design).mean(), list(parts.parameters()))
    return torch.cat([gradient.flatten() for gradient in gradients]).expand(len(batch.Y), -1)
