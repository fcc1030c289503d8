"""What the surface and the transmitter do in each block."""

from collections.abc import Callable, Iterator
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, ClassVar, NoReturn, TypeVar

import torch
from torch import Tensor

from bdris_torch.algebra import as_complex
from bdris_torch.errors import BdrisError, require_count
from bdris_torch.shapes import can_broadcast
from bdris_torch.system import structure
from bdris_torch.system.circuits import as_susceptance, cayley
from bdris_torch.system.conversion import converted
from bdris_torch.system.dimensions import MAX_ENTRIES, require_matrices_within_limits

AnyDesign = TypeVar("AnyDesign", bound="Design")
MOST_IN_FULL = 1 << 18
"""A design whose K matrices have more entries than this is stored without the zeros between its groups."""


@dataclass(frozen=True, eq=False, init=False)
class Design:
    """In block k the surface applies S·diag(P[k]) and the transmitter sends diag(W[k])·Xᵀ.

    That is the paper's form. `Design.from_scattering` takes any matrix for each block.

    Args:
        P: phase rotations as complex numbers, (..., K, N).
        W: coding matrix, (..., K, M_T).
        S: static scattering matrix, (N, N). The identity by default.
        S_cal: a second static matrix, (N, N), as `calibrated` makes it.
        cal_blocks: how many of the K blocks, the last ones, use `S_cal` in place of `S`.
        symmetric: the surface applies S·diag(P[k])·Sᵀ, which is reciprocal.
        fresh_symbols: each frame carries its own X, so X is (..., I, T, M_T).

    Leading axes, where present, give each trial its own design. Arrays and real tensors are converted.
    """

    P: Tensor
    W: Tensor
    S: Tensor
    _: KW_ONLY
    S_cal: Tensor | None
    cal_blocks: int
    symmetric: bool = False
    fresh_symbols: bool = False
    groups: int = field(init=False)
    """The estimate predicts the link for any matrix that is S times one with this many groups of elements."""
    scales: int = field(init=False)
    """The data leave one scale of H·S and G open for each of this many groups. Coupling makes it one."""

    STACKS: ClassVar[dict[str, int]] = {"P": 2, "W": 2}
    """The fields that may hold one value for each trial, and how many axes one value has."""
    noise_gain: ClassVar[float] = 1.0
    """The factor by which removing a direct path has raised the noise power in Y. `bad_fit` allows for it."""

    def __init__(
        self,
        P: Tensor,
        W: Tensor,
        S: Tensor | None = None,
        *,
        S_cal: Tensor | None = None,
        cal_blocks: int = 0,
        symmetric: bool = False,
        fresh_symbols: bool = False,
        **derived: float,  # so that Design(**vars(design)) works
    ) -> None:
        if derived and derived.keys() - {"noise_gain"} != {"groups", "scales"}:
            raise TypeError(f"Design does not take {', '.join(derived)}. Its groups follow from S_cal.")
        require_matrices_within_limits("P", P, axes=2)
        P, W = _with_code(P, W, "P", "(..., K, N)", axes=2)
        require_count("cal_blocks", cal_blocks, low=0, high=P.shape[-2] - 1)
        if (S_cal is None) != (cal_blocks == 0):
            raise BdrisError("S_cal and cal_blocks describe the calibration blocks together; give both or neither.")
        if symmetric and cal_blocks:
            raise BdrisError("S_cal would make a symmetric design non-reciprocal. Use bdris_torch.calibrated.")
        S, S_cal = _static(S, "S", P), None if S_cal is None else _static(S_cal, "S_cal", P)
        groups = _shifted(S, S_cal)
        vars(self).update(P=P, W=W, S=S, S_cal=S_cal, cal_blocks=cal_blocks, groups=groups, scales=groups)
        vars(self).update(symmetric=bool(symmetric), fresh_symbols=bool(fresh_symbols))
        if "noise_gain" in derived:
            vars(self).update(noise_gain=derived["noise_gain"])

    @staticmethod
    def from_scattering(
        Theta: Tensor,
        W: Tensor,
        groups: int | None = None,
        *,
        S: Tensor | None = None,
        symmetric: bool = False,
        fresh_symbols: bool = False,
    ) -> "Design":
        """A design with any matrix in each block: Y[i,k] = H·Theta[k]·G[i]·diag(W[k])·Xᵀ.

        Matrices that vary freely within their groups determine H and G up to one scale for each group, so the
        estimate can steer without calibration. Matrices of the form S·diag(p) determine less. They are
        recognised, also after rounding, and give the paper's design, unless gradients flow to them.

        Args:
            Theta: the scattering matrices, (..., K, N, N).
            W: coding matrix, (..., K, M_T).
            groups: the surface's number of groups, which are equal runs of elements. Entries between groups,
                as from coupling, are used too. By default it is read from where the large entries lie.
            S: a static factor, (N, N), if the groups show in S⁻¹·Theta[k] and not in Theta[k] itself.
            symmetric: the static factor stands on both sides, so the groups show in S⁻¹·Theta[k]·S⁻ᵀ.
            fresh_symbols: each frame carries its own X.
        """
        require_matrices_within_limits("Theta", Theta, axes=3)
        core, W = _with_code(Theta, W, "Theta", "(..., K, N, N)", axes=3)
        static = _static(S, "S", core)
        rounding = structure.rounding_share(core)
        nearest = None
        if S is not None:
            inverse = torch.linalg.inv_ex(static).inverse
            core = inverse @ core
            if symmetric:
                core = core @ inverse.mT
        elif not core.requires_grad:
            nearest = structure.nearest_papers_form(core)
        if nearest is not None and nearest.is_exact(rounding):
            return Design(nearest.P, W, nearest.S, fresh_symbols=fresh_symbols)

        general = Scattering(core, W, static, *structure.grouping(core, groups, rounding))
        if nearest is not None and general.groups < general.N:
            nearest.warn_of_weak_scales()
        general = amended(general, symmetric=bool(symmetric) and S is not None, fresh_symbols=bool(fresh_symbols))
        return compact(general)

    @staticmethod
    def from_susceptance(B: Tensor, W: Tensor, groups: int | None = None, *, fresh_symbols: bool = False) -> "Design":
        """The design of a lossless reciprocal circuit: Theta[k] = (I + j·B[k])⁻¹·(I − j·B[k]).

        Args:
            B: real symmetric susceptance matrices times the reference impedance, (..., K, N, N). An entry that
                is zero in every block is a connection that the circuit lacks, and training leaves it zero.
            W: coding matrix, (..., K, M_T).
            groups: as in `from_scattering`.
            fresh_symbols: each frame carries its own X.
        """
        require_matrices_within_limits("B", B, axes=3)
        B = as_susceptance(B)
        design = Design.from_scattering(cayley(B), W, groups, fresh_symbols=fresh_symbols)
        return amended(design, susceptance=B.to(design.W.real)) if isinstance(design, Scattering) else design

    @property
    def K(self) -> int:
        """Blocks in a frame, the calibration blocks included."""
        return self.W.shape[-2]

    @property
    def N(self) -> int:
        return self.S.shape[-1]

    @property
    def M_T(self) -> int:
        return self.W.shape[-1]

    @property
    def scattering(self) -> Tensor:
        """The matrix that the surface applies in each block, (..., K, N, N)."""
        matrices = torch.cat([S * self.P[..., blocks, None, :] for blocks, S in segments(self)], dim=-3)
        return matrices @ self.S.mT if self.symmetric else matrices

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

    def to(self: AnyDesign, *args: Any, **kwargs: Any) -> AnyDesign:
        """The same design in another precision or on another device; takes what `Tensor.to` takes.

        A design stays complex, so `torch.float64` means `torch.complex128`, and `torch.float32` `torch.complex64`.
        """
        W = converted(self.W, args, kwargs)
        parts = {"W": W}
        for name, part in vars(self).items():
            if isinstance(part, Tensor) and name != "W":
                is_real = not part.is_complex()
                moved = converted(part, args, kwargs, real=is_real)
                parts[name] = moved.to(W.real if is_real else W)
        return amended(self, **parts)


