"""The Cramér-Rao bound. It is computed from the true channels and symbols."""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from bdris_torch.algebra import as_complex
from bdris_torch.analysis.error_measure import ErrorMeasure, Errors, Measure
from bdris_torch.analysis.known_symbols import KnownSymbols, point_with_known_symbols
from bdris_torch.analysis.offset_errors import offset_errors
from bdris_torch.analysis.points import Point, has_symbols_of_blocks, point_at
from bdris_torch.analysis.probed_bound import Probed, probed_bounds
from bdris_torch.errors import BdrisError, BdrisWarning
from bdris_torch.fidelity.gauss_newton import divided, gauss_newton_entries
from bdris_torch.fidelity.inputs import as_variance, is_shared, per_trial
from bdris_torch.fidelity.jacobian import Jacobian
from bdris_torch.fidelity.matrix_free import MatrixFreeOperator
from bdris_torch.fidelity.operators import matrix_free_operator_of
from bdris_torch.modes import eager, readable
from bdris_torch.solves import inverse_factor, regular
from bdris_torch.system.design import Design, as_scattering
from bdris_torch.system.dimensions import MAX_ENTRIES, System
from bdris_torch.system.structure import has_groups, require_groups
from bdris_torch.system.users import require_users

QUICK = 2.5e9
"""The exact bound is always taken if it needs fewer multiplications than this, which take about a second."""
STEP_OVERHEAD = 4_000_000
"""The calls into torch of one step of an estimate take as long as so many multiplications."""
FEWEST_STEPS = 100
"""So many steps of conjugate gradients are usual for an estimate. It is not tried if the exact bound is quicker."""
MOST_STEPS = 2000
"""An estimate ends after so many steps if the exact bound is too large to take its place."""


def crb(
    H: Tensor,
    G: Tensor,
    X: Tensor,
    design: Design,
    noise_var: Tensor | float,
    *,
    pilot_rows: int = 1,
    groups: int | None = None,
    D: Tensor | None = None,
    offsets: Tensor | None = None,
    users: int | None = None,
) -> Tensor:
    """The least NMSE of an unbiased receiver: that of the cascade or, given `groups`, of the composite channel.

    It is differentiable, and is computed in double precision. A receiver that uses a prior, a ridge or the alphabet
    is biased and can do better.

    On a large link, from about 2,000 unknowns on, it is an estimate. Its standard error is below 0.02 dB in each
    trial, or 0.05 dB for one of several users. It comes from a few fixed random probes, so it is the same in every
    call and draws from no generator of yours. Where the estimate settles too slowly, the exact bound takes its place.
    If that would not fit in memory, a warning gives the standard error that was reached, or an error says that there
    is no estimate. Gradients, and new symbols in every block, always take the exact bound.

    Args:
        H: the true channel, (..., M_R, N).
        G: the true channel, (..., I, N, M_T).
        X: the true symbols, (..., T, M_T), or (..., I, T, M_T) if they are fresh in each frame. New symbols in
            every block, (..., I, K, T, M_T), have only the bound with all of them known, so give pilot_rows=T.
        design: as a receiver is given it.
        noise_var: one number, or one for each trial.
        pilot_rows: how many rows of X the receiver knows.
        groups: as in `composite_nmse`.
        D: the true direct path, (..., I, M_R, M_T), for the bound of a receiver that has to estimate it too.
        offsets: likewise the true frequency offsets in radians a slot, (..., M_T). Zeros stand for a link that has
            none, if the receiver estimates them all the same.
        users: give each of so many users' bound, on a last axis.

    Returns:
        A ratio, not dB, for each trial. It is infinite where the data do not determine the channel.
    """
    return bounds(H, G, X, design, noise_var, [Measure(groups, users)], pilot_rows, D, offsets)[0]


