"""The `Point` of a signal with new symbols in every block. Its bound takes all of those symbols as known."""

from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from bdris_torch.algebra import as_complex
from bdris_torch.analysis.points import Point, point_at
from bdris_torch.errors import BdrisError
from bdris_torch.fidelity.block_link import BlockSymbolsWithDirectPath
from bdris_torch.fidelity.block_symbols import BlockSymbols, BlockSymbolSizes, block_operator
from bdris_torch.fidelity.gauss_newton import gauss_newton_entries
from bdris_torch.fidelity.inputs import chunks, per_trial
from bdris_torch.fidelity.interface import Fidelity
from bdris_torch.solvers.views import ViewOfBlocks
from bdris_torch.system.design import Design, amended
from bdris_torch.system.signal import turns


class KnownSymbols(Point):
    """Its X is as `BlockSymbols` holds it, with no covariance. Its `system` has a single slot."""

    def chunks(self, user: str) -> Iterator[Point]:
        A, X, _ = self.factors
        s = self.system
        of_blocks = BlockSymbolSizes.of(self.design, M_R=s.M_R, I=s.I, T=X.shape[1], pilot_rows=1)
        for run in chunks(len(A), 128 * max(gauss_newton_entries(s, user), of_blocks.entries), A.device):
            yield self.part(run)

    def fit(self) -> Fidelity:
        A, X, _ = self.factors
        s = self.system
        kind = BlockSymbolsWithDirectPath if s.direct else BlockSymbols
        return kind.of(block_operator(self.design), A.new_zeros(len(A), s.I, s.K, s.M_R, X.shape[1] - s.M_T))


def point_with_known_symbols(
    H: Tensor, G: Tensor, X: Tensor, design: Design, pilot_rows: int, D: Tensor | None, offsets: Tensor | None
) -> Point:
    """As `point_at`, for an X of shape (..., I, K, T, M_T).

    What was sent is known, and so is the turn that any offsets gave it. With known symbols it matters only that there
    is a direct path to estimate, and not what it is.
    """
    X = as_complex(X, "X")
    T = X.shape[-2]
    if pilot_rows != T:
        raise BdrisError(
            f"X is {tuple(X.shape)}, so every block has its own symbols. The bound of such a signal takes them all as "
            f"known, which no receiver does. Give pilot_rows={T} to ask for that."
        )
    channels = point_at(H, G, X[..., 0, 0, :1, :], amended(design, fresh_symbols=False), pilot_rows=1)
    X = per_trial(X.to(channels.factors.A), "X", channels.leading, 4)
    if offsets is not None:
        offsets = per_trial(torch.as_tensor(offsets).to(X.real), "offsets", channels.leading, 1)
        X = X * turns(offsets, design.K, T).unsqueeze(1)
    factors = channels.factors._replace(X=ViewOfBlocks(design.M_T, design.K).from_manual(X))
    return KnownSymbols(*channels._replace(factors=factors, system=replace(channels.system, direct=D is not None)))
