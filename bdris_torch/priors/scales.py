"""The scales that the data leave free, chosen by the priors.

(A·D, D⁻¹·G) fits as well as (A, G) for any diagonal D with one value for each group of elements. Steps on A and G
in turn creep along that valley, since each holds the other still. These steps move along it directly.
"""

import torch
from jaxtyping import Complex
from torch import Tensor

from bdris_torch.algebra import conj, diagonal, generic_vector, gram, positive, power
from bdris_torch.fidelity.factors import Factors, group_energies, scaled
from bdris_torch.priors.step import PriorStep
from bdris_torch.solves import solve_hermitian

Form = Complex[Tensor, "trials groups groups"]
SQUARINGS, PHASE_STEPS = 4, 3


def rescaled(at: Factors, of_A: PriorStep | None, of_G: PriorStep | None, groups: int) -> Factors:
    """A Newton step on log d towards the least penalty d·on_A·dᴴ + d⁻¹·on_G·d⁻ᴴ. No prior counts as a white one.

    The scale of all elements together stays as it is: left free, it would drift to the prior of fewer dimensions.
    """
    if groups == 1 or not (of_A or of_G):
        return at
    (in_A, in_G), N = group_energies(at, groups), at.A.shape[-1]
    on_A = of_A.stiffness(at.A, N, groups) if of_A else _white_stiffness(at.A, in_A)
    on_G = of_G.stiffness(at.G, N, groups) if of_G else _white_stiffness(at.G, in_G)
    shares = in_A * in_G
    shares = shares / positive(shares.sum(-1, keepdim=True))
    both, slope = on_A + on_G, (on_G - on_A).sum(1, keepdim=True)
    slope = slope - shares * slope.sum(-1, keepdim=True)
    held = both.real + diagonal(both).mean(-1, keepdim=True) * groups * shares.mT * shares
    matrix = torch.cat([torch.cat([held, both.imag], 2), torch.cat([-both.imag, held], 2)], 1)

    # The exponential adds curvature to the magnitudes, and takes it from the phases, which may leave them none.
    bend = both.sum(1, keepdim=True)
    rhs, gain = torch.cat([slope.real, slope.imag], -1), bend.real.abs()
    twist = bend.imag.squeeze(1).diag_embed()
    twisted = matrix + torch.cat([torch.cat([0 * twist, twist], 2), torch.cat([twist, 0 * twist], 2)], 1)
    bold, convex = solve_hermitian(twisted, rhs, torch.cat([bend.real, 0.02 * gain - bend.real], -1))
    safe, _ = solve_hermitian(matrix, rhs, torch.cat([gain, 0.02 * gain], -1))
    step = torch.complex(*bold.where(convex.view(-1, 1, 1), safe).chunk(2, -1))
    return scaled(at, (step * (1 + power(step).amax(-1, keepdim=True)).rsqrt()).exp())


def with_first_scales(at: Factors, of_A: Tensor, of_G: Tensor, groups: int) -> Factors:
    """From any scales to those at which A and G look most like draws with these covariances across the surface.

    The magnitudes give G's elements their expected powers. The phases are those that correlate best, by power
    iterations.
    """
    wanted = diagonal(of_G).view(1, 1, groups, -1).sum(-1)
    at = scaled(at, (positive(group_energies(at, groups)[1]) / wanted).sqrt())
    channels = at.A, at.streams.flatten(1, 2)
    in_A, in_G = (
        gram(x) * R / positive(power(x).mean((1, 2), keepdim=True)) for x, R in zip(channels, (of_A, of_G), strict=True)
    )
    form = (in_A + conj(in_G)).unflatten(1, (groups, -1)).unflatten(-1, (groups, -1)).sum((2, 4))
    weights = positive(diagonal(form)).rsqrt()
    form = raised = form * (weights * weights.mT)
    for _ in range(SQUARINGS):
        raised = raised @ raised
        raised = raised / positive(diagonal(raised).sum(-1, keepdim=True))
    phases = _phases(generic_vector(groups, form).view(1, 1, -1) @ raised)
    for _ in range(PHASE_STEPS):
        phases = _phases(phases @ form)
    return scaled(at, phases)


def _white_stiffness(x: Tensor, energies: Tensor) -> Form:
    return (energies / positive(power(x).mean((1, 2), keepdim=True))).squeeze(1).diag_embed().to(x)


def _phases(x: Tensor) -> Tensor:
    return x.where(x.bool(), 1).sgn()
