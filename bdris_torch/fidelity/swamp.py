"""A probe for the valley that opens when H is close to rank one and there are few blocks.

G alone can then make up for a mixing of the streams. Sweeps move along that valley so slowly that they seem to have
converged, and the answer may be open altogether.
"""

from typing import NamedTuple

import torch

from bdris_torch.fidelity.factors import Factors
from bdris_torch.fidelity.interface import Fidelity
from bdris_torch.shapes import Flags, Numbers
from bdris_torch.system.dimensions import System

VALLEY = 0.1
"""A fit lies in the valley if a new G leaves less than this share of what a mixing costs."""


class Mixing(NamedTuple):
    """The rise in residual energy when each stream takes in half of the next, before and after G is fitted again."""

    before: Numbers
    after: Numbers

    def flatter_than(self, share: float) -> Flags:
        return self.after < share * self.before


def may_have_swamp(blocks: int, s: System) -> bool:
    """Enough blocks rule it out, and so does a link with nothing to mix."""
    return blocks < s.M_T * s.N and s.M_T > 1 and s.pilot_rows < s.T


def in_swamp(fit: Fidelity, at: Factors, s: System) -> Flags:
    """Whether a new G would make up for a mixing of the streams."""
    return mixing(fit, at, s).flatter_than(VALLEY)


def mixing(fit: Fidelity, at: Factors, s: System) -> Mixing:
    if not may_have_swamp(fit.blocks, s):
        return Mixing(fit.energy, fit.energy)
    known, data = (x.unflatten(-1, (-1, s.M_T)) for x in at.X.tensor_split([s.pilot_rows], dim=1))
    # Taking away as much of its own symbols leaves a stream's first pilot as it is.
    own = (known.roll(1, -1) * known.conj())[:, :1].sgn()
    normal = fit.for_G(at._replace(X=torch.cat([known, data + 0.5j * (data.roll(1, -1) - own * data)], 1).flatten(2)))
    before = fit.for_G(at).explained() - normal.explained()
    return Mixing(before, before - normal.solve().fall)
