"""What the engine asks of a method, and what a method answers. A method only proposes: the certificate decides."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

from symalloc.numeric.canonical.problem import CanonicalProblem, Multipliers
from symalloc.numeric.certificate.certify import GlobalBound
from symalloc.numeric.certificate.gap import Certificate


class Request(NamedTuple):
    """The options of one solve."""

    tol: float
    start: Multipliers | None = None  # of an earlier solve
    witnessed: bool = False  # whether to sample the formulas at the answer, for a check against the expressions
    deadline: float = math.inf  # by `time.monotonic`
    watch: Callable[[int, float], None] | None = None  # is told BB's count of nodes and relative gap as it goes


class TreeFacts(NamedTuple):
    """How a search by branch and bound ended."""

    nodes: int
    is_late: bool  # whether the time ran out
    rests_on_highs: bool = False  # whether the bound on a mixed-integer subproblem is HiGHS's


class Proposal(NamedTuple):
    """A method's multipliers. The allocation that goes with them stays with the problem's users."""

    multipliers: Multipliers
    iterations: int
    certificate: Certificate | None = None  # if the method's own stopping test has asked for it already
    tied: Sequence[Hashable] = ()  # the first rows that are tied for the last whole units
    global_bound: GlobalBound | None = None
    tree: TreeFacts | None = None


Method = Callable[[CanonicalProblem, Request], Proposal]
