"""The fast algebra against the paper's own update equations, and against TensorLy."""

from dataclasses import replace

import numpy as np
import pytest
import tensorly
import torch
from tensorly.decomposition import parafac

import bdris_torch as bd
from bdris_torch.solvers.pakron import PakronSolver
from tests import literal
from tests.literal import NO_NOISE, SMALL, draw


@pytest.fixture
def stage_one(monkeypatch):
    """Ω and G as stage I last left them."""
    kept, finish = [], PakronSolver.finish

    def keep(solver, problem, state):
        kept[:] = state.omega[0].numpy(), state.G[0].numpy()
        return finish(solver, problem, state)

    monkeypatch.setattr(PakronSolver, "finish", keep)
    return kept


def problem(system, design, snr_db=10):
    batch, rng = draw(system, design, snr_db, trials=1), np.random.default_rng(0)
    s = system
    H, G, X = literal.normal(rng, s.M_R, s.N), literal.normal(rng, s.I, s.N, s.M_T), literal.normal(rng, s.T, s.M_T)
    return batch, (batch.Y[0].numpy(), batch.design.P.numpy(), batch.design.W.numpy()), (H, G, X)


def assert_same_components(omega, G_bar, expected_omega, expected_G_bar):
    """Column by column, and free of the one scale that the receiver's normalisation puts on them all."""
    ours, theirs = omega[:, None] * G_bar, expected_omega[:, None] * expected_G_bar
    np.testing.assert_allclose(ours / np.linalg.norm(ours), theirs / np.linalg.norm(theirs), atol=1e-10)


@pytest.mark.parametrize(("design", "K"), [("random_fixed", 13), ("random_fixed", 7), ("dft", 13), ("chirp", 9)])
def test_every_tucker_sweep_is_the_papers(design, K):
    batch, data, (H, G, X) = problem(replace(SMALL, K=K), design)
    start, G_bar = (H, G, X), literal.vec_rows(G)
    for sweeps in range(1, 5):
        A, X, G_bar = literal.tucker_sweep(*data, X, G_bar)
        G = G_bar.reshape(4, 2, 6).transpose(0, 2, 1) * X[0]
        for receiver in (bd.Tucker(layers=sweeps), bd.Tucker(exact=True, tol=0, max_sweeps=sweeps)):
            ours = receiver(batch.Y[0], batch.design, initial=start)
            np.testing.assert_allclose(ours.H @ batch.design.S, A, atol=1e-9)
            np.testing.assert_allclose(ours.X, X / X[0], atol=1e-9)
            np.testing.assert_allclose(ours.G, G, atol=1e-9)


@pytest.mark.parametrize(("design", "K"), [("random_fixed", 13), ("random_fixed", 9), ("dft", 13)])
def test_every_stage_one_sweep_is_the_papers_and_tensorlys(stage_one, design, K):
    batch, data, start = problem(replace(SMALL, K=K), design)
    first = G_bar = literal.vec_rows(start[1])
    psi, Z = literal.psi_of(*data[1:]), literal.parafac_tensor(data[0]).transpose(1, 0, 2)
    for sweeps in range(1, 5):
        omega, G_bar = literal.pakron_sweep(*data, G_bar)
        bd.Pakron(layers=sweeps)(batch.Y[0], batch.design, initial=start)
        assert_same_components(*stage_one, omega, G_bar)
        init = tensorly.cp_tensor.CPTensor((np.ones(12), [psi, np.ones((15, 12), complex), first.copy()]))
        factors = parafac(Z, 12, n_iter_max=sweeps, init=init, fixed_modes=[0], tol=0).factors
        assert_same_components(*stage_one, *factors[1:])


def test_stage_two_as_printed_fails_without_noise_unless_a_row_of_omega_is_known():
    batch, data, (_, G, _) = problem(SMALL, "random_fixed", NO_NOISE)
    G_bar, S = literal.vec_rows(G), batch.design.S
    for _ in range(100):
        omega, G_bar = literal.pakron_sweep(*data, G_bar)
    X, H = literal.printed_stage_two(omega, S.numpy(), 5, 2)
    printed = batch._replace(H=torch.tensor(H), G=torch.tensor(G_bar.reshape(4, 2, 6).transpose(0, 2, 1) * X[0]))
    assert literal.db(bd.cascade_nmse(printed, batch, S)) > -10
    assert literal.error_db(bd.Pakron(), batch) < -140
    row = torch.kron(batch.X[0], batch.H[0] @ S)[0]
    assert literal.error_db(bd.Pakron(), batch, omega_row=row) < -140


def test_stage_two_with_a_known_row_is_the_printed_one(stage_one):
    batch, _, _ = problem(SMALL, "random_fixed", 25)
    row = torch.kron(batch.X[0], batch.H[0] @ batch.design.S)[0]
    ours = bd.Pakron(layers=20)(batch.Y[0], batch.design, omega_row=row)
    X, H = literal.printed_stage_two(stage_one[0] * row.numpy() / stage_one[0][0], batch.design.S.numpy(), 5, 2)
    np.testing.assert_allclose(ours.H / ours.H[0, 0], H / H[0, 0], atol=1e-8)
    np.testing.assert_allclose(ours.X[1:] / ours.X[1], X[1:] / X[1], atol=1e-8)
