"""Rules on the source that import-linter and ruff do not hold."""

import ast
import re
from pathlib import Path

import symalloc

LONGEST_FUNCTION = 80


def test_no_function_is_too_long():
    lengths = {
        f"{path.name}:{node.name}": node.end_lineno - node.lineno + 1
        for path in Path(symalloc.__file__).parent.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.FunctionDef)
    }
    assert {name: length for name, length in lengths.items() if length > LONGEST_FUNCTION} == {}


def test_the_architecture_names_only_what_exists():
    root = Path(__file__).parent.parent
    source = "".join(path.read_text(encoding="utf-8") for path in (root / "symalloc").rglob("*.py"))
    words = set(re.findall(r"\w+", source))
    quoted = re.findall(r"`([^`]+)`", (root / "docs" / "architecture.md").read_text(encoding="utf-8"))
    paths = [text for text in quoted if re.fullmatch(r"[\w/]+(\.py|\.jsonl|/)", text)]
    names = [text for text in quoted if re.fullmatch(r"[\w.]+", text) and text not in paths]
    assert [path for path in paths if not ((root / path).exists() or (root / "symalloc" / path).exists())] == []
    assert [name for name in names if not words.issuperset(name.split("."))] == []
