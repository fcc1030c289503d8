"""The links of a large surface as a linear map of one channel, while the other is held:

    links[i,m,(k,r)] = W[k,m]·(A·Θ[k]·G[i])[r,m].

The notation is that of `blockwise.py`, with one more product:

    seen[(k,r),n] = (A·Θ[k])[r,n]      what the antennas see of each element, before the code W.

A surface of groups keeps `sent` or `seen`, which have K·N entries for each row of the channel that is held. The
paper's form needs neither: its links are the cascade A[r,n]·G[i,n,m] times Pᵀ. That takes as many operations, but far
less memory, above all when gradients are taken.
"""

from typing import NamedTuple, Protocol, runtime_checkable

from jaxtyping import Complex
from torch import Tensor

from bdris_torch.algebra import conj, row_times
from bdris_torch.fidelity.blockwise import BlockOperator, Links, Sent
from bdris_torch.fidelity.surfaces import Rotations, uncoded
from bdris_torch.shapes import FactorA, FactorG, Rows

Code = Complex[Tensor, "#trials K M_T"]
Phases = Complex[Tensor, "#trials K N"]
Cascade = Complex[Tensor, "trials I M_T M_R N"]


@runtime_checkable
class Regressor(Protocol):
    """The map from one channel to the links."""

    def links(self, x: Rows) -> Links:
        """The links that this value of the channel gives."""

    def correlated(self, links: Links) -> Rows:
        """The adjoint of that map."""


def regressor_of_A(operator: BlockOperator, G: FactorG) -> Regressor:
    """The map from A to the links, with this G."""
    W, surface = operator.surface.W, uncoded(operator.surface)
    if isinstance(surface, Rotations):
        return RotatedA(surface.P, W, G.unflatten(2, (W.shape[2], 1, -1)))
    return ThroughSent(operator.sent(G))


def regressor_of_G(operator: BlockOperator, A: FactorA) -> Regressor:
    """The map from G to the links, with this A."""
    W, surface = operator.surface.W, uncoded(operator.surface)
    if isinstance(surface, Rotations):
        return RotatedG(surface.P, W, A[:, None, None])
    return ThroughSeen(surface.after(A).transpose(1, 2).flatten(1, 2), W)


class ThroughSent(NamedTuple):
    """The `Regressor` of A under any surface. Its adjoint conjugates the smaller arrays, and never `sent`."""

    sent: Sent

    def links(self, A: FactorA) -> Links:
        sent = self.sent.flatten(1, 3)
        return row_times(A, sent.mT).mT.reshape(*self.sent.shape[:3], -1)

    def correlated(self, links: Links) -> FactorA:
        sent = self.sent.flatten(1, 3)
        return conj(row_times(conj(links).reshape(*sent.shape[:2], -1).mT, sent))


class ThroughSeen(NamedTuple):
    """Likewise that of G."""

    seen: Complex[Tensor, "trials KM_R N"]
    W: Code

    def links(self, G: FactorG) -> Links:
        trials, I, _ = G.shape
        _, rows, N = self.seen.shape
        links = row_times(G.reshape(trials, -1, N), self.seen.mT)
        return coded(links.view(trials, I, -1, rows), self.W)

    def correlated(self, links: Links) -> FactorG:
        trials, I = links.shape[:2]
        return conj(row_times(coded(conj(links), self.W).flatten(1, 2), self.seen)).view(trials, I, -1)


class RotatedA(NamedTuple):
    """The `Regressor` of A in the paper's form."""

    P: Phases
    W: Code
    G: Complex[Tensor, "trials I M_T 1 N"]

    def links(self, A: FactorA) -> Links:
        return _links_of_cascade(A[:, None, None] * self.G, self.P, self.W)

    def correlated(self, links: Links) -> FactorA:
        return conj((_conjugate_correlation(links, self.P, self.W) * self.G).sum((1, 2)))


class RotatedG(NamedTuple):
    """Likewise that of G."""

    P: Phases
    W: Code
    A: Complex[Tensor, "trials 1 1 M_R N"]

    def links(self, G: FactorG) -> Links:
        return _links_of_cascade(self.A * G.unflatten(2, (self.W.shape[2], 1, -1)), self.P, self.W)

    def correlated(self, links: Links) -> FactorG:
        return conj((_conjugate_correlation(links, self.P, self.W) * self.A).sum(3)).flatten(2)


def coded(links: Links, W: Code) -> Links:
    """Times W[k,m]."""
    return (links.unflatten(3, (W.shape[1], -1)) * W.mT[:, None, :, :, None]).flatten(3)


def _links_of_cascade(cascade: Cascade, P: Phases, W: Code) -> Links:
    by_block = cascade.flatten(1, 3) @ P.squeeze(0).mT
    return coded(by_block.unflatten(1, cascade.shape[1:4]).mT.flatten(3), W)


def _conjugate_correlation(links: Links, P: Phases, W: Code) -> Cascade:
    """Σ_k conj(links[i,m,(k,r)])·W[k,m]·P[k,n], the conjugate of the adjoint of `_links_of_cascade`."""
    rows = coded(conj(links), W).unflatten(3, (W.shape[1], -1)).mT
    return (rows.flatten(1, 3) @ P.squeeze(0)).unflatten(1, rows.shape[1:4])
