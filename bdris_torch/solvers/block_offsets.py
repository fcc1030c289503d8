"""Frequency offsets beside new symbols in every block: a Gauss-Newton step on them before every sweep."""

from typing import Any, NamedTuple

import torch

from bdris_torch.algebra import conj, diagonal, phasor, positive
from bdris_torch.fidelity.block_link import slot_numbers, turns_of_X
from bdris_torch.fidelity.block_symbols import ByBlock
from bdris_torch.fidelity.factors import Factors
from bdris_torch.fidelity.interface import equations_for
from bdris_torch.fidelity.offsets import Offsets
from bdris_torch.fidelity.problem import Problem
from bdris_torch.shapes import Numbers
from bdris_torch.solvers.joint import JointUpdate
from bdris_torch.solvers.loop import Solver
from bdris_torch.solvers.offsets import LONGEST_STEP, OffsetState
from bdris_torch.solvers.sweep import Sweep
from bdris_torch.solves import solve_hermitian


class WithBlockOffsets(NamedTuple):
    """As `WithOffsets`, for new symbols in every block."""

    inner: Solver
    first_offsets: Offsets

    def start(self, problem: Problem[Any], at: Factors) -> tuple[Problem[Any], OffsetState]:
        return problem, OffsetState(self.inner.start(problem, at)[1], self.first_offsets)

    def step(self, problem: Problem[Any], state: OffsetState, index: int) -> Sweep:
        at, change, predicted_decrease = offset_step(problem, state.inner.factors)
        offsets = state.offsets + change
        sweep = self.inner.step(turned(problem, offsets), state.inner._replace(factors=at), index)
        steps = [*sweep.steps, JointUpdate(at, predicted_decrease)]
        return Sweep(OffsetState(sweep.state, offsets), sweep.context, steps, sweep.criterion)

    def finish(self, problem: Problem[Any], state: OffsetState) -> Factors:
        return self.inner.finish(problem, state.inner)


def turned(problem: Problem[Any], offsets: Offsets) -> Problem[Any]:
    """The problem of X′ under these offsets."""
    turns = turns_of_X(offsets, problem.system)[:, : problem.system.pilot_rows]
    return problem._replace(pilots=problem.pilots * turns, offsets=offsets)


def offset_step(problem: Problem[Any], at: Factors) -> tuple[Factors, Offsets, Numbers]:
    """The factors after a step, the change δ of the offsets, and the decrease that it predicts.

    With τ the time from the middle of the frame, X′ moves along v[m] = j·τ·X′[:,m] for each stream m. In the equations
    of X′ that gives the slope Re⟨v[m], descent⟩ and the curvature Re(v[m]·matrix[m,p]·conj(v[p])). About the middle the
    step does not trade against the stream's phase, and G is turned to make up for the rest.
    """
    s, equations = problem.system, equations_for("X", problem.fidelity, at)
    assert isinstance(equations.matrix, ByBlock)
    frame = s.K * s.T
    middle = (frame - 1) / 2
    time = (slot_numbers(s, equations.constant) - middle) / frame  # so that δ is in radians a frame
    v = at.X.unflatten(2, (s.M_T, -1)) * (1j * time)
    slope = (conj(v) * equations.descent.view(v.shape)).real.sum((1, 3)).unsqueeze(1)
    curvature = ((v.unsqueeze(3) * conj(v).unsqueeze(2)).sum(1) * equations.matrix.blocks_last).real.sum(3)

    step, _ = solve_hermitian(curvature, slope, positive(1e-6 * diagonal(curvature)))
    step = step.clamp(-LONGEST_STEP, LONGEST_STEP)
    change = step.squeeze(1) / frame
    G = at.streams * phasor(-middle * change)[:, None, :, None]
    return Factors(at.A, at.X * turns_of_X(change, s), G.flatten(2)), change, torch.sum(step * slope, (1, 2))
