"""A direct path that the simulator has subtracted, as the receivers judge it."""

import pytest

import bdris_torch as bd
from tests.literal import draw


@pytest.mark.parametrize("link", [bd.DirectLink(), bd.DirectLink(off_blocks=2)], ids=["default", "two blocks"])
@pytest.mark.parametrize("system", [bd.System(), bd.System(K=128), bd.System(T=2)], ids=["paper", "long", "T=2"])
def test_the_noise_of_the_subtraction_makes_no_bad_fit(system, link):
    b = draw(system, "chirp", snr_db=20, trials=100, direct_link=link)
    for noise_var in b.noise_var, None:
        assert not bd.Tucker()(b.Y, b.design, b.pilots, noise_var).bad_fit.any()


def test_a_direct_path_that_was_left_in_is_a_bad_fit():
    b = draw(bd.System(), "random", snr_db=20, direct_link=bd.DirectLink(off_blocks=0))
    with pytest.warns(bd.BdrisWarning, match="badly"):
        assert bd.Tucker()(*b[:4]).bad_fit.all()
