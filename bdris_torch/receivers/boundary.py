"""The way into and out of an algorithm: cut the trials into chunks, scale each, solve it, and scale the answer back."""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple, Protocol, runtime_checkable

import torch
from torch import Tensor

from bdris_torch.algebra import energy, normalise, positive
from bdris_torch.fidelity.factors import Factors, rebalanced
from bdris_torch.fidelity.inputs import chunks
from bdris_torch.fidelity.interface import Fidelity, Operator
from bdris_torch.fidelity.noise import noise_level, spare_slots
from bdris_torch.fidelity.operators import UnitOperator
from bdris_torch.fidelity.problem import Problem, residual_at
from bdris_torch.modes import eager
from bdris_torch.receivers.arguments import Hints, Trials
from bdris_torch.receivers.estimate import Approximate, Biased, Decided, Detected, Estimate, Joined
from bdris_torch.receivers.preparation import Prepared
from bdris_torch.shapes import FactorX, Flags, Numbers, Pilots, Signal, Weights
from bdris_torch.solvers.loop import KnownResidual, Solution
from bdris_torch.solvers.stopping import Budget
from bdris_torch.solvers.views import channel_view, symbol_view
from bdris_torch.system.design import Design, Grouped, Scattering
from bdris_torch.trees import traceable

traceable(Design, Scattering, Grouped, Estimate, Approximate, Biased, Decided, Detected, Joined)

ORDINARY_SIZE = 1000
"""The sum of a trial's factors stays below this unless one of its free scales has drifted."""
CANCELLATION = 3e-3
"""A residual below this share of ‖Y‖² has fewer than four digits when it is found as a difference."""

Solve = Callable[[Problem[Any], Hints], Solution]


@runtime_checkable
class SecondAttempt(Protocol):
    """What a run to convergence does about the trials that its sweeps have lost. `Rescue` is the one kind."""

    @property
    def first_budget(self) -> Budget:
        """When the sweeps are to give a trial up."""

    def is_needed(self, problem: Problem[Any], solution: Solution, bad_fit: Flags) -> Flags:
        """Which trials of a chunk they have lost."""

    def run(self, plan: "Plan", trials: Trials, first: Estimate, memory_mb: float | None) -> Estimate:
        """The first estimate, with the trials that it marks as `rescued` solved again."""


def at_usual_power(Y: Signal, operator: Any, s: Any) -> tuple[Signal, Numbers, Flags]:
    """Y with entries of power M_T·N, as `normalise` gives it. Unit channels and symbols make a signal of that power."""
    return normalise(Y, s.M_T * s.N)


class Plan(NamedTuple):
    """What the boundary needs to know of a receiver.

    Attributes:
        solve: its algorithm, or None if it runs that itself between `at_unit_scale` and `scaled_back`.
        entries: the complex numbers that one trial keeps in memory meanwhile.
        kind: the class of its estimate. It is `Estimate` itself for a least-squares fit.
        reads_noise: whether it wants the noise variance from the spare slots if none was given.
        converges: whether it runs until each trial has converged. Only then may the device be read.
        rescue: what then becomes of the trials that it has lost, if anything.
        operator: gives the forward operator that it fits.
        normalise: scales the signal.
        assess: judges the factors that it ends at, given which trials have not failed. By default their residual does.
    """

    solve: Solve | None
    entries: int
    kind: type[Estimate] = Estimate
    reads_noise: bool = False
    converges: bool = False
    rescue: SecondAttempt | None = None
    operator: Callable[[Prepared], UnitOperator] = Prepared.operator
    normalise: Callable[[Signal, Any, Any], tuple[Signal, Numbers, Flags]] = at_usual_power
    assess: Callable[["Scaled", Factors, Flags], "Assessment"] | None = None

    @property
    def least_squares(self) -> bool:
        """Whether its residual is held to that of a least-squares fit, which is smaller than any other's.

        A ridge, a prior, decisions and PAKRON's looser model are allowed more. A user's own update is not, although
        its estimate is `Biased`, so that one which only solves is judged exactly as the classical receiver is.
        """
        return self.kind is Estimate or (self.kind is Biased and not self.reads_noise)


