"""Learn a surface's coupling from captures alone. No truth is used."""

import math
import warnings
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from bdris_torch.algebra import as_complex, energy, normalise, pairs
from bdris_torch.errors import BdrisError, BdrisWarning, require_count
from bdris_torch.fidelity.inputs import flat, per_trial, sizes_of, trials_of
from bdris_torch.receivers.estimate import Estimate
from bdris_torch.receivers.tucker import Tucker
from bdris_torch.system.design import Design
from bdris_torch.system.designs import known_symbols
from bdris_torch.system.hardware import Hardware
from bdris_torch.system.randomness import Random
from bdris_torch.system.signal import Transmission, links

FIRST_NORM = 0.05
"""Without any coupling each capture leaves its groups' phases open, and their gradients cancel."""
FIRST_SWEEPS, LATER_SWEEPS, ROUNDS = 12, 4, 2


def learn_hardware(
    Y: Tensor,
    design: Design,
    pilots: Tensor | None = None,
    *,
    amplitude_loss: bool = False,
    steps: int = 100,
    direct: bool = False,
    offsets: bool = False,
) -> Hardware:
    """The coupling that best explains some captures of one surface. Give a receiver `hardware.apply(design)`.

    Each step fits the channels and symbols of every capture with `Tucker`, and moves the coupling matrix along the
    gradient of the mean logarithm of the residuals. That is the likelihood if each capture has a noise level of
    its own. The captures need no known channels, and may all differ in their channels and symbols.

    The matrix is symmetric if the design is reciprocal. It is determined up to the scales that the design leaves
    open, so one learned with S·diag(p) holds for other phases under the same S, and not for other matrices.

    Args:
        Y: the captures, (..., I, K, M_R, T). Those that are zero or not finite are left out.
        design: what the surface was set to.
        pilots: the known first rows of X, as for a receiver.
        amplitude_loss: learn the amplitude law too.
        steps: the most steps of L-BFGS. It usually stops after about twenty.
        direct, offsets: as for `Tucker`. Every capture has a direct path and offsets of its own.
    """
    require_count("steps", steps, low=ROUNDS)
    with torch.inference_mode(False), torch.enable_grad():
        captures = _Captures.of(as_complex(Y, "Y").detach().clone(), design, pilots, direct, offsets)
        model = _Learnable(captures.design, amplitude_loss)
        for _ in range(ROUNDS):  # a fresh start recovers the captures that the wrong coupling had lost
            settled = _descend(model, captures, steps // ROUNDS)
    hardware = model()
    C = hardware.coupling_for(captures.design.S).detach()
    loss = float(torch.as_tensor(hardware.amplitude_loss).detach())
    if not (C.isfinite().all() and torch.linalg.matrix_norm(C, 2) < 1):
        raise BdrisError(
            "No passive coupling explains these captures. Check the design and the axes of Y with `bdris estimate`, "
            "or give more captures."
        )
    if not settled:
        warnings.warn(f"The coupling was still moving after {steps} steps. Raise steps.", BdrisWarning, stacklevel=2)
    return Hardware(C, min(max(loss, 0.0), 1.0))


@dataclass(frozen=True)
class _Captures:
    """The usable captures on one axis, at unit power."""

    Y: Tensor
    design: Design
    pilots: Tensor
    direct: bool
    offsets: bool

    @staticmethod
    def of(Y: Tensor, design: Design, pilots: Tensor | None, direct: bool, offsets: bool) -> "_Captures":
        s, leading = sizes_of(Y, design, pilots), Y.shape[:-4]
        Y, _, usable = normalise(Y.reshape(-1, *Y.shape[-4:]))
        known = known_symbols(s) if pilots is None else torch.atleast_2d(as_complex(pilots, "pilots"))
        # Slots beyond the M_T that the symbols span hold only noise.
        fewest = s.fewest_blocks + direct  # a direct path has as many unknowns as one block has equations
        spare = (s.K - fewest) * s.I * s.M_R * min(s.T, s.M_T)
        if spare <= 0:
            raise BdrisError(f"K={s.K} blocks leave no equations over for the coupling. Use more than {fewest}.")
        count = int(usable.sum())
        if count * spare < 2 * s.N**2:
            raise BdrisError(
                f"{count} usable capture(s) are too few for the coupling of N={s.N} elements. Give at least "
                f"{math.ceil(2 * s.N**2 / spare)}, and better ten times as many."
            )
        with torch.no_grad():
            design = trials_of(flat(design.to(Y, copy=True), leading), usable)
        return _Captures(Y[usable], design, per_trial(known.to(Y), "pilots", leading, 2)[usable], direct, offsets)

    def fit(self, told: Design, earlier: Estimate | None) -> Estimate:
        receiver = Tucker(layers=LATER_SWEEPS if earlier else FIRST_SWEEPS, direct=self.direct, offsets=self.offsets)
        with torch.no_grad():
            return receiver(self.Y, told, self.pilots, initial=earlier)

    def misfit(self, told: Design, fit: Estimate) -> Tensor:
        """At a least-squares fit, the gradient needs no derivative of the channels."""
        channels = links(fit.H, fit.G, told)
        if fit.D is not None:
            channels = channels + fit.D.unsqueeze(2)
        fitted = Transmission(fit.X, fit.offsets).through(channels, told.W)
        residual = energy(self.Y - fitted, 4) / self.Y[0].numel()
        return (residual + 100 * torch.finfo(residual.dtype).eps).log().mean()


class _Learnable(nn.Module):
    def __init__(self, design: Design, amplitude_loss: bool) -> None:
        super().__init__()
        Theta, N = design.scattering, design.N
        self.reciprocal = bool((Theta - Theta.mT).abs().max() < 1e-4 * Theta.abs().max())
        first = Random(0, "coupling", dtype=Theta.dtype).normal(N, N) * FIRST_NORM / math.sqrt(2 * N)
        self.coupling = nn.Parameter(pairs(first).to(Theta.device))
        self.amplitude_loss = nn.Parameter(self.coupling.new_zeros(())) if amplitude_loss else 0.0

    def forward(self) -> Hardware:
        C = torch.view_as_complex(self.coupling)
        return Hardware((C + C.mT) / 2 if self.reciprocal else C, self.amplitude_loss)


def _descend(model: _Learnable, captures: _Captures, steps: int) -> bool:
    """Run L-BFGS, each fit going on from the best so far. Returns whether it stopped by itself."""
    optimiser = torch.optim.LBFGS(
        model.parameters(), max_iter=steps, max_eval=3 * steps, tolerance_change=1e-5, line_search_fn="strong_wolfe"
    )
    lowest, best = math.inf, None

    def misfit() -> float:
        nonlocal lowest, best
        optimiser.zero_grad()
        told = model().apply(captures.design)
        fit = captures.fit(told, best)
        loss = captures.misfit(told, fit)
        loss.backward()
        value = float(loss.detach())
        if value < lowest:
            lowest, best = value, fit
        return value

    optimiser.step(misfit)
    return optimiser.state[model.coupling]["n_iter"] < steps
