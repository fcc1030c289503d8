"""JᴴJ of the whole model from the same Gram matrices, for Gauss-Newton, the bound and identifiability."""

from typing import NamedTuple

import torch
from jaxtyping import Complex
from torch import Tensor

from bdris_torch.algebra import conj, diagonal, gram, positive, power
from bdris_torch.errors import BdrisError
from bdris_torch.fidelity.factors import Factors
from bdris_torch.shapes import FactorA, Flags
from bdris_torch.solves import cholesky
from bdris_torch.system.dimensions import MAX_ENTRIES, System


class GaussNewtonMatrix(NamedTuple):
    """The blocks of JᴴJ, transposed to suit unknowns in rows. `u` is A and the unknown rows of X, flattened.

    `gg` is the same for every frame, unless they carry fresh symbols. It then has an axis for them.
    """

    uu: Complex[Tensor, "trials u u"]
    ug: Complex[Tensor, "trials u I L"]
    gg: Complex[Tensor, "trials *frames L L"]

    @staticmethod
    def of(gamma: Complex[Tensor, "#trials M_T M_T N N"], at: Factors, known_rows: int) -> "GaussNewtonMatrix":
        """Of the paper's model, from the blocks of Γ."""
        A, X, G = at.A, at.X, at.streams
        (trials, M_R, N), M_T, free = A.shape, G.shape[2], X[:, known_rows:]
        # Indices: frame i, antenna r, slot t, and the columns (m, n) and (p, q) of Ψ.
        AA, XX = gram(A)[:, None, None], gram(X)[..., None, None]
        coupled = gamma * gram(at.G).view(trials, M_T, N, M_T, N).transpose(2, 3)
        aa, xx = repeated((coupled * XX).sum((1, 2)), M_R), repeated((coupled * AA).sum((3, 4)), free.shape[1])
        ax = torch.einsum("btm,bmpnr->brntp", free, coupled @ conj(A).mT[:, None, None]).flatten(3).flatten(1, 2)
        ag = torch.einsum("bmpnq,bimn->bnipq", gamma * XX, G).unsqueeze(1) * conj(A)[:, :, None, None, None]
        xg = torch.einsum("bmpnq,bimn->bmipq", gamma * AA, G).unsqueeze(1) * conj(free)[:, :, None, None, :, None]
        uu = torch.cat([torch.cat([aa, ax], dim=2), torch.cat([conj(ax).mT, xx], dim=2)], dim=1)
        ug = torch.cat([ag.flatten(1, 2), xg.flatten(1, 2)], dim=1).flatten(3)
        return GaussNewtonMatrix(uu, ug, (gamma * AA * XX).transpose(2, 3).reshape(trials, M_T * N, M_T * N))

    def with_scales_fixed(self, A: FactorA, groups: int) -> "GaussNewtonMatrix":
        """Add curvature along the scale of each of so many groups of elements, which the data leave free.

        The inverse then serves as the pseudo-inverse for all that does not depend on those scales.
        """
        (trials, M_R, N), a = A.shape, A.flatten(1)
        group = torch.arange(N, device=A.device).repeat(M_R) // (N // groups)
        in_A = diagonal(self.uu)[..., : M_R * N].reshape(trials, M_R, groups, -1).mean((1, 3))
        weight = in_A / positive(power(A).reshape(trials, M_R, groups, -1).sum((1, 3)))
        penalty = (conj(a) * weight[:, group]).unsqueeze(2) * a.unsqueeze(1) * (group[:, None] == group)
        rest = self.uu.shape[-1] - M_R * N
        return self._replace(uu=self.uu + torch.nn.functional.pad(penalty, (0, rest, 0, rest)))

    def eliminate(self, shift_u: Tensor | None = None, shift_g: Tensor | None = None) -> "Elimination":
        """Factorise by eliminating G, after adding the shifts to the diagonal."""
        if shift_g is not None and shift_g.ndim < self.gg.ndim:
            shift_g = shift_g.unsqueeze(1)
        g_factor, g_ok = cholesky(self.gg, shift_g)
        whitened = divided(self.ug.flatten(1, 2), g_factor.mH, upper=True)
        whitened = whitened.reshape(len(self.ug), self.ug.shape[1], -1)
        u_factor, u_ok = cholesky(self.uu - whitened @ conj(whitened).mT, shift_u)
        return Elimination(g_factor, whitened, u_factor, g_ok.view(len(u_ok), -1).all(1) & u_ok)


class Elimination(NamedTuple):
    """Cholesky factors of `gg` and of the Schur complement, `ug` whitened by the first, and whether both exist."""

    g_factor: Complex[Tensor, "trials *frames L L"]
    whitened: Complex[Tensor, "trials u g"]
    u_factor: Complex[Tensor, "trials u u"]
    ok: Flags

    def solve(self, rhs_u: Tensor, rhs_G: Tensor) -> tuple[Tensor, Tensor]:
        """(u, G) with (u, G)·JᴴJ = (rhs_u, rhs_G); u is a row (trials, 1, u)."""
        white = divided(rhs_G, self.g_factor.mH, upper=True)
        reduced = rhs_u - conj(conj(white).reshape(len(white), 1, -1) @ self.whitened.mT)
        u = torch.cholesky_solve(conj(reduced).mT, self.u_factor).mH.resolve_conj()
        white = white - (u @ self.whitened).view(white.shape)
        return u, divided(white, self.g_factor, upper=False)


def divided(rows: Tensor, factor: Tensor, *, upper: bool) -> Tensor:
    """rows·factor⁻¹ for rows of G, the frames running fastest, and one triangular factor or one for each frame."""
    if factor.ndim == 3:
        return torch.linalg.solve_triangular(factor, rows, upper=upper, left=False)
    by_frame = rows.unflatten(1, (-1, factor.shape[1])).transpose(1, 2)
    return torch.linalg.solve_triangular(factor, by_frame, upper=upper, left=False).transpose(1, 2).flatten(1, 2)


def gauss_newton_entries(s: System, user: str | None = None) -> int:
    """Complex numbers in one trial's largest block. Names `user` in the error if they are too many."""
    u, columns = s.M_R * s.N + s.T * s.streams, s.M_T * s.N
    entries = max(u * max(u, s.I * columns), columns**2)
    if user and entries > MAX_ENTRIES // 4:
        raise BdrisError(
            f"{user} needs a matrix of {entries:.2g} complex numbers for one trial, and its limit is "
            f"{MAX_ENTRIES // 4:.2g}. Reduce N, T, I or M_R, or do without it."
        )
    return entries


def repeated(matrix: Tensor, count: int) -> Tensor:
    """I ⊗ matrix."""
    blocks = torch.eye(count, device=matrix.device)[:, None, :, None] * matrix[:, None, :, None, :]
    return blocks.flatten(3).flatten(1, 2)
