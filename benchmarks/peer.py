"""The strongest peer that a user could write, TUCKER's Gram algebra in JAX: python -m benchmarks.peer

It needs `pip install jax`. The peer has our start and exact Cholesky steps under `jit` and `vmap`. It checks and flags
nothing, and its time for compiling is not counted. Both sides have one CPU thread and complex64.
"""

import os
import time
from functools import partial

import torch

import bdris_torch as bd
from bdris_torch.analysis.metrics import Channels
from bdris_torch.experiments.reporting.tables import aligned
from benchmarks.timing import raced

os.environ["XLA_FLAGS"] = "--xla_cpu_multi_thread_eigen=false intra_op_parallelism_threads=1"
if hasattr(os, "sched_setaffinity"):  # XLA takes a thread for each core that it may use
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_factor, cho_solve

TOL = 2e-5
"""It stops on a change below this share of ‖Y‖², which at 10 dB gives our NMSE in the fewest sweeps."""


def gram(x: jax.Array) -> jax.Array:
    return x.T @ x.conj()


def solve(matrix: jax.Array, rhs: jax.Array) -> jax.Array:
    return cho_solve(cho_factor(matrix.T, lower=True), rhs.T).T


def leading(matrices: jax.Array, u: jax.Array) -> jax.Array:
    for _ in range(2):
        u = jnp.einsum("bij,bj->bi", matrices, jnp.einsum("bij,bi->bj", matrices.conj(), u))
        u = u / jnp.linalg.norm(u, axis=1, keepdims=True)
    return u


def tucker(Y: jax.Array, P: jax.Array, W: jax.Array) -> tuple[jax.Array, jax.Array]:
    """A = H·S and G of one trial."""
    (I, K, M_R, T), N, M_T = Y.shape, P.shape[1], W.shape[1]
    psi = (W[:, :, None] * P[:, None]).reshape(K, -1)
    gamma, total = gram(psi).reshape(M_T, N, M_T, N), jnp.vdot(Y, Y).real
    Z = jnp.einsum("ikrt,kmn->mtirn", Y, psi.conj().reshape(K, M_T, N))
    X = leading(Z.reshape(M_T, T, -1), jnp.eye(1, T, dtype=Y.dtype).repeat(M_T, 0)).T
    paths = jnp.einsum("mtirn,tm->nrim", Z, X.conj()).reshape(N, M_R, -1)
    A = leading(paths, paths[:, :, 0]).T
    G = jnp.einsum("nrj,rn->jn", paths, A.conj()).reshape(I, M_T, N) / K

    def sweep(state: tuple) -> tuple:
        _, X, G, explained, _ = state
        coupled = gamma * gram(G.reshape(I, -1)).reshape(gamma.shape)
        matched = jnp.einsum("mtirn,imn->tmrn", Z, G.conj())
        A = solve(jnp.einsum("mnpq,mp->nq", coupled, gram(X)), jnp.einsum("tmrn,tm->rn", matched, X.conj()))
        X = solve(jnp.einsum("mnpq,nq->mp", coupled, gram(A)), jnp.einsum("tmrn,rn->tm", matched, A.conj()))
        rhs = jnp.einsum("mtirn,tm,rn->imn", Z, X.conj(), A.conj()).reshape(I, -1)
        G = solve(gamma.reshape(M_T * N, -1) * jnp.kron(gram(X), gram(A)), rhs)
        return A, X, G.reshape(I, M_T, N), jnp.vdot(G, rhs).real, explained

    A, X, G, *_ = jax.lax.while_loop(lambda s: s[3] - s[4] > TOL * total, sweep, (A, X, G, 0 * total, -total))
    return A, (G * X[0][:, None]).swapaxes(1, 2)


def race(trials: int, each: int, design: str) -> list[str]:
    b = bd.Simulator(design=design, batch_size=trials)[0]
    parts = [b.select(slice(first, first + each)) for first in range(0, trials, each)]
    shared, receiver = b.design.P.ndim == 2, bd.Tucker()
    peer = jax.jit(jax.vmap(tucker, in_axes=(0, None if shared else 0, None)))
    arrays = [[jnp.asarray(x.numpy()) for x in (part.Y, part.design.P, part.design.W)] for part in parts]

    def theirs() -> list:
        return jax.block_until_ready([peer(*call) for call in arrays])

    def ours() -> list:
        return [receiver(part.Y, b.design if shared else part.design.to(part.Y)) for part in parts]

    (their_time, found), (our_time, estimates) = raced([theirs, ours], torch.device("cpu"), 7, time.process_time)
    A, G = (torch.cat([torch.tensor(x.__array__()) for x in field]) for field in zip(*found, strict=True))
    own = Channels(torch.cat([e.H for e in estimates]), torch.cat([e.G for e in estimates]))
    errors = (10 * bd.cascade_nmse(x, b, b.design).mean().log10() for x in (Channels(A @ b.design.S.mH, G), own))
    times = (f"{1e3 * seconds / trials:.3f}" for seconds in (their_time, our_time))
    return [*times, f"{their_time / our_time:.2f}×", *(f"{error:.2f}" for error in errors)]


if __name__ == "__main__":
    torch.set_num_threads(1)
    cases = {"1,000 trials in a call": partial(race, 1000, 1000), "one trial in a call": partial(race, 40, 1)}
    header = ["", "JAX ms a trial", "Tucker ms", "ratio", "JAX dB", "Tucker dB"]
    print(aligned([header, *([name, *case("random")] for name, case in cases.items())], left=1))
