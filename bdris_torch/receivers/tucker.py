"""The TUCKER receiver: trilinear alternating least squares."""

from typing import NamedTuple

import torch
from torch import Tensor

from bdris_torch.algebra import conj, gram, positive, power, solve_hermitian
from bdris_torch.fits.normal import Step
from bdris_torch.receivers.base import Solution
from bdris_torch.receivers.inputs import Factors
from bdris_torch.receivers.unfolding import Alternating
from bdris_torch.solvers.loop import Sweep
from bdris_torch.solvers.problem import Noise, Problem
from bdris_torch.solvers.start import pin


class State(NamedTuple):
    factors: Factors
    moves: tuple[Tensor | None, ...]
    undecided: Tensor | None


class Tucker(Alternating):
    """Fit Y[i,k] = A·diag(P[k])·G[i]·diag(W[k])·Xᵀ by least squares over A = H·S, then X, then G, in turn.

    >>> import bdris_torch as bd
    >>> batch = bd.Simulator(snr_db=20)[0]
    >>> bd.Tucker()(batch.Y, batch.design).G.shape
    torch.Size([250, 2, 16, 2])
    >>> network = bd.Tucker(layers=5, ridge=1, learn=["step", "ridge"])

    For a `calibrated` design it fits the ordinary blocks, solves for the scales within each group, and then
    fits all blocks; `layers` and `max_sweeps` apply to each of the two fits. See `Alternating` for the arguments.
    """

    _factors = ("A", "X", "G")
    _cg_steps, _inexact_sweeps = 3, 12

    def _start(self, problem: Problem) -> tuple[Problem, State]:
        factors = self._first_factors(problem)
        undecided = factors.X if "decisions" in self.learn else None
        return problem._replace(initial=None), State(factors, self._at_rest(*factors), undecided)

    def _sweep(self, problem: Problem, state: State, index: int) -> Sweep:
        at, previous, undecided = state
        coupled = problem.couple(at.G)

        step = problem.step_A(at, coupled)
        noise = problem.noise(problem.residual(step), problem.system.unknowns)
        move_A = self._move(self._correct("A", step, problem, noise, index), previous[0], "A", index)
        A, gain_A = step.take(move_A)

        step = problem.step_X(at._replace(A=A), coupled)
        move_X = self._move(correct_symbols(step, problem.pilots), previous[1], "X", index)
        if undecided is not None:
            undecided = pin(Factors(A, at.X + move_X, at.G), problem.pilots).X
            move_X = move_X + self._towards_decisions(at.X + move_X, step.curvature, noise, problem.pilots, index)
        X, gain_X = step.take(move_X)
        at = pin(Factors(A, X, at.G), problem.pilots)

        step = problem.step_G(at)
        move_G = self._move(self._correct("G", step, problem, noise, index), previous[2], "G", index)
        G, gain_G = step.take(move_G)

        at = at._replace(G=G)
        gain = gain_A + gain_X + gain_G
        if self.ridge:
            before, after = ((x.A, x.streams.flatten(1, 2)) for x in (state.factors, at))
            gain = gain + self._penalty_gain(problem, noise, before, after)
        moves = previous if previous[0] is None else (move_A, move_X, move_G)
        return Sweep(State(at, moves, undecided), noise.uncertainty(problem.system), gain)

    def _correct(self, factor: str, step: Step, problem: Problem, noise: Noise, index: int) -> Tensor:
        """The least-squares correction of A or of G."""
        return step.solve(self._ridge(problem, noise, factor, index), self._inexact(problem, index))

    def _finish(self, problem: Problem, state: State) -> Factors:
        return state.factors if state.undecided is None else state.factors._replace(X=state.undecided)

    def _refine(self, problem: Problem, solution: Solution) -> Solution:
        return solution.followed_by(self._iterate(problem, solution.factors, first=self.layers or 0))


def correct_symbols(step: Step, pilots: Tensor) -> Tensor:
    """The least-squares correction of X whose known rows stay the pilots times one scale for each stream.

    With one known row that is no constraint, and this is the paper's step.
    """
    correction, rows = step.solve(), pilots.shape[1]
    if rows == 1:
        return correction
    rhs = (step.gradient[:, :rows] * conj(pilots)).sum(1, keepdim=True)
    if step.matrix.is_complex():
        scale, _ = solve_hermitian(step.matrix * gram(pilots), rhs)
    else:
        scale = rhs / positive(step.matrix * power(pilots).sum(1, keepdim=True))
    return torch.cat([scale * pilots, correction[:, rows:]], dim=1)
