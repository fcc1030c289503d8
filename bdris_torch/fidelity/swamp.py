"""A probe for the swamp, the long and nearly level valley of the residual energy, that few blocks can open.

When H is close to rank one and K < M_T·N, a new G can make up for a mixing of the streams in X. Sweeps move along that
valley so slowly that they seem to have converged, and the data may leave the answer open altogether.
"""

import torch

from bdris_torch.algebra import energy, gram, positive, unit
from bdris_torch.fidelity.equations import Implicit, conjugate_gradients
from bdris_torch.fidelity.factors import Factors
from bdris_torch.fidelity.inputs import LargeSizes
from bdris_torch.fidelity.interface import Fidelity
from bdris_torch.shapes import FactorA, Flags
from bdris_torch.system.dimensions import System

SWAMP = 0.1
"""A fit lies in a swamp if a new G leaves less than this share of what a mixing of the streams costs."""
STEPS = 24
"""On a large link, so many steps of conjugate gradients find that new G."""


def may_have_swamp(blocks: int, s: System) -> bool:
    """Enough blocks rule a swamp out, and so does a link with nothing to mix."""
    return blocks < s.M_T * s.N and s.M_T > 1 and s.pilot_rows < s.T


def in_swamp(fidelity: Fidelity, at: Factors, s: System, share: float = SWAMP) -> Flags:
    """Mix half of the next stream into each, and fit G again. Is less than this share of the cost left?"""
    if not may_have_swamp(fidelity.blocks, s):
        return torch.zeros_like(fidelity.energy, dtype=torch.bool)
    if not isinstance(s, LargeSizes):
        return _probe(fidelity, at, s, share)
    # The probe would take a large link longer than its whole run, so the rank of H is looked at first.
    suspect = ~_has_ample_rank(at.A, fidelity.blocks, s)
    if not suspect.any():
        return suspect
    return suspect & _probe(fidelity, at, s, share)


def _probe(fidelity: Fidelity, at: Factors, s: System, share: float) -> Flags:
    known, data = at.X.unflatten(-1, (-1, s.M_T)).tensor_split([s.pilot_rows], dim=1)
    # Taking away as much of its own symbols would leave a stream's first pilot as it is.
    own = (known.roll(1, -1) * known.conj())[:, :1].sgn()
    mixed = data + 0.5j * (data.roll(1, -1) - own * data)
    equations = fidelity.for_G(at._replace(X=torch.cat([known, mixed], dim=1).flatten(2)))

    cost = fidelity.for_G(at).explained() - equations.explained()
    if isinstance(equations.matrix, Implicit):
        change = conjugate_gradients(equations.matrix.product, equations.descent, None, STEPS)
    else:
        change, _ = equations.solve()
    recovered = equations.decrease(change)
    return cost - recovered < share * cost


def _has_ample_rank(A: FactorA, blocks: int, s: System) -> Flags:
    """Whether K·r is clearly above M_T·N, which rules a swamp out as K ≥ M_T·N does for the rank r = 1.

    r is the effective rank (Σλ)²/Σλ² of A·Aᴴ, with the open scales removed.
    """
    columns = unit(A.mT)
    rank = energy(columns, 2).square() / positive(energy(gram(columns), 2))
    return blocks * rank > 1.25 * s.M_T * s.N
