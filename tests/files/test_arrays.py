import pickle

import numpy as np
import pytest
import scipy.io
import torch
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays
from numpy.testing import assert_array_equal

from bdris_torch.errors import BdrisError
from bdris_torch.files.arrays import read_arrays, write_arrays
from tests.files.samples import save


@given(
    array=arrays.arrays(
        st.sampled_from(["?", "i1", "u2", "i8", "f4", "f8", "c8", "c16"]),
        arrays.array_shapes(min_dims=2, max_dims=5),
    ),
    suffix=st.sampled_from([".npz", ".mat"]),
)
def test_an_array_comes_back_as_it_was_written(tmp_path_factory, array, suffix):
    path = tmp_path_factory.mktemp("arrays") / f"out{suffix}"
    write_arrays(path, {"file": array})
    assert_array_equal(read_arrays(path)["file"], array, strict=True)


@pytest.mark.parametrize(("name", "load"), [("out.npz", np.load), ("out.MAT", scipy.io.loadmat)])
def test_tensors_numbers_and_strings_are_written_for_others_to_read(tmp_path, name, load):
    lazy = torch.tensor([[1 + 2j, 3j]], requires_grad=True).conj()
    values = {
        "lazy": lazy,
        "negated": lazy.imag,
        "half": torch.ones(1, dtype=torch.bfloat16),
        "n": 3,
        "text": "é",
    }
    write_arrays(tmp_path / name, values)
    with (tmp_path / name).open("rb") as file:
        stored = load(file)
        read = [stored[name].ravel().tolist() for name in values]
    assert read == [[1 - 2j, -3j], [-2, -3], [1], [3], ["é"]]


def test_only_the_wanted_arrays_are_read_and_text_stays_text(tmp_path):
    path = save(tmp_path, {"a": np.arange(3, dtype=">i4"), "config": '{"é": 1}'})
    assert read_arrays(path)["config"].item() == '{"é": 1}'
    assert list(read_arrays(path, ["a", "absent"])) == ["a"]
    assert torch.from_numpy(read_arrays(path)["a"]).tolist() == [0, 1, 2]


def test_nothing_is_unpickled(tmp_path):
    class Payload:
        def __reduce__(self):
            return open, (str(tmp_path / "ran"), "w")

    path = save(tmp_path, {"a": np.array([Payload()]), "b": 1})
    assert list(read_arrays(path)) == ["b"]
    with pytest.raises(BdrisError, match="pickled"):
        read_arrays(path, ["a"])
    path.write_bytes(pickle.dumps(Payload()))
    with pytest.raises(BdrisError, match=r"not a \.npz"):
        read_arrays(path)
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    ("name", "values", "remedy"),
    [
        ("out.csv", {"a": 1}, r"\.npz or \.mat"),
        ("out.npz", {"a": {}}, "a tensor"),
        ("out.mat", {"_a": 1}, "Rename"),
    ],
)
def test_what_cannot_be_written_leaves_no_file(tmp_path, name, values, remedy):
    with pytest.raises(BdrisError, match=remedy):
        write_arrays(tmp_path / name, values)
    assert not list(tmp_path.iterdir())
