"""One module that stands alone: the generated formulas, then the library's own numeric modules."""

from __future__ import annotations

import ast
import importlib.util
import pprint
import textwrap
from pathlib import Path
from typing import Any

import numpy as np

from symalloc.data.dataset import Dataset
from symalloc.export.labels import plain_labels
from symalloc.numeric.certificate.witnesses import plain_cell
from symalloc.numeric.methods.catalogue import method_for
from symalloc.symbolic.codegen.printer import LIBRARY
from symalloc.symbolic.codegen.source import Code, body_of

_HEADER = '''"""An allocation solver written by symalloc. It needs only NumPy and SciPy.

Call ``solve(users, classes, capacity, parameters=None)`` with mappings of columns.

Part 1 holds the model's formulas, part 2 the searches and checks, and part 3 the facts that
are checked on each call.
"""

from __future__ import annotations

{imports}

# ======== 1. The model ========


def solve(users, classes, capacity, parameters=None, *, tol=1e-9):
    """Returns y, x, objective, capacity_price, gap and certified, which is false for data outside the proofs."""
    parameters = with_defaults(parameters or {{}}, PARAMETERS)
    return solve_standalone(ENGINE, FORM, (users, classes, parameters), capacity, tol)


'''


def _gather(name: str, bodies: dict[str, str], imports: dict[str, set[str]]) -> None:
    """Add a module after those that it imports, without its import statements."""
    spec = importlib.util.find_spec(name)
    assert spec is not None and spec.origin is not None
    source = Path(spec.origin).read_text(encoding="utf-8")
    tree = ast.parse(source)
    end = 0
    for node in tree.body:
        if isinstance(node, ast.Import):
            imports.setdefault(ast.unparse(node), set())
        elif not isinstance(node, ast.ImportFrom):
            continue
        elif node.module and node.module.startswith("symalloc"):
            if node.module not in bodies:
                _gather(node.module, bodies, imports)
        elif node.module != "__future__":
            imports.setdefault(f"from {node.module} import ", set()).update(alias.name for alias in node.names)
        end = node.end_lineno or end
    title = textwrap.indent(
        f"---- {name.removeprefix('symalloc.')} ----\n{ast.get_docstring(tree)}", "# ", lambda line: True
    )
    bodies[name] = title.replace("# \n", "#\n") + "\n\n" + "\n".join(source.splitlines()[end:]).strip()


def _literal(value: Any, depth: int = 0) -> str:
    """Python that rebuilds a record, laid out to be read."""
    pad = "    " * (depth + 1)
    if hasattr(value, "_fields"):
        fields = "".join(f"{pad}{name}={_literal(part, depth + 1)},\n" for name, part in value._asdict().items())
        return f"{type(value).__name__}(\n{fields}{pad[4:]})"
    if type(value) is dict:
        return (
            "{\n"
            + "".join(f"{pad}{key!r}: {_literal(part, depth + 1)},\n" for key, part in value.items())
            + f"{pad[4:]}}}"
        )
    if type(value) is tuple and any(hasattr(part, "_fields") or isinstance(part, np.ndarray) for part in value):
        return "(\n" + "".join(f"{pad}{_literal(part, depth + 1)},\n" for part in value) + f"{pad[4:]})"
    text = (
        f"np.array({pprint.pformat(value.tolist(), compact=True)})"
        if isinstance(value, np.ndarray)
        else pprint.pformat(value, width=110, compact=True)
    )
    return text.replace("\n", "\n" + pad)


def exported_source(code: Code, data: Dataset) -> str:
    """Return the text of a module that solves this model, with the data's parameters as its defaults."""
    method = method_for(code.program)
    functions = [method.func, *filter(callable, method.keywords.values())]
    bodies: dict[str, str] = {}
    imports: dict[str, set[str]] = {}
    for module in (
        *sorted(set(LIBRARY.values())),
        "symalloc.numeric.engine.standalone",
        *(function.__module__ for function in functions),
    ):
        if module not in bodies:
            _gather(module, bodies, imports)
    lines = sorted(
        (start + ", ".join(sorted(names)) for start, names in imports.items()),
        key=lambda line: ("numpy" in line, line[0] == "f", line),
    )
    usages = {role: usage._replace(labels=plain_labels(usage.labels)) for role, usage in data.usages.items()}
    form = data.form._replace(usages=usages, names=plain_labels(data.form.names))
    parameters = {
        str(source.header): plain_cell(column.values)
        for source, column in data.columns.items()
        if source.table == "parameters"
    }
    options = "".join(f", {key}={getattr(value, '__name__', value)}" for key, value in method.keywords.items())
    plan = f"functools.partial({method.func.__name__}{options})"
    return (
        _HEADER.format(imports="\n".join(lines))
        + body_of(code.definitions, decorated=False)
        + "\n\n# ======== 2. The library ========\n\n"
        + "\n\n\n".join(bodies.values())
        + "\n\n\n# ======== 3. What is checked ========\n\n"
        + f"PARAMETERS = {parameters!r}\n\nFORM = {_literal(form)}\n\n"
        + f"PROGRAM = {_literal(code.program)}\n\n"
        + f"ENGINE = Engine(PROGRAM, {plan}, Backend(globals()), Checker(lenient=True))\n"
    )
