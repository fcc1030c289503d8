"""What new symbols in every block change at the boundary: the sizes, the operator, the scale, and what is reported."""

from typing import Any

import torch

from bdris_torch.algebra import energy, normalise
from bdris_torch.fidelity.block_link import BlockSymbolsWithDirectPath
from bdris_torch.fidelity.block_symbols import BlockSymbolOperator, BlockSymbols, BlockSymbolSizes, block_operator
from bdris_torch.fidelity.factors import Factors
from bdris_torch.fidelity.inputs import Sizes, sizes_for
from bdris_torch.fidelity.noise import most_noise
from bdris_torch.fidelity.operators import UnitOperator
from bdris_torch.fidelity.problem import Problem
from bdris_torch.receivers.boundary import Assessment, Scaled
from bdris_torch.receivers.link import at_power_of_surface, in_callers_units, link_operator
from bdris_torch.receivers.preparation import Prepared
from bdris_torch.shapes import Flags, Numbers, Signal
from bdris_torch.solvers.detection import channel_error, last_posterior, with_posterior
from bdris_torch.solvers.detectors import Detector
from bdris_torch.solvers.views import symbol_view
from bdris_torch.system.design import Design
from bdris_torch.system.dimensions import System
from bdris_torch.system.symbols import Constellation, serial_number


def block_symbol_sizes(design: Design, s: Sizes) -> Sizes:
    """These sizes, for a signal whose blocks all carry their own symbols."""
    return BlockSymbolSizes.of(design, T=s.T, **_all_but_T(s))


def of_known_rows(design: Design, s: Sizes) -> Sizes:
    """The sizes of the known rows as a signal of their own."""
    return sizes_for(design, T=s.pilot_rows, **_all_but_T(s))


def block_symbol_operator(known: Sizes, prepared: Prepared) -> UnitOperator:
    unit = link_operator(known, prepared)
    kind = BlockSymbolsWithDirectPath if known.direct else BlockSymbols
    return unit._replace(operator=BlockSymbolOperator(block_operator(prepared.design), kind, unit.operator, known.T))


def at_unit_power(known: Sizes, Y: Signal, operator: Any, s: Any) -> tuple[Signal, Numbers, Flags]:
    """Y with entries of power M_T·N. A direct path does not count, and only the known rows can tell its share."""
    Y, amplitude, usable = normalise(Y, s.M_T * s.N)
    if not known.direct:
        return Y, amplitude, usable
    _, share, _ = at_power_of_surface(Y[..., : known.T], operator.repeated, known)
    return Y / share.view(-1, 1, 1, 1, 1), amplitude * share, usable


def assessed(detector: Detector, alphabet: Constellation, chunk: Scaled, at: Factors, ok: Flags) -> Assessment:
    """Judge the fit, and detect the data once more with the final channels."""
    problem: Problem[Any] = chunk.problem
    s = problem.system
    by_row = energy(problem.fidelity.errors(at), 2)
    residual = by_row.sum(1)
    # The symbols' covariances are only so exact, and with them the residual.
    rounding = torch.finfo(residual.dtype).eps * problem.fidelity.energy
    noise = problem.noise(residual.maximum(rounding), s.unknowns).larger
    misfit = (residual > chunk.limit + 30 * rounding) | _is_locked(by_row[:, : s.pilot_rows].sum(1), at, noise, s)

    posterior = last_posterior(problem, detector, at, noise)
    data = symbol_view(problem).show(with_posterior(at.X, posterior))[:, s.pilot_rows :]
    X = torch.cat([chunk.pilots, data], dim=1).where(ok.view(-1, 1, 1), 0)
    ratios = posterior.ratios()
    if problem.bit_priors is not None:
        ratios = ratios - problem.bit_priors
    ratios = ratios.unflatten(4, (s.I, s.K)).permute(0, 4, 5, 3, 1, 2)

    further = {
        "llr": ratios.where(ok.view(-1, 1, 1, 1, 1, 1), 0),
        "alphabet": torch.full_like(ok, serial_number(alphabet), dtype=torch.int64),
    }
    if problem.offsets is not None:
        further["offsets"] = problem.offsets.where(ok.unsqueeze(1), 0)
    if isinstance(problem.fidelity, BlockSymbolsWithDirectPath):
        D = problem.fidelity.direct_channel(at).where(ok.view(-1, 1, 1, 1), 0)
        further["D"] = in_callers_units(D, chunk)
    return Assessment(X, residual, misfit, further)


def _is_locked(of_known_rows: Numbers, at: Factors, noise: Numbers, s: System) -> Flags:
    """Whether the known rows leave more residual energy than the noise that the whole signal implies.

    A stream that is turned by a symmetry of the alphabet, or exchanged with another, fits the data as well as the truth
    does. Only the known rows tell.
    """
    values = s.I * s.K * s.M_R * s.pilot_rows
    return of_known_rows > noise * (1 + channel_error(at.X, s)) * most_noise(values)


def _all_but_T(s: Sizes) -> dict[str, Any]:
    return {"M_R": s.M_R, "I": s.I, "pilot_rows": s.pilot_rows, "direct": s.direct, "offsets": s.offsets}
