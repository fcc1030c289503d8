"""PAKRON: a PARAFAC fit of Ω = X ⊗ A and G with Ψ known, then a Kronecker factorisation of Ω."""

from typing import NamedTuple

import torch
from jaxtyping import Complex
from torch import Tensor

from bdris_torch.algebra import conj, energy, kronecker, leading_vector, positive, power
from bdris_torch.fidelity.correlation import Correlation
from bdris_torch.fidelity.factors import Factors, balance, pin, reference
from bdris_torch.fidelity.parafac import Omega, Parafac
from bdris_torch.fidelity.problem import Problem
from bdris_torch.fidelity.rank_one import ByStream, by_stream, split
from bdris_torch.modes import once
from bdris_torch.priors.denoiser import cascade_change
from bdris_torch.shapes import FactorG, Numbers
from bdris_torch.solvers.loop import Sweep, all_of
from bdris_torch.solvers.schedule import Layer, Schedule
from bdris_torch.solvers.updates import Shortcut, Updates
from bdris_torch.system.dimensions import System

SPLIT_ITERATIONS = 12


class State(NamedTuple):
    """Ω and G and, if the schedule needs them, their last moves."""

    omega: Omega
    G: FactorG
    moves: tuple[Omega, FactorG] | None


class PakronSolver(NamedTuple):
    """`omega_row` is the true first row of Ω, which selects stage II as the paper prints it."""

    schedule: Schedule
    shortcut: Shortcut
    omega_row: Complex[Tensor, "trials L"] | None = None

    def start(self, problem: Problem[Correlation], at: Factors) -> tuple[Problem[Parafac], State]:
        omega = kronecker(at.X, at.A)
        at_rest = (torch.zeros_like(omega), torch.zeros_like(at.G)) if self.schedule.has_momentum else None
        return problem.with_fit(Parafac.of(problem.fit)), State(omega, at.G, at_rest)

    def step(self, problem: Problem[Parafac], state: State, index: int) -> Sweep:
        """One pass of stage I, the paper's Algorithm 2: equation (33) for Ω and (34) for G."""
        fit, s, layer, (omega, G, _) = problem.fit, problem.system, self.schedule.layer(index), state
        last_omega, last_G = state.moves or (None, None)

        for_omega = fit.for_omega(omega, G)
        residual, unknowns = once(lambda: problem.residual(for_omega)), s.M_T * s.N * (s.T * s.M_R + s.I - 1)
        update = Updates(problem, lambda: problem.noise(residual(), unknowns), self.shortcut.excess(problem, index))
        move_omega = update.channel("H", for_omega, layer.A, last_omega).move
        if self.schedule.has_decisions or layer.cascade is not None:
            change = _structured(move_omega.x, G, for_omega.matrix.diagonal, update, layer)
            move_omega = move_omega.instead(move_omega.delta + change)
        omega = move_omega.x

        move_G = update.channel("G", fit.for_G(omega, G), layer.G, last_G).move
        G = move_G.x

        def fall() -> Numbers:
            total, ridge = move_omega.fall + move_G.fall, self.schedule.ridge
            return total + update.penalty_fall(ridge, (state.omega, state.G), (omega, G)) if ridge else total

        moves, ok = state.moves and (move_omega.delta, move_G.delta), all_of(move_omega.ok, move_G.ok)
        leniency = self.shortcut.leniency_in(problem, index)
        return Sweep(State(omega, G, moves), residual, fall, problem.uncertainty(unknowns), ok, leniency)

    def finish(self, problem: Problem[Parafac], state: State) -> Factors:
        """Stage II. Each column of Ω has a scale of its own, so fit λ·x_m ⊗ a_n to it and move λ into G."""
        omega, G, _ = state
        if self.omega_row is not None:
            return printed_stage_two(omega, G, self.omega_row, problem)
        weights = positive(problem.fit.omega_matrix(G).inverse().diagonal).rsqrt()  # each column's precision
        A, X, scales = split(_by_stream(omega * weights, problem.system), problem.pilots, SPLIT_ITERATIONS)
        return balance(Factors(A, X, G * scales * weights.reciprocal()), problem.system.N)


def printed_stage_two(omega: Omega, G: FactorG, first_row: Tensor, problem: Problem) -> Factors:
    """Algorithm 3, equations (35) to (37): scale Ω's columns to its known row, then take the nearest X ⊗ A."""
    s, scales = problem.system, (first_row / first_row.abs().amax(-1, keepdim=True)).unsqueeze(1) / omega[:, :1]
    rearranged = _by_stream(omega * scales, s).flatten(3).flatten(1, 2)
    x = leading_vector(rearranged, SPLIT_ITERATIONS)
    A = (conj(x).unsqueeze(1) @ rearranged).view(-1, s.M_R, s.N)
    return pin(Factors(A, x.view(-1, s.M_T, s.T).mT, G / scales), problem.pilots)


def _structured(omega: Omega, G: FactorG, strength: Tensor, update: Updates, layer: Layer) -> Omega:
    """The move that puts better symbols, and a better cascade, in the place of those that Ω and G now imply."""
    s, pilots, weights = update.problem.system, update.problem.pilots, positive(strength).sqrt()
    streams = _by_stream(omega * weights, s).flatten(3)
    x = leading_vector(streams, 2, torch.nn.functional.pad(pilots.mT, (0, s.T - s.pilot_rows)))
    paths = conj(x).unsqueeze(2) @ streams
    move = update.decided(x.mT, energy(paths).mT, layer)[0].mT.unsqueeze(-1) * paths
    if layer.cascade is not None:
        # The cascade is `paths` times `link`, where G's scale and the symbols' are.
        link = (G / weights).view(-1, s.I, s.M_T, s.N).mT.unsqueeze(2) * reference(x.mT, pilots)[:, None, None]
        cascade = paths.view(-1, 1, s.M_T, s.M_R, s.N).movedim(2, -1) * link
        variance = (power(link) * update.noise().larger.view(-1, 1, 1, 1, 1)).expand(cascade.shape)
        change = (cascade_change(layer.cascade, cascade, variance) * conj(link)).sum(1) / positive(power(link).sum(1))
        move = move + x.unsqueeze(-1) * change.movedim(-1, 1).reshape(paths.shape)
    return move.unflatten(-1, (s.M_R, s.N)).permute(0, 2, 3, 1, 4).reshape(omega.shape) / weights


def _by_stream(omega: Omega, s: System) -> ByStream:
    return by_stream(omega.unflatten(1, (s.T, 1, s.M_R)), s.M_T)
