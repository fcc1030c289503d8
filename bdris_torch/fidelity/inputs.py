"""Arguments checked against each other, and brought to a single axis of trials."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bdris_torch.algebra import as_complex
from bdris_torch.errors import BdrisError
from bdris_torch.fidelity.factors import Factors, side_by_side
from bdris_torch.modes import memoised, readable
from bdris_torch.system.design import Design, Scattering, group_blocks, map_stacks
from bdris_torch.system.dimensions import System, channel_unknowns

CPU_MEMORY_MB, GPU_MEMORY_MB = 32, 2048
NEGATIVE_NOISE = "noise_var must be real and not negative; give the noise power itself, not in dB."


def sizes_of(Y: Tensor, design: Design, pilots: object, *, direct: bool = False, offsets: bool = False) -> "Sizes":
    """The sizes that a signal, its design and its pilots agree on."""
    if not isinstance(design, Design):
        raise BdrisError(f"design is a {type(design).__name__}; give a bdris_torch.Design(P, W, S).")
    if Y.ndim < 4 or 0 in Y.shape:
        raise BdrisError(f"Y is {tuple(Y.shape)}; give (..., I, K, M_R, T), keeping axes of length one.")
    (I, K, M_R, T), M_T = Y.shape[-4:], design.M_T
    if K != design.K:
        raise BdrisError(
            f"Y is {tuple(Y.shape)}, which read as (..., I, K, M_R, T) has K={K} blocks, but the design has "
            f"{design.K}. Check the order of Y's axes."
        )
    rows, streams = (1, M_T) if pilots is None else (1, 1, *as_complex(pilots, "pilots").shape)[-2:]
    if streams != M_T or not 1 <= rows <= T:
        raise BdrisError(
            f"pilots is {(rows, streams)}; give the first rows of X as (rows, {M_T}), with 1 to T={T} rows."
        )
    return sizes_for(design, M_R=M_R, I=I, T=T, pilot_rows=rows, direct=direct, offsets=offsets)


@dataclass(frozen=True, kw_only=True)
class Sizes(System):
    """The sizes of a link as a receiver fits it.

    Attributes:
        direct, offsets: whether a direct path, and a frequency offset for each stream, are among the unknowns.
    """

    direct: bool = False
    offsets: bool = False

    @property
    def unknowns(self) -> int:
        return channel_unknowns(self) + self.data_symbols + self.unknowns_of_link

    @property
    def unknowns_of_link(self) -> int:
        """The entries of D, and one complex number for every two offsets, which are real."""
        return self.direct * self.I * self.M_R * self.M_T + self.offsets * math.ceil(self.M_T / 2)


@dataclass(frozen=True, kw_only=True)
class BlockwiseSizes(Sizes):
    """The sizes of a link that is fitted block by block.

    Attributes:
        Q: the number of scales that the data leave free.
        run: the elements that a start takes together.
        own_entries: those of the design that each trial has for itself.
    """

    run: int
    own_entries: int

    @property
    def scales(self) -> int:
        return self.Q

    @property
    def entries(self) -> int:
        """About a quarter of what a start or a sweep holds at once, as for the paper's model."""
        columns, frames = self.M_T * self.N, self.I if self.fresh_symbols else 1
        sweep = self.K * max(columns * max(self.I, self.M_R), self.I * self.M_R * self.T)
        return max(sweep, frames * columns**2, columns * self.run * self.I * self.M_R * self.M_T // 2, self.own_entries)


@dataclass(frozen=True, kw_only=True)
class LargeSizes(BlockwiseSizes):
    """The sizes of a link that is fitted without its normal matrices. They choose that operator and its rules."""

    @staticmethod
    def of(design: Design, s: Sizes) -> "LargeSizes":
        """From the usual sizes of a link with this design."""
        groups, size = group_blocks(design).shape[-3:-1]
        return LargeSizes(**vars(s) | {"Q": groups, "run": size, "own_entries": 0})

    @property
    def entries(self) -> int:
        sweep = self.K * max(self.N * max(self.I * self.M_T, self.M_R), self.I * self.M_R * self.T)
        return max(sweep, self.N * self.run * self.I * self.M_R * self.M_T**2 // 2)


def sizes_for(design: Design, **sizes: Any) -> Sizes:
    """The sizes of a link with this design, given M_R, I, T, the pilot rows, and perhaps `direct` and `offsets`."""
    known: dict[str, Any] = {"N": design.N, "M_T": design.M_T, "K": design.K, "fresh_symbols": design.fresh_symbols}
    if isinstance(design, Scattering):
        own = design.K * design.N**2 * bool(leading_axes(design)[0])
        return BlockwiseSizes(Q=design.scales, run=design.N // design.parts, own_entries=own, **known | sizes)
    if design.fresh_symbols:
        return BlockwiseSizes(Q=design.N, run=1, own_entries=0, **known | sizes)
    return _papers_sizes(**known | sizes)


@memoised
def _papers_sizes(**sizes: Any) -> Sizes:
    return Sizes(Q=1, **sizes)


def per_trial(value: Tensor, name: str, leading: torch.Size, axes: int) -> Tensor:
    """Flatten all but the last `axes` axes to the trials. One value serves all, without a copy."""
    own, core = value.shape[: value.ndim - axes], value.shape[value.ndim - axes :]
    if math.prod(own) == 1:
        return value.reshape(core).expand(math.prod(leading), *core)
    if len(own) > len(leading) or any(a not in (1, b) for a, b in zip(own[::-1], leading[::-1], strict=False)):
        raise BdrisError(
            f"{name} has leading axes {tuple(own)}, but the trials are {tuple(leading)}. "
            "Give it once, or once for every trial."
        )
    return value.expand(*leading, *core).reshape(-1, *core)


def flat(design: Design, leading: torch.Size) -> Design:
    """The design with no leading axes if all trials share it, and otherwise with one for the trials."""
    if is_same_for_all(design):
        return map_stacks(design, lambda x, _, axes: x.reshape(x.shape[-axes:]))
    users_names = {"core": "Theta", "blocks": "Theta"}
    return map_stacks(design, lambda x, name, axes: per_trial(x, users_names.get(name, name), leading, axes))


def is_same_for_all(design: Design) -> bool:
    return all(math.prod(shape) == 1 for shape in leading_axes(design))


def leading_axes(design: Design) -> list[torch.Size]:
    """Of each part of a design that may differ from trial to trial."""
    return [vars(design)[name].shape[:-axes] for name, axes in design.STACKS.items()]


def is_shared(design: Design) -> bool:
    """Whether a `flat` design is the same for all trials."""
    return design.W.ndim == 2


def trials_of(design: Design, trials: Tensor | slice) -> Design:
    """Some trials of a `flat` design."""
    return design if is_shared(design) else map_stacks(design, lambda x, *_: x[trials])


def factor_shapes(s: System) -> dict[str, tuple[int, ...]]:
    """Those of one trial's H, G and X in the manual."""
    frames = (s.I,) if s.fresh_symbols else ()
    return {"H": (s.M_R, s.N), "G": (s.I, s.N, s.M_T), "X": (*frames, s.T, s.M_T)}


def flat_factors(HGX: tuple[Tensor, ...], design: Design, s: System, leading: torch.Size, role: str) -> Factors:
    """H, G and X from the manual's shapes, in the precision and on the device of the design."""
    parts = []
    for (name, shape), value in zip(factor_shapes(s).items(), HGX, strict=True):
        value = as_complex(value, name).to(design.S)
        if value.shape[-len(shape) :] != shape:
            raise BdrisError(f"{role}{name} is {tuple(value.shape)}; it must end in {shape}.")
        parts.append(per_trial(value, role + name, leading, len(shape)))
    H, G, X = parts
    if design.symmetric:
        G = design.S.mT @ G
    if s.fresh_symbols:
        X = side_by_side(X)
    return Factors.of(H, G, X, design.S)


def as_variance(noise_var: Tensor | float, *, read: bool = True, device: torch.device | None = None) -> Tensor:
    """A noise variance as a real tensor, on a `device` if one is given. With `read` this refuses a negative one."""
    if isinstance(noise_var, int | float):
        if noise_var < 0:
            raise BdrisError(NEGATIVE_NOISE)
        return torch.full((), noise_var, dtype=torch.float64, device=device)  # made there, and not copied there
    if not isinstance(noise_var, Tensor):
        kind = complex if np.iscomplexobj(noise_var) else float
        noise_var = torch.from_numpy(np.array(noise_var, kind, order="C"))
    if noise_var.is_complex() or (read and readable(noise_var) and bool((noise_var < 0).any())):
        raise BdrisError(NEGATIVE_NOISE)
    return noise_var.to(device)


def chunks(trials: int, bytes_each: int, device: torch.device, memory_mb: float | None = None) -> list[slice]:
    """Runs of trials whose working memory stays near `memory_mb`. The default fits a CPU's cache, or a GPU."""
    budget = memory_mb or (CPU_MEMORY_MB if device.type == "cpu" else GPU_MEMORY_MB)
    size = max(1, int(budget * 2**20) // bytes_each)
    return [slice(first, first + size) for first in range(0, trials, size)]
