"""Estimating frequency offsets: a Gauss-Newton step on them before every sweep of any solver.

The step works block by block, on the links b[i,m,r,k] = (A·Θ[k]·G[i] + D[i])[r,m], whose product with W′[k,m] is what
the antennas hear of one unit symbol. The indices are those of `fidelity/direct.py`.
"""

from typing import Any, NamedTuple

import torch
from jaxtyping import Complex
from torch import Tensor

from bdris_torch.algebra import conj, diagonal, energy, gram, phasor, positive, power
from bdris_torch.fidelity.direct import DirectOperator
from bdris_torch.fidelity.factors import Factors, by_frame, pin, side_by_side
from bdris_torch.fidelity.offsets import Offsets, UnknownOffsets, block_turns, turned, turned_pilots
from bdris_torch.fidelity.problem import Problem
from bdris_torch.shapes import Numbers
from bdris_torch.solvers.joint import JointUpdate
from bdris_torch.solvers.loop import Solver
from bdris_torch.solvers.sweep import Sweep
from bdris_torch.solves import solve_hermitian

Links = Complex[Tensor, "trials I M_T M_R K"]

FIRST_STEPS = 2
LONGEST_STEP = 1.5
"""The most that one step changes an offset, in radians a frame. Over more, the turn is far from linear."""
LARGEST_MIXING = 0.5
DAMPING = 1e-4
"""As a share of a stream's energy. It holds a mixing still that the signal does not determine."""


class OffsetState(NamedTuple):
    """The state of the solver within, and the offsets."""

    inner: Any
    offsets: Offsets

    @property
    def factors(self) -> Factors:
        return self.inner.factors


class WithOffsets(NamedTuple):
    """A `Solver` that steps on the offsets, and then lets another sweep the problem that they give."""

    inner: Solver
    first_offsets: Offsets

    def start(self, problem: Problem[UnknownOffsets], at: Factors) -> tuple[Problem[UnknownOffsets], OffsetState]:
        offsets = self.first_offsets
        for _ in range(FIRST_STEPS):
            at, offsets, _ = offset_step(problem, at, offsets)
            at = symbol_step(problem, at, offsets)
        return problem, OffsetState(self.inner.start(problem, at)[1], offsets)

    def step(self, problem: Problem[UnknownOffsets], state: OffsetState, index: int) -> Sweep:
        at, offsets, predicted_decrease = offset_step(problem, state.factors, state.offsets)
        sweep = self.inner.step(turned(problem, offsets), state.inner._replace(factors=at), index)
        steps = [*sweep.steps, JointUpdate(at, predicted_decrease)]
        return Sweep(OffsetState(sweep.state, offsets), sweep.context, steps, sweep.criterion)

    def finish(self, problem: Problem[UnknownOffsets], state: OffsetState) -> Factors:
        return self.inner.finish(problem._replace(pilots=turned_pilots(problem, state.offsets)), state.inner)


def offset_step(problem: Problem[UnknownOffsets], at: Factors, offsets: Offsets) -> tuple[Factors, Offsets, Numbers]:
    """A Gauss-Newton step on the offsets and on a mixing of the streams, and the decrease that it predicts.

    A change δ[m] of an offset adds δ[m]·j·T·(k − k̄)·W′[k,m]·b[m]·X[:,m] to the signal. It is taken about the middle k̄
    of the frame, where it does not trade against the stream's phase, and G is turned to make up for that.

    Offsets can also make the codes of two streams nearly alike, W′[:,p] ≈ ρ·W′[:,m]. Adding ε·X[:,m] to X[:,p], and
    taking ε·ρ·G[:,p] from G[:,m], then changes the signal only by ε·(W′[k,p] − ρ·W′[k,m])·b[p]·X[:,m]. The sweeps would
    creep along that swamp, so every such ε is part of this step. Several known rows leave no mixing open, and nor
    does a signal without data.
    """
    s = problem.system
    X = by_frame(at.X, s.M_T)
    W = _turned_code(problem, offsets)
    links, error = _links_and_error(problem, at, W)

    # Entry (m, p) holds the factor over k of the change of the signal: that of δ[m] if p = m, and else that of ε.
    codes = gram(W.mT)
    likeness = codes.mT / positive(diagonal(codes)).mT
    ramp = (torch.arange(s.K, device=W.device) - (s.K - 1) / 2) / s.K  # so that δ is in radians a frame
    is_offset = torch.eye(s.M_T, dtype=torch.bool, device=W.device)
    of_mixing = (W.unsqueeze(1) - likeness.unsqueeze(3) * W.unsqueeze(2)) * (s.pilot_rows == 1 and s.T > 1)
    by_block = torch.where(is_offset.unsqueeze(2), (1j * ramp * W).unsqueeze(2), of_mixing)

    # The normal equations of these M_T² unknowns, for each matrix of symbols.
    trials, frames = X.shape[:2]
    links, error = (_by_matrix_of_symbols(x, frames) for x in (links, error))
    regressors = (by_block[:, None, :, :, None] * links.unsqueeze(2)).flatten(4)
    conj_regressors = conj(regressors)
    rhs = (conj_regressors @ error.flatten(3).unsqueeze(4)).view(trials, frames, 1, -1)
    gram_X = gram(X)
    products = regressors.flatten(2, 3) @ conj_regressors.flatten(2, 3).mT
    matrix = products.view(trials, frames, *[s.M_T] * 4) * gram_X[:, :, :, None, :, None]
    damping = DAMPING * diagonal(gram_X).mT * energy(links, 2).unsqueeze(2)
    change, mixing, predicted_decrease = _solve(matrix.flatten(4).flatten(2, 3), rhs, positive(damping))

    G = at.streams - (mixing * likeness.unsqueeze(1)) @ at.streams
    G = G * phasor(change * (-(s.K - 1) / (2 * s.K)))[:, None, :, None]
    offsets = offsets + change / (s.K * s.T)
    moved = Factors(at.A, side_by_side(X + X @ mixing), G.flatten(2))
    return pin(moved, turned_pilots(problem, offsets)), offsets, predicted_decrease


