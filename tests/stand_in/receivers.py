"""The receivers that the tests run on a device. A new receiver or a new kind of link needs one line here."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import torch
from torch.utils._python_dispatch import _disable_current_modes

import bdris_torch as bd
from tests.literal import SMALL, draw

EVERYTHING = ("step", "momentum", "ridge", "decisions", "start")
FRESH = replace(SMALL, fresh_symbols=True)
BLOCKS = replace(SMALL, fresh_symbols="block", modulation="qpsk")
TWO_PILOTS = replace(SMALL, pilot_rows=2)
BAND = replace(SMALL, subcarriers=4, spacing_hz=1e6)
HARDWARE = bd.Impairments(amplitude_loss=0.1, coupling=0.1).hardware(SMALL.N)


@dataclass
class Case:
    """A way to make a receiver, and the keywords of `draw` for a link that suits it."""

    make: Callable
    link: dict = field(default_factory=dict)

    def receiver(self, device="cpu", checks=True):
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(0)
            receiver = self.make()
        receiver.checks = checks
        return receiver.to(device)

    def batch(self, device="cpu", seed=0):
        """Drawn on the CPU, so that every device gets the same trials."""
        link = {"design": "random_fixed", "seed": seed} | self.link
        with _disable_current_modes():
            batch = draw(**link)
        return batch.to(device)

    def on_the_cpu(self, seed=0, checks=True, arguments=4):
        """The estimate to compare with, from the first so many of Y, the design, the pilots and the noise variance."""
        with _disable_current_modes():  # the stand-in would look at every operation
            return self.receiver(checks=checks)(*self.batch(seed=seed)[:arguments])


class Shrink(torch.nn.Module):
    """A user's own network."""

    def __init__(self):
        super().__init__()
        self.layer = torch.nn.Linear(1, 1, dtype=torch.float64)

    def forward(self, estimate, variance):
        gain = self.layer(estimate.abs().unsqueeze(-1).to(self.layer.weight)).squeeze(-1)
        return estimate * (1 + 0.01 * gain.to(estimate.real))


class HalfStep(torch.nn.Module):
    """A user's own update."""

    def forward(self, equations):
        return (equations.value + equations.solve()) / 2


def fitted_priors():
    """A Gaussian for H and a mixture for G."""
    known = draw(channel=bd.Geometric(), trials=24, split="train")
    gaussian = bd.GaussianPrior().fit(known.H[:16], known.H[16:])
    mixture = bd.MixturePrior(2, rank=2).fit(known.G[:, 0], known.G[:, 1])
    return {"H": gaussian, "G": mixture}


PRIORS = fitted_priors()
ONE_USER = bd.MixturePrior(2, rank=2).fit(draw(channel=bd.Geometric(), trials=24, split="train").G[..., :1])
SPARSE = {"channel": bd.Geometric()}

