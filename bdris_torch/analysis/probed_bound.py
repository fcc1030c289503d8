"""The Cramér-Rao bound of a large link, estimated without forming its Fisher information F = JᴴJ.

The bound is tr(M·F⁻¹), where M is the matrix of an `ErrorMeasure`. Let D be about the diagonal of F, and z a *probe* of
random phases. Then

    ⟨D^(−1/2)·z, M·F⁻¹·D^(1/2)·z⟩

has that trace as its mean, which is Hutchinson's estimator, and conjugate gradients find F⁻¹ times a vector. Only the
entries of M·F⁻¹ off its diagonal add to the variance, and with thousands of unknowns a few probes are enough.

Two kinds of direction are treated apart. The scales that the data leave open get a penalty, as they do in the exact
bound. The scales of the streams are determined by the known rows alone, so their errors are large, and those few
directions would make most of the variance. Their share is computed exactly, and taken out of each probe.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from bdris_torch.algebra import conj, positive, power
from bdris_torch.analysis.error_measure import ErrorMeasure, Errors
from bdris_torch.fidelity.jacobian import Change, Jacobian
from bdris_torch.solves import cholesky, inverse_factor, regular
from bdris_torch.system.randomness import Random

STANDARD_ERROR_DB = 0.02
USERS_STANDARD_ERROR_DB = 0.05
"""Probes are added until the standard errors are below these. One of several users has only a part of the unknowns."""
UNSOLVED = 0.005
"""A solve ends when its residual has this energy. A probe gives each direction a mean energy of one, so two probes
overlook a direction that the data hardly determine in under one trial of 10,000."""
NULL = 1e-11
"""A direction is not determined if F has less curvature along it than this share of what its diagonal has."""


class Probed(NamedTuple):
    """An estimate of one trial's bounds at unit noise.

    Attributes:
        bounds: one for each measure, (1, users).
        error_db: the largest of their standard errors.
        steps: of conjugate gradients, so far.
        steps_needed: about how many will have been taken when all standard errors are small enough.
    """

    bounds: list[Tensor]
    error_db: float
    steps: int
    steps_needed: float

    @property
    def is_settled(self) -> bool:
        return self.steps >= self.steps_needed


class Undetermined(Exception):
    """F has a null direction beyond the open scales."""


def probed_bounds(jacobian: Jacobian, measures: Sequence[ErrorMeasure], most_steps: int) -> Iterator[Probed]:
    """Ever better estimates, one for each further probe, until so many steps of conjugate gradients are spent."""
    try:
        yield from _probed(Information(jacobian), measures, most_steps)
    except Undetermined:
        yield Probed([jacobian.time.new_full((1, measure.users), math.inf) for measure in measures], 0, 0, 0)


def _probed(information: "Information", measures: Sequence[ErrorMeasure], most_steps: int) -> Iterator[Probed]:
    random = Random("bound", dtype=torch.complex128)  # on the CPU, so that every device has the same probes
    exact_shares = [measure.of(information.errors(information.of_streams)).sum((1, 3)) for measure in measures]
    samples: list[list[Tensor]] = [[] for _ in measures]
    spent = 0
    while True:
        probe = information.probe(random)
        solution, steps = information.solve(probe, most_steps - spent)
        if solution is None:
            return
        spent += steps
        rest = solution - information.within_streams(probe)
        for measure, own in zip(measures, samples, strict=True):
            own.append(measure.between(information.errors(probe), information.errors(rest)))
        if len(samples[0]) >= 2:
            yield _summary(exact_shares, samples, spent)


def _summary(exact_shares: list[Tensor], samples: list[list[Tensor]], steps: int) -> Probed:
    """The means of the samples, each (1, 1, users, groups), and their standard errors.

    The variance of a sum over the groups is at most twice the sum of their variances, since each term in it belongs to
    only two groups. A few probes show that sum far more surely than they show the variance of the total.
    """
    bounds, errors_db, excesses = [], [], []
    for exact_share, own in zip(exact_shares, samples, strict=True):
        by_probe = torch.cat(own, dim=1)
        bound = exact_share + by_probe.mean(1).sum(-1)
        variance = torch.maximum(2 * by_probe.var(1).sum(-1), by_probe.sum(-1).var(1)) / len(own)
        bounds.append(bound)
        share = float((variance.sqrt() / positive(bound)).max())
        errors_db.append(10 * math.log10(1 + share))
        excesses.append(errors_db[-1] / (STANDARD_ERROR_DB if bound.numel() == 1 else USERS_STANDARD_ERROR_DB))
    return Probed(bounds, max(errors_db), steps, steps * max(excesses) ** 2)


class Information:
    """D^(−1/2)·F·D^(−1/2), with a curvature of one along each open scale. Its vectors hold all unknowns in one row.

    Attributes:
        of_streams: independent errors, one to a row, that add up to the covariance of the streams' scales if all else
            were known.
    """

    def __init__(self, jacobian: Jacobian) -> None:
        self._jacobian = jacobian
        self._layout = jacobian.rough_diagonal()
        self._root = _flat(self._layout).real.sqrt()
        s = jacobian.system
        if s.K < replace(s, offsets=False).fewest_blocks:  # which conjugate gradients would take long to show
            raise Undetermined
        changes, products = jacobian.stream_scales()
        factor, ok = cholesky(products)
        if not (ok & regular(factor, products) & (self._root > 0).all() & self._root.isfinite().all()):
            raise Undetermined
        self.of_streams = conj(inverse_factor(factor)) @ torch.stack([_flat(one) * self._root for one in changes])

        # An open scale multiplies the A of a run of elements, and divides its G.
        A, _, G = jacobian.at
        self._channels = A.numel() + G.numel()
        along = torch.cat([A.flatten(), -G.flatten()]) * self._root[: self._channels]
        along = self._by_run(along)
        self._open_scales = along * power(along).sum((0, 2), keepdim=True).rsqrt()

    def probe(self, random: Random) -> Tensor:
        """Random phases for the channels, and zeros for the unknowns that no measure reads."""
        return self._padded(random.phases(self._channels).to(self._root.device))

    def errors(self, vectors: Tensor) -> Errors:
        """The errors of the channels that one vector stands for, or each row of a matrix."""
        s = self._jacobian.system
        channels = (vectors / self._root)[..., : self._channels].reshape(1, -1, s.M_R + s.I * s.M_T, s.N)
        return Errors(channels[:, :, : s.M_R], channels[:, :, s.M_R :].unflatten(2, (s.I, s.M_T)))

    def apply(self, vector: Tensor) -> Tensor:
        signal = self._jacobian.apply(self._change(vector / self._root))
        product = _flat(self._jacobian.adjoint(signal)) / self._root
        along = (conj(self._open_scales) * self._by_run(vector[: self._channels])).sum((0, 2), keepdim=True)
        return product + self._padded((along * self._open_scales).flatten())

    def within_streams(self, rhs: Tensor) -> Tensor:
        """The solution if only the scales of the streams were unknown."""
        return (conj(self.of_streams) @ rhs) @ self.of_streams

    def solve(self, rhs: Tensor, most_steps: int) -> tuple[Tensor | None, int]:
        """By conjugate gradients, and the steps that it took. It is None if they have not converged."""
        x, remainder = torch.zeros_like(rhs), rhs
        direction = remainder + self.within_streams(remainder)
        slope = _dot(direction, remainder)
        for step in range(most_steps):
            applied = self.apply(direction)
            curvature = _dot(direction, applied)
            if not curvature > NULL * _dot(direction, direction):
                raise Undetermined
            x = x + slope / curvature * direction
            remainder = remainder - slope / curvature * applied
            if _dot(remainder, remainder) < UNSOLVED:
                return x, step + 1
            steepest = remainder + self.within_streams(remainder)
            earlier_slope, slope = slope, _dot(steepest, remainder)
            direction = steepest + slope / earlier_slope * direction
        return None, most_steps

    def _change(self, vector: Tensor) -> Change:
        """The inverse of `_flat`."""
        present = {name: part for name, part in self._layout._asdict().items() if part is not None}
        pieces = vector.split([part.numel() for part in present.values()])
        return Change(**{name: piece.view(present[name].shape) for name, piece in zip(present, pieces, strict=True)})

    def _by_run(self, channels: Tensor) -> Tensor:
        """The rows of A and of G, (rows, runs, elements of a run)."""
        runs = self._jacobian.operator.scales
        return channels.view(-1, runs, self._jacobian.system.N // runs)

    def _padded(self, channels: Tensor) -> Tensor:
        return torch.nn.functional.pad(channels, (0, len(self._root) - self._channels))


def _flat(change: Change) -> Tensor:
    return torch.cat([part.flatten() for part in change if part is not None])


def _dot(x: Tensor, y: Tensor) -> float:
    return float(torch.vdot(x, y).real)
