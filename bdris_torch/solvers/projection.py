"""Sweeps that follow a swamp, by a Gauss-Newton step on the mixing of the streams with G eliminated.

In a swamp the data rows X_d can become X_d·(I + B) at almost no cost, if G changes with them (see `fidelity/swamp.py`).
Updates of X and G in turn only creep that way, because each holds the other still. A step on B and G together needs
as few iterations as one on all unknowns, and takes a seventh of the time. Eliminating the linear unknowns like this is
called variable projection (Golub and Pereyra, "The differentiation of pseudo-inverses and nonlinear least squares
problems whose variables separate").
"""

from typing import NamedTuple

import torch
from jaxtyping import Complex
from torch import Tensor

from bdris_torch.algebra import conj, diagonal, gram, identity_like, inner, positive
from bdris_torch.fidelity.equations import NormalEquations
from bdris_torch.fidelity.factors import Factors, balance, by_frame, side_by_side
from bdris_torch.fidelity.gauss_newton import GaussNewtonMatrix
from bdris_torch.fidelity.interface import Fidelity
from bdris_torch.fidelity.problem import Problem
from bdris_torch.shapes import Numbers, Weights
from bdris_torch.solvers.gauss_newton import DampedState, Proposal, Ridges, if_better
from bdris_torch.solvers.joint import JointUpdate
from bdris_torch.solvers.stopping import StrictStop
from bdris_torch.solvers.sweep import Context, Sweep
from bdris_torch.solves import rounding_shift

FIRST_DAMPING = 1e-4
OVER_RELAXATION = 1.4
"""The steps on A and on the mixing are so much longer than their equations ask for. It saves one iteration in five."""
PACE = 6
"""Along a swamp, one iteration gets about as far as so many sweeps. It is held to the tolerance of as many."""


class VariableProjection(NamedTuple):
    """The `Solver` that updates A, then the data rows of X, and then their mixing together with G.

    Attributes:
        ridge: the weight of a white Gaussian prior on all three factors, as in `GaussNewtonSolver`.
    """

    ridge: float

    def start(self, problem: Problem[Fidelity], at: Factors) -> tuple[Problem[Fidelity], DampedState]:
        return problem, DampedState(at, torch.full_like(problem.fidelity.energy, FIRST_DAMPING))

    def step(self, problem: Problem[Fidelity], state: DampedState, index: int) -> Sweep:
        fidelity, known = problem.fidelity, problem.system.pilot_rows
        at = balance(state.factors, fidelity.scales)
        of_G = fidelity.products(at.G)
        for_A = fidelity.for_A(at, of_G)
        context = Context(problem, for_A, problem.system.unknowns)
        ridges = Ridges(self.ridge * context.channel_ridge, self.ridge * problem.symbol_ridge(context.noise.variance))

        descent_A = for_A.descent_with(ridges.on_channels)
        change_A, _ = for_A.matrix.solve(descent_A, ridges.on_channels)
        at = at._replace(A=at.A + OVER_RELAXATION * change_A)

        for_X = fidelity.for_X(at, of_G)
        descent_X = for_X.descent_with(ridges.on_symbols)[:, known:]
        change_X, _ = for_X.matrix.solve(descent_X, ridges.on_symbols)
        at = _with_data_changed(at, change_X)

        for_G = fidelity.for_G(at)
        proposal = _mixing_step(problem, at, for_G, ridges, state.damping)
        state = if_better(fidelity, DampedState(at, state.damping), for_G, proposal, ridges)
        decrease = inner(change_A, descent_A) + inner(change_X, descent_X) + proposal.predicted_decrease
        return Sweep(state, context, [JointUpdate(state.factors, decrease)], StrictStop(pace=PACE))

    def finish(self, problem: Problem[Fidelity], state: DampedState) -> Factors:
        return state.factors


