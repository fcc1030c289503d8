"""The pilot-assisted baselines: LS, LS-KRF, BTKF and BTALS.

They are reconstructed from the abstracts of their papers and from the table in the paper of de Araújo et al.
Each sees Y[k] = Σ_q H_q·Θ[k,q]·G_q + noise, (..., K, M_R, M_T), after the pilots' matched filter, and the
training Θ as (K, Q, n, n) with n = N/Q.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from bdris_torch.algebra import as_complex, conj, energy, gram, leading_vector, normalise
from bdris_torch.errors import BdrisError
from bdris_torch.fidelity.equations import Dense, Diagonal, NormalEquations
from bdris_torch.fidelity.factors import Factors
from bdris_torch.fidelity.interface import Conditioning
from bdris_torch.fidelity.problem import Problem, Static
from bdris_torch.solvers.loop import Loop
from bdris_torch.solvers.schedule import Options, tucker_schedule
from bdris_torch.solvers.tucker import TuckerSolver
from bdris_torch.system.dimensions import System
from bdris_torch.system.randomness import Random


class PilotEstimate(NamedTuple):
    """`composite[..., q, r, a, b, m]` estimates H_q[r,a]·G_q[b,m]. H and G hold one scale for each group."""

    composite: Tensor
    H: Tensor | None
    G: Tensor | None
    iterations: Tensor
    converged: Tensor


def pilot_signal(H: Tensor, G: Tensor, training: Tensor) -> Tensor:
    """The noiseless Y for H (..., M_R, N) and G (..., N, M_T)."""
    return (H @ _steered(G, training).flatten(-2)).unflatten(-1, (len(training), -1)).transpose(-3, -2)


class LeastSquares(nn.Module):
    """Correlate with orthogonal training. Each coefficient's error variance is σ²·n/K."""

    def forward(self, Y: Tensor, training: Tensor) -> PilotEstimate:
        Y, training = _checked(Y, training)
        K, Q, n, _ = training.shape
        if K % (Q * n * n) or not (training.is_meta or _orthogonal(training)):
            raise BdrisError(
                f"LS, LS-KRF and BTKF need orthogonal training, a multiple of N²/Q = {Q * n * n} blocks, and "
                f"these {K} are not. Use pilot_training with such a number, or BTALS."
            )
        count = torch.zeros(Y.shape[:-3], dtype=torch.long, device=Y.device)
        return PilotEstimate(_correlate(Y, training), None, None, count, energy(Y, 3).isfinite())


class RankOneFit(LeastSquares):
    """LS, then the best rank-one fit for each group.

    This is both BTKF and LS-KRF: a rearranged Kronecker block and a Khatri-Rao column are the same matrix.
    """

    def forward(self, Y: Tensor, training: Tensor) -> PilotEstimate:
        coarse = super().forward(Y, training)
        H, G = _factorise(coarse.composite)
        return coarse._replace(composite=composite(H, G, training.shape[1]), H=H, G=G)


class Btals(nn.Module):
    """Alternating least squares over H and G, for any unitary training. It runs TUCKER's sweep, and stops alike."""

    def __init__(self, *, layers: int | None = None, tol: float = 1e-6, max_sweeps: int = 1000) -> None:
        super().__init__()
        self._loop = Loop(layers, tol, max_sweeps)

    def forward(self, Y: Tensor, training: Tensor) -> PilotEstimate:
        Y, training = _checked(Y, training)
        leading = Y.shape[:-3]
        Y, amplitude, usable = normalise(Y.reshape(-1, *Y.shape[-3:]))
        problem = _as_tuckers_problem(Y, training, usable)
        H, G = _factorise(_correlate(Y, training))
        solver = TuckerSolver(tucker_schedule(Options(), problem))
        solution = self._loop.run(solver, problem, Factors(H, problem.pilots, G.mT))

        scale = (~solution.failed * amplitude.sqrt()).view(-1, 1, 1)  # which is zero in a trial that has failed
        H = (solution.factors.A * scale).reshape(*leading, *H.shape[1:])
        G = (solution.factors.G.mT * scale).reshape(*leading, *G.shape[1:])
        iterations = solution.iterations.view(leading)
        converged = (solution.converged & ~solution.failed).view(leading)
        return PilotEstimate(composite(H, G, training.shape[1]), H, G, iterations, converged)


