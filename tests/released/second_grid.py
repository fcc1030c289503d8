"""What release 0.2.0 added: every kind of prior under every kind of design. It uses released names only.

`second_outputs.npz` holds what that release (commit ee69f5a) gave, and the weights of the priors that it fitted. It was
written by `python -m tests.released.second_grid FILE` with that release on the path, and is never regenerated.
"""

import sys
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import torch

import bdris_torch as bd
from tests.released.grid import EVERYTHING, SYSTEM, covariance

STORED = Path(__file__).with_name("second_outputs.npz")
FRESH = replace(SYSTEM, fresh_symbols=True)
SITE = bd.Geometric(paths=2)
UNFITTED = {
    "whole": bd.GaussianPrior,
    "low rank": lambda: bd.GaussianPrior(rank=3, trainable=True),
    "kronecker": lambda: bd.GaussianPrior(kronecker=True),
    "mixture": lambda: bd.MixturePrior(2, rank=3),
    "sparse": lambda: bd.SparsePrior(2, trainable=True),
}
WEIGHTS = {} if __name__ == "__main__" else np.load(STORED)


class Shrink(torch.nn.Module):
    def forward(self, estimate, variance):
        power = (estimate * estimate.conj()).real
        return estimate * (power / (power + variance + 0.1))


def fitted(kind, place):
    """The prior as that release fitted it."""
    prior, prefix = UNFITTED[kind](), f"weights/{kind}/{place}/"
    prior.load_state_dict({k.removeprefix(prefix): torch.tensor(WEIGHTS[k]) for k in WEIGHTS if k.startswith(prefix)})
    return prior


def both(kind):
    return {place: fitted(kind, place) for place in "HG"}


def taught(receiver):
    """With every parameter away from zero, and no two alike."""
    for number, parameter in enumerate(receiver.double().parameters()):
        parameter.data.copy_(0.3 * (torch.arange(parameter.numel()) * 1.7 + number).sin().view(parameter.shape))
    return receiver


def unfolded(make=bd.Tucker, learn=EVERYTHING, **options):
    return taught(make(layers=3, ridge=1, learn=learn, modulation="8psk", **options))


ANYWHERE = {
    "tucker": lambda: bd.Tucker(layers=3),
    "learned": unfolded,
    "gauss-newton": lambda: bd.GaussNewton(layers=2),
    "networks": lambda: unfolded(priors=dict.fromkeys(["H", "G", "X", "cascade"], Shrink())),
    "network by layer": lambda: bd.Tucker(
        layers=3, priors={"X": [Shrink(), Shrink(), None], "G": [None, Shrink(), None]}
    ),
    "neural": lambda: unfolded(learn=(), priors={"G": "neural", "cascade": {"name": "neural", "elements": 4}}),
    "decide": lambda: unfolded(decide=True, priors={"G": Shrink()}),
    **{kind: lambda kind=kind: bd.Tucker(layers=3, priors=both(kind)) for kind in UNFITTED},
    "priors, learned": lambda: unfolded(priors=both("low rank") | {"cascade": Shrink()}),
    "priors, decide": lambda: unfolded(decide=True, priors=both("whole")),
    "priors, exact": lambda: bd.Tucker(layers=2, exact=True, priors=both("kronecker")),
    "mixture, exact": lambda: bd.Tucker(layers=2, exact=True, priors=both("mixture")),
    "prior of H": lambda: unfolded(priors={"H": fitted("kronecker", "H")}),
    "prior by layer": lambda: bd.Tucker(layers=3, ridge=1, priors={"G": [None, fitted("whole", "G"), None]}),
    "covariance": lambda: bd.CovarianceTucker(covariance(12), covariance(8), layers=2),
}
PAPERS_FORM = {
    "pakron, networks": lambda: unfolded(bd.Pakron, priors=dict.fromkeys(["G", "X", "cascade"], Shrink())),
    "hybrid, priors": lambda: bd.Hybrid(layers=2, priors=both("whole"), decide=True, modulation="8psk"),
    "closed form": bd.ClosedForm,
}
PAPERS_LINKS = {
    "random": {},
    "orthogonal, two pilots": {"system": replace(SYSTEM, pilot_rows=2), "design": "dft"},
    "calibrated": {"design": "random_fixed", "cal_blocks": 3},
    "symmetric": {"design": "symmetric_chirp"},
}
LINKS = PAPERS_LINKS | {
    "reciprocal": {"design": "reciprocal"},
    "tree": {"system": replace(SYSTEM, Q=1), "design": "tree"},
    "symmetric, calibrated": {"design": "symmetric_random", "cal_blocks": 3},
    "coupled": {"design": "random_fixed", "hardware": bd.Impairments(coupling=0.2, amplitude_loss=0.1).hardware(4)},
    "fresh": {"system": FRESH, "design": "chirp"},
    "fresh, reciprocal, two pilots": {"system": replace(FRESH, pilot_rows=2), "design": "reciprocal"},
    "fresh, calibrated": {"system": FRESH, "design": "random_fixed", "cal_blocks": 3},
}
CASES = [(r, link) for r in ANYWHERE for link in LINKS] + [(r, link) for r in PAPERS_FORM for link in PAPERS_LINKS]
GRADIENTS = [(r, link) for r in ("networks", "priors, learned") for link in ("random", "tree", "fresh")]
CONVERGED = {
    "reciprocal": (bd.Tucker, {"design": "reciprocal"}),
    "tree": (bd.Tucker, {"design": "tree"}),
    "fresh": (bd.Tucker, {"system": bd.System(fresh_symbols=True)}),
    "two pilots": (bd.Tucker, {"system": bd.System(M_T=4, K=64, T=6, pilot_rows=2)}),
    "few blocks": (bd.Tucker, {"system": bd.System(K=16), "design": "chirp", "channel": bd.Geometric()}),
    "decide": (lambda: bd.Tucker(decide=True, modulation="8psk"), {"system": bd.System(modulation="8psk")}),
    "network": (lambda: bd.Tucker(priors={"G": Shrink()}), {"batch_size": 8}),
    "mixture": (lambda: bd.Tucker(priors=both("mixture")), {"system": SYSTEM, "channel": SITE, "S0": "random"}),
    "gauss-newton": (bd.GaussNewton, {"design": "reciprocal", "batch_size": 8}),
}


