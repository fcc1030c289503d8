"""A printed name in the ASCII that pdfLaTeX takes."""

import re
import unicodedata
from itertools import groupby

TEXT = {
    **{character: f"\\{character}" for character in "&%#_{}$"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "|": r"\textbar{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    # At the start of a line these two would belong to the \\ before them.
    "[": "{[}",
    "*": "{*}",
    "–": "--",
    "—": "---",
    "‘": "`",
    "’": "'",
    "“": "``",
    "”": "''",
    "…": r"\ldots{}",
    "§": r"\S{}",
    "ß": r"\ss{}",
    "æ": r"\ae{}",
    "Æ": r"\AE{}",
    "ø": r"\o{}",
    "Ø": r"\O{}",
    "ł": r"\l{}",
    "Ł": r"\L{}",
    "ı": r"\i{}",
}
ACCENTS = {
    "GRAVE ACCENT": "`",
    "ACUTE ACCENT": "'",
    "CIRCUMFLEX ACCENT": "^",
    "TILDE": "~",
    "MACRON": "=",
    "BREVE": "u",
    "DOT ABOVE": ".",
    "DIAERESIS": '"',
    "RING ABOVE": "r",
    "DOUBLE ACUTE ACCENT": "H",
    "CARON": "v",
    "CEDILLA": "c",
}
"""By Unicode's name, after the word COMBINING."""
SIGNS = {
    "≤": r"\leq",
    "≥": r"\geq",
    "≠": r"\neq",
    "≈": r"\approx",
    "≡": r"\equiv",
    "∼": r"\sim",
    "∝": r"\propto",
    "≪": r"\ll",
    "≫": r"\gg",
    "−": "-",
    "±": r"\pm",
    "∓": r"\mp",
    "×": r"\times",
    "÷": r"\div",
    "·": r"\cdot",
    "⋅": r"\cdot",
    "⊗": r"\otimes",
    "⊕": r"\oplus",
    "⊙": r"\odot",
    "∘": r"\circ",
    "⋄": r"\diamond",
    "∞": r"\infty",
    "√": r"\surd",
    "∑": r"\sum",
    "∏": r"\prod",
    "∂": r"\partial",
    "∇": r"\nabla",
    "∈": r"\in",
    "∠": r"\angle",
    "⊥": r"\perp",
    "‖": r"\|",
    "→": r"\rightarrow",
    "←": r"\leftarrow",
    "↔": r"\leftrightarrow",
    "⇒": r"\Rightarrow",
    "↑": r"\uparrow",
    "↓": r"\downarrow",
    "†": r"\dagger",
    "‡": r"\ddagger",
    "°": r"{}^{\circ}",
    "′": "{}'",
    "ℓ": r"\ell",
    "½": r"\frac{1}{2}",
    "¼": r"\frac{1}{4}",
    "¾": r"\frac{3}{4}",
    "∆": r"\Delta",
    "\N{MICRO SIGN}": r"\mu",
    # TeX's usual forms of these letters are Unicode's variants.
    "ε": r"\varepsilon",
    "ϵ": r"\epsilon",
    "φ": r"\varphi",
    "ϕ": r"\phi",
    "ϑ": r"\vartheta",
    "ς": r"\varsigma",
    "λ": r"\lambda",
    "Λ": r"\Lambda",
    # These look like Latin letters, so TeX has no commands for them.
    "ο": "o",
    **{greek: rf"\mathrm{{{latin}}}" for greek, latin in zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧ", "ABEZHIKMNOPTX", strict=True)},
}
MARKS = {"\N{COMBINING CIRCUMFLEX ACCENT}": "hat", "\N{COMBINING TILDE}": "tilde", "\N{COMBINING MACRON}": "bar"}
"""Accents that stand after their letter, as in x̂, for which Unicode has no single character."""
SYMBOL = re.compile(f".[{''.join(MARKS)}]?")
SCRIPTS = {"<super>": "^", "<sub>": "_"}
"""By the tag that Unicode gives a raised or a lowered character."""
PLAIN_COMMANDS = {
    *("mathbf", "mathrm", "mathit", "mathcal", "mathsf", "hat", "bar", "tilde", "sqrt", "log", "max", "min"),
    *(command for sign in SIGNS.values() for command in re.findall(r"\\([a-zA-Z]+)", sign)),
    *("alpha", "beta", "gamma", "delta", "zeta", "eta", "theta", "iota", "kappa", "nu", "xi", "pi", "rho", "sigma"),
    *("tau", "upsilon", "chi", "psi", "omega", "Gamma", "Theta", "Xi", "Pi", "Sigma", "Upsilon", "Phi", "Psi", "Omega"),
}
"""Commands of mathematics that LaTeX has without any package."""
DOLLAR = re.compile(r"(?<!\\)\$")


def as_tex(name: str) -> str:
    """A name from `labels.py`, with its mathematics kept and all else escaped. "K ≤ N" becomes "K $\\leq$ N".

    A character that TeX has no command for, such as a Chinese one, stays as it is.
    """
    parts = DOLLAR.split(unicodedata.normalize("NFC", name))
    tex = ""
    for number, part in enumerate(parts):
        is_formula = number % 2 == 1
        if is_formula:
            tex += f"${_formula(part)}$"
        else:
            tex += _prose(part.replace(r"\$", "$"))
    return tex


def packages_for(tex: str) -> list[str]:
    """The AMS packages, if a user's formula has a command that may come from them."""
    formulas = " ".join(DOLLAR.split(tex)[1::2])
    commands = set(re.findall(r"\\([a-zA-Z]+)", formulas))
    return [] if commands <= PLAIN_COMMANDS else ["amsmath", "amssymb"]


def _prose(text: str) -> str:
    tex = ""
    for is_mathematical, characters in groupby(SYMBOL.findall(text), key=_is_mathematical):
        run = "".join(characters)
        if is_mathematical:
            tex += f"${_formula(run)}$"
        else:
            tex += "".join(map(_letter, run))
    return tex


def _formula(text: str) -> str:
    """Mathematics, with commands for its Greek letters and signs, and "²" as a power."""
    tex = ""
    for script, characters in groupby(SYMBOL.findall(text), key=_script_of):
        if script:
            ordinary = _formula(unicodedata.normalize("NFKC", "".join(characters)))
            base = tex.rstrip() or "{}"
            tex = f"{base}{script}{{{ordinary}}}"
        else:
            tex += "".join(map(_in_formula, characters))
    return re.sub(r"(?<!\\)([%#&])", r"\\\1", tex).rstrip()


def _in_formula(symbol: str) -> str:
    character, mark = symbol[0], symbol[1:]
    if mark:
        return f"\\{MARKS[mark]}{{{_formula(character)}}}"
    if character.isascii():
        return character
    if sign := _sign(character):
        return f"{sign} "  # so that a letter after it does not join the command
    return rf"\mbox{{{_letter(character)}}}"


def _is_mathematical(symbol: str) -> bool:
    has_mark = len(symbol) > 1
    return has_mark or bool(_sign(symbol) or _script_of(symbol))


def _sign(character: str) -> str:
    """The command for a sign or a Greek letter, or nothing."""
    if character in SIGNS:
        return SIGNS[character]
    greek = re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", unicodedata.name(character, ""))
    if greek is None:
        return ""
    command = greek[2].lower() if greek[1] == "SMALL" else greek[2].capitalize()
    return f"\\{command}" if command in PLAIN_COMMANDS else ""


def _script_of(symbol: str) -> str:
    """The sign ^ for a raised character, _ for a lowered one, or nothing."""
    tag = unicodedata.decomposition(symbol[0]).partition(" ")[0]
    return SCRIPTS.get(tag, "")


def _letter(character: str) -> str:
    """A character of prose. A Latin letter gets the command for its accent."""
    if character in TEXT:
        return TEXT[character]
    base, *marks = list(unicodedata.normalize("NFD", character))
    if not base.isascii() or len(marks) != 1:
        return character
    accent = ACCENTS.get(unicodedata.name(marks[0]).removeprefix("COMBINING "))
    return f"\\{accent}{{{base}}}" if accent else character
