"""Detectors: the posterior of the symbols of each slot, given the channel of its block.

In one slot the antennas receive y = x·links + noise, where the row x holds one symbol of each stream. With
matrix = links·linksᴴ and rhs = y·linksᴴ, the posterior is

    p(x | y) ∝ exp((2·Re⟨x, rhs⟩ − x·matrix·xᴴ) / σ²) · P(x),

and P(x) is uniform over the alphabet unless a decoder has given a prior ratio for each bit.

The blocks are the last axis everywhere. The matrices are tiny and many, so they are worked on entry by entry, for all
slots and blocks at once.
"""

from dataclasses import dataclass
from typing import NamedTuple, Protocol, runtime_checkable

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from bdris_torch.algebra import conj, pairs, positive, power
from bdris_torch.errors import BdrisError
from bdris_torch.fidelity.inputs import chunks
from bdris_torch.modes import memoised
from bdris_torch.shapes import Numbers
from bdris_torch.system.symbols import Constellation, bits_by_axis
from bdris_torch.trees import each, select

LEAST_PROBABILITY = 1e-24
"""That of any hypothesis, since tinier numbers make a CPU slow. It limits a likelihood ratio to about ±50."""
LARGEST_PRIOR = 20.0
"""Prior ratios are clipped to this, so that what is left after subtracting them keeps its sign and its digits."""
CACHE_MB = 0.5
DETECTORS = ("auto", "exact", "ep")
MOST_COMBINATIONS = 4096

BitRatios = Float[Tensor, "trials M_T bits slots blocks"]
"""ln P(bit = 0) − ln P(bit = 1)."""


class Observation(NamedTuple):
    """What a detector is given.

    Attributes:
        noise: the variance σ² that it is to assume.
        sharpness: the power to which the likelihood of a symbol is raised. It is one unless it is learned.
    """

    matrix: Complex[Tensor, "trials M_T M_T blocks"]
    rhs: Complex[Tensor, "trials M_T slots blocks"]
    noise: Numbers
    priors: BitRatios | None = None
    sharpness: Tensor | float = 1.0


class SymbolPosterior(NamedTuple):
    """What a detector finds.

    Attributes:
        mean: E[x].
        covariance: E[(x − mean)ᴴ·(x − mean)], summed over the slots of each block.
        bits: the probability that each bit is zero, and that it is one. Both are kept, since either may be tiny.
    """

    mean: Complex[Tensor, "trials M_T slots blocks"]
    covariance: Complex[Tensor, "trials M_T M_T blocks"]
    bits: Float[Tensor, "trials M_T bits 2 slots blocks"]

    def ratios(self) -> BitRatios:
        """Those of the posterior, which include any priors."""
        zero, one = self.bits.unbind(3)
        return (zero / one).log()


@runtime_checkable
class Detector(Protocol):
    def __call__(self, seen: Observation) -> SymbolPosterior: ...


def detector_for(kind: str, modulation: str, M_T: int, *, last: bool) -> Detector:
    """The detector of the sweeps, or the more careful one that has the `last` word and gives the likelihood ratios.

    Args:
        kind: one of `DETECTORS`. "auto" takes the exact sum while that is short, and so has a polynomial cost too.
    """
    combinations = Constellation(modulation).order ** M_T
    if kind == "exact" and combinations > MOST_COMBINATIONS:
        raise BdrisError(
            f"The exact sum over {M_T} streams of {modulation} has 2^{combinations.bit_length() - 1} terms for each "
            f"slot, and the limit is {MOST_COMBINATIONS}. Use detector=auto."
        )
    if kind == "exact" or (kind == "auto" and combinations <= (256 if last else 16)):
        return ExactSum(modulation)
    if last:
        return ExpectationPropagation(modulation, passes=6, damping=0.25)
    return ExpectationPropagation(modulation, passes=1, damping=0.4)


@dataclass(frozen=True)
class ExactSum:
    """The sum over every combination of the streams' symbols. Its cost grows as (the alphabet's size)^M_T."""

    modulation: str

    def __call__(self, seen: Observation) -> SymbolPosterior:
        """A few trials at a time, so that their table of all combinations stays in the cache."""
        trials, M_T, slots, blocks = seen.rhs.shape
        table = _combinations(self.modulation, M_T, seen.noise.dtype, seen.noise.device)
        seen = seen._replace(noise=seen.noise / seen.sharpness, sharpness=1.0)
        bytes_each = len(table.values) * slots * blocks * seen.noise.element_size()
        runs = chunks(trials, bytes_each, seen.noise.device, CACHE_MB if seen.noise.is_cpu else None)
        return each(lambda *parts: torch.cat(parts), *[_summed(table, select(seen, run)) for run in runs])


