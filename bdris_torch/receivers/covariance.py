"""TUCKER with Gaussian priors on both channels: the fair rival of a receiver trained on a site."""

from typing import Any

import torch
from torch import Tensor

from bdris_torch.algebra import energy, pairs, positive, power, solve_hermitian
from bdris_torch.errors import BdrisError
from bdris_torch.fits.normal import Step
from bdris_torch.priors.gaussian import covariance_root
from bdris_torch.receivers.base import Solution
from bdris_torch.receivers.inputs import Factors
from bdris_torch.receivers.tucker import State, Tucker
from bdris_torch.solvers.loop import Sweep
from bdris_torch.solvers.problem import Noise, Problem
from bdris_torch.solvers.start import first_guess
from bdris_torch.system.design import Design
from bdris_torch.system.dimensions import System
from bdris_torch.trees import where


class CovarianceTucker(Tucker):
    """`Tucker` whose steps for H and G are maximum a posteriori. Nothing in it is trained.

    It runs from two starts, the usual one and the prior's strongest H, and keeps the more probable fit.

    Args:
        R_H: E[h·hᴴ] for h = H.flatten(), (M_R·N, M_R·N). Its overall scale does not matter.
        R_G: likewise for one frame's G.flatten(), (N·M_T, N·M_T).
        **loop: `layers`, `tol`, `max_sweeps` and `memory_mb`; see `Iterative`.
    """

    H_root: Tensor
    G_root: Tensor

    def __init__(self, R_H: Tensor, R_G: Tensor, **loop: Any) -> None:
        super().__init__(exact=True, start="power", ridge=0, learn=(), **loop)
        self._uses_noise = True
        self.register_buffer("H_root", pairs(covariance_root(R_H, "R_H")))
        self.register_buffer("G_root", pairs(covariance_root(R_G, "R_G")))

    def _entries(self, system: System) -> int:
        return super()._entries(system) + 4 * len(self.H_root) ** 2

    def _check(self, system: System, design: Design) -> None:
        sides = system.M_R * system.N, system.N * system.M_T
        if (len(self.H_root), len(self.G_root)) != sides:
            raise BdrisError(
                f"R_H and R_G have sides {len(self.H_root)} and {len(self.G_root)}, but this signal needs "
                f"M_R·N = {sides[0]} and N·M_T = {sides[1]}. Give covariances of these channels."
            )

    def _solve(self, problem: Problem) -> Solution:
        guess = first_guess(problem)
        strongest = self._basis("A", problem)[-1]
        A = (strongest * power(strongest).mean().rsqrt()).expand_as(guess.A)
        step = problem.step_G(Factors(A, guess.X, torch.zeros_like(guess.G)))
        noise = problem.noise(problem.energy / 10, 0)  # a tenth of the energy, if nothing better is known
        informed = Factors(A, guess.X, self._correct("G", step, problem, noise, 0))
        runs = self._iterate(problem, guess), self._iterate(problem, informed)
        residuals = [problem.residual(problem.step_G(run.factors)) for run in runs]
        variance = problem.noise(torch.minimum(*residuals), problem.system.unknowns).variance
        first, second = (
            residual + self._penalty(run.factors, problem, variance)
            for residual, run in zip(residuals, runs, strict=True)
        )
        best = where((first <= second) | runs[1].failed, *runs)
        return best._replace(iterations=runs[0].iterations + runs[1].iterations)

    def _sweep(self, problem: Problem, state: State, index: int) -> Sweep:
        # Left free, the overall scale would drift to whichever prior has fewer dimensions.
        outcome = super()._sweep(problem, state, index)
        A, X, G = outcome.state.factors
        size = positive(energy(A, 2) / A[0].numel()).sqrt()[:, None, None]
        return outcome._replace(state=outcome.state._replace(factors=Factors(A / size, X, G * size)))

    def _correct(self, factor: str, step: Step, problem: Problem, noise: Noise, index: int) -> Tensor:
        """Write the factor as white coefficients times a basis, and solve for those with a ridge."""
        basis, trials = self._basis(factor, problem), len(step.x)
        rows = basis.flatten(0, -2)
        image = rows @ step.matrix if step.matrix.is_complex() else rows * step.matrix
        basis = basis.flatten(1)
        matrix = image.reshape(trials, len(basis), -1) @ basis.mH
        rhs = step.rhs.reshape(trials, -1, basis.shape[-1]) @ basis.mH
        white, _ = solve_hermitian(matrix, rhs, self._weight(factor, problem, noise.variance))
        return (white @ basis).view(step.x.shape) - step.x

    def _basis(self, factor: str, problem: Problem) -> Tensor:
        """The prior's directions, weakest first, each shaped as A or as a row of G."""
        s = problem.system
        if factor == "A":
            return torch.view_as_complex(self.H_root).to(problem.S).view(-1, s.M_R, s.N) @ problem.S[0]
        return torch.view_as_complex(self.G_root).to(problem.S).view(-1, s.N, s.M_T).mT.flatten(1)

    def _weight(self, factor: str, problem: Problem, noise: Tensor) -> Tensor:
        """The noise variance over the factor's own: A has unit power, and G carries the signal's."""
        return (noise if factor == "A" else noise / problem.signal_share(noise))[:, None, None]

    def _penalty(self, at: Factors, problem: Problem, noise: Tensor) -> Tensor:
        total = torch.zeros_like(noise)
        for factor, x in (("A", at.A.flatten(1).unsqueeze(1)), ("G", at.G)):
            basis = self._basis(factor, problem).flatten(1)
            white = x @ basis.mH / energy(basis)  # the directions are orthogonal when S is unitary
            total = total + self._weight(factor, problem, noise).flatten() * energy(white, 2)
        return total
