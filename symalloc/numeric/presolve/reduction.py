"""What a reduction is."""

from __future__ import annotations

from abc import ABC, abstractmethod

from symalloc.numeric.canonical.problem import CanonicalProblem
from symalloc.numeric.presolve.result import Result


class Reduction(ABC):
    """A reduction turns one problem into an easier one with the same optimum, and turns the answer back.

    One is made for each solve, so `apply` may keep whatever `invert` needs. `original` is the problem as the
    reductions before this one left it; `original.stated` is the problem before any of them.
    """

    def __init__(self, original: CanonicalProblem) -> None:
        self.original = original

    @abstractmethod
    def apply(self) -> CanonicalProblem | None:
        """Return the reduced problem, or None if the reduction does not apply. It may raise InfeasibleError."""

    @abstractmethod
    def invert(self, result: Result) -> Result:
        """Return the answer to the original problem, given the answer to the reduced one.

        The certificate has judged only the reduced problem. So supply the multiplier of each constraint that `apply`
        dropped, and raise the certificate's `violation` to the relative amount by which the answer misses it.
        """
