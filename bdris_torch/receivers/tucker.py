"""The TUCKER receiver."""

from collections.abc import Sequence
from typing import Any

import torch

from bdris_torch.algebra import positive
from bdris_torch.analysis.diagnostics import diagnose_symbols
from bdris_torch.fidelity.calibration import Calibrated, without_calibration
from bdris_torch.fidelity.factors import Factors
from bdris_torch.fidelity.inputs import LargeSizes, Sizes
from bdris_torch.fidelity.interface import equations_for
from bdris_torch.fidelity.matrix_free import is_large
from bdris_torch.fidelity.problem import Problem
from bdris_torch.priors.gaussian import GaussianPrior
from bdris_torch.receivers.arguments import Call, Hints, Trials
from bdris_torch.receivers.base import OnAnyLink, Unfoldable, check_blocks, fits_of
from bdris_torch.receivers.boundary import Plan
from bdris_torch.receivers.estimate import Biased, Decided, Estimate
from bdris_torch.receivers.link import on_link
from bdris_torch.receivers.modules import Modules, check_modules
from bdris_torch.shapes import Numbers
from bdris_torch.solvers.decisions import decided
from bdris_torch.solvers.link import run_on_link, start_of
from bdris_torch.solvers.loop import Loop, Solution
from bdris_torch.solvers.prior_starts import more_probable, strongest_start
from bdris_torch.solvers.schedule import TUCKER_SHORTCUTS, channel_solve, refit_layer, tucker_schedule
from bdris_torch.solvers.sweep import Context, Updater
from bdris_torch.solvers.tucker import TuckerSolver
from bdris_torch.solvers.updates import InexactSolve, LeastSquares
from bdris_torch.system.design import Design
from bdris_torch.system.dimensions import System
from bdris_torch.system.symbols import Constellation


