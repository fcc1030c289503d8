"""Find out whether a direct path or frequency offsets explain a bad fit, by trying them. No truth is used."""

import warnings
from typing import NamedTuple

import torch
from torch import Tensor

from bdris_torch.errors import BdrisWarning
from bdris_torch.fidelity.inputs import flat, sizes_of, trials_of
from bdris_torch.files.captures import Capture
from bdris_torch.receivers.tucker import Tucker
from bdris_torch.system.dimensions import samples, surplus

OPTIONS = ((), ("direct",), ("offsets",), ("direct", "offsets"))
"""What may be added to the model, the simplest first."""
TRIALS, SWEEPS = 4, 200
AS_GOOD = 1.2
"""A simpler model is preferred if it leaves at most this many times the noise that the best one leaves."""
EXACT = 1e-6
"""Residuals below this share of the energy count as equal."""


class Attempt(NamedTuple):
    """How `Tucker` fits some trials with these options switched on.

    Attributes:
        residual: the median share of the energy that is left unexplained.
        noise: that share for each spare equation, which does not fall just because there are more unknowns.
        fits: whether most trials are free of `bad_fit`.
    """

    options: tuple[str, ...]
    residual: float
    noise: float
    fits: bool


@torch.no_grad()
def simplest_fit(capture: Capture, bad_fit: Tensor) -> Attempt | None:
    """The simplest model that fits a few of the marked trials as well as any other does. None if none fits them."""
    some = _trials_of(capture, bad_fit.flatten().nonzero()[:TRIALS, 0])
    attempts = [attempt for options in OPTIONS if (attempt := _attempt(some, options))]
    least = min((attempt.noise for attempt in attempts), default=0)
    return next((attempt for attempt in attempts if attempt.fits and attempt.noise <= AS_GOOD * least), None)


def _attempt(capture: Capture, options: tuple[str, ...]) -> Attempt | None:
    """None if the model has so many unknowns that it would fit almost any signal."""
    Y, design, pilots = capture.Y, capture.design, capture.pilots
    direct, offsets = "direct" in options, "offsets" in options
    s = sizes_of(Y, design, pilots, direct=direct, offsets=offsets)
    if samples(s) * min(s.T, s.M_T) / s.T < 1.25 * s.unknowns:  # slots beyond M_T hold only noise
        return None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", BdrisWarning)
        # Without checks it also runs a design that has a twin of the direct path, and the fit is as telling.
        receiver = Tucker(direct=direct, offsets=offsets, max_sweeps=SWEEPS, checks=False)
        fit = receiver(Y, design, pilots, capture.noise_var)
    residual = float(fit.residual.median())
    fits = float((fit.bad_fit | fit.failed).float().mean()) < 0.5
    return Attempt(options, residual, max(residual, EXACT) / surplus(s), fits)


def _trials_of(capture: Capture, trials: Tensor) -> Capture:
    Y, noise_var = capture.Y, capture.noise_var
    design = trials_of(flat(capture.design.to(Y), Y.shape[:-4]), trials)
    if noise_var is not None and noise_var.ndim:
        noise_var = noise_var.to(Y.device).flatten()[trials]
    return Capture(Y.reshape(-1, *Y.shape[-4:])[trials], design, capture.pilots, noise_var)
