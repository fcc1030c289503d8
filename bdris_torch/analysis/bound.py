"""The Cramér-Rao bound. It is computed from the true channels and symbols."""

import torch
from torch import Tensor

from bdris_torch.algebra import as_complex, conj, inverse_factor, power, regular
from bdris_torch.analysis.points import Point, point_at
from bdris_torch.fits.inputs import as_variance, per_trial
from bdris_torch.system.design import Design


def crb(H: Tensor, G: Tensor, X: Tensor, design: Design, noise_var: Tensor | float, *, pilot_rows: int = 1) -> Tensor:
    """The least cascade NMSE of an unbiased receiver that knows the first `pilot_rows` rows of X.

    H is (..., M_R, N), G (..., I, N, M_T) and X (..., T, M_T). The result is a ratio, not dB, one for each
    trial, and infinite where the data do not determine the cascade. It is differentiable, and is computed in
    double precision. A receiver that uses a prior, a ridge or the alphabet is biased and can do better.
    """
    point = point_at(H, G, X, design, pilot_rows)
    bound = torch.cat([_unit_noise_bound(part) for part in point.chunks("The bound")])
    noise = per_trial(as_variance(noise_var).to(bound), "noise_var", point.leading, 0)
    scaled = torch.where(bound.isinf(), 0, bound) * noise / point.amplitude.square()
    return torch.where(bound.isinf(), torch.inf, scaled).reshape(point.leading).to(as_complex(H, "H").real.dtype)


def _unit_noise_bound(point: Point) -> Tensor:
    """Trace of C·(JᴴJ)⁻¹·Cᴴ over ‖cascade‖², where C is the Jacobian of the cascade."""
    A, G, curvature = point.factors.A, point.factors.streams, point.curvature()
    (trials, M_R, N), (I, M_T) = A.shape, G.shape[1:3]
    g_factor, whitened, u_factor, ok = curvature.eliminate()
    g_inverse, u_inverse = inverse_factor(g_factor), inverse_factor(u_factor)
    A_energy, G_energy = power(A).sum(1), power(G).sum((1, 2))

    # The error of G if A and X were known.
    own = I * (power(g_inverse).sum(1).view(trials, M_T, N) * A_energy.unsqueeze(1)).sum((1, 2))
    # Independent errors of A and X, one to a row, each with the error of G that it drags along.
    dA = u_inverse[..., : M_R * N].unflatten(-1, (M_R, N))
    dG = -((u_inverse @ whitened).view(trials, -1, M_T * N) @ g_inverse).view(trials, -1, I * M_T, N)
    mixed = (dA * conj(A).unsqueeze(1)).sum(2) * (conj(dG) * G.flatten(1, 2).unsqueeze(1)).sum(2)
    dragged = power(dA).sum((1, 2)) * G_energy + power(dG).sum((1, 2)) * A_energy + 2 * mixed.real.sum(1)

    ok = ok & regular(g_factor, curvature.gg) & regular(u_factor, curvature.uu)
    return torch.where(ok, (own + dragged.sum(-1)) / (A_energy * G_energy).sum(-1), torch.inf)
