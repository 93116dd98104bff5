"""The problem as the user states it."""

from __future__ import annotations

from typing import Any

import sympy as sp

from symalloc.data.dataset import Dataset
from symalloc.data.rows import check_cells
from symalloc.data.schema import ROLES
from symalloc.errors import InputError
from symalloc.model.report import Report, cell, counted
from symalloc.model.shapes import read_role

MOST_SHOWN = 4  # shapes of one role, when printed
_X = sp.Symbol("x")


def is_dask_frame(table: Any) -> bool:
    return hasattr(table, "__dask_graph__") and hasattr(table, "columns")


def refuse_rows_of_eta(by: str) -> None:
    if by == "row":
        raise InputError(
            "With a Dask DataFrame, give eta as one expression or one for each class, not one for each row."
        )


class Problem:
    """Share a capacity among users in classes::

        maximise    sum of eta(y) over users - sum of mu(x) over classes
        subject to  x = the sum of y in each class, bounds on y and on x,
                    sum of phi(x) over classes <= capacity   (or ==)

    `eta` is concave in ``y``; `mu` and `phi` are convex in ``x``. Each is a SymPy expression, a
    string or a number; a mapping from class label to one; or a sequence with one for each row.
    Their other symbols name columns of `users` and `classes`, or keys of `parameters`. The
    columns ``class``, ``lower`` and ``upper`` are reserved. The data is copied.
    """

    def __init__(
        self,
        *,
        eta: Any,
        mu: Any = 0,
        phi: Any = _X,
        users: Any,
        classes: Any = None,
        parameters: Any = None,
        capacity: float,
        sense: str = "<=",
    ) -> None:
        read = {role: read_role(given, role) for role, given in zip(ROLES, (eta, mu, phi), strict=True)}
        self._shapes = {role: shapes for role, (shapes, _) in read.items()}
        usages = {role: usage for role, (_, usage) in read.items()}
        self._frame = users if is_dask_frame(users) else None
        if self._frame is not None:
            refuse_rows_of_eta(usages["eta"].by)
        rows = users if self._frame is None else users._meta
        self._data = Dataset(usages, rows, classes, parameters, capacity, sense, deferred=self._frame is not None)
        check_cells(self._data)

    def _size(self) -> str:
        if self._frame is not None:
            return f"users in {counted(self._frame.npartitions, 'Dask partition')}"
        return f"{counted(self._data.count, 'user')} in {counted(len(self._data.labels), 'class')}"

    def _add_formulas(self, report: Report) -> None:
        for role, shapes in self._shapes.items():
            for shape in shapes[:MOST_SHOWN]:
                report.formula(role, shape.written.expression)
            if len(shapes) > MOST_SHOWN:
                report.sentence(f"... and {counted(len(shapes) - MOST_SHOWN, 'more shape')} of {role}")

    def _report(self) -> Report:
        report, sense = Report(f"Problem: {self._size()}"), "==" if self._data.equal else "<="
        report.sentence(f"maximise sum(eta) - sum(mu), subject to sum(phi) {sense} {cell(self._data.capacity)}")
        self._add_formulas(report)
        return report

    def __repr__(self) -> str:
        return self._report().text()

    def _repr_html_(self) -> str:
        return self._report().html()
