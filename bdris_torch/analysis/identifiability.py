"""Whether the data determine the cascade and the symbols: the paper's conditions, and the Jacobian's answer."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from bdris_torch.algebra import conj, diagonal, gram, khatri_rao, kronecker, normalise, positive
from bdris_torch.analysis.ambiguity import ambiguity
from bdris_torch.analysis.bound import crb
from bdris_torch.analysis.link_limits import twins_of_direct_path
from bdris_torch.analysis.points import silent_fidelity
from bdris_torch.errors import BdrisError
from bdris_torch.fidelity import parafac
from bdris_torch.fidelity.calibration import Calibrated
from bdris_torch.fidelity.correlation import Correlation
from bdris_torch.fidelity.factors import Factors
from bdris_torch.fidelity.gauss_newton import gauss_newton_entries
from bdris_torch.fidelity.inputs import sizes_for
from bdris_torch.fidelity.interface import Fidelity
from bdris_torch.solves import cholesky, regular
from bdris_torch.system.channels import Channel, Rayleigh
from bdris_torch.system.design import Design, Scattering, absorb, map_stacks
from bdris_torch.system.designs import known_symbols
from bdris_torch.system.dimensions import System, shape_of_X
from bdris_torch.system.pilots import pilot_training
from bdris_torch.system.randomness import Random

LARGEST_SIDE = 1100
"""Past this many unknowns in one matrix the rank is not computed, and equations are counted instead."""
NULL = 1e-11


class Condition(NamedTuple):
    """A row of the paper's table: its least K, and its leading count of operations for each iteration."""

    method: str
    rule: str
    fewest_blocks: int
    operations: int


class Verdict(NamedTuple):
    """`free` counts the Jacobian's null directions beyond the inherent scales; None where it was not computed."""

    identifiable: bool
    free: int | None
    reason: str


def paper_conditions(s: System) -> list[Condition]:
    """The paper's necessary conditions and complexities, as printed. The closed form's is from its Remark 2."""
    N, M_R, M_T, I, K, T = s.N, s.M_R, s.M_T, s.I, s.K, s.T
    L, C = M_T * N, N * N // s.Q
    rows = [
        (
            "PAKRON",
            "max(M_T·N/I, M_T·N/(T·M_R))",
            max(L / I, L / (T * M_R)),
            L * max(L * I * K, L * K * T * M_R, T * M_R),
        ),
        (
            "TUCKER",
            "max(N/(I·T), M_T/(I·M_R), M_T·N/(T·M_R))",
            max(N / (I * T), M_T / (I * M_R), L / (T * M_R)),
            K * max(N * N * I * T, I * M_R * M_T**2, T * M_R * L * L),
        ),
        ("closed form", "(M_T·N)²", L * L, K * L * max(L, I * T * M_R)),
        ("LS", "N²/Q", C, K * C * C),
        ("LS-KRF", "N²/Q", C, K * C * C + M_R * M_T * C),
        ("BTKF", "N²/Q", C, max(M_R * M_T * C, K * C * C)),
        ("BTALS", "max(N/M_T, N/M_R)", max(N / M_T, N / M_R), K * C * C * max(M_T, M_R)),
    ]
    return [Condition(method, rule, math.ceil(blocks), operations) for method, rule, blocks, operations in rows]


def kruskal_condition(s: System) -> tuple[int, int]:
    """The two sides of the paper's sufficient condition for PAKRON. It can hold where recovery fails."""
    return s.K + s.T * min(s.M_R, s.N) + min(s.I, s.M_T * s.N), 2 * s.M_T * s.N + 2


def identify(
    model: str,
    system: System,
    design: Design,
    channel: Channel | None = None,
    pilots: Tensor | None = None,
    *,
    direct: bool = False,
    offsets: bool = False,
) -> Verdict:
    """Judge a fit of the given structure: "tucker" (A, X and G), "pakron" (Ω and G) or "closed_form".

    The Jacobian is taken at the pilots, generic data and at draws of `channel`, in double precision. The ordinary
    blocks must suffice alone, because the receivers first fit them; any calibration blocks must then fix the scales.
    With `direct` or `offsets`, those must be determined too. Each subcarrier must be determined alone.
    """
    system = system.narrowband
    if system.fresh_blocks:  # whose receiver starts from the known rows
        known_rows = replace(system, T=system.pilot_rows, fresh_symbols=False)
        verdict = identify(model, known_rows, design, channel, pilots, direct=direct, offsets=offsets)
        return verdict._replace(reason=f"with the known rows alone, {verdict.reason}")
    design, pilots = _one_of(design), known_symbols(system) if pilots is None else pilots
    verdict = _identify_fit(model, system, design, channel, pilots)
    if verdict.identifiable and (direct or offsets):
        verdict = _identify_link(model, system, design, channel, pilots, direct, offsets)
    if (verdict.identifiable or verdict.free) and (reason := ambiguity(design, pilots)):
        return Verdict(False, verdict.free, reason)
    if verdict.identifiable and design.cal_blocks:
        scales = identify_scales(system, design, channel)
        return verdict if scales.identifiable else scales
    return verdict


