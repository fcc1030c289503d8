"""Faults of a design that leave several exact fits. No Jacobian sees those that lie apart from each other."""

import torch
from torch import Tensor

from bdris_torch.algebra import as_complex, energy, gram, khatri_rao, power, unit
from bdris_torch.errors import IdentifiabilityWarning
from bdris_torch.system.design import Design, Scattering

PARALLEL = 1 - 1e-5


def diagnose_design(design: Design, pilots: object = None) -> list[IdentifiabilityWarning]:
    """What `ambiguity` finds, as a warning."""
    reason = ambiguity(design, pilots)
    if not reason:
        return []
    return [IdentifiabilityWarning(f"This design cannot determine the channels: {reason}. Choose another P or W.")]


def ambiguity(design: Design, pilots: object = None) -> str:
    """Why the first trial's design leaves more open than the scales, as far as its columns show; or nothing."""
    W = _first(design.W, design)
    P = _rotations(design, W)
    psi = khatri_rao(W, P)
    if not _needs_a_closer_look(psi, design.M_T):
        return ""
    products = gram(psi).abs()
    norms = products.diagonal().sqrt()
    parallel = products >= norms.outer(norms * PARALLEL)  # as an empty column is to every other
    for name, part, x in (("W", "stream", W), ("P", "element", P)):
        if 0 < len(empty := (~x.bool().any(0)).nonzero()) < x.shape[1]:
            return f"column {int(empty[0])} of {name} (counting from 0) is zero, so that {part} is never heard"
    if not norms.all() or _tell_apart(pilots, design.M_T):
        return ""
    return _exchange(parallel.view(*[design.M_T, P.shape[1]] * 2).transpose(1, 2))


def _rotations(design: Design, W: Tensor) -> Tensor:
    """The first trial's P. Where there is none, a column of ones stands for the surface."""
    if isinstance(design, Scattering):
        return W.new_ones(len(W), 1)
    return _first(design.P, design)


def _needs_a_closer_look(psi: Tensor, M_T: int) -> bool:
    """Whether some stream's first column of Ψ is parallel to another column. An empty column is parallel to all."""
    step = psi.shape[1] // M_T
    norms = energy(psi.mT).sqrt()
    products = (psi[:, ::step].mH @ psi).abs()
    return int((products >= norms[::step].outer(norms * PARALLEL)).sum()) > M_T


def _first(stack: Tensor, design: Design) -> Tensor:
    """The ordinary blocks of the first trial."""
    return stack.detach().reshape(-1, *stack.shape[-2:])[0, : design.K - design.cal_blocks].to(torch.complex128)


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
    return int((power(gram(known.mT)) > PARALLEL).sum()) == streams
