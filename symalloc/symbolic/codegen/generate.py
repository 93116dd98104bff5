"""The entry point of code generation: it decides which passes each shape needs, and collects all the definitions."""

from __future__ import annotations

from collections.abc import Sequence

from symalloc.data.schema import ROLES, Form
from symalloc.runtime.program import Curve, Program
from symalloc.symbolic.analysis.derive import Derivation
from symalloc.symbolic.codegen.formulas import Passes, ShapeWriter
from symalloc.symbolic.codegen.source import Code, Definition


def _passes_for(role: str, method: str, form: Form) -> Passes:
    """Return which passes the shapes of a role need. Users respond by their net function if they have one."""
    if method == "BB":
        return "bounds"
    responds = role == "net" or (role == "eta" and not form.has_own_use)
    if not responds:
        return "points"
    if form.uses:
        return "own_prices"
    return "units" if form.integer else "responses"


def generate(
    derivations: Sequence[Derivation], nets: Sequence[Derivation], spans: Sequence[Definition], method: str, form: Form
) -> Code:
    """Return a model's program and definitions.

    `nets` are the net functions of users who pay for their own use. `spans` are definitions already written, which
    give the range of amounts that a function allows.
    """
    by_role = {role: [own for own in derivations if own.shape.role == role] for role in ROLES} | {"net": list(nets)}
    curves: dict[str, list[Curve]] = {role: [] for role in by_role}
    definitions = list(spans)
    for role, members in by_role.items():
        for k, derivation in enumerate(members, 1):
            name = f"{role}{k}" if len(members) > 1 else role
            writer = ShapeWriter(derivation, name, _passes_for(role, method, form))
            curves[role].append(writer.curve())
            definitions += writer.definitions
    eta, mu, phi, net = (tuple(curves[role]) for role in ("eta", "mu", "phi", "net"))
    whole = bool(form.integer) and method != "BB"
    return Code(Program(method, eta, mu, phi, net, whole), tuple(definitions))
