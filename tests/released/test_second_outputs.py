"""The receivers give what release 0.2.0 gave."""

import numpy as np
import pytest

from tests.released import second_grid as grid

STORED = np.load(grid.STORED)
pytestmark = pytest.mark.filterwarnings("ignore::bdris_torch.BdrisWarning")


def assert_equal_to_rounding(ours, name):
    np.testing.assert_allclose(ours, STORED[name], rtol=1e-7, atol=1e-8)


@pytest.mark.parametrize(("receiver", "link"), grid.CASES)
def test_a_fixed_number_of_sweeps(receiver, link):
    assert_equal_to_rounding(grid.fixed_depth(receiver, link), f"{receiver}/{link}")


@pytest.mark.parametrize(("receiver", "link"), grid.GRADIENTS)
def test_the_gradients(receiver, link):
    assert_equal_to_rounding(grid.gradient(receiver, link), f"gradient/{receiver}/{link}")


@pytest.mark.parametrize("link", grid.LINKS)
def test_the_bound(link):
    assert_equal_to_rounding(grid.bound(link), f"bound/{link}")


@pytest.mark.parametrize("name", grid.CONVERGED)
def test_a_run_to_convergence(name):
    assert grid.converged(name) == pytest.approx(STORED[f"converged/{name}"], abs=0.05)
