"""The templates' directives. Each is a comment, so that a template is still a file of its own language.

- ``<if feature>``, ``<else>`` and ``<end>``, each on a line of its own, keep or drop the lines between them.
- ``<if feature>`` after code keeps or drops that line. Either form may say ``<if not feature>``.
- ``<insert name>`` stands for generated lines, which take its indentation.
"""

from __future__ import annotations

import re
import textwrap
from collections.abc import Mapping
from importlib import resources

_DIRECTIVE = re.compile(r"(?P<code>.*?) *(?:#|//) <(?P<verb>if not|if|else|end|insert) ?(?P<name>\w*)>")


def read_template(name: str) -> str:
    return (resources.files(__package__) / "templates" / name).read_text(encoding="utf-8")


def filled(template: str, features: Mapping[str, bool], insertions: Mapping[str, str]) -> str:
    """Return the template with its directives carried out. What is inserted is never read as a directive."""
    lines = []
    is_kept: list[bool] = []  # for each open block
    for line in template.splitlines():
        directive = _DIRECTIVE.fullmatch(line)
        code, verb, name = directive.groups() if directive else (line, None, "")
        if verb in ("if", "if not"):
            applies = features[name] == (verb == "if")
            if not code:
                is_kept.append(applies)
            elif applies and all(is_kept):
                lines.append(code)
        elif verb == "else":
            is_kept[-1] = not is_kept[-1]
        elif verb == "end":
            is_kept.pop()
        elif verb is None and all(is_kept):
            lines.append(line)
        elif all(is_kept) and insertions[name]:
            indentation = line[: len(line) - len(line.lstrip())]
            lines.append(textwrap.indent(insertions[name], indentation))
    return "\n".join(lines) + "\n"


def with_names(template: str, names: Mapping[str, str]) -> str:
    """Return the template with some of its own identifiers replaced."""
    return re.sub(r"\w+", lambda word: names.get(word.group(), word.group()), template)
