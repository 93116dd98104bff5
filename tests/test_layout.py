"""Rules on the source that import-linter and ruff do not hold."""

import ast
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
