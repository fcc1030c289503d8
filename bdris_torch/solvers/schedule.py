"""From a receiver's options to the rules of each layer. The sweeps themselves look at no option.

Layer(A=LeastSquares(), X=KnownRows(LeastSquares()), G=LeastSquares())         the paper
Layer(A=Relaxed(LeastSquares(Ridge(w)), step), X=..., G=Denoised(...))         unfolded
Layer(A=VariationalBayes("H", prior, ...), X=..., G=..., joint=(PriorScales(), UnitPowerOfA()))

The default `Tucker()` with K ≥ M_T·N gets these layers:

    sweep 1          InexactSolve                       NoStop
    sweeps 2 to 12   InexactSolve with over-relaxation  EarlyStop
    later ones       LeastSquares                       StrictStop

With fewer blocks it solves exactly, and from sweep 3 on its steps on A and X are `Relaxed`.

A large link gets the same with any K, but with `ConjugateGradients` wherever a channel would have `LeastSquares`.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

from torch import Tensor, nn

from bdris_torch.fidelity.blockwise import has_weak_scales
from bdris_torch.fidelity.factors import pin
from bdris_torch.fidelity.inputs import LargeSizes
from bdris_torch.fidelity.problem import Problem
from bdris_torch.fidelity.swamp import may_have_swamp
from bdris_torch.modes import memoised
from bdris_torch.priors.base import Prior
from bdris_torch.solvers.bayes import AssumedNoise, PosteriorMean, VariationalBayes
from bdris_torch.solvers.conjugate_gradients import ConjugateGradients
from bdris_torch.solvers.custom import Custom, IterativeSolve
from bdris_torch.solvers.denoisers import Denoised, DenoisedCascade
from bdris_torch.solvers.joint import JointStep, PriorScales, UnitPowerOfA, WeakScales
from bdris_torch.solvers.stopping import EarlyStop, NoStop, StrictStop
from bdris_torch.solvers.structured import StructuredOmega
from bdris_torch.solvers.sweep import Criterion, Pin, Updater
from bdris_torch.solvers.symbols import SoftDecisions, SymbolPrior, WithSymbolPrior
from bdris_torch.solvers.tuning import LayerTuning, Tuning, layer_tunings
from bdris_torch.solvers.updates import NO_RIDGE, InexactSolve, KnownRows, LeastSquares, Momentum, Relaxed, Ridge
from bdris_torch.system.symbols import Constellation

Item = TypeVar("Item")
ByLayer = Mapping[str, Sequence[nn.Module | None]]
"""For each place, such as "G", a module or None for each layer. The last one serves all later layers."""
SolveRule = Callable[[Ridge], Updater]
"""Makes the rule that solves a channel's equations with this ridge, as `LeastSquares` does."""
NOTHING: Mapping[str, Any] = {}

SWEEPS_BEFORE_INFLATION = 2
"""For so long H keeps to its prior. Its first steps see a rough G, and would blame the prior for that."""
LONG_STEP = 1.5
"""With few blocks, the steps on A and X are over-relaxed to this length. That saves a quarter of the sweeps."""
LONG_STEPS_PACE = 4
"""The pace of `StrictStop` for such sweeps. It saves about as many again at 10 dB, and moves the NMSE by 0.02 dB."""
SHORT_SWEEPS = 2
"""So many plain sweeps come first, while the factors are still far from a fit."""


class Layer(NamedTuple):
    """The parts of one sweep. PAKRON uses the rule of A for Ω, and has none for X.

    Attributes:
        joint: steps that then move both channels at once.
        penalty: the ridge whose penalty counts as part of the cost.
        pin: makes the known rows of X the pilots again, after its update.
    """

    A: Updater
    X: Updater
    G: Updater
    joint: tuple[JointStep, ...] = ()
    criterion: Criterion = StrictStop()
    penalty: float = 0.0
    pin: Pin = pin

    @property
    def exact_decrease(self) -> bool:
        """Whether the updates alone change the cost, and X is returned as they leave it."""
        return len(self.joint) == 0 and not self.penalty and not isinstance(self.X, WithSymbolPrior)


