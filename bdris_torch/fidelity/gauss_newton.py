"""The Gauss-Newton matrix JᴴJ, where J is the Jacobian of the noiseless signal with respect to all unknowns.

Gauss-Newton steps solve with it. Over the noise variance it is the Fisher information, from which the Cramér-Rao bound
and the test of identifiability follow.
"""

from typing import NamedTuple

import torch
from jaxtyping import Complex
from torch import Tensor

from bdris_torch.algebra import conj, diagonal, gram, positive, power
from bdris_torch.errors import BdrisError
from bdris_torch.fidelity.factors import Factors
from bdris_torch.shapes import FactorA, Flags
from bdris_torch.solves import cholesky, solve_with_factor
from bdris_torch.system.dimensions import MAX_ENTRIES, System


class GaussNewtonMatrix(NamedTuple):
    """JᴴJ in three blocks, transposed to suit unknowns in rows. `u` stands for A and the data rows of X, flattened.

    Attributes:
        uu: the block of u with itself.
        ug: that of u with the G of each frame.
        gg: that of one frame's G with itself. It has an axis for the frames only if they carry fresh symbols.
    """

    uu: Complex[Tensor, "trials u u"]
    ug: Complex[Tensor, "trials u I L"]
    gg: Complex[Tensor, "trials *frames L L"]

    @staticmethod
    def from_blocks(aa: Tensor, ax: Tensor, xx: Tensor, ag: Tensor, xg: Tensor, gg: Tensor) -> "GaussNewtonMatrix":
        """From the six blocks in which two of the factors A, X and G meet."""
        rows_of_A = torch.cat([aa, ax], dim=2)
        rows_of_X = torch.cat([conj(ax).mT, xx], dim=2)
        return GaussNewtonMatrix(torch.cat([rows_of_A, rows_of_X], dim=1), torch.cat([ag, xg], dim=1), gg)

    @staticmethod
    def of(gamma: Complex[Tensor, "#trials M_T M_T N N"], at: Factors, known_rows: int) -> "GaussNewtonMatrix":
        """That of the paper's model, from the blocks Γ[m,p,n,q].

        The indices are the trial b, the frame i, the antenna r, the slot t, and the columns (m, n) and (p, q) of Ψ.
        """
        A, X, G = at.A, at.X, at.streams
        trials, M_R, N = A.shape
        M_T = G.shape[2]
        data = X[:, known_rows:]
        gram_A, gram_X = gram(A)[:, None, None], gram(X)[..., None, None]
        B = gamma * gram(at.G).view(trials, M_T, N, M_T, N).transpose(2, 3)

        aa = repeated((B * gram_X).sum((1, 2)), M_R)
        xx = repeated((B * gram_A).sum((3, 4)), data.shape[1])
        ax = torch.einsum("btm,bmpnr->brntp", data, B @ conj(A).mT[:, None, None])
        ag = torch.einsum("bmpnq,bimn->bnipq", gamma * gram_X, G).unsqueeze(1) * conj(A)[:, :, None, None, None]
        xg = torch.einsum("bmpnq,bimn->bmipq", gamma * gram_A, G).unsqueeze(1) * conj(data)[:, :, None, None, :, None]
        gg = (gamma * gram_A * gram_X).transpose(2, 3).reshape(trials, M_T * N, M_T * N)
        ax, ag, xg = ax.flatten(3).flatten(1, 2), ag.flatten(4).flatten(1, 2), xg.flatten(4).flatten(1, 2)
        return GaussNewtonMatrix.from_blocks(aa, ax, xx, ag, xg, gg)

    def with_scales_fixed(self, A: FactorA, scales: int) -> "GaussNewtonMatrix":
        """Add curvature along the scale of each of so many runs of elements, in which JᴴJ has none.

        The penalty is weight·|⟨change of A, A⟩|² within each run. The inverse of the result serves as the
        pseudo-inverse of JᴴJ for everything that does not depend on those scales.
        """
        trials, M_R, N = A.shape
        run = torch.arange(N, device=A.device).repeat(M_R) // (N // scales)
        usual_curvature = diagonal(self.uu)[..., : M_R * N].reshape(trials, M_R, scales, -1).mean((1, 3))
        weight = usual_curvature / positive(power(A).reshape(trials, M_R, scales, -1).sum((1, 3)))
        a = A.flatten(1)
        penalty = (conj(a) * weight[:, run]).unsqueeze(2) * a.unsqueeze(1) * (run[:, None] == run)
        symbols = self.uu.shape[-1] - M_R * N
        return self._replace(uu=self.uu + torch.nn.functional.pad(penalty, (0, symbols, 0, symbols)))

    def eliminate(self, shift_u: Tensor | None = None, shift_g: Tensor | None = None) -> "Elimination":
        """Factorise the matrix, with these shifts on its diagonal, by eliminating G first."""
        trials, unknowns = self.ug.shape[:2]
        if shift_g is not None and shift_g.ndim < self.gg.ndim:
            shift_g = shift_g.unsqueeze(1)
        g_factor, g_ok = cholesky(self.gg, shift_g)
        whitened = divided(self.ug.flatten(1, 2), g_factor.mH, upper=True).reshape(trials, unknowns, -1)
        schur_complement = self.uu - whitened @ conj(whitened).mT
        u_factor, u_ok = cholesky(schur_complement, shift_u)
        return Elimination(g_factor, whitened, u_factor, g_ok.view(trials, -1).all(1) & u_ok)


