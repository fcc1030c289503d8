"""The computations that `bdris check` runs on a device. A new kind of computation is one entry of `paths`."""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from bdris_torch.algebra import energy
from bdris_torch.analysis.beamforming import rate
from bdris_torch.analysis.bound import crb
from bdris_torch.analysis.metrics import cascade_nmse
from bdris_torch.analysis.soft import llr
from bdris_torch.analysis.steering import steer
from bdris_torch.experiments.evaluation.semi_blind import SemiBlind
from bdris_torch.experiments.evaluation.spans import Draws, Span, first_trials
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
from bdris_torch.receivers.tracker import Tracker
from bdris_torch.receivers.tucker import Tucker
from bdris_torch.receivers.wideband import Wideband
from bdris_torch.solvers.custom import Equations
from bdris_torch.solvers.tuning import LEARNABLE
from bdris_torch.system.channels import Geometric, Rayleigh
from bdris_torch.system.dimensions import System
from bdris_torch.system.direct_link import DirectLink
from bdris_torch.system.impairments import Impairments
from bdris_torch.system.offsets import FrequencyOffsets
from bdris_torch.system.pilots import pilot_training
from bdris_torch.system.signal import cascade, received
from bdris_torch.system.simulator import Batch, Simulator

TRIALS = 8
COPIES = 5000
"""An accelerator gets so many copies of each trial, because some kernels fail only past 32,768 matrices."""
FEW_COPIES = 8
"""For a path whose trials are costly."""
SUBCARRIERS = 4
SYSTEM = System(N=8, Q=2, K=24, modulation="16qam")
LINK = Simulator(SYSTEM, "random_fixed", snr_db=20, batch_size=TRIALS, dtype=torch.complex128)
TESTBED = replace(
    LINK, system=replace(SYSTEM, users=2), direct_link=DirectLink(off_blocks=0), offsets=FrequencyOffsets(largest=2)
)


@dataclass(frozen=True)
class Path:
    """One computation of the library.

    Attributes:
        run: gives a tensor for each trial of a batch, (trials, ...), on the batch's device.
        link: where its trials come from.
        branches: whether it stops or chooses by thresholds, so that rounding may send a single trial another way.
            Three quarters of its trials must then agree, and only to `BRANCHING_DB`.
        copies: how many of each trial an accelerator gets.
    """

    run: Callable[[Batch], Tensor]
    link: Simulator = LINK
    branches: bool = False
    copies: int = COPIES


def paths() -> dict[str, Path]:
    """Every kind of computation that the library does, by the name that the report gives it."""
    return _of_receivers() | _of_links() | _of_priors() | _of_the_rest()


def _of_receivers() -> dict[str, Path]:
    hard = replace(LINK, system=replace(SYSTEM, K=7), stream_gains_db=[0, -20], snr_db=40)
    iterative = Tucker(layers=3, updates={"H": "iterative", "G": "iterative"})
    own_update = Tucker(layers=2, updates={factor: _OwnUpdate() for factor in "HXG"})
    return {
        "Tucker": Path(_receiving(Tucker(layers=5, ridge=1)), replace(LINK, design="random")),
        "Tucker's inexact solves": Path(_receiving(Tucker(tol=0, max_sweeps=5))),
        "Tucker to convergence": Path(_receiving(Tucker()), branches=True),
        "the rescue": Path(_receiving(Tucker()), hard, branches=True, copies=FEW_COPIES),
        "iterative updates": Path(_receiving(iterative)),
        "a user's own update": Path(_receiving(own_update)),
        "decisions": Path(_receiving(Tucker(decide=True, modulation="16qam")), branches=True),
        "Pakron": Path(_receiving(Pakron(layers=5))),
        "Hybrid": Path(_receiving(Hybrid()), branches=True),
        "GaussNewton": Path(_receiving(GaussNewton(layers=3))),
        "ClosedForm": Path(_receiving(ClosedForm())),
    }


