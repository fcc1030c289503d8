"""The way into and out of every semi-blind receiver: checks, scaling, chunks and status."""

from collections.abc import Callable, Iterable
from contextlib import nullcontext
from functools import cache
from itertools import chain
from typing import Any, NamedTuple

import torch
from torch import Tensor

from bdris_torch.algebra import as_complex, energy, inner, normalise, positive
from bdris_torch.fidelity.factors import Factors, by_frame, without_runaway_scales
from bdris_torch.fidelity.inputs import NEGATIVE_NOISE, as_variance, chunks, flat_factors, per_trial, trials_of
from bdris_torch.fidelity.interface import Operator
from bdris_torch.fidelity.noise import residual_limit, spare_noise
from bdris_torch.fidelity.operators import operator_of
from bdris_torch.fidelity.problem import Problem
from bdris_torch.modes import eager, once
from bdris_torch.receivers.estimate import Approximate, Biased, Decided, Estimate
from bdris_torch.receivers.preparation import Demands, Prepared, prepare
from bdris_torch.shapes import Flags, Numbers, Pilots, Signal
from bdris_torch.solvers.loop import Solution
from bdris_torch.solvers.rescue import Rescue
from bdris_torch.system.design import Design, Scattering
from bdris_torch.system.dimensions import System
from bdris_torch.trees import select, traceable

traceable(Design, Scattering, Estimate, Approximate, Biased, Decided)


class Call(NamedTuple):
    """A receiver's arguments as the caller gave them, the sizes that they agree on, and their relative rounding."""

    system: System
    rounding: float
    Y: Tensor
    design: Design
    pilots: Any
    noise_var: Any
    initial: Any
    omega_row: Any = None


class Hints(NamedTuple):
    """The caller's start and side information, the largest residual that noise explains, and a limit on sweeps."""

    initial: Factors | None
    omega_row: Tensor | None
    limit: Numbers
    patience: int | None = None


class Plan(NamedTuple):
    """What a receiver does with a call.

    Attributes:
        solve: its algorithm.
        entries: the complex numbers that one trial keeps in memory meanwhile.
        warning: why these sizes cannot be trusted, if so.
        reads_noise: whether it wants the noise variance, even if none was given.
        double: whether it works in double precision whatever Y has.
        has_modules: whether it calls a module.
        built_in: whether all of those are built-in priors. Any other may keep a tensor.
        kind: of its estimate; `Estimate` itself for a least-squares fit.
        alphabet: the modulation that it decides on, if it does.
        converges: whether it runs until each trial has converged, and so may read the device.
        rescue: what a doubtful trial gets, if anything.
        patience: the sweeps after which a trial that has not converged is doubtful, if that is a doubt at all.
    """

    solve: Callable[[Problem[Any], Hints], Solution]
    entries: int
    warning: str = ""
    reads_noise: bool = False
    double: bool = False
    has_modules: bool = False
    built_in: bool = False
    kind: type[Estimate] = Estimate
    alphabet: str = ""
    converges: bool = False
    rescue: Rescue | None = None
    patience: int | None = None


class Trials(NamedTuple):
    Y: Signal
    pilots: Pilots
    noise_std: Numbers | None
    initial: Factors | None
    omega_row: Tensor | None


