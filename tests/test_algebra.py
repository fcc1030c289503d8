import pytest
import torch

from bdris_torch import BdrisError
from bdris_torch.algebra import as_complex, energy, gram, leading_vector, row_times
from bdris_torch.solves import preconditioned_step, solve_hermitian
from bdris_torch.system.randomness import Random
from tests.literal import assert_right_gradients


@pytest.fixture
def normal():
    return Random(0, dtype=torch.complex128).normal


def test_solvers_agree_with_a_general_one(normal):
    matrix, rhs = gram(normal(5, 9, 4)), normal(5, 3, 4)
    expected = rhs @ torch.linalg.inv(matrix + 0.3 * torch.eye(4))
    torch.testing.assert_close(solve_hermitian(matrix, rhs, 0.3)[0], expected)


@pytest.mark.parametrize(("rows", "share"), [(60, 0.85), (8, 0)])
def test_a_cheap_step_gains_what_it_says_and_nearly_all_if_the_matrix_is_well_conditioned(normal, rows, share):
    matrix, rhs, ridge = gram(normal(5, rows, 12)), normal(5, 3, 12), torch.full((5, 1, 1), 0.3, dtype=torch.float64)

    def gain(x):
        return ((2 * rhs - x @ matrix - ridge * x) * x.conj()).real.sum((1, 2))

    x, fall = preconditioned_step(matrix, rhs, ridge, torch.tensor([[[0.2]]]).double())
    torch.testing.assert_close(fall, gain(x))
    assert (fall > share * gain(solve_hermitian(matrix, rhs, ridge)[0])).all()


def test_the_solve_has_the_right_gradient(normal):
    inputs = [x.requires_grad_() for x in (normal(2, 6, 3), normal(2, 4, 3), normal(2, 1, 1).abs())]
    for check in (torch.autograd.gradcheck, torch.autograd.gradgradcheck):
        assert check(lambda V, rhs, ridge: solve_hermitian(gram(V), rhs, ridge)[0], inputs)


@pytest.mark.parametrize(
    "function", [row_times, lambda row, matrix: row_times(row, matrix.mT), lambda row, matrix: energy(row * matrix, 2)]
)
def test_the_quicker_backward_passes_are_right_to_second_order(normal, function):
    inputs = [normal(2, 1, 3).requires_grad_(), normal(2, 3, 3).requires_grad_()]
    assert torch.autograd.gradcheck(function, inputs)
    assert torch.autograd.gradgradcheck(function, inputs)


def test_one_bad_matrix_spoils_neither_the_others_nor_any_gradient(normal):
    matrix, rhs = gram(normal(3, 6, 3)), normal(3, 2, 3)
    matrix[1] *= -1
    x, ok = solve_hermitian(matrix.requires_grad_(), rhs)
    x.abs().square().sum().backward()
    assert ok.tolist() == [True, False, True]
    assert not x[1].any()
    assert matrix.grad.isfinite().all()
    torch.testing.assert_close((x @ matrix)[::2], rhs[::2])


def test_a_singular_system_is_still_solved(normal):
    V, data = normal(1, 5, 2), normal(1, 3, 2)
    x, ok = solve_hermitian(V @ V.mH, data @ V.mH)
    assert ok.all()
    torch.testing.assert_close(x @ V, data)


def test_power_iterations_find_the_leading_singular_vector(normal):
    matrix = normal(4, 5, 1) @ normal(4, 1, 7) + 0.05 * normal(4, 5, 7)
    overlap = (leading_vector(matrix, 10).conj() * torch.linalg.svd(matrix).U[..., 0]).sum(-1)
    torch.testing.assert_close(overlap.abs(), torch.ones(4, dtype=torch.float64))


def test_what_is_no_array_is_named():
    with pytest.raises(BdrisError, match="Y is a str"):
        as_complex("file.mat", "Y")


def test_the_tests_own_check_of_gradients_notices_a_wrong_one():
    x = torch.tensor([1 + 2j, 3 - 1j], dtype=torch.complex128, requires_grad=True)
    assert_right_gradients(lambda x: (x * x, x.abs()), [x])
    for wrong in (lambda x: (x * x, x * x.detach()), lambda x: (x.conj() + (x - x.conj()).detach(),)):
        with pytest.raises(AssertionError):
            assert_right_gradients(wrong, [x])
