"""One prior of a single user's G, for any number of independent users.

The users share the signal, so the likelihood x·M·xᴴ − 2·Re(x·bᴴ) couples their channels x = (x[1], ..., x[U]). It is
split into a likelihood for each user, which that user's prior then takes as it would a single user's:

1. Each user's power is estimated, and divided out.
2. The other users are integrated out, as Gaussians with the prior's covariance. Under a Gaussian prior that gives the
   exact posterior mean.
3. Any other prior knows more than its covariance. So each user in turn is estimated again, with the others' estimates
   subtracted from the signal.
"""

from collections.abc import Sequence
from functools import partial

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from bdris_torch.algebra import conj, diagonal, energy, identity_like, positive
from bdris_torch.priors.base import Likelihood, Posterior, Prior, shape_of_draw
from bdris_torch.priors.components import rounding_of
from bdris_torch.priors.gaussian import GaussianPrior
from bdris_torch.solves import solve_hermitian

POWER_STEPS = 2
WEAKEST = 1e-6
"""No user is taken to have less than this share of the users' mean power."""


def joint_posterior(prior: Prior, likelihood: Likelihood) -> Posterior:
    """The posterior of H, or of the G of all users, under a prior that may describe one user of several."""
    shape = shape_of_draw(prior, likelihood.name, likelihood.shape)
    users = likelihood.shape[1] // shape[1]
    if users == 1:
        return prior.posterior(likelihood)

    joint = _user_by_user(likelihood, shape)
    amplitudes = _relative_powers(joint, users).sqrt()
    of_entries = amplitudes.repeat_interleave(shape[0] * shape[1], -1)
    joint = joint._replace(matrix=joint.matrix * of_entries * of_entries.mT, rhs=joint.rhs * of_entries)

    root = prior._covariance_root()
    posteriors = [prior.posterior(alone) for alone in _marginals(joint, users, root)]
    if not isinstance(prior, GaussianPrior):
        for user in range(users):
            posteriors[user] = prior.posterior(_given_the_others(joint, user, posteriors))
    return _joined(posteriors, amplitudes, shape)


def to_users(rows: Tensor, shape: tuple[int, int]) -> Tensor:
    """Flattened G of all users, (..., N·M_T), as the flattened G of each, (..., users, N·M), for a `shape` (N, M)."""
    N, M = shape
    return rows.unflatten(-1, (N, -1, M)).transpose(-3, -2).flatten(-2)


def single_users(G: Tensor, users: int) -> Tensor:
    """Matrices of all users, (..., N, M_T), as a stack of single users' matrices, (count, N, M_T / users)."""
    N, M = G.shape[-2], G.shape[-1] // users
    return to_users(G.flatten(-2), (N, M)).reshape(-1, N, M)


def _from_users(rows: Tensor, shape: tuple[int, int]) -> Tensor:
    """The inverse of `to_users`."""
    return rows.unflatten(-1, shape).transpose(-3, -2).flatten(-3)


def _user_by_user(likelihood: Likelihood, shape: tuple[int, int]) -> Likelihood:
    """The same likelihood, with all entries of the first user first."""

    def reordered(x: Tensor) -> Tensor:
        return to_users(x, shape).flatten(-2)

    matrix = reordered(reordered(likelihood.matrix).mT).mT
    return likelihood._replace(matrix=matrix, rhs=reordered(likelihood.rhs), shape=shape)


