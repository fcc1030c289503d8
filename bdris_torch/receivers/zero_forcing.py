"""The clairvoyant reference for symbol error rates."""

from torch import Tensor

from bdris_torch.algebra import conj, gram
from bdris_torch.solves import solve_hermitian
from bdris_torch.system.design import Design
from bdris_torch.system.signal import links, turns


def zero_forcing_by_block(
    Y: Tensor, design: Design, H: Tensor, G: Tensor, D: Tensor | None = None, offsets: Tensor | None = None
) -> Tensor:
    """As `zero_forcing`, for new symbols in every block. X is (..., I, K, T, M_T)."""
    design = design.to(Y)
    channels = links(H, G, design)
    if D is not None:
        channels = channels + D.unsqueeze(-3)
    regressor = channels * design.W[..., None, :, None, :]
    size = regressor.abs().amax((-2, -1), keepdim=True)
    X, _ = solve_hermitian(gram(regressor / size), (Y / size).mT @ conj(regressor / size))
    if offsets is None:
        return X
    return X * conj(turns(offsets, design.K, Y.shape[-1])).unsqueeze(-4)


def zero_forcing(
    Y: Tensor, design: Design, H: Tensor, G: Tensor, D: Tensor | None = None, offsets: Tensor | None = None
) -> Tensor:
    """The least-squares X, (..., T, M_T) or with fresh symbols (..., I, T, M_T), given the TRUE channels.

    A direct path D, (..., I, M_R, M_T), adds to each block's channel. The turn that `offsets`, (..., M_T), give slot t
    of block k is that of the block's first slot, which joins the code, times that of slot t, which X is freed of.
    """
    design, first = design.to(Y), -3 if design.fresh_symbols else -4
    channels, W = links(H, G, design), design.W
    if D is not None:
        channels = channels + D.unsqueeze(-3)
    if offsets is not None:
        turned = turns(offsets, design.K, Y.shape[-1])
        W = W * turned[..., 0, :]
    regressor = (channels * W[..., None, :, None, :]).flatten(first, -2)
    size = regressor.abs().amax((-2, -1), keepdim=True)
    regressor = regressor / size
    X, _ = solve_hermitian(gram(regressor), (Y.flatten(first, -2) / size).mT @ conj(regressor))
    if offsets is None:
        return X
    within_block = turned[..., :1, :, :] if design.fresh_symbols else turned[..., 0, :, :]
    return X * conj(within_block)
