"""The receivers give what release 0.1.0 gave."""

from pathlib import Path

import numpy as np
import pytest

from tests.released import grid

STORED = np.load(Path(__file__).with_name("outputs.npz"))


def assert_equal_to_rounding(ours, name):
    np.testing.assert_allclose(ours, STORED[name], rtol=1e-7, atol=1e-8)


@pytest.mark.parametrize("link", grid.LINKS)
@pytest.mark.parametrize("receiver", grid.RECEIVERS)
def test_a_fixed_number_of_sweeps(receiver, link):
    assert_equal_to_rounding(grid.fixed_depth(receiver, link), f"{receiver}/{link}")


@pytest.mark.parametrize("link", grid.LINKS)
def test_the_simulator_and_the_analysis(link):
    assert_equal_to_rounding(grid.analysis(link), f"analysis/{link}")


def test_the_shipped_model():
    assert_equal_to_rounding(grid.shipped_model(), "model")


@pytest.mark.parametrize("name", grid.CONVERGED)
def test_a_run_to_convergence(name):
    assert grid.converged(name) == pytest.approx(STORED[f"converged/{name}"], abs=0.05)
