import numpy as np
import pytest
import scipy.linalg
import torch
from numpy.testing import assert_allclose, assert_array_equal

from bdris_torch.errors import BdrisError
from bdris_torch.files.designs import read_design, write_design
from bdris_torch.files.layout import Reading
from bdris_torch.system.design import Design
from tests.files.samples import capture, save

_, P, W, S = capture().values()
PLAIN = {"P": P, "W": W}


@pytest.mark.parametrize("name", ["design.npz", "design.mat"])
@pytest.mark.parametrize(
    "design",
    [
        Design(P, W, S, S_cal=S.T, cal_blocks=2),
        Design(np.stack([P, 2 * P, 3 * P]).astype(np.complex64), W, S),
        Design(P.real, W[:, :1]),
    ],
)
def test_a_design_comes_back_as_it_was_written(tmp_path, name, design):
    write_design(tmp_path / name, design)
    torch.testing.assert_close(vars(read_design(tmp_path / name)), vars(design), rtol=0, atol=0)


def test_other_variables_and_no_calibration_blocks_as_in_a_saved_model(tmp_path):
    path = save(tmp_path, PLAIN | {"format_version": 1, "cal_blocks": 0, "receiver": "{}", "state.step": [1.0]})
    assert_array_equal(read_design(path).S, np.eye(4))


@pytest.mark.parametrize(
    ("stored", "names"),
    [
        ({"S0": S[:2, :2]}, None),
        ({"S": S[:2, :2]}, {"S0": "S"}),
        ({"S0": S[:2, :2], "S": np.kron(np.eye(2), S[:2, :2])}, None),
    ],
)
def test_one_groups_matrix_is_repeated(tmp_path, stored, names):
    design = read_design(save(tmp_path, PLAIN | stored), Reading(names=names))
    assert_array_equal(design.S, scipy.linalg.block_diag(S[:2, :2], S[:2, :2]))


@pytest.mark.parametrize(
    ("stored", "angles", "meant"),
    [
        (np.angle(P), "radians", P / abs(P)),
        (np.angle(P) + 0j, "radians", P / abs(P)),
        (np.angle(P, deg=True), "degrees", P / abs(P)),
        (np.uint8(180) * (P.real < 0), "degrees", np.sign(P.real)),
        (P.real > 0, False, P.real > 0),
    ],
)
def test_a_real_p_needs_to_be_explained(tmp_path, stored, angles, meant):
    path = save(tmp_path, PLAIN | {"P": stored})
    with pytest.raises(BdrisError, match=r"angles=radians or angles=degrees.*angles=false"):
        read_design(path)
    assert_allclose(read_design(path, Reading(angles=angles)).P, meant, atol=1e-14)


def test_signs_are_a_one_bit_design(tmp_path):
    signs = np.sign(P.real).astype(np.int8)
    assert_array_equal(read_design(save(tmp_path, PLAIN | {"P": signs})).P, signs)


def test_a_square_p_is_transposed_on_request_and_not_conjugated(tmp_path):
    path = save(tmp_path, {"P": P[:4].T, "W": W[:4]})
    assert_array_equal(read_design(path, Reading(transpose=["P"])).P, P[:4])


def test_a_complex_p_holds_no_angles(tmp_path):
    with pytest.raises(BdrisError, match="Omit angles=degrees"):
        read_design(save(tmp_path, PLAIN), Reading(angles="degrees"))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": 4}, "Upgrade"),
        ({"P": P * np.nan}, "P holds NaN"),
        ({"W": W + np.inf}, "W holds NaN"),
        ({"S": S * np.nan}, "S holds NaN"),
        ({"W": W[:6]}, "one row for each of the K blocks"),
        ({"P": np.stack([P] * 2), "W": np.stack([W] * 3)}, "their trials differ"),
        ({"P": np.dstack([P] * 3)}, "axes=paper"),
        ({"S": np.ones((4, 4))}, "S is singular"),
        ({"S0": np.zeros((2, 2))}, "S0 is singular"),
        ({"S": S[:2, :2]}, "names.S0=S"),
        ({"s": np.ones((5, 2))}, r"S \(read from s\) is 5×2.*names.S=null"),
        ({"S": np.stack([S, S])}, "one 4×4 matrix"),
        ({"S0": S[:3, :3]}, "divides N"),
        ({"S": S, "S0": S[:2, :2]}, "names.S0=null"),
        ({"S_cal": S}, "both or neither"),
        ({"cal_blocks": 2}, "both or neither"),
        ({"S_cal": S, "cal_blocks": 7}, "from 0 to 6"),
        ({"S_cal": S, "cal_blocks": 1.5}, "whole number"),
        ({"S_cal": S, "cal_blocks": [1, 2]}, "whole number"),
    ],
)
def test_an_unusable_design_is_refused(tmp_path, change, message):
    with pytest.raises(BdrisError, match=message):
        read_design(save(tmp_path, PLAIN | change))
