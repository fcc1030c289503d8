"""What unknown frequency offsets add to the errors of an efficient receiver. The true values are used."""

import torch
from torch import Tensor

from bdris_torch.algebra import conj, diagonal, gram
from bdris_torch.analysis.points import Point
from bdris_torch.fidelity.direct import DirectOperator
from bdris_torch.fidelity.factors import by_frame, side_by_side
from bdris_torch.fidelity.gauss_newton import Elimination
from bdris_torch.fidelity.interface import equations_for
from bdris_torch.solves import cholesky, inverse_factor, regular


def offset_errors(point: Point, factorised: Elimination) -> tuple[Tensor, Tensor, Tensor]:
    """M_T more independent errors at unit noise, of u and of G, and whether the offsets are determined at all.

    Let V[m] be the derivative of the signal by offset m, and c[m] = Jᴴ·V[m] its correlation with the other unknowns.
    An error of one in that offset drags those along by z[m] = c[m]·(JᴴJ)⁻¹. The offsets are real, so their Fisher
    information is F = 2·Re(⟨V[m], V[p]⟩ − ⟨z[m], c[p]⟩), and the errors are the rows of F^(−1/2)·z.

    Returns:
        (trials, M_T, u), (trials, M_T, I, L) and (trials,).
    """
    heard, slopes = _heard_and_slopes(point)
    correlations = [_correlation(point, slope, heard) for slope in slopes]
    responses = [factorised.solve(*correlation) for correlation in correlations]
    c, z = _as_rows(correlations), _as_rows(responses)

    alone = 2 * gram(torch.stack(slopes, dim=-1).flatten(1, 4)).real
    information = alone - 2 * (z @ conj(c).mT).real
    factor, ok = cholesky(information, 1e-30 * diagonal(alone))
    errors = inverse_factor(factor).to(z) @ z
    of_u, of_G = errors.tensor_split([correlations[0][0].shape[2]], dim=2)
    return of_u, of_G.unflatten(2, (point.system.I, -1)), ok & regular(factor, alone)


def _as_rows(pairs: list[tuple[Tensor, Tensor]]) -> Tensor:
    """One row for each pair (u, G)."""
    return torch.cat([torch.cat([u, G.flatten(1).unsqueeze(1)], dim=2) for u, G in pairs], dim=1)


def _heard_and_slopes(point: Point) -> tuple[Tensor, list[Tensor]]:
    """What the antennas hear of one unit symbol, (trials, I, M_T, M_R, K), and each V[m] without its direct part.

    The data rows of X take up whatever an offset does within a block, so only the known rows turn from slot to slot.
    """
    s, operator = point.system, point.operator()
    A, X, G = point.factors
    links = operator.surface.links(A, G).unflatten(1, (s.I, s.M_T))
    if point.D is not None:
        links = links + point.D.mT.unsqueeze(4)
    heard = links * operator.surface.W.mT[:, None, :, None]

    slots = torch.arange(X.shape[1], device=X.device)
    time = s.T * torch.arange(s.K, device=X.device).unsqueeze(1) + slots * (slots < s.pilot_rows)
    sent = 1j * time.to(X) / (s.K * s.T) * by_frame(X, s.M_T).mT.unsqueeze(3)  # (trials, frames, M_T, K, rows)
    slopes = list((heard.mT.unsqueeze(5) * sent.unsqueeze(4)).unbind(2))
    if point.D is not None:
        no_surface = point.factors._replace(A=torch.zeros_like(A))
        slopes = [DirectOperator(operator).fidelity(slope).without_direct_signal(no_surface) for slope in slopes]
    return heard, slopes


def _correlation(point: Point, signal: Tensor, heard: Tensor) -> tuple[Tensor, Tensor]:
    """Jᴴ·signal, for u and for G. Those are the right-hand sides that this signal would give the normal equations."""
    s, at = point.system, point.factors
    fidelity = point.operator().fidelity(signal)
    of_X = torch.einsum("bikrt,bimrk->bitm", signal, conj(heard))
    of_X = side_by_side(of_X) if s.fresh_frames else of_X.sum(1)
    of_u = torch.cat([equations_for("A", fidelity, at).rhs.flatten(1), of_X[:, s.pilot_rows :].flatten(1)], dim=1)
    return of_u.unsqueeze(1), fidelity.for_G(at).rhs
