"""Write the reference: a page for each group of Python names, and one for the settings in the config files."""

import re
from collections.abc import Iterator
from itertools import takewhile
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.plugins import event_priority
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

from bdris_torch.cli.commands import COMMANDS

DOCS = Path(__file__).parents[1]
CONFIGS = DOCS.parent / "configs"
SHARED = {"link": "The link", "receiver": "The receiver"}


@event_priority(-50)  # after pages.py, which would put these pages under "Explanation"
def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Add a page for each row of the table of supported names."""
    (navigation,) = [section["Python reference"] for section in config.nav if "Python reference" in section]
    for title, names in public_names().items():
        path = f"reference/{page_of(title)}"
        files.append(File.generated(config, path, content=python_page(title, names)))
        navigation.append(path)
    return files


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    if page.file.src_uri == "reference/python.md":
        return "\n\n".join([markdown, python_index()])
    if page.file.src_uri == "reference/settings.md":
        return "\n\n".join([markdown, *settings_sections()])
    return markdown


def public_names() -> dict[str, list[str]]:
    """The table of supported names in architecture.md, as the names for each purpose."""
    text = (DOCS / "architecture.md").read_text(encoding="utf-8").split("## The public surface")[1].split("\n## ")[0]
    rows = re.findall(r"^\| (.+?) \| (`.+) \|$", text, re.MULTILINE)
    return {title: re.findall(r"`(\w+)`", names) for title, names in rows}


def page_of(title: str) -> str:
    """The page's path from the folder reference/, such as python/using-an-estimate.md."""
    words = re.findall(r"\w+", title.lower())
    return f"python/{'-'.join(words)}.md"


def python_page(title: str, names: list[str]) -> str:
    parts = [f"# {title}"]
    for name in names:
        entry = f"::: bdris_torch.{name}"
        if name == "Tucker":  # how a receiver is called is shown for this one alone
            entry += "\n    options: {inherited_members: true}"
        if name == "Equations":  # only a receiver makes one
            entry += "\n    options: {merge_init_into_class: false}"
        parts.append(entry)
    return "\n\n".join(parts)


def python_index() -> str:
    """A table that links to every page of the Python reference, and to every name on it."""
    lines = ["| Page | Names |", "| --- | --- |"]
    for title, names in public_names().items():
        page = page_of(title)
        links = ", ".join(f"[`{name}`]({page}#bdris_torch.{name})" for name in names)
        lines.append(f"| [{title}]({page}) | {links} |")
    return "\n".join(lines)


def settings_sections() -> Iterator[str]:
    """Each config file once: a command's own, then those that commands share, the groups and the experiments."""
    for name, command in COMMANDS.items():
        shared = [f"[{SHARED[file].lower()}](#{file})" for file in command.config_files if file != name]
        yield f"## bdris {name}\n\n{command.summary}. For example:\n\n```bash\nbdris {name} {command.example}\n```"
        yield f"Besides its own settings below, it takes those of {' and '.join(shared)}." * bool(shared)
        yield listing(CONFIGS / f"{name}.yaml")
    for file, title in SHARED.items():
        yield f"## {title} {{#{file}}}\n\n{listing(CONFIGS / f'{file}.yaml')}"
    for group in sorted(path for path in CONFIGS.iterdir() if path.is_dir() and path.name != "experiment"):
        yield f"## Choices of {group.name}"
        yield from (f"`{group.name}={path.stem}`\n\n{listing(path)}" for path in sorted(group.glob("*.yaml")))
    rows = [f"| `{path.stem}` | {purpose(path)} |" for path in sorted(CONFIGS.glob("experiment/*.yaml"))]
    yield "\n".join(["## Experiments", "", "| `experiment=` | What it is |", "| --- | --- |", *rows])


def listing(path: Path) -> str:
    """A config file with its comments, less the list of files that Hydra joins to it."""
    text = re.sub(r"\Adefaults:\n(  .*\n)+\n", "", path.read_text(encoding="utf-8"))
    return f"```yaml\n{text}```"


def purpose(experiment: Path) -> str:
    """The comment with which an experiment opens."""
    lines = takewhile(lambda line: line.startswith("#"), experiment.read_text(encoding="utf-8").splitlines())
    return " ".join(line.removeprefix("# ") for line in lines if "@package" not in line)
