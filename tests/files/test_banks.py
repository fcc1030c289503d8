import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from bdris_torch.errors import BdrisError
from bdris_torch.files.banks import read_bank
from bdris_torch.files.layout import Reading
from tests.files.samples import QUICK_MATLAB, cells, gaussian, save

H, G = gaussian(np.random.default_rng(0), 5, 3, 4), gaussian(np.random.default_rng(1), 6, 4, 2)


def trials_last(stack):
    return stack[0] if len(stack) == 1 else np.moveaxis(stack, 0, -1)


@given(
    sizes=st.tuples(*[st.integers(1, 4)] * 5),
    scale=st.sampled_from([1e-30, 1, 1e30]),
    dtype=st.sampled_from([np.complex64, np.complex128]),
    form=st.sampled_from(["npz", *QUICK_MATLAB]),
)
def test_any_size_scale_and_format_gives_the_stored_channels(tmp_path_factory, sizes, scale, dtype, form):
    links, users, M_R, N, M_T = sizes
    bank = {
        "H": (scale * H[:links, :M_R, :N]).astype(dtype),
        "G": (scale * G[:users, :N, :M_T]).astype(dtype),
    }
    stored = bank if form == "npz" else {name: trials_last(stack) for name, stack in bank.items()}
    for read, meant in zip(read_bank(save(tmp_path_factory.mktemp("bank"), stored, form)), bank.values(), strict=True):
        assert_array_equal(read.numpy(), meant, strict=True)


def test_other_names_and_a_cell_for_each_user(tmp_path):
    path = save(tmp_path, {"site": {"uplink": H[0], "g": cells(list(G))}}, "v7")
    with pytest.raises(BdrisError, match=r"channel\.names\.H=NAME"):
        read_bank(path)
    read = read_bank(path, Reading(names={"H": "site.uplink"}))
    assert_array_equal(read[0], H[:1])
    assert_array_equal(read[1], G)


def test_the_other_convention_is_named(tmp_path):
    path = save(tmp_path, {"H": trials_last(H), "G": trials_last(G)})
    with pytest.raises(BdrisError, match=r"same N.*channel\.axes=paper"):
        read_bank(path)
    with pytest.raises(BdrisError, match="cannot be a list"):
        read_bank(path, Reading(axes=["K"]))
    assert_array_equal(read_bank(path, Reading(axes="paper"))[1], G)


@pytest.mark.parametrize(
    ("stored", "message"),
    [
        (np.stack([G[0], G[1] * np.nan]), "1 of the 2 matrices of G hold NaN.*number 2"),
        (np.stack([G[0], G[1], 0 * G[2]]), "only zeros.*number 3"),
        (G.reshape(2, 3, 4, 2), "three axes"),
    ],
)
def test_an_unusable_bank_is_refused(tmp_path, stored, message):
    with pytest.raises(BdrisError, match=message):
        read_bank(save(tmp_path, {"H": H, "G": stored}))


def test_the_ray_traced_bank(external_data):
    path = external_data / "factory-60ghz" / "channels.npz"
    with np.load(path) as stored:
        for name, read in zip("HG", read_bank(path), strict=True):
            assert_array_equal(read, stored[name], strict=False)
            assert read.shape == {"H": (1, 4, 16), "G": (280, 16, 2)}[name]
