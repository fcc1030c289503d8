"""The PAKRON receiver: a PARAFAC fit with Ψ known, then a Kronecker factorisation."""

import warnings
from typing import NamedTuple

import torch
from torch import Tensor

from bdris_torch.algebra import (
    as_complex,
    conj,
    diagonal,
    energy,
    gram,
    kronecker,
    leading_vector,
    positive,
    power,
    solve_hermitian,
)
from bdris_torch.errors import BdrisError, BdrisWarning
from bdris_torch.fits.correlation import Equations, to_streams
from bdris_torch.fits.normal import Step
from bdris_torch.receivers.estimate import Estimate
from bdris_torch.receivers.inputs import Factors
from bdris_torch.receivers.unfolding import Alternating
from bdris_torch.solvers.loop import Sweep
from bdris_torch.solvers.problem import Noise, Problem
from bdris_torch.solvers.start import balance, pin, split
from bdris_torch.system.design import Design
from bdris_torch.system.dimensions import System

SPLIT_ITERATIONS = 12


class _Data(NamedTuple):
    problem: Problem
    gram: Tensor  # Γ, (trials, M_T·N, M_T·N), or its diagonal
    Z: Tensor  # (trials, I, T·M_R, M_T·N)


class _State(NamedTuple):
    omega: Tensor
    G: Tensor
    moves: tuple[Tensor | None, ...]


class Pakron(Alternating):
    """Stage I fits Ω = X ⊗ A, as if it had no structure, and G in turn. Stage II splits Ω into X and A.

    Stage I leaves each column of Ω with a scale of its own, so stage II fits λ·x_m ⊗ a_n to column (m, n)
    and moves λ into G. The paper's single Kronecker fit needs those scales known; see `omega_row`.

    >>> import bdris_torch as bd
    >>> batch = bd.Simulator(snr_db=20)[0]
    >>> bd.Pakron()(batch.Y, batch.design).X.shape
    torch.Size([250, 4, 2])

    See `Alternating` for the arguments.
    """

    _factors = ("omega", "G")
    _cg_steps, _inexact_sweeps = 2, 40

    def forward(
        self,
        Y: Tensor,
        design: Design,
        pilots: Tensor | None = None,
        noise_var: Tensor | float | None = None,
        *,
        initial: tuple[Tensor, Tensor, Tensor] | None = None,
        omega_row: Tensor | None = None,
    ) -> Estimate:
        """As `Receiver.forward`.

        Args:
            omega_row: SIDE INFORMATION that no real receiver has: the true first row of X ⊗ (H·S), as
                (..., M_T·N). It selects stage II as the paper prints it.
        """
        if omega_row is not None:
            omega_row = as_complex(omega_row, "omega_row")
            if omega_row.shape[-1:] != (design.M_T * design.N,):
                raise BdrisError(f"omega_row is {tuple(omega_row.shape)}; it must end in M_T·N.")
        return self._receive(Y, design, pilots, noise_var, initial, omega_row)

    def _entries(self, system: System) -> int:
        return 3 * super()._entries(system)

    def _check(self, system: System, design: Design) -> None:
        if system.K < fewest_blocks(system):
            warnings.warn(
                f"With K={system.K} blocks PAKRON's first stage has many perfect fits. Use at least "
                f"K={fewest_blocks(system)}, or Tucker.",
                BdrisWarning,
                stacklevel=2,
            )

    def _start(self, problem: Problem) -> tuple[_Data, _State]:
        run, (A, X, G) = problem.blocks[0], self._first_factors(problem)
        omega = kronecker(X, A)
        Z = run.Z.permute(0, 3, 2, 4, 1, 5).flatten(4).flatten(2, 3)
        # The sweeps read only Γ and Z in their own layout, so the rest need not follow the trials around.
        light = problem._replace(blocks=(run._replace(gram=run.gram[:1], Z=run.Z[:1]),), initial=None)
        return _Data(light, run.joint(run.gram), Z), _State(omega, G, self._at_rest(omega, G))

    def _sweep(self, data: _Data, state: _State, index: int) -> Sweep:
        problem, (omega, G, previous) = data.problem, state
        s, inexact = problem.system, self._inexact(problem, index)

        step = Step(Equations(_normal(data.gram, G), (data.Z * conj(G).unsqueeze(2)).sum(1)), omega)
        noise = problem.noise(problem.residual(step), s.M_T * s.N * (s.T * s.M_R + s.I - 1))
        move = step.solve(self._ridge(problem, noise, "omega", index), inexact)
        move_omega = self._move(move, previous[0], "omega", index)
        if "decisions" in self.learn:
            move_omega = move_omega + self._towards_decided(omega + move_omega, step, problem, noise, index)
        omega, gain_omega = step.take(move_omega)

        step = Step(Equations(_normal(data.gram, omega), (data.Z * conj(omega).unsqueeze(1)).sum(2)), G)
        move = step.solve(self._ridge(problem, noise, "G", index), inexact)
        move_G = self._move(move, previous[1], "G", index)
        G, gain_G = step.take(move_G)

        gain = gain_omega + gain_G
        if self.ridge:
            gain = gain + self._penalty_gain(problem, noise, (state.omega, state.G), (omega, G))
        moves = previous if previous[0] is None else (move_omega, move_G)
        return Sweep(_State(omega, G, moves), noise.uncertainty(s), gain)

    def _towards_decided(self, omega: Tensor, step: Step, problem: Problem, noise: Noise, index: int) -> Tensor:
        """The move that puts softly decided symbols in the place of those that Ω now implies."""
        s, weights = problem.system, positive(step.curvature).sqrt()
        weighted = _as_streams(omega * weights, s).flatten(3)
        x = leading_vector(weighted, 2, torch.nn.functional.pad(problem.pilots.mT, (0, s.T - s.pilot_rows)))
        paths = conj(x).unsqueeze(2) @ weighted
        move = self._towards_decisions(x.mT, energy(paths).mT, noise, problem.pilots, index).mT.unsqueeze(-1) * paths
        return move.unflatten(-1, (s.M_R, s.N)).permute(0, 2, 3, 1, 4).reshape(omega.shape) / weights

    def _finish(self, problem: Problem, state: _State) -> Factors:
        omega, G, _ = state
        if problem.omega_row is not None:
            return printed_stage_two(omega, G, problem)
        # Each column of Ω counts by its precision in stage I.
        run = problem.blocks[0]
        weights = _precision(_normal(run.joint(run.gram), G)).sqrt()
        A, X, scales = split(_as_streams(omega * weights, problem.system), problem.pilots, SPLIT_ITERATIONS)
        return balance(Factors(A, X, G * scales * weights.reciprocal()))


