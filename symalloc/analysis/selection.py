"""The choice of method, from the expressions alone."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from symalloc.analysis.derive import Derivation
from symalloc.data.tables import shown, suggestion
from symalloc.errors import InputError
from symalloc.model.text import as_text

METHODS = ("SDM", "SQ", "BS", "DML", "DMLA", "DMLS", "DMLAS", "CGDM0", "CGDMB")
_LADDER = {
    "SDM": "every eta is affine, so users can be served in order of their fixed prices",
    "SQ": "every function is a polynomial of degree 2 at most, so demand is piecewise linear and is crossed exactly",
    "BS": "a bracketed search on the prices needs only convexity",
}


class Selection(NamedTuple):
    method: str
    reason: str
    passed_over: tuple[tuple[str, str], ...]


def _named(derivation: Derivation) -> str:
    return f"{derivation.shape.role} = {as_text(derivation.shape.written.expression, 80)}"


def obstacle(method: str, derivations: Sequence[Derivation]) -> str | None:
    """Why a method cannot apply, if it cannot."""
    for derivation in derivations:
        degree = derivation.degree
        if method in ("SDM", "DMLS", "DMLAS") and derivation.shape.role == "eta" and degree not in (0, 1):
            return f"it needs every eta to be affine, and {_named(derivation)} is not"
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
        raise InputError(
            f"The method {selection.method} orders all users, so it cannot run on a Dask DataFrame. Use method='BS'."
        )
    return selection


def select_method(method: str, derivations: Sequence[Derivation], equal: bool) -> Selection:
    for derivation in derivations:
        if equal and derivation.shape.role == "phi" and derivation.degree not in (0, 1):
            raise InputError(
                f"sense='==' needs an affine phi, and {_named(derivation)} is not: "
                "the problem would not be convex. Use '<='."
            )
    obstacles = {name: obstacle(name, derivations) for name in _LADDER}
    best = next(name for name, why in obstacles.items() if why is None)
    if method == "AUTO":
        others = tuple(
            (name, why or f"{best} is exact and does less work") for name, why in obstacles.items() if name != best
        )
        return Selection(best, _LADDER[best], others)
    why = obstacle(method, derivations)
    if why is not None:
        raise InputError(f"The method {method} cannot apply: {why}. Use method={best!r}, or leave it to 'auto'.")
    return Selection(method, f"it was asked for by name ('auto' would choose {best})", ())
