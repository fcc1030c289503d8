"""The data fidelity of a link with a direct path D, which bypasses the surface:

    Y[i,k] = (A·Θ[k]·G[i] + D[i])·diag(W[k])·X[i]ᵀ + noise.

The signal is linear in D, and D has only M_T unknowns for each frame and antenna. So it is not a fourth factor: the
fidelity is the residual energy at the best D for the given A, X and G. That is called variable projection. Every rule
that works on the equations of A or G therefore estimates D jointly with them, without knowing of it.

The direct path meets the surface only through the sums C[m,p] = Σ_k W[k,m]·conj(W[k,p])·Θ[k]. The indices are the
trial b, the frame i, the streams m and p, the antenna r, the slot t, and the elements n and q.
"""

from typing import Any, NamedTuple

import torch
from jaxtyping import Complex
from torch import Tensor

from bdris_torch.algebra import conj, gram, identity_like
from bdris_torch.fidelity.equations import ByFrame, Dense, NormalEquations, lowered
from bdris_torch.fidelity.factors import Factors, by_frame, side_by_side
from bdris_torch.fidelity.gauss_newton import GaussNewtonMatrix, repeated
from bdris_torch.fidelity.interface import Conditioning, Fidelity
from bdris_torch.fidelity.surfaces import Surface, code_products
from bdris_torch.shapes import FactorA, FactorG, Numbers, Signal
from bdris_torch.solves import solve_hermitian

DirectChannel = Complex[Tensor, "trials I M_R M_T"]
Reflections = Complex[Tensor, "trials I M_T M_T N"]
"""C[m,p]·G[i,:,m], for each frame and pair of streams."""


class Overlap(NamedTuple):
    """What a design tells of the direct path.

    Attributes:
        codes: gram(W), in which two direct paths meet.
        sums: C, in which a path through the surface meets a direct one, as a block for each group.
    """

    codes: Complex[Tensor, "trials M_T M_T"]
    sums: Complex[Tensor, "trials M_T M_T groups size size"]

    @staticmethod
    def of(surface: Surface, trials: int) -> "Overlap":
        M_T = surface.W.shape[2]
        sums = surface.summed(code_products(surface.W)).unflatten(1, (M_T, M_T))
        return Overlap(gram(surface.W).expand(trials, -1, -1), sums.expand(trials, *sums.shape[1:]))

    def reflections(self, G: FactorG) -> Reflections:
        trials, M_T, _, groups, size, _ = self.sums.shape
        columns = G.view(trials, -1, M_T, groups, size)
        return torch.einsum("bmpgnq,bimgq->bimpgn", self.sums, columns).flatten(4)

    def heard(self, A: FactorA) -> Complex[Tensor, "trials M_T M_T M_R N"]:
        """A·C[m,p]."""
        rows = A.unflatten(2, self.sums.shape[3:5])
        return torch.einsum("brgn,bmpgnq->bmprgq", rows, self.sums).flatten(4)


class Projection(NamedTuple):
    """The least-squares problem of D, for given symbols. The axis of the frames has length one if they share X.

    If the surface's signal, correlated with the direct path's regressor W[k,p]·X[t,p], gives u[i,r,p], then

        D[i] = (matched[i] − u[i])·inverse[i],

    and D explains the energy Σ (matched − u)·inverse·(matched − u)ᴴ.

    Attributes:
        inverse: of D's normal matrix, gram(W) ∘ gram(X).
        matched: Y correlated with that regressor.
    """

    inverse: Complex[Tensor, "trials frames M_T M_T"]
    matched: DirectChannel

    def best(self, u: DirectChannel) -> DirectChannel:
        return (self.matched - u) @ self.inverse

    def from_A(self, equations: NormalEquations, coupling: Complex[Tensor, "trials I N M_T"]) -> NormalEquations:
        """The equations of A with D eliminated, where u[i] = A·coupling[i]."""
        weighted = self.inverse @ conj(coupling).mT
        left, right = side_by_side(coupling), weighted.flatten(1, 2)
        matrix = lowered(equations.matrix, left.unsqueeze(1), right.unsqueeze(1))
        rhs = equations.rhs - (self.matched @ weighted).sum(1)
        return NormalEquations.of(matrix, rhs, self._rest_of(equations.constant), equations.value)

    def from_G(
        self, equations: NormalEquations, coupling: Complex[Tensor, "trials frames L M_R M_T"]
    ) -> NormalEquations:
        """The equations of G with D eliminated, where u[i] = Σ_l G[i,l]·coupling[i,l]."""
        flat = coupling.flatten(3)
        weighted = conj(coupling.flatten(2, 3) @ self.inverse).view(flat.shape).mT
        matrix = lowered(equations.matrix, flat, weighted)
        matched = self.matched.reshape(*weighted.shape[:2], -1, weighted.shape[2])
        rhs = equations.rhs - (matched @ weighted).view(equations.rhs.shape)
        return NormalEquations.of(matrix, rhs, self._rest_of(equations.constant), equations.value)

    def _rest_of(self, total: Numbers) -> Numbers:
        """What a direct path alone leaves of ‖Y‖²."""
        explained = (self.matched @ self.inverse * conj(self.matched)).real.sum((1, 2, 3))
        return (total - explained).clamp_min(torch.finfo(total.dtype).eps * total)


