"""Which trials with new symbols in every block rest on too weak a start. No truth is used."""

import torch
from torch import Tensor

from bdris_torch.analysis.bound import crb
from bdris_torch.analysis.identifiability import LARGEST_SIDE
from bdris_torch.analysis.misfit import over_explained
from bdris_torch.fidelity.gauss_newton import gauss_newton_entries
from bdris_torch.fidelity.inputs import trials_of
from bdris_torch.receivers.estimate import Detected
from bdris_torch.system.design import Design
from bdris_torch.system.dimensions import System, samples
from bdris_torch.trees import indices_of

QUICK_SWEEPS = 8
SURE_BITS = 0.01
"""A trial has left its start behind if it converges within `QUICK_SWEEPS`, or expects fewer wrong bits than this."""
HARMLESS_ERROR = 0.05


@torch.no_grad()
def has_weak_start(estimate: Detected, design: Design, known: System) -> Tensor:
    """Whether the known rows leave a trial's channels open, and its symbols have stayed too uncertain to settle them.

    On a channel of nearly rank one, the streams' symbols add up to so dense a cloud that wrong channels fit it as well
    as the true ones. The residual then shows nothing. The bound of the known rows at the estimate does: it is ten times
    what the noise would cause under an orthogonal design.

    Args:
        estimate: with one axis of trials.
        design: `flat`.
        known: the sizes of the known rows.
    """
    flags = torch.zeros_like(estimate.failed)
    uncertain = torch.sigmoid(-estimate.llr.abs()).flatten(1).mean(1) > SURE_BITS
    slow = indices_of((estimate.iterations > QUICK_SWEEPS) & uncertain & ~estimate.failed)
    if not len(slow) or gauss_newton_entries(known) > LARGEST_SIDE**2:
        return flags
    H, G, pilots = estimate.H[slow], estimate.G[slow], estimate.X[slow, 0, 0, : known.T]
    D = None if estimate.D is None else estimate.D[slow]
    bound = crb(H, G, pilots, trials_of(design, slow), estimate.noise_var[slow], pilot_rows=known.T, D=D)
    usual = over_explained(estimate)[slow] * known.unknowns / samples(known)
    return flags.index_copy(0, slow, bound > (10 * usual).clamp_min(HARMLESS_ERROR))