def bounds(
    H: Tensor,
    G: Tensor,
    X: Tensor,
    design: Design,
    noise_var: Tensor | float,
    measures: Sequence[Measure],
    pilot_rows: int = 1,
    D: Tensor | None = None,
    offsets: Tensor | None = None,
) -> list[Tensor]:
    """`crb` for several measures at once, which share nearly all of the work."""
    if has_symbols_of_blocks(G, X, design):
        point = point_with_known_symbols(H, G, X, design, pilot_rows, D, offsets)
    else:
        point = point_at(H, G, X, design, pilot_rows, D, offsets)
    for groups, users in measures:
        if groups is not None:
            _require_composite(design, groups)
        if users is not None:
            require_users(design.M_T, users)
    noise = as_variance(noise_var).to(point.amplitude)
    noise = per_trial(noise, "noise_var", point.leading, 0) / point.amplitude.square()

    parts = _estimated(point, measures) if _is_worth_estimating(point) else _exact(point, measures)
    results = []
    for measure, at_unit_noise in zip(measures, zip(*parts, strict=True), strict=True):
        bound = torch.cat(at_unit_noise).where(point.usable.unsqueeze(1), torch.inf)
        scaled = torch.where(bound.isinf(), 0, bound) * noise.unsqueeze(1)
        shape = point.leading if measure.users is None else (*point.leading, measure.users)
        scaled = torch.where(bound.isinf(), torch.inf, scaled).reshape(shape)
        results.append(scaled.to(as_complex(H, "H").real.dtype))
    return results


def determines_composite(design: Design, groups: int) -> bool:
    """Whether the scales that the design leaves free all cancel in the composite channel of so many groups."""
    own = design.groups
    return own > 0 and groups % own == 0 and (not readable(design.S) or has_groups(design.S, own))


def _require_composite(design: Design, groups: int) -> None:
    require_groups(design.N, groups)
    if not determines_composite(design, groups):
        raise BdrisError(
            f"This design leaves {design.groups} scales of H and G open, so it does not determine the composite "
            f"channel of {groups} group(s). Leave out groups to bound the cascade, or use a calibrated design."
        )


def _is_worth_estimating(point: Point) -> bool:
    """Whether an estimate is possible, and likely to be quicker than the exact bound."""
    s = _reduced_sizes(point)
    if isinstance(point, KnownSymbols) or (_exact_fits(s) and _steps_like_exact(point) < FEWEST_STEPS):
        return False
    if point.design.cal_blocks and s.K * s.N**2 > MAX_ENTRIES // 4:  # the estimate takes such a design in full
        return False
    values = [x for x in (*point.factors, point.D) if x is not None]
    if torch.is_grad_enabled() and (point.design.requires_grad or any(x.requires_grad for x in values)):
        return False
    return eager() and readable(point.factors.A)


def _reduced_sizes(point: Point) -> System:
    """With only the rows of X that the point has kept."""
    return replace(point.system, T=point.factors.X.shape[1])


def _exact_fits(s: System) -> bool:
    return gauss_newton_entries(s) <= MAX_ENTRIES // 4


def _steps_like_exact(point: Point) -> int:
    """How many steps of an estimate take about as long as the exact bound, or zero if that is `QUICK`."""
    s = _reduced_sizes(point)
    u, columns = s.M_R * s.N + s.data_symbols, s.M_T * s.N
    exact = u**2 * (u + s.I * columns) + columns**2 * (columns + 2 * u * s.I)
    if exact < QUICK:
        return 0
    return exact // (4 * s.I * s.K * s.M_R * columns + STEP_OVERHEAD)


