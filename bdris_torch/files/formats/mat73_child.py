"""The process that runs the HDF5 library for `mat73.py`. A script: it imports nothing from the package.

A request is a line of JSON, [method, *arguments]. The reply is a line [error, result], and after `read` the
array's bytes. The parent decides from the declared shapes what is small enough to ask for.
"""

import faulthandler
import json
import math
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

import h5py
import numpy as np

NUMERIC = {"double", "single", "logical"} | {f"{u}int{bits}" for u in ("", "u") for bits in (8, 16, 32, 64)}
ELSEWHERE = {"kind": "a link to data stored elsewhere, which is never followed"}


class Reader:
    def __init__(self, path: str, patience: float) -> None:
        self.path, self.patience = path, patience
        self.datasets: list[h5py.Dataset] = []
        self.count = 0

    def members(self, depth: int, most: int) -> tuple[int, dict[str, Any]]:
        """How many variables and fields there are, counted to just past `most`, and their descriptions."""
        self.allow(0)
        self.file, self.most = h5py.File(self.path, "r"), most
        self.groups = {self.file["/"].id}
        members = self.fields(self.file, depth)
        return self.count, members

    def items(self, handle: int) -> list[dict[str, Any]]:
        """Descriptions of the cells of a cell array, in MATLAB's order."""
        self.allow(self.datasets[handle].size * 16384)
        return [self.describe(self.file[reference], 0) for reference in self.datasets[handle][()].flat]

    def read(self, handle: int) -> np.ndarray:
        dataset = self.datasets[handle]
        self.allow(16 * (dataset.size + math.prod(dataset.chunks or ())))
        stored = np.asarray(dataset[()])
        if stored.dtype.names is None:
            return stored.astype(bool) if text(dataset.attrs.get("MATLAB_class")) == "logical" else stored
        values = stored["real"].astype(
            np.complex64 if stored["real"].itemsize == 4 and stored["real"].dtype.kind == "f" else np.complex128
        )
        values.imag = stored["imag"]
        return values

    def allow(self, size: int) -> None:
        """Bound the time and, on Linux, the memory for a request that should yield `size` bytes."""
        faulthandler.dump_traceback_later(self.patience + size / 5e6, exit=True)
        if sys.platform == "linux":
            import resource

            with suppress(OSError, ValueError):  # No /proc, or a tighter limit is already in force.
                used = int(Path("/proc/self/statm").read_bytes().split()[0]) * resource.getpagesize()
                ceiling = resource.getrlimit(resource.RLIMIT_AS)[1]
                resource.setrlimit(resource.RLIMIT_AS, (used + 3 * size + (1 << 30), ceiling))

    def fields(self, group: h5py.Group, depth: int) -> dict[str, Any]:
        found = {}
        for name in group:
            self.count += 1
            if self.count > self.most:
                break
            if not name.startswith("#"):  # MATLAB's own groups, for the contents of cells and objects.
                found[name] = self.describe(group[name], depth) if is_here(group, name) else ELSEWHERE
        return found

    def describe(self, node: h5py.HLObject, depth: int) -> dict[str, Any]:
        kind = text(node.attrs.get("MATLAB_class"))
        if isinstance(node, h5py.Group) and "MATLAB_sparse" in node.attrs:
            names = [name for name in ("jc", "ir", "data") if node.id.links.exists(name.encode())]
            if not all(is_here(node, name) for name in names) or any(is_elsewhere(node[n]) for n in names):
                return ELSEWHERE
            shape = int(node.attrs["MATLAB_sparse"]), node["jc"].size - 1
            return {"kind": "sparse", "shape": shape, "parts": [self.part(node[name]) for name in names]}
        if isinstance(node, h5py.Group) and kind in ("struct", ""):
            search = depth > 0 and node.id not in self.groups  # Links can form a cycle.
            self.groups.add(node.id)
            return {"kind": "struct", "fields": self.fields(node, depth - 1) if search else {}}
        if not isinstance(node, h5py.Dataset) or kind not in NUMERIC | {"cell", ""}:
            return {"kind": "text" if kind == "char" else "an object"}
        if is_elsewhere(node):
            return ELSEWHERE
        if node.attrs.get("MATLAB_empty") or node.shape is None:
            return {"kind": "empty"}
        array = {"shape": (*node.shape[::-1], 1, 1)[: max(2, node.ndim)], "parts": [self.part(node)]}
        if h5py.check_ref_dtype(node.dtype) is h5py.Reference:
            return {"kind": "cell", **array} if kind == "cell" else {"kind": "a field of an array of structs"}
        return {"kind": "array", **array} if is_numeric(node.dtype) else {"kind": "something other than numbers"}

    def part(self, dataset: h5py.Dataset) -> tuple[int, tuple[int, ...], tuple[int, ...]]:
        """A handle by which to ask for `dataset`, its shape, and that of its chunks."""
        self.datasets.append(dataset)
        return len(self.datasets) - 1, dataset.shape, dataset.chunks or ()


def is_here(group: h5py.Group, name: str) -> bool:
    return isinstance(group.get(name, getlink=True), h5py.HardLink)


def is_elsewhere(dataset: h5py.Dataset) -> bool:
    return bool(dataset.is_virtual or dataset.external)


def is_numeric(dtype: np.dtype) -> bool:
    if dtype.names == ("real", "imag"):
        return dtype["real"].kind in "iuf" and dtype["imag"].kind in "iuf" and dtype.itemsize <= 16
    return dtype.kind in "biufc"


def text(value: object) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value or "")


def serve(reader: Reader) -> None:
    replies = sys.stdout.buffer
    for line in sys.stdin.buffer:
        method, *arguments = json.loads(line)
        payload = np.zeros(0)
        try:
            result = getattr(reader, method)(*arguments)
            if isinstance(result, np.ndarray):
                if result.dtype.kind not in "biufc":
                    raise TypeError("an array does not hold numbers")
                result, payload = result.dtype.str, result.ravel()
            reply = json.dumps([None, result])
        except MemoryError:
            reply = json.dumps(["MemoryError", None])
        except Exception as error:
            reply = json.dumps([str(error) or type(error).__name__, None])
        faulthandler.cancel_dump_traceback_later()
        replies.write(reply.encode() + b"\n")
        replies.write(payload.view(np.uint8).data)
        replies.flush()


if __name__ == "__main__":
    serve(Reader(sys.argv[1], float(sys.argv[2])))
