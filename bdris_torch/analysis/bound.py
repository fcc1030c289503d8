"""The Cramér-Rao bound. It is computed from the true channels and symbols."""

import torch
from torch import Tensor

from bdris_torch.algebra import as_complex, power, regular, widest
from bdris_torch.errors import BdrisError
from bdris_torch.fits.curvature import Curvature, Run, curvature_entries, runs_of
from bdris_torch.receivers.base import CPU_MEMORY_MB, GPU_MEMORY_MB
from bdris_torch.receivers.inputs import Factors, as_variance, normalise, per_trial
from bdris_torch.system.design import Design, amended
from bdris_torch.system.dimensions import System
from bdris_torch.trees import select


def crb(H: Tensor, G: Tensor, X: Tensor, design: Design, noise_var: Tensor | float, *, pilot_rows: int = 1) -> Tensor:
    """The least cascade NMSE of an unbiased receiver that knows the first `pilot_rows` rows of X.

    H is (..., M_R, N), G (..., I, N, M_T) and X (..., T, M_T). The result is a ratio, not dB, one for each
    trial, and infinite where the data do not determine the cascade. It is differentiable, and is computed in
    double precision. A receiver that uses a prior, a ridge or the alphabet is biased and can do better.
    """
    H, G, X = as_complex(H, "H"), as_complex(G, "G"), as_complex(X, "X")
    real = H.real.dtype
    factors, design, leading, system = flatten(H, G, X, design, pilot_rows)
    (A, A_scale, _), (G, G_scale, _) = normalise(factors.A), normalise(factors.G)
    size = chunk_size(system, "The bound", H.device)
    bounds = []
    for first in range(0, len(A), size):
        at, P, W = select((Factors(A, factors.X, G), design.P, design.W), slice(first, first + size))
        bounds.append(_unit_noise_bound(at, runs_of(amended(design, P=P, W=W)), pilot_rows))
    bound = torch.cat(bounds)
    noise = per_trial(as_variance(noise_var).to(bound), "noise_var", leading, 0)
    scaled = torch.where(bound.isinf(), 0, bound) * noise / (A_scale * G_scale).square()
    return torch.where(bound.isinf(), torch.inf, scaled).reshape(leading).to(real)


def flatten(
    H: Tensor, G: Tensor, X: Tensor, design: Design, pilot_rows: int
) -> tuple[Factors, Design, torch.Size, System]:
    """Factors and design with one trial axis in double precision, the former leading axes, and the sizes."""
    N, M_T = design.N, design.M_T
    if min(H.ndim, G.ndim - 1, X.ndim) < 2 or (H.shape[-1], *G.shape[-2:], X.shape[-1]) != (N, N, M_T, M_T):
        raise BdrisError(
            f"H, G and X are {tuple(H.shape)}, {tuple(G.shape)} and {tuple(X.shape)}; for this design they "
            f"must be (..., M_R, {N}), (..., I, {N}, {M_T}) and (..., T, {M_T})."
        )
    system = System(N=N, M_R=H.shape[-2], M_T=M_T, I=G.shape[-3], K=design.K, T=X.shape[-2], Q=1, pilot_rows=pilot_rows)
    parts = {"H": (H, 2), "G": (G, 3), "X": (X, 2), "P": (design.P, 2), "W": (design.W, 2)}
    leading = max((value.shape[:-axes] for value, axes in parts.values()), key=lambda s: (s.numel(), len(s)))
    wide = widest(H)
    H, G, X, P, W = (per_trial(v.to(H.device, wide), name, leading, axes) for name, (v, axes) in parts.items())
    H, G, X = (factor.expand(leading.numel(), *factor.shape[1:]) for factor in (H, G, X))
    design = amended(design.to(P), P=P, W=W, cal_groups=design.cal_groups)
    return Factors.of(H, G, X, design.S), design, leading, system


def chunk_size(system: System, user: str, device: torch.device) -> int:
    """How many trials' curvature to hold at once."""
    budget = CPU_MEMORY_MB if device.type == "cpu" else GPU_MEMORY_MB
    return max(1, budget * 2**20 // (128 * curvature_entries(system, user)))


def _unit_noise_bound(at: Factors, runs: list[Run], pilot_rows: int) -> Tensor:
    """Trace of C·(JᴴJ)⁻¹·Cᴴ over ‖cascade‖², where C is the Jacobian of the cascade."""
    A, G = at.A, at.streams
    (trials, M_R, N), (I, M_T) = A.shape, G.shape[1:3]
    curvature = Curvature.at(at, runs, pilot_rows).with_scales_fixed(A, groups=runs[-1][1])
    g_factor, whitened, u_factor, ok = curvature.eliminate()
    g_inverse, u_inverse = inverse_factor(g_factor), inverse_factor(u_factor)
    A_energy, G_energy = power(A).sum(1), power(G).sum((1, 2))

    # The error of G if A and X were known.
    own = I * (power(g_inverse).sum(1).view(trials, M_T, N) * A_energy.unsqueeze(1)).sum((1, 2))
    # Independent errors of A and X, one to a row, each with the error of G that it drags along.
    dA = u_inverse[..., : M_R * N].unflatten(-1, (M_R, N))
    dG = -((u_inverse @ whitened).view(trials, -1, M_T * N) @ g_inverse).view(trials, -1, I * M_T, N)
    mixed = (dA * A.conj().unsqueeze(1)).sum(2) * (dG.conj() * G.flatten(1, 2).unsqueeze(1)).sum(2)
    dragged = power(dA).sum((1, 2)) * G_energy + power(dG).sum((1, 2)) * A_energy + 2 * mixed.real.sum(1)

    ok = ok & regular(g_factor, curvature.gg) & regular(u_factor, curvature.uu)
    return torch.where(ok, (own + dragged.sum(-1)) / (A_energy * G_energy).sum(-1), torch.inf)


def inverse_factor(factor: Tensor) -> Tensor:
    """The inverse of a Cholesky factor. Its rows are independent errors that add up to the covariance."""
    identity = torch.eye(factor.shape[-1], dtype=factor.dtype, device=factor.device)
    return torch.linalg.solve_triangular(factor, identity.expand_as(factor), upper=False)
