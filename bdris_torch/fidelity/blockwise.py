"""The data term of Y[i,k] = A·Θ[k]·G[i]·diag(W[k])·X[i]ᵀ: any matrix in each block, and any symbols in each frame.

Every step forms its regressor block by block, so time and memory are linear in K. With fresh symbols X has a
column for each stream of each frame. Indices: frame i, stream m, block k, antenna r, slot t, element n.
"""

from typing import Any, NamedTuple, TypeGuard

import torch
from jaxtyping import Complex
from torch import Tensor

from bdris_torch.algebra import conj, diagonal, energy, gram, identity_like, leading_vector, positive, power
from bdris_torch.fidelity.equations import Blocks, Dense, NormalEquations
from bdris_torch.fidelity.factors import Factors, balance, by_frame, pin, scaled, side_by_side
from bdris_torch.fidelity.gauss_newton import GaussNewtonMatrix, repeated
from bdris_torch.fidelity.interface import Conditioning
from bdris_torch.fidelity.reflection import Matrices, Surface
from bdris_torch.fidelity.spectral import spectral_start
from bdris_torch.shapes import FactorA, FactorG, FactorX, Numbers, Pilots, Signal, Weights
from bdris_torch.solves import solve_hermitian
from bdris_torch.system.structure import between_groups, diagonal_blocks

Sent = Complex[Tensor, "trials I M_T K N"]
"""W[k,m]·Θ[k]·G[i,:,m]: what leaves the surface for one unit symbol."""

START_RIDGE = 0.5
ROUNDING = 100


class BlockOperator(NamedTuple):
    """The `Operator` of such a design.

    Attributes:
        groups: how many scales the data leave free.
        parts: how many runs of elements are nearly as free. Only weak links between them fix their scales.
        fresh: whether each frame carries its own symbols.
    """

    surface: Surface
    groups: int
    parts: int
    fresh: bool

    @property
    def blocks(self) -> int:
        return self.surface.W.shape[1]

    def fit(self, Y: Signal) -> "Blockwise":
        return Blockwise(self, Y.permute(0, 1, 4, 2, 3).contiguous(), energy(Y, 4))

    def signal(self, at: Factors) -> Signal:
        links = _links(self.sent(at.G), at.A)
        return (self.symbols(at.X) @ links).unflatten(-1, (self.blocks, -1)).permute(0, 1, 3, 4, 2)

    def symbols(self, X: FactorX) -> Complex[Tensor, "trials frames T M_T"]:
        """X with an axis for the frames, of length one if they share it."""
        return by_frame(X, self.surface.W.shape[-1])

    def sent(self, G: FactorG) -> Sent:
        W, (trials, I, _) = self.surface.W, G.shape
        reflected = self.surface.before(G.reshape(trials, I * W.shape[-1], -1))
        return reflected.unflatten(1, (I, -1)) * W.mT[:, None, :, :, None]

    def heard(self, A: FactorA) -> Complex[Tensor, "trials KM_R L"]:
        """W[k,m]·(A·Θ[k])[r,n]: what the antennas hear of one unit entry of G."""
        heard = self.surface.after(A).transpose(1, 2).unsqueeze(3) * self.surface.W[:, :, None, :, None]
        return heard.reshape(len(A), -1, heard.shape[3] * heard.shape[4])


