"""Steps along a swamp, and the trials that a receiver hands to them."""

from dataclasses import replace

import pytest
import torch

import bdris_torch as bd
from bdris_torch.receivers.arguments import Call
from bdris_torch.receivers.boundary import at_unit_scale
from bdris_torch.solvers.gauss_newton import GaussNewtonSolver
from bdris_torch.solvers.link import start_of
from bdris_torch.solvers.loop import Loop
from bdris_torch.solvers.projection import VariableProjection, mixing_matrix
from bdris_torch.solvers.schedule import Options
from tests.literal import db, draw

pytestmark = pytest.mark.filterwarnings("ignore::bdris_torch.BdrisWarning")
FEW_BLOCKS = bd.System(N=8, K=9, Q=2)
LINE_OF_SIGHT = bd.Rician(k_factor_db=15)


def test_the_matrix_of_the_mixing_is_that_of_the_jacobian():
    generator = torch.Generator().manual_seed(0)
    shapes = (3, 4), (5, 4), (5, 2), (6, 2), (2, 2, 4)
    A, P, W, X, G = (torch.randn(shape, dtype=torch.complex128, generator=generator) for shape in shapes)

    def signal(B, G):
        mixed = torch.cat([X[:2], X[2:] + X[2:] @ B])
        return torch.einsum("rn,kn,imn,km,tm->ikrt", A, P, G, W, mixed).flatten()

    # The signal is linear in each of B and G, so a difference is its derivative.
    zero = torch.zeros(2, 2, dtype=X.dtype)
    by_B = torch.stack([signal(step.view(2, 2), G) - signal(zero, G) for step in torch.eye(4, dtype=X.dtype)])
    by_G = torch.stack([signal(zero, step.view(G.shape)) for step in torch.eye(16, dtype=X.dtype)])
    heard = torch.einsum("rn,kn,km->mnkr", A, P, W).reshape(8, -1)

    matrix = mixing_matrix((heard @ heard.mH)[None], X[None], G[None], 2, torch.zeros(1, 1, 1))
    torch.testing.assert_close(matrix.uu[0], by_B @ by_B.mH)
    torch.testing.assert_close(matrix.ug[0].flatten(1), by_B @ by_G.mH)
    torch.testing.assert_close(matrix.gg[0], by_G[:8] @ by_G[:8].mH)


LINKS = {
    "plain": (FEW_BLOCKS, "chirp", False),
    "two known rows": (replace(FEW_BLOCKS, pilot_rows=2), "random", False),
    "fresh symbols": (replace(FEW_BLOCKS, fresh_symbols=True), "chirp", False),
    "reciprocal": (replace(FEW_BLOCKS, K=14, Q=4), "reciprocal", False),
    "direct path": (replace(FEW_BLOCKS, K=12), "random", True),
}


@pytest.mark.parametrize("link", LINKS)
def test_it_ends_where_steps_on_all_unknowns_do(link):
    system, design, direct = LINKS[link]
    b, receiver = draw(system, design, 25, 2, channel=LINE_OF_SIGHT), bd.Tucker(ridge=1, direct=direct)
    call = Call(b.Y, b.design, b.pilots, b.noise_var, (b.H, b.G, b.X))
    sizes = receiver._sizes(call)
    chunk = at_unit_scale(receiver._plan(sizes, b.design), receiver._trials(call, sizes))
    start = start_of(chunk.problem, Options(), None, chunk.hints.initial)

    ends = []
    for solver in (VariableProjection(1), GaussNewtonSolver(first_ridge=0, first_damping=1e-4, ridge=1)):
        solution = Loop(tol=1e-11, max_sweeps=150).run(solver, chunk.problem, start)
        assert solution.converged.all()
        ends.append(solution.factors.X)
    assert (ends[1] - start.X).abs().max() > 1e-2
    torch.testing.assert_close(*ends, atol=5e-4, rtol=0)


def test_a_trial_in_a_swamp_leaves_it_early_and_does_not_creep_back():
    b = bd.Simulator(bd.System(K=16), "chirp", bd.Rician(k_factor_db=20), batch_size=20)[0]
    found = bd.Tucker(ridge=1)(*b[:4])
    crept = bd.Tucker(ridge=1, exact=True, max_sweeps=100)(*b[:4], initial=found)
    assert found.rescued.float().mean() > 0.5
    assert found.converged.all()
    assert found.iterations.median() < 40
    assert db(bd.cascade_nmse(found, b, b.design)) < db(bd.cascade_nmse(crept, b, b.design)) - 0.3


@pytest.mark.parametrize("max_sweeps", [4, 37, 38, 104])
def test_steps_along_a_swamp_keep_to_the_limit(max_sweeps):
    b = draw(FEW_BLOCKS, "chirp", 10, 4, channel=LINE_OF_SIGHT)
    assert bd.Tucker(ridge=1, max_sweeps=max_sweeps)(*b[:4]).iterations.max() <= max_sweeps


@pytest.mark.parametrize("ridge", [0, 1])
def test_long_steps_reach_the_fit_of_plain_ones_in_fewer_sweeps(ridge):
    b = bd.Simulator(bd.System(K=18), batch_size=30)[0]
    long, plain = (bd.Tucker(ridge=ridge, exact=exact)(*b[:4]) for exact in (False, True))
    assert long.iterations.sum() < 0.8 * plain.iterations.sum()
    errors = [db(bd.cascade_nmse(estimate, b, b.design)) for estimate in (long, plain)]
    assert errors[0] == pytest.approx(errors[1], abs=0.05)
