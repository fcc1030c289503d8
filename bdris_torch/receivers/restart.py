"""The rescue: restart the trials that a run to convergence has lost, in double precision and with a stronger method."""

from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from bdris_torch.analysis.misfit import ill_posed
from bdris_torch.fidelity.calibration import without_calibration
from bdris_torch.fidelity.offsets import UnknownOffsets, turned
from bdris_torch.fidelity.problem import Problem
from bdris_torch.fidelity.swamp import in_swamp, may_have_swamp
from bdris_torch.receivers.arguments import Hints, Trials, given_start
from bdris_torch.receivers.boundary import Plan, Solve, estimate_trials
from bdris_torch.receivers.estimate import Estimate
from bdris_torch.receivers.preparation import prepare
from bdris_torch.shapes import Counts, Flags
from bdris_torch.solvers.link import first_offsets, start_of
from bdris_torch.solvers.loop import Solution
from bdris_torch.solvers.rescue import Search
from bdris_torch.solvers.schedule import Options
from bdris_torch.solvers.stopping import UNLIMITED, Budget, GiveUp, LeaveSwamps, Remaining
from bdris_torch.trees import indices_of, put, where

PATIENCE = 100
"""A trial that has not converged after so many sweeps is in a swamp."""
EASY_SWEEPS = 12
"""With K ≥ M_T·N, a trial that converges within so many sweeps fits badly only if the model is wrong.

With fewer blocks, so many sweeps show whether a trial lies in a swamp.
"""
FEWEST_SWEEPS = 4
"""A rescue needs so many: two for the search, and two for the receiver's own sweeps."""
SETTLING_SWEEPS = 3
"""A receiver with the search's cost takes so many sweeps from its minimum, and then counts as converged.

The receiver's ridge spares the symbols. So more sweeps would creep away along the swamp, which costs over 1 dB of NMSE
on a line of sight with K=16 at 10 dB.
"""
SEARCHED_SLOTS = 64
"""The search reads only so many slots of data, because its work grows with their cube."""