class Blockwise(NamedTuple):
    """The `Fidelity`."""

    code: BlockOperator
    Y: Complex[Tensor, "trials I T K M_R"]
    energy: Numbers

    @property
    def blocks(self) -> int:
        return self.code.blocks

    @property
    def groups(self) -> int:
        return self.code.groups

    @property
    def conditioning(self) -> Conditioning:
        """That of random matrices with this W."""
        W, (runs, size) = self.code.surface.W, self.code.surface.filters.shape[2:4]
        crosstalk, streams = min(1, W.shape[2] * runs * size / W.shape[1]), energy(W.mT)
        return Conditioning(torch.full_like(self.energy, crosstalk), streams.amin(1) / streams.amax(1))

    def start(self, pilots: Pilots, whitening: Tensor | None = None) -> Factors:
        if self.code.parts == self.groups or not isinstance(self.code.surface, Matrices):
            return self._spectral_start(pilots, whitening)
        apart = self._replace(code=self.code._replace(surface=self.code.surface.isolated(self.code.parts)))
        return self._in_phase(apart._spectral_start(pilots, whitening), apart.code, self.code.surface)

    def _in_phase(self, at: Factors, apart: BlockOperator, surface: Matrices) -> Factors:
        """Turn the parts so that the links between them explain what the parts leave when they stand `apart`.

        The link from part q to part p shows the phase of d_p/d_q, so those of d are a leading vector's.
        """
        (A, X, G), (trials, _, _, N), parts = at, at.streams.shape, self.code.parts
        error = self._error(_links(apart.sent(G), A), X).unflatten(-1, (self.blocks, -1))
        back = (error @ conj(A)[:, None, None]) * conj(surface.W).mT[:, None, :, :, None]
        seen = torch.einsum("bjka,bakc->bjac", back.flatten(1, 2), conj(surface.left).unflatten(-1, (-1, N)))
        seen = (seen * conj(G).view(trials, -1, 1, N)).sum(1).view(trials, parts, -1, parts, N // parts).sum((2, 4))
        joined = between_groups(parts, parts, A.device) & ~between_groups(parts, self.groups, A.device)
        seen = diagonal_blocks((seen + conj(seen).mT) * joined, self.groups)
        # The shift keeps the most negative eigenvalue from leading.
        d = leading_vector(seen + energy(seen, 2).sqrt()[..., None, None] * identity_like(seen) / 2, 8).flatten(1)
        return scaled(at, (d / positive(power(d)).sqrt()).where(d.bool(), 1).unsqueeze(1))

    def _spectral_start(self, pilots: Pilots, whitening: Tensor | None) -> Factors:
        """A from `spectral_start`. Given A the signal is linear in X[t,m]·G[i,n,m], which has rank one for each m."""
        (trials, I, T, _, _), M_T = self.Y.shape, self.code.surface.W.shape[-1]
        A = spectral_start(self.Y.permute(0, 1, 3, 4, 2), self.code.surface)
        heard = self.code.heard(A)
        matrix = gram(heard)
        ridge = START_RIDGE * diagonal(matrix).mean(-1, keepdim=True)
        ridge = ridge if whitening is None else ridge / (1 + whitening)
        products = solve_hermitian(matrix, self.Y.view(trials, I * T, -1) @ conj(heard), ridge)[0]
        frames = I if self.code.fresh else 1
        products = products.reshape(trials, frames, -1, T, M_T, A.shape[-1]).permute(0, 1, 4, 3, 2, 5)
        products = products.reshape(trials, frames * M_T, T, -1)
        x = leading_vector(products, 3, torch.nn.functional.pad(pilots.mT, (0, T - pilots.shape[1])))
        G = (conj(x).unsqueeze(2) @ products).view(trials, frames, M_T, I // frames, -1).transpose(2, 3)
        return balance(pin(Factors(A, x.mT, G.reshape(trials, I, -1)), pilots), self.code.parts)

    def couple(self, G: FactorG, kept: Any = None) -> Sent:
        return self.code.sent(G)

    def for_A(self, coupled: Sent, A: FactorA, X: FactorX) -> NormalEquations:
        X, conj_sent = self.code.symbols(X), conj(coupled).flatten(1, 3)
        matrix = _mixed(coupled, X).flatten(1, 3).mT @ conj_sent
        return NormalEquations.of(Dense(matrix), self._despread(X).view(len(A), -1, A.shape[1]).mT @ conj_sent, A)

    def for_X(self, coupled: Sent, A: FactorA, X: FactorX) -> NormalEquations:
        links = _links(coupled, A)
        matched = conj(links).mT
        matrix, rhs = links @ matched, self.Y.flatten(3) @ matched
        if self.code.fresh:
            return NormalEquations.of(Blocks(matrix, by_row=False), side_by_side(rhs), X)
        return NormalEquations.of(Dense(matrix.sum(1)), rhs.sum(1), X)

    def for_G(self, at: Factors, kept: Any = None) -> NormalEquations:
        (trials, I, M_T, N), X, heard = at.streams.shape, self.code.symbols(at.X), self.code.heard(at.A)
        matched = conj(heard)
        matrix = _for_each_stream(heard.mT @ matched, X)
        rhs = (self._despread(X).view(trials, I * M_T, -1) @ matched).view(trials, I, M_T, M_T, N)
        rhs = rhs.diagonal(0, 2, 3).mT.flatten(2)
        return NormalEquations.of(
            Blocks(matrix, by_row=True) if self.code.fresh else Dense(matrix.squeeze(1)), rhs, at.G
        )

    def gauss_newton_matrix(self, at: Factors, known_rows: int) -> GaussNewtonMatrix:
        (trials, I, M_T, N), M_R, X = at.streams.shape, at.A.shape[1], self.code.symbols(at.X)
        sent, heard, free = self.code.sent(at.G), self.code.heard(at.A), X[:, :, known_rows:].expand(-1, I, -1, -1)
        links, mixed = _links(sent, at.A), _mixed(sent, X)
        matched = conj(heard).view(trials, -1, M_R, M_T, N)
        # Which of the frames carry each of the matrices of symbols.
        carries = (torch.eye(I, device=X.device) if self.code.fresh else torch.ones(1, I, device=X.device)).to(X)

        aa = repeated(mixed.flatten(1, 3).mT @ conj(sent).flatten(1, 3), M_R)
        xx = Blocks(torch.einsum("fi,bimp->bfmp", carries, links @ conj(links).mT), by_row=False).full
        ax = torch.einsum("bimkn,bipkr->bimrnp", sent, conj(links).unflatten(-1, (-1, M_R)))
        ax = torch.einsum("bitm,bimrnp,fi->brntfp", free, ax, carries).reshape(trials, M_R * N, -1)
        ag = torch.einsum("bipkn,bkrpq->brnipq", mixed, matched).reshape(trials, M_R * N, I, M_T * N)
        xg = (links.flatten(1, 2) @ matched.flatten(3).flatten(1, 2)).view(trials, I, M_T, M_T, N)
        xg = torch.einsum("bitp,bimpq,fi->btfmipq", conj(free), xg, carries).reshape(trials, -1, I, M_T * N)
        uu = torch.cat([torch.cat([aa, ax], 2), torch.cat([conj(ax).mT, repeated(xx, free.shape[2])], 2)], 1)
        gg = _for_each_stream(gram(heard), X)
        return GaussNewtonMatrix(uu, torch.cat([ag, xg], dim=1), gg if self.code.fresh else gg.squeeze(1))

    def with_better_scales(self, at: Factors, noise: Numbers, ridge: Weights | None) -> tuple[Factors, Numbers]:
        """A Gauss-Newton step on (A·D, D⁻¹·G) for a diagonal D, and the fall in residual that it promises.

        Where only weak links resist that change, steps on A and G in turn take thousands of sweeps to make it.
        The `noise` damps the step, so that a scale which the data do not determine stays where it is.
        """
        A, G, X = at.A, at.streams, self.code.symbols(at.X)
        (trials, _, M_T, N), sent = G.shape, self.code.sent(at.G)
        heard = self.code.heard(A).view(trials, 1, self.blocks, -1, M_T, N).movedim(4, 2)
        slopes = (sent.unsqueeze(4) * A[:, None, None, None] - heard * G[:, :, :, None, None]).flatten(3)
        matched = conj(slopes).view(trials, -1, N)
        matrix = (conj(X).mT @ X @ slopes).view(matched.shape).mT @ matched
        rhs = self._error(_links(sent, A), at.X).view(trials, 1, -1) @ matched
        damping = positive(noise[:, None, None]) + ROUNDING * torch.finfo(noise.dtype).eps * diagonal(matrix)
        if ridge is not None:
            in_A, in_G = power(A).sum(1, keepdim=True), power(G).sum((1, 2)).unsqueeze(1)
            rhs, damping = rhs - ridge * (in_A - in_G), damping + 2 * ridge * (in_A + in_G)
        step = solve_hermitian(matrix, rhs, damping)[0]
        step = step / power(step).amax(-1, keepdim=True).clamp_min(1).sqrt()
        return scaled(at, step.exp()), (step * conj(rhs)).real.sum((1, 2))

    def _error(self, links: Tensor, X: FactorX) -> Complex[Tensor, "trials I M_T KM_R"]:
        """The residual with the symbols removed."""
        X = self.code.symbols(X)
        return self._despread(X) - conj(X).mT @ X @ links

    def _despread(self, X: Tensor) -> Complex[Tensor, "trials I M_T KM_R"]:
        """Y with the symbols removed."""
        return conj(X).mT @ self.Y.flatten(3)


def has_weak_scales(fit: object) -> TypeGuard[Blockwise]:
    """Whether a solver should call `with_better_scales`."""
    return isinstance(fit, Blockwise) and fit.code.parts > fit.groups


def _links(sent: Sent, A: FactorA) -> Complex[Tensor, "trials I M_T KM_R"]:
    """What the antennas receive for one unit symbol."""
    return (sent.flatten(1, 3) @ A.mT).view(*sent.shape[:3], -1)


def _mixed(sent: Sent, X: Tensor) -> Sent:
    """Σ_m sent[m]·Σ_t X[t,m]·conj(X[t,p]) for each stream p."""
    return (conj(X).mT @ X @ sent.flatten(3)).view(sent.shape)


def _for_each_stream(products: Complex[Tensor, "trials L L"], X: Tensor) -> Complex[Tensor, "trials frames L L"]:
    """Weight the block of each pair of streams by the product of their symbols."""
    trials, frames, _, M_T = X.shape
    blocks = products.view(trials, 1, M_T, -1, M_T, products.shape[-1] // M_T) * gram(X)[:, :, :, None, :, None]
    return blocks.view(trials, frames, *products.shape[1:])
