"""The symbols of a signal whose links are given. There is one rule for each way in which a receiver treats them."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol, runtime_checkable

import torch
from torch import Tensor

from bdris_torch.algebra import conj, diagonal, identity_like, positive, power
from bdris_torch.fidelity.links import SymbolEquations, Symbols
from bdris_torch.shapes import Numbers
from bdris_torch.solvers.detectors import BitRatios, Detector, Observation
from bdris_torch.solves import solve_hermitian
from bdris_torch.system.symbols import Constellation


class Finding(NamedTuple):
    """What a rule finds. All tensors are (trials, frames, blocks, ...), as in `Symbols`.

    Attributes:
        symbols: what the channels are next measured with.
        X: what an estimate returns.
        reliability: the error variance of each data symbol, or the likelihood ratio of each of their bits.
    """

    symbols: Symbols
    X: Tensor
    reliability: Tensor


@runtime_checkable
class SymbolRule(Protocol):
    def __call__(self, equations: SymbolEquations, known: Tensor, noise: Numbers) -> Finding:
        """`known` holds the known rows, (trials, frames, blocks, rows, M_T), and `noise` the variance to assume."""


@dataclass(frozen=True)
class Unconstrained:
    """Least squares, which assumes no alphabet. A symbol errs by the diagonal of σ²·matrix⁻¹."""

    def __call__(self, equations: SymbolEquations, known: Tensor, noise: Numbers) -> Finding:
        matrix, rhs = equations
        inverse, _ = solve_hermitian(matrix, identity_like(matrix))
        X = (rhs.unsqueeze(-1) * inverse).sum(-2)
        variance = diagonal(inverse).squeeze(-2).expand(X.shape) * noise.view(-1, 1, 1, 1, 1)
        rows = known.shape[-2]
        X = torch.cat([known, X[..., rows:, :]], dim=-2)
        return Finding(Symbols(X), X, variance[..., rows:, :])


@dataclass(frozen=True)
class SoftlyDecided:
    """Least squares, and then the posterior of each symbol alone. The X that is returned stays undecided."""

    modulation: str

    def __call__(self, equations: SymbolEquations, known: Tensor, noise: Numbers) -> Finding:
        undecided = Unconstrained()(equations, known, noise)
        alphabet, data = Constellation(self.modulation), undecided.X[..., known.shape[-2] :, :]
        variance = undecided.reliability + torch.finfo(noise.dtype).eps
        chances = alphabet.log_likelihoods(data, variance).softmax(-1)
        points = alphabet.points(data)
        mean = (chances * points).sum(-1)
        spread = (chances * power(points - mean.unsqueeze(-1))).sum(-1)
        covariance = spread.sum(-2).diag_embed().to(mean.dtype)
        return undecided._replace(symbols=Symbols(torch.cat([known, mean], dim=-2), covariance))


@dataclass(frozen=True)
class JointlyDetected:
    """The posterior of all streams together, by one of the detectors of `DataAided`.

    Attributes:
        priors: a decoder's ratios, if there are any. The ratios that are found leave out each bit's own.
    """

    detector: Detector
    priors: BitRatios | None = None

    def __call__(self, equations: SymbolEquations, known: Tensor, noise: Numbers) -> Finding:
        """A detector takes groups of slots that share a matrix. That is a block, or under offsets a single slot."""
        trials, I, K, rows, M_T = known.shape
        matrix, rhs = equations.matrix, equations.rhs[..., rows:, :]
        priors = self.priors
        if matrix.shape[3] > 1:
            matrix = matrix[:, :, :, rows:]
            priors = None if priors is None else priors.mT.flatten(3).unsqueeze(3)
        groups = I * K * matrix.shape[3]
        seen = Observation(
            matrix.reshape(trials, groups, M_T, M_T).permute(0, 2, 3, 1).contiguous(),
            rhs.reshape(trials, groups, -1, M_T).permute(0, 3, 2, 1).contiguous(),
            positive(noise),
            priors,
        )
        posterior = self.detector(seen)

        X = torch.cat([known, posterior.mean.permute(0, 3, 2, 1).reshape(rhs.shape)], dim=-2)
        covariance = conj(posterior.covariance).permute(0, 3, 1, 2).reshape(trials, I, K, -1, M_T, M_T).sum(3)
        ratios = posterior.ratios() if priors is None else posterior.ratios() - priors
        return Finding(Symbols(X, covariance), X, ratios.permute(0, 4, 3, 1, 2).reshape(*rhs.shape, -1))
