"""A MkDocs hook that turns each line `::: package.name [method ...]` into a reference entry.

It imports the objects, rather than reading their source, because the keywords of `solve` and the
estimators' shared text exist only after import.
"""

import inspect
import pkgutil
import re
import textwrap
from typing import Any

_DIRECTIVE = re.compile(r"^::: (.+)$", re.MULTILINE)
_SECTION = re.compile(r"^(\w[\w ]*)\n-{3,}\n", re.MULTILINE)
_ITEM = re.compile(r"^(\S.*)\n((?:    .*\n)*)", re.MULTILINE)
_SESSION = re.compile(r"^>>> .*\n(?:.+\n)*", re.MULTILINE)
_WIDTH = 88


def on_page_markdown(markdown: str, **_: Any) -> str:
    return _DIRECTIVE.sub(lambda found: _entries(*found[1].split()), markdown)


def _entries(path: str, *methods: str) -> str:
    thing, name = pkgutil.resolve_name(path), path.rpartition(".")[2]
    entries = [f"## {name}", _entry(name, thing)]
    for method in methods:
        entries += [f"### {method} {{#{name.lower()}-{method}}}"]
        entries += [_entry(f"{name}.{method}", getattr(thing, method))]
    return "\n\n".join(entries)


def _entry(name: str, thing: Any) -> str:
    summary, *sections = _SECTION.split(f"{inspect.getdoc(thing)}\n")
    parts = [_signature(name, thing)] if "Parameters" in sections else []
    parts.append(_prose(summary.replace("::\n", ":\n")))
    for title, text in zip(sections[::2], sections[1::2], strict=True):
        if title == "Examples":
            parts += [f"**{title}**", _SESSION.sub(r"```pycon\n\g<0>```\n", text)]
        else:
            parts += [f"**{title}**", *(_item(*found) for found in _ITEM.findall(text))]
    return "\n\n".join(parts)


def _signature(name: str, thing: Any) -> str:
    given = inspect.signature(thing).parameters.values()
    plain = inspect.Signature([p.replace(annotation=p.empty) for p in given if p.name != "self"])
    text = textwrap.fill(f"{name}{plain}", _WIDTH, subsequent_indent="    ", break_on_hyphens=False)
    return f"```python\n{text}\n```"


def _item(heading: str, description: str) -> str:
    name, _, kind = heading.partition(" : ")
    line = " ".join(re.sub(r"(?<=\w-)\n +", "", description).split())
    return f"`{name}`{kind and f' : *{kind}*'}\n:   {_prose(line)}"


def _prose(text: str) -> str:
    """The stars of F* and 0.9*nice mark no emphasis."""
    return re.sub(r"(?<=\w)\*", r"\\*", text)
