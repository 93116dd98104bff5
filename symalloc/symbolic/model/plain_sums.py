"""Recognises a use in y that is one multiple of y throughout each class, and so that multiple of the class's total."""

from __future__ import annotations

from collections.abc import Collection

from symalloc.data.schema import Usage
from symalloc.symbolic.model.shapes import Shape


def as_class_use(
    shapes: tuple[Shape, ...], usage: Usage, fee: Usage, shared: Collection[str]
) -> tuple[Shape, Usage] | None:
    """Return the use as a function of each class's total, or None if it is not one.

    `shared` are those of its symbols that have one number for each class. The formula keeps the user's own name for
    its variable, as a `Lambda` does.
    """
    shape = shapes[0]
    if usage.title.variable != "y" or usage.by != "all" or shape.vectors:
        return None
    needs = usage.needs[0]
    if not all(set(needs.variable) <= set(own.variable) for own in fee.needs):
        return None  # what SymPy assumed of y must be checked on each user, and only the fee's check would remain
    _, part_in_y = shape.expression.as_independent(shape.variable, as_Add=False)
    if part_in_y != shape.variable or not set(shape.columns) <= set(shared):
        return None
    title = usage.title._replace(variable="x")
    class_usage = usage._replace(title=title, needs=(needs._replace(variable=()),), stated_in_y=True)
    return shape._replace(title=title), class_usage
