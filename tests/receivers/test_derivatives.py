"""Derivatives of every kind against finite differences, and traced calls against plain ones."""

from functools import cache

import pytest
import torch
from torch import nn
from torch.autograd import forward_ad, functional, gradcheck, gradgradcheck

import bdris_torch as bd
from bdris_torch.solvers.tuning import LEARNABLE
from bdris_torch.system.design import amended
from tests.literal import draw
from tests.released.grid import covariance, taught

TINY = bd.System(N=2, M_R=2, M_T=2, I=1, K=6, T=3, Q=1, modulation="qpsk")


class Shrink(nn.Module):
    def forward(self, estimate, variance):
        power = (estimate * estimate.conj()).real
        return estimate * (power / (power + variance + 0.1))


RECEIVERS = {
    "tucker": lambda: bd.Tucker(layers=2),
    "learned tucker": lambda: taught(bd.Tucker(layers=2, ridge=1, learn=LEARNABLE, modulation="qpsk")),
    "networks": lambda: bd.Tucker(layers=1, start="random", priors=dict.fromkeys(["G", "X", "cascade"], Shrink())),
    "learned pakron": lambda: taught(bd.Pakron(layers=2, ridge=1, learn=LEARNABLE, modulation="qpsk")),
    "hybrid": lambda: bd.Hybrid(layers=1),
    "closed form": bd.ClosedForm,
    "gauss-newton": lambda: bd.GaussNewton(layers=2),
    "covariance": lambda: bd.CovarianceTucker(covariance(4), covariance(4), layers=1),
}


@cache
def batch_of(cal_blocks=0):
    return draw(TINY, "random_fixed", trials=2, cal_blocks=cal_blocks)


def loss_of(name, cal_blocks=0, noise_given=True):
    """A real function of real numbers that turn P's phases and move Y and H."""
    b = batch_of(cal_blocks)
    receiver = None if name == "crb" else RECEIVERS[name]()
    along = torch.linspace(0, 7, b.design.P.numel(), dtype=torch.float64).view(b.design.P.shape).sin()

    def loss(v):
        P = b.design.P * torch.complex((v[0] * along).cos(), (v[0] * along).sin())
        design = amended(b.design, P=P)
        if receiver is None:
            return bd.crb(b.H + v[1] * b.H.flip(0), b.G, b.X, design, b.noise_var).sum()
        estimate = receiver(b.Y + v[1] * b.Y.flip(0), design, b.pilots, b.noise_var if noise_given else None)
        return bd.cascade_nmse(estimate, b, b.design.S).sum()

    return loss


def differences(function, v, step=1e-5):
    return torch.stack([(function(v + step * e) - function(v - step * e)) / (2 * step) for e in torch.eye(2).double()])


CASES = [(name, 0, True) for name in [*RECEIVERS, "crb"]] + [("tucker", 2, True), ("learned tucker", 0, False)]
POINT = torch.tensor([0.05, 0.02], dtype=torch.float64)


@pytest.mark.parametrize("case", CASES, ids=str)
def test_every_way_to_differentiate_agrees_with_finite_differences(case):
    loss, tangent = loss_of(*case), torch.tensor([0.7, -0.4], dtype=torch.float64)
    gradient = differences(loss, POINT)
    hessian = differences(lambda v: functional.jacobian(loss, v), POINT)
    with forward_ad.dual_level():
        forward = forward_ad.unpack_dual(loss(forward_ad.make_dual(POINT, tangent))).tangent
    found = {
        "backward": (functional.jacobian(loss, POINT), gradient),
        "functional.jvp": (functional.jvp(loss, POINT, tangent)[1], gradient @ tangent),
        "functional.hessian": (functional.hessian(loss, POINT), hessian),
        "forward mode": (forward, gradient @ tangent),
        "func.grad": (torch.func.grad(loss)(POINT), gradient),
        "func.jvp": (torch.func.jvp(loss, (POINT,), (tangent,))[1], gradient @ tangent),
        "func.hessian": (torch.func.hessian(loss)(POINT), hessian),
        "func.vmap": (torch.func.vmap(loss)(torch.stack([POINT, -POINT])), torch.stack([loss(POINT), loss(-POINT)])),
    }
    for way, (value, expected) in found.items():
        assert (value - expected).norm() < 1e-5 * expected.norm(), way


@pytest.mark.parametrize("name", ["learned tucker", "crb"])
def test_the_own_backward_passes_meet_torchs_further_checks(name):
    """Those of undefined gradients and of a second pass, which depend on the operation and not on the receiver."""
    loss = loss_of(name)
    assert gradcheck(loss, POINT.clone().requires_grad_(), fast_mode=True)
    assert gradgradcheck(loss, POINT.clone().requires_grad_(), fast_mode=True)


def test_func_differentiates_with_respect_to_learned_values():
    receiver, b = RECEIVERS["learned tucker"]().requires_grad_(), batch_of()

    def loss(weights):
        return bd.cascade_nmse(torch.func.functional_call(receiver, weights, b[:4]), b, b.design.S).sum()

    weights = dict(receiver.named_parameters())
    expected = torch.autograd.grad(loss(weights), list(weights.values()))
    torch.testing.assert_close(list(torch.func.grad(loss)(weights).values()), list(expected))


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[] if name == "networks" else pytest.mark.slow)
        for name in RECEIVERS
        if name not in ("tucker", "hybrid")
    ],
)
def test_compiled_and_exported_receivers_give_what_a_plain_call_gives(name):
    receiver, b = RECEIVERS[name](), batch_of()
    receiver = receiver.truncated(1) if hasattr(receiver, "layers") else receiver  # tracing is slow
    other = (b.Y.flip(0), *b[1:4])
    plain = vars(receiver(*other))
    if torch.__version__ < "2.13" and name == "random start":
        pytest.skip("an older torch.export cannot trace a random generator")
    torch.testing.assert_close(vars(torch.export.export(receiver, tuple(b[:4])).module()(*other)), plain)
    if torch.__version__ < "2.13":
        pytest.skip("an older torch.compile cannot trace a receiver")
    torch.compiler.reset()
    torch.testing.assert_close(vars(torch.compile(receiver, backend="eager", fullgraph=True)(*other)), plain)


def test_a_run_to_convergence_says_why_it_cannot_be_mapped():
    b = batch_of()
    with pytest.raises(bd.BdrisError, match="fixed number of layers"):
        torch.func.vmap(lambda Y: bd.Tucker()(Y, b.design).X)(b.Y)
