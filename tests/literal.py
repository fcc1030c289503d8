"""The paper's equations written out literally in NumPy, and small planted problems. Nothing here is fast."""

from functools import reduce

import numpy as np
import torch

import bdris_torch as bd

SMALL = bd.System(N=6, M_R=3, M_T=2, I=4, K=13, T=5, Q=2)
"""Sizes that all differ, so that a swapped axis cannot pass."""
COMPARISON = bd.System(M_R=10, I=4, T=8)
NO_NOISE = float("inf")


def draw(system=SMALL, design="random", snr_db=15, trials=3, dtype=torch.complex128, **options):
    options.setdefault("S0", "random")
    return bd.Simulator(system, design, snr_db=snr_db, batch_size=trials, dtype=dtype, **options)[0]


def db(ratios):
    return float(10 * torch.as_tensor(ratios).mean().log10())


def error_db(receiver, batch, **options):
    return db(bd.cascade_nmse(receiver(batch.Y, batch.design, batch.pilots, **options), batch, batch.design.S))


def normal(rng, *shape):
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


def signal(H, G, X, scattering, W):
    return np.array([[H @ S @ Gi @ np.diag(w) @ X.T for S, w in zip(scattering, W, strict=True)] for Gi in G])


def khatri_rao(A, B):
    return np.stack([np.kron(a, b) for a, b in zip(A.T, B.T, strict=True)], axis=1)


def kron(*matrices):
    return reduce(np.kron, matrices)


def unfold(tensor, mode):
    return np.moveaxis(tensor, mode, 0).reshape(tensor.shape[mode], -1, order="F")


def psi_of(P, W):
    return khatri_rao(W.T, P.T).T


def vec_rows(G):
    return np.stack([Gi.flatten(order="F") for Gi in G])


def tucker_sweep(Y, P, W, X, G_bar):
    """One pass of the T-ALS algorithm, with its core tensor."""
    N, M_T, psi = P.shape[1], W.shape[1], psi_of(P, W)
    L = M_T * N
    core = khatri_rao(np.eye(L), np.eye(L)).T.reshape(N, M_T, L, L, order="F")
    Q = Y.transpose(2, 3, 1, 0)
    A = unfold(Q, 0) @ np.linalg.pinv(unfold(core, 0) @ kron(G_bar, psi, X).T)
    X = unfold(Q, 1) @ np.linalg.pinv(unfold(core, 1) @ kron(G_bar, psi, A).T)
    G_bar = unfold(Q, 3) @ np.linalg.pinv(unfold(core, 3) @ kron(psi, X, A).T)
    return A, X, G_bar


def parafac_tensor(Y):
    """(T·M_R, K, I)."""
    I, K, M_R, T = Y.shape
    return Y.transpose(3, 2, 1, 0).reshape(T * M_R, K, I)


def pakron_sweep(Y, P, W, G_bar):
    Z, psi = parafac_tensor(Y), psi_of(P, W)
    omega = unfold(Z, 0) @ np.linalg.pinv(khatri_rao(G_bar, psi).T)
    return omega, unfold(Z, 2) @ np.linalg.pinv(khatri_rao(psi, omega).T)


def printed_stage_two(omega, S, T, M_T):
    """X and H from the nearest Kronecker product, with the scales of Ω's columns left as they are."""
    delta = omega @ np.kron(np.eye(M_T), S.conj().T)
    M_R, N = len(omega) // T, len(S)
    u, s, vh = np.linalg.svd(delta.reshape(T, M_R, M_T, N).transpose(0, 2, 1, 3).reshape(T * M_T, -1))
    return u[:, 0].reshape(T, M_T) * s[0], vh[0].reshape(M_R, N)


def jacobians(batch, trial=0):
    """Of the signal and of the cascade with respect to H, G and the unknown rows of X, by autograd."""
    rows, design = len(batch.pilots), batch.design
    theta = design.scattering.expand(len(batch.Y), -1, -1, -1)[trial]
    parts = batch.H[trial], batch.G[trial], batch.X[trial, rows:]
    point = torch.cat([part.flatten() for part in parts])

    def model(step):  # holomorphic, so steps along the real axes give the whole derivative
        H, G, X = (
            x.view(p.shape) for x, p in zip((point + step).split([p.numel() for p in parts]), parts, strict=True)
        )
        Y = torch.einsum("ra,kab,ibm,km,tm->ikrt", H, theta, G, design.W, torch.cat([batch.pilots, X]))
        cascade = torch.einsum("rn,inm->irnm", H @ design.S, G)
        return torch.view_as_real(Y.flatten()), torch.view_as_real(cascade.flatten())

    pairs = torch.func.jacfwd(model)(torch.zeros(len(point), dtype=torch.float64))
    return [torch.complex(J[:, 0], J[:, 1]) for J in pairs]


def assert_right_gradients(function, inputs, step=1e-6, atol=1e-5, rtol=1e-3):
    """The derivative of each output by each input, along random directions, against central differences.

    It is the check of `gradcheck(fast_mode=True)`, with one backward pass for each output and no repeats.
    """
    generator = torch.Generator().manual_seed(0)

    def direction(like):
        x = torch.randn(like.shape, dtype=like.dtype, generator=generator)
        return x / x.norm()

    def along(x, u):
        return (x * u.conj()).real.sum()

    outputs = function(*inputs)
    weights, moves = [direction(y) for y in outputs], [direction(x) for x in inputs]
    gradients = [
        torch.autograd.grad(along(y, weight), inputs, retain_graph=True, materialize_grads=True)
        for y, weight in zip(outputs, weights, strict=True)
    ]
    for number, move in enumerate(moves):
        before, others = inputs[:number], inputs[number + 1 :]
        above, below = (function(*before, inputs[number] + sign * step * move, *others) for sign in (1, -1))
        measured = [along(a - b, weight) / (2 * step) for a, b, weight in zip(above, below, weights, strict=True)]
        predicted = [along(of_output[number], move) for of_output in gradients]
        torch.testing.assert_close(torch.stack(predicted), torch.stack(measured).detach(), atol=atol, rtol=rtol)