def _as_tuckers_problem(Y: Tensor, training: Tensor, usable: Tensor) -> Problem["_KnownSymbols"]:
    """Y, (trials, K, M_R, M_T), as M_T frames of one stream, whose single symbol is a known one."""
    trials, K, M_R, M_T = Y.shape
    _, Q, n, _ = training.shape
    system = System(N=Q * n, M_R=M_R, M_T=1, I=M_T, K=K, T=1, Q=1)
    identity = torch.eye(system.N, dtype=Y.dtype, device=Y.device)
    fidelity = _KnownSymbols(Y, _Training(training), energy(Y, 3))
    return Problem(fidelity, Y.new_ones(trials, 1, 1), usable, system, Static(identity, identity))


class _Training(NamedTuple):
    matrices: Tensor
    same_for_all: bool = True


class _KnownSymbols(NamedTuple):
    """The `Fidelity` of pilots. Each transmit antenna is a frame of one stream, whose single symbol is known."""

    Y: Tensor
    training: _Training
    energy: Tensor

    @property
    def blocks(self) -> int:
        return self.Y.shape[1]

    @property
    def conditioning(self) -> Conditioning:
        one = torch.ones_like(self.energy)
        return Conditioning(one.view(-1, 1, 1), one)

    def products(self, G: Tensor) -> None:
        """There is no work to share, since X has no unknowns."""

    def for_A(self, at: Factors, of_G: None) -> NormalEquations:
        matrix, rhs = _equations(self.Y.transpose(1, 2), at.G.mT, self.training.matrices)
        return NormalEquations.of(matrix, rhs, self.energy, at.A)

    def for_X(self, at: Factors, of_G: None) -> NormalEquations:
        """Equations that X solves already."""
        return NormalEquations.of(Diagonal(at.X.real), at.X, self.energy, at.X)

    def for_G(self, at: Factors) -> NormalEquations:
        matrix, rhs = _equations(self.Y.permute(0, 3, 1, 2), at.A.mT, self.training.matrices.mT)
        return NormalEquations.of(matrix, rhs, self.energy, at.G)


def _equations(rows: Tensor, other: Tensor, training: Tensor) -> tuple[Dense, Tensor]:
    regressor = _steered(other, training).flatten(-2)
    return Dense(gram(regressor.mT)), rows.flatten(2) @ conj(regressor).mT


def composite(H: Tensor, G: Tensor, groups: int) -> Tensor:
    """H_q[r,a]·G_q[b,m] as (..., Q, M_R, n, n, M_T): the channel for every group-connected scattering matrix."""
    H, G = H.unflatten(-1, (groups, -1)).transpose(-3, -2), G.unflatten(-2, (groups, -1))
    return H[..., None, None] * G[..., None, None, :, :]


def _steered(G: Tensor, training: Tensor) -> Tensor:
    """Θ[k]·G for every block, as (..., N, K, M_T)."""
    return torch.einsum("kqab,...qbm->...qakm", training, G.unflatten(-2, (training.shape[1], -1))).flatten(-4, -3)


def _correlate(Y: Tensor, training: Tensor) -> Tensor:
    return torch.einsum("...krm,kqab->...qrabm", Y, conj(training)) * (training.shape[-1] / len(training))


def _factorise(blocks: Tensor) -> tuple[Tensor, Tensor]:
    """H and G from the best rank-one fit of each group's composite channel."""
    _, M_R, n, _, M_T = blocks.shape[-5:]
    matrices = blocks.flatten(-2).flatten(-3, -2)
    h = leading_vector(normalise(matrices.flatten(0, -3))[0], 12).view(matrices.shape[:-1])
    g = conj(h).unsqueeze(-2) @ matrices
    H = h.unflatten(-1, (M_R, n)).transpose(-3, -2).flatten(-2)
    return H, g.reshape(*g.shape[:-3], -1, M_T)


def _orthogonal(training: Tensor) -> bool:
    """Tested on one generic vector, which is far cheaper than the Gram matrix."""
    rows = training.flatten(1)
    probe = Random("probe", dtype=rows.dtype).normal(rows.shape[1]).to(rows.device)
    error = conj(rows @ probe) @ rows * (training.shape[-1] / len(rows)) - conj(probe)
    return math.sqrt(energy(error) / energy(probe)) < 1e-3


def _checked(Y: Tensor, training: Tensor) -> tuple[Tensor, Tensor]:
    Y = as_complex(Y, "Y")
    training = as_complex(training, "training").to(Y)
    if Y.ndim < 3 or training.ndim != 4 or Y.shape[-3] != len(training):
        raise BdrisError(
            f"Y is {tuple(Y.shape)} and the training is {tuple(training.shape)}; "
            "they must be (..., K, M_R, M_T) and (K, Q, n, n)."
        )
    return Y, training
