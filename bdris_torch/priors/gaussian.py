"""A Gaussian prior with any covariance."""

import torch
from jaxtyping import Complex
from torch import Tensor

from bdris_torch.algebra import as_complex, conj, energy, gram, pairs, power, solve_hermitian
from bdris_torch.errors import BdrisError
from bdris_torch.priors.base import Evidence, Prior
from bdris_torch.shapes import Flags, Numbers, Rows

MAX_SIDE = 4096
SMALLEST_VARIANCE = 1e-7


class GaussianPrior(Prior):
    """A zero-mean Gaussian prior for H, or for each frame's G. A step with it is maximum a posteriori.

    Args:
        covariance: E[x·xᴴ] for x = H.flatten(), (M_R·N, M_R·N), or for one frame's G.flatten(), (N·M_T, N·M_T).
            Its overall scale does not matter. Leave it out only to load stored weights.
    """

    root: Tensor

    def __init__(self, covariance: Tensor | None = None) -> None:
        super().__init__()
        root = torch.empty(0) if covariance is None else pairs(covariance_root(covariance, "The covariance"))
        self.register_buffer("root", root)

    def posterior(self, evidence: Evidence) -> tuple[Rows, Flags]:
        """Write the channel as white coefficients times the root, and solve for those with a ridge."""
        basis, (trials, _, n) = self._basis(evidence.rhs), evidence.rhs.shape
        adjoint = conj(basis).mT
        matrix = (basis.view(-1, n) @ evidence.matrix).view(trials, len(basis), -1) @ adjoint
        rhs = evidence.rhs.reshape(trials, -1, len(adjoint)) @ adjoint
        white, ok = solve_hermitian(matrix, rhs, evidence.noise[:, None, None])
        return (white @ basis).view(evidence.rhs.shape), ok

    def penalty(self, draws: Complex[Tensor, "trials count side"]) -> Numbers:
        basis = self._basis(draws)
        return energy(draws @ conj(basis).mT / energy(basis), 2)

    def typical(self) -> Complex[Tensor, " side"]:
        return torch.view_as_complex(self.root[-1])

    def check(self, name: str, shape: tuple[int, int]) -> None:
        if len(self.root) != shape[0] * shape[1]:
            raise BdrisError(
                f"The covariance of {name} has side {len(self.root)}, but this signal's {name} is {shape[0]}×{shape[1]}"
                f" and needs {shape[0] * shape[1]}. Give covariances of these channels."
            )

    def _basis(self, like: Tensor) -> Tensor:
        """Orthogonal directions, weakest first, each as long as the deviation along it."""
        return torch.view_as_complex(self.root).to(like)


def second_moment(samples: Tensor, held_out: Tensor) -> Tensor:
    """E[x·xᴴ] of flattened matrices, with the diagonal loading under which `held_out` is most likely."""
    x, fresh = (stack.flatten(1).cpu().to(torch.complex128) for stack in (samples, held_out))
    _check_side(x.shape[-1])
    moment = gram(x) / len(x)
    values, vectors = torch.linalg.eigh(moment)
    loadings = torch.logspace(-7, 0, 29, dtype=values.dtype)[:, None]
    variances = (1 - loadings) * values.clamp_min(0) + loadings * values.mean()
    misfit = (power(fresh @ conj(vectors)).mean(0) / variances + variances.log()).sum(-1)
    return vectors * variances[misfit.argmin()] @ vectors.mH


def covariance_root(covariance: Tensor, name: str) -> Tensor:
    """Rows whose white combinations have this covariance, scaled to unit mean power."""
    covariance = as_complex(covariance, name).cpu().to(torch.complex128)
    if covariance.ndim != 2 or covariance.shape[0] != covariance.shape[1]:
        raise BdrisError(f"{name} is {tuple(covariance.shape)}; give a square matrix.")
    _check_side(len(covariance))
    covariance = covariance / covariance.diagonal().real.mean()
    if covariance.isfinite().all() and torch.allclose(covariance, covariance.mH, atol=1e-4):
        values, vectors = torch.linalg.eigh(covariance)
        if values[0] > -1e-4 * values[-1]:
            return (vectors * values.clamp_min(SMALLEST_VARIANCE).sqrt()).mT.contiguous()
    raise BdrisError(f"{name} is not Hermitian and positive semidefinite; give the mean of x·xᴴ.")


def _check_side(side: int) -> None:
    if side > MAX_SIDE:
        raise BdrisError(f"A covariance of side {side} is past the limit of {MAX_SIDE}. Use Tucker(ridge=1).")