def _relative_powers(joint: Likelihood, users: int) -> Float[Tensor, "trials 1 users"]:
    """The mean power of each user's entries, over the mean of all users, by MacKay's fixed point for white priors.

    Under the powers p, user u has the estimate x[u] in b·(M + σ²/p)⁻¹. The signal determines d[u] of its entries, which
    is the trace of its block of M·(M + σ²/p)⁻¹. The next p[u] is the energy of x[u] for each such entry.
    """
    trials, rows, side = joint.rhs.shape
    both = torch.cat([joint.rhs, joint.matrix], 1)
    powers = joint.noise.new_ones(trials, 1, users)
    for _ in range(POWER_STEPS):
        ridge = joint.noise / powers.repeat_interleave(side // users, -1)
        solved, _ = solve_hermitian(joint.matrix, both, ridge)
        energies = energy(solved[:, :rows].unflatten(-1, (users, -1))).mean(1, keepdim=True)
        determined = diagonal(solved[:, rows:]).unflatten(-1, (users, -1)).sum(-1)
        powers = positive(energies / determined.clamp_min(WEAKEST))
        powers = (powers / powers.mean(-1, keepdim=True)).clamp_min(WEAKEST)
    return powers


def _marginals(joint: Likelihood, users: int, root: Tensor | None) -> list[Likelihood]:
    """Each user's likelihood, once the others are integrated out as w·R for a white w and the `root` R.

    Write o for the others, B = M[u,o]·Rᴴ and C = R·M[o,o]·Rᴴ + σ²·I. Then user u has the matrix M[u,u] − B·C⁻¹·Bᴴ and
    the right-hand side b[u] − b[o]·Rᴴ·C⁻¹·Bᴴ. No `root` stands for a white prior.
    """

    def times_adjoint(x: Tensor) -> Tensor:
        if root is None:
            return x
        return (x.unflatten(-1, (users, -1)) @ conj(root.to(x)).mT).flatten(-2)

    couplings, targets = times_adjoint(joint.matrix), times_adjoint(joint.rhs)
    whitened = times_adjoint(conj(couplings).mT)
    rows, side = joint.rhs.shape[1], joint.rhs.shape[2] // users
    marginals = []
    for user in range(users):
        own = slice(user * side, (user + 1) * side)
        B = _without(couplings[:, own], own)
        C = _without(_without(whitened, own).mT, own).mT
        solved, _ = solve_hermitian(C, torch.cat([_without(targets, own), B], 1), joint.noise)
        explained = solved @ conj(B).mT
        block = joint.matrix[:, own, own]
        # The difference may have lost its definiteness to rounding.
        matrix = block - explained[:, rows:] + rounding_of(block) * identity_like(block)
        marginals.append(joint._replace(matrix=matrix, rhs=joint.rhs[..., own] - explained[:, :rows]))
    return marginals


def _given_the_others(joint: Likelihood, user: int, posteriors: Sequence[Posterior]) -> Likelihood:
    """A user's likelihood if the others' means are right: the matrix M[u,u], and b[u] − x[o]·M[o,u]."""
    side = posteriors[user].mean.shape[-1]
    own = slice(user * side, (user + 1) * side)
    others = _without(torch.cat([posterior.mean for posterior in posteriors], -1), own)
    interference = others @ _without(joint.matrix[..., own].mT, own).mT
    return joint._replace(matrix=joint.matrix[:, own, own], rhs=joint.rhs[..., own] - interference)


def _without(x: Tensor, columns: slice) -> Tensor:
    return torch.cat([x[..., : columns.start], x[..., columns.stop :]], -1)


def _joined(posteriors: Sequence[Posterior], amplitudes: Tensor, shape: tuple[int, int]) -> Posterior:
    """The posterior of all users, from that of each at unit power and the amplitudes (trials, 1, users)."""
    means = torch.stack([posterior.mean for posterior in posteriors], -2) * amplitudes.unsqueeze(-1)
    ok = torch.stack([posterior.ok for posterior in posteriors]).all(0)
    covariance = None
    if posteriors[0].covariance is not None:
        covariance = partial(_covariance, posteriors, amplitudes, shape)
    return Posterior(_from_users(means, shape), ok, covariance, partial(_whitened, posteriors, amplitudes, shape))


def _covariance(
    posteriors: Sequence[Posterior], amplitudes: Tensor, shape: tuple[int, int]
) -> Complex[Tensor, "trials n n"]:
    """`Posterior.covariance`, without the correlation between the errors of different users."""
    blocks = torch.stack([posterior.covariance() for posterior in posteriors if posterior.covariance], -1)
    matrix = (blocks * amplitudes.square().unsqueeze(1)).diag_embed()  # (trials, side, side, users, users)
    columns_in_order = _from_users(matrix.permute(0, 3, 1, 4, 2), shape)  # (trials, users, side, n)
    return _from_users(columns_in_order.permute(0, 3, 1, 2), shape).mT


def _whitened(
    posteriors: Sequence[Posterior], amplitudes: Tensor, shape: tuple[int, int], draws: Tensor, inflation: Tensor
) -> Tensor:
    """`Posterior.whiten`: that of each user, side by side, since the users' penalties add."""
    parts = []
    for user, own in enumerate(to_users(draws, shape).unbind(-2)):
        amplitude = amplitudes[..., user].view(-1, 1, 1, 1)
        parts.append(posteriors[user].whiten(own / amplitude, inflation / amplitude.square()))
    return torch.cat(parts, -1)