def _needs_papers_form(_: Design) -> NoReturn:
    raise BdrisError(
        "This needs the paper's form S·diag(P[k]), but the design has a matrix of its own in each block, and so no "
        "P. Tucker and GaussNewton take any design. A reciprocal design that every receiver takes is "
        "symmetric_dft or symmetric_chirp."
    )


@dataclass(frozen=True, eq=False, init=False)
class Scattering(Design):
    """In block k the surface applies S·core[k], times Sᵀ if `symmetric`. `Design.from_scattering` makes one.

    Attributes:
        core: (..., K, N, N).
        parts: how many runs of elements `core` joins weakly or seldom. The data determine their scales as weakly.
        susceptance: the circuit behind `core`, if it was made from one.
    """

    core: Tensor
    groups: int
    scales: int
    parts: int
    susceptance: Tensor | None = None

    P: ClassVar[Any] = property(_needs_papers_form)  # type: ignore[misc]
    S_cal: ClassVar[None] = None  # type: ignore[misc]
    cal_blocks: ClassVar[int] = 0  # type: ignore[misc]
    STACKS: ClassVar[dict[str, int]] = {"core": 3, "W": 2}

    def __init__(self, core: Tensor, W: Tensor, S: Tensor, groups: int, scales: int, parts: int, **rest: Any) -> None:
        vars(self).update(core=core, W=W, S=S, groups=groups, scales=scales, parts=parts)
        vars(self).update({"susceptance": None, "symmetric": False, "fresh_symbols": False} | rest)

    @property
    def scattering(self) -> Tensor:
        """The matrix that the surface applies in each block, (..., K, N, N)."""
        return self.S @ self.core @ self.S.mT if self.symmetric else self.S @ self.core


