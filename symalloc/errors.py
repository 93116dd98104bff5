"""The errors and the warnings. Their fields live in ``__dict__``, so they survive pickling."""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Hashable, Iterable
from typing import Any


class LabelledRow(int):
    """A row's position, which a message shows with the row's label, as in ``2 ('gas')``."""

    label: str

    def __new__(cls, position: int, label: str = "") -> LabelledRow:
        row = super().__new__(cls, position)
        row.label = label
        return row

    def __repr__(self) -> str:
        return f"{int(self)} ({self.label})"


def _without_label(row: Any) -> Any:
    """Return a row as an error's field holds it."""
    return int(row) if isinstance(row, LabelledRow) else row


class SymallocError(Exception):
    """The base of every error that symalloc raises."""


class InputError(SymallocError, ValueError):
    """A table, name, option or expression is bad, or passes a stated limit."""


class _FunctionError(SymallocError):
    """A fault of one function, with the role, the row and the point at which it was found."""

    def __init__(self, message: str, role: str | None = None, row: Any = None, point: float | None = None) -> None:
        super().__init__(message)
        self.role = role
        self.row = _without_label(row)
        self.point = point


class ConvexityError(_FunctionError):
    """The function `role` has curvature of the wrong sign at `point`, on the bounds of `row`."""

    def __init__(
        self,
        message: str,
        role: str | None = None,
        row: Any = None,
        point: float | None = None,
        table: str | None = None,
    ) -> None:
        super().__init__(message, role, row, point)
        self._table = table  # "users" or "classes", whose function it is


class DomainError(_FunctionError):
    """The function `role` is not real at `point`, on the bounds of `row`."""


class InfeasibleError(SymallocError):
    """No allocation fits. `capacity_range` would work; or class `row`, or the capacities `names`, are in conflict."""

    def __init__(
        self,
        message: str,
        capacity_range: tuple[float, float] | None = None,
        row: Any = None,
        names: Iterable[Hashable] = (),
    ) -> None:
        super().__init__(message)
        self.capacity_range = capacity_range
        self.row = _without_label(row)
        self.names = set(names)


class UnboundedError(SymallocError):
    """No finite allocation is best: the users in `rows` grow without end."""

    def __init__(self, message: str, rows: Any = ()) -> None:
        super().__init__(message)
        self.rows = list(map(_without_label, rows))


class ConvergenceError(SymallocError):
    """`tol` was not reached. `solution` is the best feasible one, with its true gap."""

    def __init__(self, message: str, solution: Any = None) -> None:
        super().__init__(message)
        self.solution = solution


class MissingExtra(SymallocError, ImportError):
    """A dependency cannot be imported."""


class ConvexityWarning(UserWarning):
    """Curvature was neither proved nor refuted, so the answer is not certified."""


class AccuracyWarning(UserWarning):
    """float64 cannot determine `y`, or the objective, to `tol`. The gap still holds."""


class DataWarning(UserWarning):
    """The data is valid, but probably not what was meant."""


def warn(message: str, category: type[Warning]) -> None:
    """Issue a warning that points at the first caller outside this package."""
    package = _package_of(__name__)
    frame = inspect.currentframe()
    level = 1
    while frame is not None and _package_of(frame.f_globals.get("__name__", "")) == package:
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)


def _package_of(module_name: str) -> str:
    package, _, _ = module_name.partition(".")
    return package
