"""The choice of method, from the expressions alone.

Unless a method is asked for by name, the first of SDM, SQ and BS that applies is taken. Whole amounts that no single
price can decide go to branch and bound, BB.
"""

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
from symalloc.symbolic.analysis.evaluation import GENERIC_ROWS, evaluate, generic_points
from symalloc.symbolic.model.shapes import Shape

METHODS = ("SDM", "SQ", "BS", "BB", "DML", "DMLA", "DMLS", "DMLAS", "CGDM0", "CGDMB")
_NAMED_WIDTH = 80  # the most characters of a formula in a message
# The methods that 'auto' tries, in order, each with the reason that it gives.
_AUTOMATIC = {
    "SDM": "every {fee} is affine, so users can be served in order of their slopes",
    "SQ": "every function is a polynomial of degree 2 at most, so demand is piecewise linear in the price",
    "BS": "it needs only convexity, and neither SDM nor SQ applies",
}


class Selection(NamedTuple):
    """The chosen method, the reason for it, and each method that was passed over with the reason for that."""

    method: str
    reason: str
    passed_over: tuple[tuple[str, str], ...]


def _named(derivation: Derivation) -> str:
    return derivation.shape.stated(_NAMED_WIDTH)


def obstacle(method: str, derivations: Sequence[Derivation]) -> str | None:
    """Return the reason why a method cannot apply to these functions, or None if it can."""
    for derivation in derivations:
        degree = derivation.degree
        title = derivation.shape.title
        if title.role == "phi" and title.variable == "y" and method not in _AUTOMATIC:
            return f"it needs phi in x, and {_named(derivation)} is each user's own"
        if method in ("SDM", "DMLS", "DMLAS") and title.variable == "y" and degree not in (0, 1):
            return f"it needs every {title.name} to be affine, and {_named(derivation)} is not"
        if method == "SQ" and degree is None:
            return f"it needs polynomials of degree 2 at most, and {_named(derivation)} is not one"
        if method.startswith("CGDM") and (derivation.kinks or derivation.switches):
            return f"it needs smooth functions, and {_named(derivation)} is piecewise"
    return None


def check_method_name(method: object) -> str:
    """Return the method's name in capitals, and refuse one that is unknown."""
    if not isinstance(method, str) or method.upper() not in ("AUTO", *METHODS):
        raise InputError(
            f"method must be 'auto' or one of {', '.join(METHODS)}, not {shown(method)}.{suggestion(method, METHODS)}"
        )
    return method.upper()


def on_partitions(selection: Selection) -> Selection:
    """Return what runs in place of a method when the users are spread over Dask partitions, or refuse the method."""
    if selection.method in ("SDM", "SQ"):
        reason = (
            f"{selection.method} would need a global sort of the Dask partitions, "
            "so the bracketed search finds the same steps and segments"
        )
        return Selection("BS", reason, tuple((name, why) for name, why in selection.passed_over if name != "BS"))
    if selection.method in ("BS", "DML", "DMLA"):
        return selection
    if selection.method == "BB":
        why = "branches on single users"
        remedy = "Give `users.compute()`."
    else:
        why = "orders all users"
        remedy = "Use method='BS'."
    raise InputError(f"The method {selection.method} {why}, so it cannot run on a Dask DataFrame. {remedy}")


def refuse_branching_on_partitions(method: str, reason: str) -> None:
    """Refuse a problem on Dask that only BB can solve, for this `reason`."""
    change = "" if method == "AUTO" else ", and leave the method to 'auto'"
    raise InputError(f"BB is needed, as {reason}. It cannot run on a Dask DataFrame. Give `users.compute()`{change}.")


def _sense_that_works(derivation: Derivation) -> str:
    """Return advice on which inequality suits a curved use, by comparing its chords with it at their midpoints."""
    title = derivation.shape.title
    if title.nonconvex:
        return "Use sense='<=' or sense='>=', under which BB takes any shape."
    y = derivation.shape.variable
    points = derivation.points
    if not len(points[y]):
        points = generic_points(sp.Tuple(*points), GENERIC_ROWS)
    start = points[y]
    end = np.roll(start, 1)
    at_start, at_end, at_middle = (
        evaluate(derivation.whole, {**points, y: amounts}) for amounts in (start, end, (start + end) / 2)
    )
    with np.errstate(all="ignore"):
        second_difference = (at_start + at_end - 2 * at_middle) / (np.abs(at_start) + np.abs(at_end) + TINY)
    convex_count = np.sum(second_difference > SETTLED)
    concave_count = np.sum(second_difference < -SETTLED)
    if title.table == "users" and (convex_count > 0) == (concave_count > 0):
        return "Use sense='<=' or sense='>=', with method='BB' unless it is convex or concave to match."
    if convex_count > concave_count:
        return "It looks convex, so use sense='<='."
    if convex_count < concave_count:
        return "It looks concave, so use sense='>='."
    return "Use sense='<=' if it is convex, or sense='>=' if it is concave."


def _why_several(form: Form) -> str:
    return "there are limits" if form.limits else "there are several capacities"


def why_branching(form: Form, uses: Sequence[Shape]) -> str | None:
    """Return the reason why whole amounts need branch and bound, or None if they do not.

    They do not where all the amounts are whole, and the capacity limits their plain sum.
    """
    if isinstance(form.integer, str):
        return "only some of the amounts may be whole"
    if form.integer and form.uses:
        return f"the amounts are whole, and {_why_several(form)}"
    if form.integer and (form.has_own_use or any(shape.expression != shape.variable for shape in uses)):
        return "the amounts are whole, and phi is not their plain sum x"
    return None


def refuse_curved_equality(derivation: Derivation, named: str) -> None:
    """Refuse a use that is not affine, for a capacity that must be met exactly."""
    if derivation.shape.role == "phi" and derivation.degree not in (0, 1):
        raise InputError(f"sense='==' needs an affine phi, and {named} is not. {_sense_that_works(derivation)}")


def select_method(method: str, derivations: Sequence[Derivation], form: Form) -> Selection:
    """Return the method to use, given the name that was asked for or "AUTO". Refuse one that cannot apply."""
    if form.is_equality:
        for derivation in derivations:
            refuse_curved_equality(derivation, _named(derivation))
    branching = why_branching(form, [own.shape for own in derivations if own.shape.role == "phi"])
    if method == "BB":
        return Selection("BB", "it was asked for by name, so the users' functions need not be convex", ())
    if branching and method != "AUTO":
        raise InputError(f"The method {method} cannot apply: {branching}. Use method='BB', or leave it to 'auto'.")
    if branching:
        return Selection("BB", f"{branching}, so no single price decides them", ())
    if form.uses and method not in ("AUTO", "BS"):
        needed = "does not take limits. Use" if form.limits else "needs a single capacity. For several, use"
        raise InputError(f"The method {method} {needed} method='BS', or leave it to 'auto'.")
    if form.uses:
        return Selection("BS", _why_several(form), ())
    obstacles = {name: obstacle(name, derivations) for name in _AUTOMATIC}
    best = next(name for name, why in obstacles.items() if why is None)
    if method == "AUTO":
        others = tuple(
            (name, why or f"{best} is exact and does less work") for name, why in obstacles.items() if name != best
        )
        return Selection(best, _AUTOMATIC[best].format(fee=derivations[0].shape.title.name), others)
    why = "it needs continuous amounts" if form.integer and method not in _AUTOMATIC else obstacle(method, derivations)
    if why is not None:
        raise InputError(f"The method {method} cannot apply: {why}. Use method={best!r}, or leave it to 'auto'.")
    return Selection(method, f"it was asked for by name ('auto' would choose {best})", ())
