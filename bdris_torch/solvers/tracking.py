"""TUCKER's sweep with a memory: what earlier frames have shown is added to the normal equations of A and of G.

For A, which stands still, that is the sum of its earlier normal equations, which slowly fade. For G, which moves, it
is the prediction of the Kalman filters. The symbols are new in each call.

A frame that has too few blocks to be solved alone can be fitted in many wrong ways. So a tracker that has lost its
channel searches with caution: it takes the error of its own prediction for noise, and forgets quickly. Early frames
then cannot bind it to a wrong answer, and the noise that it assumes falls as its predictions improve.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from bdris_torch.algebra import diagonal, identity_like, inner, power
from bdris_torch.fidelity.equations import NormalEquations
from bdris_torch.fidelity.factors import Factors, to_unit_power
from bdris_torch.fidelity.interface import Fidelity, equations_for
from bdris_torch.fidelity.problem import Problem
from bdris_torch.shapes import Counts, FactorA, Flags, Numbers, Rows, Weights
from bdris_torch.solvers.agreement import Agreement, left_by_symbols
from bdris_torch.solvers.coverage import Coverage
from bdris_torch.solvers.kalman import Filters, Gaussian, Information, Powers
from bdris_torch.solvers.loop import Loop, Solution
from bdris_torch.solvers.schedule import Layer, Schedule
from bdris_torch.solvers.stream_scales import PredictedScale, with_open_scales
from bdris_torch.solvers.sweep import Context, Update
from bdris_torch.solvers.tucker import TuckerSolver
from bdris_torch.system.dimensions import System
from bdris_torch.system.structure import block_diagonal
from bdris_torch.trees import where

SWEEPS = 3
"""The first sweep has only the known rows and the prediction to start from."""
FORGETTING = 0.98
"""The share of the information on A that lasts from one call to the next. Caution lowers it."""
PATIENCE = 4
"""During a search, the caution falls by the factor e over so many times the `blocks_to_search`."""
CAUTION_LEFT = 0.8
"""The share of the caution that lasts from one call to the next, once the channel has been found."""
POWER_RATE, NOISE_RATE, MISS_RATE = 0.1, 0.2, 0.5
"""The weight of a call in the running means of a `Track`."""
LOWEST_NOISE = 1e-8
"""The noise is taken to be at least this share of the signal's power, which keeps the covariances regular."""


class Track(NamedTuple):
    """What is known of each trial between two calls.

    Attributes:
        A: the information on each of its rows.
        G: the filters.
        powers: the mean power of G's entries, which is the same within a stream.
        noise: the noise variance that the recent residuals imply.
        miss: the mean power of an entry of Y less its prediction, over the recent frames. It includes the noise.
        caution: 1 when a search begins, and then falling to 0.
        searching: whether the channel has yet to be found.
        blocks: how many have been received since the track began.
        coverage: which different ones those were.
    """

    A: Information
    G: Filters
    powers: Powers
    noise: Numbers
    miss: Numbers
    caution: Numbers
    searching: Flags
    blocks: Counts
    coverage: Coverage

    @staticmethod
    def begun(
        A: FactorA,
        powers: Powers,
        noise: Numbers,
        miss: Numbers,
        doppler: Numbers,
        coverage: Coverage,
        searching: Flags,
    ) -> "Track":
        """A track that knows nothing of G, and of A only a weak hint of where to start."""
        A, _ = to_unit_power(A)
        hint = Information(identity_like(A.mH @ A), A)
        blocks = torch.zeros_like(searching, dtype=torch.long)
        filters = Filters.ignorant(doppler, powers)
        return Track(hint, filters, powers, noise, miss, searching.to(noise), searching, blocks, coverage)

    @property
    def is_stuck(self) -> Flags:
        """Whether a search has used up its caution without finding the channel."""
        return self.searching & (self.caution < 0.05)

    def coasted(self, frames: int) -> "Track":
        """So many frames later, with nothing received."""
        return self._replace(G=self.G.predicted(1, self.powers, first=frames))

    def with_unit_A(self) -> "Track":
        """With the overall scale moved from A into G. No signal shows that scale, so it would drift for ever."""
        _, amplitude = to_unit_power(with_white_prior(self.A).mean())
        track = self._replace(A=Information(self.A.matrix * amplitude.square(), self.A.rhs * amplitude))
        return track.scaled(amplitude.flatten(), torch.ones_like(self.noise))

    def scaled(self, of_G: Numbers, of_Y: Numbers) -> "Track":
        """In other units, with G and Y multiplied by these factors."""
        return self._replace(
            G=self.G.scaled(of_G),
            powers=self.powers * of_G.square().view(-1, 1, 1),
            noise=self.noise * of_Y.square(),
            miss=self.miss * of_Y.square(),
        )