class Grouped(Scattering):
    """A `Scattering` that holds no zeros between its groups.

    This is only a way to store a large design. Whatever reads `core` gets the zeros too.

    Attributes:
        blocks: each group's own block of `core`, (..., K, scales, size, size).
    """

    blocks: Tensor

    STACKS: ClassVar[dict[str, int]] = {"blocks": 4, "W": 2}

    def __init__(self, core: Tensor, W: Tensor, S: Tensor, groups: int, scales: int, parts: int, **rest: Any) -> None:
        """As for any `Scattering`, so that `dataclasses.replace` works."""
        blocks = structure.diagonal_blocks(core, scales).contiguous()
        vars(self).update(vars(Grouped.of(blocks, W, S)), groups=groups, parts=parts, **rest)

    @staticmethod
    def of(blocks: Tensor, W: Tensor, S: Tensor) -> "Grouped":
        """From the groups' own blocks, each of which leaves one scale open."""
        design, groups = object.__new__(Grouped), blocks.shape[-3]
        vars(design).update(blocks=blocks, W=W, S=S, groups=groups, scales=groups, parts=groups)
        vars(design).update(susceptance=None, symmetric=False, fresh_symbols=False)
        return design

    @property
    def core(self) -> Tensor:
        if self.K * self.N**2 > MAX_ENTRIES:
            raise BdrisError(
                f"This needs the {self.K} matrices of N={self.N} elements in full, which exceed the limit of "
                f"{MAX_ENTRIES:.2g} entries. So large a surface takes no coupling or impairments, and cannot be saved. "
                "Reduce N or K."
            )
        return structure.block_diagonal(self.blocks)


def is_stored_by_group(K: int, N: int, scales: int) -> bool:
    """Whether K matrices that join no two of so many groups are worth storing without their zeros."""
    return scales > 1 and K * N**2 > MOST_IN_FULL


def compact(design: Scattering) -> Scattering:
    """The design without the zeros between its groups, if it is large.

    It keeps them if gradients flow to them, or if its groups have weakly linked parts, whose start reads them.
    """
    if not is_stored_by_group(design.K, design.N, design.scales):
        return design
    if design.requires_grad or design.parts > design.scales:
        return design
    return Grouped(**vars(design))


def group_blocks(design: Design) -> Tensor:
    """What each group does in each block, (..., K, groups, size, size), without the static matrix.

    A design of the paper's form has N groups of size one, and any other has its `scales`.
    """
    if isinstance(design, Grouped):
        return design.blocks
    if isinstance(design, Scattering):
        return structure.diagonal_blocks(design.core, design.scales)
    return design.P[..., None, None]


def with_group_blocks(design: Scattering, blocks: Tensor) -> Scattering:
    """The design with other `group_blocks`, stored as it was."""
    if isinstance(design, Grouped):
        return amended(design, blocks=blocks)
    return amended(design, core=structure.block_diagonal(blocks))


def as_scattering(design: Design) -> Scattering:
    """Any design as a matrix for each block, with the same S and groups. Nothing is read from the device."""
    if isinstance(design, Grouped):
        return Scattering(design.core, **{name: part for name, part in vars(design).items() if name != "blocks"})
    if isinstance(design, Scattering):
        return design
    core, first = design.P.diag_embed(), design.K - design.cal_blocks
    if design.cal_blocks:
        moved = shift(torch.eye(design.N, device=core.device), design.cal_groups) * design.P[..., first:, None, :]
        core = torch.cat([core[..., :first, :, :], moved], dim=-3)
    general = Scattering(core, design.W, design.S, design.groups, design.groups, parts=design.N)
    return amended(
        general, symmetric=design.symmetric, fresh_symbols=design.fresh_symbols, noise_gain=design.noise_gain
    )


