"""What `direct=True` and `offsets=True` change at the boundary: the operator, the scale, and what is reported."""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from bdris_torch.algebra import energy, normalise, positive
from bdris_torch.fidelity.direct import DirectOperator, WithDirectPath
from bdris_torch.fidelity.factors import Factors, by_frame
from bdris_torch.fidelity.inputs import Sizes
from bdris_torch.fidelity.offsets import OffsetOperator, block_turns
from bdris_torch.fidelity.operators import UnitOperator
from bdris_torch.receivers.boundary import Assessment, Plan, Scaled
from bdris_torch.receivers.preparation import Prepared
from bdris_torch.shapes import Flags, Signal
from bdris_torch.solvers.link import direct_basis, in_basis
from bdris_torch.solvers.views import symbol_view
from bdris_torch.system.dimensions import System


def on_link(plan: Plan, s: Sizes) -> Plan:
    """The plan for a link with the direct path and the offsets that these sizes count."""
    if not (s.direct or s.offsets):
        return plan
    plan = plan._replace(operator=partial(link_operator, s), assess=_assess, entries=plan.entries + _entries(s))
    if s.direct:
        plan = plan._replace(normalise=at_power_of_surface)
    return plan


def at_power_of_surface(Y: Signal, operator: Any, s: Sizes) -> tuple[Signal, Tensor, Flags]:
    """As `normalise`, but such that the signal without its direct path has entries of power M_T·N.

    The ridge and the priors count on that. The power is read from the dimensions in which no direct path can lie.
    """
    Y, amplitude, usable = normalise(Y, s.M_T * s.N)
    basis = direct_basis(operator.surface.W, s.offsets)
    total = s.I * s.K * s.M_R * s.T * s.M_T * s.N
    outside = (1 - energy(in_basis(Y, basis), 3) / total) / positive(1 - energy(basis, 2) / s.K)
    share = outside.clamp(10 * torch.finfo(outside.dtype).eps, 1).sqrt()
    return Y / share.view(-1, 1, 1, 1, 1), amplitude * share, usable


def link_operator(s: Sizes, prepared: Prepared) -> UnitOperator:
    unit = prepared.operator()
    operator: Any = unit.operator
    if s.direct:
        operator = DirectOperator(operator)
    if s.offsets:
        operator = OffsetOperator(operator)
    return unit._replace(operator=operator)


def in_callers_units(D: Tensor, chunk: Scaled) -> Tensor:
    """A direct path, (trials, I, M_R, M_T), from the chunk's scale. It scales as the product H·Θ·G does."""
    return D * chunk.channel_scale.square().unsqueeze(3) * chunk.surface_amplitude.view(-1, 1, 1, 1)


def _assess(chunk: Scaled, at: Factors, ok: Flags) -> Assessment:
    """The residual, block by block and so with all its digits. X is turned back, and D and the offsets are added."""
    problem, s = chunk.problem, chunk.problem.system
    operator: Any = chunk.operator
    W = operator.surface.W
    links = operator.surface.links(at.A, at.G).unflatten(1, (s.I, s.M_T))
    further = {}
    if problem.offsets is not None:
        W = W * block_turns(problem.offsets, s.K, s.T)
        further["offsets"] = problem.offsets.where(ok.unsqueeze(1), 0)
    if isinstance(problem.fidelity, WithDirectPath):
        D = problem.fidelity.direct_channel(at).where(ok.view(-1, 1, 1, 1), 0)
        links = links + D.mT.unsqueeze(4)
        further["D"] = in_callers_units(D, chunk)
    fitted = by_frame(at.X, s.M_T) @ (links * W.mT[:, None, :, None]).flatten(3)
    residual = energy(chunk.Y.permute(0, 1, 4, 3, 2) - fitted.unflatten(3, (s.M_R, s.K)), 4)

    data = symbol_view(problem).show(at.X)[:, s.pilot_rows :]
    X = torch.cat([chunk.pilots.where(ok.view(-1, 1, 1), 0), data], dim=1)
    # Rounding errors grow with the whole signal, and a direct path can be far stronger than the surface's.
    rounding = (100 * torch.finfo(residual.dtype).eps) ** 2 * problem.fidelity.energy
    return Assessment(X, residual, residual > chunk.limit + rounding, further)


def _entries(s: System) -> int:
    """What the sums over the blocks and the step on the offsets add to a trial's working memory."""
    return 4 * (s.M_T * s.N) ** 2 + 3 * s.I * s.K * s.M_R * s.M_T**2
