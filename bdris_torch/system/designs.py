"""The named designs, and the blocks that calibrate any design."""

import math

import torch
from torch import Tensor

from bdris_torch.algebra import phasor
from bdris_torch.errors import BdrisError, choose, require_count, unknown
from bdris_torch.system.design import Design, amended, shift
from bdris_torch.system.dimensions import LIMITS, System
from bdris_torch.system.randomness import Random

DESIGNS = ("random", "random_fixed", "dft", "chirp")


def make_design(name: str, system: System | None = None, *, S0: str = "dft", seed: int = 0) -> Design:
    """One design of a named kind, in double precision on the CPU. With ω = e^(−2πj/K):

    - "random" or "random_fixed", the paper's: P has uniform phases drawn from `seed`, and W[k,m] = ω^(km).
    - "dft", for K ≥ M_T·N: P[k,n] = ω^(kn) and W[k,m] = ω^(kmN), which makes Ψ orthogonal.
    - "chirp", for any K: P[k,n] = e^(2πj·kn/max(K,N)) and W[k,m] = e^(πj·k²m/K).

    `S0`, the static matrix of each group, is the unitary "dft", the "identity" or a "random" unitary one.
    """
    system = system or System()
    require_count("seed", seed, low=0)
    K, N, M_T, size = system.K, system.N, system.M_T, system.N // system.Q
    k, n, m = torch.arange(K)[:, None], torch.arange(N), torch.arange(M_T)
    random = Random(seed, "design", dtype=torch.complex128)
    if name in ("random", "random_fixed"):
        P, W = random.phases(K, N), roots_of_unity(-k * m, K)
    elif name == "dft":
        if K < M_T * N:
            raise BdrisError(f"The dft design needs K ≥ M_T·N = {M_T * N}, but K={K}. Raise K, or use chirp.")
        P, W = roots_of_unity(-k * n, K), roots_of_unity(-k * m * N, K)
    elif name == "chirp":
        P, W = roots_of_unity(k * n, max(K, N)), roots_of_unity(k * k * m, 2 * K)
    else:
        raise unknown("design", name, DESIGNS)
    static = {
        "dft": lambda: dft_matrix(size) / math.sqrt(size),
        "identity": lambda: torch.eye(size),
        "random": lambda: random.stream("S0").unitary(size, size),
    }
    return Design(P, W, torch.block_diag(*[choose("S0", S0, static)()] * system.Q))


def calibrated(design: Design, groups: int, blocks: int = 4) -> Design:
    """Append `blocks` data-carrying blocks that reveal H and G up to one scale per group.

    Their static matrix is S with the columns of each of the `groups` groups shifted cyclically, so it is as
    unitary and as group-connected as S.
    """
    N, M_T = design.N, design.M_T
    require_count("groups", groups)
    require_count("blocks", blocks, high=LIMITS["K"])
    if design.cal_blocks:
        raise BdrisError("This design has calibration blocks already; calibrate the design without them.")
    if N % groups or groups == N:
        raise BdrisError(
            f"groups is {groups}, but it must divide N={N} into groups of two elements or more. "
            "A diagonal surface needs no calibration."
        )
    if not design.S.is_meta and not has_groups(design.S, groups):
        raise BdrisError(f"S connects elements across the {groups} groups; give the surface's own number of groups.")
    b, n = torch.arange(blocks)[:, None], torch.arange(N)
    # DFT rows keep each run of `blocks` elements apart. A chirp at a golden-ratio rate (377/610) makes every
    # run differ from the others, which channels of low rank need. W's chirp keeps the streams apart.
    rotations = roots_of_unity(b * n, blocks) * roots_of_unity(377 * b * b * (n // blocks), 610)
    added = rotations, roots_of_unity(b * b * torch.arange(M_T), 2 * blocks)
    P, W = (
        torch.cat([old, new.to(old).expand(*old.shape[:-2], -1, -1)], dim=-2)
        for old, new in zip((design.P, design.W), added, strict=True)
    )
    return amended(design, P=P, W=W, S_cal=shift(design.S, groups), cal_blocks=blocks, groups=groups)


def known_symbols(system: System) -> Tensor:
    """The simulator's pilots: rows of the M_T-point DFT matrix in turn, so the first is all ones."""
    return roots_of_unity(-torch.arange(system.pilot_rows)[:, None] * torch.arange(system.M_T), system.M_T)


def has_groups(S: Tensor, groups: int) -> bool:
    """Whether S joins no elements of different groups."""
    return len(S) % groups == 0 and bool(S[between_groups(len(S), groups, S.device)].abs().sum() < 1e-4)


def between_groups(N: int, groups: int, device: torch.device) -> Tensor:
    """Which entries of an N×N matrix join two different groups."""
    group = torch.arange(N, device=device) // (N // groups)
    return group[:, None] != group


def roots_of_unity(exponents: Tensor, order: int) -> Tensor:
    """e^(2πj·exponents/order) in double precision, exact however large the whole-number exponents are."""
    return phasor((exponents % order).double() * (2 * math.pi / order))


def dft_matrix(size: int) -> Tensor:
    """The DFT matrix with entries of unit modulus."""
    index = torch.arange(size)
    return roots_of_unity(-index[:, None] * index, size)


def quantise(angle: Tensor, bits: int) -> Tensor:
    """The nearest of 2^bits evenly spaced angles. The gradient passes as if nothing were rounded."""
    step = 2 * math.pi / 2**bits
    return (angle.detach() / step).round() * step + (angle - angle.detach())
