"""What a run to convergence does besides its sweeps: it rescues doubtful trials, and says which remain in doubt."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from bdris_torch.algebra import as_complex
from bdris_torch.analysis.misfit import LARGE_RESIDUAL, has_swapped_axes, ill_posed, loose_scales
from bdris_torch.fidelity.gauss_newton import gauss_newton_entries
from bdris_torch.fidelity.inputs import as_variance, flat, per_trial, trials_of
from bdris_torch.fidelity.problem import Problem
from bdris_torch.fidelity.swamp import in_swamp, may_have_swamp
from bdris_torch.receivers.boundary import Call, Hints, Plan
from bdris_torch.receivers.estimate import Estimate
from bdris_torch.solvers.loop import Solution
from bdris_torch.solvers.orders import first_guess, ordinary
from bdris_torch.solvers.rescue import LARGEST_MATRIX
from bdris_torch.trees import put, where

Receive = Callable[[Plan, Call], Estimate]
SEARCHED_SLOTS = 64
"""The search reads only so many slots of data, because its work grows with their cube."""
EASY_SWEEPS = 12


def first_try(plan: Plan) -> Plan:
    """The plan that gives up on a trial that crawls, and does not believe that one in a valley has converged."""

    def solve(problem: Problem, hints: Hints) -> Solution:
        solution, fit = plan.solve(problem, hints._replace(patience=plan.patience)), ordinary(problem).fit
        if not may_have_swamp(fit.blocks, problem.system):
            return solution
        return solution._replace(converged=solution.converged & ~in_swamp(fit, solution.factors, problem.system))

    return plan._replace(solve=solve) if plan.rescue and plan.patience else plan


def is_plainly_sound(estimate: Estimate, call: Call) -> bool:
    """Whether nothing is left to rescue or to doubt. A given noise variance or a calibration always needs a look."""
    if call.noise_var is not None or call.design.cal_blocks or estimate.bad_fit is None:
        return False
    return bool((estimate.converged & ~estimate.bad_fit & (estimate.residual < LARGE_RESIDUAL)).all())


def reviewed(receive: Receive, plan: Plan, call: Call, estimate: Estimate) -> Estimate:
    """The estimate of the `first_try`, after more was spent on each trial that needs it."""
    if plan.rescue and len(trials := _doubtful(estimate, plan, call).flatten().nonzero()[:, 0]):
        estimate = _rescued(receive, plan, call, estimate, trials)
    bad, open_ended = estimate.bad_fit, estimate.ill_posed
    assert bad is not None
    assert open_ended is not None
    if call.noise_var is None and estimate.residual.max() > LARGE_RESIDUAL:
        bad = bad | has_swapped_axes(call.Y, estimate, call.system)
    if call.design.cal_blocks:
        open_ended = open_ended | loose_scales(estimate, call.design, call.system)
    return replace(estimate, bad_fit=bad, ill_posed=open_ended)


def _doubtful(estimate: Estimate, plan: Plan, call: Call) -> Tensor:
    doubtful, s = estimate.bad_fit, call.system
    assert doubtful is not None
    if s.K - call.design.cal_blocks >= s.M_T * s.N:  # a quick run then ends badly only if the model is wrong
        doubtful = doubtful & (estimate.iterations > EASY_SWEEPS)
    return doubtful if plan.patience is None else doubtful | ~estimate.converged & (estimate.iterations > 0)


def _rescued(receive: Receive, plan: Plan, call: Call, first: Estimate, trials: Tensor) -> Estimate:
    """The first estimate with these trials solved again, unless that leaves them worse."""
    rows = {name: x.reshape(-1, *x.shape[first.failed.ndim :]) for name, x in vars(first).items()}
    part, old = _part(call, trials), replace(first, **{name: x[trials] for name, x in rows.items()})
    new = _again(receive, plan, part, old)
    assert new.bad_fit is not None
    worse = new.failed | ~old.failed & new.bad_fit & (new.residual > 1.1 * old.residual)
    best = replace(new, **{name: where(worse, vars(old)[name].to(x), x) for name, x in vars(new).items()})
    fields = vars(best) | {"iterations": old.iterations + new.iterations, "rescued": torch.ones_like(worse)}
    if plan.patience is not None:
        fields["ill_posed"] = ill_posed(best, part.design, call.system)
    merged = {name: put(x, trials, fields[name].to(x)) for name, x in rows.items()}
    return replace(first, **{name: merged[name].view(x.shape) for name, x in vars(first).items()})


def _again(receive: Receive, plan: Plan, call: Call, old: Estimate) -> Estimate:
    """Search from the old estimate, and hand what is found to the receiver's own sweeps."""
    s, rescue = call.system, plan.rescue
    assert rescue is not None
    slots = min(s.T, s.pilot_rows + SEARCHED_SLOTS)

    def search(problem: Problem, hints: Hints) -> Solution:
        part = ordinary(problem)
        return rescue.search(part, first_guess(part, hints.initial), hints.limit * (part.fit.blocks / s.K))

    def finish(problem: Problem, hints: Hints) -> Solution:
        assert hints.initial is not None
        if slots < s.T:
            (A, X, G), fit = hints.initial, ordinary(problem).fit
            hints = hints._replace(initial=hints.initial._replace(X=fit.for_X(fit.couple(G), A, X).solve().x))
        return plan.solve(problem, hints)

    short = replace(s, T=slots)
    entries = 8 * max(short.entries, min(gauss_newton_entries(short), LARGEST_MATRIX))
    start = old.H, old.G, old.X[..., :slots, :]
    found = receive(
        Plan(search, entries, reads_noise=True), call._replace(system=short, Y=call.Y[..., :slots], initial=start)
    )
    start = found.H, found.G, torch.nn.functional.pad(found.X, (0, 0, 0, s.T - slots))
    last = receive(plan._replace(solve=finish), call._replace(initial=start))
    return replace(last, iterations=found.iterations + last.iterations)


def _part(call: Call, trials: Tensor) -> Call:
    """Some trials of a call, on one axis and in double precision."""
    leading = call.Y.shape[:-4]

    def some(value: Tensor, axes: int) -> Tensor:
        return per_trial(value.to(trials.device), "", leading, axes)[trials]

    Y = some(call.Y, 4).to(torch.complex128)
    return call._replace(
        Y=Y,
        design=trials_of(flat(call.design.to(Y.device), leading), trials),
        pilots=None if call.pilots is None else some(torch.atleast_2d(as_complex(call.pilots, "pilots")), 2),
        noise_var=None if call.noise_var is None else some(as_variance(call.noise_var, read=False), 0),
        omega_row=None if call.omega_row is None else some(call.omega_row, 1),
    )
