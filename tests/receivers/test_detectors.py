"""The detectors against a sum over all symbols that is written out literally."""

import itertools

import numpy as np
import pytest
import torch

import bdris_torch as bd
from bdris_torch.solvers.detectors import ExactSum, ExpectationPropagation, Observation, Turned
from tests.literal import normal


def slots(modulation, M_T, M_R, noise, *, count=3, blocks=2, priors=False):
    """Channels (blocks, M_T, M_R), what they receive, and the same as a detector takes it."""
    rng, alphabet = np.random.default_rng(0), bd.Constellation(modulation)
    links = normal(rng, blocks, M_T, M_R)
    labels = rng.integers(alphabet.order, size=(blocks, count, M_T))
    points = alphabet.points(torch.zeros(1, dtype=torch.complex128)).numpy()
    y = points[labels] @ links + noise**0.5 * normal(rng, blocks, count, M_R)
    matrix = torch.tensor(np.einsum("bmr,bpr->mpb", links, links.conj()))
    rhs = torch.tensor(np.einsum("btr,bpr->ptb", y, links.conj()))
    ratios = torch.tensor(rng.normal(0, 2, (1, M_T, alphabet.bits, count, blocks))) if priors else None
    seen = Observation(matrix[None], rhs[None], torch.tensor([noise], dtype=torch.float64), ratios)
    return links, y, alphabet.to_bits(torch.tensor(labels)).permute(2, 3, 1, 0), seen


def literal(modulation, links, y, seen):
    alphabet, (blocks, M_T, _) = bd.Constellation(modulation), links.shape
    labels = torch.tensor(list(itertools.product(range(alphabet.order), repeat=M_T)))
    x, bits = alphabet.points(seen.rhs)[labels].numpy(), alphabet.to_bits(labels).numpy()
    mean, covariance = np.zeros(seen.rhs.shape[1:], complex), np.zeros((M_T, M_T, blocks), complex)
    ratios = np.zeros((M_T, alphabet.bits, *mean.shape[1:]))
    for b, t in np.ndindex(y.shape[:2]):
        p = np.exp(-(abs(y[b, t] - x @ links[b]) ** 2).sum(1) / float(seen.noise))
        if seen.priors is not None:
            p *= np.exp(-(bits * seen.priors[0, :, :, t, b].numpy()).sum((1, 2)))
        p /= p.sum()
        mean[:, t, b] = p @ x
        covariance[:, :, b] += (x - p @ x).conj().T @ (p[:, None] * (x - p @ x))
        ratios[:, :, t, b] = np.log(np.tensordot(p, 1 - bits, 1) / np.tensordot(p, bits, 1))
    return mean, covariance, ratios


@pytest.mark.parametrize("priors", [False, True])
@pytest.mark.parametrize(("modulation", "M_T"), [("qpsk", 3), ("16qam-3gpp", 2), ("8psk", 2), ("bpsk", 1)])
def test_the_exact_sum_is_the_literal_one(modulation, M_T, priors):
    links, y, _, seen = slots(modulation, M_T, 2, 0.5, priors=priors)
    found = ExactSum(modulation)(seen)
    for ours, theirs in zip(
        (found.mean, found.covariance, found.ratios()), literal(modulation, links, y, seen), strict=True
    ):
        np.testing.assert_allclose(ours[0], theirs, atol=1e-8)


def test_turned_symbols_are_detected_as_on_a_channel_that_turns():
    links, y, _, seen = slots("qpsk", 2, 2, 0.5, count=1, priors=True)
    turns = np.exp(1j * np.array([[0.3, 2.0], [-1.0, 0.1]]))  # of each block and stream
    found = Turned(ExactSum("qpsk"), torch.tensor(turns.T)[None, :, None])(seen)
    mean, covariance, ratios = literal("qpsk", links * turns[..., None], y, seen)
    np.testing.assert_allclose(found.mean[0], mean * turns.T[:, None], atol=1e-8)
    np.testing.assert_allclose(found.covariance[0], covariance * turns.T.conj()[:, None] * turns.T, atol=1e-8)
    np.testing.assert_allclose(found.ratios()[0], ratios, atol=1e-8)


@pytest.mark.parametrize("modulation", ["64qam", "16qam-3gpp", "8psk"])
def test_propagation_is_exact_for_one_stream(modulation):
    links, y, _, seen = slots(modulation, 1, 2, 0.3, priors=True)
    found, (mean, _, ratios) = ExpectationPropagation(modulation, 2)(seen), literal(modulation, links, y, seen)
    np.testing.assert_allclose(found.mean[0], mean, atol=1e-8)
    np.testing.assert_allclose(found.ratios()[0], ratios, atol=1e-8)


@pytest.mark.parametrize(("modulation", "M_T", "M_R", "noise"), [("qpsk", 4, 8, 3), ("16qam", 2, 4, 0.3)])
def test_propagation_is_near_the_exact_sum(modulation, M_T, M_R, noise):
    _, _, bits, seen = slots(modulation, M_T, M_R, noise, count=20, blocks=100)
    ours, exact = ExpectationPropagation(modulation, 6)(seen), ExactSum(modulation)(seen)
    assert (ours.mean - exact.mean).abs().square().mean() < 0.004
    assert (ours.covariance - exact.covariance).norm() < 0.2 * exact.covariance.norm()
    ours, exact = (torch.nn.functional.softplus(x.ratios() * (2 * bits - 1)).mean() for x in (ours, exact))
    assert exact < ours < 1.04 * exact


def test_propagation_survives_streams_that_cannot_be_told_apart():
    _, _, _, seen = slots("16qam", 4, 1, 1e-8, count=20, blocks=20)
    seen = Observation(seen.matrix.to(torch.complex64), seen.rhs.to(torch.complex64), seen.noise.float())
    assert all(x.isfinite().all() for x in ExpectationPropagation("16qam", 6)(seen))
