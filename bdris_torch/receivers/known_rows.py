"""The rival of `DataAided`, which learns nothing from the data."""

from dataclasses import replace
from typing import Any

from torch import Tensor, nn

from bdris_torch.algebra import as_complex
from bdris_torch.fidelity.inputs import sizes_of
from bdris_torch.receivers.data_aided import DataAided
from bdris_torch.receivers.estimate import Estimate
from bdris_torch.receivers.modules import Modules
from bdris_torch.receivers.tucker import Tucker
from bdris_torch.system.design import Design


class KnownRowsAlone(nn.Module):
    """Fit the channels to the known rows of a signal with new symbols in every block, and detect the data with them.

    The status is that of the fit to the known rows.
    """

    def __init__(
        self,
        *,
        modulation: str = "64psk",
        direct: bool = False,
        offsets: bool = False,
        priors: Modules = None,
        ridge: float = 1.0,
        max_sweeps: int = 1000,
    ) -> None:
        super().__init__()
        self.modulation, self.ridge, self.max_sweeps = modulation, ridge, max_sweeps
        self.direct, self.offsets = direct, offsets
        self.fit = Tucker(direct=direct, offsets=offsets, priors=priors, ridge=ridge, max_sweeps=max_sweeps)
        self.detect = DataAided(modulation=modulation, direct=direct, offsets=offsets, layers=0, start_layers=0)

    def forward(self, Y: Tensor, design: Design, pilots: Any = None, noise_var: Any = None) -> Estimate:
        Y = as_complex(Y, "Y")
        s = sizes_of(Y, design, pilots)
        channels = self.fit(Y[..., : s.pilot_rows], design, pilots, noise_var)
        if channels.offsets is not None:  # that fit took the known rows for the whole block
            channels = replace(channels, offsets=channels.offsets * (s.pilot_rows / s.T))
        detected = self.detect(Y, design, pilots, noise_var, initial=channels)
        status = ("iterations", "converged", "failed", "bad_fit", "rescued", "ill_posed")
        return replace(detected, **{name: getattr(channels, name) for name in status})