class Tucker(OnAnyLink, Unfoldable):
    """Fit Y[i,k] = A·diag(P[k])·G[i]·diag(W[k])·Xᵀ by least squares over A = H·S, then X, then G, in turn.

    This is the paper's Algorithm 4. In each sweep, each factor x is updated as

        x ← x + step·(prior(x̂) − x) + momentum·(its previous change),

    where x̂ minimises the residual energy, plus about ridge·σ²·‖x‖² for a channel. Classically the step is 1, and there
    is no prior, momentum or ridge. A `calibrated` design is fitted twice, without and then with its calibration
    blocks, and `layers` and `max_sweeps` apply to each fit.

    On a large link, from M_T·N = 512 on, a few steps of conjugate gradients take the place of each solve for a
    channel, unless there are `priors` or `exact` is set. For `layers` with no update of G, that begins at 2048.

    >>> import bdris_torch as bd
    >>> batch = bd.Simulator(snr_db=20)[0]
    >>> bd.Tucker()(batch.Y, batch.design).G.shape
    torch.Size([250, 2, 16, 2])
    >>> network = bd.Tucker(layers=5, ridge=1, learn=["step", "ridge"])

    Args:
        layers: run exactly this many sweeps. None runs each trial until it converges.
        direct: also estimate a path D that bypasses the surface, as in Y[i,k] = (H·Θ[k]·G[i] + D[i])·diag(W[k])·Xᵀ.
        offsets: also estimate a frequency offset for each stream, of up to ±π radians a frame.
        priors: a module for any of "H", "G", "X" and "cascade", or a list with one for each layer. It is called as
            `net(estimate, variance)` and returns a better estimate of the same shape. A registered name, or a
            dict of "name" and options, serves too. `GaussianPrior`, `MixturePrior` and `SparsePrior` use a step's
            whole normal equations, and take the place of its ridge.
        updates: a module for any of "H", "X" and "G", or a list with one for each layer. It is called with that
            factor's `Equations`, and returns the factor's new value in the place of prior(x̂). A registered name, or
            a dict of "name" and options, serves too. "iterative" is the built-in inexact solve, which factorises
            nothing.
        learn: any of "step", "ridge", "momentum", "decisions" (symbols move towards their soft decisions) and
            "start" (the power iterations see Y with part of Ψ's crosstalk removed). A learned ridge has a second
            term for the residual in excess of the noise, which holds back a trial that is far from its answer.
        shared: learn one set of these values for all layers, in place of one for each.
        ridge: on both channels, in units of the noise variance; 1 is a white Gaussian prior.
        start: "power", deterministic power iterations, or "random", the paper's start.
        exact: run the paper's plain algorithm. Otherwise a run to convergence takes shortcuts and may rescue
            trials, and a step with a built-in prior allows for errors in the other channel and in the prior itself.
        decide: after the sweeps, take each stream's reference from all rows of X and the alphabet, and fit the
            channels again to the decided symbols. This lowers the error rate, most of all for long blocks.
        modulation: the alphabet, for `decide` and "decisions".
        tol: a trial has converged when a sweep changes its residual energy by less than tol·‖Y‖², and all later
            sweeps together are expected to change it by less than 2000·tol times the error that noise causes.
            The shortcuts allow more while the changes shrink fast, and with few blocks the first limit is four times
            as high. The default usually costs under 0.1 dB of NMSE.
        max_sweeps: the most sweeps that a trial of a run to convergence takes, those of its rescue included.
        rescue: let such a run restart each trial that fits badly, lies in a swamp, or has not converged after a
            hundred sweeps, with Gauss-Newton steps in double precision. In a swamp, these put a classical receiver's
            `ridge` on the symbols too. Turn it off to judge the sweeps alone.
        backward_layers: differentiate through only the last so many of the `layers`.
        memory_mb: trials are solved in chunks whose working memory stays near this. The default fits a CPU's
            cache, and is 2048 on other devices. Results do not depend on it beyond rounding.
        checks: refuse bad values of S, the pilots and the noise variance, which takes one read from the device, and
            warn of trials that a run to convergence leaves in doubt. Without checks bad values make their trials
            fail, and nothing warns of failed or badly fitted trials: read the status fields of the estimate.
    """

    def __init__(
        self,
        *,
        layers: int | None = None,
        direct: bool = False,
        offsets: bool = False,
        priors: Modules = None,
        updates: Modules = None,
        learn: Sequence[str] = (),
        shared: bool = False,
        ridge: float = 0.0,
        start: str = "power",
        exact: bool = False,
        decide: bool = False,
        modulation: str = "64psk",
        tol: float = 1e-6,
        max_sweeps: int = 1000,
        rescue: bool = True,
        backward_layers: int | None = None,
        memory_mb: float | None = None,
        checks: bool = True,
    ) -> None:
        super().__init__(Loop(layers, tol, max_sweeps, backward_layers), rescue, memory_mb, checks)
        self._unfold("AXG", start, ridge, learn, shared, modulation)
        self._take_modules(priors, updates)
        self.exact = exact
        self.decide = decide
        self.direct = direct
        self.offsets = offsets

    def _sizes(self, call: Call) -> Sizes:
        sizes = super()._sizes(call)
        if self.exact or self.priors:  # a prior reads the normal matrices
            return sizes
        has_plain_layers = not self._converges and "G" not in self.updates
        if is_large(call.design, for_layers=has_plain_layers):
            return LargeSizes.of(call.design, sizes)
        return sizes

    def _solve(self, problem: Problem[Any], hints: Hints) -> Solution:
        """Start, and sweep over the ordinary blocks. Then use any calibration blocks, and the alphabet if asked to."""
        options = self._options(problem)
        ordinary = without_calibration(problem)
        solver = TuckerSolver(tucker_schedule(options, ordinary))
        start = start_of(ordinary, options, TUCKER_SHORTCUTS, hints.initial)
        solution = run_on_link(self._loop, solver, ordinary, start, hints.initial, hints.budget)
        if solution.problem is not None:
            problem = ordinary = solution.problem

        for_H, for_G = options.prior("H", 0), options.prior("G", 0)
        if isinstance(for_H, GaussianPrior) and isinstance(for_G, GaussianPrior) and not options.priors_set_scales:
            second = self._loop.run(solver, ordinary, strongest_start(ordinary, start.X, for_H, for_G))
            solution = more_probable(ordinary, solution, second, for_H, for_G)

        if isinstance(problem.fidelity, Calibrated):
            solver = TuckerSolver(tucker_schedule(options, problem))
            start = problem.fidelity.with_scales_found(solution.factors)
            budget = hints.budget.after(solution.iterations)
            # An unfolded receiver goes on with its last layer.
            solution = solution.followed_by(self._loop.run(solver, problem, start, budget, first=self.layers or 0))

        if self._decides(problem.system):
            refit = refit_layer(options, channel_solve(problem))
            solution = decided(problem, solution, Constellation(self.modulation), refit)
        if options.priors:
            solution = solution._replace(freedom=_freedom(problem, solution.factors, LeastSquares()))
        elif self._has_users_update():  # which may never solve, so neither does this
            solution = solution._replace(freedom=_freedom(problem, solution.factors, InexactSolve()))
        return solution

    def _plan(self, system: Sizes, design: Design) -> Plan:
        check_modules(self.priors, self.updates, system)
        entries = 8 * system.entries
        if self._has_built_in_prior():  # which can make up for missing blocks, and takes more sweeps
            entries += 4 * (system.N * max(system.M_R, system.M_T)) ** 2
            rescue = self._rescue(self._solve, 1.0, fits_of(design), watches_swamps=False)
        elif check_blocks(design, system.fewest_blocks):
            rescue = self._rescue(self._solve, self.ridge, fits_of(design), watches_swamps=True)
            if rescue is not None:
                beyond_search = self.priors or self.updates or self.learn or self.offsets or design.cal_blocks
                rescue = rescue._replace(same_cost=not beyond_search)
        else:
            rescue = None

        kind: type[Estimate] = Estimate
        if self._decides(system):
            kind = Decided
        elif self._reads_noise or self._has_users_update():
            kind = Biased
        plan = Plan(self._solve, entries, kind, self._reads_noise, self._converges, None if self.exact else rescue)
        return on_link(plan, system)

    def _diagnostics(self, estimate: Estimate, trials: Trials, call: Call) -> list[Warning]:
        found = super()._diagnostics(estimate, trials, call)
        if self._decides(trials.system):
            found += diagnose_symbols(estimate, trials.prepared.design, trials.system, self.modulation)
        return found

    def _decides(self, system: System) -> bool:
        return self.decide and system.pilot_rows < system.T


@torch.no_grad()
def _freedom(problem: Problem[Any], at: Factors, solve: Updater) -> Numbers:
    """The share of the unknowns that were free to follow the noise.

    Least-squares updates of the channels from here would gain one noise variance for each unknown that was held.
    """
    unknowns = problem.system.unknowns
    for_A, for_G = equations_for("A", problem.fidelity, at), problem.fidelity.for_G(at)
    context = Context(problem, for_G, unknowns)
    gain = solve(for_A, context, None).decrease() + solve(for_G, context, None).decrease()
    return (1 - gain / positive(unknowns * context.noise.variance)).clamp(0, 1)