def _summed(table: "_Table", seen: Observation) -> SymbolPosterior:
    """`table.values` holds x and then xᴴ·x, each as its real parts followed by its imaginary parts."""
    trials, M_T, slots, blocks = seen.rhs.shape
    symbols, products = table.values.tensor_split([2 * M_T], dim=1)
    precision = seen.noise.reciprocal().view(-1, 1, 1)

    matched = _each_trial(symbols, _as_real_rows(seen.rhs.flatten(2)) * (2 * precision))  # 2·Re⟨x, rhs⟩ / σ²
    energies = _each_trial(products, _as_real_rows(seen.matrix.flatten(1, 2)) * precision)  # x·matrix·xᴴ / σ²
    scores = (matched.view(trials, -1, slots, blocks) - energies.unsqueeze(2)).flatten(2)
    p = table.probabilities(scores, seen.priors)

    mean = _from_real_rows(_each_trial(symbols.mT, p)).view(seen.rhs.shape)
    counts = p.view(trials, -1, slots, blocks).sum(2)
    second_moment = _from_real_rows(_each_trial(products.mT, counts)).view(seen.matrix.shape)
    of_means = (conj(mean).unsqueeze(2) * mean.unsqueeze(1)).sum(3)
    return SymbolPosterior(mean, second_moment - of_means, table.of_bits(p).view(trials, M_T, -1, 2, slots, blocks))


@dataclass(frozen=True)
class ExpectationPropagation:
    """A Gaussian that stands in for the posterior, at a cost that grows as M_T³ + M_T·(the alphabet's size).

    The alphabet of each stream is replaced by a Gaussian factor, its *site*, which at first has unit variance. That
    gives the LMMSE estimate. Then, for one stream after another:

    1. Divide the stream's marginal by its site. What is left, the *cavity*, is what the signal and the other streams
       say of this symbol.
    2. Multiply the cavity by the true alphabet, and take the mean and the variance.
    3. Choose the site that gives the marginal those two. The whole Gaussian changes by a term of rank one.

    In the damped passes, step 3 aims at a mixture of the old marginal and the new one, and a site may widen a marginal.
    That keeps the detector from locking onto an early guess, and the last such pass gives the bits. One full pass
    follows, in which no site may widen. It gives a mean and a covariance that change smoothly with the channel.

    Attributes:
        passes: how many damped passes go through all streams.
        damping: the weight of the new marginal in that mixture.
    """

    modulation: str
    passes: int
    damping: float = 0.25

    def __call__(self, seen: Observation) -> SymbolPosterior:
        trials, M_T, slots, blocks = seen.rhs.shape
        alphabet = _alphabet_by_axis(self.modulation, seen.noise.dtype, seen.noise.device)
        belief = _Belief(seen)

        bits = []
        for number in range(self.passes):
            for m in range(M_T):
                old, cavity = belief.of_stream(m)
                probabilities = _tilted(alphabet, cavity, seen, m)
                belief.move(m, old, old.mixed_with(_moments(alphabet, probabilities, slots), self.damping), cavity)
                if number == self.passes - 1:
                    bits.append(alphabet.of_bits(probabilities))

        for m in range(M_T):
            old, cavity = belief.of_stream(m)
            mean, variance = _moments(alphabet, _tilted(alphabet, cavity, seen, m), slots)
            belief.move(m, old, _Moments(mean, variance.minimum(1 / (cavity.precision.abs() + 0.1))), cavity)
        all_bits = torch.stack(bits, dim=1).view(trials, M_T, -1, 2, slots, blocks)
        return SymbolPosterior(belief.mean, belief.covariance.sum(3), all_bits)


