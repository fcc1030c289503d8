"""When a run to convergence ends a trial: the stopping criteria, and the budgets of sweeps.

Let Δ be the decrease of the cost in a sweep, and ρ its ratio to the decrease in the sweep before. If the decreases
go on shrinking at that rate, Δ and all later ones add up to Δ/(1 − ρ). Both criteria compare that with d·σ²,
the error that noise causes in any case.
"""

from typing import NamedTuple, Protocol, runtime_checkable

import torch

from bdris_torch.fidelity.factors import run_energy
from bdris_torch.fidelity.swamp import in_swamp, may_have_swamp
from bdris_torch.shapes import Counts, FactorG, Flags, Numbers, Rows
from bdris_torch.solvers.sweep import Context, Sweep
from bdris_torch.system.dimensions import surplus

NOISY = 0.08
"""A trial is ruled by noise if the unavoidable error is more than this share of ‖Y‖²."""


class StrictStop(NamedTuple):
    """Stop when Δ < pace·tol·‖Y‖², and also Δ/(1 − ρ) < 2000·tol·d·σ².

    The first condition alone stops too early at high SNR, and wherever progress is slow but steady. With the default
    tol of 1e-6, the second leaves 0.2% of the unavoidable error, which is 0.01 dB of NMSE.

    Attributes:
        pace: loosens the first condition, for iterations that get further than a plain sweep does.
    """

    pace: int = 1

    def limit(self, context: Context, rate: Numbers, tol: float) -> Numbers:
        from_noise = context.unavoidable_error * (1 - rate).clamp_min(1e-3) * (2000 / self.pace)
        return from_noise.minimum(context.problem.fidelity.energy) * (self.pace * tol)


class EarlyStop(NamedTuple):
    """For the first sweeps of a well-conditioned problem, whose decreases shrink at a steady rate. Stop when

        Δ·max(ρ, lowest_rate)^power / (1 − ρ) < weight·tol·min(d·σ², ‖Y‖²/100).

    Slow rates, as in a channel of low rank, tend to slow down further, and the power makes the rule stricter for them.
    It ends a trial of the paper's setup after three sweeps in place of five, and costs under 0.1 dB of NMSE.

    The weight is lowered where the residual says little about the errors: in an uneven design, and with fewer than
    8.5 equations for each unknown. It is lowered too for fewer than a hundred unknowns, over which the effect of an
    early stop does not average out.
    """

    weight: float
    lowest_rate: float
    power: int

    def limit(self, context: Context, rate: Numbers, tol: float) -> Numbers:
        fidelity, s = context.problem.fidelity, context.problem.system
        unknowns = s.unknowns
        weight = self.weight * tol * min(1, surplus(s) / (7.5 * unknowns)) * min(1, unknowns / 100)
        error = context.unavoidable_error.minimum(fidelity.energy / 100)
        from_rate = (1 - rate) / rate.clamp_min(self.lowest_rate) ** self.power
        return error * from_rate * fidelity.conditioning.evenness * weight


class NoStop(NamedTuple):
    """For the sweep before an `EarlyStop`, which has no rate to be judged by yet."""

    def limit(self, context: Context, rate: Numbers, tol: float) -> Numbers:
        return torch.zeros_like(rate)


class PenaltyChange(NamedTuple):
    """The `Step` by which a ridge's penalty changed in a sweep. Along a swamp it falls while the residual stands still.

    The penalty is λ·(‖A‖² + ‖G‖²) at the best split of each free scale, which is 2·λ·Σ ‖A's part‖·‖G's part‖.

    Attributes:
        ridge: the receiver's, in units of the noise variance.
        before, after: the pair (A, G), or (Ω, G).
    """

    ridge: float
    context: Context
    before: tuple[Rows, FactorG]
    after: tuple[Rows, FactorG]
    ok: bool = True

    def decrease(self) -> Numbers | None:
        if not self.ridge:
            return None
        weight = self.ridge * self.context.channel_ridge.flatten()
        return weight * (self._least_energy(*self.before) - self._least_energy(*self.after))

    def _least_energy(self, A: Rows, G: FactorG) -> Numbers:
        s, columns = self.context.problem.system, A.shape[-1]
        runs = columns // (s.N // s.scales)
        norms = run_energy(A, columns, runs).sqrt() * run_energy(G, columns, runs).sqrt()
        return 2 * norms.sum((1, 2))


@runtime_checkable
class Budget(Protocol):
    """A reason to end a trial that has not converged, before the receiver's `max_sweeps`."""

    def is_spent(self, sweep: Sweep, sweeps: int) -> Flags | bool:
        """Whether each trial must end after this sweep, which makes so many."""

    def after(self, sweeps: Counts) -> "Budget":
        """The budget of a further run, after one that took so many sweeps."""


class Unlimited(NamedTuple):
    """Every trial may take `max_sweeps`."""

    def is_spent(self, sweep: Sweep, sweeps: int) -> bool:
        return False

    def after(self, sweeps: Counts) -> "Unlimited":
        return self


class GiveUp(NamedTuple):
    """Leave a trial to the rescue after so many sweeps, unless noise rules it so much that no rescue would help."""

    sweeps: int

    def is_spent(self, sweep: Sweep, sweeps: int) -> Flags | bool:
        if sweeps < self.sweeps:
            return False
        with torch.no_grad():
            return sweep.context.unavoidable_error < NOISY * sweep.context.problem.fidelity.energy

    def after(self, sweeps: Counts) -> "GiveUp":
        return self


class LeaveSwamps(NamedTuple):
    """As `later`, but a trial that lies in a swamp after so many sweeps goes to the rescue at once.

    It would go there in any case, however long it crept on.
    """

    sweeps: int
    later: GiveUp

    def is_spent(self, sweep: Sweep, sweeps: int) -> Flags | bool:
        problem = sweep.context.problem
        if sweeps != self.sweeps or not may_have_swamp(problem.fidelity.blocks, problem.system):
            return self.later.is_spent(sweep, sweeps)
        with torch.no_grad():
            return in_swamp(problem.fidelity, sweep.state.factors, problem.system)

    def after(self, sweeps: Counts) -> GiveUp:
        return self.later


class Remaining(NamedTuple):
    """Each trial has its own number of sweeps left. A run always takes at least one."""

    sweeps: Counts

    def is_spent(self, sweep: Sweep, sweeps: int) -> Flags:
        return self.sweeps <= sweeps

    def after(self, sweeps: Counts) -> "Remaining":
        return Remaining(self.sweeps - sweeps)


UNLIMITED = Unlimited()
