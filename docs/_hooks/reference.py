"""Fill the two reference pages, from the docstrings and from the config files."""

import re
from collections.abc import Iterator
from itertools import takewhile
from pathlib import Path

from mkdocs.structure.pages import Page

from bdris_torch.cli.commands import COMMANDS

DOCS = Path(__file__).parents[1]
CONFIGS = DOCS.parent / "configs"
SHARED = {"link": "The link", "receiver": "The receiver"}


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    if page.file.src_uri == "reference/python.md":
        return "\n\n".join([markdown, *python_sections()])
    if page.file.src_uri == "reference/settings.md":
        return "\n\n".join([markdown, *settings_sections()])
    return markdown


def python_sections() -> list[str]:
    """A section for each row of the table of supported names."""
    text = (DOCS / "architecture.md").read_text(encoding="utf-8").split("## The public surface")[1].split("\n## ")[0]
    sections = []
    for purpose, names in re.findall(r"^\| (.+?) \| (`.+) \|$", text, re.MULTILINE):
        sections += [f"## {purpose}", *(f"::: bdris_torch.{name}" for name in re.findall(r"`(\w+)`", names))]
    sections[1] += "\n    options: {inherited_members: true}"  # how a receiver is called, shown for the first alone
    return sections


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
