"""The named designs, and the blocks that calibrate any design."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from bdris_torch.algebra import phasor
from bdris_torch.errors import BdrisError, choose, require_count, unknown
from bdris_torch.registry import REGISTERED, named
from bdris_torch.system.circuits import band, cayley
from bdris_torch.system.design import Design, Grouped, Scattering, amended, as_scattering, is_stored_by_group, shift
from bdris_torch.system.dimensions import LIMITS, MAX_ENTRIES, System
from bdris_torch.system.randomness import Random
from bdris_torch.system.structure import block_diagonal, has_groups, weak_parts

PAPERS_FORM = ("random", "random_fixed", "dft", "chirp", "dft_direct")
SYMMETRIC = ("symmetric_random", "symmetric_dft", "symmetric_chirp", "symmetric_dft_direct")
CIRCUITS = ("reciprocal", "tree", "band", *(f"band{width}" for width in range(3, 9)))
DESIGNS = (*PAPERS_FORM, *SYMMETRIC, *CIRCUITS)
RESERVED = ("best", "learned", "own")
"""Words that have another meaning where a design's name can stand."""


def design_names() -> list[str]:
    """The names that `make_design` knows: the built-in ones, and then the registered ones."""
    names = named("design", dict.fromkeys((*DESIGNS, *RESERVED)))
    return [name for name in names if name not in RESERVED]


def is_registered(design: object) -> bool:
    """Whether this is the name of a user's own design."""
    return isinstance(design, str) and design in REGISTERED["design"]


def make_design(name: str, system: System | None = None, *, S0: str = "dft", seed: int = 0) -> Design:
    """One design of a named kind, in double precision on the CPU.

    In the paper's form S·diag(P[k]), with ω = e^(−2πj/K):

    - "random" or "random_fixed", the paper's: P has uniform phases drawn from `seed`, and W[k,m] = ω^(km).
    - "dft", for K ≥ M_T·N: P[k,n] = ω^(kn) and W[k,m] = ω^(kmN), which makes Ψ orthogonal.
    - "chirp", for any K: P[k,n] = e^(2πj·kn/max(K,N)) and W[k,m] = e^(πj·k²m/K).
    - "dft_direct", for a direct path and K ≥ M_T·(N + 1): P[k,n] = ω^(k(n+1)) and W[k,m] = ω^(km(N+1)), so that all
      elements and the direct path are orthogonal. The blocks are shuffled by `seed`, since in their natural order an
      offset of 2π radians a frame would turn each element into its neighbour.

    Designs that a lossless reciprocal circuit can realise:

    - "symmetric_random", "symmetric_dft", "symmetric_chirp" and "symmetric_dft_direct": the same P and W in
      S·diag(P[k])·Sᵀ. In a `Simulator` the first is one draw, like "random_fixed".
    - "reciprocal": a random symmetric unitary matrix for each group in each block, and W[k,m] = ω^(km).
    - "tree", "band", and "band3" to "band8": random susceptances that join each element to 1, 2, or 3 to 8
      neighbours on either side within its group, and the same W.

    A design of your own, which `register` has named, is made by its function, and keeps its own S.

    Args:
        name: the kind.
        system: the sizes; the paper's by default.
        S0: the static matrix of each group: the unitary "dft", the "identity" or a "random" unitary one.
            The last two kinds of design have none.
        seed: fixes whatever is random.
    """
    system = system or System()
    require_count("seed", seed, low=0)
    if name not in design_names():
        raise unknown("design", name, design_names())
    if is_registered(name):
        return _registered_design(name, system, seed)
    random, size = Random(seed, "design", dtype=torch.complex128), system.N // system.Q
    static = {
        "dft": lambda: dft_matrix(size) / math.sqrt(size),
        "identity": lambda: torch.eye(size),
        "random": lambda: random.stream("S0").unitary(size, size),
    }
    make_static = choose("S0", S0, static)
    if name in CIRCUITS:
        return _circuit(name, system, random)
    P, W = _rotations(name.removeprefix("symmetric_"), system, random)
    S = torch.block_diag(*[make_static()] * system.Q)
    return Design(P, W, S, symmetric=name in SYMMETRIC, fresh_symbols=system.fresh_frames)