class Rescue(NamedTuple):
    """Search from a lost trial's estimate, and hand what is found to the receiver's own sweeps.

    Attributes:
        search: the stronger method.
        finish: the receiver's own algorithm.
        sweeps: the most that a trial may take in all.
        watches_swamps: whether slow sweeps are a sign of trouble. For PAKRON and for built-in priors they are usual.
        same_cost: whether the search minimises what those sweeps do, apart from its ridge on the symbols.
    """

    search: Search
    finish: Solve
    sweeps: int
    watches_swamps: bool
    same_cost: bool = False

    @property
    def first_budget(self) -> Budget:
        if self.watches_swamps and self.sweeps >= PATIENCE + FEWEST_SWEEPS:
            return LeaveSwamps(EASY_SWEEPS, GiveUp(PATIENCE))
        return UNLIMITED

    def is_needed(self, problem: Problem[Any], solution: Solution, bad_fit: Flags) -> Flags:
        """A trial is lost if it fits badly, if it has not converged, or if it has converged in a swamp."""
        s, ordinary = problem.system, without_calibration(problem).fidelity
        lost = bad_fit
        if ordinary.blocks >= s.M_T * s.N:
            lost = lost & (solution.iterations > EASY_SWEEPS)
        if self.watches_swamps:
            lost = lost | ~solution.converged
            if may_have_swamp(ordinary.blocks, s):
                lost = lost | in_swamp(ordinary, solution.factors, s)
        return lost & problem.usable & (solution.iterations <= self.sweeps - FEWEST_SWEEPS)

    def run(self, plan: Plan, trials: Trials, first: Estimate, memory_mb: float | None) -> Estimate:
        """The first estimate with its lost trials solved again, unless that leaves them worse."""
        assert first.rescued is not None
        lost = indices_of(first.rescued)
        if not len(lost):
            return first
        part = _in_double_precision(trials.part(lost))
        old = replace(first, **{name: x[lost] for name, x in vars(first).items()})
        left = self.sweeps - old.iterations

        found = self._searched(plan, part, old, left - (left // 10).clamp_min(2), memory_mb)
        X = found.X if found.X.shape == old.X.shape else None  # otherwise it is fitted to the channels
        start = given_start((found.H, found.G, X), part.prepared.design, part.system, lost.shape, found.offsets)
        left = left - found.iterations
        read_all_slots = X is not None
        at_minimum = found.converged & self.same_cost & read_all_slots
        left = left.clamp_max(SETTLING_SWEEPS).where(at_minimum, left)
        hints = part.hints._replace(initial=start, budget=Remaining(left))
        new = estimate_trials(plan._replace(solve=self.finish, rescue=None), part._replace(hints=hints), memory_mb)
        new = replace(new, converged=new.converged | (at_minimum & ~new.failed))

        best = _better(old, new)
        best = replace(best, iterations=old.iterations + found.iterations + new.iterations, rescued=old.rescued)
        if self.watches_swamps:
            best = replace(best, ill_posed=ill_posed(best, part.prepared.design, part.system))
        return replace(first, **{name: put(x, lost, vars(best)[name].to(x)) for name, x in vars(first).items()})

    def _searched(self, plan: Plan, trials: Trials, old: Estimate, sweeps: Counts, memory_mb: float | None) -> Estimate:
        slots = trials.system.T
        if old.offsets is None:  # which would turn from block to block by more than the slots that are read
            slots = min(slots, trials.system.pilot_rows + SEARCHED_SLOTS)
        s = replace(trials.system, T=slots)
        start = given_start((old.H, old.G, old.X[..., :slots, :]), trials.prepared.design, s, sweeps.shape, old.offsets)
        trials = trials._replace(Y=trials.Y[..., :slots], system=s, hints=Hints(start, Remaining(sweeps)))
        entries = 8 * s.entries  # its steps on all unknowns need more, and take smaller chunks of their own
        search = plan._replace(solve=self._search, entries=entries, kind=Estimate, reads_noise=True, converges=False)
        return estimate_trials(search._replace(rescue=None), trials, memory_mb)

    def _search(self, problem: Problem[Any], hints: Hints) -> Solution:
        """The search reads the ordinary blocks alone, which have their share of the limit. It holds any offsets."""
        assert hints.limit is not None
        assert isinstance(hints.budget, Remaining)
        ordinary = without_calibration(problem)
        start = start_of(ordinary, Options(), None, hints.initial)
        limit = hints.limit * (ordinary.fidelity.blocks / problem.system.K)
        if not isinstance(ordinary.fidelity, UnknownOffsets):
            return self.search.run(ordinary, start, limit, hints.budget.sweeps)
        held = turned(ordinary, first_offsets(ordinary, hints.initial))
        return self.search.run(held, start, limit, hints.budget.sweeps)._replace(problem=held)


def _in_double_precision(trials: Trials) -> Trials:
    Y = trials.Y.to(torch.complex128)
    prepared = prepare(trials.prepared.design, Y, Y.shape[:1], None, trials.prepared.operator_of)
    noise_std = None if trials.noise_std is None else trials.noise_std.double()
    omega_row = None if trials.hints.omega_row is None else trials.hints.omega_row.to(Y)
    hints = Hints(omega_row=omega_row)
    return trials._replace(Y=Y, prepared=prepared, pilots=trials.pilots.to(Y), noise_std=noise_std, hints=hints)


def _better(old: Estimate, new: Estimate) -> Estimate:
    """The new estimate, except where it has failed, or fits badly and clearly worse than the old one."""
    assert new.bad_fit is not None
    fits_worse = ~old.failed & new.bad_fit & (new.residual > 1.1 * old.residual)
    keep_old = new.failed | fits_worse
    fields: dict[str, Tensor] = {name: where(keep_old, vars(old)[name].to(x), x) for name, x in vars(new).items()}
    return replace(new, **fields)
