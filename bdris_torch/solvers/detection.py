"""The update of X when every block carries new symbols, and the schedule that puts it into TUCKER's sweep.

Sweeps with this update are expectation maximisation. A detector finds the posterior of the symbols given the channels,
and the channels are then fitted to the signal on average over that posterior.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from bdris_torch.algebra import energy, positive, power
from bdris_torch.fidelity.block_link import turns_of_X
from bdris_torch.fidelity.block_symbols import ByBlock, covariance_root, root_of, worth_in_slots
from bdris_torch.fidelity.equations import NormalEquations
from bdris_torch.fidelity.factors import Factors
from bdris_torch.fidelity.interface import equations_for
from bdris_torch.fidelity.problem import Problem
from bdris_torch.shapes import Numbers, Pilots, Rows
from bdris_torch.solvers.custom import Custom
from bdris_torch.solvers.denoisers import correction_by
from bdris_torch.solvers.detectors import Detector, Observation, SymbolPosterior, Turned
from bdris_torch.solvers.schedule import Options, Schedule, relaxed, tucker_schedule
from bdris_torch.solvers.sweep import Context, Update, Updater
from bdris_torch.solvers.tuning import layer_tunings
from bdris_torch.solvers.views import symbol_view
from bdris_torch.system.dimensions import System

OF_THE_DETECTOR = ("noise", "sharpness")
"""What a `Detection` can learn: its `on_channel_error` and its `sharpness`."""


@dataclass(frozen=True)
class Detection:
    """Replace the data rows of X by their posterior.

    To the detector, the errors of the channels are more noise. A fit of d unknowns to n received values, each of which
    met a known symbol, errs by σ²·d/n in each. An uncertain symbol counts in n by the energy of its mean. That
    overstates its worth, most of all on a channel of low rank, so the detector assumes twice that error:

        σ²·(1 + 2·on_channel_error·d/n).

    This starts near 2·σ² in the paper's setup, and falls as the data take hold. σ² is the noise variance, or the one
    that the residual implies if that is larger.
    """

    detector: Detector
    on_channel_error: Tensor | float = 1.0
    sharpness: Tensor | float = 1.0

    def __call__(self, equations: NormalEquations, context: Context, state: Any) -> Update:
        posterior = self.posterior(equations, context.problem, context.noise.larger)
        return Update(equations, with_posterior(equations.value, posterior) - equations.value)

    def posterior(self, equations: NormalEquations, problem: Problem[Any], noise: Numbers) -> SymbolPosterior:
        s, matrix = problem.system, equations.matrix
        assert isinstance(matrix, ByBlock)
        least_noise = torch.finfo(noise.dtype).eps * s.M_T * s.N  # with less, a detector is left with no digits
        noise = noise.clamp_min(least_noise)
        assumed = noise * (1 + 2 * self.on_channel_error * channel_error(equations.value, s))
        detector = self.detector
        if problem.offsets is not None:
            detector = Turned(detector, _data_rows(turns_of_X(problem.offsets, s), s))
        rhs = _data_rows(equations.rhs, s)
        return detector(Observation(matrix.blocks_last, rhs, assumed, problem.bit_priors, self.sharpness))


def channel_error(X: Rows, s: System) -> Numbers:
    """The d/n of a `Detection`, for channels that were fitted to these symbols."""
    return s.unknowns / (s.I * s.K * s.M_R * positive(worth_in_slots(X, s.M_T)))


def with_posterior(X: Rows, posterior: SymbolPosterior) -> Rows:
    """X with its known rows as they are, and all others from this posterior."""
    _, M_T, slots, _ = posterior.mean.shape
    means = posterior.mean.transpose(1, 2).flatten(2)
    root = covariance_root(posterior.covariance, slots).flatten(2)
    return torch.cat([X[:, : -slots - M_T], means, root], dim=1)


@dataclass(frozen=True)
class DenoisedSymbols:
    """Pass the posterior means of the inner rule through a network. It is told their mean variance in each block."""

    inner: Updater
    net: nn.Module

    def __call__(self, equations: NormalEquations, context: Context, state: Any) -> Update:
        update = self.inner(equations, context, state)
        s, view, X = context.problem.system, symbol_view(context.problem), update.value
        slots = s.T - s.pilot_rows
        variance = power(root_of(X, s.M_T)).sum(1, keepdim=True).flatten(2) / slots
        variance = torch.constant_pad_nd(variance.expand(-1, slots, -1), (0, 0, s.pilot_rows, s.M_T))
        means = view.to_manual(view.show(X))
        correction = correction_by(self.net, "X", means, view.to_manual(variance), context.problem.precision)
        return update.with_change(update.change + view.hide(view.from_manual(correction)))


@dataclass(frozen=True)
class OwnSymbols:
    """A user's update of X. If it never asks the detector, no covariance is known, and its symbols count as certain."""

    inner: Updater
    module: nn.Module

    def __call__(self, equations: NormalEquations, context: Context, state: Any) -> Update:
        M_T = context.problem.system.M_T
        certain = torch.constant_pad_nd(equations.value[:, :-M_T], (0, 0, 0, M_T))
        shown = NormalEquations.of(equations.matrix, equations.rhs, equations.constant, certain)
        update = Custom(self.inner, "X", self.module)(shown, context, state)
        return Update(equations, update.value - equations.value)