class Turned(NamedTuple):
    """A detector for symbols x that frequency offsets have turned, so that x′ = x∘turns was sent. It returns those.

    The turns give each slot a matrix of its own, so the inner detector sees every slot as a block.
    """

    inner: Detector
    turns: Complex[Tensor, "trials M_T slots blocks"]

    def __call__(self, seen: Observation) -> SymbolPosterior:
        between = self.turns.unsqueeze(2) * conj(self.turns).unsqueeze(1)
        matrix = (seen.matrix.unsqueeze(3) * between).flatten(3)
        rhs = (seen.rhs * conj(self.turns)).flatten(2).unsqueeze(2)
        priors = None if seen.priors is None else seen.priors.flatten(3).unsqueeze(3)
        mean, covariance, bits = self.inner(seen._replace(matrix=matrix, rhs=rhs, priors=priors))
        covariance = (covariance.reshape(between.shape) * conj(between)).sum(3)
        return SymbolPosterior(
            mean.reshape(seen.rhs.shape) * self.turns, covariance, bits.view(*bits.shape[:4], *seen.rhs.shape[2:])
        )


class _Belief:
    """The Gaussian over the symbols of each slot, and the sites that make it. It starts as the LMMSE estimate.

    Attributes:
        mean: (trials, M_T, slots, blocks).
        covariance: (trials, M_T, M_T, slots, blocks).
    """

    def __init__(self, seen: Observation) -> None:
        precision = seen.noise.reciprocal().view(-1, 1, 1, 1)
        self._matrix = seen.matrix * precision
        self._sites = [_Gaussian(precision.new_zeros(()), precision.new_ones(()))] * seen.rhs.shape[1]
        self.covariance = _inverse_with_unit_ridge(self._matrix).unsqueeze(3)
        self.mean = ((seen.rhs * precision).unsqueeze(2) * self.covariance).sum(1)

    def of_stream(self, m: int) -> tuple["_Moments", "_Gaussian"]:
        """Its marginal and its cavity."""
        # Only rounding can make a variance less than it would be if the other streams were known.
        least = positive(self._matrix[:, m, m].real.unsqueeze(1) + self._sites[m].precision).reciprocal()
        marginal = _Moments(self.mean[:, m], self.covariance[:, m, m].real.maximum(least))
        return marginal, marginal.as_factor().without(self._sites[m])

    def move(self, m: int, old: "_Moments", new: "_Moments", cavity: "_Gaussian") -> None:
        """Give stream m a new marginal. The others follow by their regression on it."""
        # A thousandth of the cavity's variance is kept, so that the next cavity has some digits.
        new = new._replace(variance=new.variance.maximum(1e-3 / (cavity.precision.abs() + 1)))
        self._sites[m] = new.as_factor().without(cavity)
        slope = self.covariance[:, m] * old.variance.reciprocal().unsqueeze(1)
        self.mean = self.mean.addcmul(slope, (new.mean - old.mean).unsqueeze(1))
        change = slope * (new.variance - old.variance).unsqueeze(1)
        self.covariance = self.covariance.addcmul(conj(slope).unsqueeze(2), change.unsqueeze(1))


class _Gaussian(NamedTuple):
    """A factor exp(2·Re(x·conj(shift)) − precision·|x|²) for each slot and block. Its precision may be negative."""

    shift: Tensor
    precision: Tensor

    def without(self, other: "_Gaussian") -> "_Gaussian":
        return _Gaussian(self.shift - other.shift, self.precision - other.precision)


class _Moments(NamedTuple):
    """The mean and the variance of one stream's symbol, for each slot and block."""

    mean: Tensor
    variance: Tensor

    def as_factor(self) -> _Gaussian:
        precision = self.variance.reciprocal()
        return _Gaussian(self.mean * precision, precision)

    def mixed_with(self, other: "_Moments", share: float) -> "_Moments":
        """Those of a mixture in which the other has this weight."""
        gap = other.mean - self.mean
        variance = self.variance.lerp(other.variance, share) + share * (1 - share) * power(gap)
        return _Moments(self.mean + share * gap, variance)


class _Table(NamedTuple):
    """Hypotheses on some symbols, one in each row.

    Attributes:
        values: the numbers that a detector needs of each.
        sets: for each bit, a column that is one where a hypothesis sets it to zero, and a column for one.
        parts: the rows fall into so many independent tables of equal length, which set different bits.
    """

    values: Float[Tensor, "hypotheses values"]
    sets: Float[Tensor, "hypotheses bit_values"]
    parts: int = 1

    def probabilities(self, scores: Float[Tensor, "trials hypotheses uses"], priors: Tensor | None) -> Tensor:
        """From the log-likelihood of each hypothesis in each use of the channel, and the prior ratios of the bits."""
        trials, _, uses = scores.shape
        if priors is not None:
            scores = scores + _each_trial(self.sets[:, ::2], priors.reshape(trials, -1, uses))
        p = scores.view(trials, self.parts, -1, uses).softmax(2)
        return p.view(scores.shape) + LEAST_PROBABILITY

    def of_bits(self, probabilities: Tensor) -> Tensor:
        return _each_trial(self.sets.mT, probabilities)