@cache
def batch_of(link):
    options = {"system": SYSTEM, "channel": SITE, "S0": "random", "snr_db": 15, "batch_size": 1}
    return bd.Simulator(**options | LINKS[link], dtype=torch.complex128)[0]


@torch.no_grad()
def fixed_depth(receiver, link):
    """Every field of the estimate in a line: with the noise variance given, and then without it."""
    b, made = batch_of(link), (ANYWHERE | PAPERS_FORM)[receiver]()
    estimates = made(*b[:4]), made(*b[:3])
    names = ["H", "G", "X", "iterations", "converged", "failed", "residual", "noise_var", "bad_fit"]
    parts = [getattr(estimate, name) for estimate in estimates for name in names]
    parts.append(bd.llr(estimates[0], b.design, "8psk", pilot_rows=len(b.pilots))[..., 0, :])
    return torch.cat([x.flatten() for x in parts]).numpy()


def gradient(receiver, link):
    """Of the NMSE, with respect to all parameters and to some of Y."""
    b, made = batch_of(link), ANYWHERE[receiver]()
    Y = b.Y.clone().requires_grad_()
    loss = bd.cascade_nmse(made(Y, *b[1:4]), b, b.design).sum()
    of_Y, *others = torch.autograd.grad(loss, [Y, *made.parameters()])
    return torch.cat([x.flatten() for x in (of_Y[:, 0, 0], *others)]).numpy()


def bound(link):
    b = batch_of(link)
    return bd.crb(b.H, b.G, b.X, b.design, b.noise_var, pilot_rows=len(b.pilots)).numpy()


def converged(name):
    """The cascade NMSE in dB at 15 dB."""
    make, link = CONVERGED[name]
    b = bd.Simulator(**{"batch_size": 30, "snr_db": 15} | link)[0]
    return float(10 * bd.cascade_nmse(make()(*b[:4]), b, b.design).mean().log10())


if __name__ == "__main__":
    known = bd.Simulator(SYSTEM, channel=SITE, batch_size=300, split="train")[0]
    for kind, make in UNFITTED.items():
        for place, samples in (("H", known.H), ("G", known.G)):
            WEIGHTS |= {f"weights/{kind}/{place}/{k}": x.numpy() for k, x in make().fit(samples).state_dict().items()}
    outputs = {f"{receiver}/{link}": fixed_depth(receiver, link) for receiver, link in CASES}
    outputs |= {f"gradient/{receiver}/{link}": gradient(receiver, link) for receiver, link in GRADIENTS}
    outputs |= {f"bound/{link}": bound(link) for link in LINKS}
    outputs |= {f"converged/{name}": converged(name) for name in CONVERGED}
    np.savez_compressed(sys.argv[1], **WEIGHTS, **outputs)
