"""A path that bypasses the surface, and its removal."""

from dataclasses import dataclass

import torch
from torch import Tensor

from bdris_torch.algebra import as_complex, conj, energy, gram
from bdris_torch.errors import BdrisError, require_count, require_number
from bdris_torch.modes import readable
from bdris_torch.solves import solve_hermitian
from bdris_torch.system.designs import dft_matrix
from bdris_torch.system.dimensions import System
from bdris_torch.system.paths import DELAY_SPREAD_S, ECHOES, echoes, require_delay_spread
from bdris_torch.system.randomness import Random
from bdris_torch.system.signal import Transmission


@dataclass(frozen=True, kw_only=True)
class DirectLink:
    """A Rayleigh direct channel, new in each frame, which is left in the signal or removed.

    With `off_blocks=0` it stays, so Y[i,k] = (H·Θ[k]·G[i] + D[i])·diag(W[k])·Xᵀ, and `batch.D` is the truth.

    Otherwise it is removed as the paper's footnote says. Each frame opens with `off_blocks` blocks with the surface
    off, which carry the same X under a DFT code. What they show of the direct signal is subtracted from the other
    blocks, and their noise with it. That raises the noise power by the share M_T / off_blocks, which a batch's
    `noise_var` does not include. The batch's design tells it to the receiver, so that `bad_fit` allows for it.
    A frequency offset turns the direct signal after it was measured, so a part of it is then left.

    Attributes:
        gain_db: power of the direct signal relative to the reflected one.
        off_blocks: at least M_T. Zero leaves the direct signal in.
        delay_spread_s: on a system with subcarriers, as for `Rayleigh`.
    """

    gain_db: float = 0.0
    off_blocks: int = 8
    delay_spread_s: float = DELAY_SPREAD_S

    def __post_init__(self) -> None:
        require_number("gain_db", self.gain_db, -100, 100)
        require_count("off_blocks", self.off_blocks, low=0, high=4096)
        require_delay_spread(self.delay_spread_s)

    def apply(self, Y: Tensor, X: Tensor, W: Tensor, N: int, deviation: Tensor, random: Random) -> Tensor:
        """Y with the direct signal D[i]·diag(W[k])·Xᵀ added, and its estimate from the off blocks subtracted.

        Args:
            Y: the reflected signal with its noise, (trials, I, K, M_R, T).
            X: (trials, T, M_T), or (trials, I, T, M_T) with fresh symbols.
            W: (..., K, M_T).
            N: the number of elements, which is the mean power of an entry of the reflected channel.
            deviation: the standard deviation of the noise, (trials, 1, 1, 1, 1).
            random: gives D, and the noise of the off blocks.
        """
        D = _rayleigh(self, (*Y.shape[:2], Y.shape[3], W.shape[-1]), N, random)
        return with_direct_signal(self, Y, D, Transmission(X), W, deviation, random)


def require_removable(link: DirectLink, system: System) -> None:
    """Refuse to subtract a direct signal that the off blocks cannot show."""
    if link.off_blocks and system.fresh_blocks:
        raise BdrisError(
            "The off blocks show the direct signal only of the symbols that they carry, and with "
            "fresh_symbols=block no other block carries those. Set off_blocks=0, and let the receiver estimate "
            "the direct path."
        )


def draw_direct_path(link: DirectLink, s: System, trials: int, random: Random) -> Tensor:
    """D, (trials, I, M_R, M_T), or (trials, F, I, M_R, M_T) on a system with subcarriers."""
    if s.subcarriers is None:
        return _rayleigh(link, (trials, s.I, s.M_R, s.M_T), s.N, random)
    gains = _rayleigh(link, (trials, ECHOES, s.I, s.M_R, s.M_T), s.N, random)
    columns = []
    for user, of_user in enumerate(gains.chunk(s.users, dim=-1)):
        columns.append(echoes(of_user, link.delay_spread_s, s, random.stream(f"delays of user {user}")))
    return torch.cat(columns, dim=-1)


def _rayleigh(link: DirectLink, shape: tuple[int, ...], N: int, random: Random) -> Tensor:
    """Gaussian entries that are `gain_db` stronger than those of the channel through N elements, whose power is N."""
    return (N * 10 ** (link.gain_db / 10)) ** 0.5 * random.normal(*shape)


def with_direct_signal(
    link: DirectLink, Y: Tensor, D: Tensor, sent: Transmission, W: Tensor, deviation: Tensor, random: Random
) -> Tensor:
    """As `DirectLink.apply`, for a given D."""
    *leading, I, _, M_R, T = Y.shape
    M_T = W.shape[-1]
    in_all_blocks = D.unsqueeze(-3)
    Y = Y + sent.through(in_all_blocks, W)
    if not link.off_blocks:
        return Y
    if link.off_blocks < M_T:
        raise BdrisError(f"off_blocks is {link.off_blocks}; separating the streams takes at least M_T={M_T}.")
    W_off = dft_matrix(link.off_blocks)[:, :M_T].to(Y)
    noise = deviation * random.normal(*leading, I, link.off_blocks, M_R, T)
    Y_off = sent.through(in_all_blocks, W_off, first_block=-link.off_blocks) + noise
    return subtract_direct(Y, W, Y_off, W_off)


def noise_gain_of(link: DirectLink, W: Tensor) -> float:
    """The factor by which a link with off blocks raises the mean noise power under the code W, (..., K, M_T).

    Each stream's direct signal is averaged over `off_blocks` blocks. Block k subtracts those averages with the
    weights W[k], which adds ‖W[k]‖² / off_blocks noise variances.
    """
    row_energy = float(W.shape[-1])
    if readable(W):
        row_energy = round(float(energy(W.detach()).mean()), 3)
    return 1 + row_energy / link.off_blocks


def subtract_direct(Y: Tensor, W: Tensor, Y_off: Tensor, W_off: Tensor) -> Tensor:
    """Remove the direct signal from Y, given blocks of the same frames received with the surface off.

    Y_off is (..., I, blocks, M_R, T) and W_off is its code, (blocks, M_T). Neither X nor the channel is needed.
    Their noise is subtracted too. With orthogonal columns in W_off and codes of unit modulus, that multiplies the
    noise variance of Y by 1 + M_T / blocks, so give a receiver that product as `noise_var`.
    """
    Y = as_complex(Y, "Y")
    W, Y_off, W_off = (as_complex(x, name).to(Y) for x, name in ((W, "W"), (Y_off, "Y_off"), (W_off, "W_off")))
    # Each row of W is a combination of the rows of W_off, and each block's direct signal is the same combination of
    # the off blocks. The least-norm weights are W·(W_offᴴ·W_off)⁻¹·W_offᴴ.
    solved, _ = solve_hermitian(conj(gram(W_off)), W)
    weights = solved @ W_off.mH
    direct = weights.unsqueeze(-3) @ Y_off.flatten(-2)
    return Y - direct.unflatten(-1, Y.shape[-2:])