class Scaled(NamedTuple):
    """A chunk of trials at unit scale, and the way back.

    Attributes:
        Y, pilots, operator: the signal, its known rows and the forward operator at that scale.
        amplitude: what Y was divided by.
        channel_scale: what each of the two channels is to be multiplied by.
        surface_amplitude: what the surface's matrices were divided by.
        given_noise: the noise variance at that scale, if it was given.
        limit: the largest residual energy that noise explains.
    """

    problem: Problem[Fidelity]
    hints: Hints
    Y: Signal
    pilots: Pilots
    operator: Operator
    amplitude: Numbers
    channel_scale: Weights
    surface_amplitude: Numbers
    given_noise: Numbers | None
    limit: Numbers


class Assessment(NamedTuple):
    """What is reported of the factors that a solver ends at.

    Attributes:
        X: the symbols to return.
        residual: the residual energy.
        misfit: whether the model fits badly.
        further: the fields that only this kind of estimate has.
    """

    X: FactorX
    residual: Numbers
    misfit: Flags
    further: dict[str, Tensor]


def estimate_trials(plan: Plan, trials: Trials, memory_mb: float | None) -> Estimate:
    """Solve the trials in chunks whose working memory stays near `memory_mb`."""
    assert plan.solve is not None
    if eager():
        _keep_freed_memory()
    Y = trials.Y
    runs = chunks(len(Y), plan.entries * Y.element_size(), Y.device, memory_mb)
    estimates = []
    for run in runs:
        chunk = at_unit_scale(plan, trials if len(runs) == 1 else trials.part(run))
        solution = plan.solve(chunk.problem, chunk.hints)
        estimates.append(scaled_back(plan, chunk, solution))
    if len(estimates) == 1:
        return estimates[0]
    return plan.kind(**{name: torch.cat([vars(one)[name] for one in estimates]) for name in vars(estimates[0])})


def at_unit_scale(plan: Plan, trials: Trials) -> Scaled:
    """Scale each trial as a `Problem` wants it, and correlate its signal with the design."""
    s, prepared, hints = trials.system, trials.prepared, trials.hints
    operator, design_amplitude, surface_amplitude, design_usable = plan.operator(prepared)
    Y, amplitude, signal_usable = plan.normalise(trials.Y, operator, s)
    usable = signal_usable & design_usable & prepared.regular
    channel_scale = (amplitude / design_amplitude).sqrt().view(-1, 1, 1)

    given_noise = None
    if trials.noise_std is not None:
        usable = usable & trials.noise_std.isfinite()
        given_noise = (trials.noise_std.where(usable, 0) / amplitude).square()
    # A ridge or a prior reads the noise from all frames together. The test of the fit reads each frame alone, so that
    # it also notices frames that carry different symbols when they should not.
    noise_var = given_noise
    if noise_var is None and plan.reads_noise:
        spare = spare_slots(Y, s.M_T, each_frame=s.fresh_frames)
        noise_var = None if spare is None else spare.variance
    level = noise_level(Y, s, given_noise, trials.rounding, least_squares=plan.least_squares)
    limit = level.limit * prepared.design.noise_gain

    initial = hints.initial
    if initial is not None:
        A, X, G = initial.factors
        initial = initial._replace(factors=Factors(A / channel_scale, X, G / channel_scale))
    problem = Problem(operator.fidelity(Y), trials.pilots, usable, s, prepared.static, noise_var, level.variance)
    problem = problem._replace(precision=trials.precision)
    budget = hints.budget if plan.rescue is None else plan.rescue.first_budget
    hints = hints._replace(initial=initial, budget=budget, limit=limit)
    return Scaled(
        problem, hints, Y, trials.pilots, operator, amplitude, channel_scale, surface_amplitude, given_noise, limit
    )


