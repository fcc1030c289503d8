"""A design that can learn and still be built."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from bdris_torch.algebra import pairs, phasor, power
from bdris_torch.errors import BdrisError, choose, require_count, unknown
from bdris_torch.experiments.settings import listed
from bdris_torch.experiments.training.surface import LearnedSurface
from bdris_torch.fidelity.inputs import leading_axes
from bdris_torch.files.origin import DESIGN_PARTS
from bdris_torch.system.design import Design, Scattering, amended
from bdris_torch.system.designs import quantise


class LearnedDesign(nn.Module):
    """Calling it gives the current `Design`. All that it stores is real, which DDP and optimisers handle best.

    Args:
        start: the design to start from.
        learn: any of "P", "W" and "calibration", which is P and W of the calibration blocks alone. In a design
            with a matrix of its own in each block, "P" or "Theta" stands for those matrices. They stay unitary, and
            keep their groups, their symmetry and the connections of their circuit.
        phase_bits: keep P on a grid of 2^bits phases; zero for no grid.
        W_limit: "modulus" keeps every |W[k,m]| at one, and "power" only their mean square.
    """

    def __init__(
        self, start: Design, learn: Sequence[str] = ("P", "W"), phase_bits: int = 0, W_limit: str = "modulus"
    ) -> None:
        super().__init__()
        learn = ["P" if part == "Theta" else part for part in listed(learn)]
        self.learn = learn
        if not isinstance(start, Design) or any(leading_axes(start)):
            raise BdrisError("Learning starts from one design for all trials. Give one, such as bd.make_design makes.")
        for part in learn:
            if part not in DESIGN_PARTS:
                raise unknown("part of a design", part, DESIGN_PARTS)
        if "calibration" in learn and not start.cal_blocks:
            raise BdrisError("'calibration' cannot learn, since the design has no such blocks. Give cal_blocks.")
        require_count("phase_bits", phase_bits, low=0, high=24)
        general = isinstance(start, Scattering)
        if general and phase_bits:
            raise BdrisError("phase_bits rounds P, and this design has a matrix of its own in each block. Drop it.")
        self.surface = LearnedSurface(start) if isinstance(start, Scattering) and "P" in learn else None
        self.start, self.phase_bits = start, phase_bits
        self._free_modulus = choose("W_limit", W_limit, {"modulus": False, "power": True})
        self._first_row = {name: 0 if name in learn else start.K - start.cal_blocks for name in "PW"}
        values = {}
        for name in ["W"] if general else ["P", "W"]:
            if name in learn or "calibration" in learn:
                rows = getattr(start, name)[self._first_row[name] :].detach().cpu().to(torch.complex128)
                is_free = name == "W" and self._free_modulus
                values[name] = (pairs(rows) if is_free else rows.angle()).float()
        self.stored = nn.ParameterDict(values)

    def forward(self, like: Tensor | None = None) -> Design:
        """In the precision and on the device of `like`; by default in double precision on the CPU."""
        like = torch.empty(0, dtype=torch.complex128) if like is None else like
        design, rows = self.start.to(like), {}
        for name, stored in self.stored.items():
            stored = stored.to(like.real)
            if name == "W" and self._free_modulus:
                learned = torch.view_as_complex(stored)
                learned = learned * power(learned).mean().rsqrt()
            else:
                learned = phasor(stored)
            rows[name] = torch.cat([getattr(design, name)[: self._first_row[name]], learned])
        if self.phase_bits:
            rows["P"] = phasor(quantise(rows.get("P", design.P).angle(), self.phase_bits))
        return amended(design if self.surface is None else self.surface(design), **rows)
