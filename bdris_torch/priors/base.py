"""Priors that use a step's whole normal equations."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from jaxtyping import Complex
from torch import Tensor, nn

from bdris_torch.algebra import as_complex, pairs, power
from bdris_torch.errors import BdrisError
from bdris_torch.priors.order import in_random_order
from bdris_torch.shapes import Flags, Rows, Weights
from bdris_torch.system.dimensions import LIMITS, MAX_ENTRIES


class Likelihood(NamedTuple):
    """What the signal says about one channel while the other factors stand still.

    The channel has entries of unit mean power. Its rows x are those of H, or `G[i].flatten()` for each frame, and
    their negative log-likelihood is Σ (x·matrix·xᴴ − 2·Re x·rhsᴴ) / noise.

    Attributes:
        name: "H" or "G".
        shape: of one draw from the prior: (M_R, N) for H, and (N, M_T) for one frame's G.
    """

    matrix: Complex[Tensor, "trials n n"]
    rhs: Rows
    noise: Weights
    name: str
    shape: tuple[int, int]


class Posterior(NamedTuple):
    """What a prior makes of `Likelihood`. The last two fields describe it as a Gaussian near its mean.

    Attributes:
        mean: the estimate of the rows.
        ok: whether it could be computed.
        covariance: gives Σ E[eᴴ·e] over the errors e of a trial's rows, (trials, n, n). None if it is negligible.
        whiten: a linear map after which the energy of a flattened matrix is minus its log-density under the prior.
            It takes any number of them for the one H or for each frame's G, (trials, draws, count, side), and a
            white variance to add to the prior's own, (trials, 1, 1, 1).
    """

    mean: Rows
    ok: Flags
    covariance: Callable[[], Tensor] | None
    whiten: Callable[[Tensor, Tensor], Tensor]


class Prior(nn.Module):
    """Base of the priors that turn `Likelihood` into an estimate. Stored weights set their own shapes."""

    _sample_shape: tuple[int, ...] | None = None

    @property
    def fitted(self) -> bool:
        """Whether it has been given a covariance, samples or stored weights."""
        raise NotImplementedError

    def fit(self, samples: Tensor, held_out: Tensor | None = None) -> Self:
        """Learn from channel matrices, and return this prior.

        Args:
            samples: a stack of H, (count, M_R, N), or of G, (count, N, M_T). Their overall scale does not matter.
            held_out: other samples, which show how far to trust the first. By default the last tenth of those,
                after a shuffle if their order is not random, as when they are stored area by area.
        """
        samples = self._checked(samples, "samples")
        if held_out is None:
            samples, held_out = _split(samples)
        else:
            held_out = self._checked(held_out, "held_out")
        if held_out.shape[1:] != samples.shape[1:]:
            raise BdrisError(f"samples is {tuple(samples.shape)} and held_out {tuple(held_out.shape)}; give alike.")

        with torch.inference_mode(False), torch.no_grad():
            scale = _scale_to_unit_power(samples)
            self.learn_from(Samples(samples * scale, held_out * scale))
        self._sample_shape = tuple(samples.shape[1:])
        return self

    def _checked(self, matrices: Tensor, name: str) -> Tensor:
        """A stack (count, rows, columns) in double precision on the CPU. Its sizes are checked before any copy."""
        if not isinstance(matrices, Tensor | np.ndarray):
            matrices = as_complex(matrices, name)
        shape = tuple(matrices.shape)
        if len(shape) < 2 or 0 in shape:
            raise BdrisError(f"{name} is {shape}; give a stack of H (count, M_R, N) or G (count, N, M_T).")
        if max(shape[-2:]) > LIMITS["N"] or math.prod(shape) > MAX_ENTRIES:
            raise BdrisError(
                f"{name} is {shape}, and the limits are {LIMITS['N']} rows or columns and {MAX_ENTRIES:.2g} entries "
                "in all. Give fewer samples, and count them on the first axis."
            )
        self._require_room(math.prod(shape[:-2]), shape[-2], shape[-1])

        stack = as_complex(matrices, name).detach().cpu().to(torch.complex128).reshape(-1, *shape[-2:])
        is_nonzero = stack.flatten(1).bool().any(1)
        if not (stack.isfinite().all() and is_nonzero.any()):
            raise BdrisError(f"{name} is all zero or not finite; give channel matrices.")
        # Zeros, as of users whom no path reaches, must not crowd the channels out of either part of a split.
        if 2 * is_nonzero.sum() <= len(stack) or not is_nonzero[-_held_out_count(len(stack)) :].any():
            return stack[is_nonzero]
        return stack

    def _require_room(self, count: int, rows: int, columns: int) -> None:
        """Refuse so many samples of this shape if the fit would pass a limit of this kind of prior."""

    def learn_from(self, samples: "Samples") -> None:
        """The work of `fit`, on checked samples."""
        raise NotImplementedError

    def posterior(self, likelihood: Likelihood) -> Posterior:
        raise NotImplementedError

    def across_surface(self, name: str, shape: tuple[int, int]) -> Complex[Tensor, "N N"] | None:
        """E[xᴴ·x] for one antenna's row x of H or of Gᵀ, if it is known."""
        return None

    def check(self, name: str, shape: tuple[int, int]) -> None:
        """Refuse to stand for a channel of this name and shape, if it cannot."""
        rows, columns = shape
        if rows != columns and self._sample_shape == (columns, rows):
            raise BdrisError(
                f"The {type(self).__name__} for {name} was fitted to {columns}×{rows} matrices, but {name} is "
                f"{rows}×{columns}. Check that the priors of H and G are not exchanged, or the samples transposed."
            )

    def _store(self, **values: Tensor) -> None:
        """Replace buffers or parameters by values of any shape, on their present device."""
        for name, value in values.items():
            own = getattr(self, name)
            own.data = (pairs(value) if value.is_complex() else value).to(own.device).contiguous().clone()

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        for name, own in (*self.named_parameters(recurse=False), *self.named_buffers(recurse=False)):
            stored = state_dict.get(prefix + name, own)
            if own.numel() == 0:
                own.data = torch.empty_like(stored, device=own.device)
        super()._load_from_state_dict(state_dict, prefix, *rest)


class Samples(NamedTuple):
    """Channel matrices of unit mean power, in double precision on the CPU.

    Attributes:
        noise: for estimates in place of true channels, the error variance of each entry of a matrix.
    """

    train: Complex[Tensor, "count rows columns"]
    held_out: Complex[Tensor, "others rows columns"]
    noise: Tensor | None = None


def surface_moment(matrices: Complex[Tensor, "count rows columns"], name: str) -> Complex[Tensor, "N N"]:
    """Σ xᴴ·x over the matrices, for an average antenna's row x of H or of Gᵀ."""
    rows = matrices if name == "H" else matrices.mT
    return rows.flatten(0, 1).mH @ rows.flatten(0, 1) / rows.shape[1]


def _split(samples: Tensor) -> tuple[Tensor, Tensor]:
    """The samples to learn from, and those to hold out. One or two samples serve for both."""
    if len(samples) < 3:
        return samples, samples
    samples = in_random_order(samples)
    cut = len(samples) - _held_out_count(len(samples))
    return samples[:cut], samples[cut:]


def _held_out_count(count: int) -> int:
    return max(1, count // 10)


def _scale_to_unit_power(samples: Tensor) -> Tensor:
    """1/√(mean power). A power of two is taken out first, which is exact and keeps the squares within range."""
    _, exponent = math.frexp(float(pairs(samples).abs().max()))
    coarse = 2.0 ** min(-exponent, 1000)
    return coarse * power(samples * coarse).mean().rsqrt()
