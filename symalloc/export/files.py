"""Which files an export writes, by the name that it is given."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path

from symalloc.data.dataset import Dataset
from symalloc.errors import InputError
from symalloc.export.compact.c import c_sources
from symalloc.export.compact.python import python_source
from symalloc.export.compact.specification import specification_of
from symalloc.export.full import exported_source
from symalloc.numeric.canonical.problem import CanonicalProblem
from symalloc.symbolic.codegen.source import Model


def exported_files(
    path: Path, compact: bool, model: Model, data: Dataset, problem_of: Callable[[Model, Dataset], CanonicalProblem]
) -> dict[Path, str]:
    """Return the text of each file. `problem_of` binds a model to the data that chooses the conditions."""
    if data.limits or model.selection.method == "BB":
        raise InputError(
            f"export() cannot write {'limits' if data.limits else 'BB'}. "
            "To solve elsewhere, pickle the Solver, and load it with symalloc."
        )
    if path.suffix.lower() in (".h", ".cc", ".cpp", ".cxx", ".hpp"):
        raise InputError(f"export() writes Python or C. For C and its header, name the file {path.stem + '.c'!r}.")
    if path.suffix.lower() == ".c":
        source, header = c_sources(specification_of(model, problem_of(model, data)), path.stem)
        return {path: source, path.with_suffix(".h"): header}
    if compact:
        return {path: python_source(specification_of(model, problem_of(model, data)))}
    return {path: exported_source(model.code, data)}
