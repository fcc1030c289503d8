"""The receivers give what release 0.3.0 gave."""

import numpy as np
import pytest

from tests.released import third_grid as grid

STORED = np.load(grid.STORED)
pytestmark = pytest.mark.filterwarnings("ignore::bdris_torch.BdrisWarning")


@pytest.mark.parametrize("name", grid.CASES)
def test_a_fixed_number_of_sweeps(name):
    np.testing.assert_allclose(grid.fixed_depth(name), STORED[name], rtol=1e-6, atol=1e-7)


def test_a_track():
    np.testing.assert_allclose(grid.tracked(), STORED["tracked"], rtol=0, atol=0.05)