def _one_of(design: Design) -> Design:
    """The first usable trial's design, at unit power in double precision on the CPU."""

    def first(stack: Tensor, name: str, axes: int) -> Tensor:
        scaled, _, usable = normalise(stack.detach().reshape(-1, *stack.shape[-axes:]))
        return scaled[usable.long().argmax()]

    return map_stacks(design.to("cpu", torch.complex128), first)


def _identify_fit(model: str, system: System, design: Design, channel: Channel | None, pilots: Tensor) -> Verdict:
    columns, general = system.M_T * system.N, isinstance(design, Scattering)
    if (general or design.fresh_symbols) and model != "tucker":
        return Verdict(False, None, "it needs the paper's form S·diag(p), and the same symbols in every frame")
    if general or design.fresh_symbols:
        sizes = sizes_for(design, M_R=system.M_R, I=system.I, T=system.T, pilot_rows=system.pilot_rows)
        system = replace(sizes, K=system.K)
    if not general and system.K >= columns and _independent(design.P[None, : system.K], design.W[None, : system.K]):
        return Verdict(True, 0, "Ψ has full column rank")
    if model == "closed_form":
        return Verdict(False, None, f"Ψ does not have M_T·N = {columns} independent columns")

    # Rows of X beyond a basis of known ones and a basis of unknown ones change nothing.
    known = min(system.pilot_rows, system.M_T)
    basis = torch.linalg.qr(normalise(pilots.to(design.W).reshape(-1, *pilots.shape[-2:])[:1])[0]).R
    small = replace(system, pilot_rows=known, T=known + min(system.T - system.pilot_rows, system.M_T))
    if model == "pakron":
        side, fewest, count = system.I * columns, parafac.fewest_blocks(system), _free_in_stage_one
    else:
        side, fewest, count = math.isqrt(gauss_newton_entries(small)), system.fewest_blocks, _free_in_model
    if side > LARGEST_SIDE:
        enough = system.K >= fewest
        return Verdict(enough, None, f"counting equations gives K ≥ {fewest} (too large for the rank test)")

    random = Random("identify", dtype=torch.complex128)
    counts: list[int] = []
    while len(counts) < 3 and 0 not in counts:  # one unlucky draw must not condemn the setup
        H, G = (x.to("cpu", torch.complex128) for x in (channel or Rayleigh())(system, 1, random))
        X = torch.cat([basis.tile(small.streams // small.M_T), random.normal(1, small.T - known, small.streams)], dim=1)
        at = _factors(H, G, X, design)
        fit = silent_fidelity(design, at)
        counts.append(count(at, fit.ordinary if isinstance(fit, Calibrated) else fit, known))
    free = min(counts)
    if free:
        return Verdict(False, free, f"the Jacobian has {free} null direction(s) beyond the inherent scales")
    return Verdict(True, 0, "the Jacobian has only the inherent null directions")


def _identify_link(
    model: str, system: System, design: Design, channel: Channel | None, pilots: Tensor, direct: bool, offsets: bool
) -> Verdict:
    """Whether a link that is determined without them still is with a direct path or offsets: is its bound finite?"""
    if model != "tucker":
        return Verdict(False, None, "only Tucker and GaussNewton estimate a direct path or offsets")
    twins = twins_of_direct_path(design).nonzero()
    if direct and len(twins):
        reason = f"element {int(twins[0])} (counting from 0) acts as a direct path does, which none does in dft_direct"
        return Verdict(False, None, reason)
    rows = system.pilot_rows
    T = min(system.T, rows + system.M_T)
    s = sizes_for(design, M_R=system.M_R, I=system.I, T=T, pilot_rows=rows, direct=direct, offsets=offsets)
    if math.isqrt(gauss_newton_entries(s)) > LARGEST_SIDE:
        reason = f"counting equations gives K ≥ {s.fewest_blocks} (too large for the rank test)"
        return Verdict(s.K >= s.fewest_blocks, None, reason)

    random, draws = Random("identify", dtype=torch.complex128), 3
    H, G = (x.to("cpu", torch.complex128) for x in (channel or Rayleigh())(system, draws, random))
    X = random.normal(draws, *shape_of_X(s))
    X[..., :rows, :] = pilots.reshape(-1, *pilots.shape[-2:])[0].to(X)
    D = s.N**0.5 * random.normal(draws, s.I, s.M_R, s.M_T) if direct else None
    zeros = torch.zeros(s.M_T, dtype=torch.float64) if offsets else None
    if crb(H, G, X, design, 1.0, pilot_rows=rows, D=D, offsets=zeros).isfinite().any():
        return Verdict(True, 0, "the Jacobian has only the inherent null directions")
    unknowns = " and ".join(name for name, wanted in (("the direct path", direct), ("the offsets", offsets)) if wanted)
    return Verdict(False, None, f"the Jacobian has further null directions once {unknowns} must be estimated too")


def identify_scales(system: System, design: Design, channel: Channel | None = None) -> Verdict:
    """Whether a design's calibration blocks determine the ratio of scales between all neighbouring elements."""
    random, design = Random("identify", dtype=torch.complex128), _one_of(design)
    H, G = (x.to(design.S) for x in (channel or Rayleigh())(system.narrowband, 1, random))
    at = _factors(H, G, random.normal(1, system.T, system.M_T * (system.I if design.fresh_symbols else 1)), design)
    fit = silent_fidelity(design, at)
    assert isinstance(fit, Calibrated)
    matrix = fit.for_ratios(at)[0].full
    free = _nullity(matrix, matrix)
    if free:
        return Verdict(
            False, free, f"{free} of the ratios between scales stay unknown with {design.cal_blocks} block(s)"
        )
    return Verdict(True, 0, f"{design.cal_blocks} block(s) leave one scale for each of the {design.cal_groups} groups")


def identify_btals(system: System, blocks: int) -> Verdict:
    """Judge the fit of one frame's H and G to `pilot_training` of this length."""
    N, M_R, M_T, Q = system.N, system.M_R, system.M_T, system.Q
    unknowns = N * (M_R + M_T)
    if blocks % (N * N // Q) == 0:
        return Verdict(True, 0, "the training is orthogonal")
    if unknowns > LARGEST_SIDE or blocks * M_R * M_T > 20 * LARGEST_SIDE:
        enough = blocks * M_R * M_T >= unknowns - Q and blocks * min(M_R, M_T) >= N
        return Verdict(enough, None, "by counting equations (too large for the rank test)")
    random, training = Random("identify", dtype=torch.complex128), pilot_training(system, blocks)
    H, G = random.normal(M_R, Q, N // Q), random.normal(Q, N // Q, M_T)
    by_H = torch.einsum("rs,kqab,qbm->krmsqa", torch.eye(M_R).to(H), training, G).flatten(3)
    by_G = torch.einsum("rqa,kqab,mp->krmqbp", H, training, torch.eye(M_T).to(H)).flatten(3)
    normal = gram(torch.cat([by_H, by_G], dim=-1).flatten(0, 2))
    free = _nullity(normal, normal) - Q
    return Verdict(free == 0, free, f"the Jacobian has {free} null direction(s) beyond one scale for each group")


def smallest_blocks(works: Callable[[int], bool], highest: int) -> int | None:
    """The least K up to `highest` that works, by bisection; None if not even that does."""

    def passes(K: int) -> bool:
        try:
            return works(K)
        except BdrisError:  # the design does not exist at this K
            return False

    low, high = 0, highest
    if not passes(high):
        return None
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if passes(middle) else (middle, high)
    return high


def _factors(H: Tensor, G: Tensor, X: Tensor, design: Design) -> Factors:
    A, G = (x.detach() for x in absorb(design, H, G))
    return Factors(A, X, G.mT.flatten(-2))


def _independent(P: Tensor, W: Tensor) -> bool:
    products = gram(khatri_rao(W, P))
    factor, ok = cholesky(products)
    return bool(ok & regular(factor, products))


def _free_in_model(at: Factors, fit: Fidelity, known_rows: int) -> int:
    uu, ug, gg = (block[0] for block in fit.gauss_newton_matrix(at, known_rows))
    frames = gg.view(-1, *gg.shape[-2:])
    explained = gram((ug.transpose(0, 1) @ _whitener(frames)).mT.flatten(0, 1))
    return ug.shape[1] // len(frames) * _nullity(frames, frames) + _nullity(uu - explained, uu) - fit.scales


def _free_in_stage_one(at: Factors, fit: Fidelity, known_rows: int) -> int:
    (I, M_T, N), G, omega = at.streams.shape[1:], at.G[0], kronecker(at.X, at.A)[0]
    assert isinstance(fit, Correlation)
    gamma = fit.gamma.matrix.full[0]
    for_omega, cross = gamma * gram(G), (gamma * conj(G).unsqueeze(1)).flatten(0, 1)
    for_G = torch.block_diag(*[gamma * gram(omega)] * I)
    explained = gram((cross @ _whitener(for_omega)).mT) * gram(omega).repeat(I, I)
    return len(omega) * _nullity(for_omega, for_omega) + _nullity(for_G - explained, for_G) - M_T * N


def _equilibration(matrix: Tensor) -> Tensor:
    scale = positive(diagonal(matrix)).rsqrt()
    return scale * scale.mT


def _whitener(matrix: Tensor) -> Tensor:
    """V with V·Vᴴ a generalised inverse. Forming that inverse would magnify rounding until it looks like rank."""
    values, vectors = torch.linalg.eigh(matrix * _equilibration(matrix))
    return positive(diagonal(matrix)).rsqrt().mT * vectors * values.rsqrt().where(values >= NULL, 0).unsqueeze(-2)


def _nullity(matrix: Tensor, like: Tensor) -> int:
    """Eigenvalues that are zero on the scale of the diagonal of `like`."""
    return int((torch.linalg.eigvalsh(matrix * _equilibration(like)) < NULL).sum())
