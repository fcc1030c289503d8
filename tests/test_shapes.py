"""The shapes in the annotations, checked while every kind of receiver runs.

The checks are put in as the package is imported, so they need a process of their own.
"""

import subprocess
import sys
from pathlib import Path

import jaxtyping
import pytest
from beartype import beartype

PROGRAM = """
import sys, warnings, jaxtyping, pytest, torch
from tests.test_shapes import check_fields
parts = [f"bdris_torch.{name}" for name in ("fidelity", "priors", "solvers", "receivers")]
with jaxtyping.install_import_hook(parts, "tests.test_shapes.checked"):
    import bdris_torch as bd
    from bdris_torch.fidelity.factors import Factors, reference
    from bdris_torch.solvers.tuning import LEARNABLE
    receivers = [bd.Tucker, bd.Pakron, bd.Hybrid, bd.GaussNewton, bd.ClosedForm, bd.CovarianceTucker, bd.DataAided]
    tracker, state = bd.Tracker(), None
for name in [name for name in sys.modules if name.startswith(tuple(parts))]:
    for kind in vars(sys.modules[name]).values():
        if isinstance(kind, type) and hasattr(kind, "_fields") and kind.__module__ == name:
            check_fields(kind)
warnings.simplefilter("ignore")

with pytest.raises(jaxtyping.TypeCheckError):
    reference(torch.ones(3, 5, 2) + 0j, torch.ones(3, 1, 4) + 0j)
with pytest.raises(AssertionError):
    Factors(*(torch.ones(trials, 2, 2) + 0j for trials in (3, 3, 4)))

sizes = dict(N=6, M_R=3, M_T=2, I=4, K=13, T=5, Q=2)
networks = dict.fromkeys(["G", "X", "cascade"], torch.nn.Identity())
anywhere = [
    bd.Tucker(decide=True),
    bd.Tucker(layers=2, ridge=1, learn=LEARNABLE, priors=networks),
    bd.Tucker(layers=2, priors={"H": bd.GaussianPrior(torch.eye(18)), "G": bd.GaussianPrior(torch.eye(12))}),
    bd.CovarianceTucker(torch.eye(18), torch.eye(12), layers=1),
    bd.GaussNewton(layers=1),
]
papers = [bd.Pakron(layers=2, ridge=1, learn=LEARNABLE, priors=networks), bd.Hybrid(), bd.ClosedForm()]
for system, design, cal_blocks, receivers in [
    (sizes, "random", 0, anywhere + papers),
    (sizes | dict(pilot_rows=2), "dft", 3, anywhere + papers),
    (sizes, "reciprocal", 0, anywhere),
    (sizes | dict(fresh_symbols=True), "random_fixed", 0, anywhere),
    (sizes | dict(K=3), "random", 0, [bd.Tucker()]),
]:
    b = bd.Simulator(bd.System(**system), design, cal_blocks=cal_blocks, snr_db=25, batch_size=7)[0]
    for receiver in receivers:
        estimate = receiver(*b[:3])
    bd.llr(estimate, b.design, "64psk", pilot_rows=len(b.pilots))
assert estimate.rescued.any()

for index, K in ((0, 13), (0, 3), (1, 3)):
    b = bd.Simulator(bd.System(**sizes | dict(K=K)), "symmetric_random", bd.Rayleigh(doppler=0), batch_size=7)[index]
    estimate, state = tracker(*b[:3], state=state)
assert estimate.lost.any()
state.skip().predict()

b = bd.Simulator(bd.System(**sizes, fresh_symbols="block", modulation="16qam"), "tree", snr_db=25, batch_size=7)[0]
estimate = bd.DataAided(modulation="16qam", max_sweeps=3)(*b[:3])
bd.DataAided(modulation="16qam", layers=1, priors=networks)(*b[:3], prior_llr=estimate.llr)
estimate = bd.DataAided(modulation="16qam", layers=1, direct=True, offsets=True, checks=False)(*b[:3])
bd.crb(b.H, b.G, b.X, b.design, b.noise_var, pilot_rows=5, D=estimate.D)
"""


def checked(function):
    """Only the annotations that state a shape; mypy sees to the others."""
    shapes = {name: hint for name, hint in function.__annotations__.items() if "jaxtyping" in repr(hint)}
    function.__annotations__ = shapes
    return beartype(function)


def check_fields(kind):
    """Make a named tuple check its tensors, against each other too."""
    make, hints = kind.__new__, kind.__annotations__
    arrays = {name: hint for name, hint in hints.items() if isinstance(hint, type) and hasattr(hint, "dims")}

    def new(cls, *args, **keywords):
        made = make(cls, *args, **keywords)
        with jaxtyping.jaxtyped("context"):
            for name, hint in arrays.items():
                assert isinstance(getattr(made, name), hint), (kind, name, getattr(made, name).shape)
        return made

    kind.__new__ = new


@pytest.mark.slow
def test_every_annotated_shape_is_true():
    done = subprocess.run(
        [sys.executable, "-B", "-c", PROGRAM], capture_output=True, text=True, cwd=Path(__file__).parent.parent
    )
    assert done.returncode == 0, done.stderr[-2500:]
