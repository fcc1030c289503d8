"""A receiver's input: checked, flattened to one trial axis, and brought to unit scale."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from bdris_torch.algebra import as_complex, generic_vector, pairs
from bdris_torch.errors import BdrisError
from bdris_torch.system.design import Design
from bdris_torch.system.dimensions import System


class Factors(NamedTuple):
    """A = H·S (trials, M_R, N), X (trials, T, M_T), and G (trials, I, M_T·N) with vec(G[i]) in row i."""

    A: Tensor
    X: Tensor
    G: Tensor

    @staticmethod
    def of(H: Tensor, G: Tensor, X: Tensor, S: Tensor) -> "Factors":
        return Factors(H @ S, X, G.mT.flatten(-2))

    @property
    def streams(self) -> Tensor:
        """G as (trials, I, M_T, N)."""
        return self.G.unflatten(-1, (self.X.shape[-1], -1))


class Inputs(NamedTuple):
    """Trials on the first axis, which has length one for what all trials share."""

    Y: Tensor
    P: Tensor
    W: Tensor
    pilots: Tensor
    noise_std: Tensor | None
    initial: Factors | None = None
    omega_row: Tensor | None = None


def gather(Y: Tensor, design: Design, pilots: Tensor | None, noise_var: Tensor | float | None) -> tuple[Inputs, System]:
    """Check the arguments against each other. Y is complex, and the design has its precision and device."""
    if Y.ndim < 4 or 0 in Y.shape:
        raise BdrisError(f"Y is {tuple(Y.shape)}; give (..., I, K, M_R, T), keeping axes of length one.")
    leading, (I, K, M_R, T) = Y.shape[:-4], Y.shape[-4:]
    if K != design.K:
        raise BdrisError(
            f"Y is {tuple(Y.shape)}, which read as (..., I, K, M_R, T) has K={K} blocks, but the design has "
            f"{design.K}. Check the order of Y's axes."
        )
    pilots = Y.new_ones(1, design.M_T) if pilots is None else _checked_pilots(pilots, Y, design.M_T)
    system = System(N=design.N, M_R=M_R, M_T=design.M_T, I=I, K=K, T=T, Q=1, pilot_rows=pilots.shape[-2])
    noise_std = None
    if noise_var is not None:
        # The variance of a signal of amplitude 1e-20 is out of single precision's range; its root is not.
        noise_std = per_trial(as_variance(noise_var).sqrt().to(Y.real), "noise_var", leading, 0)
    P, W = per_trial(design.P, "P", leading, 2), per_trial(design.W, "W", leading, 2)
    return Inputs(Y.reshape(-1, I, K, M_R, T), P, W, per_trial(pilots, "pilots", leading, 2), noise_std), system


def as_variance(noise_var: Tensor | float) -> Tensor:
    variance = torch.as_tensor(noise_var, dtype=None if isinstance(noise_var, Tensor) else torch.float64)
    if variance.is_complex() or (not variance.is_meta and bool((variance < 0).any())):
        raise BdrisError("noise_var must be real and not negative; give the noise power itself, not in dB.")
    return variance


def per_trial(value: Tensor, name: str, leading: torch.Size, axes: int) -> Tensor:
    """Flatten all but the last `axes` axes to the trials of Y, or to one if the trials share the value."""
    own, core = value.shape[: value.ndim - axes], value.shape[value.ndim - axes :]
    if math.prod(own) == 1:
        return value.reshape(1, *core)
    try:
        return value.expand(*leading, *core).reshape(-1, *core)
    except RuntimeError:
        raise BdrisError(
            f"{name} has leading axes {tuple(own)}, but the trials are {tuple(leading)}. "
            "Give it once, or once for every trial."
        ) from None


def normalise(x: Tensor, mean_power: float = 1) -> tuple[Tensor, Tensor, Tensor]:
    """Each trial at the given mean power, what it was divided by, and whether it was finite and not all zero.

    A trial that was not becomes a harmless filler, so that it disturbs neither the others nor their gradients.
    """
    parts, size = pairs(x).flatten(1), math.prod(x.shape[1:])
    peak = parts.detach().abs().amax(-1, keepdim=True)
    limits = torch.finfo(peak.dtype)
    usable = peak.clamp(limits.tiny, limits.max) == peak
    peak = peak.where(usable, 1)
    parts = parts.where(usable, pairs(generic_vector(size, x)).view(-1)).div_(peak)
    rest = torch.linalg.vector_norm(parts, dim=-1, keepdim=True) / math.sqrt(size * mean_power)
    return torch.view_as_complex((parts / rest).view(*x.shape, 2)), (peak * rest).view(-1), usable.view(-1)


def _checked_pilots(pilots: Tensor, Y: Tensor, M_T: int) -> Tensor:
    pilots, T = torch.atleast_2d(as_complex(pilots, "pilots")), Y.shape[-1]
    if pilots.shape[-1] != M_T or not 1 <= pilots.shape[-2] <= T:
        raise BdrisError(
            f"pilots is {tuple(pilots.shape)}; give the first rows of X as (rows, {M_T}), with 1 to T={T} rows."
        )
    if not pilots.is_meta and not (pilots.isfinite().all() and (pilots != 0).any(-2).all()):
        raise BdrisError("Every column of pilots needs a finite symbol other than zero, to fix its stream's scale.")
    return pilots.to(Y)
