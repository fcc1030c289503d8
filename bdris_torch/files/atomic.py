"""Writing a file whole or not at all, and never silently over another.

Windows refuses to replace or delete a file that some program holds open. A virus scanner lets go within moments, so
each such step is tried a few times. A spreadsheet or a PDF viewer holds on until it is closed.
"""

import os
import secrets
import shutil
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path

from bdris_torch.errors import BdrisError, BdrisWarning

SECONDS_BEFORE_RETRIES = (0.05, 0.1, 0.2, 0.4)


class LockedError(BdrisError):
    """A file cannot be replaced or deleted, most likely because another program holds it open."""


def check_writable(path: str | Path, *, overwrite: bool = False, inputs: Iterable[str | Path] = ()) -> None:
    """Refuse, before any work is done, a `path` that cannot be written or that is one of `inputs`."""
    path = Path(path)
    with _explained(path):
        _check_place(path, overwrite, inputs)
    check_unlocked(path)


def check_unlocked(path: Path) -> None:
    """Refuse a file that another program holds open, or a folder with such a file in it."""
    with _explained(path):
        files = path.rglob("*") if path.is_dir() else [path]
        for file in files:
            if file.is_file():
                # Renaming a file to itself changes nothing, and needs the same right as deleting it.
                _patiently(file, partial(file.rename, file))


def remove(path: Path) -> None:
    """Delete a file, a link or a whole folder, if it is there."""
    with _explained(path):
        if path.is_dir() and not path.is_symlink():
            _patiently(path, lambda: shutil.rmtree(path))
        else:
            _patiently(path, lambda: path.unlink(missing_ok=True))


@contextmanager
def atomic_path(path: str | Path, *, overwrite: bool = False) -> Iterator[Path]:
    """A temporary file beside `path`, with its suffix, that becomes `path` if the block succeeds."""
    path = Path(path)
    with _temporary_for(path, overwrite) as temporary:
        yield temporary
        _flush(temporary)
        if overwrite:
            _replace(path, temporary)
        else:
            _create(path, temporary)


@contextmanager
def refreshed_path(path: Path) -> Iterator[Path]:
    """As `atomic_path`, for a table or a figure that a run keeps up to date and that its user may be looking at.

    While another program holds `path` open, the new content goes to `spare_for(path)`, with a warning.
    """
    spare = spare_for(path)
    with _temporary_for(path, overwrite=True) as temporary:
        yield temporary
        _flush(temporary)
        try:
            _replace(path, temporary)
        except LockedError:
            _write_spare(path, temporary)
        else:
            with suppress(OSError):
                spare.unlink(missing_ok=True)


def spare_for(path: Path) -> Path:
    """results.new.csv for results.csv."""
    return path.with_suffix(f".new{path.suffix}")


def _write_spare(path: Path, temporary: Path) -> None:
    spare = spare_for(path)
    try:
        _replace(spare, temporary)
        message = f"'{path}' is open in another program, so it is out of date. The new version is '{spare.name}'."
    except LockedError:
        message = (
            f"'{path}' and '{spare.name}' are open in another program, so both are out of date. "
            "Close them, and run the same command again."
        )
    warnings.warn(message, BdrisWarning, stacklevel=2)


def _check_place(path: Path, overwrite: bool, inputs: Iterable[str | Path] = ()) -> None:
    target = Path(os.path.realpath(path))  # Also sees through "new/..", where new is yet to be made.
    if target.exists():
        if any(Path(source).exists() and target.samefile(source) for source in inputs):
            raise BdrisError(f"'{path}' is also an input, and those are never overwritten. Choose another name.")
        if not target.is_file():
            raise BdrisError(f"'{path}' is a folder or a device. Give the name of a file.")
    if (target.exists() or path.is_symlink()) and not overwrite:
        raise BdrisError(f"'{path}' already exists. Pass overwrite=true to replace it, or choose another name.")

    existing = [folder for folder in path.absolute().parents if os.path.lexists(folder)]
    if not existing:
        raise BdrisError(f"Cannot write '{path}': its drive is not there. Connect it, or choose another place.")
    nearest = existing[0]
    if not nearest.is_dir():
        raise BdrisError(f"Cannot write '{path}': '{nearest}' is not a folder. Choose another place.")
    # One attempt. On Windows `tempfile` takes a protected folder for a clash of names, and tries 2³¹ others.
    probe = nearest / _temporary_name()
    probe.touch(exist_ok=False)
    _discard(probe)


@contextmanager
def _temporary_for(path: Path, overwrite: bool) -> Iterator[Path]:
    """An empty file beside `path`, which is gone after the block."""
    with _explained(path):
        _check_place(path, overwrite)
        path.parent.mkdir(parents=True, exist_ok=True)
        temporary = path.with_name(_temporary_name() + path.suffix)
        temporary.touch(exist_ok=False)
        try:
            yield temporary
        finally:
            _discard(temporary)


def _temporary_name() -> str:
    return f".partial-{secrets.token_hex(8)}"


def _flush(temporary: Path) -> None:
    with temporary.open("rb+") as file:
        os.fsync(file.fileno())


def _create(path: Path, temporary: Path) -> None:
    try:
        path.hardlink_to(temporary)  # Unlike a rename, this fails if another run got there first.
    except OSError:  # That happened, or the file system has no links.
        _check_place(path, overwrite=False)
        _replace(path, temporary)


def _replace(path: Path, temporary: Path) -> None:
    _patiently(path, lambda: temporary.replace(path))


def _discard(temporary: Path) -> None:
    """A temporary file that stays behind is no reason to end a run."""
    with suppress(LockedError):
        _patiently(temporary, lambda: temporary.unlink(missing_ok=True))


def _patiently(path: Path, step: Callable[[], object]) -> None:
    """Take a step that fails for as long as `path` is locked."""
    for seconds in (0, *SECONDS_BEFORE_RETRIES):
        time.sleep(seconds)
        try:
            step()
            return
        except PermissionError as error:
            refusal = error
    raise LockedError(
        f"Cannot replace '{path}': it is open in another program, or protected. Close it, or choose another place."
    ) from refusal


@contextmanager
def _explained(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise BdrisError(
            f"Cannot write '{path}': {error.strerror or error}. Choose a writable place with enough room."
        ) from error
