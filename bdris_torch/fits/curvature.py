"""JᴴJ of the whole model from the same Gram matrices, for Gauss-Newton, the bound and identifiability."""

from typing import NamedTuple

import torch
from torch import Tensor

from bdris_torch.algebra import cholesky, conj, diagonal, gram, positive
from bdris_torch.errors import BdrisError
from bdris_torch.fits.correlation import Code
from bdris_torch.receivers.inputs import Factors
from bdris_torch.system.design import Design, segments, shift
from bdris_torch.system.dimensions import MAX_ENTRIES, System

Run = tuple[Tensor, int]
"""Γ of a run of blocks as in `Code`, and the groups within which those blocks see A shifted."""


class Curvature(NamedTuple):
    """The blocks of JᴴJ, transposed to suit unknowns in rows. `u` is A and the unknown rows of X, flattened.

    Attributes:
        uu: (trials, u, u).
        ug: (trials, u, I, M_T·N).
        gg: (trials, M_T·N, M_T·N), the same for every frame.
    """

    uu: Tensor
    ug: Tensor
    gg: Tensor

    @staticmethod
    def at(factors: Factors, runs: list[Run], known_rows: int) -> "Curvature":
        parts = [_curvature(factors, *run, known_rows) for run in runs]
        return Curvature(*(sum(terms[1:], terms[0]) for terms in zip(*parts, strict=True)))

    def with_scales_fixed(self, A: Tensor, groups: int) -> "Curvature":
        """Add curvature along the scale of each group (each element, for zero), which the data leave free.

        The inverse then serves as the pseudo-inverse for all that does not depend on those scales.
        """
        _, M_R, N = A.shape
        group = torch.arange(N, device=A.device).repeat(M_R) // (N // (groups or N))
        same, a, size = group[:, None] == group, A.flatten(1), M_R * N
        norms = positive((a.real.square() + a.imag.square()) @ same.to(a.real.dtype))
        weight = diagonal(self.uu)[:, :, :size] @ same.to(a.real.dtype) / (same.sum(0) * norms.unsqueeze(1))
        penalty = conj(a).unsqueeze(2) * a.unsqueeze(1) * (weight * same)
        rest = self.uu.shape[-1] - size
        return self._replace(uu=self.uu + torch.nn.functional.pad(penalty, (0, rest, 0, rest)))

    def eliminate(self, shift_u: Tensor | None = None, shift_g: Tensor | None = None) -> "Elimination":
        """Factorise by eliminating G, after adding the shifts to the diagonal."""
        g_factor, g_ok = cholesky(self.gg, shift_g)
        whitened = torch.linalg.solve_triangular(g_factor.mH, self.ug.flatten(1, 2), upper=True, left=False)
        whitened = whitened.reshape(len(self.ug), self.ug.shape[1], -1)
        u_factor, u_ok = cholesky(self.uu - whitened @ conj(whitened).mT, shift_u)
        return Elimination(g_factor, whitened, u_factor, g_ok & u_ok)


class Elimination(NamedTuple):
    """Cholesky factors of `gg` and of the Schur complement, `ug` whitened by the first, and whether both exist."""

    g_factor: Tensor
    whitened: Tensor
    u_factor: Tensor
    ok: Tensor

    def solve(self, rhs_u: Tensor, rhs_G: Tensor) -> tuple[Tensor, Tensor]:
        """(u, G) with (u, G)·JᴴJ = (rhs_u, rhs_G); u is a row (trials, 1, u)."""
        white = torch.linalg.solve_triangular(self.g_factor.mH, rhs_G, upper=True, left=False)
        reduced = rhs_u - conj(conj(white).reshape(len(white), 1, -1) @ self.whitened.mT)
        u = torch.cholesky_solve(conj(reduced).mT, self.u_factor).mH.resolve_conj()
        white = white - (u @ self.whitened).view(white.shape)
        return u, torch.linalg.solve_triangular(self.g_factor, white, upper=False, left=False)


def runs_of(design: Design) -> list[Run]:
    """The runs of a design whose P and W have one leading axis."""
    runs = zip(segments(design), (0, design.cal_groups), strict=False)
    return [(Code.of(design.P[:, k], design.W[:, k]).gram, groups) for (k, _), groups in runs]


def curvature_entries(s: System, user: str | None = None) -> int:
    """Complex numbers in one trial's largest block. Names `user` in the error if they are too many."""
    u, columns = s.M_R * s.N + s.T * s.M_T, s.M_T * s.N
    entries = max(u * max(u, s.I * columns), columns**2)
    if user and entries > MAX_ENTRIES // 4:
        raise BdrisError(
            f"{user} needs a matrix of {entries:.2g} complex numbers for one trial, and its limit is "
            f"{MAX_ENTRIES // 4:.2g}. Reduce N, T, I or M_R, or do without it."
        )
    return entries


def _curvature(factors: Factors, code_gram: Tensor, groups: int, known_rows: int) -> Curvature:
    A, X, G = factors.A, factors.X, factors.streams
    (trials, M_R, N), M_T, free = A.shape, G.shape[2], X[:, known_rows:]
    rows = free.shape[1]
    A = shift(A, groups) if groups else A
    if not code_gram.is_complex():
        code_gram = code_gram.to(A.dtype).diag_embed().movedim(1, -1).diag_embed().permute(0, 3, 4, 1, 2)
    # Indices: frame i, antenna r, slot t, and the columns (m, n) and (p, q) of Ψ.
    gamma = code_gram.reshape(-1, M_T, M_T, N, N)
    AA, XX = gram(A)[:, None, None], gram(X)[..., None, None]
    coupled = gamma * gram(G.flatten(2)).view(trials, M_T, N, M_T, N).transpose(2, 3)

    aa = _repeated((coupled * XX).sum((1, 2)), M_R)
    xx = _repeated((coupled * AA).sum((3, 4)), rows)
    ax = torch.einsum("btm,bmpnr->brntp", free, coupled @ conj(A).mT[:, None, None]).flatten(3)
    ag = torch.einsum("bmpnq,bimn->bnipq", gamma * XX, G).unsqueeze(1) * conj(A)[:, :, None, None, None]
    xg = torch.einsum("bmpnq,bimn->bmipq", gamma * AA, G).unsqueeze(1) * conj(free)[:, :, None, None, :, None]
    if groups:
        back = shift(torch.arange(N, device=A.device), groups, -1)
        aa, ax, ag = aa[:, :, back][..., back], ax[:, :, back], ag[:, :, back]
    aa, xx, ax = aa.flatten(3).flatten(1, 2), xx.flatten(3).flatten(1, 2), ax.flatten(1, 2)
    uu = torch.cat([torch.cat([aa, ax], dim=2), torch.cat([ax.mH, xx], dim=2)], dim=1)
    ug = torch.cat([ag.flatten(1, 2), xg.flatten(1, 2)], dim=1).flatten(3)
    return Curvature(uu, ug, (gamma * AA * XX).transpose(2, 3).reshape(trials, M_T * N, M_T * N))


def _repeated(matrix: Tensor, count: int) -> Tensor:
    """I ⊗ matrix, as (trials, count, n, count, n)."""
    return torch.eye(count, device=matrix.device)[:, None, :, None] * matrix[:, None, :, None, :]