def _mixing_step(
    problem: Problem[Fidelity], at: Factors, for_G: NormalEquations, ridges: Ridges, damping: Numbers
) -> Proposal:
    """A damped Gauss-Newton step on B and G. X has just been updated, so the cost has no slope in B.

    Frames with symbols of their own each have a B, and are solved as if they were trials of their own.
    """
    s, trials = problem.system, len(at.X)
    X = by_frame(at.X, s.M_T)
    frames = X.shape[1]
    on_channels, on_symbols, damping = (x.view(-1, 1, 1).repeat_interleave(frames, 0) for x in (*ridges, damping))
    X = X.flatten(0, 1)
    G = at.streams.reshape(trials * frames, -1, s.M_T, s.N)
    matrix = mixing_matrix(_for_one_slot(problem.fidelity, at), X, G, s.pilot_rows, on_symbols)

    shift_B = damping * positive(diagonal(matrix.uu))
    shift_G = on_channels + rounding_shift(diagonal(matrix.gg))
    factorised = matrix.eliminate(shift_B, shift_G)
    descent_G = for_G.descent_with(ridges.on_channels)
    no_slope = X.new_zeros(len(X), 1, s.M_T**2)
    B, change_G = factorised.solve(no_slope, OVER_RELAXATION * descent_G.reshape(len(X), -1, s.M_T * s.N))

    change_X = X[:, s.pilot_rows :] @ B.view(-1, s.M_T, s.M_T)
    change_G = change_G.reshape(at.G.shape)
    moved = _with_data_changed(at, side_by_side(change_X.unflatten(0, (trials, frames))))
    solved = factorised.ok.view(trials, frames).all(1)
    predicted_decrease = inner(change_G, descent_G) / OVER_RELAXATION
    predicted_decrease = predicted_decrease.where(solved, problem.fidelity.energy)
    return Proposal(moved._replace(G=at.G + change_G), predicted_decrease, solved)


def mixing_matrix(
    C: Complex[Tensor, "trials L L"],
    X: Complex[Tensor, "trials T M_T"],
    G: Complex[Tensor, "trials I M_T N"],
    known_rows: int,
    on_symbols: Weights,
) -> GaussNewtonMatrix:
    """JᴴJ for the unknowns u = B and G, where B[a,m] adds the data of stream a to stream m.

    C is the normal matrix of G for a single slot of ones. With V[m,i,(p,q)] = Σ_n G[i,m,n]·C[(m,n),(p,q)],

        uu[(a,m),(c,p)] = gram(X_d)[a,c]·(Σ_i Σ_q V[m,i,(p,q)]·conj(G[i,p,q]) + on_symbols·δ[m,p]),
        ug[(a,m),i,(p,q)] = gram(X_d)[a,p]·V[m,i,(p,q)],
        gg[(m,n),(p,q)] = gram(X)[m,p]·C[(m,n),(p,q)].
    """
    trials, I, M_T, N = G.shape
    gram_data = gram(X[:, known_rows:])
    V = (G.transpose(1, 2) @ C.reshape(trials, M_T, N, -1)).view(trials, M_T, I, M_T, N)
    for_X = (V * conj(G).unsqueeze(1)).sum((2, 4))
    for_X = for_X + on_symbols * identity_like(for_X)

    uu = gram_data[:, :, None, :, None] * for_X[:, None, :, None, :]
    ug = gram_data[:, :, None, None, :, None] * V.unsqueeze(1)
    gg = gram(X)[:, :, None, :, None] * C.reshape(trials, M_T, N, M_T, N)
    return GaussNewtonMatrix(uu.reshape(trials, M_T**2, -1), ug.reshape(trials, M_T**2, I, -1), gg.reshape(C.shape))


def _for_one_slot(fidelity: Fidelity, at: Factors) -> Complex[Tensor, "trials L L"]:
    """The normal matrix of G if every stream sent a one in the first slot, and nothing in the others."""
    X = torch.zeros_like(at.X)
    X[:, 0] = 1
    return fidelity.for_G(at._replace(X=X)).matrix.full.flatten(0, -3)


def _with_data_changed(at: Factors, change: Tensor) -> Factors:
    known_rows = at.X.shape[1] - change.shape[1]
    return at._replace(X=at.X + torch.nn.functional.pad(change, (0, 0, known_rows, 0)))
