"""The rate of a link in the data phase, and the precoder that maximises it."""

import math

import torch
from torch import Tensor

from bdris_torch import decompositions
from bdris_torch.algebra import as_complex, conj, diagonal, gram, identity_like, positive
from bdris_torch.errors import BdrisError
from bdris_torch.fidelity.inputs import as_variance
from bdris_torch.shapes import can_broadcast
from bdris_torch.solves import cholesky
from bdris_torch.system.structure import block_diagonal
from bdris_torch.system.users import by_user, require_users

FILLING_ROUNDS = 6


def rate(
    H: Tensor,
    G: Tensor,
    scattering: Tensor,
    noise_var: Tensor | float,
    *,
    water_filling: bool = False,
    D: Tensor | None = None,
    users: int = 1,
    band: bool = False,
) -> Tensor:
    """log₂ det(I + EᴴE / noise_var) in bits per slot, for E = H·scattering·G + D.

    With several users it is their sum rate, for a receiver that decodes and cancels them one after another.

    Args:
        H: (..., M_R, N).
        G: one frame's, (..., N, M_T). For a precoder F chosen from an estimate, give G·F, and D·F.
        scattering: (..., N, N).
        noise_var: one number, or one for each trial.
        water_filling: the transmitters know E and use their `precoder`, which gives the capacity. Otherwise each
            antenna sends its own stream at unit power.
        D: the same frame's direct path, (..., M_R, M_T), if there is one.
        users: how many share the M_T antennas. They cannot precode jointly, so it matters only to `water_filling`.
        band: the last leading axis of H, G and D holds the subcarriers of one trial, and the result is their mean
            rate. `scattering` has no such axis, unless the surface responds to each frequency with another matrix.
            Water-filling shares out the power within each subcarrier.
    """
    if band:
        scattering = _on_each_subcarrier(scattering, with_band(H))
    E = _link(H, G, scattering, noise_var, D)
    require_users(E.shape[-1], users)
    if water_filling:
        E = E @ best_precoder(E, users)
    rates = rate_and_factor(E)[0]
    return rates.mean(-1) if band else rates


def precoder(
    H: Tensor, G: Tensor, scattering: Tensor, noise_var: Tensor | float, *, D: Tensor | None = None, users: int = 1
) -> Tensor:
    """The water-filling precoder F, (..., M_T, M_T), for the link H·scattering·G + D. The arguments are `rate`'s.

    The transmitter sends F·x for symbols x of unit power. The columns of F are the link's modes, strongest first,
    and their powers add up to M_T. A mode that is too weak to be worth any power has a column of zeros.

    Several users share neither symbols nor power. F then has a block for each, which has the power of that user's
    antennas, and together they maximise the sum rate.
    """
    E = _link(H, G, scattering, noise_var, D)
    require_users(E.shape[-1], users)
    return best_precoder(E, users)


def one_frame(H: Tensor, G: Tensor) -> tuple[Tensor, Tensor]:
    """H and the G of one frame as complex tensors, refused unless their shapes agree."""
    H, G = as_complex(H, "H"), as_complex(G, "G")
    if H.ndim < 2 or G.shape[:-1] != (*H.shape[:-2], H.shape[-1]):
        raise BdrisError(
            f"H is {tuple(H.shape)} and G is {tuple(G.shape)}; give (..., M_R, N) and one frame's (..., N, M_T)."
        )
    return H, G.to(H)


def with_band(H: Tensor) -> Tensor:
    """H as a complex tensor, refused unless it has an axis for the subcarriers."""
    H = as_complex(H, "H")
    if H.ndim < 3:
        raise BdrisError(f"H is {tuple(H.shape)}, which has no axis of subcarriers. Give (..., F, M_R, N).")
    return H


def _on_each_subcarrier(scattering: Tensor, H: Tensor) -> Tensor:
    """The matrices with an axis for the subcarriers. The number of axes tells whether they have one already."""
    scattering = as_complex(scattering, "scattering")
    leading, trials = scattering.shape[:-2], H.shape[:-3]
    if len(leading) > len(trials):
        return scattering
    if leading and leading not in (trials, (1,) * len(trials)):
        raise BdrisError(
            f"scattering is {tuple(scattering.shape)}, but the trials are {tuple(trials)}. Give one matrix for each "
            f"trial, or one for each subcarrier of each, with as many axes as H, which is {tuple(H.shape)}."
        )
    return scattering.unsqueeze(-3)


