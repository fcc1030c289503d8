"""Make docstrings that were written for `help()` read as well in the reference."""

import re

import griffe

SESSION = re.compile(r"^>>> .*?(?=\n\n|\Z)", re.MULTILINE | re.DOTALL)
SHARED_ENTRY = re.compile(r"^    (\w+(?:, \w+)+)(: .*(?:\n {8}.*)*)", re.MULTILINE)


class ForTheReference(griffe.Extension):
    """Show an interactive example as code, and give arguments that share a description an entry each."""

    def on_instance(self, *, obj: griffe.Object, **_: object) -> None:
        if obj.docstring:
            text = SESSION.sub(r"```pycon\n\g<0>\n```", obj.docstring.value)
            obj.docstring.value = SHARED_ENTRY.sub(one_entry_each, text)


def one_entry_each(match: re.Match[str]) -> str:
    first, *others = match[1].split(", ")
    label = ", ".join(f"`{name}`" for name in (first, *others))
    return "\n".join([f"    {first}: ({label}){match[2][1:]}", *(f"    {name}: see `{first}`." for name in others)])
