"""Each method by name, as a plan for the driver."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from symalloc.methods.cgdm import conditional_gradient
from symalloc.methods.dml import dual_method
from symalloc.methods.driver import Plan, bracketed, ordered

# A plan, or a function that makes one from these options.
RECIPES: dict[str, tuple[Callable[..., Any], dict[str, bool]]] = {
    "SDM": (ordered, {}),
    "SQ": (ordered, {}),
    "BS": (bracketed, {}),
    "DML": (dual_method, {"adaptive": False, "by_ordering": False}),
    "DMLA": (dual_method, {"adaptive": True, "by_ordering": False}),
    "DMLS": (dual_method, {"adaptive": False, "by_ordering": True}),
    "DMLAS": (dual_method, {"adaptive": True, "by_ordering": True}),
    "CGDM0": (conditional_gradient, {"from_boundary": False}),
    "CGDMB": (conditional_gradient, {"from_boundary": True}),
}


def plan_of(method: str) -> Plan:
    make, options = RECIPES[method]
    return make(**options) if options else make
