"""The Jacobian J of one trial's signal as a linear map, for a link whose Gauss-Newton matrix JᴴJ is too large to form.

In the notation of `blockwise.py`, with the direct path counted in the links, frame i has the signal X·links[i]. A small
change of the unknowns changes that by

    X·d(links[i]) + dX·links[i] + j·time ∘ (X·diag(d(offsets))·links[i]).

The offsets are real, so J is linear over the real numbers only, and its adjoint is that of Re⟨x, y⟩.
"""

from typing import NamedTuple

import torch
from jaxtyping import Complex
from torch import Tensor

from bdris_torch.algebra import conj, diagonal, gram, power
from bdris_torch.fidelity.blockwise import BlockOperator, Links
from bdris_torch.fidelity.factors import Factors
from bdris_torch.fidelity.inputs import Sizes
from bdris_torch.fidelity.matrix_free import ProductForA, ProductForG
from bdris_torch.fidelity.regressors import coded, regressor_of_A, regressor_of_G

BySlot = Complex[Tensor, "1 I rows KM_R"]
"""A signal, with a row for each row of X."""


class Change(NamedTuple):
    """A change of all unknowns. A link without a direct path or without offsets has None for those.

    Attributes:
        A: (1, M_R, N).
        G: (1, I, M_T·N).
        X: of the data rows, (1, frames, rows, M_T).
        D: (1, I, M_T, M_R).
        offsets: in radians a frame, (M_T,).
    """

    A: Tensor
    G: Tensor
    X: Tensor
    D: Tensor | None = None
    offsets: Tensor | None = None


class Jacobian:
    """J at the factors and the direct path, (1, I, M_R, M_T), of one trial. X and W have absorbed any offsets."""

    def __init__(self, operator: BlockOperator, at: Factors, D: Tensor | None, s: Sizes) -> None:
        self.operator, self.at, self.system = operator, at, s
        self.X = operator.symbols(at.X)
        self.D = None if D is None else D.mT
        self.of_A = regressor_of_A(operator, at.G)
        self.of_G = regressor_of_G(operator, at.A)
        self.links = self.of_A.links(at.A)
        if self.D is not None:
            self.links = self.links + self._direct_links(self.D)

        # The data rows take up whatever an offset does within a block, so only the known rows turn from slot to slot.
        slots = torch.arange(self.X.shape[2], device=at.X.device).unsqueeze(1)
        first_slots = s.T * torch.arange(s.K, device=at.X.device).repeat_interleave(s.M_R)
        self.time = (first_slots + slots * (slots < s.pilot_rows)).to(at.X.real) / (s.K * s.T)

    def apply(self, change: Change) -> BySlot:
        """J·change."""
        links = self.of_A.links(change.A) + self.of_G.links(change.G)
        if change.D is not None:
            links = links + self._direct_links(change.D)
        of_symbols = torch.nn.functional.pad(change.X, (0, 0, self.system.pilot_rows, 0))
        signal = self.X @ links + of_symbols @ self.links
        if change.offsets is not None:
            signal = signal + 1j * self.time * (self.X * change.offsets @ self.links)
        return signal

    def adjoint(self, signal: BySlot) -> Change:
        """Jᴴ·signal."""
        s = self.system
        despread = conj(self.X).mT @ signal
        conj_links = conj(self.links).mT
        of_X = self._over_frames(signal[:, :, s.pilot_rows :] @ conj_links)
        change = Change(self.of_A.correlated(despread), self.of_G.correlated(despread), of_X)
        if self.D is not None:
            decoded = coded(despread, conj(self.operator.surface.W))
            change = change._replace(D=decoded.unflatten(3, (s.K, s.M_R)).sum(3))
        if s.offsets:
            turned_back = (-1j * self.time * signal) @ conj_links
            change = change._replace(offsets=(turned_back * conj(self.X)).real.sum((0, 1, 2)))
        return change

    def rough_diagonal(self) -> Change:
        """The diagonal of JᴴJ, or something near it."""
        s, (A, _, G) = self.system, self.at
        mixing = conj(self.X).mT @ self.X
        of_A = ProductForA(self.of_A, mixing, self.operator, G).rough_diagonal().expand(A.shape)
        of_G = ProductForG(self.of_G, mixing, self.operator, A).rough_diagonal().expand(G.shape)
        of_X = self._over_frames(power(self.links).sum(3).unsqueeze(2))
        entries = Change(of_A, of_G, of_X.expand(self.X[:, :, s.pilot_rows :].shape))
        if self.D is not None:
            by_stream = diagonal(mixing).mT * power(self.operator.surface.W).sum(1).view(-1, 1)
            entries = entries._replace(D=by_stream.expand(self.D.shape))
        if s.offsets:
            by_row = self.time.square() @ power(self.links).mT
            entries = entries._replace(offsets=(by_row * power(self.X)).sum((0, 1, 2)))
        return entries

    def stream_scales(self) -> tuple[list[Change], Complex[Tensor, "streams streams"]]:
        """For each column of X, the change that moves its scale from its data rows into its channels.

        Only the known rows notice such a change. The matrix has the products ⟨J·change[m], J·change[p]⟩ at (m, p).
        """
        s, (A, _, G) = self.system, self.at
        frames = self.X.shape[1]
        known, data = self.X.tensor_split([s.pilot_rows], dim=2)
        changes = []
        for chosen in torch.eye(frames * s.M_T, device=A.device).view(-1, frames, s.M_T, 1):
            of_G = (self.at.streams * chosen).view(G.shape)
            of_D = None if self.D is None else self.D * chosen
            offsets = A.real.new_zeros(s.M_T) if s.offsets else None
            changes.append(Change(torch.zeros_like(A), of_G, -data * chosen.mT, of_D, offsets))
        products = gram(known) * self._over_frames(gram(self.links.mT))
        return changes, torch.block_diag(*conj(products)[0])

    def _direct_links(self, D: Tensor) -> Links:
        return coded(D.tile(self.system.K), self.operator.surface.W)

    def _over_frames(self, x: Tensor) -> Tensor:
        """Summed over the frames that carry the same symbols."""
        return x if self.operator.fresh else x.sum(1, keepdim=True)
