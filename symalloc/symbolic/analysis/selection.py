"""The choice of method, from the expressions alone."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import sympy as sp

from symalloc.data.schema import Form
from symalloc.data.tables import shown, suggestion
from symalloc.errors import InputError
from symalloc.runtime.tolerances import SETTLED, TINY
from symalloc.symbolic.analysis.derive import Derivation
from symalloc.symbolic.analysis.numeric import evaluate, generic_points
from symalloc.symbolic.model.shapes import Shape

METHODS = ("SDM", "SQ", "BS", "BB", "DML", "DMLA", "DMLS", "DMLAS", "CGDM0", "CGDMB")
_LADDER = {
    "SDM": "every {fee} is affine, so users can be served in order of their fixed prices",
    "SQ": "every function is a polynomial of degree 2 at most, so demand is piecewise linear and is crossed exactly",
    "BS": "a bracketed search on the prices needs only convexity",
}


class Selection(NamedTuple):
    method: str
    reason: str
    passed_over: tuple[tuple[str, str], ...]


def _named(derivation: Derivation) -> str:
    return derivation.shape.stated(80)


def obstacle(method: str, derivations: Sequence[Derivation]) -> str | None:
    """Why a method cannot apply, if it cannot."""
    for derivation in derivations:
        degree = derivation.degree
        title = derivation.shape.title
        if title.role == "phi" and title.variable == "y" and method not in _LADDER:
            return f"it needs phi in x, and {_named(derivation)} is each user's own"
        if method in ("SDM", "DMLS", "DMLAS") and title.variable == "y" and degree not in (0, 1):
            return f"it needs every {title.name} to be affine, and {_named(derivation)} is not"
        if method == "SQ" and degree is None:
            return f"it needs polynomials of degree 2 at most, and {_named(derivation)} is not one"
        if method.startswith("CGDM") and (derivation.kinks or derivation.switches):
            return f"it needs smooth functions, and {_named(derivation)} is piecewise"
    return None


def check_method_name(method: object) -> str:
    if not isinstance(method, str) or method.upper() not in ("AUTO", *METHODS):
        raise InputError(
            f"method must be 'auto' or one of {', '.join(METHODS)}, not {shown(method)}.{suggestion(method, METHODS)}"
        )
    return method.upper()


def on_partitions(selection: Selection) -> Selection:
    """What runs in place of a method when the users are spread over partitions."""
    if selection.method in ("SDM", "SQ"):
        reason = (
            f"{selection.method} would need a global sort of the Dask partitions, "
            "so the bracketed search finds the same steps and segments"
        )
        return Selection("BS", reason, tuple(other for other in selection.passed_over if other[0] != "BS"))
    if selection.method not in ("BS", "DML", "DMLA"):
        why, remedy = "orders all users", "Use method='BS'."
        if selection.method == "BB":
            why, remedy = "branches on single users", "Use users.compute(), or integer=True with the default phi."
        raise InputError(f"The method {selection.method} {why}, so it cannot run on a Dask DataFrame. {remedy}")
    return selection


def _sense_that_works(derivation: Derivation) -> str:
    """By how it bends between the sample points of each row."""
    y, points = derivation.shape.variable, derivation.points
    inside = points if len(points[y]) else generic_points(sp.Tuple(*points), 24)
    other = np.roll(inside[y], 1)
    values = [evaluate(derivation.whole, {**inside, y: at}) for at in (inside[y], other, (inside[y] + other) / 2)]
    with np.errstate(all="ignore"):
        sag = (values[0] + values[1] - 2 * values[2]) / (np.abs(values[0]) + np.abs(values[1]) + TINY)
    convex, concave = np.sum(sag > SETTLED), np.sum(sag < -SETTLED)
    if convex == concave:
        return "Use sense='<=' if it is convex, or sense='>=' if it is concave."
    return "It looks convex, so use sense='<='." if convex > concave else "It looks concave, so use sense='>='."


def why_branching(form: Form, uses: Sequence[Shape]) -> str | None:
    """Whole amounts need none where all are whole, and the capacity is their plain sum."""
    if isinstance(form.integer, str):
        return "only some of the amounts may be whole"
    if form.integer and (form.has_own_use or any(shape.expression != shape.variable for shape in uses)):
        return "the amounts are whole, and phi is not their plain sum x"
    return None


def refuse_curved_equality(derivation: Derivation, named: str) -> None:
    if derivation.shape.role == "phi" and derivation.degree not in (0, 1):
        raise InputError(
            f"sense='==' needs an affine phi, and {named} is not: "
            f"the problem would not be convex. {_sense_that_works(derivation)}"
        )


def select_method(method: str, derivations: Sequence[Derivation], form: Form) -> Selection:
    if form.uses:
        return Selection("BS", "there are several capacities", ())
    for derivation in derivations if form.is_equality else ():
        refuse_curved_equality(derivation, _named(derivation))
    branching = why_branching(form, [own.shape for own in derivations if own.shape.role == "phi"])
    if method == "BB":
        return Selection("BB", "it was asked for by name, so the users' functions may have any shape", ())
    if branching and method != "AUTO":
        raise InputError(f"The method {method} cannot apply: {branching}. Use method='BB', or leave it to 'auto'.")
    if branching:
        return Selection("BB", f"{branching}, so no one price decides them", ())
    obstacles = {name: obstacle(name, derivations) for name in _LADDER}
    best = next(name for name, why in obstacles.items() if why is None)
    if method == "AUTO":
        others = tuple(
            (name, why or f"{best} is exact and does less work") for name, why in obstacles.items() if name != best
        )
        return Selection(best, _LADDER[best].format(fee=derivations[0].shape.title.name), others)
    why = "it needs continuous amounts" if form.integer and method not in _LADDER else obstacle(method, derivations)
    if why is not None:
        raise InputError(f"The method {method} cannot apply: {why}. Use method={best!r}, or leave it to 'auto'.")
    return Selection(method, f"it was asked for by name ('auto' would choose {best})", ())
