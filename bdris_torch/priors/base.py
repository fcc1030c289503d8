"""What all statistical priors share: they turn the likelihood of one channel into its posterior.

With the other factors held fixed, the signal is linear in one channel, so its likelihood is Gaussian. A prior gets
that likelihood whole, and not only the least-squares estimate. So it also knows what the signal leaves open.
"""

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
    """The likelihood of one channel while the other factors are held fixed, in information form.

    The channel has entries of unit mean power. Its rows x are those of H, or `G[i].flatten()` for each frame, and

        −log p(signal | channel) = Σ (x·matrix·xᴴ − 2·Re x·rhsᴴ) / noise + a constant,

    summed over the rows. The least-squares estimate solves x·matrix = rhs.

    Attributes:
        matrix: the normal matrix, which all rows share. n is N for H, and N·M_T for G.
        rhs: the right-hand side of each row, (trials, M_R, N) for H and (trials, I, N·M_T) for G.
        noise: the noise variance, (trials, 1, 1).
        name: "H" or "G".
        shape: of one draw from the prior: (M_R, N) for H, and (N, M_T) for one frame's G.
    """

    matrix: Complex[Tensor, "trials n n"]
    rhs: Rows
    noise: Weights
    name: str
    shape: tuple[int, int]


class Posterior(NamedTuple):
    """The posterior of a channel under a prior and a `Likelihood`, described as a Gaussian near its mean.

    Attributes:
        mean: the estimate of the rows, in the shape of the likelihood's `rhs`.
        ok: whether it could be computed, (trials,).
        covariance: a function that gives Σ E[eᴴ·e] over the errors e of a trial's rows, (trials, n, n). It is computed
            only if it is called. None if the errors are negligible.
        whiten: a function (x, inflation) that is linear in x, and whose result has the energy x·C⁻¹·xᴴ for the prior
            covariance C + inflation·I. x holds `count` flattened matrices for the one H or for each frame's G,
            (trials, draws, count, side), and the inflation is (trials, 1, 1, 1).
    """

    mean: Rows
    ok: Flags
    covariance: Callable[[], Tensor] | None
    whiten: Callable[[Tensor, Tensor], Tensor]


class Prior(nn.Module):
    """Base of the statistical priors. A subclass gives `fitted`, `learn_from` and `posterior`.

    Its buffers are empty until it is fitted, or until stored weights are loaded, which bring their own shapes.
    """

    _sample_shape: tuple[int, ...] | None = None

    @property
    def fitted(self) -> bool:
        """Whether it has been given a covariance, samples or stored weights."""
        raise NotImplementedError

    def fit(self, samples: Tensor, held_out: Tensor | None = None) -> Self:
        """Learn from channel matrices, and return this prior.

        Args:
            samples: a stack of H, (count, M_R, N), or of G, (count, N, M_T). Their overall scale does not matter.
                A prior fitted to the G of single users serves any number of such users, each at its own power.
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
        if 2 * is_nonzero.sum() <= len(stack) or not is_nonzero[-held_out_count(len(stack)) :].any():
            return stack[is_nonzero]
        return stack

    def _require_room(self, count: int, rows: int, columns: int) -> None:
        """Refuse so many samples of this shape if the fit would pass a limit of this kind of prior."""

    def learn_from(self, samples: "Samples") -> None:
        """The work of `fit`, on checked samples."""
        raise NotImplementedError

    def posterior(self, likelihood: Likelihood) -> Posterior:
        """Combine this prior with what the signal says of the channel."""
        raise NotImplementedError

    def across_surface(self, name: str, shape: tuple[int, int]) -> Complex[Tensor, "N N"] | None:
        """The covariance between the elements: E[xᴴ·x] for one antenna's row x of H or of Gᵀ. None if unknown."""
        return None

    def _covariance_root(self) -> Complex[Tensor, "side side"] | None:
        """R such that w·R, for a white w, has the covariance of a flattened draw. None stands for the identity."""
        return None

    def _antennas_of_user(self, N: int) -> int | None:
        """How many columns of G it describes, on a surface of N elements. None if it takes any number."""
        return None

    def check(self, name: str, shape: tuple[int, int]) -> None:
        """Refuse to stand for a channel of this name, whose draws have this shape, if it cannot."""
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
            real = pairs(value) if value.is_complex() else value  # Module.to mishandles complex tensors
            own.data = real.to(own.device).contiguous().clone()

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        """Give each empty buffer or parameter the shape of its stored value, and then load as torch does."""
        for name, own in (*self.named_parameters(recurse=False), *self.named_buffers(recurse=False)):
            stored = state_dict.get(prefix + name, own)
            if own.numel() == 0:
                own.data = torch.empty_like(stored, device=own.device)
        super()._load_from_state_dict(state_dict, prefix, *rest)


def shape_of_draw(prior: Prior, name: str, shape: tuple[int, int]) -> tuple[int, int]:
    """The shape of H or of G. If G has a multiple of this prior's columns, it is that of one user's part of G."""
    if name == "H":
        return shape
    N, M_T = shape
    antennas = prior._antennas_of_user(N)
    if not antennas or M_T % antennas:
        return shape
    if prior._sample_shape not in (None, (N, antennas)):  # it was fitted to another channel, as `check` will say
        return shape
    return N, antennas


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
    cut = len(samples) - held_out_count(len(samples))
    return samples[:cut], samples[cut:]


def held_out_count(count: int) -> int:
    """How many of so many samples are held out: a tenth, and at least one."""
    return max(1, count // 10)


def _scale_to_unit_power(samples: Tensor) -> Tensor:
    """1/√(mean power). A power of two is taken out first, which is exact and keeps the squares within range."""
    _, exponent = math.frexp(float(pairs(samples).abs().max()))
    coarse = 2.0 ** min(-exponent, 1000)
    return coarse * power(samples * coarse).mean().rsqrt()
