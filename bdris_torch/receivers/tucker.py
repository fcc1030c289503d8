"""The TUCKER receiver."""

from collections.abc import Sequence
from functools import partial

from bdris_torch.fidelity.problem import Problem
from bdris_torch.priors.base import Prior
from bdris_torch.priors.names import Priors
from bdris_torch.receivers.base import Unfoldable, too_few_blocks
from bdris_torch.receivers.boundary import Call, Hints, Plan
from bdris_torch.receivers.estimate import Biased, Decided
from bdris_torch.solvers.decisions import decided
from bdris_torch.solvers.loop import Leniency, Loop, Solution
from bdris_torch.solvers.orders import calibrated, first_guess, from_both_starts, ordinary
from bdris_torch.solvers.tucker import TuckerSolver
from bdris_torch.solvers.updates import Shortcut
from bdris_torch.system.symbols import Constellation

# Falls that shrink tenfold go on doing so. Slower ones, as in a channel of low rank, tend to slow down further.
SHORTCUT = Shortcut(sweeps=12, boldness=0.2, leniency=Leniency(weight=0.09, floor=0.1, power=3), sharp=1)


class Tucker(Unfoldable):
    """Fit Y[i,k] = A·diag(P[k])·G[i]·diag(W[k])·Xᵀ by least squares over A = H·S, then X, then G, in turn.

    This is the paper's Algorithm 4. In each sweep, each factor x is updated as

        x ← x + step·(prior(x̂) − x) + momentum·(its previous move),

    where x̂ minimises the residual energy plus ridge·σ²·‖x‖². Classically the step is 1, and there is no prior,
    momentum or ridge. A `calibrated` design is fitted twice, without and then with its calibration blocks, and
    `layers` and `max_sweeps` apply to each fit.

    >>> import bdris_torch as bd
    >>> batch = bd.Simulator(snr_db=20)[0]
    >>> bd.Tucker()(batch.Y, batch.design).G.shape
    torch.Size([250, 2, 16, 2])
    >>> network = bd.Tucker(layers=5, ridge=1, learn=["step", "ridge"])

    Args:
        layers: run exactly this many sweeps. None runs each trial until it converges.
        priors: a module for any of "H", "G", "X" and "cascade", or a list with one for each layer. It is called as
            `net(estimate, variance)` and returns a better estimate of the same shape. A registered name, or a
            dict of "name" and options, serves too. `GaussianPrior`, `MixturePrior` and `SparsePrior` use a step's
            whole normal equations, and take the place of its ridge.
        learn: any of "step", "ridge", "momentum", "decisions" (symbols move towards their soft decisions) and
            "start" (the power iterations see Y with part of Ψ's crosstalk removed). A learned ridge has a second
            term for the residual in excess of the noise, which holds back a trial that is far from its answer.
        shared: learn one set of these values for all layers, in place of one for each.
        ridge: on both channels, in units of the noise variance; 1 is a white Gaussian prior.
        start: "power", deterministic power iterations, or "random", the paper's start.
        exact: run the paper's plain algorithm. Otherwise a run to convergence takes shortcuts, and rescues each
            trial that crawls or fits badly, and a step with a built-in prior allows for errors in the other channel
            and in the prior itself.
        decide: after the sweeps, take each stream's reference from all rows of X and the alphabet, and fit the
            channels again to the decided symbols. This lowers the error rate, most of all for long blocks.
        modulation: the alphabet, for `decide` and "decisions".
        tol: a trial has converged when a sweep changes its residual energy by less than tol·‖Y‖², and all later
            sweeps together are expected to change it by less than 2000·tol times the error that noise causes.
            The shortcuts allow more while the changes shrink fast. The default usually costs under 0.1 dB of NMSE.
        max_sweeps: where a trial that has not converged stops.
        backward_layers: differentiate through only the last so many of the `layers`.
        memory_mb: trials are solved in chunks whose working memory stays near this. The default fits a CPU's
            cache, and is 2048 on other devices. Results do not depend on it beyond rounding.
        checks: refuse bad values of S, the pilots and the noise variance, which takes one read from the device.
            Without checks such values make their trials fail.
    """

    def __init__(
        self,
        *,
        layers: int | None = None,
        priors: Priors = None,
        learn: Sequence[str] = (),
        shared: bool = False,
        ridge: float = 0.0,
        start: str = "power",
        exact: bool = False,
        decide: bool = False,
        modulation: str = "64psk",
        tol: float = 1e-6,
        max_sweeps: int = 1000,
        backward_layers: int | None = None,
        memory_mb: float | None = None,
        checks: bool = True,
    ) -> None:
        super().__init__(Loop(layers, tol, max_sweeps, backward_layers), memory_mb, checks)
        self._unfold("AXG", start, ridge, learn, shared, modulation, priors)
        self.exact, self.decide = exact, decide

    def _plan(self, call: Call) -> Plan:
        s, schedule = call.system, self._schedule(call)
        shortcut = SHORTCUT if self.layers is None and not self.exact else Shortcut()
        wary = schedule.has_prior and not self.exact
        if schedule.has_prior:  # whose errors are far smaller than those that the leniency reckons with
            shortcut = shortcut._replace(leniency=None)
        informed = wary or (schedule.has_prior and self.layers is None)
        solver, first = TuckerSolver(schedule, shortcut, informed, wary), schedule.layer(0)
        sharp, decide = shortcut.sharp_in(s), self.decide and s.pilot_rows < s.T

        def solve(problem: Problem, hints: Hints) -> Solution:
            run, part = partial(self._loop.run, solver, patience=hints.patience), ordinary(problem)
            guess = first_guess(part, hints.initial, self.start, schedule.whitening, first if informed else None, sharp)
            solution = run(part, guess) if informed else from_both_starts(run, part, guess, first)
            solution = calibrated(problem, solution, partial(run, first=self.layers or 0))
            return decided(problem, solution, Constellation(self.modulation), solver.refit) if decide else solution

        plan = Plan(solve, 8 * s.entries, too_few_blocks(call), schedule.reads_noise, has_modules=bool(self.priors))
        if decide or schedule.reads_noise:
            plan = plan._replace(kind=Decided, alphabet=self.modulation) if decide else plan._replace(kind=Biased)
        if schedule.has_prior:  # which can make up for missing blocks, and takes more sweeps
            plan = plan._replace(entries=plan.entries + 4 * (s.N * max(s.M_R, s.M_T)) ** 2, warning="")
            plan = plan._replace(
                built_in=all(isinstance(x, Prior | None) for row in schedule.priors.values() for x in row)
            )
            return self._finished(plan, exact=self.exact, ridge=1, patience=None)
        return self._finished(plan, exact=self.exact, ridge=self.ridge)