def symbol_step(problem: Problem[UnknownOffsets], at: Factors, offsets: Offsets) -> Factors:
    """The least-squares X′ for these channels. Unlike a sweep's, this step does not correlate Y with the design."""
    s = problem.system
    W = _turned_code(problem, offsets)
    links, _ = _links_and_error(problem, at, W)
    heard = (links * W[:, None, :, None]).flatten(3)
    adjoint = conj(heard).mT
    matrices, rhs = heard @ adjoint, problem.fidelity.by_slot.flatten(3) @ adjoint
    if not s.fresh_frames:
        matrices, rhs = matrices.sum(1, keepdim=True), rhs.sum(1, keepdim=True)
    X, _ = solve_hermitian(matrices, rhs)
    return pin(at._replace(X=side_by_side(X)), turned_pilots(problem, offsets))


def _turned_code(problem: Problem[UnknownOffsets], offsets: Offsets) -> Complex[Tensor, "trials M_T K"]:
    s = problem.system
    return (problem.fidelity.operator.surface.W * block_turns(offsets, s.K, s.T)).mT.contiguous()


def _links_and_error(problem: Problem[UnknownOffsets], at: Factors, W: Tensor) -> tuple[Links, Links]:
    """The links b, with the best D if there is a direct path, and the residual with the symbols removed."""
    fidelity, s = problem.fidelity, problem.system
    X = by_frame(at.X, s.M_T)
    adjoint = conj(X).mT
    mixed = adjoint @ X
    links = fidelity.operator.surface.links(at.A, at.G).unflatten(1, (s.I, s.M_T))
    code = W[:, None, :, None]
    error = (adjoint @ fidelity.by_slot.flatten(3) - mixed @ (links * code).flatten(3)).view(links.shape)
    if not isinstance(fidelity.operator, DirectOperator):
        return links, error

    matched = (error * conj(code)).sum(4).mT
    D = solve_hermitian(gram(W.mT).unsqueeze(1) * mixed.mT, matched)[0].mT.unsqueeze(4)
    return links + D, error - (mixed @ (D * code).flatten(3)).view(links.shape)


def _by_matrix_of_symbols(x: Links, frames: int) -> Complex[Tensor, "trials frames M_T rows K"]:
    """The antennas of all frames that carry the same symbols, as the rows of one array."""
    return x.unflatten(1, (frames, -1)).transpose(2, 3).flatten(3, 4)


def _solve(matrix: Tensor, rhs: Tensor, damping: Tensor) -> tuple[Offsets, Tensor, Numbers]:
    """The real changes δ, which all frames share, and each frame's complex mixing ε, (trials, frames, M_T, M_T).

    The unknowns (m, p) are δ where p = m, and else ε. Each frame's ε is eliminated first. The whole step is then
    shortened if any part of it is too long, and the decrease is the one that the shorter step predicts.
    """
    trials, frames, M_T, _ = damping.shape
    is_mixing = ~torch.eye(M_T, dtype=torch.bool, device=rhs.device).flatten()
    of_offsets = matrix[:, :, :: M_T + 1]
    only_mixing = torch.where(is_mixing.unsqueeze(1) & is_mixing, matrix, 0)
    solved, _ = solve_hermitian(
        only_mixing, torch.cat([rhs, of_offsets], 2) * is_mixing, damping.view(trials, frames, 1, -1)
    )
    remainder = (torch.cat([rhs, of_offsets], 2) - solved @ matrix)[..., :: M_T + 1].real.sum(1)
    change, _ = solve_hermitian(remainder[:, 1:], remainder[:, :1], diagonal(damping).sum(1) / 12)
    mixing = solved[:, :, :1] - change.unsqueeze(1).to(solved) @ solved[:, :, 1:]

    predicted = (mixing * conj(rhs)).real.sum((1, 2, 3)) + (change * rhs[..., :: M_T + 1].real.sum(1)).sum((1, 2))
    too_long = torch.maximum(
        change.square().amax((1, 2)) / LONGEST_STEP**2, power(mixing).amax((1, 2, 3)) / LARGEST_MIXING**2
    )
    share = too_long.clamp_min(1).rsqrt()
    mixing = mixing.view(trials, frames, M_T, M_T) * share.view(-1, 1, 1, 1)
    return change.squeeze(1) * share.unsqueeze(1), mixing, predicted * share * (2 - share)
