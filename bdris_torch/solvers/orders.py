"""Where a run starts, and the orders in which runs follow each other."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from bdris_torch.algebra import energy
from bdris_torch.fits.calibration import Calibrated
from bdris_torch.fits.factors import Factors, pin
from bdris_torch.fits.interface import Fit
from bdris_torch.fits.problem import Problem
from bdris_torch.modes import outside_transforms
from bdris_torch.priors.base import Prior, prior_penalty, to_unit_power, view_of
from bdris_torch.solvers.loop import Solution
from bdris_torch.solvers.schedule import Layer
from bdris_torch.solvers.updates import Updates
from bdris_torch.system.randomness import Random
from bdris_torch.trees import where

Run = Callable[[Problem[Any], Factors], Solution]


def first_guess(
    problem: Problem[Fit], given: Factors | None, kind: str = "power", whitening: Tensor | None = None
) -> Factors:
    """The caller's start or, where there is none to use (as in a failed trial), one of the named kind."""
    fresh = random_start(problem) if kind == "random" else problem.fit.start(problem.pilots, whitening)
    if given is None:
        return fresh
    A, X, G = (energy(factor.detach(), 2) for factor in given)
    return pin(where((A + X + G).isfinite() & (X > 0) & (G > 0), given, fresh), problem.pilots)


def random_start(problem: Problem[Any]) -> Factors:
    """The paper's start. It is one fixed draw, so that a result does not depend on its batch."""
    s, like = problem.system, problem.pilots
    X, G = (x.to(like).expand(len(like), -1, -1) for x in _fixed_draw((s.T, s.streams), (s.I, s.M_T * s.N)))
    return pin(Factors(like.new_zeros(len(like), s.M_R, s.N), X, G), problem.pilots)


def ordinary(problem: Problem[Any]) -> Problem[Any]:
    """The problem without its calibration blocks, which is the one to solve first."""
    return problem.with_fit(problem.fit.ordinary) if isinstance(problem.fit, Calibrated) else problem


def calibrated(problem: Problem[Any], solution: Solution, refit: Run | None = None) -> Solution:
    """Go on from the `ordinary` solution: find the scales from any calibration blocks, and then refit all blocks."""
    if not isinstance(problem.fit, Calibrated):
        return solution
    solution = solution._replace(factors=problem.fit.rescaled(solution.factors))
    return solution.followed_by(refit(problem, solution.factors)) if refit else solution


def from_both_starts(run: Run, problem: Problem[Fit], guess: Factors, layer: Layer) -> Solution:
    """Run from the guess and, if its prior knows a typical H, from that too. Keep the more probable fit."""
    typical = layer.A.prior.typical() if isinstance(layer.A.prior, Prior) else None
    if typical is None:
        return run(problem, guess)
    A = view_of("H", problem).hide(typical.to(guess.A).view(1, *guess.A.shape[1:]))
    at = Factors(to_unit_power(A)[0].expand_as(guess.A), guess.X, torch.zeros_like(guess.G))
    noise = problem.noise(problem.fit.energy / 10, 0)  # a tenth of the energy, if nothing better is known
    rule = layer.G._replace(step=None, momentum=None)
    G = Updates(problem, noise, None).channel("G", problem.fit.for_G(at), rule, None).delta
    runs = run(problem, guess), run(problem, at._replace(G=G))

    costs = [problem.residual(problem.fit.for_G(one.factors)) for one in runs]
    variance = problem.noise(torch.minimum(*costs), problem.system.unknowns).variance
    for number, (A, _, G) in enumerate(one.factors for one in runs):
        for name, x, prior in (("H", A, layer.A.prior), ("G", G, layer.G.prior)):
            if isinstance(prior, Prior):
                costs[number] = costs[number] + prior_penalty(prior, view_of(name, problem), x, problem, variance)
    best = where((costs[0] <= costs[1]) | runs[1].failed, *runs)
    return best._replace(iterations=runs[0].iterations + runs[1].iterations)


@torch.compiler.assume_constant_result
def _fixed_draw(*shapes: tuple[int, int]) -> tuple[Tensor, ...]:
    random = Random("start")
    with outside_transforms():
        return tuple(random.normal(*shape) for shape in shapes)