class Schedule(NamedTuple):
    """The layers of a run. The last one repeats for ever."""

    layers: Sequence[Layer]

    def layer(self, index: int) -> Layer:
        return _at(self.layers, index)


class InexactAls(NamedTuple):
    """The shortcuts of a run to convergence with K ≥ M_T·N, where the problem is usually well conditioned.

    Attributes:
        sweeps: for so many sweeps the solves are `InexactSolve`. A trial that is still running then is not well
            conditioned after all, and goes on with exact solves and the `StrictStop`.
        over_relaxation: of those solves, from the second sweep on.
        criterion: of those sweeps.
        start_iterations: the power iterations of the decorrelating start.
    """

    sweeps: int
    over_relaxation: float
    criterion: EarlyStop
    start_iterations: int


TUCKER_SHORTCUTS = InexactAls(12, 0.2, EarlyStop(weight=180, lowest_rate=0.1, power=3), start_iterations=1)
PAKRON_SHORTCUTS = InexactAls(40, 0.5, EarlyStop(weight=1700, lowest_rate=0.15, power=1), start_iterations=2)


class Options(NamedTuple):
    """What the user chose for a receiver's sweeps. `Tucker` describes each. The defaults are the paper's algorithm.

    Attributes:
        converges: whether the run goes on until each trial has converged.
        rescue: whether it then restarts the trials that it has lost.
        learned: the parameters by name, in the precision and on the device of the signal.
    """

    ridge: float = 0.0
    start: str = "power"
    exact: bool = True
    converges: bool = False
    modulation: str = "64psk"
    learned: Mapping[str, Tensor] = NOTHING
    priors: ByLayer = NOTHING
    updates: ByLayer = NOTHING
    rescue: bool = False

    @property
    def has_built_in_prior(self) -> bool:
        return any(isinstance(prior, Prior) for row in self.priors.values() for prior in row)

    @property
    def priors_set_scales(self) -> bool:
        """Whether built-in priors also choose the start and the free scales. Only the plain unrolled sweeps do not."""
        return self.has_built_in_prior and (self.converges or not self.exact)

    def takes_shortcuts(self, problem: Problem[Any]) -> bool:
        s = problem.system
        suits = isinstance(s, LargeSizes) or problem.fidelity.blocks >= s.M_T * s.N
        return self.converges and not self.exact and suits

    def takes_long_steps(self, problem: Problem[Any]) -> bool:
        """Whether a classical run to convergence has data to estimate, but too few blocks for the shortcuts.

        Long steps stop sooner, so they count on the rescue to notice a swamp.
        """
        is_classical = not (self.exact or self.learned or self.priors)
        has_few_blocks = may_have_swamp(problem.fidelity.blocks, problem.system) and not self.takes_shortcuts(problem)
        return self.converges and self.rescue and is_classical and has_few_blocks

    def prior(self, place: str, index: int) -> nn.Module | None:
        return _at(self.priors.get(place, [None]), index)

    def update(self, place: str, index: int) -> nn.Module | None:
        return _at(self.updates.get(place, [None]), index)


class _Link(NamedTuple):
    """All that TUCKER's layers depend on besides the options.

    Attributes:
        shortcuts, long_steps: whether the run takes each, as `Options` decides.
        weak_scales: whether the surface's elements are joined only by weak links.
        channel_solve: the rule that solves the equations of a channel in full.
    """

    shortcuts: bool
    long_steps: bool
    weak_scales: bool
    channel_solve: SolveRule


def tucker_schedule(options: Options, problem: Problem[Any]) -> Schedule:
    """TUCKER's layers for this problem."""
    shortcuts, long_steps = options.takes_shortcuts(problem), options.takes_long_steps(problem)
    link = _Link(shortcuts, long_steps, has_weak_scales(problem.fidelity), channel_solve(problem))
    if options.learned or options.priors or options.updates:
        return _tucker_schedule(options, link)
    return _classical_tucker_schedule(options.ridge, link)


