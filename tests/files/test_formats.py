"""Each reader against files from MATLAB and Octave, and against foreign and damaged ones."""

import gzip
import warnings
from contextlib import suppress
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from bdris_torch.errors import BdrisError, BdrisWarning
from bdris_torch.files.arrays import read_arrays
from bdris_torch.files.captures import read_capture
from bdris_torch.files.formats import mat73, open_file
from tests.files.samples import MATLAB, OCTAVE, capture, in_paper_axes, save

PAPER = in_paper_axes(capture(I=2, K=3, M_R=1, T=2, N=2))
FROM_MATLAB = Path(scipy.io.matlab.__file__).parent / "tests" / "data"
EDITS = st.lists(
    st.tuples(
        st.integers(0, 1 << 20),
        st.integers(0, 4),
        st.binary(max_size=4) | st.sampled_from([b"\xff\xff\xff\x7f", b"\0", b"\n", b"-1", b"999999999999", b"\n#"]),
    ),
    min_size=1,
    max_size=4,
)


def read_everything(path):
    with open_file(path) as contents:
        return {name: contents.read(name) for name, variable in contents.variables.items() if variable.load}


def edited(data, edits, keep_length):
    data = bytearray(data)
    for place, length, new in edits:
        start = place % len(data)
        data[start : start + (len(new) if keep_length else length)] = new
    return data


@pytest.mark.skipif(not FROM_MATLAB.is_dir(), reason="this SciPy has no sample files")
def test_files_from_matlab_read_as_scipy_reads_them():
    compared = 0
    others = [FROM_MATLAB / f"{name}.mat" for name in ("big_endian", "logical_sparse", "some_functions", "parabola")]
    for path in [*FROM_MATLAB.glob("test*_[5-8][._]*.mat"), *others]:
        if "hdf5" not in path.name:
            reference = scipy.io.loadmat(path)
            for name, values in read_arrays(path).items():
                variable, *fields = name.split(".")
                meant = reference[variable]
                for field in fields:
                    meant = meant[field].item()
                assert_array_equal(values, meant.toarray() if scipy.sparse.issparse(meant) else meant)
                compared += 1
    assert compared > 50
    assert_allclose(read_arrays(FROM_MATLAB / "testhdf5_7.4_GLNX86.mat")["testdouble"], [np.arange(9) * np.pi / 4])


def test_every_type_of_octave_reads_alike_from_text_and_binary():
    binary = read_everything(OCTAVE / "types_v6.mat")
    text = read_arrays(OCTAVE / "types.txt", [*binary, "shared", "others.last", "others.mask"])
    assert len(binary) == 28
    for name, values in binary.items():
        assert text[name].shape == values.shape, name
        assert_allclose(text[name], values, rtol=1e-15, err_msg=name)
        assert text[name].dtype == values.dtype or values.dtype.kind in "iu", name
    assert text["numbers.grid"].tolist() == [[[[1, 2, 3], [4, 5, 6]]]]
    assert [text[name].tolist() for name in ("shared", "others.last", "others.mask")] == [
        [[4]],
        [[1]],
        [[1, 0], [0, 1]],
    ]


@pytest.mark.parametrize(
    "edit",
    [
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.encode("utf-16"),
        lambda text: text.replace("\n", "\r\n").encode(),
        lambda text: text.rstrip().encode(),
        lambda text: text.replace("lines\n", "lines  \n").replace("matrix\n", "matrix \n").encode(),
        lambda text: text.partition("\n")[2].encode(),
        lambda text: gzip.compress(text.encode()),
    ],
)
def test_octave_text_survives_an_editor(tmp_path, edit):
    (tmp_path / "edited").write_bytes(edit((OCTAVE / "capture.txt").read_text()))
    np.testing.assert_equal(read_everything(tmp_path / "edited"), read_everything(OCTAVE / "capture.txt"))


@pytest.mark.parametrize("numbers", ["1,5 2", "1 2 3", "1", "1 two", "1 2_0"])
def test_octave_text_with_wrong_numbers_is_refused(tmp_path, numbers):
    (tmp_path / "text").write_text(f"# name: a\n# type: matrix\n# rows: 1\n# columns: 2\n{numbers}\n\n\n")
    with pytest.raises(BdrisError, match="damaged"):
        read_arrays(tmp_path / "text")


def test_v73_sparse_logical_and_empty_arrays(tmp_path):
    path = save(tmp_path, {"flags": np.array([[True, False]]), "none": np.zeros((0, 3)), "note": "text"}, "v7.3")
    sparse = scipy.sparse.csc_array([[0, 2.0, 0], [3, 0, 4]])
    with h5py.File(path, "a") as file:
        group = file.create_group("sparse")
        group.attrs.update(MATLAB_class=np.bytes_("double"), MATLAB_sparse=2)
        group.update(data=sparse.data, ir=sparse.indices.astype("u8"), jc=sparse.indptr.astype("u8"))
    read = {name: values.tolist() for name, values in read_arrays(path).items()}
    assert read == {"flags": [[True, False]], "none": [], "sparse": sparse.toarray().tolist()}


