"""What the surface and the transmitter do in each block."""

import copy
from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import torch
from torch import Tensor

from bdris_torch.algebra import as_complex
from bdris_torch.errors import BdrisError, require_count


@dataclass(frozen=True, eq=False, init=False)
class Design:
    """In block k the surface applies S·diag(P[k]) and the transmitter sends diag(W[k])·Xᵀ.

    Args:
        P: phase rotations as complex numbers, (..., K, N).
        W: coding matrix, (..., K, M_T).
        S: static scattering matrix, (N, N). The identity by default.
        S_cal: a second static matrix, (N, N), as `calibrated` makes it.
        cal_blocks: how many of the K blocks, the last ones, use `S_cal` in place of `S`.

    Leading axes, where present, give each trial its own design. Arrays and real tensors are converted.
    """

    P: Tensor
    W: Tensor
    S: Tensor
    _: KW_ONLY
    S_cal: Tensor | None
    cal_blocks: int
    groups: int = field(init=False)
    """The data determine H·S and G up to one scale for each of this many groups of elements."""

    def __init__(
        self,
        P: Tensor,
        W: Tensor,
        S: Tensor | None = None,
        *,
        S_cal: Tensor | None = None,
        cal_blocks: int = 0,
    ) -> None:
        P, W = as_complex(P, "P"), as_complex(W, "W")
        P = P.to(torch.promote_types(P.dtype, W.dtype))
        W = W.to(P)
        if P.ndim < 2 or W.ndim < 2 or P.shape[-2] != W.shape[-2] or 0 in P.shape[-2:] + W.shape[-2:]:
            raise BdrisError(
                f"P is {tuple(P.shape)} and W is {tuple(W.shape)}, but they must be (..., K, N) and "
                "(..., K, M_T), with one row each for every block. Transpose the one whose blocks are columns."
            )
        if any(p != w and 1 not in (p, w) for p, w in zip(P.shape[-3::-1], W.shape[-3::-1], strict=False)):
            raise BdrisError(
                f"P is {tuple(P.shape)} and W is {tuple(W.shape)}: their leading axes differ. "
                "Give each either one matrix, or one for every trial."
            )
        K, N = P.shape[-2:]
        require_count("cal_blocks", cal_blocks, low=0, high=K - 1)
        if (S_cal is None) != (cal_blocks == 0):
            raise BdrisError("S_cal and cal_blocks describe the calibration blocks together; give both or neither.")
        S = torch.eye(N, dtype=P.dtype, device=P.device) if S is None else _static(S, "S", P)
        S_cal = None if S_cal is None else _static(S_cal, "S_cal", P)
        vars(self).update(P=P, W=W, S=S, S_cal=S_cal, cal_blocks=cal_blocks, groups=_shifted(S, S_cal))

    @property
    def K(self) -> int:
        """Blocks in a frame, the calibration blocks included."""
        return self.P.shape[-2]

    @property
    def N(self) -> int:
        return self.P.shape[-1]

    @property
    def M_T(self) -> int:
        return self.W.shape[-1]

    @property
    def scattering(self) -> Tensor:
        """The matrix that the surface applies in each block, (..., K, N, N)."""
        return torch.cat([S * self.P[..., blocks, None, :] for blocks, S in segments(self)], dim=-3)

    @property
    def cal_groups(self) -> int:
        """The number of groups whose columns `S_cal` shifts; zero for a design without calibration."""
        if not self.groups:
            raise BdrisError(
                "S_cal is not S with the columns of each group moved one place to the left, and the receivers "
                "calibrate with no other matrix. Make the design with bdris_torch.calibrated."
            )
        return self.groups if self.cal_blocks else 0

    @property
    def requires_grad(self) -> bool:
        """Whether gradients flow to any part of the design."""
        return any(isinstance(part, Tensor) and part.requires_grad for part in vars(self).values())

    def to(self, *args: Any, **kwargs: Any) -> "Design":
        """The same design in another precision or on another device; takes what `Tensor.to` takes."""
        P = self.P.to(*args, **kwargs)
        S_cal = None if self.S_cal is None else self.S_cal.to(P)
        return amended(self, P=P, W=self.W.to(P), S=self.S.to(P), S_cal=S_cal)


def amended(design: Design, **changes: object) -> Design:
    """A copy with some fields changed and nothing checked or read back from the device."""
    changed = copy.copy(design)
    vars(changed).update(changes)
    return changed


def segments(design: Design) -> Iterator[tuple[slice, Tensor]]:
    """Each run of blocks that shares a static matrix, with that matrix."""
    first = design.K - design.cal_blocks
    yield slice(0, first), design.S
    if design.S_cal is not None:
        yield slice(first, design.K), design.S_cal


def shift(matrix: Tensor, groups: int, places: int = 1) -> Tensor:
    """Move the columns of each group cyclically to the left: column n becomes what column n + 1 was."""
    return matrix.unflatten(-1, (groups, -1)).roll(-places, -1).flatten(-2)


def _static(S: Tensor, name: str, P: Tensor) -> Tensor:
    S, N = as_complex(S, name).to(P), P.shape[-1]
    if S.shape != (N, N):
        raise BdrisError(
            f"{name} is {tuple(S.shape)}, but P has N={N} columns, so it must be ({N}, {N}). "
            "For one group's matrix S0, pass torch.block_diag(S0, ..., S0)."
        )
    return S


def _shifted(S: Tensor, S_cal: Tensor | None) -> int:
    """The number of groups whose columns S_cal shifts: N without calibration, and zero if it is no such shift."""
    N = len(S)
    if S_cal is None:
        return N
    fits = (q for q in range(1, N) if N % q == 0 and torch.allclose(shift(S, q), S_cal, atol=1e-4))
    return next(fits, 0)
