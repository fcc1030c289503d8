"""The Cramér-Rao bound. It is computed from the true channels and symbols."""

import torch
from torch import Tensor

from bdris_torch.algebra import as_complex, conj, power
from bdris_torch.analysis.known_symbols import point_with_known_symbols
from bdris_torch.analysis.offset_errors import offset_errors
from bdris_torch.analysis.points import Point, has_symbols_of_blocks, point_at
from bdris_torch.errors import BdrisError
from bdris_torch.fidelity.gauss_newton import divided
from bdris_torch.fidelity.inputs import as_variance, per_trial
from bdris_torch.modes import readable
from bdris_torch.solves import inverse_factor, regular
from bdris_torch.system.design import Design, release
from bdris_torch.system.structure import has_groups, require_groups
from bdris_torch.system.users import require_users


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
    if has_symbols_of_blocks(G, X, design):
        point = point_with_known_symbols(H, G, X, design, pilot_rows, D, offsets)
    else:
        point = point_at(H, G, X, design, pilot_rows, D, offsets)
    if groups is not None:
        _require_composite(design, groups)
    require_users(design.M_T, users or 1)
    bound = torch.cat([_unit_noise_bound(part, groups, users or 1) for part in point.chunks("The bound")])
    noise = per_trial(as_variance(noise_var).to(bound), "noise_var", point.leading, 0) / point.amplitude.square()
    scaled = torch.where(bound.isinf(), 0, bound) * noise.unsqueeze(1)
    shape = point.leading if users is None else (*point.leading, users)
    return torch.where(bound.isinf(), torch.inf, scaled).reshape(shape).to(as_complex(H, "H").real.dtype)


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


def _unit_noise_bound(point: Point, groups: int | None, users: int) -> Tensor:
    """tr(C·(JᴴJ)⁻¹·Cᴴ) over the channel's energy, (trials, users). C is the Jacobian of the cascade or the composite.

    The covariance (JᴴJ)⁻¹ is held as independent errors, one to a row. An error (dA, dG) changes the product of a
    group's A and G by dA·G + A·dG, whose energy is ‖dA‖²·‖G‖² + ‖A‖²·‖dG‖² + 2·Re ⟨dA, A⟩·⟨G, dG⟩.
    """
    A, G = point.factors.A, point.factors.streams
    trials, I, M_T, N = G.shape
    M_R = A.shape[1]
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
    dA, dG = du[..., : M_R * N].unflatten(-1, (M_R, N)), dG.unflatten(3, (M_T, N))
    # The errors that G would have even if A and X were known. Frames that share a factor have the same.
    own = inverse_factor(g_factor).reshape(trials, -1, M_T, N)
    frames_alike = I if g_factor.ndim == 3 else 1
    if groups:
        A, G = _released(point.design, A, G)
        dA, dG = _released(point.design, dA, dG)
        _, own = _released(point.design, own, own)

    def of_A(x: Tensor) -> Tensor:
        """Summed over the antennas and within each group, (..., 1, groups)."""
        return x.sum(-2, keepdim=True).unflatten(-1, (groups or N, -1)).sum(-1)

    def of_G(x: Tensor) -> Tensor:
        """Summed over the frames and within each user and each group, (..., users, groups)."""
        return x.sum(-3).unflatten(-2, (users, -1)).sum(-2).unflatten(-1, (groups or N, -1)).sum(-1)

    A_energy, G_energy = of_A(power(A)), of_G(power(G))
    in_A = of_A(power(dA)).sum(1)
    in_G = of_G(power(dG)).sum(1) + frames_alike * of_G(power(own))
    in_both = (of_A(dA * conj(A).unsqueeze(1)) * of_G(conj(dG) * G.unsqueeze(1))).real.sum(1)
    error = in_A * G_energy + A_energy * in_G + 2 * in_both
    return torch.where(ok.unsqueeze(1), error.sum(-1) / (A_energy * G_energy).sum(-1), torch.inf)


def _released(design: Design, A: Tensor, G: Tensor) -> tuple[Tensor, Tensor]:
    """H and G, both with the elements last, from what the receivers fit."""
    H, G = release(design, A, G.mT)
    return H, G.mT