def pakron_schedule(options: Options, problem: Problem[Any]) -> Schedule:
    """The layers of PAKRON's first stage for this problem."""
    shortcuts = options.takes_shortcuts(problem)
    if options.learned or options.priors or options.updates:
        return _pakron_schedule(options, shortcuts)
    return _classical_pakron_schedule(options.ridge, shortcuts)


def channel_solve(problem: Problem[Any]) -> SolveRule:
    """The rule that solves the equations of a channel in full."""
    if isinstance(problem.system, LargeSizes):
        return ConjugateGradients
    return LeastSquares


def refit_layer(options: Options, solve: SolveRule = LeastSquares) -> Layer:
    """TUCKER's last layer, with its ridge and priors but with full steps, for channels fitted to fixed symbols."""
    tunings = layer_tunings(options.learned, options.ridge, "AXG")
    last = _distinct_layers(options, tunings, TUCKER_SHORTCUTS, shortcuts=False)
    rules = _Rules(options._replace(exact=True), last, TUCKER_SHORTCUTS, shortcuts=False, channel_solve=solve)
    tuning = tunings[-1]
    A = rules.channel("H", Tuning(ridge=tuning.A.ridge))
    G = rules.channel("G", Tuning(ridge=tuning.G.ridge))
    return Layer(A, KnownRows(LeastSquares()), G)


def _tucker_schedule(options: Options, link: _Link) -> Schedule:
    tunings = layer_tunings(options.learned, options.ridge, "AXG")
    layers = []
    for index in range(_distinct_layers(options, tunings, TUCKER_SHORTCUTS, link.shortcuts)):
        rules = _Rules(options, index, TUCKER_SHORTCUTS, link.shortcuts, link.channel_solve, link.long_steps)
        tuning = _at(tunings, index)
        A = relaxed(rules.channel("H", tuning.A), "A", tuning.A)
        X = relaxed(rules.symbols(), "X", tuning.X)
        symbol_prior = rules.symbol_prior(tuning)
        if not symbol_prior.is_empty:
            X = WithSymbolPrior(X, symbol_prior)
        G = relaxed(rules.channel("G", tuning.G), "G", tuning.G)
        layers.append(Layer(A, X, G, rules.joint_steps(tuning, link.weak_scales), rules.criterion(), options.ridge))
    return Schedule(layers)


def _pakron_schedule(options: Options, shortcuts: bool) -> Schedule:
    tunings = layer_tunings(options.learned, options.ridge, "AG")
    layers = []
    for index in range(_distinct_layers(options, tunings, PAKRON_SHORTCUTS, shortcuts)):
        rules, tuning = _Rules(options, index, PAKRON_SHORTCUTS, shortcuts), _at(tunings, index)
        omega = relaxed(rules.solve("H", tuning.A.ridge), "A", tuning.A)
        symbol_prior, cascade_net = rules.symbol_prior(tuning), options.prior("cascade", index)
        if not symbol_prior.is_empty or cascade_net is not None:
            omega = StructuredOmega(omega, symbol_prior, cascade_net)
        G = relaxed(rules.channel("G", tuning.G), "G", tuning.G)
        layers.append(Layer(omega, LeastSquares(), G, (), rules.criterion(), options.ridge))
    return Schedule(layers)


@memoised
def _classical_tucker_schedule(ridge: float, link: _Link) -> Schedule:
    """With nothing learned and no module, these two are all that the layers depend on. So they are made only once."""
    return _tucker_schedule(Options(ridge), link)


@memoised
def _classical_pakron_schedule(ridge: float, shortcuts: bool) -> Schedule:
    return _pakron_schedule(Options(ridge), shortcuts)