def test_v73_links_and_cycles_are_not_followed(tmp_path):
    other, raw = tmp_path / "other.h5", tmp_path / "raw"
    np.ones(4).tofile(raw)
    with h5py.File(other, "w") as file:
        file["values"] = np.ones(4)
    path = save(tmp_path, {"plain": 1.0, "loop": {"value": 2.0}}, "v7.3")
    with h5py.File(path, "a") as file:
        file["link"], file["soft"] = h5py.ExternalLink(other, "values"), h5py.SoftLink("/link")
        file.create_dataset("stored", (4,), "f8", external=[(raw, 0, 32)])
        layout = h5py.VirtualLayout((4,), "f8")
        layout[:] = h5py.VirtualSource(other, "values", (4,))
        file.create_virtual_dataset("virtual", layout)
        file["loop/again"], file["loop/root"] = file["loop"], file["/"]
        for name, target in {"indirect": "stored", "itself": "itself"}.items():
            cell = file.create_dataset(name, (1, 1), h5py.ref_dtype)
            cell.attrs["MATLAB_class"], cell[0, 0] = np.bytes_("cell"), file[target].ref
    with open_file(path) as contents:
        for name in ["link", "soft", "stored", "virtual", "indirect"]:
            with pytest.raises(BdrisError, match="never followed"):
                contents.read(name)
        with pytest.raises(BdrisError, match="holds a cell array"):
            contents.read("itself")
        assert [name for name in contents.variables if "." in name] == [
            "loop.again",
            "loop.root",
            "loop.value",
        ]


def test_a_v73_reader_that_stops_answering_is_an_error(tmp_path, monkeypatch):
    monkeypatch.setattr(mat73, "PATIENCE", 1e-6)
    with pytest.raises(BdrisError, match="crashed or hung"):
        read_arrays(save(tmp_path, {f"a{index}": 1.0 for index in range(200)}, "v7.3"))


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"", "empty"),
        (b"a,b\n1,2\n", "not a .npz"),
        (b"Octave-1-L\0", "-binary.*-v7"),
        (b"\x89HDF\r\n\x1a\n", "-hdf5.*-v7"),
        (b"\x93NUMPY\1\0", "numpy.savez"),
        (gzip.compress(b"Octave-1-L\0", mtime=0), "gzip"),
    ],
)
def test_a_foreign_file_is_named(tmp_path, data, message):
    (tmp_path / "file.mat").write_bytes(data)
    with pytest.raises(BdrisError, match=message):
        read_capture(tmp_path / "file.mat")


@pytest.mark.parametrize(("name", "message"), [("absent.mat", "Check the path"), (".", "is a folder")])
def test_a_path_that_is_no_file(tmp_path, name, message):
    with pytest.raises(BdrisError, match=message):
        read_capture(tmp_path / name)


@pytest.mark.parametrize("form", ["npz", *MATLAB])
def test_a_truncated_file_is_refused(tmp_path, form):
    path = save(tmp_path, PAPER, form)
    whole, data = read_arrays(path), path.read_bytes()
    refused = 0
    lengths = range(1, len(data) - 4, len(data) // (2 if form == "v7.3" else 100))
    for length in lengths:
        path.write_bytes(data[:length])
        try:
            read = read_arrays(path)
        except BdrisError:
            refused += 1
        else:  # A cut exactly between two variables leaves a valid file.
            np.testing.assert_equal(read, {name: whole[name] for name in read})
    assert refused > 0.9 * len(lengths)


@settings(max_examples=400)
@given(name=st.sampled_from(["capture.txt", "capture_v7.mat", "types.txt", "types_v6.mat"]), edits=EDITS)
def test_fuzzed_files_give_arrays_or_an_error(tmp_path_factory, name, edits):
    path = tmp_path_factory.getbasetemp() / "fuzzed"
    path.write_bytes(edited((OCTAVE / name).read_bytes(), edits, keep_length=name.endswith(".mat")))
    with suppress(BdrisError), warnings.catch_warnings(action="ignore", category=BdrisWarning):
        assert read_capture(path).Y.ndim >= 4
    with suppress(BdrisError), open_file(path) as contents:
        for name, variable in contents.variables.items():
            if np.prod(variable.shape, dtype=float) < 1e5:
                with suppress(BdrisError):
                    assert contents.read(name).dtype.kind in "biufc"


@pytest.mark.parametrize("form", ["npz", "v7", "text.gz"])
def test_damage_to_a_file_with_checksums_never_changes_what_is_read(tmp_path, form):
    path = save(tmp_path, PAPER, form)
    whole, data = read_arrays(path), path.read_bytes()
    for place in range(0, len(data), 2):
        path.write_bytes(edited(data, [(place, 1, bytes([data[place] ^ 0x44]))], keep_length=True))
        with suppress(BdrisError):
            np.testing.assert_equal(read_arrays(path, whole), whole, err_msg=f"byte {place}")


@settings(max_examples=10)
@given(edits=EDITS)
def test_fuzzed_v73_files_give_arrays_or_an_error(tmp_path_factory, edits):
    path = save(tmp_path_factory.mktemp("fuzzed"), PAPER, "v7.3")
    path.write_bytes(edited(path.read_bytes(), edits, keep_length=True))
    with suppress(BdrisError):
        assert all(values.dtype.kind in "biufc" for values in read_arrays(path).values())


@pytest.mark.parametrize(
    ("ends", "count"), [("1000 1000.3 0.1", 4), ("1000.3 1000 -0.1", 4), ("1000 1000.299 0.1", 3), ("1 0.95 0.1", 0)]
)
def test_an_octave_range_far_from_zero_keeps_its_last_value(tmp_path, ends, count):
    (tmp_path / "a.txt").write_text(f"# name: r\n# type: double_range\n# base, limit, increment\n{ends}\n\n\n")
    assert read_arrays(tmp_path / "a.txt")["r"].shape == (1, count)


def test_an_octave_field_may_have_a_space_in_its_name(tmp_path):
    struct = "# name: s\n# type: scalar struct\n# ndims: 2\n 1 1\n# length: 1\n"
    (tmp_path / "a.txt").write_text(struct + "# name: my field\n# type: scalar\n7\n\n\n")
    assert read_arrays(tmp_path / "a.txt") == {"s.my field": [[7]]}
