"""The receiver of a signal with new symbols in every block."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor, nn

from bdris_torch.algebra import as_complex, energy, is_real
from bdris_torch.analysis.misfit import beyond_range
from bdris_torch.analysis.weak_start import has_weak_start
from bdris_torch.errors import BdrisError, IdentifiabilityWarning, require_count, unknown
from bdris_torch.fidelity.factors import Factors
from bdris_torch.fidelity.inputs import Sizes, per_trial
from bdris_torch.fidelity.problem import Problem
from bdris_torch.modes import readable
from bdris_torch.priors.base import Prior
from bdris_torch.receivers.arguments import Call, Hints, Trials
from bdris_torch.receivers.base import OnAnyLink, Unfoldable, warn
from bdris_torch.receivers.block_boundary import (
    assessed,
    at_unit_power,
    block_symbol_operator,
    block_symbol_sizes,
    of_known_rows,
)
from bdris_torch.receivers.boundary import Plan
from bdris_torch.receivers.estimate import Detected, Estimate
from bdris_torch.receivers.modules import Modules, by_layer, check_modules
from bdris_torch.receivers.tucker import Tucker
from bdris_torch.solvers.block_offsets import WithBlockOffsets, turned
from bdris_torch.solvers.custom import IterativeSolve
from bdris_torch.solvers.detection import OF_THE_DETECTOR, data_aided_schedule, first_symbols
from bdris_torch.solvers.detectors import DETECTORS, LARGEST_PRIOR, Detector, detector_for
from bdris_torch.solvers.link import first_offsets
from bdris_torch.solvers.loop import Loop, Solution
from bdris_torch.solvers.starts import GivenStart, given_or
from bdris_torch.solvers.tucker import TuckerSolver
from bdris_torch.system.design import Design, amended
from bdris_torch.system.dimensions import System
from bdris_torch.system.symbols import Constellation

LEARNABLE = ("step", "ridge", "momentum", *OF_THE_DETECTOR)


class DataAided(OnAnyLink, Unfoldable):
    """Receive Y[i,k] = H·Θ[k]·G[i]·diag(W[k])·X[i,k]ᵀ, where every block has the known rows and new data.

    It starts from `Tucker(ridge=1)` on the known rows alone. Then it runs TUCKER's sweep with a detector as the update
    of X, so that each data symbol serves as a pilot as far as it is certain. The estimate's X, (..., I, K, T, M_T),
    holds the symbols' posterior means, and `llr` gives the likelihood ratios of their bits. `bad_fit` also marks a
    trial that has locked onto wrong symbols, which shows in known rows that fit worse than the data. `ill_posed`
    marks one whose known rows leave its channels open, and whose data have not settled them.

    >>> import bdris_torch as bd
    >>> system = bd.System(T=14, modulation="qpsk", fresh_symbols="block")
    >>> batch = bd.Simulator(system, "dft", snr_db=10, batch_size=4)[0]
    >>> bd.DataAided(modulation="qpsk")(batch.Y, batch.design).X.shape
    torch.Size([4, 2, 32, 14, 2])
    >>> network = bd.DataAided(modulation="qpsk", layers=4, learn=["step", "noise", "sharpness"])

    Args:
        modulation: the alphabet of the data, at unit mean power.
        layers: run exactly this many sweeps. None runs each trial until it converges.
        direct: as for `Tucker`.
        offsets: as for `Tucker`.
        priors: as for `Tucker`. The start uses the first layer's built-in priors too. A network for "X" sees the
            posterior means, and their mean variance in each block.
        updates: as for `Tucker`. For "X", `Equations.solve` runs the detector. The symbols of a module that never
            calls it count as certain.
        learn: any of "step" (which for X is the damping of the posterior), "ridge" and "momentum", as for `Tucker`;
            "noise", by how much the errors of the channels raise the noise that the detector assumes; and
            "sharpness", the power to which it raises the likelihood of a symbol. The last detection learns nothing,
            so that its likelihood ratios stay calibrated.
        shared: learn one set of these values for all layers, in place of one for each.
        ridge: on both channels, in units of the noise variance; 1 is a white Gaussian prior.
        detector: "exact" sums over all combinations of the streams' symbols, and "ep" is expectation propagation,
            whose cost grows as M_T³. "auto" takes the sum for up to 16 combinations in the sweeps, and for up to 256
            in the last detection.
        start_layers: with `layers`, the number of sweeps on the known rows alone. They are cheap.
        exact: run plain expectation maximisation. Otherwise a run to convergence takes inexact solves and longer
            steps, and a step with a built-in prior allows for errors as in `Tucker`.
        tol: a trial has converged when the remaining steps on the channels are expected to change the residual energy
            by less than 5000·tol times the error that noise causes.
        max_sweeps: the most sweeps that a trial of a run to convergence takes after its start.
        backward_layers: differentiate through only the last so many of the `layers`.
        memory_mb: as for `Tucker`.
        checks: as for `Tucker`.
    """

    _first_receiver: Tucker

    def __init__(
        self,
        *,
        modulation: str = "64psk",
        layers: int | None = None,
        direct: bool = False,
        offsets: bool = False,
        priors: Modules = None,
        updates: Modules = None,
        learn: Sequence[str] = (),
        shared: bool = False,
        ridge: float = 1.0,
        detector: str = "auto",
        start_layers: int = 8,
        exact: bool = False,
        tol: float = 1e-6,
        max_sweeps: int = 200,
        backward_layers: int | None = None,
        memory_mb: float | None = None,
        checks: bool = True,
    ) -> None:
        super().__init__(Loop(layers, tol, max_sweeps, backward_layers), False, memory_mb, checks)
        learn = [learn] if isinstance(learn, str) else list(learn)
        for name in learn:
            if name not in LEARNABLE:
                raise unknown("quantity to learn", name, LEARNABLE)
        if detector not in DETECTORS:
            raise unknown("detector", detector, DETECTORS)
        require_count("start_layers", start_layers, low=0, high=100_000)
        self._unfold("AXG", "power", ridge, [name for name in learn if name not in OF_THE_DETECTOR], shared, modulation)
        self._learn_detections([name for name in OF_THE_DETECTOR if name in learn])
        self._take_modules(priors, updates)
        if any(isinstance(update, IterativeSolve) for update in by_layer(self.updates).get("X", [])):
            raise BdrisError("DataAided detects X and solves nothing for it, so that update cannot be iterative.")
        self.detector, self.start_layers, self.exact = detector, start_layers, exact
        self.direct, self.offsets = direct, offsets
        self._choose_start()

    def forward(
        self,
        Y: Tensor,
        design: Design,
        pilots: Tensor | None = None,
        noise_var: Tensor | float | None = None,
        *,
        initial: Estimate | tuple[Tensor | None, Tensor | None, Tensor | None] | None = None,
        prior_llr: Tensor | None = None,
    ) -> Estimate:
        """Estimate channels and symbols, in the precision and on the device of Y.

        Args:
            Y: the received signal, (..., I, K, M_R, T).
            design: what the surface and the transmitter did. It needs no flag.
            pilots: the known first rows of every block, (rows, M_T). One row of ones by default.
            noise_var: of an entry of Y, one number or one for each trial. Estimated by default.
            initial: an earlier estimate or a tuple (H, G, X), whose channels take the place of the start.
            prior_llr: a decoder's extrinsic ratios ln P(0) − ln P(1), in the shape that `llr` returns or with one
                axis for all bits of a trial. They are clipped to ±20.
        """
        if isinstance(design, Design) and design.fresh_symbols:
            design = amended(design, fresh_symbols=False)
        return self._receive(Y, design, pilots, noise_var, initial, prior_llr=prior_llr)

    def truncated(self, layers: int) -> Self:
        """This receiver, with the same parameters, stopped after so many sweeps."""
        shallow = super().truncated(layers)
        shallow._choose_start()
        return shallow

    def _learn_detections(self, names: list[str]) -> None:
        """Each is a logarithm, with a row for the detection before the first layer and one for each layer."""
        if names and self.layers is None and not self.shared:
            raise BdrisError("Learning one value for each layer needs a depth. Give layers, or shared=True.")
        for name in names:
            self.learned[name] = nn.Parameter(torch.zeros(1 if self.shared else (self.layers or 0) + 1, 1))
        self.learn += tuple(names)

    def _choose_start(self) -> None:
        priors = {place: row[0] for place, row in by_layer(self.priors).items() if isinstance(row[0], Prior)}
        layers = None if self.layers is None else self.start_layers
        # Kept from torch, which would list its priors a second time among this receiver's parameters.
        vars(self)["_first_receiver"] = Tucker(layers=layers, priors=priors, ridge=1, tol=1e-5, max_sweeps=100)

    def _sizes(self, call: Call) -> Sizes:
        s = super()._sizes(call)
        if s.pilot_rows == s.T:
            raise BdrisError(f"All T={s.T} rows are known, so there are no data to detect. Use Tucker(ridge=1).")
        return block_symbol_sizes(call.design, s)

    def _trials(self, call: Call, system: Any) -> Trials:
        """The arguments are checked as those of the known rows, whose X the pilots are."""
        if call.initial is not None:
            H, G, _ = call.initial
            if H is None or G is None:
                raise BdrisError("DataAided starts from the channels, so initial needs both H and G.")
            pilots = call.Y.new_ones(1, system.M_T) if call.pilots is None else as_complex(call.pilots, "pilots")
            call = call._replace(initial=(H, G, torch.atleast_2d(pilots)))
        trials = super()._trials(call, of_known_rows(call.design, system))
        if call.prior_llr is not None:
            priors = self._bit_priors(call, system).to(trials.Y.real)
            trials = trials._replace(hints=trials.hints._replace(bit_priors=priors))
        return trials._replace(system=system, pilots=trials.pilots.repeat_interleave(system.I * system.K, 2))

    def _bit_priors(self, call: Call, s: System) -> Tensor:
        """`prior_llr` as a detector takes it, (trials, M_T, bits, slots, blocks)."""
        leading, ratios = call.Y.shape[:-4], as_complex(call.prior_llr, "prior_llr").real
        shape = (s.I, s.K, s.T - s.pilot_rows, s.M_T, Constellation(self.modulation).bits)
        if ratios.shape[-5:] != shape and ratios.shape[-1:] == (math.prod(shape),):
            ratios = ratios.unflatten(-1, shape)
        if ratios.shape[-5:] != shape or not is_real(call.prior_llr):
            raise BdrisError(
                f"prior_llr is {tuple(ratios.shape)}; give real numbers, one for each data bit of {self.modulation}, "
                f"as {(*leading, *shape)} or {(*leading, math.prod(shape))}."
            )
        if self.checks and readable(ratios) and ratios.isnan().any():
            raise BdrisError("prior_llr holds NaN. Give zero for a bit of which nothing is known.")
        ratios = per_trial(ratios.clamp(-LARGEST_PRIOR, LARGEST_PRIOR), "prior_llr", leading, 5)
        return ratios.permute(0, 4, 5, 3, 1, 2).flatten(4).contiguous()

    def _plan(self, system: Sizes, design: Design) -> Plan:
        check_modules(self.priors, self.updates, system)
        entries = 6 * system.entries + system.data_symbols * min(Constellation(self.modulation).order, 64) // 2
        if self._has_built_in_prior():  # which can make up for missing blocks
            entries += 4 * system.I * (system.N * max(system.M_R, system.M_T)) ** 2
        elif system.fewest_blocks > system.K:
            warn([IdentifiabilityWarning(too_few_blocks(system))])
        in_sweeps = detector_for(self.detector, self.modulation, system.M_T, last=False)
        at_last = detector_for(self.detector, self.modulation, system.M_T, last=True)
        known = of_known_rows(design, system)
        return Plan(
            partial(self._solve, known, in_sweeps),
            entries,
            Detected,
            converges=self._converges,
            operator=partial(block_symbol_operator, known),
            normalise=partial(at_unit_power, known),
            assess=partial(assessed, at_last, Constellation(self.modulation)),
        )

    def _solve(self, known: Sizes, detector: Detector, problem: Problem[Any], hints: Hints) -> Solution:
        """Fit the channels to the known rows, detect the data with those, and sweep."""
        options = self._options(problem)
        channels, offsets = self._start(known, problem, hints.initial)
        problem = problem._replace(fidelity=problem.fidelity._replace(of_known_rows=None), bit_priors=hints.bit_priors)
        solver = TuckerSolver(data_aided_schedule(options, problem, detector))
        if offsets is None:
            solution = self._loop.run(solver, problem, first_symbols(options, problem, detector, channels))
            return solution._replace(problem=problem)
        start = first_symbols(options, turned(problem, offsets), detector, channels)
        solution = self._loop.run(WithBlockOffsets(solver, offsets), problem, start)
        return solution._replace(problem=turned(problem, solution.state.offsets.nan_to_num(0, 0, 0)))

    def _start(self, known: Sizes, problem: Problem[Any], given: GivenStart | None) -> tuple[Factors, Tensor | None]:
        """The channels and any offsets: the caller's where those are usable, and else those of the known rows."""
        s = problem.system
        problem = problem._replace(
            fidelity=problem.fidelity.of_known_rows,
            pilots=problem.pilots[..., :: s.I * s.K],
            system=known,
            noise_var=problem.measured_noise,
        )
        fit = self._first_receiver._solve(problem, Hints())
        offsets = None
        if fit.problem is not None and fit.problem.offsets is not None:
            offsets = fit.problem.offsets * (known.T / s.T)  # that fit took the known rows for the whole block
            if given is not None:
                is_usable = energy(given.factors.G, 2) > 0
                offsets = first_offsets(problem, given).where(is_usable.unsqueeze(1), offsets)
        if given is None:
            return fit.factors, offsets
        return given_or(fit.factors._replace(X=problem.pilots), given, problem), offsets

    def _flagged(self, estimate: Estimate, trials: Trials) -> Estimate:
        assert isinstance(estimate, Detected)
        design, s = trials.prepared.design, trials.system
        assert isinstance(s, Sizes)
        ill_posed = beyond_range(estimate, design, s)
        if not self._has_built_in_prior():
            ill_posed = ill_posed | has_weak_start(estimate, design, of_known_rows(design, s))
        return replace(estimate, ill_posed=ill_posed)


def too_few_blocks(s: System) -> str:
    return (
        f"In K={s.K} blocks the known rows alone give fewer equations than the channels have unknowns. DataAided "
        f"starts from them, so trials can lock onto wrong symbols. Use at least K={s.fewest_blocks}, more pilot rows "
        "or priors on the channels."
    )