def scaled_back(plan: Plan, chunk: Scaled, solution: Solution) -> Estimate:
    """The solution in the caller's units and the manual's shapes, with the status of each trial.

    Here `rescued` marks the trials that are still to be rescued.
    """
    if solution.problem is not None:
        chunk = chunk._replace(problem=solution.problem)
    problem, s = chunk.problem, chunk.problem.system
    at, ok = _finite(solution.factors, problem.usable & ~solution.failed, problem.fidelity.scales, plan.converges)
    failed = ~ok
    if plan.assess is None:
        residual = _residual(chunk, at, solution.known_residual, plan.converges)
        assessment = Assessment(at.X, residual, residual > chunk.limit, {})
    else:
        assessment = plan.assess(chunk, at, ok)
    X, residual, misfit, further = assessment
    bad_fit = ok & misfit
    noise_var = chunk.given_noise
    if noise_var is None:
        noise_var = residual / problem.surplus(s.unknowns)

    nothing = torch.zeros_like(ok)
    view_of_G, view_of_X = channel_view("G", problem), symbol_view(problem)
    fields = {
        "H": channel_view("H", problem).show(at.A * chunk.channel_scale),
        "G": view_of_G.to_manual(view_of_G.show(at.G * chunk.channel_scale)),
        "X": view_of_X.to_manual(X),
        "iterations": solution.iterations * problem.usable,
        "converged": solution.converged & ok,
        "failed": failed,
        "residual": residual / problem.fidelity.energy,
        "noise_var": (noise_var * chunk.amplitude.double().square()).masked_fill(failed, 0),
        "bad_fit": bad_fit,
        "rescued": nothing if plan.rescue is None else plan.rescue.is_needed(problem, solution, bad_fit),
        "ill_posed": nothing,
    }
    if issubclass(plan.kind, Biased):
        fields["shrinkage"] = _shrinkage(problem, at, residual)
        fields["freedom"] = torch.ones_like(residual) if solution.freedom is None else solution.freedom.where(ok, 1)
    if solution.reference is not None:
        fields["reference"] = view_of_X.to_manual(solution.reference.where(ok.view(-1, 1, 1), 1))
    return plan.kind(**fields, **further)


def _finite(at: Factors, ok: Flags, scales: int, converged: bool) -> tuple[Factors, Flags]:
    """The factors, with zeros in each trial that is not ok or not finite, and the trials that are left.

    In a run to convergence a free scale can drift far, so that is `rebalanced` first.
    """
    if converged:
        if (ok & (_size(at) < ORDINARY_SIZE)).all():
            return at, ok
        at = rebalanced(at, scales)
    ok = ok & (_size(at) < torch.inf)
    A, X, G = (factor.where(ok.view(-1, 1, 1), 0) for factor in at)
    return Factors(A, X, G), ok


def _size(at: Factors) -> Numbers:
    """A quick sum that is huge, or not finite, if any entry of a trial is."""
    return (at.A.sum((1, 2)) + at.X.sum((1, 2)) + at.G.sum((1, 2))).detach().abs()


def _residual(chunk: Scaled, at: Factors, known: KnownResidual | None, may_read: bool) -> Numbers:
    """The residual energy. The sweeps or the normal equations give it quickly, but lose its digits if it is small."""
    if may_read:
        if known is not None and known.factors is at and not torch.is_grad_enabled():
            residual = known.energy
        else:
            residual = residual_at(chunk.problem, at)
        if (residual > CANCELLATION * chunk.problem.fidelity.energy).all():
            return residual
    order = (0, 4, 1, 3, 2)  # that in which the fitted signal lies in memory
    return energy(chunk.operator.signal(at).permute(order) - chunk.Y.permute(order), 4)


@torch.no_grad()
def _shrinkage(problem: Problem[Fidelity], at: Factors, residual: Numbers) -> Numbers:
    """‖fit‖² / Re⟨fit, Y⟩, which is one for a least-squares fit."""
    equations = problem.fidelity.for_G(at)
    fitted = equations.fitted().detach()
    matched = (equations.constant - residual + fitted).detach() / 2
    return (fitted / positive(matched)).clamp(1e-3, 1e3)


@cache
def _keep_freed_memory() -> None:
    """Keep glibc from returning freed memory to the system, from which the next sweep would have to fault it in again.

    It stops doing so once it has seen a larger block freed. That saves about a quarter of the time on Linux.
    """
    torch.empty(31 << 20, dtype=torch.uint8, device="cpu")
