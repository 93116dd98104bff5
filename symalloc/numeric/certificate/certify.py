"""The one entry to the certificate. docs/methods.md derives the gap that it computes."""

from __future__ import annotations

from typing import Protocol

from symalloc.numeric.canonical.problem import CanonicalProblem, Multipliers
from symalloc.numeric.certificate.crossings import missed_crossings
from symalloc.numeric.certificate.gap import Certificate, gap_under_one
from symalloc.numeric.certificate.several_capacities import gap_under_several
from symalloc.runtime.lanes import Array


class GlobalBound(Protocol):
    """The bound that a tree has proved over all its nodes, where no one set of multipliers gives a tight one."""

    def judge(self, y: Array, tol: float) -> Certificate:
        """Return the feasibility of an allocation, and its gap to this bound."""


def certify(
    problem: CanonicalProblem,
    multipliers: Multipliers,
    tol: float,
    *,
    global_bound: GlobalBound | None = None,
    amounts_matter: bool = True,
    objective_weight: float = 1.0,
) -> Certificate:
    """Judge the allocation that the problem's users hold: whether it is feasible, and its gap to the dual bound.

    The result depends only on the formulas, the data, the allocation and the multipliers, and never on how a method
    found them. If `amounts_matter`, it also lists the amounts that float64 leaves undetermined. With an
    `objective_weight` of zero it judges the problem instead: the violation is one that no allocation can avoid.
    """
    if global_bound is not None:
        certificate = global_bound.judge(problem.users.amounts(), tol)
    elif problem.program.uses:
        certificate = gap_under_several(problem, multipliers, tol, objective_weight)
    else:
        certificate = gap_under_one(problem.instance(), multipliers, tol, amounts_matter)
    if any([curve.pieces is not None and curve.pieces.switches for curve in problem.program.eta]):
        return certificate._replace(missed_crossings=problem.users.inspect(missed_crossings))
    return certificate
