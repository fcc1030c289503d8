"""Diagnostics: the reasons to distrust an estimate, put into words as warnings."""

import torch
from torch import Tensor

from bdris_torch.algebra import power
from bdris_torch.analysis.misfit import implied_noise, over_explained
from bdris_torch.errors import MisfitWarning, NoiseVarianceWarning, TrialWarning
from bdris_torch.fidelity.noise import spare_of
from bdris_torch.receivers.estimate import Approximate, Detected, Estimate
from bdris_torch.system.design import Design, absorb
from bdris_torch.system.dimensions import System, samples, surplus
from bdris_torch.system.symbols import Constellation

LOOSE = "PAKRON and the closed form fit loosely unless there are many blocks, so try Tucker first. "
CAUSES = (
    "Check that P and W are this signal's, as complex numbers and not angles, and check the order of Y's axes. Other "
    "causes are a noise_var that is too small, a direct path (see the option direct) or the noise that its removal "
    "adds, a frequency offset (see offsets), a surface that departs from its design, new symbols in each frame without "
    "fresh_symbols, and new symbols in each block, which only DataAided receives."
)
LOCKED = (
    "They may have locked onto wrong symbols: use more blocks or more pilot rows. If most trials are marked, check the "
    "modulation, the pilots, P, W and the order of Y's axes, and whether there is a direct path or a frequency offset."
)


@torch.no_grad()
def diagnose(
    estimate: Estimate, Y: Tensor, s: System, *, noise_given: bool, converges: bool = True
) -> list[TrialWarning]:
    """A warning for each reason to distrust the estimate. If there is none, the device is read once."""
    assert estimate.bad_fit is not None
    assert estimate.ill_posed is not None
    if noise_given:
        implausible = estimate.noise_var > 2 * implied_noise(Y, estimate, s)
        can_tell = surplus(s) >= 30
    else:  # a fit to noise alone explains up to twice the share that its unknowns have of the entries
        implausible = (estimate.residual > 1 - 2 * s.unknowns / samples(s)) & ~estimate.bad_fit
        can_tell = surplus(s) > 2 * s.unknowns
    flags = [estimate.failed, estimate.converged, estimate.bad_fit, estimate.ill_posed, implausible & ~estimate.failed]
    failed, converged, misfits, undetermined, implausibles = torch.stack(flags).view(5, -1).sum(1).tolist()
    trials = estimate.failed.numel()
    unfinished = trials - failed - converged

    found = []
    if failed:
        found.append(TrialWarning(f"{failed} trial(s) are all zero, not finite, or broke down; `failed` marks them."))
    if unfinished > 0 and converges:
        message = f"{unfinished} trial(s) did not converge; see `converged`. Raise max_sweeps, or use more blocks."
        found.append(TrialWarning(message))
    if misfits:
        message = (
            f"The model fits {misfits} of {trials} trial(s) badly: the residual is up to "
            f"{_worst_residual(estimate, Y, s, noise_given)}, and `bad_fit` marks them. "
        )
        if isinstance(estimate, Approximate):
            message += LOOSE
        found.append(MisfitWarning(message + (LOCKED if isinstance(estimate, Detected) else CAUSES)))
    if undetermined:
        message = (
            f"In {undetermined} trial(s) the channels leave the estimate poorly determined however well it fits, as a "
            "line of sight can; `ill_posed` marks them. Use more blocks, more pilot rows or a prior."
        )
        if estimate.offsets is not None:
            message += " It also marks offsets beyond what the design resolves, which is at most ±π radians a frame."
        found.append(TrialWarning(message))
    if can_tell and 2 * implausibles > trials:
        found.append(_of_the_noise(estimate, Y, s, noise_given))
    return found


@torch.no_grad()
def diagnose_symbols(estimate: Estimate, design: Design, s: System, modulation: str) -> list[TrialWarning]:
    """Whether, in most trials, a stream is lost in the noise, or lies further from the alphabet than noise explains."""
    good, data = ~estimate.failed, estimate.X[..., s.pilot_rows :, :]
    if not data.numel() or not good.any():
        return []
    A, G = absorb(design.to(data), estimate.H, estimate.G)
    stream_energies = (power(A).sum(-2).double().unsqueeze(-1) * power(G).sum(-3).double()).sum(-2)
    if estimate.D is not None:
        stream_energies = stream_energies + power(estimate.D).double().sum((-3, -2))
    share = stream_energies / stream_energies.sum(-1, keepdim=True)
    noise_over_stream = over_explained(estimate).unsqueeze(-1) / share

    # A stream that is only noise still takes up one variance for each of its unknowns.
    lost = (noise_over_stream * s.I * s.N / surplus(s) > 1 / 3) & (share < 0.1 / s.M_T)
    mostly_lost = lost[good].double().mean(0) > 0.5
    if mostly_lost.any():
        stream = int(mostly_lost.nonzero()[0]) + 1
        return [TrialWarning(f"Stream {stream} is lost in the noise, so its symbols and channel are guesses.")]

    alphabet = Constellation(modulation)
    samples_of_a_symbol = samples(s) * s.M_T // (s.T * s.streams)
    expected = 2 * noise_over_stream / samples_of_a_symbol
    distance = power(data - alphabet.points(data)[alphabet.decide(data)])
    far = distance.reshape(*good.shape, -1, s.M_T).mean(-2) > 20 * expected + 1e-4
    if (far[good].double().mean(0) > 0.5).any():
        return [TrialWarning(f"The symbols lie far from {modulation}. Check the modulation, and the pilots.")]
    return []


def _of_the_noise(estimate: Estimate, Y: Tensor, s: System, noise_given: bool) -> TrialWarning:
    if not noise_given:
        return TrialWarning(
            "The fit explains little more of Y than it would of noise alone. Check that Y holds the signal."
        )
    factor = float((estimate.noise_var / implied_noise(Y, estimate, s))[~estimate.failed].median())
    return NoiseVarianceWarning(
        f"noise_var is {factor:.3g} times what the residual implies, which misleads `bad_fit`, a ridge and the "
        "likelihood ratios. Give the variance of one entry of Y, not its root or dB, or leave it out."
    )


def _worst_residual(estimate: Estimate, Y: Tensor, s: System, noise_given: bool) -> str:
    bad = estimate.bad_fit
    spare = None if noise_given else spare_of(Y[bad].to(torch.complex128), s)
    if spare is None and not noise_given:
        return f"{float(estimate.residual[bad].max()):.0%} of the energy"
    excess = implied_noise(Y, estimate, s)[bad] / (spare.variance if spare else estimate.noise_var[bad])
    return f"{float(10 * excess.max().log10()):.1f} dB above the noise"