def _tilted(alphabet: _Table, cavity: _Gaussian, seen: Observation, m: int) -> Tensor:
    """The probabilities of stream m's cavity times the alphabet, whose `values` are Re s, Im s and |s|²."""
    shift = cavity.shift
    terms = torch.stack([shift.real, shift.imag, (cavity.precision * -0.5).expand(shift.shape)], dim=1)
    scores = _each_trial(alphabet.values * (2 * seen.sharpness), terms.flatten(2))
    return alphabet.probabilities(scores, None if seen.priors is None else seen.priors[:, m])


def _moments(alphabet: _Table, probabilities: Tensor, slots: int) -> _Moments:
    real, imaginary, mean_power = _each_trial(alphabet.values.mT, probabilities).unflatten(2, (slots, -1)).unbind(1)
    return _Moments(torch.complex(real, imaginary), mean_power - real.square() - imaginary.square())


def _each_trial(table: Tensor, columns: Tensor) -> Tensor:
    """table·columns for each trial. `@` would copy the columns into another order first."""
    return table.expand(len(columns), -1, -1).bmm(columns)


def _inverse_with_unit_ridge(matrix: Complex[Tensor, "trials M_T M_T blocks"]) -> Tensor:
    """(matrix + I)⁻¹. The diagonal is also raised by a few rounding errors, for streams that cannot be told apart."""
    by_block = matrix.movedim(3, 1)
    ridge = 1 + 8 * torch.finfo(matrix.dtype).eps * by_block.diagonal(0, 2, 3).real
    return torch.linalg.inv_ex(by_block + ridge.diag_embed()).inverse.movedim(1, 3).contiguous()


def _as_real_rows(x: Complex[Tensor, "trials rows columns"]) -> Tensor:
    """The real parts of all rows, and then their imaginary parts."""
    return torch.cat([x.real, x.imag], dim=1)


def _from_real_rows(x: Tensor) -> Tensor:
    return torch.complex(*x.chunk(2, dim=1))


@memoised
def _combinations(modulation: str, M_T: int, dtype: torch.dtype, device: torch.device) -> _Table:
    """Every row x of M_T symbols. The bits of a row's number are those of its symbols, one after the other."""
    alphabet = Constellation(modulation)
    bits = _counting(M_T * alphabet.bits, device)
    labels = alphabet.from_bits(bits.view(-1, M_T, alphabet.bits))
    x = alphabet.points(torch.empty(0, dtype=dtype, device=device))[labels]
    products = (conj(x).unsqueeze(2) * x.unsqueeze(1)).flatten(1)
    values = torch.cat([x.real, x.imag, products.real, products.imag], dim=1)
    return _Table(values, torch.stack([1 - bits, bits], dim=2).flatten(1).to(dtype))


@memoised
def _alphabet_by_axis(modulation: str, dtype: torch.dtype, device: torch.device) -> _Table:
    """A PSK as it is. A QAM symbol is the sum of two independent parts, which makes 16 hypotheses of 64."""
    alphabet = Constellation(modulation)
    points = pairs(alphabet.points(torch.empty(0, dtype=dtype, device=device)))
    axes = bits_by_axis(alphabet)
    counted = _counting(alphabet.bits // len(axes), device)
    values, sets = [], []
    for axis, own_bits in enumerate(axes):
        is_set = counted.new_zeros(len(counted), alphabet.bits, 2)
        is_set[:, own_bits] = torch.stack([1 - counted, counted], dim=2)
        part = points[alphabet.from_bits(is_set[..., 1])]
        if len(axes) == 2:
            part = part * torch.eye(2, dtype=dtype, device=device)[axis]
        values.append(torch.cat([part, part.square().sum(1, keepdim=True)], dim=1))
        sets.append(is_set.flatten(1).to(dtype))
    return _Table(torch.cat(values), torch.cat(sets), len(axes))


def _counting(bits: int, device: torch.device) -> Tensor:
    """All rows of so many bits, in order."""
    numbers = torch.arange(1 << bits, device=device).unsqueeze(1)
    return (numbers >> torch.arange(bits - 1, -1, -1, device=device)) & 1
