"""All the definitions of a model: those of each shape, then those of users who pay for their own use."""

from __future__ import annotations

from collections.abc import Sequence

from symalloc.data.schema import ROLES, Form
from symalloc.runtime.program import Curve, Program
from symalloc.symbolic.analysis.derive import Derivation
from symalloc.symbolic.codegen.formulas import ShapeWriter
from symalloc.symbolic.codegen.source import Code, Definition


def generate(
    derivations: Sequence[Derivation], nets: Sequence[Derivation], spans: Sequence[Definition], method: str, form: Form
) -> Code:
    families = {role: [own for own in derivations if own.shape.role == role] for role in ROLES} | {"net": list(nets)}
    curves: dict[str, tuple[Curve, ...]] = {}
    definitions, whole = list(spans), bool(form.integer) and method != "BB"
    for role, members in families.items():
        passes = "bounds" if method == "BB" else "points"
        if method != "BB" and (role == "net" or (role == "eta" and not form.has_own_use)):
            passes = "bids" if form.uses else "units" if whole else "replies"
        writers = [
            ShapeWriter(own, f"{role}{k}" if len(members) > 1 else role, passes) for k, own in enumerate(members, 1)
        ]
        curves[role] = tuple(writer.curve() for writer in writers)
        definitions += [definition for writer in writers for definition in writer.definitions]
    return Code(Program(method, curves["eta"], curves["mu"], curves["phi"], curves["net"], whole), tuple(definitions))
