"""A grid of receivers, designs and options, and what each gives. It uses released names only.

`outputs.npz` holds what release 0.1.0 (commit efd66b6) gave. It was written by `python -m tests.released.grid FILE`
with that release on the path, and is never regenerated.
"""

import sys
from dataclasses import replace
from functools import cache

import numpy as np
import torch

import bdris_torch as bd

SYSTEM = bd.System(N=4, M_R=3, M_T=2, I=2, K=11, T=5, Q=2, modulation="8psk")
EVERYTHING = ("step", "ridge", "momentum", "decisions", "start")


def taught(receiver):
    """With every learned value away from zero, and no two alike."""
    for number, parameter in enumerate(receiver.double().requires_grad_(False).parameters()):
        parameter.copy_(0.3 * (torch.arange(parameter.numel()) * 1.7 + number).sin().view(parameter.shape))
    return receiver


def covariance(side):
    index = torch.arange(side, dtype=torch.float64)
    lag = index[:, None] - index
    return 0.7 ** lag.abs() * (0.4j * lag).exp()


RECEIVERS = {
    "tucker": lambda: bd.Tucker(layers=3),
    "tucker, no sweeps": lambda: bd.Tucker(layers=0),
    "tucker, random start": lambda: bd.Tucker(layers=3, start="random"),
    "tucker, ridge": lambda: bd.Tucker(layers=3, ridge=1.5),
    "tucker, learned": lambda: taught(bd.Tucker(layers=3, ridge=1, learn=EVERYTHING, modulation="8psk")),
    "tucker, shared": lambda: taught(bd.Tucker(layers=2, learn=["step", "ridge", "momentum"], shared=True)),
    "tucker, truncated": lambda: taught(bd.Tucker(layers=3, learn=["step", "decisions"])).truncated(2),
    "pakron": lambda: bd.Pakron(layers=3),
    "pakron, random start": lambda: bd.Pakron(layers=3, start="random", ridge=1),
    "pakron, learned": lambda: taught(bd.Pakron(layers=3, ridge=1, learn=EVERYTHING, modulation="8psk")),
    "hybrid": lambda: bd.Hybrid(layers=2, ridge=1),
    "hybrid, learned": lambda: taught(bd.Hybrid(layers=2, learn=["step", "momentum"])),
    "closed form": bd.ClosedForm,
    "gauss-newton": lambda: bd.GaussNewton(layers=3),
    "covariance": lambda: bd.CovarianceTucker(covariance(12), covariance(8), layers=3),
}
LINKS = {
    "random": {},
    "dft": {"design": "dft", "S0": "dft"},
    "calibrated": {"design": "random_fixed", "cal_blocks": 3},
    "three pilots": {"system": replace(SYSTEM, pilot_rows=3), "design": "chirp"},
    "orthogonal with pilots": {"system": replace(SYSTEM, pilot_rows=2), "design": "dft"},
    "geometric, impaired": {"channel": bd.Geometric(), "impairments": bd.Impairments(phase_bits=4, coupling=0.1)},
}
CALLS = ("plain", "noise given", "started")
CONVERGED = {
    "tucker": (bd.Tucker, {}),
    "tucker, dft": (bd.Tucker, {"design": "dft"}),
    "tucker, calibrated": (bd.Tucker, {"design": "dft", "cal_blocks": 4}),
    "tucker, paper": (lambda: bd.Tucker(exact=True, start="random"), {}),
    "tucker, ridge": (lambda: bd.Tucker(ridge=1), {"system": bd.System(K=16), "design": "chirp"}),
    "pakron": (bd.Pakron, {}),
    "hybrid": (bd.Hybrid, {}),
    "gauss-newton": (bd.GaussNewton, {}),
    "covariance": (lambda: bd.CovarianceTucker(covariance(64), covariance(32)), {"batch_size": 16}),
}


@cache
def batch_of(link):
    options = {"system": SYSTEM, "S0": "random", "snr_db": 12, "batch_size": 2, "dtype": torch.complex128}
    return bd.Simulator(**options | LINKS[link])[0]


def fixed_depth(receiver, link):
    """One row for each way to call it: H, G, X, the sweeps, the residual and the noise variance, in a line."""
    b, rows = batch_of(link), []
    for call in CALLS:
        options = {"noise given": {"noise_var": b.noise_var}, "started": {"initial": (b.H + 0.3, b.G - 0.2j, b.X)}}
        e = RECEIVERS[receiver]()(b.Y, b.design, b.pilots, **options.get(call, {}))
        rows.append(torch.cat([x.flatten() for x in (e.H, e.G, e.X, e.iterations, e.failed, e.residual, e.noise_var)]))
    return torch.stack(rows).numpy()


def analysis(link):
    """The simulator's draw, the bound, the likelihood ratios and PAKRON's printed second stage, in a line."""
    b = batch_of(link)
    rows, estimate = len(b.pilots), bd.Tucker(layers=20)(b.Y, b.design, b.pilots)
    known_row = (b.X[:, 0, :, None] * (b.H @ b.design.S)[:, None, 0]).flatten(1)
    parts = (
        b.Y[:, :, -1],
        bd.crb(b.H, b.G, b.X, b.design, b.noise_var, pilot_rows=rows),
        bd.llr(estimate, b.design, "8psk", pilot_rows=rows),
        bd.Pakron(layers=3)(b.Y, b.design, b.pilots, omega_row=known_row).G,
    )
    return torch.cat([x.flatten() for x in parts]).numpy()


def converged(name):
    """The cascade NMSE in dB at 5 and at 20 dB."""
    make, link = CONVERGED[name]
    batches = (bd.Simulator(**{"batch_size": 60, "snr_db": snr_db} | link)[0] for snr_db in (5, 20))
    return [float(10 * bd.cascade_nmse(make()(*b[:4]), b, b.design.S).mean().log10()) for b in batches]


def shipped_model():
    receiver, design = bd.load("rayleigh-k16")
    b = bd.Simulator(bd.System(K=16), design, batch_size=2, dtype=torch.complex128)[0]
    estimate = receiver(*b[:4])
    return torch.cat([x.flatten() for x in (estimate.H, estimate.G, estimate.X)]).numpy()


if __name__ == "__main__":
    outputs = {f"{receiver}/{link}": fixed_depth(receiver, link) for receiver in RECEIVERS for link in LINKS}
    outputs |= {f"analysis/{link}": analysis(link) for link in LINKS}
    outputs |= {f"converged/{name}": converged(name) for name in CONVERGED}
    np.savez_compressed(sys.argv[1], model=shipped_model(), **outputs)