def receive(plan: Plan, call: Call, weights: Iterable[Tensor], memory_mb: float | None, checks: bool) -> Estimate:
    """Carry out a plan. `weights` are the receiver's own."""
    leading, keeps = call.Y.shape[:-4], plan.has_modules and not plan.built_in
    quick = eager() and not keeps and not _wants_gradient(call, weights)
    with torch.inference_mode() if quick else nullcontext():  # spares each small operation some work
        Y = call.Y.to(torch.complex128) if plan.double else call.Y
        trials, demands = _gather(call, Y, checks)
        prepared = prepare(call.design, Y, leading, demands if checks else None)
        if call.initial is not None:
            initial = flat_factors(call.initial, prepared.design, call.system, leading, "The initial ")
            trials = trials._replace(initial=initial)
        if eager():
            _keep_freed_memory()
        runs = chunks(len(trials.Y), plan.entries * Y.element_size(), Y.device, memory_mb)
        parts = [_chunk(plan, call, trials if len(runs) == 1 else select(trials, run), prepared, run) for run in runs]
    fields = {name: torch.cat([vars(part)[name] for part in parts]) for name in vars(parts[0])}
    if len(leading) != 1:
        fields = {name: x.view(leading + x.shape[1:]) for name, x in fields.items()}
    if plan.double:
        fields = {name: x.to(call.Y.dtype) if x.is_complex() else x for name, x in fields.items()}
        fields["residual"] = fields["residual"].to(call.Y.real.dtype)
    return type(parts[0])(**fields)


def _gather(call: Call, Y: Tensor, checks: bool) -> tuple[Trials, Demands]:
    """The arguments with one axis of trials, and what their values must satisfy."""
    leading, demands, noise_std, omega_row = Y.shape[:-4], {}, None, None
    if call.pilots is None:
        pilots = Y.new_ones(1, call.system.M_T)
    else:
        pilots = torch.atleast_2d(as_complex(call.pilots, "pilots")).to(Y)
        if checks:
            message = "Every column of pilots needs a finite symbol other than zero, to fix its stream's scale."
            demands[message] = pilots.isfinite().all() & pilots.bool().any(-2).all()
    if call.noise_var is not None:
        # The variance of a signal of amplitude 1e-20 is out of single precision's range; its root is not.
        variance = as_variance(call.noise_var, read=False)
        noise_std = per_trial(variance.sqrt().to(Y.real), "noise_var", leading, 0)
        if checks and not isinstance(call.noise_var, int | float):
            demands[NEGATIVE_NOISE] = ~(variance < 0).any().to(Y.device)
    if call.omega_row is not None:
        omega_row = per_trial(call.omega_row.to(Y), "omega_row", leading, 1)
    pilots = per_trial(pilots.tile(call.system.I) if call.system.fresh_symbols else pilots, "pilots", leading, 2)
    return Trials(Y.reshape(-1, *Y.shape[-4:]), pilots, noise_std, None, omega_row), demands


def _chunk(plan: Plan, call: Call, trials: Trials, prepared: Prepared, run: slice) -> Estimate:
    """Bring some trials to unit scale, solve them, and bring the answer back."""
    s, initial = call.system, trials.initial
    code, code_amplitude, usable = prepared.code or operator_of(trials_of(prepared.design, run))
    Y, amplitude, finite = normalise(trials.Y, s.M_T * s.N)
    usable, noise_var = usable & finite & prepared.regular, None
    scale = (amplitude / code_amplitude).sqrt().view(-1, 1, 1)
    if trials.noise_std is not None:
        usable = usable & trials.noise_std.isfinite()
        noise_var = (trials.noise_std.where(usable, 0) / amplitude).square()
    if initial is not None:
        initial = Factors(initial.A / scale, initial.X, initial.G / scale)
    seen = spare_noise(Y, s.M_T, each_frame=s.fresh_symbols) if noise_var is None and plan.reads_noise else None
    problem = Problem(code.fit(Y), trials.pilots, usable, seen.variance if seen else noise_var, s, prepared.static)
    limit = residual_limit(Y.detach(), s, noise_var, call.rounding, least_squares=plan.kind is Estimate)

    solution = plan.solve(problem, Hints(initial, trials.omega_row, limit))

    at, ok = _tamed(solution.factors, usable & ~solution.failed, problem.fit.groups, may_read=plan.converges)
    (A, X, G), failed = at, ~ok
    known = None if solution.residual is None else solution.residual.where(ok, problem.fit.energy)
    residual, fitted = _energies(problem, code, Y, at, known, may_read=plan.converges)
    noise_var = problem.noise(residual, s.unknowns).implied if noise_var is None else noise_var
    G, nothing = (G * scale).unflatten(-1, (s.M_T, -1)), torch.zeros_like(ok)
    fields = (
        A * scale @ prepared.static.inverse,
        (G @ prepared.static.inverse if prepared.static.symmetric else G).mT,
        by_frame(X, s.M_T) if s.fresh_symbols else X,
        solution.iterations * usable,
        solution.converged & ok,
        failed,
        residual / problem.fit.energy,
        (noise_var * amplitude.double().square()).masked_fill(failed, 0),
        ok & (residual > limit),
        nothing,
        nothing,
    )
    if not issubclass(plan.kind, Biased):
        return plan.kind(*fields)
    strength = fitted().detach()
    bias = {
        "shrinkage": (2 * strength / positive((problem.fit.energy - residual).detach() + strength)).clamp(1e-3, 1e3),
        "freedom": _freedom(problem, at, residual) if plan.has_modules else torch.ones_like(strength),
    }
    if solution.reference is not None:
        reference = solution.reference.where(ok.view(-1, 1, 1), 1)
        bias["reference"] = by_frame(reference, s.M_T) if s.fresh_symbols else reference
    return plan.kind(*fields, **bias)