def printed_stage_two(omega: Tensor, G: Tensor, problem: Problem) -> Factors:
    """Scale Ω's columns to its known first row, then take the nearest Kronecker product X ⊗ A."""
    assert problem.omega_row is not None
    s, known = problem.system, problem.omega_row / problem.omega_row.abs().amax(-1, keepdim=True)
    scales = known.unsqueeze(1) / omega[:, :1]
    rearranged = _as_streams(omega * scales, s).flatten(3).flatten(1, 2)
    x = leading_vector(rearranged, SPLIT_ITERATIONS)
    A = (conj(x).unsqueeze(1) @ rearranged).view(-1, s.M_R, s.N)
    return pin(Factors(A, x.view(-1, s.M_T, s.T).mT, G / scales), problem.pilots)


def fewest_blocks(s: System) -> int:
    """The K below which stage I has fewer equations than unknowns; Ω has rank M_T·M_R at most."""
    columns = s.M_T * s.N
    rank = min(min(s.T, s.M_T) * s.M_R, columns)
    return -(-columns * (rank + s.I - 1) // (s.I * rank))


def _normal(code_gram: Tensor, other: Tensor) -> Tensor:
    return gram(other).mul_(code_gram) if code_gram.is_complex() else power(other).sum(1, keepdim=True) * code_gram


def _precision(normal: Tensor) -> Tensor:
    """The reciprocal of the diagonal of a normal matrix's inverse."""
    if not normal.is_complex():
        return positive(normal)
    identity = torch.eye(normal.shape[-1], dtype=normal.dtype, device=normal.device).expand_as(normal)
    return positive(1 / positive(diagonal(solve_hermitian(normal, identity)[0])))


def _as_streams(omega: Tensor, s: System) -> Tensor:
    return to_streams(omega.unflatten(1, (s.T, 1, s.M_R)), s.M_T)
