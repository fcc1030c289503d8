"""Bring the README and the notebooks into the site, and give every page a place in the navigation."""

import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parents[2]


def on_files(files: Files, config: MkDocsConfig) -> Files:
    sections = {title: pages for section in config.nav for title, pages in section.items()}
    listed = [page for pages in sections.values() for page in pages]
    for page in files.documentation_pages():
        if page.src_uri not in listed:
            sections["How to" if page.src_uri.startswith("how-to/") else "Explanation"].append(page.src_uri)

    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    files.append(File.generated(config, "index.md", content=readme.replace("](docs/", "](")))
    for path in [*ROOT.glob("notebooks/*.ipynb"), ROOT / "CITATION.cff"]:
        files.append(File.generated(config, path.relative_to(ROOT).as_posix(), abs_src_path=str(path)))
    return files


def on_page_markdown(markdown: str, **_: object) -> str:
    """The notebooks lie beside docs/ in the repository, but inside the site."""
    return re.sub(r"\]\(\.\./((?:\.\./)*notebooks/)", r"](\1", markdown)
