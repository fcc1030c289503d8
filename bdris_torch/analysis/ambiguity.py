"""Faults of a design that leave several exact fits. No Jacobian sees those that lie apart from each other."""

from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from bdris_torch.algebra import as_complex, conj, power, unit
from bdris_torch.system.design import Design, Scattering

PARALLEL = 1 - 1e-5
_SOUND: WeakKeyDictionary[Design, bool] = WeakKeyDictionary()


def design_doubts(design: Design, pilots: object = None) -> list[str]:
    """What `ambiguity` finds, as a warning. A design without parallel or empty columns is looked at only once."""
    if design in _SOUND:
        return []
    reason = ambiguity(design, pilots)
    if not reason and pilots is None:
        _SOUND[design] = True
    return [f"This design cannot determine the channels: {reason}. Choose another P or W."] * bool(reason)


@torch.no_grad()
def ambiguity(design: Design, pilots: object = None) -> str:
    """Why the first trial's design leaves more open than the scales, as far as its columns show; or nothing."""
    blocks = design.K - design.cal_blocks
    parts = {"W": design.W} if isinstance(design, Scattering) else {"W": design.W, "P": design.P}
    columns = {
        name: x.reshape(-1, *x.shape[-2:])[0, :blocks].mT.to("cpu", torch.complex128) for name, x in parts.items()
    }
    for name, x in columns.items():
        if 0 < len(empty := (~x.bool().any(1)).nonzero()) < len(x):
            part = "element" if name == "P" else "stream"
            return f"column {int(empty[0])} of {name} (counting from 0) is zero, so that {part} is never heard"
    W, P = columns["W"], columns.get("P", torch.ones(1, blocks))
    psi = unit((W.unsqueeze(1) * P).flatten(0, 1))
    parallel = power(psi @ conj(psi).mT) > PARALLEL
    if int(parallel.sum()) <= len(psi) or _tell_apart(pilots, len(W)):
        return ""
    return _exchange(parallel.view(len(W), len(P), len(W), len(P)).transpose(1, 2))


def _exchange(parallel: Tensor) -> str:
    """`parallel[m, p, n, q]` says that stream m through element n looks like stream p through element q."""
    for other in range(1, len(parallel)):
        for first in range(other):
            elements = parallel[first, other]
            # Every stream must turn into some other under the same renaming of the elements.
            if elements.any(1).all() and (parallel & elements).any(3).all(2).any(1).all():
                return (
                    f"the ratio of columns {first} and {other} of W (counting from 0) only permutes the surface's "
                    "settings, so the streams can be exchanged without changing the signal"
                )
    return ""


def _tell_apart(pilots: object, streams: int) -> bool:
    """Whether no two streams have known rows that are multiples of each other."""
    if pilots is None:
        return False
    rows = torch.atleast_2d(as_complex(pilots, "pilots"))
    known = unit(rows.reshape(-1, *rows.shape[-2:])[0].mT)
    return int((power(known @ conj(known).mT) > PARALLEL).sum()) == streams
