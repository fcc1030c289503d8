"""Errors of an estimate against the truth. Each is a ratio or a count for each trial, not dB."""

from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from bdris_torch.algebra import as_complex, conj, energy, positive, power
from bdris_torch.errors import BdrisError, require_count
from bdris_torch.modes import readable
from bdris_torch.system.design import Design, Scattering, absorb, release
from bdris_torch.system.structure import require_groups
from bdris_torch.system.symbols import Constellation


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
    return energy(estimate - truth, axes) / energy(truth, axes)


def cascade_nmse(estimate: HasChannels, truth: HasChannels, S: Tensor | Design) -> Tensor:
    """The headline metric: NMSE of (H·S)[r,n]·G[i,n,m]. The data determine it, so it needs no alignment.

    S is the design's static matrix, or the design. A symmetric design has Sᵀ·G for G, so give it whole unless the
    truth is a `Batch`.
    """
    S = _with_symmetry(S, truth)
    estimate, truth = _comparable(estimate, truth)
    return composite_nmse(_absorbed(estimate, S, estimate.H), _absorbed(truth, S, estimate.H), truth.H.shape[-1])


def composite_nmse(estimate: HasChannels, truth: HasChannels, groups: int) -> Tensor:
    """NMSE of G_qᵀ ⊗ H_q over all groups and frames, with no alignment. Under S·diag(p) it needs calibration."""
    require_groups(truth.H.shape[-1], groups)
    (h, g), (true_h, true_g) = (_by_group(channels, groups) for channels in _comparable(estimate, truth))
    # At the truth's scale, so that physical units cannot underflow.
    h_size, g_size = (x.detach().abs().amax((-2, -1), keepdim=True) for x in (true_h, true_g))
    h, g, true_h, true_g = h * (1 / h_size), g * (1 / g_size), true_h * (1 / h_size), true_g * (1 / g_size)
    # The parts of h along and across the truth give two errors that add, with nothing to cancel.
    along = (conj(true_h) * h).sum(-1, keepdim=True) / positive(energy(true_h)).unsqueeze(-1)
    error = energy(true_h) * energy(along * g - true_g) + energy(h - along * true_h) * energy(g)
    return error.sum(-1) / (energy(true_h) * energy(true_g)).sum(-1)


def align(estimate: HasChannels, truth: HasChannels, S: Tensor | Design) -> Channels:
    """USES THE TRUTH to fix the scale of each element: the least-squares scale of each column of H·S.

    Given a design with a matrix of its own in each block, it fixes only the scale of each of its groups.
    """
    S = _with_symmetry(S, truth)
    estimate, truth = _comparable(estimate, truth)
    (A, G), true_A = _absorbed(estimate, S, estimate.H), _absorbed(truth, S, estimate.H).H
    size = positive(A.abs().amax((-2, -1), keepdim=True))
    A = A * (1 / size)
    run = S.N // S.groups if isinstance(S, Scattering) else 1
    along, own = (x.sum(-2, keepdim=True).unflatten(-1, (-1, run)).sum(-1) for x in (conj(A) * true_A, power(A)))
    scale = (along / positive(own)).repeat_interleave(run, -1)
    scale = torch.where(scale == 0, 1, scale)
    return Channels(*release(_static(S, A), A * scale, G * (size / scale).unsqueeze(-1)))


def symbol_errors(X: Tensor, truth: Tensor, modulation: str, pilot_rows: int = 1) -> tuple[Tensor, Tensor]:
    """Wrong symbols and wrong bits after nearest-symbol decisions, the known rows left out."""
    alphabet, X, truth = Constellation(modulation), as_complex(X, "X"), as_complex(truth, "truth")
    if X.ndim < 2 or X.shape[-2:] != truth.shape[-2:]:
        raise BdrisError(f"X is {tuple(X.shape)}, but the truth is {tuple(truth.shape)}. Give both as (..., T, M_T).")
    require_count("pilot_rows", pilot_rows, low=0, high=X.shape[-2])
    _require_pairs(X, truth, 2)
    sent = truth[..., pilot_rows:, :]
    sent = sent.sgn() if "psk" in modulation.lower() else sent  # whose amplitude says nothing
    if readable(sent) and (power(sent - alphabet.points(sent)[alphabet.decide(sent)]) > 1e-4).any():
        raise BdrisError(
            f"The true symbols after the first {pilot_rows} row(s) are not {modulation}. Give the modulation and "
            "the pilot_rows that were sent, and the estimate before the truth."
        )
    differences = alphabet.decide(X[..., pilot_rows:, :]) ^ alphabet.decide(sent)
    return (differences != 0).sum((-2, -1)), alphabet.to_bits(differences).sum((-3, -2, -1))


def _comparable(estimate: HasChannels, truth: HasChannels) -> tuple[Channels, Channels]:
    ours, true = (Channels(as_complex(x.H, "H"), as_complex(x.G, "G")) for x in (estimate, truth))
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
    clash = any(a != b and 1 not in (a, b) for a, b in sizes)
    stray_axis = len(own) != len(others) and own.numel() == others.numel() and any(a != b for a, b in sizes)
    if clash or stray_axis:
        raise BdrisError(
            f"The estimate is of trials {tuple(own)}, but the truth is of trials {tuple(others)}. Give the truth of "
            "the same trials, with the same leading axes, or one truth for all."
        )


def _with_symmetry(S: Tensor | Design, truth: HasChannels) -> Tensor | Design:
    """A bare S does not say that it stands on both sides, but the design of a batch does."""
    design = getattr(truth, "design", None)
    return design if isinstance(design, Design) and design.symmetric and not isinstance(S, Design) else S


def _static(S: Tensor | Design, like: Tensor) -> Design:
    """A design that stands for its static matrix alone."""
    ones = like.new_ones(1, like.shape[-1])
    return Design(ones, ones, S.S, symmetric=S.symmetric) if isinstance(S, Design) else Design(ones, ones, S)


def _absorbed(channels: Channels, S: Tensor | Design, like: Tensor) -> Channels:
    return Channels(*absorb(_static(S, like), channels.H.to(like), channels.G.to(like)))


def _by_group(channels: HasChannels, groups: int) -> tuple[Tensor, Tensor]:
    """All of H_q, and all of G_q over the frames, as one vector for each group."""
    return channels.H.mT.unflatten(-2, (groups, -1)).flatten(-2), (
        channels.G.transpose(-3, -2).unflatten(-3, (groups, -1)).flatten(-3)
    )
