"""The three unknowns, and the scales between them that no signal reveals.

A *run* is so many neighbouring elements that share one free scale: a single element under the paper's design, and a
whole group under a design that determines more.
"""

from typing import NamedTuple

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from bdris_torch.algebra import conj, positive, power
from bdris_torch.shapes import FactorA, FactorG, FactorX, Pilots, Rows
from bdris_torch.trees import where

StreamScales = Complex[Tensor, "trials 1 streams"]


class Factors(NamedTuple):
    """The unknowns as a solver holds them, in the order of a sweep.

    Attributes:
        A: H·S, (trials, M_R, N).
        X: the symbols, (trials, T, streams).
        G: row i holds the M_T columns of G[i], one after the other, (trials, I, M_T·N).
    """

    A: FactorA
    X: FactorX
    G: FactorG

    @staticmethod
    def of(H: FactorA, G: Complex[Tensor, "trials I N M_T"], X: FactorX, S: Complex[Tensor, "N N"]) -> "Factors":
        """From the manual's shapes."""
        return Factors(H @ S, X, G.mT.flatten(-2))

    @property
    def channels(self) -> tuple[FactorA, FactorG]:
        return self.A, self.G

    @property
    def streams(self) -> Complex[Tensor, "trials I M_T N"]:
        """G with an axis for the streams."""
        return self.G.unflatten(-1, (-1, self.A.shape[-1]))


def side_by_side(X: Tensor) -> Tensor:
    """The frames' own symbols (..., I, T, M_T) as a solver holds them: as I·M_T streams, (..., T, I·M_T)."""
    return X.transpose(-3, -2).flatten(-2)


def by_frame(X: Tensor, M_T: int) -> Tensor:
    """The inverse of `side_by_side`. Symbols that all frames share get an axis of length one."""
    return X.unflatten(-1, (-1, M_T)).transpose(-3, -2)


def reference(X: FactorX, pilots: Pilots) -> StreamScales:
    """The scale c[m] of each stream that fits its known rows best: X[t,m] ≈ c[m]·pilots[t,m]. It is never zero."""
    known = pilots.shape[1]
    known_rows = X.narrow(1, 0, known)
    if known == 1:
        scale = known_rows / pilots
    else:
        scale = (known_rows * conj(pilots)).sum(1, keepdim=True) / power(pilots).sum(1, keepdim=True)
    return scale.masked_fill(scale.logical_not(), 1)


def pin(factors: Factors, pilots: Pilots) -> Factors:
    """Move each stream's scale from X into G, so that the known rows of X are the pilots. The signal stays the same."""
    X, known = factors.X, pilots.shape[1]
    scale = reference(X, pilots)
    data = X.narrow(1, known, X.shape[1] - known) * scale.reciprocal()
    return with_data(factors, pilots, data, scale)


def with_data(factors: Factors, pilots: Pilots, data: Tensor, scale: StreamScales) -> Factors:
    """The factors with an X made of the pilots and these data rows, and with each stream of G times its scale."""
    A, _, G = factors
    by_stream = G.reshape(G.shape[0], -1, pilots.shape[2], A.shape[-1])
    by_stream = by_stream * scale.unsqueeze(-1)
    return Factors(A, torch.cat([pilots, data], dim=1), by_stream.view(G.shape))


def scaled(factors: Factors, scales: Tensor) -> Factors:
    """(A·D, X, D⁻¹·G), where the diagonal D has one of the `scales`, (trials, 1, runs), for each run of elements."""
    A, X, G = factors
    N = A.shape[-1]
    if scales.shape[-1] < N:
        scales = scales.repeat_interleave(N // scales.shape[-1], -1)
    by_element = G.reshape(G.shape[0], -1, N) * scales.reciprocal()
    return Factors(A * scales, X, by_element.view(G.shape))


def run_energy(factor: Rows, N: int, runs: int) -> Float[Tensor, "trials 1 runs"]:
    """The energy of A, or of G, in each of so many equal runs of the N elements."""
    trials = factor.shape[0]
    by_element = power(factor).reshape(trials, -1, N).sum(1, keepdim=True)
    if runs == N:
        return by_element
    return by_element.view(trials, 1, runs, -1).sum(-1)


def run_energies(factors: Factors, runs: int) -> tuple[Tensor, Tensor]:
    """The `run_energy` of A and that of G."""
    N = factors.A.shape[-1]
    return run_energy(factors.A, N, runs), run_energy(factors.G, N, runs)


def balance(factors: Factors, runs: int) -> Factors:
    """Give each of so many runs of elements the same energy in A as in G, as a ridge on both would."""
    in_A, in_G = run_energies(factors, runs)
    ratio = positive(in_G).sqrt() / positive(in_A).sqrt()
    return scaled(factors, ratio.sqrt())


def rebalanced(factors: Factors, runs: int) -> Factors:
    """`balance` only the trials in which a scale has drifted far, as that of an element lost in the noise can.

    H = A·S⁻¹ mixes the columns of A, so one that is far larger than the rest would round them away.
    """
    in_A, in_G = run_energies(factors, runs)
    drifted = torch.maximum(in_A, in_G) > 1e6 * (1 + torch.minimum(in_A, in_G))
    return where(drifted.any(2), balance(factors, runs), factors)


def to_unit_power(x: Tensor) -> tuple[Tensor, Tensor]:
    """Each trial's x with entries of unit mean power, and the amplitude that they had, (trials, 1, ..., 1)."""
    mean_power = power(x).mean(tuple(range(1, x.ndim)), keepdim=True)
    amplitude = positive(mean_power).sqrt()
    return x * amplitude.reciprocal(), amplitude


def with_unit_A(factors: Factors) -> Factors:
    """Move the overall scale from A into G, so that the entries of A have unit mean power."""
    A, amplitude = to_unit_power(factors.A)
    return Factors(A, factors.X, factors.G * amplitude)