def direct_path_of(D: Tensor, H: Tensor, G: Tensor) -> Tensor:
    """D in the precision of H, refused unless it is of the same trials and the same frame."""
    D, expected = as_complex(D, "D"), (*H.shape[:-1], G.shape[-1])
    if D.shape != expected:
        raise BdrisError(f"D is {tuple(D.shape)}; give the frame that G is of, (..., M_R, M_T), which is {expected}.")
    return D.to(H)


def _link(H: Tensor, G: Tensor, scattering: Tensor, noise_var: Tensor | float, D: Tensor | None) -> Tensor:
    """H·scattering·G + D at unit noise."""
    H, G = one_frame(H, G)
    scattering, N = as_complex(scattering, "scattering"), H.shape[-1]
    if scattering.shape[-2:] != (N, N) or not can_broadcast(scattering.shape[:-2], H.shape[:-2]):
        raise BdrisError(
            f"scattering is {tuple(scattering.shape)} and H is {tuple(H.shape)}. Give one ({N}, {N}) matrix, or one "
            "for each trial."
        )
    E = H @ scattering.to(H) @ G
    if D is not None:
        E = E + direct_path_of(D, H, G)
    variance = as_variance(noise_var)
    if not can_broadcast(variance.shape, E.shape[:-2]):
        raise BdrisError(
            f"noise_var is {tuple(variance.shape)}, but the trials are {tuple(E.shape[:-2])}. Give it once, or once "
            "for every trial."
        )
    return E / variance.sqrt().to(E.real)[..., None, None]


def best_precoder(E: Tensor, users: int) -> Tensor:
    """Iterative water-filling: each user in turn fills against the noise and the others' signals.

    With Q = I + Σ E[v]·F[v]·(E[v]·F[v])ᴴ over the others, and Q = L·Lᴴ, user u water-fills on L⁻¹·E[u]. Each turn
    raises the sum rate, and the turns converge to its maximum.
    """
    if users == 1:
        return _water_filling(E)
    links = by_user(E.detach().to(torch.complex128), users).unbind(-2)
    antennas = E.shape[-1] // users
    equal_power = torch.eye(antennas, dtype=torch.complex128, device=E.device).expand(*E.shape[:-2], -1, -1)
    blocks = [equal_power] * users
    rounds = FILLING_ROUNDS if antennas > 1 else 0  # one antenna has nothing to choose
    for user in list(range(users)) * rounds:
        others = torch.cat([links[v] @ blocks[v] for v in range(users) if v != user], -1)
        interference = others @ conj(others).mT
        factor, _ = cholesky(interference + identity_like(interference))
        blocks[user] = _water_filling(torch.linalg.solve_triangular(factor, links[user], upper=False))
    return block_diagonal(torch.stack(blocks, -3)).to(E)


def _water_filling(E: Tensor) -> Tensor:
    """No gradient flows through it. The rate needs none, because this precoder maximises it."""
    products, M_T = conj(gram(E.detach())), E.shape[-1]
    gains, modes = decompositions.eigh(products.where(products.isfinite().all((-2, -1), keepdim=True), 0))
    # Measured from the lowest floor, so that the power does not drown in rounding where all gains are tiny.
    floors = positive(gains.flip(-1)).reciprocal()
    floors = floors - floors[..., :1]
    level = ((M_T + floors.cumsum(-1)) / torch.arange(1, M_T + 1, device=E.device)).amin(-1, keepdim=True)
    return modes.flip(-1) * (level - floors).clamp_min(0).sqrt().unsqueeze(-2)


def rate_and_factor(E: Tensor) -> tuple[Tensor, Tensor]:
    """log₂ det(I + EᴴE), and the Cholesky factor of that matrix's transpose."""
    factor, ok = cholesky(gram(E) + torch.eye(E.shape[-1], device=E.device))
    return torch.where(ok, diagonal(factor).log().sum((-2, -1)) * (2 / math.log(2)), torch.nan), factor
