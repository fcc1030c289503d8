"""The computations that `bdris check` runs on a device. A new kind of computation is one entry of `paths`."""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from bdris_torch.algebra import energy
from bdris_torch.analysis.beamforming import rate, steer
from bdris_torch.analysis.bound import crb
from bdris_torch.analysis.metrics import cascade_nmse
from bdris_torch.analysis.soft import llr
from bdris_torch.experiments.training.design import LearnedDesign
from bdris_torch.priors.gaussian import GaussianPrior
from bdris_torch.priors.mixture import MixturePrior
from bdris_torch.priors.sparse import SparsePrior
from bdris_torch.receivers.closed_form import ClosedForm
from bdris_torch.receivers.data_aided import DataAided
from bdris_torch.receivers.gauss_newton import GaussNewton
from bdris_torch.receivers.hybrid import Hybrid
from bdris_torch.receivers.pakron import Pakron
from bdris_torch.receivers.pilot_assisted import Btals, RankOneFit, pilot_signal
from bdris_torch.receivers.tucker import Tucker
from bdris_torch.solvers.tuning import LEARNABLE
from bdris_torch.system.channels import Geometric
from bdris_torch.system.dimensions import System
from bdris_torch.system.impairments import Impairments
from bdris_torch.system.pilots import pilot_training
from bdris_torch.system.signal import cascade, received
from bdris_torch.system.simulator import Batch, Simulator

TRIALS = 8
SYSTEM = System(N=8, Q=2, K=24, modulation="16qam")
LINK = Simulator(SYSTEM, "random_fixed", snr_db=20, batch_size=TRIALS, dtype=torch.complex128)


@dataclass(frozen=True)
class Path:
    """One computation of the library.

    Attributes:
        run: gives a tensor for each trial of a batch, (trials, ...), on the batch's device.
        link: where its trials come from.
        branches: whether it stops or chooses by thresholds, so that rounding may send a single trial another way.
            Three quarters of its trials must then agree, and only to `BRANCHING_DB`.
        costly: whether it gets only `FEW_COPIES` of each trial.
    """

    run: Callable[[Batch], Tensor]
    link: Simulator = LINK
    branches: bool = False
    costly: bool = False


def paths() -> dict[str, Path]:
    """Every kind of computation that the library does, by the name that the report gives it."""
    sparse = replace(LINK, channel=Geometric())
    hard = replace(LINK, system=replace(SYSTEM, K=7), stream_gains_db=[0, -20], snr_db=40)
    fresh = replace(LINK, system=replace(SYSTEM, fresh_symbols=True))
    blocks = replace(LINK, system=replace(SYSTEM, fresh_symbols="block", modulation="qpsk"))
    hardware = Impairments(coupling=0.2, amplitude_loss=0.1).hardware(SYSTEM.N)
    circuit = replace(LINK, design="tree", hardware=hardware)

    known = replace(sparse, batch_size=64, split="train")[0]
    gaussian = GaussianPrior().fit(known.H[:48], known.H[48:])
    mixture = MixturePrior(2, rank=4).fit(known.G[:, 0], known.G[:, 1])
    with_fitted_priors = Tucker(layers=3, priors={"H": gaussian, "G": mixture})
    with_sparse_prior = Tucker(layers=3, priors={"G": SparsePrior()})

    return {
        "Tucker": Path(_receiving(Tucker(layers=5, ridge=1)), replace(LINK, design="random")),
        "Tucker's inexact solves": Path(_receiving(Tucker(tol=0, max_sweeps=5))),
        "Tucker to convergence": Path(_receiving(Tucker()), branches=True),
        "the rescue": Path(_receiving(Tucker()), hard, branches=True, costly=True),
        "Pakron": Path(_receiving(Pakron(layers=5))),
        "Hybrid": Path(_receiving(Hybrid()), branches=True),
        "GaussNewton": Path(_receiving(GaussNewton(layers=3))),
        "ClosedForm": Path(_receiving(ClosedForm())),
        "calibration": Path(_receiving(Tucker(layers=3)), replace(LINK, cal_blocks=4)),
        "a reciprocal design": Path(_receiving(Tucker(layers=3)), replace(LINK, design="reciprocal")),
        "fresh symbols": Path(_receiving(Tucker(layers=3)), fresh),
        "DataAided": Path(_receiving(DataAided(modulation="qpsk", layers=2, detector="ep")), blocks),
        "a circuit with known hardware": Path(_receiving(Tucker(layers=3)), circuit),
        "decisions": Path(_receiving(Tucker(decide=True, modulation="16qam")), branches=True),
        "fitted priors": Path(_receiving(with_fitted_priors), sparse, branches=True),
        "a sparse prior": Path(_receiving(with_sparse_prior), sparse, branches=True),
        "the bound": Path(_bound),
        "likelihood ratios": Path(_likelihood_ratios),
        "steering": Path(_steered_rate, branches=True),
        "water filling": Path(_capacity),
        "the pilot-assisted baselines": Path(_with_pilots),
        "the simulator": Path(_simulated),
        "a training step": Path(_gradient, costly=True),
    }


