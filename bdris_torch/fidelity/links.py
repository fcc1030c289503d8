"""The signal as a function of the links and the symbols alone, whatever made the links:

    Y[i,k] = L[i,k]·(X[i,k] ∘ turns[k])ᵀ + noise,    L[i,k] = (H·Θ[k]·G[i] + D[i])·diag(W[k]).

H and G hold open scales, which may jump from one subcarrier to the next. The links L hold none, under any design, so
they are what a filter can smooth. Each subcarrier is a trial here.
"""

from typing import NamedTuple

from jaxtyping import Complex, Float
from torch import Tensor

from bdris_torch.algebra import conj, energy, gram, power
from bdris_torch.shapes import Numbers

Links = Complex[Tensor, "trials I K M_R M_T"]


class Symbols(NamedTuple):
    """What is believed of the symbols. An axis of frames or of blocks has length one if they share their symbols.

    Attributes:
        mean: with the known rows.
        covariance: Σ_t E[δ[t,m]·conj(δ[t,p])] of the errors δ, or None if the means are taken to be right.
    """

    mean: Complex[Tensor, "trials frames blocks T M_T"]
    covariance: Complex[Tensor, "trials frames blocks M_T M_T"] | None = None


class SymbolEquations(NamedTuple):
    """The normal equations x·matrix = rhs of the row of X in each slot. Without offsets all slots share the matrix."""

    matrix: Complex[Tensor, "trials frames blocks slots M_T M_T"]
    rhs: Complex[Tensor, "trials frames blocks T M_T"]


class LinkSignal(NamedTuple):
    """A received signal.

    Attributes:
        repeats: the axes, among those of the frames (−4) and the blocks (−3), along which the symbols repeat.
        turns: what frequency offsets do to each slot, or None.
    """

    Y: Complex[Tensor, "trials I K M_R T"]
    repeats: tuple[int, ...]
    turns: Complex[Tensor, "trials 1 K T M_T"] | None = None

    def for_symbols(self, links: Links) -> SymbolEquations:
        """The equations for X, with the links held."""
        matrix, rhs = gram(links).unsqueeze(-3), self.Y.mT @ conj(links)
        if self.turns is not None:
            matrix = matrix * self.turns.unsqueeze(-1) * conj(self.turns).unsqueeze(-2)
            rhs = rhs * conj(self.turns)
        for axis in self.repeats:
            matrix, rhs = matrix.sum(axis - 1, keepdim=True), rhs.sum(axis, keepdim=True)
        return SymbolEquations(matrix, rhs)

    def residual(self, links: Links, symbols: Symbols) -> Numbers:
        """The residual energy, on average over what is believed of the symbols."""
        sent, covariance = self._sent(symbols)
        residual = energy(self.Y - links @ sent.mT, 4)
        if covariance is None:
            return residual
        return residual + (links @ covariance * conj(links)).real.sum((-4, -3, -2, -1))

    def measured(self, links: Links, symbols: Symbols) -> tuple[Links, Float[Tensor, "trials frames 1 1 M_T"]]:
        """The links as the signal alone shows them, and the energy of the symbols that each rests on.

        For each stream, the others are cancelled with the `links` given, and what is left is correlated with its
        symbols. The error is then white, with the noise variance over that energy, whatever the design is. Least
        squares for all streams at once would fail whenever the few symbols of a block are nearly dependent.
        """
        sent, covariance = self._sent(symbols)
        descent = (self.Y - links @ sent.mT) @ conj(sent)
        if covariance is not None:
            descent = descent - links @ covariance
        symbol_energy = power(symbols.mean).sum(-2, keepdim=True).mean(-3, keepdim=True)
        symbol_energy = symbol_energy.where(symbol_energy > 0, 1)
        return links + descent / symbol_energy, symbol_energy

    def _sent(self, symbols: Symbols) -> Symbols:
        """The symbols as the offsets turn them. The covariance of a block takes the turn of its middle slot."""
        mean, covariance = symbols
        if self.turns is None:
            return symbols
        if covariance is not None:
            middle = self.turns[..., mean.shape[-2] // 2, :]
            covariance = covariance * middle.unsqueeze(-1) * conj(middle).unsqueeze(-2)
        return Symbols(mean * self.turns, covariance)
