"""All the definitions of a model: those of each shape, then those for one user in each class."""

from __future__ import annotations

from collections.abc import Sequence

from symalloc.analysis.derive import Derivation
from symalloc.codegen.formulas import ShapeWriter
from symalloc.codegen.source import Code, Definition, binding
from symalloc.data.schema import ROLES
from symalloc.runtime.program import Curve, Program

_NET_PARTS = """\
def net_parts(y, price, fee, cost, use):
    gain, fee_bend = eta_slopes(y, *fee)
    charge, cost_bend = mu_slopes(y, *cost)
    rate, use_bend = phi_slopes(y, *use)
    bend = fee_bend - cost_bend - price*use_bend
    return eta_value(y, *fee), mu_value(y, *cost), phi_value(y, *use), gain, charge, rate, bend
"""
_NET_SLOPES = """\
def net_slopes(y, price, fee, cost, use):
    _, _, _, gain, charge, rate, bend = net_parts(y, price, fee, cost, use)
    return gain - charge - price*rate, bend
"""


def _for_single_users(program: Program) -> list[Definition]:
    """The passes for data with one user in each class, where the model is one smooth, curved formula."""
    curves = [curve for curves in program[1:] for curve in curves]
    degrees = [curve.degree for curve in curves]
    if (
        program.method not in ("SDM", "SQ", "BS")
        or len(curves) > 3
        or any(curve.piecewise for curve in curves)
        or set(degrees) <= {0, 1}
    ):
        return []
    closed = None in degrees and curves[0].branches[0].closed and set(degrees[1:]) <= {0, 1}
    searched = None in degrees and not closed
    return [
        Definition(
            "formula",
            "With one user in each class: the three functions, their slopes, and the net curvature.",
            _NET_PARTS,
        ),
        *[Definition("formula", "The derivatives of eta - mu - price*phi.", _NET_SLOPES)] * searched,
        binding(
            "single_demand",
            "The use at a capacity price.",
            "single_rows",
            "net_parts",
            "eta_inverse" if closed else "None",
            "net_slopes" if searched else "None",
        ),
        binding("single_audit", "The objective and the duality gap.", "audit_singles", "net_parts"),
    ]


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
    return Code(program, (*definitions, *_for_single_users(program)))
