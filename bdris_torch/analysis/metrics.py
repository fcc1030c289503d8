"""Errors of an estimate against the truth. Each is a ratio or a count for each trial, not dB."""

from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from bdris_torch.algebra import as_complex, conj, energy, positive, power
from bdris_torch.errors import BdrisError, require_count
from bdris_torch.modes import readable
from bdris_torch.shapes import can_broadcast
from bdris_torch.system.design import Design, Scattering
from bdris_torch.system.signal import require_static_of_trials
from bdris_torch.system.structure import require_groups
from bdris_torch.system.symbols import Constellation
from bdris_torch.system.users import by_user


class HasChannels(Protocol):
    """An `Estimate`, a `Batch`, or anything else with H (..., M_R, N) and G (..., I, N, M_T)."""

    @property
    def H(self) -> Tensor: ...
    @property
    def G(self) -> Tensor: ...


class Channels(NamedTuple):
    H: Tensor
    G: Tensor


def nmse(estimate: Tensor, truth: Tensor, axes: int) -> Tensor:
    """‖estimate − truth‖² / ‖truth‖² over the last `axes` axes."""
    truth = truth.to(estimate.device)
    return energy(estimate - truth, axes) / energy(truth, axes)


def cascade_nmse(
    estimate: HasChannels, truth: HasChannels, S: Tensor | Design, *, users: int | None = None, band: bool | None = None
) -> Tensor:
    """The headline metric: NMSE of (H·S)[r,n]·G[i,n,m]. The data determine it, so it needs no alignment.

    S is the design's static matrix, (N, N) or one for each trial, or the design. A symmetric design has Sᵀ·G for G,
    so give it whole unless the truth is a `Batch`.

    Given `users`, the result has a last axis with each user's NMSE, which is relative to that user's own channel.

    With `band`, the last leading axis holds the subcarriers of one trial, whose errors and energies are summed. That
    is the default for a `Batch` with subcarriers, and `band=False` then gives the NMSE of each subcarrier.
    """
    ours, true = _comparable(estimate, truth)
    static = _Static.of(S, truth, ours.H)
    N, band = true.H.shape[-1], _is_band(truth, band)
    return composite_nmse(static.absorbed(ours), static.absorbed(true), groups=N, users=users, band=band)


def composite_nmse(
    estimate: HasChannels, truth: HasChannels, groups: int, *, users: int | None = None, band: bool | None = None
) -> Tensor:
    """NMSE of G_qᵀ ⊗ H_q over all groups and frames, with no alignment. Under S·diag(p) it needs calibration.

    Given `users`, the result has a last axis with each user's NMSE. `band` is as in `cascade_nmse`.
    """
    ours, true = _comparable(estimate, truth)
    require_groups(true.H.shape[-1], groups)
    if users is not None:
        ours, true = _as_trials(ours, users), _as_trials(true, users)
    h, g = _by_group(ours, groups)
    true_h, true_g = _by_group(true, groups)

    # At the truth's scale, so that physical units cannot underflow.
    h_scale = 1 / true_h.detach().abs().amax((-2, -1), keepdim=True)
    g_scale = 1 / true_g.detach().abs().amax((-2, -1), keepdim=True)
    h, true_h = h * h_scale, true_h * h_scale
    g, true_g = g * g_scale, true_g * g_scale

    # Split h = along·true_h + across. The two parts give orthogonal errors, so their energies add and nothing
    # cancels: ‖g⊗h − true_g⊗true_h‖² = ‖true_h‖²·‖along·g − true_g‖² + ‖across‖²·‖g‖².
    along = (conj(true_h) * h).sum(-1, keepdim=True) / positive(energy(true_h)).unsqueeze(-1)
    across = h - along * true_h
    error = energy(true_h) * energy(along * g - true_g) + energy(across) * energy(g)
    error, true_energy = error.sum(-1), (energy(true_h) * energy(true_g)).sum(-1)
    if not _is_band(truth, band):
        return error / true_energy

    axis = -1 if users is None else -2
    weight = (h_scale.double() * g_scale.double())[..., 0, 0] ** -2  # back to the scale that the subcarriers share
    return ((error * weight).sum(axis) / (true_energy * weight).sum(axis)).to(error.dtype)


