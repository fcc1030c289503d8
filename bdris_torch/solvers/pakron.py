"""PAKRON: a PARAFAC fit of Ω = X ⊗ A and G with Ψ known, and then a Kronecker factorisation of Ω."""

from typing import NamedTuple

from jaxtyping import Complex
from torch import Tensor

from bdris_torch.algebra import conj, kronecker, leading_vector, positive
from bdris_torch.fidelity import parafac
from bdris_torch.fidelity.correlation import Correlation
from bdris_torch.fidelity.factors import Factors, balance, pin
from bdris_torch.fidelity.parafac import Omega, Parafac, omega_by_stream
from bdris_torch.fidelity.problem import Problem
from bdris_torch.shapes import FactorG
from bdris_torch.solvers.rank_one import split
from bdris_torch.solvers.schedule import Schedule
from bdris_torch.solvers.stopping import PenaltyChange
from bdris_torch.solvers.sweep import Context, Memories, Sweep

SPLIT_ITERATIONS = 12


class PakronState(NamedTuple):
    """Ω and G, and what their updates remember. Ω has the memory of A."""

    omega: Omega
    G: FactorG
    memory: Memories = Memories()


class PakronSolver(NamedTuple):
    """The `Solver` of PAKRON. Its steps are stage I, and its finish is stage II.

    Attributes:
        omega_row: the TRUE first row of Ω, which selects stage II as the paper prints it.
    """

    schedule: Schedule
    omega_row: Complex[Tensor, "trials L"] | None = None

    def start(self, problem: Problem[Correlation], at: Factors) -> tuple[Problem[Parafac], PakronState]:
        return problem.with_fidelity(Parafac.of(problem.fidelity)), PakronState(kronecker(at.X, at.A), at.G)

    def step(self, problem: Problem[Parafac], state: PakronState, index: int) -> Sweep:
        """One pass of the paper's Algorithm 2."""
        fidelity, layer = problem.fidelity, self.schedule.layer(index)
        for_omega = fidelity.for_omega(state.omega, state.G)
        context = Context(problem, for_omega, parafac.unknowns(problem.system))

        a = layer.A(for_omega, context, state)  # equation (33)
        omega = a.value
        g = layer.G(fidelity.for_G(omega, state.G), context, state)  # equation (34)
        G = g.value

        penalty = PenaltyChange(layer.penalty, context, (state.omega, state.G), (omega, G))
        return Sweep(PakronState(omega, G, Memories(A=a.memory, G=g.memory)), context, [a, g, penalty], layer.criterion)

    def finish(self, problem: Problem[Parafac], state: PakronState) -> Factors:
        if self.omega_row is not None:
            return printed_stage_two(state.omega, state.G, self.omega_row, problem)
        return stage_two(state.omega, state.G, problem)


def stage_two(omega: Omega, G: FactorG, problem: Problem[Parafac]) -> Factors:
    """Stage I leaves each column (m, n) of Ω with a scale λ of its own. So fit λ·x[m] ⊗ a[n] to it, and move λ into G.

    Each column is first divided by the standard deviation of its error, so that a noisy column counts for less.
    """
    variances = problem.fidelity.gamma.matrix.weighted_by(G).inverse().diagonal
    weights = positive(variances).rsqrt()
    A, X, scales = split(omega_by_stream(omega * weights, problem.system), problem.pilots, SPLIT_ITERATIONS)
    return balance(Factors(A, X, G * scales * weights.reciprocal()), problem.system.N)


def printed_stage_two(omega: Omega, G: FactorG, first_row: Tensor, problem: Problem[Parafac]) -> Factors:
    """Algorithm 3, equations (35) to (37): scale Ω's columns to its known row, and then take the nearest X ⊗ A."""
    s = problem.system
    first_row = first_row / first_row.abs().amax(-1, keepdim=True)
    scales = first_row.unsqueeze(1) / omega[:, :1]
    # Rearranged with a row for each entry of X and a column for each entry of A, X ⊗ A has rank one.
    rearranged = omega_by_stream(omega * scales, s).flatten(3).flatten(1, 2)
    x = leading_vector(rearranged, SPLIT_ITERATIONS)
    A = (conj(x).unsqueeze(1) @ rearranged).view(-1, s.M_R, s.N)
    X = x.view(-1, s.M_T, s.T).mT
    return pin(Factors(A, X, G / scales), problem.pilots)
