"""The clairvoyant reference for symbol error rates."""

from torch import Tensor

from bdris_torch.algebra import conj, gram, solve_hermitian
from bdris_torch.system.design import Design
from bdris_torch.system.signal import links


def zero_forcing(Y: Tensor, design: Design, H: Tensor, G: Tensor) -> Tensor:
    """The least-squares X, (..., T, M_T), given the TRUE channels."""
    design = design.to(Y)
    regressor = (links(H, G, design) * design.W[..., None, :, None, :]).flatten(-4, -2)
    size = regressor.abs().amax((-2, -1), keepdim=True)
    regressor = regressor / size
    return solve_hermitian(gram(regressor), (Y.flatten(-4, -2) / size).mT @ conj(regressor))[0]
