"""Priors on X and on the cascade within PAKRON's first stage, which holds neither of them."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from bdris_torch.algebra import conj, energy, leading_vector, positive, power
from bdris_torch.fidelity.equations import NormalEquations
from bdris_torch.fidelity.factors import reference
from bdris_torch.fidelity.parafac import omega_by_stream
from bdris_torch.solvers.denoisers import correction_at_unit_power
from bdris_torch.solvers.sweep import Context, Update, Updater
from bdris_torch.solvers.symbols import SymbolPrior


@dataclass(frozen=True)
class StructuredOmega:
    """Read symbols and a cascade from the Ω of the inner rule, correct them, and put the corrections back into Ω.

    The columns of Ω that belong to stream m, weighted so that their errors are white, are nearly x[m] ⊗ paths[m]. A
    correction δx of the symbols changes them by δx ⊗ paths, and one of the cascade by x ⊗ δpaths.
    """

    inner: Updater
    symbol_prior: SymbolPrior
    cascade_net: nn.Module | None

    def __call__(self, equations: NormalEquations, context: Context, state: Any) -> Update:
        update = self.inner(equations, context, state)
        s, pilots = context.problem.system, context.problem.pilots
        weights = positive(equations.matrix.diagonal).sqrt()
        streams = omega_by_stream(update.value * weights, s).flatten(3)  # (trials, M_T, T, M_R·N)
        x = leading_vector(streams, 2, torch.nn.functional.pad(pilots.mT, (0, s.T - s.pilot_rows)))
        paths = conj(x).unsqueeze(2) @ streams  # (trials, M_T, 1, M_R·N)

        of_symbols = self.symbol_prior.correction(x.mT, energy(paths).mT, context)
        correction = of_symbols.mT.unsqueeze(-1) * paths
        if self.cascade_net is not None:
            G = (state.G / weights).view(-1, s.I, s.M_T, s.N).mT.unsqueeze(2)
            gains = G * reference(x.mT, pilots)[:, None, None]
            correction = correction + x.unsqueeze(-1) * _of_paths(self.cascade_net, paths, gains, context)

        correction = correction.unflatten(-1, (s.M_R, s.N)).permute(0, 2, 3, 1, 4).reshape(update.change.shape)
        return update.with_change(update.change + correction / weights)


def _of_paths(net: nn.Module, paths: Tensor, gains: Tensor, context: Context) -> Tensor:
    """The correction of the paths that comes nearest to the network's correction of the cascade, paths·gains.

    The gains, (trials, I, 1, N, M_T), hold G and the scale of the symbols.
    """
    s = context.problem.system
    cascade = paths.view(-1, 1, s.M_T, s.M_R, s.N).movedim(2, -1) * gains
    variance = (power(gains) * context.noise.larger.view(-1, 1, 1, 1, 1)).expand(cascade.shape)
    of_cascade = correction_at_unit_power(net, "cascade", cascade, variance, context.problem.precision)
    of_paths = (of_cascade * conj(gains)).sum(1) / positive(power(gains).sum(1))
    return of_paths.movedim(-1, 1).reshape(paths.shape)
