"""MATLAB's format of version 7.3, which is HDF5.

The HDF5 library can crash or hang on a damaged file, so it runs in a child process: `mat73_child.py`.
"""

import json
import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from bdris_torch.files.formats.variable import (
    ARRAY,
    MAX_DEPTH,
    MAX_VARIABLES,
    STRUCT,
    Variable,
    cell,
    from_columns,
    require_few,
    require_size,
)

PATIENCE = 20.0
"""Seconds after which the child gives up on a request, besides an allowance for the size of an array."""


@contextmanager
def variables(path: Path) -> Iterator[dict[str, Variable]]:
    script = Path(__file__).with_name("mat73_child.py")
    environment = os.environ | {
        "PYTHONPATH": os.pathsep.join(filter(None, sys.path)),
        "HDF5_PLUGIN_PRELOAD": "::",  # A file may not have filter plugins loaded.
        "HDF5_USE_FILE_LOCKING": "FALSE",
        "OPENBLAS_NUM_THREADS": "1",
    }
    command = [sys.executable, "-P", str(script), str(path), str(PATIENCE)]
    pipe = subprocess.PIPE
    process = subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL, env=environment)
    with process:
        assert process.stdin is not None
        assert process.stdout is not None
        try:
            child = _Child(process.stdin, process.stdout)
            count, members = child.ask("members", MAX_DEPTH, MAX_VARIABLES)
            require_few(count)
            yield child.variables(members)
        finally:
            process.kill()


class _Child:
    def __init__(self, requests: IO[bytes], replies: IO[bytes]) -> None:
        self._requests, self._replies = requests, replies

    def ask(self, *request: object) -> Any:
        os.write(self._requests.fileno(), json.dumps(request).encode() + b"\n")
        line = self._replies.readline()
        if not line:
            raise ValueError("the HDF5 library crashed or hung on it")
        error, reply = json.loads(line)
        if error:
            raise MemoryError if error == "MemoryError" else ValueError(error)
        return reply

    def variables(self, members: dict[str, Any]) -> dict[str, Variable]:
        return {name: self._variable(**member) for name, member in members.items()}

    def _variable(self, kind: str, shape: Any = (), parts: Any = (), fields: Any = None) -> Variable:
        shape = tuple(shape)
        match kind:
            case "empty":
                return Variable(ARRAY, (0, 0), lambda: np.zeros((0, 0)))
            case "array":
                return Variable(ARRAY, shape, lambda: self._read(*parts[0]).T.reshape(shape))
            case "sparse":
                return Variable(ARRAY, shape, partial(self._sparse, shape, parts))
            case "cell":
                return cell(shape, lambda: (self._variable(**item) for item in self._items(*parts[0])))
            case "struct":
                return Variable(STRUCT, fields=self.variables(fields))
        return Variable(kind)

    def _sparse(self, shape: tuple[int, ...], parts: list[Any]) -> np.ndarray:
        starts, *entries = (self._read(*part).ravel() for part in parts)
        rows, values = entries or (np.zeros(0), np.zeros(0))
        return from_columns(shape, rows, starts, values)

    def _items(self, handle: int, shape: list[int], chunk: list[int]) -> Any:
        require_size(tuple(chunk))
        return self.ask("items", handle)

    def _read(self, handle: int, shape: list[int], chunk: list[int]) -> np.ndarray:
        require_size(tuple(shape))
        require_size(tuple(chunk))
        values = np.empty(shape, self.ask("read", handle))
        if self._replies.readinto(values.reshape(-1).view(np.uint8)) != values.nbytes:  # type: ignore[attr-defined]
            raise ValueError("the HDF5 library crashed or hung on it")
        return values
