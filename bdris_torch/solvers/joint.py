"""Steps at the end of a sweep that move both channels at once. The paper's algorithm has none.

Most of them move along (A·D, D⁻¹·G) for a diagonal D. The residual energy does not change that way, or hardly, so
updates of A and G in turn only creep along it: each holds the other still.
"""

from dataclasses import dataclass
from typing import NamedTuple, Protocol, runtime_checkable

import torch
from jaxtyping import Complex
from torch import Tensor

from bdris_torch.algebra import conj, diagonal, positive, power
from bdris_torch.fidelity.factors import Factors, run_energies, scaled, with_unit_A
from bdris_torch.shapes import Numbers
from bdris_torch.solvers.sweep import Context, Update
from bdris_torch.solvers.updates import Ridge
from bdris_torch.solves import solve_hermitian

Hessian = Complex[Tensor, "trials scales scales"]


class JointUpdate(NamedTuple):
    """The factors after a joint step, and the decrease of the residual energy that the step predicts, if any."""

    factors: Factors
    predicted_decrease: Numbers | None = None
    ok: bool = True

    def decrease(self) -> Numbers | None:
        return self.predicted_decrease


@runtime_checkable
class JointStep(Protocol):
    def __call__(self, at: Factors, context: Context, a: Update, g: Update) -> JointUpdate:
        """`a` and `g` are this sweep's updates of the two channels."""


@dataclass(frozen=True)
class WeakScales:
    """A Gauss-Newton step on s = log diag(D), for a surface whose elements are joined only by weak links.

    Without it, a tree circuit or mutual coupling takes thousands of sweeps. The noise variance damps the step, so that
    a scale which the data do not determine stays where it is. No s[n] moves by more than one.
    """

    ridge: Ridge

    def __call__(self, at: Factors, context: Context, a: Update, g: Update) -> JointUpdate:
        matrix, rhs = context.problem.fidelity.for_scales(at)
        noise = context.noise.variance
        damping = positive(noise[:, None, None]) + 100 * torch.finfo(noise.dtype).eps * diagonal(matrix)
        ridge = self.ridge.weight(context)
        if ridge is not None:
            in_A, in_G = run_energies(at, at.A.shape[-1])
            rhs = rhs - ridge * (in_A - in_G)
            damping = damping + 2 * ridge * (in_A + in_G)

        step, _ = solve_hermitian(matrix, rhs, damping)
        step = step / power(step).amax(-1, keepdim=True).clamp_min(1).sqrt()
        predicted_decrease = (step * conj(rhs)).real.sum((1, 2))
        return JointUpdate(scaled(at, step.exp()), predicted_decrease)


@dataclass(frozen=True)
class PriorScales:
    """A Newton step on s = log d towards the free scales d that the priors like best.

    It minimises their penalty d·Q_A·dᴴ + d⁻¹·Q_G·d⁻ᴴ. A channel without a prior counts as white. The scale of all
    elements together stays as it is, and no s[n] moves by more than one.
    """

    def __call__(self, at: Factors, context: Context, a: Update, g: Update) -> JointUpdate:
        scales = context.problem.fidelity.scales
        if scales == 1 or (a.posterior is None and g.posterior is None):
            return JointUpdate(at)
        N = at.A.shape[-1]
        in_A, in_G = run_energies(at, scales)
        Q_A = _white_hessian(at.A, in_A) if a.posterior is None else a.posterior.hessian(at.A, N, scales)
        Q_G = _white_hessian(at.G, in_G) if g.posterior is None else g.posterior.hessian(at.G, N, scales)

        step = _newton_step(Q_A, Q_G, in_A * in_G)
        step = step * (1 + power(step).amax(-1, keepdim=True)).rsqrt()
        return JointUpdate(scaled(at, step.exp()))


@dataclass(frozen=True)
class UnitPowerOfA:
    """Give A entries of unit mean power. Left free, the overall scale would drift to the prior of fewer dimensions."""

    def __call__(self, at: Factors, context: Context, a: Update, g: Update) -> JointUpdate:
        return JointUpdate(with_unit_A(at))


def _white_hessian(x: Tensor, energies: Tensor) -> Hessian:
    """That of a white prior of x's own power: the energy of each run over that power, on the diagonal."""
    mean_power = positive(power(x).mean((1, 2), keepdim=True))
    return (energies / mean_power).squeeze(1).diag_embed().to(x)


def _newton_step(Q_A: Hessian, Q_G: Hessian, strengths: Tensor) -> Complex[Tensor, "trials 1 scales"]:
    """The step s of `PriorScales`. The real unknowns are the log-magnitudes Re s, followed by the phases Im s."""
    Q = Q_A + Q_G
    # The mean of Re s and of Im s, weighted by the strength of each run, is held: it has no slope and a stiff penalty.
    shares = strengths / positive(strengths.sum(-1, keepdim=True))
    descent = (Q_G - Q_A).sum(1, keepdim=True)
    descent = descent - shares * descent.sum(-1, keepdim=True)
    stiffness = diagonal(Q).mean(-1, keepdim=True) * Q.shape[-1]
    held = Q.real + stiffness * shares.mT * shares
    gauss_newton = _in_blocks(held, Q.imag, -Q.imag, held)
    rhs = torch.cat([descent.real, descent.imag], -1)

    # The second derivative of d = e^s adds curvature to the magnitudes, and takes as much from the phases.
    second = Q.sum(1, keepdim=True)
    size = second.real.abs()
    cross = second.imag.squeeze(1).diag_embed()
    zero = torch.zeros_like(cross)
    newton = gauss_newton + _in_blocks(zero, cross, cross, zero)
    full_step, convex = solve_hermitian(newton, rhs, torch.cat([second.real, 0.02 * size - second.real], -1))
    # That may leave the phases no curvature at all, and then a damped Gauss-Newton step is taken.
    safe_step, _ = solve_hermitian(gauss_newton, rhs, torch.cat([size, 0.02 * size], -1))
    step = full_step.where(convex.view(-1, 1, 1), safe_step)
    return torch.complex(*step.chunk(2, -1))


def _in_blocks(top_left: Tensor, top_right: Tensor, bottom_left: Tensor, bottom_right: Tensor) -> Tensor:
    return torch.cat([torch.cat([top_left, top_right], 2), torch.cat([bottom_left, bottom_right], 2)], 1)
