"""The clairvoyant reference for symbol error rates."""

from torch import Tensor

from bdris_torch.algebra import conj, gram
from bdris_torch.solves import solve_hermitian
from bdris_torch.system.design import Design
from bdris_torch.system.signal import links


def zero_forcing(Y: Tensor, design: Design, H: Tensor, G: Tensor) -> Tensor:
    """The least-squares X, (..., T, M_T) or with fresh symbols (..., I, T, M_T), given the TRUE channels."""
    design, first = design.to(Y), -3 if design.fresh_symbols else -4
    regressor = (links(H, G, design) * design.W[..., None, :, None, :]).flatten(first, -2)
    size = regressor.abs().amax((-2, -1), keepdim=True)
    regressor = regressor / size
    return solve_hermitian(gram(regressor), (Y.flatten(first, -2) / size).mT @ conj(regressor))[0]
