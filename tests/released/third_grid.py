"""What release 0.3.0 added: own updates, a direct path, offsets, new symbols in every block, subcarriers and motion.

It uses released names only. `third_outputs.npz` holds what that release gave. It was written by
`python -m tests.released.third_grid FILE` with that release on the path, and is never regenerated.
"""

import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch

import bdris_torch as bd
from tests.released.grid import taught

STORED = Path(__file__).with_name("third_outputs.npz")
SYSTEM = bd.System(N=4, M_R=3, M_T=2, I=2, K=14, T=4, Q=2, modulation="qpsk", users=2)
BLOCKS = replace(SYSTEM, fresh_symbols="block")
BAND = {"subcarriers": 3, "spacing_hz": 1e6}
BOTH = {"direct": True, "offsets": True}
TESTBED = {"direct_link": bd.DirectLink(off_blocks=0), "offsets": bd.FrequencyOffsets(largest=1)}
OF_THE_CHANNELS = ["step", "ridge", "momentum"]


class HalfWay(torch.nn.Module):
    def forward(self, equations):
        descent = equations.rhs - equations.apply(equations.value)
        return (equations.value + equations.solve()) / 2 + 1e-3 * descent / (1 + equations.noise_var.mean())


def data_aided(**options):
    return taught(bd.DataAided(modulation="qpsk", layers=2, learn=[*OF_THE_CHANNELS, "noise", "sharpness"], **options))


CASES = {
    "own updates": (lambda: bd.Tucker(layers=2, updates=dict.fromkeys("HXG", HalfWay())), {}),
    "iterative": (lambda: bd.Tucker(layers=3, updates=dict.fromkeys("HXG", "iterative")), {}),
    "testbed": (lambda: taught(bd.Tucker(layers=2, ridge=1, learn=OF_THE_CHANNELS, **BOTH)), TESTBED),
    "testbed, reciprocal": (lambda: bd.GaussNewton(layers=2, **BOTH), TESTBED | {"design": "reciprocal"}),
    "exact sum": (lambda: data_aided(detector="exact"), {"system": BLOCKS}),
    "expectation propagation": (lambda: data_aided(detector="ep", **BOTH), TESTBED | {"system": BLOCKS}),
    "wideband": (lambda: bd.Wideband(bd.Tucker(layers=2, ridge=1)), {"system": replace(SYSTEM, **BAND)}),
    "wideband, blocks": (lambda: bd.Wideband(data_aided(), rounds=1), {"system": replace(BLOCKS, **BAND)}),
}


def simulator(**changes):
    usual = {"system": SYSTEM, "design": "random_fixed", "snr_db": 10, "batch_size": 1, "dtype": torch.complex128}
    return bd.Simulator(**usual | changes)


@torch.no_grad()
def fixed_depth(name):
    """The estimate in a line: with the noise variance given, and then without it."""
    make, link = CASES[name]
    b, receiver = simulator(**link)[0], make()
    parts = []
    for estimate in (receiver(*b[:4]), receiver(*b[:3])):
        parts += [bd.cascade(estimate.H, estimate.G, b.design), estimate.X, estimate.residual, estimate.noise_var]
        parts += [x for x in (estimate.D, estimate.offsets) if x is not None]
        parts.append(bd.llr(estimate, b.design, "qpsk")[..., 0, 0, :])
    return torch.cat([x.flatten() for x in parts]).numpy()


def tracked():
    """The cascade NMSE in dB of each of a few frames."""
    link = simulator(system=replace(SYSTEM, I=1), design="dft", channel=bd.Rayleigh(doppler=0.02), batch_size=10)
    state, errors = None, []
    for frame in range(4):
        b = link.draw(0, frame=frame)
        estimate, state = bd.Tracker()(*b[:4], state=state)
        errors.append(float(10 * bd.cascade_nmse(estimate, b, b.design).mean().log10()))
    return np.array(errors)


if __name__ == "__main__":
    np.savez_compressed(sys.argv[1], tracked=tracked(), **{name: fixed_depth(name) for name in CASES})
