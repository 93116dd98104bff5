"""All the definitions of a model: those of each shape, then those of users who pay for their own use."""

from __future__ import annotations

from collections.abc import Sequence

from symalloc.analysis.derive import Derivation
from symalloc.codegen.formulas import ShapeWriter
from symalloc.codegen.source import Code, Definition
from symalloc.data.schema import ROLES
from symalloc.runtime.program import Curve, Program


def generate(
    derivations: Sequence[Derivation], nets: Sequence[Derivation], spans: Sequence[Definition], method: str, whole: bool
) -> Code:
    families = {role: [own for own in derivations if own.shape.role == role] for role in ROLES} | {"net": list(nets)}
    curves: dict[str, list[Curve]] = {}
    definitions = list(spans)
    priced = families["phi"][0].shape.title.variable == "y"
    for role, members in families.items():
        replies = role == "net" or (role == "eta" and not priced)
        passes = "bounds" if method == "BB" else "points" if not replies else "units" if whole else "replies"
        writers = [
            ShapeWriter(own, f"{role}{k}" if len(members) > 1 else role, passes) for k, own in enumerate(members, 1)
        ]
        curves[role] = [writer.curve() for writer in writers]
        definitions += [definition for writer in writers for definition in writer.definitions]
    eta, mu, phi, net = map(tuple, curves.values())
    return Code(Program(method, eta, mu, phi, net, whole), tuple(definitions))