class Elimination(NamedTuple):
    """A block Cholesky factorisation of a `GaussNewtonMatrix`.

    Attributes:
        g_factor: the lower factor of gg.
        whitened: ug·g_factor⁻ᴴ.
        u_factor: the lower factor of the Schur complement uu − whitened·whitenedᴴ.
        ok: whether both factors exist.
    """

    g_factor: Complex[Tensor, "trials *frames L L"]
    whitened: Complex[Tensor, "trials u g"]
    u_factor: Complex[Tensor, "trials u u"]
    ok: Flags

    def solve(self, rhs_u: Tensor, rhs_G: Tensor) -> tuple[Tensor, Tensor]:
        """(u, G) such that (u, G)·JᴴJ = (rhs_u, rhs_G). u is one row, (trials, 1, u), and G is (trials, I, L)."""
        white = divided(rhs_G, self.g_factor.mH, upper=True)
        reduced = rhs_u - conj(conj(white).reshape(len(white), 1, -1) @ self.whitened.mT)
        u = solve_with_factor(conj(reduced).mT, self.u_factor).mH.resolve_conj()
        white = white - (u @ self.whitened).view(white.shape)
        return u, divided(white, self.g_factor, upper=False)


def divided(rows: Tensor, factor: Tensor, *, upper: bool) -> Tensor:
    """rows·factor⁻¹ for rows of G, the frames running fastest, and one triangular factor or one for each frame."""
    if factor.ndim == 3:
        return torch.linalg.solve_triangular(factor, rows, upper=upper, left=False)
    frames = rows.unflatten(1, (-1, factor.shape[1])).transpose(1, 2)
    solved = torch.linalg.solve_triangular(factor, frames, upper=upper, left=False)
    return solved.transpose(1, 2).flatten(1, 2)


def gauss_newton_entries(s: System, user: str | None = None) -> int:
    """The complex numbers in one trial's largest block. Given a `user` to name, this refuses too many."""
    u = s.M_R * s.N + s.T * s.streams
    columns = s.M_T * s.N
    entries = max(u * max(u, s.I * columns), columns**2)
    if user and entries > MAX_ENTRIES // 4:
        raise BdrisError(
            f"{user} needs a matrix of {entries:.2g} complex numbers for one trial, and its limit is "
            f"{MAX_ENTRIES // 4:.2g}. Reduce N, T, I or M_R, or do without it."
        )
    return entries


def repeated(matrix: Tensor, count: int) -> Tensor:
    """I ⊗ matrix, with an identity of this size."""
    blocks = torch.eye(count, device=matrix.device)[:, None, :, None] * matrix[:, None, :, None, :]
    return blocks.flatten(3).flatten(1, 2)