def _receiving(receiver: nn.Module) -> Callable[[Batch], Tensor]:
    """The cascaded channels that a receiver estimates. Unlike H and G, they hold no arbitrary scale."""

    def run(batch: Batch) -> Tensor:
        on_device = copy.deepcopy(receiver).to(batch.Y.device)
        estimate = on_device(batch.Y, batch.design, batch.pilots, batch.noise_var)
        return cascade(estimate.H, estimate.G, batch.design)

    return run


def _bound(batch: Batch) -> Tensor:
    return crb(batch.H, batch.G, batch.X, batch.design, batch.noise_var)


def _likelihood_ratios(batch: Batch) -> Tensor:
    estimate = Tucker(layers=8)(batch.Y, batch.design, batch.pilots, batch.noise_var)
    return llr(estimate, batch.design, SYSTEM.modulation)


def _steered_rate(batch: Batch) -> Tensor:
    H, G = batch.H, batch.G[:, 0]
    scattering = steer(H, G, SYSTEM.Q, noise_var=1.0)
    return rate(H, G, scattering, noise_var=1.0)


def _capacity(batch: Batch) -> Tensor:
    return rate(batch.H, batch.G[:, 0], batch.design.S, noise_var=1.0, water_filling=True)


def _with_pilots(batch: Batch) -> Tensor:
    training = pilot_training(SYSTEM).to(batch.Y)
    Y = pilot_signal(batch.H, batch.G[:, 0], training)
    estimates = [receiver(Y, training).composite for receiver in (RankOneFit(), Btals(layers=2))]
    return torch.cat(estimates, dim=1)


def _simulated(like: Batch) -> Tensor:
    """One, plus how far a noiseless signal drawn on the device is from the model's equation on the CPU."""
    link = replace(LINK, batch_size=len(like.Y), snr_db=math.inf, device=like.Y.device, dtype=like.Y.dtype)
    drawn = link[0].to("cpu", torch.complex128)
    expected = received(drawn.H, drawn.G, drawn.X, drawn.design)
    return 1 + (energy(drawn.Y - expected, 4) / energy(drawn.Y, 4)).sqrt()


def _gradient(batch: Batch) -> Tensor:
    """The gradient of the mean NMSE to all that a receiver and a design can learn, repeated for every trial."""
    receiver = Tucker(layers=3, ridge=1, learn=LEARNABLE, modulation=SYSTEM.modulation)
    learned_design = LearnedDesign(LINK.fixed_design)
    both = nn.ModuleList([receiver, learned_design]).to(batch.Y.device, batch.noise_var.dtype)
    noise = batch.Y - received(batch.H, batch.G, batch.X, batch.design)
    with torch.enable_grad():
        design = learned_design(batch.Y)
        Y = received(batch.H, batch.G, batch.X, design) + noise
        estimate = receiver(Y, design, None, batch.noise_var)
        loss = cascade_nmse(estimate, batch, design).mean()
        gradients = torch.autograd.grad(loss, list(both.parameters()))
    joined = torch.cat([gradient.flatten() for gradient in gradients])
    return joined.expand(len(batch.Y), -1)
