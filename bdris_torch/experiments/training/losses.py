"""What training minimises. Each takes a batch and the receiver's estimate, and gives one number a trial."""

from collections.abc import Callable

import torch
from torch import Tensor

from bdris_torch.algebra import energy, gram, khatri_rao, positive
from bdris_torch.analysis.bound import crb
from bdris_torch.analysis.metrics import cascade_nmse, composite_nmse, nmse
from bdris_torch.analysis.points import has_symbols_of_blocks
from bdris_torch.receivers.estimate import Estimate
from bdris_torch.registry import named
from bdris_torch.system.simulator import Batch

Loss = Callable[[Batch, Estimate], Tensor]
WITHOUT_RECEIVER = ("crb", "coherence")


def losses() -> dict[str, Loss]:
    """All are in dB, so that every SNR weighs alike."""
    built_in = {
        "nmse": cascade,
        "mean_nmse": mean_cascade,
        "stream_nmse": each_stream,
        "composite": composite,
        "symbols": symbols,
        "residual": residual,
        "crb": bound,
        "coherence": coherence,
    }
    return named("loss", built_in)


def cascade(batch: Batch, estimate: Estimate) -> Tensor:
    return decibels(cascade_nmse(estimate, batch, batch.design))


def mean_cascade(batch: Batch, estimate: Estimate) -> Tensor:
    """The mean over the batch comes before the logarithm, so the worst trials count as they do in a mean NMSE.

    Each trial's NMSE is taken over its noise variance, or those of the lowest SNR would be all that counts.
    """
    noise_var = _mean_of_band(batch.noise_var)
    ratios = cascade_nmse(estimate, batch, batch.design) / noise_var.where(noise_var > 0, 1)
    return decibels(ratios.mean()).expand(len(ratios))


def each_stream(batch: Batch, estimate: Estimate) -> Tensor:
    """The mean over the streams of each one's cascade NMSE in dB, so that a weak user counts as a strong one does."""
    return decibels(cascade_nmse(estimate, batch, batch.design, users=batch.design.M_T)).mean(-1)


def composite(batch: Batch, estimate: Estimate) -> Tensor:
    """For a design that determines the composite channel, such as a calibrated or a reciprocal one."""
    return decibels(composite_nmse(estimate, batch, batch.design.groups))


def symbols(batch: Batch, estimate: Estimate) -> Tensor:
    """The squared error of the data symbols before decisions."""
    rows = len(batch.pilots)
    return decibels(nmse(estimate.X[..., rows:, :], batch.X[..., rows:, :], batch.X.ndim - 1))


def residual(batch: Batch, estimate: Estimate) -> Tensor:
    """Needs no truth. It rewards a close fit, which at low SNR includes fitting the noise."""
    return decibels(_mean_of_band(estimate.residual))


def bound(batch: Batch, _: object) -> Tensor:
    """The Cramér-Rao bound at the true channels, which depends on the design and on no receiver."""
    rows = len(batch.pilots)
    if has_symbols_of_blocks(batch.G, batch.X, batch.design):  # whose bound takes them all as known
        rows = batch.X.shape[-2]
    truth = batch.H, batch.G, batch.X, batch.design, batch.noise_var
    return decibels(_mean_of_band(crb(*truth, pilot_rows=rows, D=batch.D, offsets=batch.offsets)))


def coherence(batch: Batch, _: object) -> Tensor:
    """The fourth powers of the normalised entries of ΨᴴΨ; 0 dB when Ψ is orthogonal.

    Their squares would not do: those sum to the same for every tight frame, even one with repeated columns.
    A direct path counts as one more element, of constant phase.
    """
    P = batch.design.P
    if batch.D is not None:
        P = torch.cat([P, torch.ones_like(P[..., :1])], -1)
    products = column_products(P, batch.design.W)
    return decibels(energy(products * products, 2) / products.shape[-1]).expand(len(batch.Y))


def column_products(P: Tensor, W: Tensor) -> Tensor:
    """The Gram matrix of Ψ with its columns at unit norm."""
    psi = khatri_rao(W, P)
    return gram(psi * positive(energy(psi.mT)).rsqrt().unsqueeze(-2))


def _mean_of_band(values: Tensor) -> Tensor:
    """One number for each trial, also from one for each of its subcarriers."""
    return values if values.ndim < 2 else values.mean(1)


def decibels(ratio: Tensor) -> Tensor:
    return 10 * torch.log10(positive(ratio))
