"""Tell a signal that the model does not describe from one that is merely noisy. No truth is used."""

from torch import Tensor

from bdris_torch.receivers.estimate import Estimate
from bdris_torch.receivers.inputs import normalise
from bdris_torch.receivers.noise import spare_noise

NEGLIGIBLE, LARGE = 1e-4, 0.25


def fits_badly(Y: Tensor, estimate: Estimate, noise_var: Tensor | None) -> Tensor:
    """For each trial, whether the residual is more than noise can explain.

    The noise level is the one given. Otherwise it is read from the slots beyond the M_T dimensions that the
    symbols occupy, and a residual above a quarter of the energy counts as bad whatever they show.
    """
    leading, M_T = Y.shape[:-4], estimate.X.shape[-1]
    Y, amplitude, _ = normalise(Y.reshape(-1, *Y.shape[-4:]))
    residual = estimate.residual.flatten().cpu()
    if noise_var is not None:
        share = noise_var.cpu().double().expand(leading).flatten() / amplitude.cpu().double().square()
        bad = residual > 1.5 * share * (1 + 5 / Y[0].numel() ** 0.5)
    else:
        bad = residual > LARGE
        # Either axis can only overstate the noise. The antennas' axis shows it when the two were swapped.
        for share, count in filter(None, (spare_noise(Y, M_T), spare_noise(Y.mT, M_T))):
            bad = bad | (residual > 2 * share.cpu() * (1 + 8 / count**0.5))
    return (bad & (residual > NEGLIGIBLE) & ~estimate.failed.flatten().cpu()).reshape(leading)
