"""Alternating least squares whose steps can learn. Untrained, they are the classical steps exactly."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from bdris_torch.algebra import positive, power
from bdris_torch.errors import BdrisError, require_number, unknown
from bdris_torch.fits.normal import Inexact
from bdris_torch.receivers.inputs import Factors
from bdris_torch.receivers.iterative import Iterative
from bdris_torch.solvers.problem import Noise, Problem
from bdris_torch.solvers.schedule import LEARNABLE
from bdris_torch.solvers.start import first_guess, pin, reference
from bdris_torch.system.randomness import Random
from bdris_torch.system.symbols import Constellation

_Pair = tuple[Tensor, Tensor]


class Alternating(Iterative):
    """Base of `Tucker` and `Pakron`. Each factor x in turn is updated as

        x ← x + step·(x̂ − x) + momentum·(its previous move),

    where x̂ minimises the residual energy plus ridge·σ²·‖x‖². Classically step = 1 and the others are zero.
    A learned ridge has a second term for the misfit, the residual in excess of the noise, so that it can hold
    back a trial that is still far from its answer.

    Args:
        start: "power", deterministic power iterations, or "random", the paper's. The random start is one
            fixed draw, so that a result does not depend on its batch.
        ridge: on the channels, in units of the noise variance; 1 is a white Gaussian prior.
        exact: solve every step exactly, as the paper does. Otherwise a run to convergence with K ≥ M_T·N
            takes over-relaxed conjugate-gradient steps in its first sweeps. Fixed-depth runs are always exact.
        learn: any of "step", "ridge", "momentum", "decisions" (symbols move towards their soft decisions) and
            "start" (the power iterations see Y with part of Ψ's crosstalk removed).
        shared: one set of learned values for all layers, in place of one for each.
        modulation: the alphabet, which only "decisions" uses.
        **loop: `layers`, `tol`, `max_sweeps`, `backward_layers` and `memory_mb`; see `Iterative`.
    """

    _factors: tuple[str, ...]
    _cg_steps: int
    _inexact_sweeps: int

    def __init__(
        self,
        *,
        start: str = "power",
        ridge: float = 0.0,
        exact: bool = False,
        learn: Sequence[str] = (),
        shared: bool = False,
        modulation: str = "64psk",
        **loop: Any,
    ) -> None:
        super().__init__(**loop)
        learn = [learn] if isinstance(learn, str) else list(learn)
        if start not in ("power", "random"):
            raise unknown("start", start, ("power", "random"))
        require_number("ridge", ridge, 0, 1e6)
        for name in set(learn) - set(LEARNABLE):
            raise unknown("quantity to learn", name, LEARNABLE)
        if learn and not (shared or self.layers):
            raise BdrisError("Learning one value for each layer needs a depth. Give layers, or shared=True.")
        if "start" in learn and start == "random":
            raise BdrisError("A random start has nothing to learn. Use start=power, or drop start from learn.")
        self.start, self.ridge, self.exact, self.shared, self.modulation = start, ridge, exact, shared, modulation
        self._constellation = Constellation(modulation)
        self._uses_noise = ridge > 0 or "ridge" in learn or "decisions" in learn
        self.learn = tuple(name for name in LEARNABLE if name in learn)
        rows = 1 if shared else self.layers or 1
        shapes = {"ridge": (rows, 4), "decisions": (rows, 2), "start": (1, 1)}
        # Each entry is an offset from the classical value: a row for each layer, and a column for each factor.
        # The ridge has two for each channel (on the noise, on the misfit), and decisions a weight and a temperature.
        self.learned = nn.ParameterDict(
            {name: nn.Parameter(torch.zeros(shapes.get(name, (rows, len(self._factors))))) for name in self.learn}
        )

    def _first_factors(self, problem: Problem) -> Factors:
        if "start" in self.learn:
            return first_guess(problem, _mirrored(self._offset("start", 0, problem.energy).sinh()))
        if self.start == "power" or problem.initial is not None:
            return first_guess(problem)
        run, s = problem.blocks[0], problem.system
        random, trials = Random("start", dtype=run.Z.dtype), len(run.Z)
        X, G = (
            random.normal(*shape).to(run.Z.device).expand(trials, -1, -1)
            for shape in ((s.T, s.M_T), (s.I, s.M_T * s.N))
        )
        return pin(Factors(run.Z.new_zeros(trials, s.M_R, s.N), X, G), problem.pilots)

    def _inexact(self, problem: Problem, index: int) -> Inexact | None:
        """How to cut this sweep's steps short, or None for exact ones.

        Inexact steps suit a well-conditioned problem, and one that is still running after `_inexact_sweeps`
        is not. Stretching makes up for the coupling between the factors, which grows with Ψ's crosstalk.
        """
        s = problem.system
        if self.exact or self.layers is not None or s.K < s.M_T * s.N or index >= self._inexact_sweeps:
            return None
        return Inexact(self._cg_steps, 0.2 if index else 0, problem.blocks[0].crosstalk)

    def _offset(self, name: str, index: int, like: Tensor) -> Tensor:
        values = self.learned[name]
        return values[min(index, len(values) - 1)].to(like.device, like.real.dtype)

    def _ridge(self, problem: Problem, noise: Noise, factor: str, index: int) -> Tensor | None:
        if "ridge" not in self.learn:
            return self.ridge * problem.ridge(noise.variance) if self.ridge else None
        # sinh reaches large weights in few steps.
        on_noise, on_misfit = self._offset("ridge", index, noise.variance).view(2, 2)[int(factor == "G")].sinh()
        misfit = (noise.implied - noise.variance).clamp_min(0)[:, None, None]
        return _mirrored(self.ridge + on_noise) * problem.ridge(noise.variance) + _mirrored(on_misfit) * misfit

    @torch.no_grad()
    def _penalty_gain(self, problem: Problem, noise: Noise, before: _Pair, after: _Pair) -> Tensor:
        """The fall in the ridge's penalty, taken at the best split of each column's scale between its factors.

        Along a flat valley it is the penalty that falls while the residual stands still.
        """
        old, new = ((power(left).sum(1).sqrt() * power(right).sum(1).sqrt()).sum(-1) for left, right in (before, after))
        return 2 * self.ridge * problem.ridge(noise.variance).flatten() * (old - new)

    def _move(self, correction: Tensor, previous: Tensor | None, factor: str, index: int) -> Tensor:
        column = self._factors.index(factor)
        if "step" in self.learn:
            correction = correction * (1 + self._offset("step", index, correction)[column])
        if previous is not None:
            correction = correction + previous * self._offset("momentum", index, correction)[column]
        return correction

    def _at_rest(self, *factors: Tensor) -> tuple[Tensor | None, ...]:
        """The previous moves before the first sweep; None where no momentum needs them."""
        return tuple(torch.zeros_like(x) if "momentum" in self.learn else None for x in factors)

    def _towards_decisions(self, X: Tensor, gain: Tensor, noise: Noise, pilots: Tensor, index: int) -> Tensor:
        """The move of X towards its soft decisions. An entry of X has the noise variance over `gain`."""
        weight, log_temperature = self._offset("decisions", index, X)
        scale, rows = reference(X, pilots), pilots.shape[1]
        variance = torch.maximum(*noise)[:, None, None] / (positive(gain) * power(scale))
        variance = variance * (1 + 1 / power(pilots).sum(1, keepdim=True))
        floor = torch.finfo(variance.dtype).eps
        soft = self._constellation.soft_decide(X[:, rows:] / scale, variance * log_temperature.exp() + floor)
        return weight * torch.nn.functional.pad(soft * scale - X[:, rows:], (0, 0, rows, 0))


def _mirrored(weight: Tensor) -> Tensor:
    """|weight|, but with a slope at zero, so that a weight can learn its way up from there."""
    return torch.where(weight < 0, -weight, weight)