class _Rules(NamedTuple):
    """Chooses the rules of layer number `number`."""

    options: Options
    number: int
    inexact: InexactAls
    shortcuts: bool
    channel_solve: SolveRule = LeastSquares
    long_steps: bool = False

    @property
    def is_over_relaxed(self) -> bool:
        return self.long_steps and self.number >= SHORT_SWEEPS

    @property
    def is_inexact(self) -> bool:
        return self.shortcuts and self.number < self.inexact.sweeps

    def solve(self, place: str, ridge: Ridge) -> Updater:
        if self.is_inexact or isinstance(self.options.update(place, self.number), IterativeSolve):
            return InexactSolve(ridge, self.inexact.over_relaxation if self.number > 0 else 0.0)
        rule = LeastSquares(ridge) if place == "X" else self.channel_solve(ridge)
        if self.is_over_relaxed and place != "G":
            return Relaxed(rule, LONG_STEP)
        return rule

    def channel(self, place: str, tuning: Tuning) -> Updater:
        """For "H" or "G", before any step size and momentum."""
        prior = self.options.prior(place, self.number)
        if isinstance(prior, Prior):
            rule = self._bayesian(place, prior, tuning.assumed_noise)
        elif prior is not None:
            rule = Denoised(self.solve(place, tuning.ridge), place, prior, tuning.ridge)
        else:
            rule = self.solve(place, tuning.ridge)
        return self._customised(place, rule)

    def symbols(self) -> Updater:
        """For X, before any step size, momentum and `symbol_prior`."""
        return self._customised("X", KnownRows(self.solve("X", NO_RIDGE)))

    def symbol_prior(self, tuning: LayerTuning) -> SymbolPrior:
        net = self.options.prior("X", self.number)
        if tuning.decisions is None:
            return SymbolPrior(None, net)
        return SymbolPrior(SoftDecisions(Constellation(self.options.modulation), *tuning.decisions), net)

    def joint_steps(self, tuning: LayerTuning, weak_scales: bool) -> tuple[JointStep, ...]:
        steps: list[JointStep] = []
        if weak_scales:
            steps.append(WeakScales(tuning.G.ridge))
        if self.options.priors_set_scales:
            steps.append(PriorScales())
        cascade_net = self.options.prior("cascade", self.number)
        if cascade_net is not None:
            steps.append(DenoisedCascade(cascade_net, tuning.A.ridge, tuning.G.ridge))
        if self.options.has_built_in_prior:
            steps.append(UnitPowerOfA())
        return tuple(steps)

    def criterion(self) -> Criterion:
        if self.is_over_relaxed:
            return StrictStop(LONG_STEPS_PACE)
        # The errors under a built-in prior are far smaller than those that the early stop reckons with.
        if not self.is_inexact or self.options.has_built_in_prior:
            return StrictStop()
        return self.inexact.criterion if self.number > 0 else NoStop()

    def _bayesian(self, place: str, prior: Prior, assumed: AssumedNoise) -> Updater:
        if self.options.exact:
            return PosteriorMean(place, prior, assumed)
        return VariationalBayes(place, prior, assumed, inflate=place == "G" or self.number >= SWEEPS_BEFORE_INFLATION)

    def _customised(self, place: str, rule: Updater) -> Updater:
        module = self.options.update(place, self.number)
        if module is None or isinstance(module, IterativeSolve):
            return rule
        return Custom(rule, place, module)


def relaxed(rule: Updater, factor: str, tuning: Tuning) -> Updater:
    """The rule with the step size and the momentum that were learned for it."""
    if tuning.step is not None:
        rule = Relaxed(rule, tuning.step)
    if tuning.momentum is not None:
        rule = Momentum(rule, factor, tuning.momentum)
    return rule


def _distinct_layers(options: Options, tunings: Sequence[LayerTuning], inexact: InexactAls, shortcuts: bool) -> int:
    """From how many layers on they are all alike."""
    lengths = [len(row) for modules in (options.priors, options.updates) for row in modules.values()]
    special_sweeps = [SWEEPS_BEFORE_INFLATION, SHORT_SWEEPS]
    if shortcuts:
        special_sweeps.append(inexact.sweeps)
    return max(len(tunings), *lengths, max(special_sweeps) + 1)


def _at(by_layer: Sequence[Item], index: int) -> Item:
    return by_layer[min(index, len(by_layer) - 1)]