def for_link(design: Design, direct: bool, offsets: bool) -> Design:
    """The design in the form in which it is fitted along with a direct path or offsets.

    Ordinary blocks and calibration blocks share both of those, so they are then fitted as one list of matrices.
    """
    if (direct or offsets) and isinstance(design, Design) and design.cal_blocks:
        return as_scattering(design)
    return design


def amended(design: AnyDesign, **changes: object) -> AnyDesign:
    """A copy with some fields changed and nothing checked or read back from the device.

    A `Grouped` gets its zeros back if it is given a `core`, which may join the groups, or weakly linked `parts`.
    """
    if isinstance(design, Grouped) and ("core" in changes or changes.get("parts", design.parts) != design.parts):
        design = as_scattering(design)  # type: ignore[assignment]
    changed = object.__new__(type(design))
    vars(changed).update(vars(design), **changes)
    return changed


def map_stacks(design: AnyDesign, function: Callable[[Tensor, str, int], Tensor]) -> AnyDesign:
    """Apply `function(stack, name, axes)` to each field that may hold one value, of `axes` axes, for each trial."""
    return amended(design, **{name: function(vars(design)[name], name, axes) for name, axes in design.STACKS.items()})


def absorb(design: Design, H: Tensor, G: Tensor) -> tuple[Tensor, Tensor]:
    """H (..., M_R, N) and G (..., N, M_T) with the static matrices folded in, as the receivers fit them."""
    if design.symmetric:
        G = design.S.mT @ G
    return H @ design.S, G


def release(design: Design, A: Tensor, G: Tensor) -> tuple[Tensor, Tensor]:
    """The inverse of `absorb`."""
    inverse = torch.linalg.inv_ex(design.S).inverse
    if design.symmetric:
        G = inverse.mT @ G
    return A @ inverse, G


def segments(design: Design) -> Iterator[tuple[slice, Tensor]]:
    """Each run of blocks that shares a static matrix, with that matrix."""
    first = design.K - design.cal_blocks
    yield slice(0, first), design.S
    if design.S_cal is not None:
        yield slice(first, design.K), design.S_cal


def shift(matrix: Tensor, groups: int, places: int = 1) -> Tensor:
    """Move the columns of each group cyclically to the left: column n becomes what column n + 1 was."""
    return matrix.unflatten(-1, (groups, -1)).roll(-places, -1).flatten(-2)


def _with_code(surface: Tensor, W: Tensor, name: str, shape: str, axes: int) -> tuple[Tensor, Tensor]:
    """What the surface does in each block, and W, in one precision and with shapes that agree."""
    surface, W = as_complex(surface, name), as_complex(W, "W")
    surface = surface.to(torch.promote_types(surface.dtype, W.dtype))
    sizes = f"{name} is {tuple(surface.shape)} and W is {tuple(W.shape)}"
    own = surface.shape[-axes:]  # (K, N), or (K, N, N)
    has_axes = surface.ndim >= axes and W.ndim >= 2
    if not has_axes or own[0] != W.shape[-2] or own[1] != own[-1] or 0 in own + W.shape[-2:]:
        raise BdrisError(
            f"{sizes}, but they must be {shape} and (..., K, M_T), with the K blocks first. "
            "Transpose the one whose blocks come last."
        )
    if not can_broadcast(surface.shape[:-axes], W.shape[:-2]):
        raise BdrisError(f"{sizes}: their leading axes differ. Give each either one value, or one for every trial.")
    return surface, W.to(surface)


def _static(S: Tensor | None, name: str, like: Tensor) -> Tensor:
    """A static matrix (N, N) in the precision and on the device of `like`; the identity if there is none."""
    N = like.shape[-1]
    if S is None:
        return torch.eye(N, dtype=like.dtype, device=like.device)
    require_matrices_within_limits(name, S, axes=2)
    S = as_complex(S, name).to(like)
    if S.shape != (N, N):
        raise BdrisError(
            f"{name} is {tuple(S.shape)}, but the surface has N={N} elements, so it must be ({N}, {N}). "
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