def _of_links() -> dict[str, Path]:
    """The links that the paper does not have, each with its receiver."""
    hardware = Impairments(coupling=0.2, amplitude_loss=0.1).hardware(SYSTEM.N)
    circuit = replace(LINK, design="tree", hardware=hardware)
    fresh = replace(LINK, system=replace(SYSTEM, fresh_symbols=True))
    blocks = replace(LINK, system=replace(SYSTEM, fresh_symbols="block", modulation="qpsk"), snr_db=10)
    band = replace(LINK, system=replace(SYSTEM, subcarriers=SUBCARRIERS, spacing_hz=1e6))
    moving = replace(LINK, system=replace(SYSTEM, I=3), channel=Rayleigh(doppler=0.01))
    large = replace(LINK, system=System(N=128, Q=64, M_T=4, M_R=8, K=32, I=1, T=5), design="reciprocal")

    shallow = Tucker(layers=3)
    on_testbed = Tucker(layers=3, direct=True, offsets=True)
    propagating = DataAided(modulation="qpsk", layers=2, detector="ep")
    wideband = Wideband(Tucker(layers=2, ridge=1), rounds=1)
    matrix_free = Tucker(layers=2, updates={"H": "iterative", "G": "iterative"})
    return {
        "calibration": Path(_receiving(shallow), replace(LINK, cal_blocks=4)),
        "a reciprocal design": Path(_receiving(shallow), replace(LINK, design="reciprocal")),
        "a circuit with known hardware": Path(_receiving(shallow), circuit),
        "fresh symbols": Path(_receiving(shallow), fresh),
        "two users, a direct path and offsets": Path(_receiving(on_testbed), TESTBED, branches=True),
        "DataAided": Path(_receiving(propagating), blocks),
        "DataAided to convergence": Path(_receiving(DataAided(modulation="qpsk")), blocks, branches=True),
        "Wideband": Path(_receiving(wideband), band, branches=True, copies=COPIES // SUBCARRIERS),
        "Tracker": Path(_tracked, moving, branches=True),
        "a large link": Path(_receiving(matrix_free), large, copies=FEW_COPIES),
    }


def _of_priors() -> dict[str, Path]:
    sparse = replace(LINK, channel=Geometric())
    two_users = replace(sparse, system=replace(SYSTEM, users=2), user_gains_db=[0, -10])
    known = replace(sparse, batch_size=64, split="train")[0]
    gaussian = GaussianPrior().fit(known.H[:48], known.H[48:])
    mixture = MixturePrior(2, rank=4).fit(known.G[:, 0], known.G[:, 1])
    of_one_user = MixturePrior(2, rank=2).fit(known.G[:, 0, :, :1], known.G[:, 1, :, :1])

    fitted = Tucker(layers=3, priors={"H": gaussian, "G": mixture})
    with_paths = Tucker(layers=3, priors={"G": SparsePrior()})
    for_each_user = Tucker(layers=2, priors={"G": of_one_user})
    return {
        "fitted priors": Path(_receiving(fitted), sparse, branches=True),
        "a sparse prior": Path(_receiving(with_paths), sparse, branches=True),
        "a prior for each user": Path(_receiving(for_each_user), two_users, branches=True),
    }


def _of_the_rest() -> dict[str, Path]:
    return {
        "the bound": Path(_bound),
        "the bound of each user": Path(_bound_of_each_user, TESTBED),
        "likelihood ratios": Path(_likelihood_ratios),
        "steering": Path(_steered_rate, branches=True),
        "water filling": Path(_capacity),
        "the pilot-assisted baselines": Path(_with_pilots),
        "the simulator": Path(_simulated),
        "an evaluation's large calls": Path(_evaluated, copies=FEW_COPIES),
        "a training step": Path(_gradient, copies=FEW_COPIES),
    }


class _OwnUpdate(nn.Module):
    """Half a least-squares step, and then a short one downhill, as a user's module might take them."""

    def forward(self, equations: Equations) -> Tensor:
        half_way = (equations.value + equations.solve()) / 2
        downhill = equations.rhs - equations.apply(half_way)
        return half_way + 1e-4 * downhill


def _receiving(receiver: nn.Module) -> Callable[[Batch], Tensor]:
    """The cascaded channels that a receiver estimates. Unlike H and G, they hold no arbitrary scale."""

    def run(batch: Batch) -> Tensor:
        on_device = copy.deepcopy(receiver).to(batch.Y.device)
        estimate = on_device(batch.Y, batch.design, batch.pilots, batch.noise_var)
        return cascade(estimate.H, estimate.G, batch.design)

    return run


def _tracked(batch: Batch) -> Tensor:
    """The cascaded channel of the last frame, and its prediction for the next. Each frame is one call."""
    tracker, state = Tracker(), None
    for Y in batch.Y.split(1, dim=1):
        estimate, state = tracker(Y, batch.design, batch.pilots, batch.noise_var, state=state)
    assert state is not None
    return torch.cat([cascade(one.H, one.G, batch.design) for one in (estimate, state.predict())], dim=1)


def _bound(batch: Batch) -> Tensor:
    return crb(batch.H, batch.G, batch.X, batch.design, batch.noise_var)


def _bound_of_each_user(batch: Batch) -> Tensor:
    return crb(batch.H, batch.G, batch.X, batch.design, batch.noise_var, D=batch.D, offsets=batch.offsets, users=2)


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


def _evaluated(like: Batch) -> Tensor:
    """One, plus how far each trial's error in a call for two batches is from that in a call for its own."""
    trials = len(like.Y)
    link = replace(LINK, design="random", batch_size=trials // 2, device=like.Y.device, dtype=like.Y.dtype)
    method = SemiBlind("", link, "", Tucker(layers=1))

    def errors(spans: list[Span]) -> Tensor:
        return method.measure(Draws(snr_db=20).batch(link, spans), spans)["nmse_cascade"].sqrt()

    spans = first_trials(trials, link.batch_size)
    apart = torch.cat([errors([span]) for span in spans])
    return 1 + (errors(spans) - apart).abs()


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
