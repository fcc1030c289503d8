"""Captures whose sizes all differ, and writers for each format that are independent of the package."""

import gzip
import struct
import zlib
from pathlib import Path

import hdf5storage
import numpy as np
import scipy.io

OCTAVE = Path(__file__).with_name("octave")
QUICK_MATLAB = ["v6", "v7", "big-endian", "text", "text.gz"]
MATLAB = [*QUICK_MATLAB, "v7.3"]


def gaussian(rng, *shape):
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


def signal(H, S, P, G, W, X):
    return np.einsum("...ra,an,...kn,...inm,...km,...tm->...ikrt", H, S, P, G, W, X, optimize=True)


def capture(trials=(), I=6, K=7, M_R=3, T=5, N=4, M_T=2):
    """The variables of a capture, in the library's axes."""
    rng = np.random.default_rng(0)
    sizes = {"Y": (*trials, I, K, M_R, T), "P": (K, N), "W": (K, M_T), "S": (N, N)}
    return {name: gaussian(rng, *shape) for name, shape in sizes.items()}


def in_paper_axes(variables):
    """The same as MATLAB holds it: Y is M_R×T×K×I×trials, without trailing axes of length 1."""
    Y = variables["Y"]
    Y = Y.transpose(-2, -1, -3, -4, *range(Y.ndim - 4))
    while Y.ndim > 2 and Y.shape[-1] == 1:
        Y = Y[..., 0]
    return variables | {"Y": Y}


def cells(items, shape=None):
    array = np.empty(len(items), object)
    for index, item in enumerate(items):
        array[index] = item
    return array.reshape(shape or (1, -1), order="F")


def save(folder, variables, form="npz"):
    """Write `variables`, where a dict is a struct and an array of objects is a cell array."""
    path = folder / ("sample.npz" if form == "npz" else "sample.mat")
    path.unlink(missing_ok=True)
    if form == "npz":
        np.savez_compressed(path, **variables)
    elif form in ("v6", "v7"):
        scipy.io.savemat(path, variables, do_compression=form == "v7")
    elif form == "v7.3":
        hdf5storage.savemat(str(path), variables, store_python_metadata=False)
    elif form == "big-endian":
        path.write_bytes(mat5_header(">") + b"".join(_mat5(">", *item) for item in variables.items()))
    else:
        text = ("# Created by Octave\n" + "".join(_text(*item) for item in variables.items())).encode()
        path.write_bytes(gzip.compress(text, mtime=0) if form == "text.gz" else text)
    return path


def mat5_header(order="<"):
    return b"MATLAB 5.0 MAT-file".ljust(124) + struct.pack(f"{order}HH", 0x0100, 0x4D49)


def element(kind, data, order="<"):
    return struct.pack(f"{order}II", kind, len(data)) + data + bytes(-len(data) % 8)


def matrix(name, flags, shape, body, order="<"):
    head = element(6, struct.pack(f"{order}II", flags, 0), order)
    head += element(5, struct.pack(f"{order}{len(shape)}i", *shape), order) + element(1, name.encode(), order)
    return element(14, head + body, order)


def compressed(data):
    data = zlib.compress(data)
    return struct.pack("<II", 15, len(data)) + data


def _mat5(order, name, value):
    if isinstance(value, dict):
        names = b"".join(field.encode().ljust(32, b"\0") for field in value)
        body = element(5, struct.pack(f"{order}i", 32), order) + element(1, names, order)
        return matrix(name, 2, (1, 1), body + b"".join(_mat5(order, "", v) for v in value.values()), order)
    value = np.atleast_2d(value)
    if value.dtype == object:
        return matrix(name, 1, value.shape, b"".join(_mat5(order, "", v) for v in value.T.flat), order)
    is_complex = np.iscomplexobj(value)
    flags, kind, dtype = (7, 7, "f4") if value.real.dtype == np.float32 else (6, 9, "f8")
    parts = [value.real, value.imag] if is_complex else [value]
    body = b"".join(element(kind, part.astype(order + dtype).tobytes("F"), order) for part in parts)
    return matrix(name, flags | 0x800 * is_complex, value.shape, body, order)


def _text(name, value):
    if isinstance(value, dict):
        fields = "".join(_text(*item) for item in value.items())
        return f"# name: {name}\n# type: scalar struct\n# ndims: 2\n 1 1\n# length: {len(value)}\n{fields}\n\n"
    value = np.atleast_2d(value)
    if value.dtype == object:
        kind, body = "cell", "".join(_text("<cell-element>", item) for item in value.T.flat)
    elif np.iscomplexobj(value):
        kind, body = "complex matrix", "".join(f" ({x.real:.17g},{x.imag:.17g})\n" for x in value.T.flat)
    else:
        kind, body = "matrix", "".join(f" {float(x):.17g}\n" for x in value.T.flat)
    kind = f"float {kind}" if value.dtype in (np.float32, np.complex64) else kind
    shape = " ".join(map(str, value.shape))
    return f"# name: {name}\n# type: {kind}\n# ndims: {value.ndim}\n {shape}\n{body}\n\n"
