"""How a track begins: at the first frame, and again when the channel turns out to be another one."""

import torch

from bdris_torch.algebra import power
from bdris_torch.analysis.misfit import ill_posed
from bdris_torch.fidelity.factors import Factors, with_unit_A
from bdris_torch.fidelity.inputs import Sizes, flat_factors
from bdris_torch.fidelity.interface import Fidelity
from bdris_torch.fidelity.problem import Problem
from bdris_torch.receivers.arguments import Trials
from bdris_torch.receivers.boundary import Scaled
from bdris_torch.receivers.tucker import Tucker
from bdris_torch.shapes import FactorA, Flags, Numbers
from bdris_torch.solvers.coverage import Coverage, shows_scales, shows_scales_in_each_block
from bdris_torch.solvers.tracking import Followed, Track, follow, with_white_prior
from bdris_torch.system.dimensions import surplus
from bdris_torch.system.randomness import Random
from bdris_torch.trees import where

SEARCH_DOPPLER = 0.01
"""A search begins with at least this Doppler shift, since a track may have been lost by taking too low a one."""


def empty_track(problem: Problem[Fidelity], doppler: float) -> Track:
    """That of trials of which nothing is known. Its hint of A is random, and the same for all trials."""
    s, like = problem.system, problem.fidelity.energy
    A = Random(0, "tracker", dtype=torch.complex128).phases(1, s.M_R, s.N).to(like.device)
    A = A.expand(len(like), -1, -1)
    return _search(problem, A, problem.first_noise(), torch.full_like(like, doppler), Coverage.empty(problem.usable))


def restarted(trials: Trials, chunk: Scaled, before: Track, followed: Followed, broken: Flags) -> Followed:
    """What becomes of trials that are `broken`, are searching, or lack their scales.

    `followed` is what their old tracks gave. If TUCKER can solve these frames alone, its answer begins a new track.
    Otherwise a broken trial begins a search, from the old A in case only G has changed, and any other goes on.
    """
    problem, s, design = chunk.problem, chunk.problem.system, trials.prepared.design
    doppler, old_A = before.G.doppler, with_white_prior(before.A).mean()
    coverage = before.coverage.begun(knows_scales=shows_scales_in_each_block(design))
    search = _search(problem, old_A, before.noise, doppler.clamp_min(SEARCH_DOPPLER), coverage)
    if not can_be_solved_alone(trials):
        return where(broken, follow(problem, search), followed)

    at, noise, is_sound = _solved_alone(trials, chunk)
    powers = power(at.streams).mean((1, 3)).repeat_interleave(s.N, dim=1).unsqueeze(1)
    powers = powers.maximum(1e-3 * powers.amax(2, keepdim=True))
    coverage = before.coverage.begun(knows_scales=shows_scales(design))
    found = Track.begun(at.A, powers, noise, noise, doppler, coverage, searching=torch.zeros_like(broken))
    alone = follow(problem, found, at)
    # The first frames of a search say less than a doubtful answer of TUCKER's, so that one is returned.
    begun = follow(problem, search)._replace(solution=alone.solution)
    return where(is_sound, alone, where(broken, begun, followed))


def can_be_solved_alone(trials: Trials) -> bool:
    """Whether the ordinary blocks of these frames give as many equations as there are unknowns."""
    return trials.system.K - trials.prepared.design.cal_blocks >= trials.system.fewest_blocks


def _search(
    problem: Problem[Fidelity], A: FactorA, earlier_noise: Numbers, doppler: Numbers, coverage: Coverage
) -> Track:
    """A track that predicts nothing yet, and so misses all of a signal at unit scale."""
    s = problem.system
    noise = earlier_noise if problem.measured_noise is None else problem.measured_noise
    powers = noise.new_ones(len(noise), 1, s.M_T * s.N)
    miss = torch.full_like(noise, s.M_T * s.N)
    return Track.begun(A, powers, noise, miss, doppler, coverage, searching=torch.ones_like(problem.usable))


def _solved_alone(trials: Trials, chunk: Scaled) -> tuple[Factors, Numbers, Flags]:
    """TUCKER's factors at the chunk's scale, the noise that its residual implies, and whether it can be trusted."""
    s, design = trials.system, trials.prepared.design
    noise_var = None if trials.noise_std is None else trials.noise_std.square()
    receiver = Tucker(ridge=1, direct=isinstance(s, Sizes) and s.direct, checks=False)
    estimate = receiver(trials.Y, design, trials.pilots[..., : s.M_T], noise_var)
    is_sound = ~estimate.failed & ~ill_posed(estimate, design, s)

    A, X, G = flat_factors((estimate.H, estimate.G, estimate.X), design, s, trials.Y.shape[:1], "")
    at = with_unit_A(Factors(A / chunk.channel_scale, X, G / chunk.channel_scale))
    return at, estimate.residual * chunk.problem.fidelity.energy / surplus(s), is_sound
