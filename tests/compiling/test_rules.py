"""The rules for real arithmetic and for lanes, against torch's own complex operations."""

import pytest
import torch

from bdris_torch.compiling import kernels
from bdris_torch.compiling.kernels import as_pairs, as_planes
from bdris_torch.compiling.recording import record

pytestmark = pytest.mark.skipif(torch.__version__ < kernels.OLDEST_TORCH, reason="bd.compiled needs a later torch")


def normal(*shape):
    return torch.randn(shape, dtype=torch.complex128, generator=torch.Generator().manual_seed(sum(shape)))


def assert_same_in_lanes(function, x):
    """Record the function on x[0], and run it on all of x at once. The function returns a list."""
    from bdris_torch.compiling.lowering import real_graph

    example = x[0].clone()
    recording = record(lambda: function(example), [example])
    graph, _ = real_graph(recording, len(x))
    found = graph(as_pairs(x), *map(as_planes, recording.constants))
    expected = [as_pairs(torch.stack(parts)) for parts in zip(*map(function, x), strict=True)]
    torch.testing.assert_close(list(found), expected, atol=0, rtol=1e-9)


def test_products_of_every_orientation_and_operations_without_a_rule():
    wide, tall = normal(3, 9), normal(9, 2)

    def function(x):
        products = [x @ wide, x @ wide @ tall, (x @ wide).mT @ x.conj(), x.real @ x.imag.mT]
        mixed = [x.sum(-1) / (2 - 1j), x.abs().amax(), torch.cat([x, wide[:2, :3]], -1).select(-2, 1), tall]
        return [*products, *mixed, x.tanh(), x.cumsum(-1)]

    assert_same_in_lanes(function, normal(5, 2, 3))


def test_a_reciprocal_neither_overflows_nor_vanishes():
    sizes = torch.tensor([1e-300, 1, 1e300], dtype=torch.float64)
    assert_same_in_lanes(lambda x: [x.reciprocal()], normal(2, 3) * sizes)


@pytest.mark.parametrize(
    ("n", "upper"), [(2, True), *(pytest.param(*case, marks=pytest.mark.slow) for case in [(4, False), (5, True)])]
)
def test_a_written_out_solve_is_lapacks_and_finds_the_same_bad_pivot(n, upper):
    roots, rhs = normal(4, n, n), normal(n, 3)
    matrices = roots @ roots.mH
    matrices[1, -1, -1], matrices[2], matrices[3, 0, 0] = -1, 0, torch.nan

    def function(matrix):
        factor, info = torch.linalg.cholesky_ex(matrix, upper=upper)
        return [info, torch.cholesky_solve(rhs, factor, upper=upper).where(info == 0, 0)]

    assert_same_in_lanes(function, matrices)
