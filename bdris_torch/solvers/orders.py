"""Where a run starts, and the orders in which runs follow each other."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from bdris_torch.algebra import energy
from bdris_torch.fidelity.calibration import Calibrated
from bdris_torch.fidelity.correlation import Correlation
from bdris_torch.fidelity.factors import Factors, pin
from bdris_torch.fidelity.interface import Fidelity
from bdris_torch.fidelity.problem import Problem, residual_at
from bdris_torch.modes import outside_transforms
from bdris_torch.priors.gaussian import GaussianPrior
from bdris_torch.priors.start import informed_start
from bdris_torch.priors.step import penalty, plain_step
from bdris_torch.priors.views import to_unit_power, view_of
from bdris_torch.solvers.loop import Solution
from bdris_torch.solvers.schedule import Layer
from bdris_torch.system.randomness import Random
from bdris_torch.trees import where

Run = Callable[[Problem[Any], Factors], Solution]


def first_guess(
    problem: Problem[Fidelity],
    given: Factors | None,
    kind: str = "power",
    whitening: Tensor | None = None,
    informed: Layer | None = None,
    sharp: int = 0,
) -> Factors:
    """The caller's start or, where there is none to use (as in a failed trial), one of the named kind.

    The power iterations use the priors of the layer `informed`, if there is one. Otherwise `sharp` may ask for so
    many on a signal with less crosstalk.
    """
    if kind == "random":
        fresh = random_start(problem)
    elif informed:
        fresh = informed_start(problem, informed.A.prior, informed.G.prior, whitening)
    elif sharp and isinstance(problem.fit, Correlation):
        fresh = problem.fit.sharp_start(problem.pilots, whitening, sharp)
    else:
        fresh = problem.fit.start(problem.pilots, whitening)
    if given is None:
        return fresh
    A, X, G = (energy(factor.detach(), 2) for factor in given)
    return pin(where((A + X + G).isfinite() & (X > 0) & (G > 0), given, fresh), problem.pilots)


def random_start(problem: Problem[Any], draw: int = 0) -> Factors:
    """The paper's start. Each `draw` is the same for all trials, so that a result does not depend on its batch."""
    s, like = problem.system, problem.pilots
    X, G = (x.to(like).expand(len(like), -1, -1) for x in _fixed_draw(draw, (s.T, s.streams), (s.I, s.M_T * s.N)))
    return pin(Factors(like.new_zeros(len(like), s.M_R, s.N), X, G), problem.pilots)


def ordinary(problem: Problem[Any]) -> Problem[Any]:
    """The problem without its calibration blocks, which is the one to solve first."""
    return problem.with_fit(problem.fit.ordinary) if isinstance(problem.fit, Calibrated) else problem


def calibrated(problem: Problem[Any], solution: Solution, refit: Run | None = None) -> Solution:
    """Go on from the `ordinary` solution: find the scales from any calibration blocks, and then refit all blocks."""
    if not isinstance(problem.fit, Calibrated):
        return solution
    solution = solution.with_factors(problem.fit.rescaled(solution.factors))
    return solution.followed_by(refit(problem, solution.factors)) if refit else solution


def from_both_starts(run: Run, problem: Problem[Fidelity], guess: Factors, layer: Layer) -> Solution:
    """Run from the guess and, with two Gaussian priors, from their strongest H too. Keep the more probable fit."""
    for_H, for_G, views = layer.A.prior, layer.G.prior, (view_of("H", problem), view_of("G", problem))
    if not (isinstance(for_H, GaussianPrior) and isinstance(for_G, GaussianPrior)):
        return run(problem, guess)
    A = views[0].hide(for_H.strongest().to(guess.A).view(1, *guess.A.shape[1:]))
    at = Factors(to_unit_power(A)[0].expand_as(guess.A), guess.X, torch.zeros_like(guess.G))
    noise = problem.noise(problem.fit.energy / 10, 0)  # a tenth of the energy, if nothing better is known
    normal = problem.fit.for_G(at)
    G = plain_step(for_G, views[1], normal, problem, noise.variance).move(normal).delta
    runs = run(problem, guess), run(problem, at._replace(G=G))

    costs = [residual_at(problem, one.factors) for one in runs]
    variance = problem.noise(torch.minimum(*costs), problem.system.unknowns).variance
    for number, (A, _, G) in enumerate(one.factors for one in runs):
        for prior, view, x in zip((for_H, for_G), views, (A, G), strict=True):
            costs[number] = costs[number] + penalty(prior, view, x, problem, variance)
    best = where((costs[0] <= costs[1]) | runs[1].failed, *runs)
    return best._replace(iterations=runs[0].iterations + runs[1].iterations)


@torch.compiler.assume_constant_result
def _fixed_draw(draw: int, *shapes: tuple[int, int]) -> tuple[Tensor, ...]:
    random = Random("start", draw) if draw else Random("start")
    with outside_transforms():
        return tuple(random.normal(*shape) for shape in shapes)