def align(estimate: HasChannels, truth: HasChannels, S: Tensor | Design) -> Channels:
    """USES THE TRUTH to fix the scale of each element: the least-squares scale of each column of H·S.

    S is as in `cascade_nmse`. Given a design with a matrix of its own in each block, it fixes only the scale of each
    of its groups.
    """
    ours, true = _comparable(estimate, truth)
    static = _Static.of(S, truth, ours.H)
    A, G = static.absorbed(ours)
    true_A = static.absorbed(true).H
    size = positive(A.abs().amax((-2, -1), keepdim=True))
    A = A * (1 / size)

    def sum_over_groups(x: Tensor) -> Tensor:
        return x.sum(-2, keepdim=True).unflatten(-1, (-1, static.group_size)).sum(-1)

    scale = sum_over_groups(conj(A) * true_A) / positive(sum_over_groups(power(A)))
    scale = scale.repeat_interleave(static.group_size, -1)
    scale = torch.where(scale == 0, 1, scale)
    return static.released(Channels(A * scale, G * (size / scale).unsqueeze(-1)))


def symbol_errors(
    X: Tensor, truth: Tensor, modulation: str, pilot_rows: int = 1, *, users: int | None = None
) -> tuple[Tensor, Tensor]:
    """Wrong symbols and wrong bits after nearest-symbol decisions, the known rows left out.

    There is one count for each matrix (T, M_T), so fresh symbols give one for each frame or for each block, and
    subcarriers one for each of them. Given `users`, the counts have a last axis with each user's.
    """
    alphabet = Constellation(modulation)
    X = as_complex(X, "X")
    truth = as_complex(truth, "truth").to(X.device)
    if X.ndim < 2 or X.shape[-2:] != truth.shape[-2:]:
        raise BdrisError(f"X is {tuple(X.shape)}, but the truth is {tuple(truth.shape)}. Give both as (..., T, M_T).")
    require_count("pilot_rows", pilot_rows, low=0, high=X.shape[-2])
    _require_pairs(X, truth, 2)
    sent = truth[..., pilot_rows:, :]
    if "psk" in modulation.lower():  # whose amplitude says nothing
        sent = sent.sgn()
    if readable(sent) and (power(sent - alphabet.points(sent)[alphabet.decide(sent)]) > 1e-4).any():
        raise BdrisError(
            f"The true symbols after the first {pilot_rows} row(s) are not {modulation}. Give the modulation and "
            "the pilot_rows that were sent, and the estimate before the truth."
        )
    differences = alphabet.decide(X[..., pilot_rows:, :]) ^ alphabet.decide(sent)
    if users is not None:
        differences = by_user(differences, users).transpose(-3, -2)
    return (differences != 0).sum((-2, -1)), alphabet.to_bits(differences).sum((-3, -2, -1))


def require_fields(name: str, value: object, *fields: str) -> None:
    """Refuse an argument that lacks some of these attributes."""
    if all(hasattr(value, field) for field in fields):
        return
    remedy = "Give the whole object that a receiver or a simulator returned."
    if isinstance(value, tuple):
        remedy = "If it comes from a Tracker, that returns a pair: estimate, state = tracker(Y, design)."
    raise BdrisError(f"{name} is a {type(value).__name__}, which has no {' and '.join(fields)}. {remedy}")


def _is_band(truth: HasChannels, band: bool | None) -> bool:
    if band is None:
        return getattr(truth, "frequencies", None) is not None
    if band and truth.H.ndim < 3:
        raise BdrisError(f"H is {tuple(truth.H.shape)}, which has no axis of subcarriers. Give (..., F, M_R, N).")
    return band