def _tamed(at: Factors, ok: Flags, groups: int, *, may_read: bool) -> tuple[Factors, Flags]:
    """The factors with no runaway scale, and zero where a trial is not ok or not finite; and which trials are left."""
    if may_read:
        if (ok & (_size(at) < 1000)).all():
            return at, ok
        at = without_runaway_scales(at, groups)
    ok = ok & (_size(at) < torch.inf)
    return Factors(*[factor.where(ok.view(-1, 1, 1), 0) for factor in at]), ok


def _size(at: Factors) -> Numbers:
    """A quick sum that is huge, or not finite, if any entry of a trial is."""
    return (at.A.sum((1, 2)) + at.X.sum((1, 2)) + at.G.sum((1, 2))).detach().abs()


def _energies(
    problem: Problem, code: Operator, Y: Signal, at: Factors, known: Numbers | None, *, may_read: bool
) -> tuple[Numbers, Callable[[], Numbers]]:
    """That of the residual, and the way to that of the fitted signal.

    The normal equations give both quickly, and the first may be `known` from the sweeps. But those are differences,
    which lose their digits when the residual is small.
    """
    if may_read:
        equations = once(lambda: problem.fit.for_G(at))
        residual = problem.residual(equations()) if known is None or torch.is_grad_enabled() else known
        if (residual > 3e-3 * problem.fit.energy).all():
            return residual, lambda: inner(at.G, equations().rhs - equations().gradient)
    Y, fitted = (x.permute(0, 4, 1, 3, 2) for x in (Y, code.signal(at)))  # the latter's own order
    return energy(fitted - Y, 4), lambda: energy(fitted, 4)


@torch.no_grad()
def _freedom(problem: Problem, at: Factors, residual: Numbers) -> Numbers:
    """Least-squares steps from here gain one noise variance for each unknown that a prior has held still."""
    fit, s = problem.fit, problem.system
    gain = fit.for_A(fit.couple(at.G), at.A, at.X).solve().fall + fit.for_G(at).solve().fall
    return (1 - gain / positive(s.unknowns * problem.noise(residual, s.unknowns).variance)).clamp(0, 1)


def _wants_gradient(call: Call, weights: Iterable[Tensor]) -> bool:
    if not torch.is_grad_enabled():
        return False
    tensors = chain(call, call.initial or (), weights)
    return call.design.requires_grad or any(isinstance(x, Tensor) and x.requires_grad for x in tensors)


@cache
def _keep_freed_memory() -> None:
    """glibc returns freed memory to the system, to be faulted in again by the next sweep, until it has once
    seen a larger block freed. Showing it one, never touched, saves about a quarter of the time on Linux."""
    torch.empty(31 << 20, dtype=torch.uint8, device="cpu")
