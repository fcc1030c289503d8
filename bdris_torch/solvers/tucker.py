"""TUCKER: alternating least squares over A = H·S, X and G."""

from typing import NamedTuple

from bdris_torch.fidelity.factors import Factors, pin
from bdris_torch.fidelity.interface import Fidelity
from bdris_torch.fidelity.problem import Problem
from bdris_torch.solvers.schedule import Schedule
from bdris_torch.solvers.stopping import PenaltyChange
from bdris_torch.solvers.sweep import Context, State, Step, Sweep


class TuckerSolver(NamedTuple):
    """The `Solver` of TUCKER. What each update does is up to the layers of its schedule."""

    schedule: Schedule

    def start(self, problem: Problem[Fidelity], at: Factors) -> tuple[Problem[Fidelity], State]:
        return problem, State(at)

    def step(self, problem: Problem[Fidelity], state: State, index: int) -> Sweep:
        """One pass of the paper's Algorithm 4."""
        fidelity, layer, before = problem.fidelity, self.schedule.layer(index), state.factors
        of_G = fidelity.products(before.G)
        for_A = fidelity.for_A(before, of_G)
        context = Context(problem, for_A, problem.system.unknowns)

        a = layer.A(for_A, context, state)  # equation (55)
        state = state.with_A(a)
        x = layer.X(fidelity.for_X(state.factors, of_G), context, state)  # equation (56)
        state = state.with_X(x, layer.pin, problem.pilots)  # which moves each stream's scale from X into G
        g = layer.G(fidelity.for_G(state.factors), context, state)  # equation (57)
        state = state.with_G(g)

        steps: list[Step] = [a, x, g]
        for joint_step in layer.joint:  # none in the paper's algorithm
            joint = joint_step(state.factors, context, a, g)
            state = State(joint.factors, state.memory)
            steps.append(joint)
        steps.append(PenaltyChange(layer.penalty, context, before.channels, state.factors.channels))
        return Sweep(state, context, steps, layer.criterion, layer.exact_decrease)

    def finish(self, problem: Problem[Fidelity], state: State) -> Factors:
        """The X that is returned is the one from before any decisions, so that its errors are still Gaussian."""
        undecided = state.memory.X.undecided
        if undecided is None:
            return state.factors
        X = pin(state.factors._replace(X=undecided), problem.pilots).X
        return state.factors._replace(X=X)
