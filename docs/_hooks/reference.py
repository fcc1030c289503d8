"""Fill the two reference pages, from the docstrings and from the help of the commands."""

import contextlib
import io
import re
from pathlib import Path

from mkdocs.structure.pages import Page

from bdris_torch.cli import main
from bdris_torch.cli.commands import COMMANDS

DOCS = Path(__file__).parents[1]


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    if page.file.src_uri == "reference/python.md":
        return "\n\n".join([markdown, *python_sections()])
    if page.file.src_uri == "reference/settings.md":
        return "\n\n".join([markdown, *map(settings_section, COMMANDS)])
    return markdown


def python_sections() -> list[str]:
    """A section for each row of the table of supported names."""
    text = (DOCS / "architecture.md").read_text(encoding="utf-8").split("## The public surface")[1].split("\n## ")[0]
    sections = []
    for purpose, names in re.findall(r"^\| (.+?) \| (`.+) \|$", text, re.MULTILINE):
        sections += [f"## {purpose}", *(f"::: bdris_torch.{name}" for name in re.findall(r"`(\w+)`", names))]
    sections[1] += "\n    options: {inherited_members: true}"  # how a receiver is called, shown for the first alone
    return sections


def settings_section(command: str) -> str:
    with contextlib.redirect_stdout(io.StringIO()) as printed, contextlib.suppress(SystemExit):
        main([command, "--help"])
    usage, settings = re.split(r"^settings and their defaults.*\n+", printed.getvalue(), flags=re.MULTILINE)
    return f"## bdris {command}\n\n```text\n{usage}```\n\n```yaml\n{settings}\n```"
