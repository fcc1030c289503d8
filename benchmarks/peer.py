"""The strongest peer that a user could write, TUCKER's Gram algebra in JAX: python -m benchmarks.peer

It needs `pip install jax`. The peer has our start and exact Cholesky steps under `jit` and `vmap`. It checks and flags
nothing. Against it stand the default `Tucker`, and four iterative layers under `bd.compiled`. All have one CPU thread
and complex64. No time for compiling is counted, and the first run spends some minutes on that.
"""

import os
import time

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
    shared = b.design.P.ndim == 2
    parts = [b.select(slice(first, first + each)) for first in range(0, trials, each)]
    calls = [(part.Y, b.design if shared else part.design) for part in parts]
    arrays = [[jnp.asarray(x.numpy()) for x in (Y, design.P, design.W)] for Y, design in calls]

    peer = jax.jit(jax.vmap(tucker, in_axes=(0, None if shared else 0, None)))
    plain = bd.Tucker()
    fast = bd.compiled(bd.Tucker(layers=4, updates=dict.fromkeys("HXG", "iterative")), *calls[0])
    works = [
        lambda: jax.block_until_ready([peer(*call) for call in arrays]),
        lambda: [plain(*call) for call in calls],
        lambda: [fast(*call) for call in calls],
    ]
    (their_time, found), *ours = raced(works, torch.device("cpu"), 15, time.process_time)

    def error(channels: Channels) -> str:
        return f"{10 * bd.cascade_nmse(channels, b, b.design).mean().log10():.2f}"

    A, G = (torch.cat([torch.tensor(x.__array__()) for x in field]) for field in zip(*found, strict=True))
    row = [f"{1e3 * their_time / trials:.3f}", error(Channels(A @ b.design.S.mH, G))]
    for seconds, estimates in ours:
        channels = Channels(torch.cat([e.H for e in estimates]), torch.cat([e.G for e in estimates]))
        row += [f"{1e3 * seconds / trials:.3f}", f"{their_time / seconds:.2f}×", error(channels)]
    return row


if __name__ == "__main__":
    torch.set_num_threads(1)
    lines = [["A trial", "JAX ms", "dB", "Tucker ms", "ratio", "dB", "compiled ms", "ratio", "dB"]]
    lines.append(["1,000 in a call, each with its own design", *race(1000, 1000, "random")])
    lines.append(["one in a call, all with one design", *race(100, 1, "random_fixed")])
    print(aligned(lines, left=1))
