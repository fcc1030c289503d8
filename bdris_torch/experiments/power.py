"""A design that amplifies the signal would win a comparison for no better reason."""

import math
import warnings

from torch import Tensor

from bdris_torch.algebra import power
from bdris_torch.errors import BdrisWarning
from bdris_torch.system.design import Design, group_blocks
from bdris_torch.system.designs import is_registered
from bdris_torch.system.simulator import Simulator

TOLERANCE_DB = 0.1


def warn_of_power_on(link: Simulator) -> None:
    """As `warn_of_power`, for the design of a link, if that is the user's own."""
    if is_registered(link.design):
        warn_of_power(link.fixed_design, f"The design '{link.design}'")
    elif isinstance(link.design, Design):
        warn_of_power(link.design, "The link's design")


def warn_of_power(design: Design, name: str) -> None:
    """Warn if a design changes the power of the signal, which the SNR does not count. No built-in design does."""
    static = (design.N * _mean_power(design.S)) ** (2 if design.symmetric else 1)
    blocks = group_blocks(design)
    surface = blocks.shape[-1] * _mean_power(blocks)
    gain = static * surface * _mean_power(design.W)
    gain_db = 10 * math.log10(max(1e-30, gain))
    if abs(gain_db) > TOLERANCE_DB:
        message = (
            f"{name} changes the signal's power by {gain_db:+.1f} dB, which snr_db does not count. "
            "Give a unitary S or Theta, and P and W of unit mean power."
        )
        warnings.warn(message, BdrisWarning, stacklevel=3)


def _mean_power(x: Tensor) -> float:
    return float(power(x.detach()).mean())