class WithDirectPath(NamedTuple):
    """The `Fidelity` of such a link.

    Attributes:
        reflected: that of the same signal without a direct path.
        operator: the forward operator behind that.
        decoded: Σ_k Y[i,k,r,t]·conj(W[k,p]).
    """

    reflected: Fidelity
    operator: Any
    overlap: Overlap
    Y: Signal
    decoded: Complex[Tensor, "trials I M_R T M_T"]

    @property
    def energy(self) -> Numbers:
        return self.reflected.energy

    @property
    def blocks(self) -> int:
        return self.reflected.blocks

    @property
    def scales(self) -> int:
        return self.reflected.scales

    @property
    def conditioning(self) -> Conditioning:
        return self.reflected.conditioning

    def products(self, G: FactorG) -> tuple[Any, Reflections]:
        return self.reflected.products(G), self.overlap.reflections(G)

    def for_A(self, at: Factors, of_G: tuple[Any, Reflections]) -> NormalEquations:
        gram_X, projection = self._given(at.X)
        return projection.from_A(self.reflected.for_A(at, of_G[0]), _coupling_of_A(of_G[1], gram_X))

    def for_X(self, at: Factors, of_G: tuple[Any, Reflections]) -> NormalEquations:
        """D is held at its best value, like the other channels."""
        D = self._best_D(at, of_G[1])
        equations = self.reflected.for_X(at, of_G[0])
        matrices = _direct_part_for_X(self.overlap, at.A, of_G[1], D)
        rhs = (self.decoded * conj(D).unsqueeze(3)).sum(2)
        if isinstance(equations.matrix, ByFrame):
            matrix = ByFrame(equations.matrix.entries + matrices, by_row=False)
            return NormalEquations.of(matrix, equations.rhs + side_by_side(rhs), self.energy, at.X)
        return NormalEquations.of(
            Dense(equations.matrix.full + matrices.sum(1)), equations.rhs + rhs.sum(1), self.energy, at.X
        )

    def for_G(self, at: Factors) -> NormalEquations:
        gram_X, projection = self._given(at.X)
        return projection.from_G(self.reflected.for_G(at), _coupling_of_G(self.overlap.heard(at.A), gram_X))

    def for_scales(self, at: Factors) -> tuple[Tensor, Tensor]:
        """As `Blockwise.for_scales`, with D held at its best value."""
        return self.operator.fidelity(self.without_direct_signal(at)).for_scales(at)

    def gauss_newton_matrix(self, at: Factors, known_rows: int) -> GaussNewtonMatrix:
        reflected = self.reflected.gauss_newton_matrix(at, known_rows)
        return with_direct_path(reflected, self.overlap, at, self.direct_channel(at), known_rows)

    def direct_channel(self, at: Factors) -> DirectChannel:
        """The best D for these factors."""
        return self._best_D(at, self.overlap.reflections(at.G))

    def without_direct_signal(self, at: Factors) -> Signal:
        """Y less the signal of that D."""
        return self.Y - direct_signal(self.direct_channel(at), self.operator.surface.W, at.X)

    def _best_D(self, at: Factors, reflections: Reflections) -> DirectChannel:
        gram_X, projection = self._given(at.X)
        return projection.best(at.A.unsqueeze(1) @ _coupling_of_A(reflections, gram_X))

    def _given(self, X: Tensor) -> tuple[Tensor, Projection]:
        """gram(X) of each frame, and the problem of D."""
        X = by_frame(X, self.decoded.shape[-1])
        gram_X = gram(X)
        matched = (self.decoded * conj(X).unsqueeze(2)).sum(3)
        return gram_X, Projection(_inverse(self.overlap.codes.unsqueeze(1) * gram_X), matched)


class DirectOperator(NamedTuple):
    """The `Operator` of such a link. Its `signal` is that of the surface alone, since D is not among the factors."""

    reflected: Any

    @property
    def surface(self) -> Surface:
        return self.reflected.surface

    def with_code(self, W: Tensor) -> "DirectOperator":
        return DirectOperator(self.reflected.with_code(W))

    def signal(self, at: Factors) -> Signal:
        return self.reflected.signal(at)

    def fidelity(self, Y: Signal) -> WithDirectPath:
        trials, I, K, M_R, T = Y.shape
        decoded = Y.reshape(trials, I, K, M_R * T).mT @ conj(self.surface.W).unsqueeze(1)
        overlap = Overlap.of(self.surface, trials)
        return WithDirectPath(
            self.reflected.fidelity(Y), self.reflected, overlap, Y, decoded.view(trials, I, M_R, T, -1)
        )


def direct_signal(D: DirectChannel, W: Tensor, X: Tensor) -> Signal:
    """D[i]·diag(W[k])·X[i]ᵀ, for X as a solver holds it."""
    coded = D.unsqueeze(2) * W[:, None, :, None, :]
    signal = coded.flatten(2, 3) @ by_frame(X, W.shape[-1]).mT
    return signal.unflatten(2, coded.shape[2:4])