TESTBED = {"direct_link": bd.DirectLink(off_blocks=0), "offsets": bd.FrequencyOffsets(largest=2)}
LARGE = {"system": bd.System(N=128, M_T=4, M_R=6, K=32, T=5, Q=64), "design": "reciprocal", "trials": 2}
FIXED_DEPTH = {
    "tucker": Case(lambda: bd.Tucker(layers=2)),
    "a design for each trial": Case(lambda: bd.Tucker(layers=2), {"design": "random"}),
    "an orthogonal design": Case(lambda: bd.Tucker(layers=2), {"design": "dft"}),
    "calibration": Case(lambda: bd.Tucker(layers=2), {"system": TWO_PILOTS, "cal_blocks": 2}),
    "a reciprocal design": Case(lambda: bd.Tucker(layers=2), {"design": "reciprocal"}),
    "any matrix": Case(lambda: bd.Tucker(layers=2), {"design": "tree", "hardware": HARDWARE}),
    "fresh symbols": Case(lambda: bd.Tucker(layers=2), {"system": FRESH}),
    "a random start": Case(lambda: bd.Tucker(layers=2, start="random")),
    "decisions": Case(lambda: bd.Tucker(layers=1, decide=True)),
    "learned tucker": Case(lambda: bd.Tucker(layers=2, ridge=1, learn=EVERYTHING)),
    "learned pakron": Case(lambda: bd.Pakron(layers=2, ridge=1, learn=EVERYTHING)),
    "hybrid": Case(lambda: bd.Hybrid(layers=2)),
    "closed form": Case(bd.ClosedForm),
    "gauss-newton": Case(lambda: bd.GaussNewton(layers=2)),
    "gauss-newton, any matrix": Case(lambda: bd.GaussNewton(layers=1), {"system": FRESH, "design": "symmetric_random"}),
    "covariances": Case(lambda: bd.CovarianceTucker(torch.eye(18), torch.eye(12), layers=2)),
    "fitted priors": Case(lambda: bd.Tucker(layers=2, priors=copy.deepcopy(PRIORS)), SPARSE),
    "a sparse prior": Case(lambda: bd.Tucker(layers=1, priors={"G": bd.SparsePrior(1)}), SPARSE),
    "a prior for each user": Case(lambda: bd.Tucker(layers=1, priors={"G": copy.deepcopy(ONE_USER)}), SPARSE),
    "the neural prior": Case(lambda: bd.Tucker(layers=1, priors={"G": "neural"}), SPARSE),
    "inexact solves": Case(lambda: bd.Tucker(layers=2, updates={"H": "iterative", "G": "iterative"})),
    "a large link": Case(lambda: bd.Tucker(layers=1, updates={"H": "iterative", "G": "iterative"}), LARGE),
    "an own update": Case(lambda: bd.Tucker(layers=2, updates={"G": HalfStep()})),
    "a direct path": Case(lambda: bd.Tucker(layers=2, direct=True), TESTBED | {"offsets": None}),
    "a direct path and offsets": Case(lambda: bd.Tucker(layers=1, direct=True, offsets=True), TESTBED),
    "data aided": Case(lambda: bd.DataAided(modulation="qpsk", layers=1, start_layers=1), {"system": BLOCKS}),
    "learned data aided": Case(
        lambda: bd.DataAided(modulation="4qam", layers=1, start_layers=0, detector="ep", learn=["step", "sharpness"]),
        {"system": replace(BLOCKS, modulation="4qam")},
    ),
    "data aided, any link": Case(
        lambda: bd.DataAided(modulation="qpsk", layers=1, start_layers=1, direct=True, offsets=True), {"system": BLOCKS}
    ),
    "subcarriers": Case(lambda: bd.Wideband(bd.Tucker(layers=1, ridge=1), rounds=1, window=3), {"system": BAND}),
    "an own network": Case(lambda: bd.Tucker(layers=2, priors={"G": Shrink()})),
}

HARD = {"system": bd.System(N=4, Q=2, K=4, M_R=3), "stream_gains_db": [0, -20], "snr_db": 40, "trials": 4}
TO_CONVERGENCE = {
    "tucker to convergence": Case(bd.Tucker),
    "a testbed to convergence": Case(lambda: bd.GaussNewton(direct=True, offsets=True), TESTBED),
    "the rescue": Case(bd.Tucker, HARD),
    "pakron to convergence": Case(bd.Pakron, {"system": replace(SMALL, K=24)}),
    "hybrid to convergence": Case(bd.Hybrid, {"design": "random", "cal_blocks": 2}),
    "gauss-newton to convergence": Case(bd.GaussNewton),
    "any matrix to convergence": Case(bd.Tucker, {"design": "tree"}),
    "decisions to convergence": Case(lambda: bd.Tucker(decide=True)),
    "data aided to convergence": Case(lambda: bd.DataAided(modulation="qpsk"), {"system": BLOCKS}),
    "subcarriers of blocks to convergence": Case(
        lambda: bd.Wideband(bd.DataAided(modulation="qpsk"), rounds=1),
        {"system": replace(BLOCKS, subcarriers=2, spacing_hz=1e6)},
    ),
    "priors to convergence": Case(lambda: bd.Tucker(priors=copy.deepcopy(PRIORS)), SPARSE),
}
