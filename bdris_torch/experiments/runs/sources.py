"""The source code that a run depends on: a user's functions, the files that they import, and this package.

Source is compared after parsing, so comments, blank lines and line ends do not count.
"""

import ast
import hashlib
import importlib.util
import linecache
import sys
import sysconfig
import warnings
from collections.abc import Iterable, Iterator
from functools import cache, lru_cache
from pathlib import Path
from types import CodeType, FunctionType

PACKAGE = Path(__file__).resolve().parents[2]
STANDARD_LIBRARY = Path(sysconfig.get_path("stdlib")).resolve()


def file_digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


@cache
def package_digest() -> str:
    """A digest of this package's own source. It changes with each release, and with each edit of a checkout."""
    digest = hashlib.sha256()
    for path in sorted(PACKAGE.rglob("*.py"), key=Path.as_posix):
        digest.update(path.read_bytes().replace(b"\r\n", b"\n"))
    return digest.hexdigest()


def is_own_file(path: str | Path) -> bool:
    """Whether a file is the user's, and belongs neither to this package nor to an installed one."""
    path = Path(path).resolve()
    if path.is_relative_to(PACKAGE) or path.is_relative_to(STANDARD_LIBRARY):
        return False
    return not {"site-packages", "dist-packages"} & set(path.parts)


def is_own_module(name: str) -> bool:
    """Whether the module of this name is the user's. A script, a notebook and a plugin all are."""
    top = name.partition(".")[0]
    if top == "__main__":
        return True
    file = getattr(sys.modules.get(top), "__file__", None) or getattr(sys.modules.get(name), "__file__", None)
    return is_own_file(file) if file else top not in sys.stdlib_module_names


def source_of(function: FunctionType) -> str | None:
    """The source of a function, or None if it has none, as when it was typed at a prompt.

    A file that was edited after it was imported no longer holds the code that runs, so that gives None too.
    """
    code = function.__code__
    linecache.checkcache(code.co_filename)
    text = "".join(linecache.getlines(code.co_filename, function.__globals__))
    definitions, compiled = _parsed(text)
    # Several lambdas can begin on one line, so the function's place among them is part of the answer.
    on_its_line = [other for other in compiled if other.co_firstlineno == code.co_firstlineno]
    if code not in on_its_line or code.co_firstlineno not in definitions:
        return None
    return f"{definitions[code.co_firstlineno]}# {on_its_line.index(code)}"


def own_files_imported(names: Iterable[str]) -> list[Path]:
    """The user's files that importing these modules runs, directly or through each other. Nothing is imported."""
    found: list[Path] = []
    waiting = list(names)
    while waiting:
        for path in _own_files_of(waiting.pop(0)):
            if path not in found:
                found.append(path)
                waiting += imports_in(path)
    return found


def imports_in(path: Path) -> list[str]:
    """The modules that a file imports by their absolute names."""
    names = []
    for node in ast.walk(_tree(path.read_bytes())):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom) and node.module and node.level == 0:
            names.append(node.module)
    return names


def file_source(path: Path) -> str:
    """A file's source, without its comments and its layout."""
    return ast.unparse(_tree(path.read_bytes()))


def nested_code(code: CodeType) -> Iterator[CodeType]:
    """The code, and that of each function, lambda and comprehension that is defined inside it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from nested_code(constant)


def _own_files_of(name: str) -> list[Path]:
    """The file of a user's module, or all the files of the user's package that it belongs to."""
    try:
        spec = importlib.util.find_spec(name.partition(".")[0])
    except (ImportError, ValueError):
        return []
    if spec is None:
        return []
    if spec.submodule_search_locations is not None:
        folders = [Path(folder) for folder in spec.submodule_search_locations if is_own_file(folder)]
        return [path for folder in folders for path in sorted(folder.rglob("*.py"), key=Path.as_posix)]
    if spec.origin and spec.origin.endswith(".py") and is_own_file(spec.origin):
        return [Path(spec.origin)]
    return []


@lru_cache(maxsize=16)
def _parsed(text: str) -> tuple[dict[int, str], list[CodeType]]:
    """The source of the functions that begin on each line of a text, and all the code that the text compiles to."""
    tree = _tree(text)
    definitions: dict[int, str] = {}
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef | ast.Lambda):
            first_line = min(part.lineno for part in (node, *getattr(node, "decorator_list", ())))
            definitions[first_line] = definitions.get(first_line, "") + ast.unparse(node) + "\n"
    try:
        with warnings.catch_warnings(action="ignore"):
            return definitions, list(nested_code(compile(tree, "<source>", "exec", dont_inherit=True)))
    except SyntaxError:  # as for a notebook's cell that awaits something
        return definitions, []


def _tree(text: str | bytes) -> ast.Module:
    """Text that does not parse cannot be what ran, and counts as empty."""
    try:
        with warnings.catch_warnings(action="ignore"):
            return ast.parse(text)
    except (SyntaxError, ValueError):
        return ast.Module([], [])
