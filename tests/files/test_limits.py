"""Small files that declare huge arrays, read in a process that has little memory to spare."""

import gzip
import io
import json
import struct
import subprocess
import sys
import zipfile

import h5py
import numpy as np
import pytest

from tests.files.samples import capture, compressed, element, in_paper_axes, matrix, save

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the memory cap needs Linux")

CAPPED = """
import json, resource, sys, time
from bdris_torch.errors import BdrisError
from bdris_torch.files.captures import read_capture

read_capture(sys.argv[1])
cap = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize() + (200 << 20)
resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
for path in sys.argv[2:]:
    start = time.process_time()
    try:
        outcome = f"read {tuple(read_capture(path).Y.shape)}"
    except BdrisError as error:
        outcome = str(error)
    print(json.dumps([outcome, time.process_time() - start]))
"""
HUGE, READ = (30000, 30000, 7), r"read (6, 7, 3, 5)"


def npz(shape, dtype="<c16", name="Y", method=zipfile.ZIP_DEFLATED):
    def make(folder):
        header = io.BytesIO()
        np.lib.format.write_array_header_1_0(header, {"descr": dtype, "fortran_order": False, "shape": shape})
        path = save(folder, {key: value for key, value in capture().items() if key != name})
        with zipfile.ZipFile(path, "a", method) as archive:
            archive.writestr(f"{name}.npy", header.getvalue() + bytes(1 << 16))
        return path

    return make


def appended(form, data):
    """A good capture followed by `data`, which replaces any variable of the same name."""

    def make(folder):
        path = save(folder, in_paper_axes(capture()), form)
        path.write_bytes(path.read_bytes() + data())
        return path

    return make


def v5(name, flags, shape, body=b""):
    return appended("v7", lambda: compressed(matrix(name, flags, shape, body)))


def nested():
    value = matrix("", 6, (0, 0), b"")
    for level in range(2000):
        value = matrix("deep" * (level == 1999), 2, (1, 1), element(5, b"\2\0\0\0") + element(1, b"a\0") + value)
    return compressed(value)


def text(kind, body, name="Y"):
    return appended("text", lambda: f"# name: {name}\n# type: {kind}\n{body}\n\n\n".encode())


def v73(name="Y", matlab_class="double", **dataset):
    def make(folder):
        path = save(folder, {key: value for key, value in in_paper_axes(capture()).items() if key != name}, "v7.3")
        with h5py.File(path, "a") as file:
            file.create_dataset(name, **dataset).attrs["MATLAB_class"] = np.bytes_(matlab_class)
        return path

    return make


CASES = {
    "npz": (npz(HUGE), "the limit is 268,435,456"),
    "npz unrelated": (npz(HUGE, name="other"), READ),
    "npz past one size's limit": (npz((1, 7, 5000, 5000)), "M_R comes out as 5000"),
    "npz P past one size's limit": (npz((9000, 9000), name="P"), "N comes out as 9000"),
    "npz S of the wrong size": (npz((8000, 8000), name="S"), "one 4×4 matrix"),
    "npz without its data": (npz((1, 7, 4000, 4000)), "damaged"),
    "npz text": (npz((), "<U500000000"), "is text"),
    "npz bzip2": (npz((1, 7, 1, 1), method=zipfile.ZIP_BZIP2), "NumPy does not write"),
    "v5": (v5("Y", 6, HUGE), "the limit"),
    "v5 unrelated": (v5("other", 6, HUGE), READ),
    "v5 long element": (v5("Y", 6, (1, 1, 7), struct.pack("<II", 9, 0xFFFFFFF8)), "longer than its array"),
    "v5 sparse": (v5("S", 5, (10**9, 10**9)), "the limit"),
    "v5 cells": (v5("Y", 1, (10**9, 1)), "the limit"),
    "v5 large cells": (v5("Y", 1, (60000, 1), matrix("", 6, (100, 100, 7), b"")), "the limit"),
    "v5 nesting": (appended("v7", nested), READ),
    "v7.3": (v73(shape=HUGE, dtype="f8", chunks=True), "the limit"),
    "v7.3 unrelated": (v73("other", shape=HUGE, dtype="f8", chunks=True), READ),
    "v7.3 chunk": (
        v73(shape=(7, 1, 1), dtype="u1", maxshape=(None,) * 3, chunks=(7, 10**4, 10**4)),
        "the limit",
    ),
    "v7.3 cells": (v73("Y", "cell", shape=(10**8, 1), dtype=h5py.ref_dtype, chunks=True), "the limit"),
    "v7.3 past the memory": (v73(shape=(7, 4000, 4000), dtype="f8", chunks=True), "not enough memory"),
    "text": (text("matrix", "# ndims: 3\n 30000 30000 7\n 1"), "the limit"),
    "text range": (text("double_range", "# base, limit, increment\n1 1e15 1"), "the limit"),
    "text range unrelated": (text("double_range", "# base, limit, increment\n1 1e15 1", "other"), READ),
    "text sparse": (text("sparse matrix", "# nnz: 0\n# rows: 99999\n# columns: 99999"), "the limit"),
    "text diagonal": (text("diagonal matrix", "# rows: 1\n# columns: 9999999999\n1"), "the limit"),
    "text cells": (text("cell", "# rows: 99999\n# columns: 99999"), "damaged"),
    "text nesting": (text("cell", "# rows: 1\n# columns: 1\n# name: a\n# type: cell\n" * 2000), "nest more"),
    "text gzip": (appended("text.gz", lambda: gzip.compress(bytes(1 << 22)) * 300), "the limit"),
}


def test_a_huge_declaration_is_refused_or_ignored_without_allocating(tmp_path_factory):
    """One test for all cases, so that the workers of a parallel run do not each start the process."""
    paths = [save(tmp_path_factory.mktemp("limits"), capture())]
    paths += [make(tmp_path_factory.mktemp("limits")) for make, _ in CASES.values()]
    lines = subprocess.check_output([sys.executable, "-c", CAPPED, *paths]).splitlines()
    for (case, (_, expected)), (outcome, seconds) in zip(CASES.items(), map(json.loads, lines), strict=True):
        assert expected in outcome, case
        assert seconds < 10, case