@dataclass(frozen=True)
class Uncounted:
    """Leave the inner rule out of the stopping criterion, which then watches the channels alone.

    A detector does not lower the residual energy: it weighs that against the entropy of the symbols.
    """

    inner: Updater

    def __call__(self, equations: NormalEquations, context: Context, state: Any) -> Update:
        update = self.inner(equations, context, state)
        return update._replace(known_decrease=torch.zeros_like(equations.constant))


@dataclass(frozen=True)
class Extrapolated:
    """A longer step on a channel, which makes up for the slowness of expectation maximisation.

    Its equations count every symbol as known, and so overstate the curvature by the information that is missing. The
    step grows by the share of the symbols' energy that lies in their covariance, up to a half. That is nothing at high
    SNR, and at 0 dB it spares a run a third of its sweeps.
    """

    inner: Updater

    def __call__(self, equations: NormalEquations, context: Context, state: Any) -> Update:
        update = self.inner(equations, context, state)
        X, M_T = state.factors.X, context.problem.system.M_T
        missing = energy(X[:, -M_T:], 2) / positive(energy(X, 2))
        step = 1 + missing.clamp_max(0.5)
        return update.with_change(update.change * step.view(-1, 1, 1))


class ChannelsSettled(NamedTuple):
    """Stop when Δ/(1 − ρ) < weight·tol·d·σ², in the notation of `stopping.py`. Δ counts the steps on the channels."""

    weight: float = 5000

    def limit(self, context: Context, rate: Numbers, tol: float) -> Numbers:
        return context.unavoidable_error * (1 - rate).clamp_min(0.2) * (self.weight * tol)


def first_symbols(options: Options, problem: Problem[Any], detector: Detector, at: Factors) -> Factors:
    """The channels of `at`, which come from the known rows alone, with the posterior of the data given them."""
    s = problem.system
    X = torch.constant_pad_nd(problem.pilots, (0, 0, 0, s.T - s.pilot_rows + s.M_T))
    equations = equations_for("X", problem.fidelity, at._replace(X=X))
    noise = problem.measured_noise
    if noise is None:
        errors = problem.fidelity.errors(at._replace(X=X))[:, : s.pilot_rows]
        noise = energy(errors, 3) / max(errors[0].numel() - s.unknowns, errors[0].numel() / 4)
    posterior = _detection(options, detector, 0).posterior(equations, problem, noise)
    return at._replace(X=with_posterior(X, posterior))


def last_posterior(problem: Problem[Any], detector: Detector, at: Factors, noise: Numbers) -> SymbolPosterior:
    """The posterior from which the likelihood ratios are read.

    The channels were fitted to these very symbols, and so favour them. A slot has drawn the fit towards itself by its
    leverage h = |x|²·d/n, so h times its residual is added to its signal again. Otherwise the ratios would be too sure,
    and a bit's prior ratio would come back in its extrinsic one.
    """
    s, equations = problem.system, equations_for("X", problem.fidelity, at)
    slot_power = power(at.X).unflatten(2, (s.M_T, -1)).mean(2).tile(s.M_T)
    leverage = slot_power * channel_error(at.X, s).clamp_max(0.5).view(-1, 1, 1)
    equations = equations._replace(rhs=equations.rhs + leverage * equations.descent)
    return Detection(detector).posterior(equations, problem, noise)


def data_aided_schedule(options: Options, problem: Problem[Any], detector: Detector) -> Schedule:
    """TUCKER's layers, with this detector as the update of X."""
    learned = {name: values for name, values in options.learned.items() if name not in OF_THE_DETECTOR}
    channels = tucker_schedule(options._replace(learned=learned), problem)
    tunings = layer_tunings(learned, options.ridge, "AXG")
    layers = []
    for index in range(max([len(channels.layers), *map(len, options.learned.values())])):
        X: Updater = _detection(options, detector, index + 1)
        own, net = options.update("X", index), options.prior("X", index)
        if own is not None:
            X = OwnSymbols(X, own)
        if net is not None:
            X = DenoisedSymbols(X, net)
        X = Uncounted(relaxed(X, "X", tunings[min(index, len(tunings) - 1)].X))
        layer = channels.layer(index)._replace(X=X, pin=with_known_rows, criterion=ChannelsSettled())
        if options.converges and not options.exact:
            layer = layer._replace(A=Extrapolated(layer.A), G=Extrapolated(layer.G))
        layers.append(layer)
    return Schedule(layers)


def with_known_rows(factors: Factors, pilots: Pilots) -> Factors:
    """Set the known rows to the pilots. The alphabet fixes the scale of the other rows, so none is taken out."""
    return factors._replace(X=torch.cat([pilots, factors.X[:, pilots.shape[1] :]], dim=1))


def _data_rows(rows: Rows, s: System) -> Tensor:
    """As a detector takes them, (trials, M_T, slots, blocks)."""
    return rows[:, s.pilot_rows : s.T].unflatten(2, (s.M_T, -1)).transpose(1, 2)


def _detection(options: Options, detector: Detector, row: int) -> Detection:
    """With the logarithms that this row of the learned values holds. Row 0 is for `first_symbols`."""
    values: list[Tensor | float] = []
    for name in OF_THE_DETECTOR:
        logarithms = options.learned.get(name)
        values.append(1.0 if logarithms is None else logarithms[min(row, len(logarithms) - 1), 0].exp())
    return Detection(detector, *values)
