"""The pilot-assisted baselines: LS, LS-KRF, BTKF and BTALS.

They are reconstructed from the abstracts of their papers and from the table in the paper of de Araújo et al.
Each sees Y[k] = Σ_q H_q·Θ[k,q]·G_q + noise, (..., K, M_R, M_T), after the pilots' matched filter, and the
training Θ as (K, Q, n, n) with n = N/Q.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from bdris_torch.algebra import as_complex, conj, energy, gram, leading_vector
from bdris_torch.errors import BdrisError, require_count
from bdris_torch.fits.correlation import Equations
from bdris_torch.fits.normal import Step
from bdris_torch.receivers.inputs import normalise
from bdris_torch.solvers.loop import Loop, Sweep
from bdris_torch.system.designs import dft_matrix
from bdris_torch.system.dimensions import MAX_ENTRIES, System
from bdris_torch.system.randomness import Random


class PilotEstimate(NamedTuple):
    """`composite[..., q, r, a, b, m]` estimates H_q[r,a]·G_q[b,m]. H and G hold one scale for each group."""

    composite: Tensor
    H: Tensor | None
    G: Tensor | None
    iterations: Tensor
    converged: Tensor


def pilot_training(system: System, blocks: int | None = None, seed: int = 0) -> Tensor:
    """Unitary training for a group-connected surface, (blocks, Q, n, n).

    For a multiple of N²/Q blocks (once by default) it is orthogonal: a Q-point DFT across the groups times
    the n² shift-and-modulate matrices. For any other number it is random.
    """
    Q, n = system.Q, system.N // system.Q
    full = Q * n * n
    blocks = full if blocks is None else blocks
    require_count("The number of training blocks", blocks, high=MAX_ENTRIES // 4 // full)
    if blocks % full:
        return Random(seed, "training", dtype=torch.complex128).unitary(blocks, Q, n, n)
    shifts = torch.stack([torch.eye(n).roll(places, 0) for places in range(n)])
    basis = (shifts[:, None] * dft_matrix(n)[:, None]).flatten(0, 1)
    return (dft_matrix(Q)[:, None, :, None, None] * basis[:, None]).flatten(0, 1).repeat(blocks // full, 1, 1, 1)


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
    """Alternating least squares over H and G, for any unitary training. Stops as `Iterative` does."""

    def __init__(self, *, layers: int | None = None, tol: float = 1e-6, max_sweeps: int = 1000) -> None:
        super().__init__()
        self._loop = Loop(layers=layers, tol=tol, max_sweeps=max_sweeps)

    def forward(self, Y: Tensor, training: Tensor) -> PilotEstimate:
        Y, training = _checked(Y, training)
        leading = Y.shape[:-3]
        Y, amplitude, usable = normalise(Y.reshape(-1, *Y.shape[-3:]))

        unknowns = training.shape[1] * training.shape[2] * (Y.shape[-2] + Y.shape[-1])

        def step(rows: Tensor, regressor: Tensor, x: Tensor) -> Step:
            return Step(Equations(gram(regressor.mT), rows @ conj(regressor).mT), x)

        def sweep(data: tuple[Tensor, Tensor, Tensor], state: tuple[Tensor, Tensor], _: int) -> Sweep:
            (by_receiver, by_sender, total), (H, G) = data, state
            for_H = step(by_receiver, _steered(G, training).flatten(-2), H)
            H, gain_H = for_H.take(for_H.solve())
            for_G = step(by_sender, _steered(H.mT, training.mT).flatten(-2), G.mT)
            G, gain_G = for_G.take(for_G.solve())
            residual = (total - for_H.explained()).clamp_min(torch.finfo(total.dtype).eps * total)
            return Sweep((H, G.mT), residual * unknowns / max(1, Y[0].numel() - unknowns), gain_H + gain_G)

        data = Y.transpose(1, 2).flatten(2), Y.permute(0, 3, 1, 2).flatten(2), energy(Y, 3)
        status = self._loop.run(sweep, data, _factorise(_correlate(Y, training)), data[2], usable)
        ok = ~status.failed
        H, G = ((x * (ok * amplitude.sqrt())[:, None, None]).reshape(*leading, *x.shape[1:]) for x in status.state)
        return PilotEstimate(
            composite(H, G, training.shape[1]),
            H,
            G,
            status.iterations.view(leading),
            (status.converged & ok).view(leading),
        )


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
