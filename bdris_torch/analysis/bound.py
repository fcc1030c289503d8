"""The Cramér-Rao bound. It is computed from the true channels and symbols."""

import torch
from torch import Tensor

from bdris_torch.algebra import as_complex, conj, power
from bdris_torch.analysis.known_symbols import point_with_known_symbols
from bdris_torch.analysis.points import Point, has_symbols_of_blocks, point_at
from bdris_torch.errors import BdrisError
from bdris_torch.fidelity.gauss_newton import divided
from bdris_torch.fidelity.inputs import as_variance, per_trial
from bdris_torch.modes import readable
from bdris_torch.solves import inverse_factor, regular
from bdris_torch.system.design import Design, release
from bdris_torch.system.structure import has_groups, require_groups


def crb(
    H: Tensor,
    G: Tensor,
    X: Tensor,
    design: Design,
    noise_var: Tensor | float,
    *,
    pilot_rows: int = 1,
    groups: int | None = None,
) -> Tensor:
    """The least NMSE of an unbiased receiver: that of the cascade or, given `groups`, of the composite channel.

    It is differentiable, and is computed in double precision. A receiver that uses a prior, a ridge or the alphabet
    is biased and can do better.

    Args:
        H: the true channel, (..., M_R, N).
        G: the true channel, (..., I, N, M_T).
        X: the true symbols, (..., T, M_T), or (..., I, T, M_T) if they are fresh in each frame. New symbols in
            every block, (..., I, K, T, M_T), have only the bound with all of them known, so give pilot_rows=T.
        design: as a receiver is given it.
        noise_var: one number, or one for each trial.
        pilot_rows: how many rows of X the receiver knows.
        groups: as in `composite_nmse`.

    Returns:
        A ratio, not dB, for each trial. It is infinite where the data do not determine the channel.
    """
    if has_symbols_of_blocks(G, X, design):
        point = point_with_known_symbols(H, G, X, design, pilot_rows)
    else:
        point = point_at(H, G, X, design, pilot_rows)
    if groups is not None:
        _require_composite(design, groups)
    bound = torch.cat([_unit_noise_bound(part, groups) for part in point.chunks("The bound")])
    noise = per_trial(as_variance(noise_var).to(bound), "noise_var", point.leading, 0)
    scaled = torch.where(bound.isinf(), 0, bound) * noise / point.amplitude.square()
    return torch.where(bound.isinf(), torch.inf, scaled).reshape(point.leading).to(as_complex(H, "H").real.dtype)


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


def _unit_noise_bound(point: Point, groups: int | None) -> Tensor:
    """Trace of C·(JᴴJ)⁻¹·Cᴴ over the channel's energy, where C is the Jacobian of the cascade or the composite."""
    A, G, curvature = point.factors.A, point.factors.streams, point.gauss_newton_matrix()
    (trials, M_R, N), (I, M_T) = A.shape, G.shape[1:3]
    g_factor, whitened, u_factor, ok = curvature.eliminate()
    u_inverse = inverse_factor(u_factor)

    # Independent errors, one to a row: of G if A and X were known, and of A and X with what they drag along in G.
    own = inverse_factor(g_factor).reshape(trials, -1, N)
    dA = u_inverse[..., : M_R * N].unflatten(-1, (M_R, N))
    dG = -divided((u_inverse @ whitened).view(trials, -1, M_T * N), g_factor, upper=False).reshape(
        trials, -1, I * M_T, N
    )
    G = G.flatten(1, 2)
    if groups:
        (A, G), (dA, dG), (_, own) = (_released(point.design, *pair) for pair in ((A, G), (dA, dG), (own, own)))

    def by_group(x: Tensor) -> Tensor:
        return x.sum(-2).unflatten(-1, (groups or N, -1)).sum(-1)

    A_energy, G_energy = by_group(power(A)), by_group(power(G))
    mixed = (by_group(dA * conj(A).unsqueeze(1)) * by_group(conj(dG) * G.unsqueeze(1))).real.sum(1)
    in_G = by_group(power(dG)).sum(1) + by_group(power(own)) * (I if g_factor.ndim == 3 else 1)
    error = by_group(power(dA)).sum(1) * G_energy + in_G * A_energy + 2 * mixed

    ok = ok & regular(g_factor, curvature.gg).view(trials, -1).all(1) & regular(u_factor, curvature.uu)
    return torch.where(ok, error.sum(-1) / (A_energy * G_energy).sum(-1), torch.inf)


def _released(design: Design, A: Tensor, G: Tensor) -> tuple[Tensor, Tensor]:
    """H and G, both with the elements last, from what the receivers fit."""
    H, G = release(design, A, G.mT)
    return H, G.mT
