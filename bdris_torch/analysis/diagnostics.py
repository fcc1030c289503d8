"""The reasons to doubt an estimate, put into words for a warning."""

import torch
from torch import Tensor

from bdris_torch.algebra import power
from bdris_torch.analysis.misfit import implied_noise, over_explained
from bdris_torch.errors import MisfitWarning, NoiseVarianceWarning, TrialWarning
from bdris_torch.fidelity.noise import spare_noise
from bdris_torch.receivers.estimate import Approximate, Estimate
from bdris_torch.system.design import Design, absorb
from bdris_torch.system.dimensions import System, samples, surplus
from bdris_torch.system.symbols import Constellation

LOOSE = "PAKRON and the closed form fit loosely unless there are many blocks, so try Tucker first. "
CAUSES = (
    "Check that P and W are this signal's, as complex numbers and not angles, and check the order of Y's axes. Other "
    "causes are a noise_var that is too small, a direct path left in or the noise that its removal adds, a frequency "
    "offset, a surface that departs from its design, and new symbols in each frame without fresh_symbols."
)


@torch.no_grad()
def doubts(
    estimate: Estimate, Y: Tensor, s: System, *, noise_given: bool, converges: bool = True
) -> list[TrialWarning]:
    """A warning for each doubt. If there is none, the device is read once."""
    good, bad, open_ended = ~estimate.failed, estimate.bad_fit, estimate.ill_posed
    assert bad is not None
    assert open_ended is not None
    if noise_given:
        strange = (surplus(s) >= 30) & (estimate.noise_var > 2 * implied_noise(Y, estimate, s))
    else:  # the fit to noise alone explains up to twice the share that its unknowns have of the entries
        strange = (estimate.residual > 1 - 2 * s.unknowns / samples(s)) & ~bad & (surplus(s) > 2 * s.unknowns)
    flags = torch.stack([~good, good & ~estimate.converged, bad, open_ended, good & strange])
    (failed, unfinished, misfits, undetermined, strangers), trials = flags.view(5, -1).sum(1).tolist(), good.numel()
    said: list[TrialWarning | str] = []
    if failed:
        said.append(f"{failed} trial(s) are all zero, not finite, or broke down; `failed` marks them.")
    if unfinished and converges:
        said.append(f"{unfinished} trial(s) did not converge; see `converged`. Raise max_sweeps, or use more blocks.")
    if misfits:
        message = (
            f"The model fits {misfits} of {trials} trial(s) badly: the residual is up to "
            f"{_worst_residual(estimate, Y, s, noise_given)}, and `bad_fit` marks them. "
            + (LOOSE if isinstance(estimate, Approximate) else "")
            + CAUSES
        )
        said.append(MisfitWarning(message))
    if undetermined:
        said.append(
            f"In {undetermined} trial(s) the channels leave the estimate poorly determined however well it fits, as a "
            "line of sight can; `ill_posed` marks them. Use more blocks, more pilot rows or a prior."
        )
    if 2 * strangers > trials and noise_given:
        factor = float((estimate.noise_var / implied_noise(Y, estimate, s))[good].median())
        message = (
            f"noise_var is {factor:.3g} times what the residual implies, "
            "which misleads `bad_fit`, a ridge and the likelihood ratios. Give the variance of one entry of Y, not its "
            "root or dB, or leave it out."
        )
        said.append(NoiseVarianceWarning(message))
    elif 2 * strangers > trials:
        said.append("The fit explains little more of Y than it would of noise alone. Check that Y holds the signal.")
    return [TrialWarning(doubt) if isinstance(doubt, str) else doubt for doubt in said]


@torch.no_grad()
def symbol_doubts(estimate: Estimate, design: Design, s: System, modulation: str) -> list[str]:
    """Whether a stream is mostly lost in the noise, or lies further from the alphabet than the noise explains."""
    good, alphabet, data = ~estimate.failed, Constellation(modulation), estimate.X[..., s.pilot_rows :, :]
    if not data.numel() or not good.any():
        return []
    A, G = absorb(design.to(data), estimate.H, estimate.G)
    streams = (power(A).sum(-2).double().unsqueeze(-1) * power(G).sum(-3).double()).sum(-2)
    share = streams / streams.sum(-1, keepdim=True)
    carriers = samples(s) // s.T // (s.I if s.fresh_symbols else 1)
    expected = 2 / carriers * over_explained(estimate).unsqueeze(-1) / share
    distance = power(data - alphabet.points(data)[alphabet.decide(data)]).reshape(*good.shape, -1, s.M_T).mean(-2)
    # A stream that is only noise still takes up one variance for each of its unknowns.
    lost = (expected * carriers / 2 * s.I * s.N / surplus(s) > 1 / 3) & (share < 0.1 / s.M_T)
    weak, far = ((x[good].double().mean(0) > 0.5) for x in (lost, distance > 20 * expected + 1e-4))
    if weak.any():
        return [f"Stream {int(weak.nonzero()[0]) + 1} is lost in the noise, so its symbols and channel are guesses."]
    return [f"The symbols lie far from {modulation}. Check the modulation, and the pilots."] * bool(far.any())


def _worst_residual(estimate: Estimate, Y: Tensor, s: System, noise_given: bool) -> str:
    bad = estimate.bad_fit
    spare = None if noise_given else spare_noise(Y[bad].to(torch.complex128), s.M_T, each_frame=True)
    if spare is None and not noise_given:
        return f"{float(estimate.residual[bad].max()):.0%} of the energy"
    excess = implied_noise(Y, estimate, s)[bad] / (spare.variance if spare else estimate.noise_var[bad])
    return f"{float(10 * excess.max().log10()):.1f} dB above the noise"
