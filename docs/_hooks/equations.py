"""Typeset LaTeX as MathML while the site is built, so that a reader's browser needs no script and no network."""

import contextlib
import html
import logging
import re
import unicodedata

from latex2mathml.converter import convert
from mkdocs.structure.pages import Page

EQUATION = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)
STYLED_LETTER = re.compile(r'<mi mathvariant="(?!normal)([\w-]+)">([^<]+)</mi>')
log = logging.getLogger("mkdocs.hooks.equations")


def on_page_content(content: str, page: Page, **_: object) -> str:
    def typeset(match: re.Match[str]) -> str:
        tag, latex = match[1], html.unescape(match[2]).strip()
        mathml = as_latex_sets_it(convert(latex, display="block" if tag == "div" else "inline"))
        if "\\" in mathml:
            log.warning(f"{page.file.src_uri} has an equation with an unknown command: {latex}")
        return f'<{tag} class="equation">{mathml}</{tag}>'

    content = EQUATION.sub(typeset, content)
    if stray := re.search(r".{0,40}\$.{0,40}", re.sub(r"<code.*?</code>", "", content, flags=re.DOTALL)):
        log.warning(f"{page.file.src_uri} has a dollar sign that opens no equation: {stray[0]}")
    return content


def as_latex_sets_it(mathml: str) -> str:
    """Bars grow only after \\left and \\right, a function stays close to its argument, and styled letters show."""
    mathml = re.sub(r"<mo>(&#x02016;|&#x0007C;)", r'<mo stretchy="false" lspace="0" rspace="0">\1', mathml)
    mathml = re.sub(r"<mo>([a-zA-Z]+|&#x0002F;)</mo>", r'<mo lspace="0.1em" rspace="0.05em">\1</mo>', mathml)
    return STYLED_LETTER.sub(styled_letter, mathml)


def styled_letter(match: re.Match[str]) -> str:
    """Chromium ignores `mathvariant`, so a bold Ψ must be the character MATHEMATICAL BOLD CAPITAL PSI."""
    style = match[1].upper().replace("-ITALIC", " ITALIC")
    letter = re.sub(r"^(LATIN|GREEK) | LETTER", "", unicodedata.name(html.unescape(match[2])[0]))
    for name in (f"MATHEMATICAL {style} {letter}", f"{style} {letter}"):
        with contextlib.suppress(KeyError):
            return f"<mi>{unicodedata.lookup(name)}</mi>"
    return match[0]