class Followed(NamedTuple):
    """What the frames of a call have made of a track.

    Attributes:
        track: for the next call.
        noise: the variance that they were taken to have.
        broken: whether they contradict the prediction, so that the channel must be another one.
        silent: whether they hold noise alone, although a clear signal was predicted.
        uncertainty: the posterior variance of G, as a share of its power.
    """

    solution: Solution
    track: Track
    noise: Numbers
    broken: Flags
    silent: Flags
    uncertainty: Numbers


@dataclass(frozen=True)
class WithMemory:
    """The maximum a posteriori step: x = (rhs/σ² + known rhs)·(matrix/σ² + known matrix)⁻¹.

    Attributes:
        known: what earlier frames tell of each row of the factor, or of all its rows as one.
        noise: σ².
    """

    known: Information
    noise: Weights

    def __call__(self, equations: NormalEquations, context: Context, state: Any) -> Update:
        value = self.known.plus(self.evidence(equations)).mean()
        return Update(equations, value.reshape(equations.value.shape) - equations.value)

    def evidence(self, equations: NormalEquations) -> Information:
        """The equations over σ², in the shape of what is `known`."""
        trials, rows, n = equations.rhs.shape
        matrix = equations.matrix.full
        if self.known.rhs.shape[1] == 1:
            matrix = block_diagonal(matrix.reshape(trials, -1, n, n).expand(trials, rows, n, n))
        return Information(matrix / self.noise, equations.rhs.reshape(self.known.rhs.shape) / self.noise)

    def penalty(self, x: Rows) -> Numbers:
        """The negative log density of x under what is `known`, less its least value."""
        change = x.reshape(self.known.rhs.shape) - self.known.mean()
        return inner(change, change @ self.known.matrix)


def follow(problem: Problem[Fidelity], track: Track, start: Factors | None = None) -> Followed:
    """Predict the frames of a call, sweep over them, and learn from them. By default the prediction is the start."""
    s, fidelity = problem.system, problem.fidelity
    frames = slice(0, s.I * s.M_T * s.N)
    filters = track.G.predicted(s.I, track.powers)
    prediction = filters.combined(frames)
    forgetting = FORGETTING * (-track.caution * (s.I * s.K / blocks_to_search(s))).exp()
    earlier = track.A.times(forgetting.view(-1, 1, 1))

    noise = noise_of(problem, track)
    assumed = (noise + track.caution * (track.miss - noise).relu()).view(-1, 1, 1)
    trust = (1 - _share_unknown(prediction, track.powers)).relu().view(-1, 1, 1)
    for_A = WithMemory(with_white_prior(earlier), assumed)
    for_X = PredictedScale(trust, assumed)
    for_G = WithMemory(Information.of(prediction), assumed)
    predicted = Factors(for_A.known.mean(), _known_rows_alone(problem), prediction.mean.view(len(noise), s.I, -1))
    solver = TuckerSolver(Schedule([Layer(for_A, for_X, for_G)]))
    solution = Loop(layers=SWEEPS).run(solver, problem, predicted if start is None else start)

    # Each memory takes in the frames once, at the factors that the sweeps have ended at.
    at = for_X.refitted(problem, solution.factors)
    on_G = with_open_scales(for_G.evidence(fidelity.for_G(at)), at, trust, s)
    filters = filters.corrected(on_G)
    posterior = filters.combined(frames)
    at = for_X.refitted(problem, at._replace(G=posterior.mean.view(at.G.shape)))
    on_A = earlier.plus(for_A.evidence(equations_for("A", fidelity, at)))

    agreement = Agreement.of(problem, at, predicted, noise)
    # G takes up one noise variance for each combination of its entries that the frames determine.
    free = inner(on_G.matrix, posterior.covariance)
    implied_noise = agreement.residual / (left_by_symbols(s) - free).clamp_min(1)
    learned = track._replace(
        A=on_A,
        G=filters.latest(s.M_T * s.N).adapted(),
        powers=track.powers.lerp(_stream_powers(posterior, s), POWER_RATE),
        noise=track.noise.where(track.searching, track.noise.lerp(implied_noise, NOISE_RATE)),
        miss=track.miss.lerp(agreement.miss, MISS_RATE),
        blocks=track.blocks + s.I * s.K,
    )
    return Followed(
        solution._replace(factors=at, freedom=((free + s.data_symbols) / s.unknowns).clamp(0, 1)),
        _with_search_judged(learned, agreement, s).with_unit_A(),
        noise,
        broken=agreement.is_broken(for_A.penalty(at.A) + for_G.penalty(at.G), s),
        silent=agreement.is_silent(s),
        uncertainty=_share_unknown(posterior, track.powers),
    )


