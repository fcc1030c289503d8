"""A path that bypasses the surface, and its removal."""

from dataclasses import dataclass

from torch import Tensor

from bdris_torch.algebra import as_complex, conj, energy, gram
from bdris_torch.errors import BdrisError, require_count, require_number
from bdris_torch.modes import readable
from bdris_torch.solves import solve_hermitian
from bdris_torch.system.designs import dft_matrix
from bdris_torch.system.randomness import Random
from bdris_torch.system.signal import transmit


@dataclass(frozen=True, kw_only=True)
class DirectLink:
    """A Rayleigh direct channel, new in each frame, removed as the paper's footnote says.

    Each frame opens with `off_blocks` blocks with the surface off, which carry the same X under a DFT code.
    What they show of the direct signal is subtracted from the other blocks, and their noise with it. That
    raises the noise power by the share M_T / off_blocks, which a batch's `noise_var` does not
    include. The batch's design tells it to the receiver, so that `bad_fit` allows for it.

    Attributes:
        gain_db: power of the direct signal relative to the reflected one.
        off_blocks: at least M_T. Zero leaves the direct signal in.
    """

    gain_db: float = 0.0
    off_blocks: int = 8

    def __post_init__(self) -> None:
        require_number("gain_db", self.gain_db, -100, 100)
        require_count("off_blocks", self.off_blocks, low=0, high=4096)

    def noise_gain(self, W: Tensor) -> float:
        """The factor by which the subtraction raises the mean noise power under the code W, (..., K, M_T).

        Each stream's direct signal is averaged over `off_blocks` blocks. Block k subtracts those averages with the
        weights W[k], which adds ‖W[k]‖² / off_blocks noise variances.
        """
        if not self.off_blocks:
            return 1.0
        row_energy = float(W.shape[-1])
        if readable(W):
            row_energy = round(float(energy(W.detach()).mean()), 3)
        return 1 + row_energy / self.off_blocks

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
        trials, I, _, M_R, T = Y.shape
        M_T = W.shape[-1]
        fresh = X.ndim > 3
        amplitude = (N * 10 ** (self.gain_db / 10)) ** 0.5
        D = amplitude * random.normal(trials, I, 1, M_R, M_T)
        Y = Y + transmit(D, X, W, fresh=fresh)
        if not self.off_blocks:
            return Y

        if self.off_blocks < M_T:
            raise BdrisError(f"off_blocks is {self.off_blocks}; separating the streams takes at least M_T={M_T}.")
        W_off = dft_matrix(self.off_blocks)[:, :M_T].to(Y)
        noise = deviation * random.normal(trials, I, self.off_blocks, M_R, T)
        Y_off = transmit(D, X, W_off, fresh=fresh) + noise
        return subtract_direct(Y, W, Y_off, W_off)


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