def _registered_design(name: str, system: System, seed: int) -> Design:
    """The design that a user's function gives for these sizes, checked.

    Every method of a comparison makes the design for itself. So the function is called twice, to see that it
    always gives the same one.
    """
    function = REGISTERED["design"][name]
    design = _call_design_function(name, function, system, seed)
    wanted = (system.K, system.N, system.M_T)
    found = (design.K - design.cal_blocks, design.N, design.M_T)
    if found != wanted:
        raise BdrisError(
            f"The design '{name}' has (K, N, M_T) = {found}, but the system has {wanted}. Take the sizes from the "
            "function's argument: P is (system.K, system.N) and W is (system.K, system.M_T)."
        )
    if any(getattr(design, part).ndim > axes for part, axes in design.STACKS.items()):
        raise BdrisError(f"The design '{name}' has leading axes, but a name stands for one design for all trials.")

    tensors = {part: value.detach() for part, value in vars(design).items() if isinstance(value, Tensor)}
    if not all(value.isfinite().all() for value in tensors.values()):
        raise BdrisError(f"The design '{name}' holds values that are not finite at K={system.K}. Check its function.")
    again = _call_design_function(name, function, system, seed)
    if not all(torch.allclose(value, getattr(again, part)) for part, value in tensors.items()):
        raise BdrisError(
            f"The design '{name}' differs from one call to the next, so the receivers would meet different designs. "
            "Draw with torch's own functions, such as torch.rand, which `seed` fixes, or seed your generator."
        )
    return amended(design, **tensors, fresh_symbols=design.fresh_symbols or system.fresh_frames)


def _call_design_function(name: str, function: Callable[[System], Design], system: System, seed: int) -> Design:
    """With torch's generator seeded, and with gradients on, since the function may optimise its design."""
    try:
        with torch.random.fork_rng(devices=[]), torch.inference_mode(False), torch.enable_grad():
            torch.default_generator.manual_seed(seed)
            design = function(system)
    except Exception as error:
        raise BdrisError(
            f"The design '{name}' failed for K={system.K}, N={system.N} and M_T={system.M_T} "
            f"({type(error).__name__}: {error}). Its function is given the bd.System, and returns a bd.Design."
        ) from error
    if not isinstance(design, Design):
        raise BdrisError(f"The design '{name}' returned a {type(design).__name__}. Return bd.Design(P, W).")
    return design.to("cpu", torch.complex128)


def _rotations(name: str, system: System, random: Random) -> tuple[Tensor, Tensor]:
    K, N, M_T = system.K, system.N, system.M_T
    k, n, m = torch.arange(K)[:, None], torch.arange(N), torch.arange(M_T)
    if name == "chirp":
        return roots_of_unity(k * n, max(K, N)), roots_of_unity(k * k * m, 2 * K)
    if name == "dft_direct":
        return _orthogonal_to_direct_path(system, random)
    if name != "dft":
        return random.phases(K, N), roots_of_unity(-k * m, K)
    if K < M_T * N:
        raise BdrisError(f"The dft design needs K ≥ M_T·N = {M_T * N}, but K={K}. Raise K, or use chirp.")
    return roots_of_unity(-k * n, K), roots_of_unity(-k * m * N, K)


def _orthogonal_to_direct_path(system: System, random: Random) -> tuple[Tensor, Tensor]:
    """The "dft" design of N + 1 elements without its first, whose constant phase is that of the direct path."""
    K, N, M_T = system.K, system.N, system.M_T
    if K < M_T * (N + 1):
        raise BdrisError(
            f"The dft_direct design needs K ≥ M_T·(N + 1) = {M_T * (N + 1)}, but K={K}. Raise K, or use random_fixed."
        )
    k = random.stream("order").uniform(K).argsort(stable=True)[:, None]
    return roots_of_unity(-k * torch.arange(1, N + 1), K), roots_of_unity(-k * torch.arange(M_T) * (N + 1), K)