def _comparable(estimate: HasChannels, truth: HasChannels) -> tuple[Channels, Channels]:
    """Both as complex tensors on the estimate's device, once it is known that their shapes agree."""
    require_fields("estimate", estimate, "H", "G")
    require_fields("truth", truth, "H", "G")
    H = as_complex(estimate.H, "H")
    ours = Channels(H, as_complex(estimate.G, "G").to(H.device))
    true = Channels(as_complex(truth.H, "H").to(H.device), as_complex(truth.G, "G").to(H.device))
    if (ours.H.shape[-2:], ours.G.shape[-3:]) != (true.H.shape[-2:], true.G.shape[-3:]):
        raise BdrisError(
            f"The estimate has H {tuple(ours.H.shape)} and G {tuple(ours.G.shape)}, but the truth has "
            f"{tuple(true.H.shape)} and {tuple(true.G.shape)}. Give both as (..., M_R, N) and (..., I, N, M_T)."
        )
    _require_pairs(ours.G, true.G, 3)
    return ours, true


def _require_pairs(ours: Tensor, true: Tensor, axes: int) -> None:
    """The leading axes broadcast, unless a stray one would pair each of some trials with each of their truths."""
    own, others = ours.shape[:-axes], true.shape[:-axes]
    sizes = list(zip(own[::-1], others[::-1], strict=False))
    stray_axis = len(own) != len(others) and own.numel() == others.numel() and any(a != b for a, b in sizes)
    if stray_axis or not can_broadcast(own, others):
        raise BdrisError(
            f"The estimate is of trials {tuple(own)}, but the truth is of trials {tuple(others)}. Give the truth of "
            "the same trials, with the same leading axes, or one truth for all."
        )


class _Static(NamedTuple):
    """What the metrics need of a design.

    Attributes:
        S: the static matrix, (..., N, N), in the estimate's precision and on its device.
        symmetric: S stands on both sides of the surface's setting.
        group_size: how many elements share one unknown scale.
    """

    S: Tensor
    symmetric: bool
    group_size: int

    @staticmethod
    def of(S: Tensor | Design, truth: HasChannels, H: Tensor) -> "_Static":
        """A bare S does not say that it stands on both sides, but the design of a batch does."""
        own = getattr(truth, "design", None)
        if not isinstance(S, Design) and isinstance(own, Design) and own.symmetric:
            S = own
        matrix = as_complex(S.S if isinstance(S, Design) else S, "S").to(H)
        require_static_of_trials(matrix, H)
        group_size = S.N // S.groups if isinstance(S, Scattering) else 1
        return _Static(matrix, isinstance(S, Design) and S.symmetric, group_size)

    def absorbed(self, channels: Channels) -> Channels:
        """H·S, and Sᵀ·G if the design is symmetric."""
        H, G = channels.H.to(self.S), channels.G.to(self.S)
        if self.symmetric:
            G = self.S.mT @ G
        return Channels(H @ self.S, G)

    def released(self, channels: Channels) -> Channels:
        """The inverse of `absorbed`."""
        A, G = channels
        inverse = torch.linalg.inv_ex(self.S).inverse
        if self.symmetric:
            G = inverse.mT @ G
        return Channels(A @ inverse, G)


def _as_trials(channels: Channels, users: int) -> Channels:
    """Each user as a trial of its own: H (..., 1, M_R, N) and G (..., users, I, N, M_T / users)."""
    return Channels(channels.H.unsqueeze(-3), by_user(channels.G, users).movedim(-2, -4))


def _by_group(channels: HasChannels, groups: int) -> tuple[Tensor, Tensor]:
    """All of H_q, and all of G_q over the frames, as one vector for each group: (..., groups, entries)."""
    h = channels.H.mT.unflatten(-2, (groups, -1)).flatten(-2)
    g = channels.G.transpose(-3, -2).unflatten(-3, (groups, -1)).flatten(-3)
    return h, g