def _estimated(point: Point, measures: Sequence[Measure]) -> Iterator[list[Tensor]]:
    """The bounds at unit noise of one trial after another, each (1, users)."""
    fits = _exact_fits(_reduced_sizes(point))
    shared = _operator(point.design) if is_shared(point.design) else None
    unsettled = []
    for index in range(len(point.amplitude)):
        trial = point.part(slice(index, index + 1))
        jacobian = Jacobian(shared or _operator(trial.design), trial.factors, trial.D, trial.system)
        at_trial = [ErrorMeasure(measure, trial.factors, trial.design) for measure in measures]
        if fits:
            quick = _if_settled_within(jacobian, at_trial, _steps_like_exact(point))
            yield _unit_noise_bounds(trial, measures) if quick is None else quick.bounds
            continue
        estimate = _best_estimate(jacobian, at_trial)
        if not estimate.is_settled:
            unsettled.append(estimate.error_db)
        yield estimate.bounds
    if unsettled:
        message = (
            f"The bound of {len(unsettled)} trial(s) is an estimate with a standard error of up to "
            f"{max(unsettled):.2g} dB. The data determine some of their unknowns poorly, as with few blocks."
        )
        warnings.warn(message, BdrisWarning, stacklevel=4)


def _if_settled_within(jacobian: Jacobian, measures: Sequence[ErrorMeasure], steps: int) -> Probed | None:
    """The estimate, or None as soon as it is clear that it needs more than so many steps."""
    for estimate in probed_bounds(jacobian, measures, steps):
        if estimate.is_settled:
            return estimate
        if estimate.steps_needed > steps:
            break
    return None


def _best_estimate(jacobian: Jacobian, measures: Sequence[ErrorMeasure]) -> Probed:
    """The first estimate that is settled, or else the last that `MOST_STEPS` allow."""
    estimate = None
    for estimate in probed_bounds(jacobian, measures, MOST_STEPS):
        if estimate.is_settled:
            break
    if estimate is None:
        raise BdrisError(
            f"The bound of this link is too large to compute exactly, and its estimate has not converged in "
            f"{MOST_STEPS} steps. The data determine the channels barely or not at all. Use more blocks or more "
            "pilot rows, or do without the bound."
        )
    return estimate


def _operator(design: Design) -> MatrixFreeOperator:
    operator = matrix_free_operator_of(as_scattering(design) if design.cal_blocks else design).operator
    assert isinstance(operator, MatrixFreeOperator)
    return operator


def _exact(point: Point, measures: Sequence[Measure]) -> Iterator[list[Tensor]]:
    """The bounds at unit noise of one run of trials after another, each (trials, users)."""
    for part in point.chunks("The bound"):
        yield _unit_noise_bounds(part, measures)


def _unit_noise_bounds(point: Point, measures: Sequence[Measure]) -> list[Tensor]:
    """The covariance (JᴴJ)⁻¹ is held as independent errors, one to a row, and each bound is the sum of their costs."""
    trials, I, M_T, N = point.factors.streams.shape
    M_R = point.factors.A.shape[1]
    matrix = point.gauss_newton_matrix()
    factorised = matrix.eliminate()
    g_factor, whitened, u_factor, ok = factorised
    ok = ok & regular(g_factor, matrix.gg).view(trials, -1).all(1) & regular(u_factor, matrix.uu)

    # The errors of A and X, with what they drag along in G.
    du = inverse_factor(u_factor)
    dG = -divided((du @ whitened).view(trials, -1, M_T * N), g_factor, upper=False).reshape(trials, -1, I, M_T * N)
    if point.system.offsets:
        more_du, more_dG, determined = offset_errors(point, factorised)
        du, dG, ok = torch.cat([du, more_du], dim=1), torch.cat([dG, more_dG], dim=1), ok & determined
    errors = Errors(du[..., : M_R * N].unflatten(-1, (M_R, N)), dG.unflatten(3, (M_T, N)))
    # The errors that G would have even if A and X were known. Frames that share a factor have the same.
    own = inverse_factor(g_factor).reshape(trials, 1, -1, M_T, N)
    frames_alike = I if g_factor.ndim == 3 else 1

    results = []
    for measure in measures:
        cost = ErrorMeasure(measure, point.factors, point.design)
        bound = cost.of(errors).sum((1, 3)) + frames_alike * cost.of_G_alone(own).sum((1, 3))
        results.append(torch.where(ok.unsqueeze(1), bound, torch.inf))
    return results