def _circuit(name: str, system: System, random: Random) -> Design:
    K, Q, size = system.K, system.Q, system.N // system.Q
    by_group = name == "reciprocal" and is_stored_by_group(K, system.N, Q)
    if K * system.N * (size if by_group else system.N) > MAX_ENTRIES:
        raise BdrisError(f"{K} matrices of N={system.N} exceed the limit of {MAX_ENTRIES:.2g} entries. Reduce N or K.")
    P, W = _rotations("random", system, random)
    if size == 1:
        return Design(P, W, fresh_symbols=system.fresh_frames)
    identity = torch.eye(system.N, dtype=W.dtype)
    if by_group:
        grouped = Grouped.of(_symmetric_unitary(random, K, Q, size), W, identity)
        return amended(grouped, fresh_symbols=system.fresh_frames)
    susceptance = None
    if name == "reciprocal":
        core = block_diagonal(_symmetric_unitary(random, K, Q, size))
    else:
        width = {"tree": 1, "band": 2}.get(name) or int(name.removeprefix("band"))
        draws = random.stream("circuit").normal(K, Q, size, size).real
        susceptance = block_diagonal((draws + draws.mT) * band(size, width))
        core = cayley(susceptance)
    design = Scattering(core, W, identity, Q, Q, weak_parts(core, Q) if name != "reciprocal" else Q)
    return amended(design, susceptance=susceptance, fresh_symbols=system.fresh_frames)


def _symmetric_unitary(random: Random, blocks: int, groups: int, size: int) -> Tensor:
    U = random.stream("circuit").unitary(blocks, groups, size, size)
    product = U @ U.mT
    return (product + product.mT) / 2


def calibrated(design: Design, groups: int, blocks: int = 4) -> Design:
    """Append `blocks` data-carrying blocks that reveal H and G up to one scale per group.

    Their static matrix is S with the columns of each of the `groups` groups shifted cyclically, so it is as
    unitary and as group-connected as S. That matrix would not be reciprocal in a symmetric design, whose added
    blocks therefore hold random symmetric unitary matrices; the result then has no P.
    """
    N, M_T = design.N, design.M_T
    require_count("groups", groups)
    require_count("blocks", blocks, high=LIMITS["K"])
    if isinstance(design, Scattering) and design.groups < N:
        raise BdrisError(
            f"This design has a matrix of its own in each block, which leaves one scale for each of its "
            f"{design.groups} group(s) already. It needs no calibration blocks."
        )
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
    W = _appended(design.W, roots_of_unity(b * b * torch.arange(M_T), 2 * blocks), axis=-2)
    if design.symmetric:
        general = as_scattering(design)
        added = _symmetric_unitary(Random(0, "calibration", dtype=torch.complex128), blocks, groups, N // groups)
        core = _appended(general.core, block_diagonal(added), axis=-3)
        return amended(general, core=core, W=W, groups=groups, scales=groups)
    P = _appended(design.P, rotations, axis=-2)
    return amended(design, P=P, W=W, S_cal=shift(design.S, groups), cal_blocks=blocks, groups=groups, scales=groups)


def _appended(old: Tensor, new: Tensor, axis: int) -> Tensor:
    return torch.cat([old, new.to(old).expand(*old.shape[:axis], *new.shape)], dim=axis)


def known_symbols(system: System) -> Tensor:
    """The simulator's pilots: rows of the M_T-point DFT matrix in turn, so the first is all ones."""
    return roots_of_unity(-torch.arange(system.pilot_rows)[:, None] * torch.arange(system.M_T), system.M_T)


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
