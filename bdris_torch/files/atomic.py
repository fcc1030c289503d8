"""Writing a file whole or not at all, and never silently over another."""

import os
import secrets
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from bdris_torch.errors import BdrisError


def check_writable(path: str | Path, *, overwrite: bool = False, inputs: Iterable[str | Path] = ()) -> None:
    """Refuse, before any work is done, a `path` that cannot be written or that is one of `inputs`."""
    path = Path(path)
    with _explained(path):
        target = Path(os.path.realpath(path))  # Also sees through "new/..", where new is yet to be made.
        if target.exists():
            if any(Path(source).exists() and target.samefile(source) for source in inputs):
                raise BdrisError(f"'{path}' is also an input, and those are never overwritten. Choose another name.")
            if not target.is_file():
                raise BdrisError(f"'{path}' is a folder or a device. Give the name of a file.")
        if (target.exists() or path.is_symlink()) and not overwrite:
            raise BdrisError(f"'{path}' already exists. Pass overwrite=true to replace it, or choose another name.")
        nearest = next(folder for folder in path.absolute().parents if os.path.lexists(folder))
        if not nearest.is_dir():
            raise BdrisError(f"Cannot write '{path}': '{nearest}' is not a folder. Choose another place.")
        tempfile.TemporaryFile(dir=nearest).close()


@contextmanager
def atomic_path(path: str | Path, *, overwrite: bool = False) -> Iterator[Path]:
    """A temporary file beside `path`, with its suffix, that becomes `path` if the block succeeds."""
    path = Path(path)
    check_writable(path, overwrite=overwrite)
    temporary = path.with_name(f".partial-{secrets.token_hex(8)}{path.suffix}")
    with _explained(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            temporary.touch(exist_ok=False)
            yield temporary
            with temporary.open("rb+") as file:
                os.fsync(file.fileno())
            if not overwrite:
                try:
                    path.hardlink_to(temporary)  # Unlike a rename, this fails if another run got there first.
                    return
                except OSError:  # That happened, or the file system has no links.
                    check_writable(path)
            temporary.replace(path)
        finally:
            temporary.unlink(missing_ok=True)


@contextmanager
def _explained(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise BdrisError(
            f"Cannot write '{path}': {error.strerror or error}. Choose a writable place with enough room."
        ) from error
