"""NumPy's .npz: a zip archive of .npy files."""

import io
import math
import zipfile
from typing import BinaryIO

import numpy as np

from bdris_torch.errors import BdrisError
from bdris_torch.files.formats.variable import ARRAY, TEXT, Variable, require_few

_MAX_HEADER = 1 << 14
_MAX_TEXT = 1 << 24
_HEADERS = {(1, 0): np.lib.format.read_array_header_1_0, (2, 0): np.lib.format.read_array_header_2_0}


def variables(file: BinaryIO) -> dict[str, Variable]:
    archive = zipfile.ZipFile(file)
    members = archive.infolist()
    require_few(len(members))
    if any(b"PK\x01\x02" in member.comment + member.extra[32:] for member in members):
        raise ValueError("an entry of the archive's directory runs into the next")
    return {member.filename.removesuffix(".npy"): _variable(archive, member) for member in members}


def _variable(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> Variable:
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        return Variable("compressed in a way that NumPy does not write")  # zipfile inflates those unbounded.
    with archive.open(member) as stream:
        head = io.BytesIO(stream.read(_MAX_HEADER))
    is_npy = head.getvalue().startswith(np.lib.format.MAGIC_PREFIX)
    read_header = _HEADERS.get(np.lib.format.read_magic(head)) if is_npy else None
    if read_header is None:
        return Variable("not a plain NumPy array")
    shape, _, dtype = read_header(head)
    if dtype.hasobject:
        return Variable("a pickled Python object, which is never loaded because that could run code")
    if dtype.kind not in "biufcUS":
        return Variable("an array of records or dates")
    head_size, size = head.tell(), math.prod(shape) * dtype.itemsize

    def load() -> np.ndarray:
        if dtype.kind in "US" and max(size, dtype.itemsize) > _MAX_TEXT:
            raise BdrisError(f"it declares more than {_MAX_TEXT:,} bytes of text, the limit. Shorten it.")
        if head_size + size != member.file_size:
            raise ValueError("an array does not have the size that its header declares")
        with archive.open(member) as stream:
            return np.lib.format.read_array(stream, allow_pickle=False)

    return Variable(TEXT if dtype.kind in "US" else ARRAY, shape, load)
