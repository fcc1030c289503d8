"""The least error that any receiver of new symbols in every block can reach on Rayleigh channels.

No estimate has a smaller mean square error than the posterior mean. Gibbs sampling finds it, by drawing X, A = H·S and
G in turn, each given the other two. The chain starts at the TRUE channels, which are themselves a draw from the
posterior. So it needs no time to settle, and a chain that mixes slowly errs on the hopeful side. It shares no code with
the receiver.
"""

import torch
from torch import Tensor

import bdris_torch as bd


@torch.inference_mode()
def posterior_mean_nmse(batch: bd.Batch, sweeps: int) -> Tensor:
    """That of each trial, for two streams of QPSK, one known row of ones, and a shared design of the paper's form."""
    generator, Y = torch.Generator().manual_seed(0), batch.Y
    noise = float(batch.noise_var[0])
    trials, I, N, M_T = batch.G.shape
    points = bd.Constellation("qpsk").points(Y)
    pairs = torch.cartesian_prod(points, points)
    psi = batch.design.P.unsqueeze(2) * batch.design.W.unsqueeze(1)
    psi_products = torch.einsum("knm,kqp->knmqp", psi, psi.conj())

    def drawn(matrix: Tensor, rhs: Tensor) -> tuple[Tensor, Tensor]:
        """A draw of rows with these normal equations and a white prior, and their mean."""
        factor = torch.linalg.cholesky(matrix / noise + torch.eye(matrix.shape[-1]))
        white = torch.linalg.solve_triangular(factor.mH, rhs / noise, upper=True, left=False)
        both = torch.stack([white + torch.randn(white.shape, dtype=Y.dtype, generator=generator), white])
        draw, mean = torch.linalg.solve_triangular(factor, both, upper=False, left=False)
        return draw, mean

    A, G = batch.H @ batch.design.S, batch.G
    total = torch.zeros_like(bd.cascade(batch.H, batch.G, batch.design))
    for _ in range(sweeps):
        sent = psi * G.unsqueeze(2)
        signals = A[:, None, None] @ sent @ pairs.T
        scores = 2 * (Y[..., 1:].mH @ signals).real - signals.abs().square().sum(3, keepdim=True)
        below = (scores / noise).softmax(-1).cumsum(-1) < torch.rand((*scores.shape[:-1], 1), generator=generator)
        X = torch.cat([batch.X[..., :1, :], pairs[below.sum(-1).clamp_max(len(pairs) - 1)]], dim=3)
        despread, gram = Y @ X.conj(), X.mT @ X.conj()

        matrix = torch.einsum("ziknp,zikqp->znq", sent @ gram, sent.conj())
        A, _ = drawn(matrix, torch.einsum("zikrm,ziknm->zrn", despread, sent.conj()))
        matrix = torch.einsum("zikmp,knmqp->zinmqp", gram, psi_products) * (A.mT @ A.conj()).view(-1, 1, N, 1, N, 1)
        rhs = (A.mH[:, None, None] @ despread * psi.conj()).sum(2)
        draw, mean = drawn(matrix.reshape(trials, I, N * M_T, -1), rhs.reshape(trials, I, 1, -1))
        G = draw.reshape(G.shape)
        total += A[:, None, :, :, None] * mean.reshape(G.shape).unsqueeze(2)

    truth = bd.cascade(batch.H, batch.G, batch.design).flatten(1)
    return (total.flatten(1) / sweeps - truth).abs().square().sum(1) / truth.abs().square().sum(1)
