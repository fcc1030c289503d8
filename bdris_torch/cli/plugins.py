"""Loading the files of --plugin, and remembering their source for the run's identity."""

import importlib
import runpy
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from bdris_torch.errors import BdrisError
from bdris_torch.experiments.runs.sources import file_source, imports_in, own_files_imported


@contextmanager
def loaded(plugins: Sequence[Path]) -> Iterator[tuple[str, ...]]:
    """Run each plugin, and give their source with that of the user's other files which they import.

    Those other files are forgotten afterwards. So each job of a sweep runs them anew, as it would in a process of
    its own.
    """
    for plugin in plugins:
        if not plugin.is_file():
            raise BdrisError(f"There is no plugin '{plugin}'. Give a Python file that calls bd.register.")
    folders = [str(plugin.parent) for plugin in plugins if str(plugin.parent) not in sys.path]
    sys.path.extend(folders)  # so that a plugin can import its neighbours
    importlib.invalidate_caches()
    imported = own_files_imported(name for plugin in plugins for name in imports_in(plugin))
    modules_before = set(sys.modules)
    try:
        for plugin in plugins:
            runpy.run_path(str(plugin))
        yield tuple(file_source(path) for path in (*plugins, *imported))
    finally:
        for name in sys.modules.keys() - modules_before:
            if imported and Path(getattr(sys.modules[name], "__file__", None) or "") in imported:
                del sys.modules[name]
        sys.path[:] = [folder for folder in sys.path if folder not in folders]
