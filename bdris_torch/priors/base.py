"""Priors that use a step's whole normal equations, and how a channel is shown to any prior."""

from typing import Any, NamedTuple

import torch
from jaxtyping import Complex
from torch import Tensor, nn

from bdris_torch.algebra import conj, positive, power
from bdris_torch.fits.normal import Move, Normal
from bdris_torch.fits.problem import Problem, Static
from bdris_torch.shapes import Flags, Numbers, Rows


class Evidence(NamedTuple):
    """What the signal says about one channel while the other factors stand still.

    The channel has entries of unit mean power. Its rows x are those of H, or `G[i].flatten()` for each frame, and
    their negative log-likelihood is Σ (x·matrix·xᴴ − 2·Re x·rhsᴴ) / noise.

    Attributes:
        current: the rows before this step.
        shape: of one draw from the prior: (M_R, N) for H, and (N, M_T) for one frame's G.
    """

    matrix: Complex[Tensor, "trials n n"]
    rhs: Rows
    noise: Numbers
    current: Rows
    shape: tuple[int, int]


class Prior(nn.Module):
    """Base of the priors that turn `Evidence` into an estimate. Stored weights set their own shapes."""

    def posterior(self, evidence: Evidence) -> tuple[Rows, Flags]:
        """The estimate of the rows, and whether it could be computed."""
        raise NotImplementedError

    def penalty(self, draws: Complex[Tensor, "trials count side"]) -> Numbers:
        """The negative logarithm of the density of a trial's flattened draws, up to a constant."""
        raise NotImplementedError

    def typical(self) -> Complex[Tensor, " side"] | None:
        """A flattened draw that is worth starting from, if the prior knows one."""
        return None

    def check(self, name: str, shape: tuple[int, int]) -> None:
        """Refuse to stand for a channel of this name and shape, if it cannot."""

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        for name, own in (*self.named_parameters(recurse=False), *self.named_buffers(recurse=False)):
            stored = state_dict.get(prefix + name, own)
            if own.numel() == 0:
                own.data = torch.empty_like(stored, device=own.device)
        super()._load_from_state_dict(state_dict, prefix, *rest)


class ViewOfH(NamedTuple):
    """Turns the rows of A = H·S, which a solver holds, into those of H, which a prior sees."""

    static: Static
    shape: tuple[int, int]
    name: str = "H"

    def show(self, rows: Tensor) -> Tensor:
        return rows @ self.static.inverse

    def hide(self, rows: Tensor) -> Tensor:
        return rows @ self.static.S

    def adjoint(self, rows: Tensor) -> Tensor:
        """The adjoint of `hide`, which carries equations over."""
        return rows @ conj(self.static.S).mT

    def as_in_manual(self, rows: Tensor) -> Tensor:
        return rows

    def amplitude(self, problem: Problem, noise: Numbers) -> Numbers:
        """Of an entry. With a `Prior` a sweep keeps A at unit power, and G carries that of the signal."""
        return torch.ones_like(noise)


class ViewOfG(NamedTuple):
    """As `ViewOfH`. A solver holds each G[i] by columns, times Sᵀ in a symmetric design; a prior sees its rows."""

    static: Static
    shape: tuple[int, int]
    name: str = "G"

    def show(self, rows: Tensor) -> Tensor:
        return self._by_rows(rows, self.static.inverse)

    def hide(self, rows: Tensor) -> Tensor:
        columns = rows.unflatten(-1, self.shape).mT
        return (columns @ self.static.S if self.static.symmetric else columns).flatten(-2)

    def adjoint(self, rows: Tensor) -> Tensor:
        return self._by_rows(rows, self.static.S.mH)

    def as_in_manual(self, rows: Tensor) -> Tensor:
        return rows.unflatten(-1, self.shape)

    def amplitude(self, problem: Problem, noise: Numbers) -> Numbers:
        return problem.signal_share(noise).sqrt()

    def _by_rows(self, rows: Tensor, static: Tensor) -> Tensor:
        columns = rows.unflatten(-1, self.shape[::-1])
        return (columns @ static if self.static.symmetric else columns).mT.flatten(-2)


View = ViewOfH | ViewOfG


def view_of(name: str, problem: Problem) -> View:
    s = problem.system
    return ViewOfH(problem.static, (s.M_R, s.N)) if name == "H" else ViewOfG(problem.static, (s.N, s.M_T))


def posterior_move(prior: Prior, view: View, normal: Normal, problem: Problem, noise: Numbers) -> Move:
    """The move of a channel to the prior's estimate."""
    amplitude = view.amplitude(problem, noise)
    matrix = conj(view.adjoint(conj(view.adjoint(normal.matrix.full)).mT)).mT
    down, up = amplitude.reciprocal()[:, None, None], amplitude[:, None, None]
    rhs, current = view.adjoint(normal.rhs) * down, view.show(normal.x) * down
    noise = noise / amplitude.square()
    if matrix.ndim == 4:  # fresh symbols give each frame a matrix of its own, so each goes as a trial
        matrix, noise = matrix.flatten(0, 1), noise.repeat_interleave(matrix.shape[1])
        rhs, current = (x.reshape(len(matrix), 1, -1) for x in (rhs, current))
    rows, ok = prior.posterior(Evidence(matrix, rhs, noise, current, view.shape))
    return normal.move(view.hide(rows.reshape(normal.x.shape) * up) - normal.x, ok.view(len(up), -1).all(1))


def prior_penalty(prior: Prior, view: View, x: Rows, problem: Problem, noise: Numbers) -> Numbers:
    """What the prior adds to the residual energy of a channel x."""
    draws = view.show(x) * view.amplitude(problem, noise).reciprocal()[:, None, None]
    return noise * prior.penalty(draws.reshape(len(x), -1, view.shape[0] * view.shape[1]))


def to_unit_power(x: Tensor) -> tuple[Tensor, Tensor]:
    """Each trial's x with entries of unit mean power, and the amplitude that they had."""
    amplitude = positive(power(x).mean(tuple(range(1, x.ndim)), keepdim=True)).sqrt()
    return x * amplitude.reciprocal(), amplitude
