"""The plain baseline: TUCKER as a researcher would first write it.

NumPy, complex128, one trial at a time, a random start, the three regressors built directly, `pinv` on each.
"""

import numpy as np


def plain_tucker(
    Y: np.ndarray, P: np.ndarray, W: np.ndarray, rng: np.random.Generator, tol: float = 1e-6
) -> tuple[np.ndarray, np.ndarray, np.ndarray, int]:
    """A = H·S, G, X with a first row of ones, and the number of sweeps, for one trial's Y (I, K, M_R, T)."""
    (I, _, M_R, T), N, M_T = Y.shape, P.shape[1], W.shape[1]
    G = rng.standard_normal((I, N, M_T)) + 1j * rng.standard_normal((I, N, M_T))
    X = rng.standard_normal((T, M_T)) + 1j * rng.standard_normal((T, M_T))
    Y_A, Y_X = Y.transpose(2, 0, 1, 3).reshape(M_R, -1), Y.transpose(3, 0, 1, 2).reshape(T, -1)
    Y_G, psi = Y.reshape(I, -1), P[:, :, None] * W[:, None, :]
    threshold, previous, sweeps = tol * np.linalg.norm(Y) ** 2, np.inf, 0
    while sweeps < 1000:
        sweeps += 1
        coded = G[:, None] * psi
        A = Y_A @ np.linalg.pinv((coded @ X.T).transpose(2, 0, 1, 3).reshape(N, -1))
        X = Y_X @ np.linalg.pinv((A @ coded).reshape(-1, M_T).T)
        regressor = (psi[:, None, None] * A[:, None, :, None] * X[:, None, :]).reshape(-1, N * M_T).T
        rows = Y_G @ np.linalg.pinv(regressor)
        G, residual = rows.reshape(I, N, M_T), np.linalg.norm(Y_G - rows @ regressor) ** 2
        if abs(previous - residual) < threshold:
            break
        previous = residual
    return A, G * X[0], X / X[0], sweeps