def with_direct_path(
    reflected: GaussNewtonMatrix, overlap: Overlap, at: Factors, D: DirectChannel, known_rows: int
) -> GaussNewtonMatrix:
    """The Gauss-Newton matrix of A, X and G beside an unknown direct path D, from that without one.

    The symbols also travel along D, which adds to their blocks. Then D is eliminated by a Schur complement. In the
    sums, f counts the matrices of symbols.
    """
    trials, I, M_R, M_T = D.shape
    X = by_frame(at.X, M_T)
    frames, gram_X = X.shape[1], gram(X)
    data = X[:, :, known_rows:].expand(-1, I, -1, -1)
    carries = torch.eye(I, device=D.device) if frames > 1 else torch.ones(1, I, device=D.device)
    carries = carries.to(D)  # entry (f, i) is 1 if frame i carries matrix f
    reflections, heard = overlap.reflections(at.G), overlap.heard(at.A)

    # What the direct path adds to the blocks of the symbols.
    ax = torch.einsum("bitm,bimpn,birp,fi->brntfp", data, reflections, conj(D), carries).flatten(3).flatten(1, 2)
    xx = torch.einsum("fi,bimp->bfmp", carries, _direct_part_for_X(overlap, at.A, reflections, D))
    xx = repeated(ByFrame(xx, by_row=False).full, data.shape[2])
    xg = torch.einsum("birm,bpmrq->bimpq", D, conj(heard))
    xg = torch.einsum("bitp,bimpq,fi->btfmipq", conj(data), xg, carries).flatten(5).flatten(1, 3)
    aa = ax.new_zeros(trials, ax.shape[1], ax.shape[1])
    ag = ax.new_zeros(trials, ax.shape[1], *xg.shape[2:])
    added = GaussNewtonMatrix.from_blocks(aa, ax, xx, ag, xg, reflected.gg)

    # The blocks in which the unknowns meet D[i,r,p].
    ad = torch.einsum("rs,binp->brnisp", torch.eye(M_R, device=D.device).to(D), _coupling_of_A(reflections, gram_X))
    both_paths = _through_surface(at.A, reflections) + D.unsqueeze(4) * overlap.codes[:, None, None]
    xd = torch.einsum("bitp,birmp,fi->btfmirp", conj(data), both_paths, carries)
    ud = torch.cat([ad.flatten(1, 2), xd.flatten(1, 3)], dim=1)
    gd = _coupling_of_G(heard, gram_X)

    inverse = _inverse(overlap.codes.unsqueeze(1) * gram_X)
    weighted_u = ud @ inverse.unsqueeze(1)
    weighted_g = (gd @ inverse.unsqueeze(2)).flatten(3)
    conj_gd = conj(gd).flatten(3)
    uu = weighted_u.flatten(2) @ conj(ud).flatten(2).mT
    ug = (weighted_u.flatten(3).transpose(1, 2) @ conj_gd.mT).transpose(1, 2)
    gg = (weighted_g @ conj_gd.mT).view(reflected.gg.shape)
    gg = gg * (1 + 64 * torch.finfo(gg.dtype).eps)  # so that rounding leaves a twin of the direct path no curvature
    return GaussNewtonMatrix(reflected.uu + added.uu - uu, reflected.ug + added.ug - ug, reflected.gg - gg)


def _coupling_of_A(reflections: Reflections, gram_X: Tensor) -> Complex[Tensor, "trials I N M_T"]:
    """coupling[i,n,p] = Σ_m gram(X)[m,p]·(C[m,p]·G[i,:,m])[n]."""
    return (reflections * gram_X.unsqueeze(4)).sum(2).mT


def _coupling_of_G(heard: Tensor, gram_X: Tensor) -> Complex[Tensor, "trials frames L M_R M_T"]:
    """coupling[i,(m,q),r,p] = gram(X)[m,p]·(A·C[m,p])[r,q]."""
    by_column = heard.permute(0, 1, 4, 3, 2).contiguous().unsqueeze(1)
    return (by_column * gram_X[:, :, :, None, None, :]).flatten(2, 3)


def _through_surface(A: FactorA, reflections: Reflections) -> Complex[Tensor, "trials I M_R M_T M_T"]:
    """(A·C[m,p]·G[i,:,m])[r]."""
    trials, I, M_T, _, N = reflections.shape
    return (reflections.reshape(trials, -1, N) @ A.mT).view(trials, I, M_T, M_T, -1).movedim(4, 2)


def _direct_part_for_X(overlap: Overlap, A: FactorA, reflections: Reflections, D: DirectChannel) -> Tensor:
    """What D adds to each frame's normal matrix of X, (trials, I, M_T, M_T): with itself, and with the surface."""
    cross = (_through_surface(A, reflections) * conj(D).unsqueeze(3)).sum(2)
    return gram(D) * overlap.codes.unsqueeze(1) + cross + conj(cross).mT


def _inverse(matrix: Tensor) -> Tensor:
    return solve_hermitian(matrix, identity_like(matrix))[0]
