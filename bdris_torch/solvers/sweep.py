"""What the parts of a sweep pass to each other."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol, runtime_checkable

from jaxtyping import Float
from torch import Tensor

from bdris_torch.fidelity.equations import NormalEquations
from bdris_torch.fidelity.factors import Factors
from bdris_torch.fidelity.problem import Noise, Problem
from bdris_torch.shapes import Flags, Numbers, Pilots, Rows, Weights

Pin = Callable[[Factors, Pilots], Factors]


class Memory(NamedTuple):
    """What a factor's update leaves for later ones. It travels with its trial, and is empty in the paper's algorithm.

    Attributes:
        change: the change that the update made, for momentum.
        variance: the posterior variance of a channel at each element, summed over its antennas and frames, for
            variational Bayes.
        undecided: X as it was before it moved towards the alphabet.
    """

    change: Rows | None = None
    variance: Float[Tensor, "trials 1 N"] | None = None
    undecided: Rows | None = None


class Memories(NamedTuple):
    """The `Memory` of each factor."""

    A: Memory = Memory()
    X: Memory = Memory()
    G: Memory = Memory()


class Update(NamedTuple):
    """What a factor's update did.

    Attributes:
        equations: those that it was given.
        change: the new value less the old one.
        ok: whether its solve worked, for each trial.
        memory: what it leaves for later updates.
        posterior: the `ChannelPosterior` behind it, if a built-in prior made it.
        known_decrease: its `decrease`, if the solve gave that at no cost.
    """

    equations: NormalEquations
    change: Rows
    ok: Flags | bool = True
    memory: Memory = Memory()
    posterior: Any = None
    known_decrease: Numbers | None = None

    @property
    def value(self) -> Rows:
        """The factor's new value."""
        return self.equations.value + self.change

    def decrease(self) -> Numbers:
        """By how much it lowered the residual energy."""
        if self.known_decrease is not None:
            return self.known_decrease
        return self.equations.decrease(self.change)

    def with_change(self, change: Rows) -> "Update":
        """The update with another change. If the change is being remembered, the new one is."""
        memory = self.memory
        if memory.change is not None:
            memory = memory._replace(change=change)
        return Update(self.equations, change, self.ok, memory, self.posterior)


class State(NamedTuple):
    """The factors, and what their updates remember."""

    factors: Factors
    memory: Memories = Memories()

    def with_A(self, update: Update) -> "State":
        (_, X, G), memory = self
        return State(Factors(update.value, X, G), Memories(update.memory, memory.X, memory.G))

    def with_X(self, update: Update, pin: Pin, pilots: Pilots) -> "State":
        """`pin` keeps the known rows of X at the pilots, as a rule by moving each stream's scale into G."""
        (A, _, G), memory = self
        return State(pin(Factors(A, update.value, G), pilots), Memories(memory.A, update.memory, memory.G))

    def with_G(self, update: Update) -> "State":
        (A, X, _), memory = self
        return State(Factors(A, X, update.value), Memories(memory.A, memory.X, update.memory))


class Context:
    """What all updates of one sweep share: the problem, and the noise as it seemed before the first of them.

    Each quantity is computed when it is first asked for, so a sweep that needs none pays for none.

    Args:
        equations: the first of the sweep.
        unknowns: how many complex numbers the algorithm fits.
    """

    def __init__(self, problem: Problem[Any], equations: NormalEquations, unknowns: int) -> None:
        self.problem = problem
        self.unknowns = unknowns
        self._equations = equations
        self._residual: Numbers | None = None
        self._noise: Noise | None = None
        self._channel_ridge: Weights | None = None

    @property
    def residual(self) -> Numbers:
        """The residual energy before the sweep."""
        if self._residual is None:
            self._residual = self._equations.residual()
        return self._residual

    @property
    def noise(self) -> Noise:
        if self._noise is None:
            self._noise = self.problem.noise(self.residual, self.unknowns)
        return self._noise

    @property
    def channel_ridge(self) -> Weights:
        """The ridge of a white Gaussian prior on a channel."""
        if self._channel_ridge is None:
            self._channel_ridge = self.problem.channel_ridge(self.noise.variance)
        return self._channel_ridge

    @property
    def unavoidable_error(self) -> Numbers:
        """d·σ², the energy by which noise displaces even the best fit. d counts the unknowns of the channels."""
        s = self.problem.system
        d = s.N * (s.M_R + s.I * s.M_T - 1)
        return self.residual * (d / self.problem.surplus(self.unknowns))


@runtime_checkable
class Updater(Protocol):
    """The rule by which one factor is updated in one layer. Rules are composed by wrapping one in another."""

    def __call__(self, equations: NormalEquations, context: Context, state: Any) -> Update:
        """`state` is the solver's state just before this update."""


@runtime_checkable
class Step(Protocol):
    """Anything in a sweep that changes the cost. An `Update` is one."""

    @property
    def ok(self) -> Flags | bool:
        """Whether it worked."""

    def decrease(self) -> Numbers | None:
        """By how much it lowered the cost, or None if that does not count."""


@runtime_checkable
class Criterion(Protocol):
    """A stopping criterion."""

    def limit(self, context: Context, rate: Numbers, tol: float) -> Numbers:
        """The decrease below which a sweep ends its trial. `rate` is its decrease over that of the sweep before."""


class Sweep(NamedTuple):
    """What one sweep did. The loop asks for its decrease only if it has to judge it.

    Attributes:
        state: after it.
        context: from before it.
        steps: all that changed the cost.
        criterion: by which it is to be judged.
        exact_decrease: whether its decrease is exactly that of the residual energy. The final residual of a run then
            needs no equations of its own, which saves a twentieth of the time.
    """

    state: Any
    context: Context
    steps: Sequence[Step]
    criterion: Criterion
    exact_decrease: bool = False

    def decrease(self) -> Numbers:
        """That of the cost: the residual energy, plus the penalty of any ridge."""
        decreases = [step.decrease() for step in self.steps]
        first, *others = [decrease for decrease in decreases if decrease is not None]
        return sum(others, first)

    def worked(self, before: Flags) -> Flags:
        """The trials, among those that had worked `before`, in which every step worked."""
        ok = before
        for step in self.steps:
            if step.ok is not True:
                ok = ok & step.ok
        return ok