def noise_of(problem: Problem[Fidelity], track: Track) -> Numbers:
    """The noise variance: as given or measured, unless the residuals show more, as an impaired surface makes them."""
    s = problem.system
    noise = track.noise.clamp_min(LOWEST_NOISE * s.M_T * s.N)
    if problem.measured_noise is None:
        return noise
    return torch.maximum(noise, problem.measured_noise)


def with_white_prior(on_A: Information) -> Information:
    """The information on A, with the knowledge that its entries have unit power."""
    return on_A._replace(matrix=on_A.matrix + identity_like(on_A.matrix))


def _known_rows_alone(problem: Problem[Fidelity]) -> Tensor:
    """An X whose data rows are zero. The equations of the channels then rest on the known rows."""
    s, pilots = problem.system, problem.pilots
    return torch.cat([pilots, pilots.new_zeros(len(pilots), s.T - s.pilot_rows, s.streams)], dim=1)


def blocks_to_search(s: System) -> float:
    """The blocks that give two equations for each entry of H and of one G."""
    return 2 * s.N * (s.M_R + s.M_T) / (s.M_R * min(s.T, s.M_T))


def _share_unknown(G: Gaussian, powers: Powers) -> Numbers:
    """The variance of G's entries over their power."""
    return diagonal(G.covariance).mean((1, 2)) / powers.mean((1, 2))


def _stream_powers(posterior: Gaussian, s: System) -> Powers:
    """E|g|² in each stream, over its elements and frames. It stays above zero for a stream that has fallen silent."""
    second_moments = power(posterior.mean) + diagonal(posterior.covariance)
    by_stream = second_moments.view(-1, s.I, s.M_T, s.N).mean((1, 3))
    by_stream = by_stream.maximum(1e-6 * by_stream.amax(1, keepdim=True))
    return by_stream.repeat_interleave(s.N, dim=1).unsqueeze(1)


def _with_search_judged(track: Track, agreement: Agreement, s: System) -> Track:
    """A search ends when it has had enough blocks, most of them different, and its predictions miss little."""
    has_enough = (track.blocks >= blocks_to_search(s)) & track.coverage.has_seen(0.6 * blocks_to_search(s))
    is_found = has_enough & agreement.is_small(track.miss)
    found = track._replace(caution=track.caution * CAUTION_LEFT, searching=torch.zeros_like(track.searching))
    going_on = track._replace(caution=track.caution * math.exp(-s.I * s.K / (PATIENCE * blocks_to_search(s))))
    return where(track.searching & ~is_found, going_on, found)
