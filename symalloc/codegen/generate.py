"""All the definitions of a model: those of each shape, then those for one user in each class."""

from __future__ import annotations

from collections.abc import Sequence

from symalloc.analysis.derive import Derivation
from symalloc.codegen.formulas import ShapeWriter
from symalloc.codegen.priced import merged_curve
from symalloc.codegen.source import Code, Definition
from symalloc.data.schema import ROLES
from symalloc.runtime.program import Curve, Program


def generate(derivations: Sequence[Derivation], method: str) -> Code:
    curves: dict[str, list[Curve]] = {role: [] for role in ROLES}
    definitions: list[Definition] = []
    for derivation in derivations:
        role = derivation.shape.role
        several = sum(other.shape.role == role for other in derivations) > 1
        writer = ShapeWriter(derivation, f"{role}{len(curves[role]) + 1}" if several else role)
        curves[role].append(writer.curve())
        definitions += writer.definitions
    program = Program(method, tuple(curves["eta"]), tuple(curves["mu"]), tuple(curves["phi"]))
    if method in ("SDM", "SQ", "BS") and len(derivations) == len(ROLES):
        if (merged := merged_curve(program.eta[0], program.mu[0], program.phi[0])) is not None:
            program, definitions = program._replace(net=merged[0]), definitions + merged[1]
    return Code(program, tuple(definitions))
