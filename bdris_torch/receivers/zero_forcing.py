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
    X = _least_squares(Y, _links(H, G, D, design) * design.W[..., None, :, None, :])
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
    design = design.to(Y)
    W = design.W
    if offsets is not None:
        turned = turns(offsets, design.K, Y.shape[-1])
        W = W * turned[..., 0, :]
    coded = _links(H, G, D, design) * W[..., None, :, None, :]
    first = -3 if design.fresh_symbols else -4  # the axes from here to the antennas' all see the same X
    X = _least_squares(Y.flatten(first, -2), coded.flatten(first, -2))
    if offsets is None:
        return X
    within_block = turned[..., :1, :, :] if design.fresh_symbols else turned[..., 0, :, :]
    return X * conj(within_block)


def _links(H: Tensor, G: Tensor, D: Tensor | None, design: Design) -> Tensor:
    """H·Θ[k]·G[i] + D[i], as (..., I, K, M_R, M_T)."""
    if D is None:
        return links(H, G, design)
    return links(H, G, design) + D.unsqueeze(-3)


def _least_squares(Y: Tensor, regressor: Tensor) -> Tensor:
    """The X, (..., T, M_T), that minimises ‖Y − regressor·Xᵀ‖². Both are scaled, so that no unit can underflow."""
    size = regressor.abs().amax((-2, -1), keepdim=True)
    regressor = regressor / size
    X, _ = solve_hermitian(gram(regressor), (Y / size).mT @ conj(regressor))
    return X
